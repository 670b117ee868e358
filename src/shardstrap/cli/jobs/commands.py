"""The arguments and help of ``submit``, ``status``, ``logs`` and ``stop``."""

from typing import Annotated

import typer

from shardstrap.cli import terminal
from shardstrap.cli.commands import (
    ConfigFile,
    DataPath,
    Date,
    Draws,
    History,
    Layout,
    Memory,
    Out,
    Simulations,
    Workers,
)
from shardstrap.errors import OptionError

Address = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="The cluster's dashboard, as in http://127.0.0.1:8265. "
        "By default RAY_API_SERVER_ADDRESS.",
    ),
]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that `submit` printed.")]


def submit(
    config: ConfigFile,
    out: Out,
    address: Address = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Show progress, and exit with the run's status.")
    ] = False,
    ship: Annotated[
        bool, typer.Option("--ship", help="Run this machine's shardstrap, whichever is installed.")
    ] = False,
    time_limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="SECONDS", help="The job stops itself after this long."),
    ] = None,
    history: History = None,
    date: Date = None,
    data: DataPath = None,
    draws: Draws = None,
    workers: Workers = None,
    memory: Memory = None,
    layout: Layout = None,
    simulations: Simulations = None,
) -> None:
    """Run a config as a job on a Ray cluster, and print the job's id.

    The cluster's versions, and that it reaches the data and the output folder, are checked first.
    The token comes from RAY_AUTH_TOKEN, the file RAY_AUTH_TOKEN_PATH, or ~/.ray/auth_token.
    """
    from shardstrap.cli.jobs.server import JobServer
    from shardstrap.cli.jobs.submission import submit_config
    from shardstrap.cli.jobs.watching import follow, next_steps
    from shardstrap.runs.config.model import Overrides

    if simulations is not None and (history is not None or layout is not None):
        raise OptionError("A calibration has no history and no layout. Leave out those options.")
    server = JobServer(address)
    overrides = Overrides(
        data=data,
        draws=draws,
        workers=workers,
        memory=memory,
        layout=layout,
        date=date,
        simulations=simulations,
    )
    job_id = submit_config(
        server, config, overrides, out, history, ship=ship, time_limit=time_limit
    )
    terminal.say(job_id)
    if wait:
        raise typer.Exit(follow(server, job_id, terminal.complain))
    terminal.complain(
        f"Submitted. The job goes on without this machine.\n{next_steps(server, job_id)}"
    )


def status(
    job_id: Annotated[
        str | None, typer.Argument(metavar="JOB", help="Leave it out to list the jobs.")
    ] = None,
    address: Address = None,
) -> None:
    """Show how a submitted job stands."""
    from shardstrap.cli.jobs.server import JobServer
    from shardstrap.cli.jobs.watching import describe, list_jobs

    server = JobServer(address)
    terminal.say(list_jobs(server) if job_id is None else describe(server.job(job_id)))


def logs(
    job_id: JobId,
    address: Address = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Go on to the end, and exit with the run's status.")
    ] = False,
) -> None:
    """Print what a submitted job has printed."""
    from shardstrap.cli.jobs.server import JobServer
    from shardstrap.cli.jobs.watching import follow

    server = JobServer(address)
    if wait:
        raise typer.Exit(follow(server, job_id, terminal.say))
    terminal.say(server.log(job_id).removesuffix("\n"))


def stop(job_id: JobId, address: Address = None) -> None:
    """Stop a submitted job.

    Submitting it again resumes from the shards that had finished.
    """
    from shardstrap.cli.jobs.server import JobServer
    from shardstrap.cli.jobs.watching import stop_job

    terminal.say(stop_job(JobServer(address), job_id))
