"""Progress: a bar on a terminal or in a notebook, and a rare line in a log."""

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from shardstrap.engine.executors.interrupt import in_task

_BAR_AFTER_SECONDS = 0.4
_LOG_EVERY_SECONDS = 30.0
_EVEN_SHARE = 0.7


class _Count:
    """Finished work, and a guess at how far the work under way has come."""

    def __init__(self, total: int, done: int, under_way: int, pace: float) -> None:
        self.total, self.done, self._resumed = total, done, done
        self._under_way, self._pace, self._position = under_way, pace, float(done)
        self._started = self._advanced = time.monotonic()

    def advance(self, count: int) -> None:
        self._advanced = time.monotonic()
        self._pace = (self._advanced - self._started) / max(self.done + count - self._resumed, 1)
        self.done += count

    def position(self) -> float:
        """Moves at the pace so far, and ever more slowly as the work under way falls due."""
        under_way = min(self._under_way, self.total - self.done)
        share = (time.monotonic() - self._advanced) / max(self._pace * under_way, 1e-9)
        if share > _EVEN_SHARE:
            share = 1 - (1 - _EVEN_SHARE) * _EVEN_SHARE / share
        self._position = max(self._position, self.done + share * under_way)
        return self._position

    def time_left(self) -> str:
        if self.done == self._resumed:
            return ""
        return f"{timedelta(seconds=round(self._pace * (self.total - self.position())))} left"


def _draw_bar(label: str, count: _Count, finished: threading.Event) -> None:
    if finished.wait(_BAR_AFTER_SECONDS):
        return
    from rich import progress as rich
    from rich.console import Console

    columns: Any = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TextColumn("{task.fields[done]}/{task.total}"),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.fields[left]}"),
    )
    console = Console(stderr=True)
    with rich.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        line = bar.add_task(label, total=count.total, done=count.done, left="")
        while not finished.wait(0.1):
            bar.update(line, completed=count.position(), done=count.done, left=count.time_left())


def _display_bar(label: str, count: _Count, finished: threading.Event) -> None:
    """One notebook output that is updated in place. Rich's bar would need ipywidgets there."""
    if finished.wait(_BAR_AFTER_SECONDS):
        return

    def bar() -> dict[str, str]:
        text = f"{count.done:,}/{count.total:,} {count.time_left()}"
        meter = f'<progress value="{count.position():.1f}" max="{count.total}"></progress>'
        return {
            "text/plain": f"{label} {text}",
            "text/html": f"{html.escape(label)} {meter} {text}",
        }

    output = sys.modules["IPython.display"].display(bar(), raw=True, display_id=True)
    while not finished.wait(0.25):
        output.update(bar(), raw=True)
    output.update({"text/plain": "", "text/html": ""}, raw=True)


def _write_lines(label: str, count: _Count, finished: threading.Event) -> None:
    while not finished.wait(_LOG_EVERY_SECONDS):
        line = f"{label}: {count.done:,} of {count.total:,}, {count.time_left()}"
        print(line.rstrip(", "), file=sys.stderr, flush=True)


def _showing() -> Callable[[str, _Count, threading.Event], None]:
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _display_bar
    return _draw_bar if sys.stderr is not None and sys.stderr.isatty() else _write_lines


@contextmanager
def progress(
    label: str, total: int, done: int = 0, *, under_way: int = 0, pace: float = 0.0
) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished work. Quick work shows nothing, nor does a task.

    `under_way` items are worked on at once. Until some finish, the bar moves through them at
    `pace` seconds for each.
    """
    if in_task():
        yield lambda count: None
        return
    count, finished = _Count(total, done, under_way, pace), threading.Event()
    display = threading.Thread(target=_showing(), args=(label, count, finished), daemon=True)
    display.start()
    try:
        yield count.advance
    finally:
        finished.set()
        display.join()
