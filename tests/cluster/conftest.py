import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from support.loopback import wait_until

LOOPBACK = Path(__file__).parents[2] / "cluster" / "loopback.py"


@pytest.fixture(scope="module")
def running_cluster():
    """The head and worker of cluster/loopback.py, with a token that the script makes."""
    environment = {name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"}
    command = [sys.executable, LOOPBACK, "--port", "0", "--cpus", "1"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as script:
        process = psutil.Process(script.pid)
        try:
            lines = [script.stdout.readline().strip().removeprefix("export ") for _ in range(2)]
            assert all(lines), "the cluster did not start"
            yield SimpleNamespace(
                variables=dict(line.split("=") for line in lines), process=process
            )
        finally:
            started = process.children(recursive=True)
            script.terminate()
    wait_until(lambda: not any(map(is_running, started)), "the cluster's processes to end")


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def cluster(running_cluster, monkeypatch):
    """The running cluster, with this process set up as the script tells its user to."""
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    for name, value in running_cluster.variables.items():
        monkeypatch.setenv(name, value)
    return running_cluster
