"""The ``shardstrap`` command.

``--help`` imports this module and those with the commands' signatures, so each command imports
what it needs only when it runs.
"""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from shardstrap.cli import commands, terminal
from shardstrap.cli.jobs import commands as jobs
from shardstrap.errors import ShardstrapError
from shardstrap.version import __version__

#: Every command, in the order of ``--help``. A new one is a function added here.
COMMANDS: tuple[Callable[..., None], ...] = (
    commands.run,
    commands.plan,
    commands.example,
    commands.report,
    jobs.submit,
    jobs.status,
    jobs.logs,
    jobs.stop,
)

_INTERRUPTED = 128 + signal.SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit status."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_shardstrap)
    for command in COMMANDS:
        app.command()(command)
    return guarded(lambda: typer.main.get_command(app).main(arguments, prog_name="shardstrap"))


def guarded(action: Callable[[], object]) -> int:
    """Call ``action``, and turn however it ends into a message and an exit status."""
    try:
        with _terminal_manners():
            action()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        terminal.complain(f"Error: {terminal.explain(error)}")
        return error.exit_status if isinstance(error, ShardstrapError) else 1
    return 0


def _print_version(asked: bool) -> None:
    if asked:
        terminal.say(f"shardstrap {__version__}")
        raise typer.Exit


def _shardstrap(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", is_eager=True, callback=_print_version
        ),
    ] = False,
) -> None:
    """Bootstrap inference on whole curves, from a laptop to a Ray cluster.

    \b
    To try it:
      shardstrap example mortgage demo
      shardstrap run demo/mortgage.toml --out demo/results

    Exit status: 0 done, 1 the run failed, 2 bad usage, config or data, 3 a check failed.
    """


@contextmanager
def _terminal_manners() -> Iterator[None]:
    """Show warnings as one line each, and stop as cleanly on SIGTERM as on Ctrl-C."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _terminate) if in_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            yield
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


def _terminate(number: int, _: object) -> None:
    raise SystemExit(128 + number)
