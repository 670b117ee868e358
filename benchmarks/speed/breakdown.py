"""Breakdown frontiers against a NumPy loop over draws and c, the only peer that there is.

python -m benchmarks.speed.breakdown [loop] [auto] [large] [--quick]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import shardstrap as ss
from benchmarks.coverage.breakdown import SHARES, C, simulate
from benchmarks.harness import Table, measure

STEP = 2.0
TAUS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
T = np.linspace(0, 1, 5)


def upper_cdf(cdf, p, c):
    return np.minimum(p * cdf / (p - c), (p * cdf + c) / (p + c))


def lower_cdf(cdf, p, c):
    return np.maximum(p * cdf / (p + c), (p * cdf - c) / (p - c))


def shares_ahead(cdfs, p, reached, lead, c):
    """Theorem 1 at t = 0 and t = 1, vectorised over the outcomes. Each CDF starts with a 0."""
    top = upper_cdf(cdfs[lead][reached[lead]], p[lead], c)
    bottom = lower_cdf(cdfs[1 - lead], p[1 - lead], c)
    ranked = np.maximum(bottom[1:] - np.maximum(top, bottom[:-1]), 0).sum()
    return ranked, max((bottom[1:] - top).max(), 0)


def numpy_loop(frame, draws, every_table):
    """The bootstrap draws alone, with no bands. Outcomes are sorted and aligned once."""
    y, x = frame.y.to_numpy(), frame.x.to_numpy()
    rows = [np.flatnonzero(x == arm)[np.argsort(y[x == arm])] for arm in (0, 1)]
    values = [y[index] for index in rows]
    reached = [np.searchsorted(values[arm], values[1 - arm], "right") for arm in (0, 1)]
    weights = np.vstack([np.ones(len(y)), ss.Resampling(draws).matrix(len(y))])
    gains = np.zeros((draws + 1, 2, len(C), 2))
    means = np.zeros((draws + 1, 2, len(C), 2))
    quantiles = np.zeros((draws + 1, 2, len(C), len(TAUS), 2))
    for b, w in enumerate(weights):
        sums = [np.append(0, np.cumsum(w[index])) for index in rows]
        cdfs, p = [s / s[-1] for s in sums], np.array([s[-1] for s in sums]) / w.sum()
        if b == 0:
            cdfs_hat, p_hat = cdfs, p
        moved = [
            np.sort(np.clip(h + STEP * (f - h), 0, 1)) for h, f in zip(cdfs_hat, cdfs, strict=True)
        ]
        p_moved = p_hat + STEP * (p - p_hat)
        for k, c in enumerate(C):
            gains[b, 1, k] = shares_ahead(moved, p_moved, reached, 1, c)
            if every_table:
                gains[b, 0, k] = shares_ahead(moved, p_moved, reached, 0, c)
                for arm in (0, 1):
                    for side, bound in enumerate((upper_cdf, lower_cdf)):
                        cdf = bound(cdfs[arm], p[arm], c)
                        means[b, arm, k, side] = values[arm] @ (cdf[1:] - cdf[:-1])
                        found = cdf.searchsorted(TAUS - 1e-12)
                        quantiles[b, arm, k, :, side] = values[arm][found - 1]
    ranked, free = gains[:, None, 1, :, 0], gains[:, None, 1, :, 1]
    frontier = np.clip((ranked - SHARES[:, None]) / np.maximum(ranked - free, 1e-200), 0, 1)
    found = {"frontier": frontier[0] + (frontier[1:] - frontier[0]) / STEP}
    if every_table:
        ends = gains[0] + (gains[1:] - gains[0]) / STEP
        mixed = ends @ np.stack([1 - T, T])
        found["benefit"] = np.stack([mixed[:, 1], 1 - mixed[:, 0]], axis=-1)
        found["ate"] = means[1:, 1] - means[1:, 0, ..., ::-1]
        found["qte"] = quantiles[1:, 1] - quantiles[1:, 0, ..., ::-1]
    return found


def run(data, draws, compute=None, **options):
    resampling = ss.Resampling(draws)
    return ss.breakdown(
        data, outcome="y", treatment="x", c=C, resampling=resampling, compute=compute, **options
    )


def check(result, peer):
    for name, draws in peer.items():
        np.testing.assert_allclose(result.draws[name], draws.reshape(len(draws), -1), atol=1e-7)


def against_the_loop(table, quick):
    frame, draws = simulate(2000, 0), 100 if quick else 1000
    work = f"N = 2,000, 50 values of c, 5 shares, {draws:,} draws: our whole call against"
    for what, every_table in (
        ("the frontier", False),
        ("the frontier, ATE, QTE and share who gain", True),
    ):
        table.compare(
            f"{work} the loop's draws of {what}",
            lambda: run(frame, draws, ss.Compute(workers=1)),
            lambda every_table=every_table: numpy_loop(frame, draws, every_table),
            check,
            required=15,
            goal=50,
        )


def automatic_step(table, quick):
    # The paper's application has 448 rows in four cells.
    frame, simulations = simulate(448, 0).assign(cell=np.arange(448) % 4), 8 if quick else 500
    options = {"cells": ["cell"], "step": "auto", "compute": ss.Compute(workers=2)}
    run(frame, 10, simulations=1, **options)
    table.add(
        f'step="auto": N = 448 in 4 cells, 8 steps, {simulations} x 1,000 draws, two cores',
        measure(lambda: run(frame, 1000, simulations=simulations, **options)),
        "under 5 minutes",
    )


def large_sample(table, quick):
    parts, draws = (1, 32) if quick else (10, 500)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(parts):
            simulate(1_000_000, part).to_parquet(Path(folder) / f"part-{part}.parquet")
        # A fresh process, so that the peak memory is the analysis's own.
        command = [sys.executable, "-m", __spec__.name, "--measure", folder, str(draws)]
        figure = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    table.add(
        f'{parts} million rows of Parquet, {draws} draws, memory="1GB", one worker', figure.strip()
    )


def measure_folder(folder, draws):
    run(simulate(500, 0), 8)
    measured = measure(lambda: run(folder, int(draws), ss.Compute(memory="1GB", workers=1)))
    result = measured.value
    print(f"{measured}, {result.provenance['plan']['layout']}. {result.notes[-1]}")


if __name__ == "__main__":
    parts = {"loop": against_the_loop, "auto": automatic_step, "large": large_sample}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure_folder(*arguments.measure)
    else:
        results = Table("Breakdown frontiers")
        for name in arguments.parts or parts:
            parts[name](results, arguments.quick)
        results.print()
