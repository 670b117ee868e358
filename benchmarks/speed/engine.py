"""What every method gets from the engine: start-up, a second worker, Ray, and flat memory.

python -m benchmarks.speed.engine [start] [workers] [memory]
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import measure, measure_apart, run_parts, seconds_text
from benchmarks.speed._logit import run, running_ray, simulate

COLUMNS = 20


def command(*arguments, **environment):
    program = [Path(sys.executable).with_name("shardstrap"), *arguments]
    options = {"env": os.environ | environment, "capture_output": True, "check": True}
    return measure(partial(subprocess.run, program, **options)).seconds


def start(table):
    seconds = statistics.median(command("--help") for _ in range(5))
    table.add("`shardstrap --help`", seconds_text(seconds), "under 0.5 s")
    with tempfile.TemporaryDirectory() as folder:
        command("example", "mortgage", folder)
        for out, state in ("first", "compiling its kernels"), ("second", "kernels cached"):
            arguments = ("run", f"{folder}/mortgage.toml", "--out", f"{folder}/{out}")
            seconds = command(*arguments, NUMBA_CACHE_DIR=f"{folder}/cache")
            table.add(f"The mortgage example with its report, {state}", seconds_text(seconds))


def workers(table):
    job = partial(run, simulate(1_000_000, COLUMNS), COLUMNS)
    job(32)
    pace = job(128, workers=2).provenance["timings"]["bootstrap"] / 128
    draws = 64 * int(np.ceil(22 / pace / 64))  # Over 20 s even on two workers.
    rounds = []
    for _ in range(3):  # In turns, because a shared machine's speed drifts.
        local = [measure(partial(job, draws, workers=count)) for count in (1, 2)]
        with running_ray():
            job(128, executor="ray")
            rounds.append([*local, measure(partial(job, draws, executor="ray"))])
    one, two, ray = (sorted(runs, key=lambda r: r.seconds)[1] for runs in zip(*rounds, strict=True))
    for other in two, ray:
        np.testing.assert_allclose(
            other.value.draws["sorted"], one.value.draws["sorted"], rtol=0, atol=1e-8
        )
    work = f"Logit, 1,000,000 rows x {COLUMNS} columns, {draws:,} draws"
    table.add(f"{work}, one worker", seconds_text(one.seconds))
    table.add("Two workers", f"{two.seconds:.1f} s, {one.seconds / two.seconds:.2f}x", "1.7x")
    slower = f"{ray.seconds:.1f} s, {ray.seconds / two.seconds - 1:+.0%}"
    table.add("Two workers on a running Ray", slower, "within 15%")


def with_draws(draws):
    run(simulate(200_000, COLUMNS), COLUMNS, draws)


def memory(table):
    for draws in 200, 2000:
        peak = measure_apart(with_draws, draws).peak_bytes
        work = f"Peak memory, logit, 200,000 rows, {draws:,} draws"
        table.add(work, f"{peak / 1e6:,.0f} MB", "no growth with draws x rows")


if __name__ == "__main__":
    run_parts("The engine", __doc__, [start, workers, memory])
