"""``shardstrap submit``: check the config here and the cluster there, then start the job."""

from __future__ import annotations

import re
import uuid
from dataclasses import replace
from typing import TYPE_CHECKING

from shardstrap.cli import terminal
from shardstrap.cli.jobs import driver
from shardstrap.cli.jobs.preflight import prepare_cluster
from shardstrap.cli.jobs.reach import places
from shardstrap.cli.jobs.watching import GRACE_SECONDS
from shardstrap.runs.config.loading import load_config

if TYPE_CHECKING:
    from pathlib import Path

    from shardstrap.cli.jobs.server import JobServer
    from shardstrap.runs.config.model import Overrides


def submit_config(
    server: JobServer,
    path: Path,
    overrides: Overrides,
    out: str,
    history: str | None,
    *,
    ship: bool,
    time_limit: int | None,
) -> str:
    """Start a job that runs the config on the whole cluster, and return its id."""
    config = load_config(path, replace(overrides, executor="ray", address="auto"))
    terminal.complain(f"Checking the cluster at {server}")
    with places(config, out, history) as described:
        environment = prepare_cluster(server, described, config.storage_options, ship=ship)
    name = re.sub(r"[^A-Za-z0-9]+", "-", path.stem)[:40].strip("-") or "run"
    job_id = f"{name}-{uuid.uuid4().hex[:8]}"
    folder = server.upload(driver.job_files(config, out, history))
    labels = {"shardstrap_config": path.name, "shardstrap_out": str(config.locate(out))}
    variables = {"RAY_JOB_STOP_WAIT_TIME_S": str(GRACE_SECONDS)}
    environment = {**environment, "working_dir": folder, "env_vars": variables}
    command = driver.COMMAND if time_limit is None else f"{driver.COMMAND} {time_limit}"
    server.start(job_id, command, environment, labels)
    return job_id
