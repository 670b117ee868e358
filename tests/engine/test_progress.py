import re
import sys
from types import SimpleNamespace

import pytest
from jupyter_client.manager import run_kernel

from shardstrap.engine import progress as module
from shardstrap.engine.progress import progress
from support.loopback import wait_until


def shown_during_work(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(module, "_BAR_AFTER_SECONDS", 0.01)
    monkeypatch.setattr(module, "_LOG_EVERY_SECONDS", 0.01)
    captured = []

    def has_time_left():
        captured.append(capsys.readouterr())
        return re.search(r"\d:\d\d:\d\d left", captured[-1].err)

    with progress("Draws", 100, 20) as advance:
        advance(30)
        wait_until(has_time_left, "the time left", seconds=30)
    assert not any(output.out for output in captured)
    return "".join(output.err for output in captured)


def test_a_terminal_gets_a_bar_with_the_time_left(capsys, monkeypatch):
    shown = shown_during_work(capsys, monkeypatch, terminal=True)
    assert "50/100" in shown and "\x1b[" in shown


def test_a_log_gets_plain_lines(capsys, monkeypatch):
    shown = shown_during_work(capsys, monkeypatch, terminal=False)
    assert "Draws: 50 of 100" in shown and "\x1b" not in shown and "\r" not in shown


@pytest.mark.parametrize("terminal", [True, False])
def test_quick_work_shows_nothing(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(module, "_BAR_AFTER_SECONDS", 60)
    with progress("Draws", 1) as advance:
        advance(1)
    assert capsys.readouterr() == ("", "")


def test_the_bar_moves_inside_a_block_and_never_passes_its_end(monkeypatch):
    now = 0.0
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now))
    count, positions = module._Count(100, 0, under_way=32, pace=1.0), []
    for now in (0, 8, 16, 40, 400):  # noqa: B007
        positions.append(count.position())
    assert positions[:3] == [0, 8, 16]
    assert 16 < positions[3] < positions[4] < 32
    count.advance(32)
    now += 200
    assert count.position() == 48


CELL = """
import time
import shardstrap.engine.progress as module

readings, position = [], module._Count.position
module._Count.position = lambda count: readings.append(0) or position(count)
with module.progress("Draws", 100, 20) as advance:
    advance(30)
    while len(readings) < 6:
        time.sleep(0.05)
"""


def test_a_notebook_gets_one_bar_that_is_updated_in_place_and_then_cleared(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    messages = []
    with run_kernel(startup_timeout=120) as kernel:
        kernel.execute_interactive(CELL, output_hook=messages.append, timeout=120)
    first, *updates = (m for m in messages if m["msg_type"] not in ("status", "execute_input"))
    assert first["msg_type"] == "display_data"
    assert "<progress" in first["content"]["data"]["text/html"]
    assert {update["msg_type"] for update in updates} == {"update_display_data"}
    assert "Draws 50/100" in updates[0]["content"]["data"]["text/plain"]
    assert not any(updates[-1]["content"]["data"].values())
