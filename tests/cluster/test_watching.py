"""Addresses that lead nowhere, and jobs and connections that end badly."""

import http.server
import itertools
import subprocess
import sys
import threading

import pytest

from shardstrap.cli.jobs import watching
from shardstrap.cli.jobs.server import Job, UnreachableError
from shardstrap.errors import RunError
from support.command_line import Project, shardstrap
from support.loopback import HOST, free_port


def test_a_closed_port_is_a_clear_error(tmp_path):
    project, address = Project(tmp_path), f"{HOST}:{free_port()}"
    outcome = shardstrap("submit", project.config, "--out", project.out, "--address", address)
    assert outcome.status == 2
    assert f"Cannot reach a Ray dashboard at http://{address}: connection refused" in outcome.err


def test_another_kind_of_server_is_told_apart():
    class NotFound(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

    with http.server.HTTPServer((HOST, 0), NotFound) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        outcome = shardstrap("status", "--address", f"http://{HOST}:{server.server_port}/#/jobs")
    assert outcome.status == 2
    assert "not as a Ray dashboard" in outcome.err


@pytest.mark.parametrize("address", ["auto", f"ray://{HOST}:1", "http://", f"{HOST}:port"])
def test_an_address_of_another_kind_is_refused_with_an_example(address):
    outcome = shardstrap("status", "--address", address)
    assert outcome.status == 2
    assert "--address http://127.0.0.1:8265" in outcome.err


def test_no_cluster_is_guessed(monkeypatch):
    monkeypatch.delenv("RAY_API_SERVER_ADDRESS", raising=False)
    assert "No cluster is named" in shardstrap("status").err


def test_a_token_file_that_is_absent_or_empty_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "token"))
    address = f"{HOST}:{free_port()}"
    assert "Cannot read the token file" in shardstrap("status", "--address", address).err
    (tmp_path / "token").write_text("\n")
    assert "must hold the token alone" in shardstrap("status", "--address", address).err


def test_help_loads_neither_ray_nor_numpy():
    code = (
        "import sys; from shardstrap.cli.main import main; main(['submit', '--help']); "
        "sys.exit(bool({'ray', 'numpy', 'requests'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--wait" in shown.stdout


class Scripted:
    """A server that gives each poll the next (state, exit code, log), or raises it."""

    def __init__(self, *steps):
        self.steps = iter(steps)

    def job(self, job_id):
        if isinstance(step := next(self.steps), BaseException):
            raise step
        state, code, self.text = step
        return Job(job_id, state, code, "The head was lost.", 0, None, {})

    def log(self, job_id):
        return self.text


@pytest.fixture(autouse=True)
def polls_a_minute_apart(monkeypatch):
    monkeypatch.setattr(watching, "_pauses", lambda: itertools.count(0, 60))


def test_every_line_is_shown_once_across_an_outage():
    steps = [("RUNNING", None, "a\nb"), UnreachableError(), ("SUCCEEDED", 0, "a\nbc\nd")]
    shown = []
    assert watching.follow(Scripted(*steps), "job", shown.append) == 0
    assert shown == ["a", "bc\nd"]


def test_a_long_outage_fails_and_says_how_to_come_back():
    with pytest.raises(RunError, match=r"(?s)may still be running.*logs --wait job"):
        watching.follow(Scripted(*[UnreachableError()] * 9), "job", print)


def test_ctrl_c_leaves_the_job_running(capsys):
    with pytest.raises(KeyboardInterrupt):
        watching.follow(Scripted(KeyboardInterrupt()), "job", print)
    assert "The job goes on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("code", "status", "told"),
    [(1, 1, ""), (2, 2, ""), (-9, 1, "out of memory"), (139, 1, "139"), (None, 1, "head was lost")],
)
def test_a_failed_job_has_a_status_that_run_could_give(code, status, told, capsys):
    assert watching.follow(Scripted(("FAILED", code, "")), "job", print) == status
    assert told in capsys.readouterr().err
