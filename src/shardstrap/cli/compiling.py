"""A word for the newcomer whose first run stands still while Numba compiles."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from shardstrap.cli import terminal

_PATIENCE_SECONDS = 2.0
_NOTICE = "Compiling for this machine. That is done once, and later runs start at once."


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self.timer = threading.Timer(_PATIENCE_SECONDS, terminal.complain, [_NOTICE])
        self.timer.daemon = True
        self._first = threading.Lock()

    def on_start(self, _: object) -> None:
        if self._first.acquire(blocking=False):
            self.timer.start()

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def compiling_notice() -> Iterator[None]:
    """Say so, once, if a kernel that is not in Numba's cache holds the work up."""
    listener = _FirstCompilation()
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        listener.timer.cancel()
