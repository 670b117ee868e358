"""How often a nightly test of change alarms, with and without a drift in the new rows.

Two snapshots share 90% of their rows, or for IV Fréchet regression of their groups.
"""

import numpy as np
import pandas as pd

import shardstrap as ss
from benchmarks.coverage._study import run_studies, show
from shardstrap.runs.changes import Comparison

ROWS, GROUPS = 4000, 400


def people(rng, drift):
    """Rows for both nights. In the last tenth, the effect of d and the slope of x are lower."""
    n = ROWS + ROWS // 10
    x, d, new = rng.normal(size=n), rng.integers(0, 2, n), np.arange(n) >= ROWS
    y = (1 - drift * new) * (x + d * (1 + x / 2)) + rng.normal(size=n)
    frame = pd.DataFrame({"id": np.arange(n), "x": x, "d": d, "y": y, "event": y > 1})
    return frame[:ROWS], frame[ROWS // 10 :]


def groups(rng, drift):
    count = GROUPS + GROUPS // 10
    z, shock, new = *rng.normal(size=(2, count)), np.arange(count) >= GROUPS
    x, g = z + shock, np.repeat(np.arange(count), 20)
    y = ((1 - drift * new) * x + shock)[g] + rng.normal(size=len(g))
    frame = pd.DataFrame({"id": np.arange(len(g)), "g": g, "x": x[g], "z": z[g], "y": y})
    return frame[g < GROUPS], frame[g >= GROUPS // 10]


def mean(rows, weights):
    return weights @ rows["y"].to_numpy() / weights.sum()


GRID = np.arange(1, 10) / 10
# By method: its data, its arguments, and the tables and rows that are watched.
METHODS = {
    ss.estimate: (
        people,
        {"statistics": ["mean(y)", "quantiles(y)"], "grid": GRID},
        {"estimates": "statistic == 'mean(y)'", "estimates ": "u > 0"},
    ),
    ss.regression: (people, {"formula": "y ~ d + x"}, {"coefficients": "term == 'd'"}),
    ss.sorted_effects: (
        people,
        {"formula": "y ~ d * x", "treatment": "d", "grid": GRID},
        {"average": "index >= 0", "sorted": "u > 0"},
    ),
    ss.roc: (
        people,
        {"outcome": "event", "scores": ["x"], "grid": GRID},
        {"auc": "index >= 0", "curve": "fpr > 0"},
    ),
    ss.iv_frechet: (
        groups,
        {"outcome": "y", "group": "g", "endog": ["x"], "instruments": ["z"], "grid": GRID},
        {"average": "term == 'x'", "coefficients": "term == 'x' and estimator == 'projected'"},
    ),
    ss.breakdown: (
        people,
        {"outcome": "y", "treatment": "d", "c": [0, 0.05, 0.1, 0.15], "shares": [0.5]},
        {"breakdown_point": "index >= 0", "ate": "c >= 0"},
    ),
    ss.bootstrap: (people, {"statistic": mean}, {"statistic": "index >= 0"}),
}


def alarms(method, seed, drift):
    make, options, watched = METHODS[method]
    settings = {"resampling": ss.Resampling(300, seed, key="id"), "compute": ss.Compute(workers=1)}
    before, now = (
        method(night, **options, **settings) for night in make(np.random.default_rng(seed), drift)
    )
    comparison, found = Comparison(now, before), []
    for name, rows in watched.items():
        table = now.tables[name := name.strip()]
        moves = np.abs(comparison.moves(name))
        found.append((moves > comparison.reach(name))[table.query(rows).index].any())
    return found


def nights(simulations):
    rows = []
    for method, (_, _, watched) in METHODS.items():
        quiet = np.mean([alarms(method, seed, 0.0) for seed in range(simulations)], axis=0)
        drifting = np.mean([alarms(method, seed, 0.5) for seed in range(simulations // 4)], axis=0)
        for (name, chosen), *rates in zip(watched.items(), quiet, drifting, strict=True):
            rows.append([f"`{method.__name__}`", f"`{name.strip()}` where `{chosen}`", *rates])
    heads = ["Method", "Watched", "Alarms with no drift", "Alarms with a drift"]
    show(f"{simulations} pairs of nights, and {simulations // 4} with a drift", heads, rows)


if __name__ == "__main__":
    run_studies("Tests of change", __doc__, {"nights": (nights, 500)})
