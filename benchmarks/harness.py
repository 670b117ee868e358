"""Timing against peers, peak memory, and the tables that `make bench` prints.

table = Table("Sorted effects")
table.compare("Mortgage logit, 2,000 draws", ours, peer, check, required=8, goal=20)
table.add("10 million rows", measure(run_large))
table.print()
"""

import argparse
import multiprocessing
import os
import platform
import statistics
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits


def shared_data(name):
    """The path of a data set in SHARDSTRAP_DATA, or None after saying that it is skipped."""
    folder = os.environ.get("SHARDSTRAP_DATA")
    if not folder:
        print(f"Skipped: set SHARDSTRAP_DATA to the folder that holds {name}.")
        return None
    return Path(folder).resolve() / name


def hardware():
    model = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        model = next(line for line in lines if "model name" in line).partition(":")[2].strip()
    memory = psutil.virtual_memory().total / 2**30
    return f"{model}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"


@contextmanager
def one_core():
    """Pin this thread, and the threads and processes that it starts, to one core."""
    process = psutil.Process()
    pinned = hasattr(process, "cpu_affinity")
    cores = process.cpu_affinity() if pinned else []
    if pinned:
        process.cpu_affinity(cores[:1])
    try:
        with threadpool_limits(1):
            yield
    finally:
        if pinned:
            process.cpu_affinity(cores)


@dataclass
class Measured:
    """Wall time, and the largest resident size of this process or any one that it started."""

    value: object
    seconds: float
    peak_bytes: int

    def __str__(self):
        return f"{seconds_text(self.seconds)}, peak {self.peak_bytes / 1e6:,.0f} MB"


def seconds_text(seconds):
    return (
        f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{int(seconds < 100)}f} s"
    )


def measure(function):
    """Run once, in this process."""
    process, finished = psutil.Process(), threading.Event()
    peak = process.memory_info().rss

    def watch():
        nonlocal peak
        family, turn = [process], 0
        while not finished.wait(0.02):
            turn += 1
            with suppress(psutil.Error):
                if turn % 50 == 0:  # Listing children is slow enough to disturb the timing.
                    family = [process, *process.children(recursive=True)]
            for member in family:
                with suppress(psutil.Error):
                    peak = max(peak, member.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    started = time.perf_counter()
    try:
        value = function()
        seconds = time.perf_counter() - started
    finally:
        finished.set()
        watcher.join()
    return Measured(value, seconds, max(peak, process.memory_info().rss))


def measure_apart(function, *arguments):
    """Run once in a fresh process, for a memory figure free of earlier work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, partial(function, *arguments)).result()


@dataclass
class SelfTimed:
    """Returned by a timed function whose own clock counts, as an R script's does."""

    value: object
    seconds: float


def _run(function):
    run = measure(function)
    if isinstance(run.value, SelfTimed):
        return Measured(run.value.value, run.value.seconds, run.peak_bytes)
    return run


def print_table(heads, rows):
    for row in [heads, ["---"] * len(heads), *rows]:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


class Table:
    """One Markdown table of comparisons, and one of plain measurements."""

    def __init__(self, title):
        self.title, self.comparisons, self.measurements = title, [], []

    def compare(
        self, work, ours, peer, check, *, required=None, goal=None, repeats=3, warm=None, scale=1.0
    ):
        """Time `ours()` and `peer()` alternately on one core, and `check(ours, peer)` the answers.

        `warm` (by default `ours`) is run first, untimed, to compile. If the peer does only a
        part of the work, `scale` says how many times larger the whole is; say so in `work`.
        """
        with one_core():
            (warm or ours)()
            pairs = [(_run(ours), _run(peer)) for _ in range(repeats)]
        check(pairs[0][0].value, pairs[0][1].value)
        our_time = statistics.median(pair[0].seconds for pair in pairs)
        peer_time = statistics.median(pair[1].seconds for pair in pairs) * scale
        ratio = peer_time / our_time
        targets = [f"{target:g}x" if target else "" for target in (required, goal)]
        if required and ratio < required:
            targets[0] += " (missed)"
        peak = f"{pairs[0][0].peak_bytes / 1e6:,.0f} MB"
        times = map(seconds_text, (our_time, peer_time))
        self.comparisons.append([work, *times, f"{ratio:.1f}x", *targets, peak])
        return ratio

    def add(self, work, figure, target=""):
        """A figure without a peer: text, or what `measure` returned."""
        self.measurements.append([work, str(figure), target])

    def print(self):
        print(f"\n## {self.title}\n\n{hardware()}")
        heads = ["Work", "Ours", "Peer", "Ratio", "Required", "Goal", "Our peak memory"]
        for head, rows in (
            (heads, self.comparisons),
            (["Work", "Measured", "Target"], self.measurements),
        ):
            if rows:
                print()
                print_table(head, rows)


def run_parts(title, description, parts):
    """Fill one table from the `part(table)` functions named on the command line, or from all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}")
    names = parser.parse_args().parts or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"there is no part {min(unknown)!r}")
    table = Table(title)
    try:
        for name in names:
            by_name[name](table)
    finally:
        table.print()
