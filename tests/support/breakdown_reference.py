"""A plain, slow version of the breakdown bounds, straight from the formulas."""

import numpy as np
import pandas as pd

import shardstrap as ss


def upper_cdf(cdf, p, c):
    terms = [(p * cdf + c) / (p + c), p * cdf + 1 - p]
    if p - c > 1e-12:
        terms.append(p * cdf / (p - c))
    return np.where(cdf <= 1e-12, 0, np.where(cdf >= 1 - 1e-12, 1, np.min(terms, axis=0)))


def lower_cdf(cdf, p, c):
    terms = [p * cdf / (p + c), p * cdf]
    if p - c > 1e-12:
        terms.append((p * cdf - c) / (p - c))
    return np.where(cdf <= 1e-12, 0, np.where(cdf >= 1 - 1e-12, 1, np.max(terms, axis=0)))


class Plain:
    """Every bound for a frame with columns y, x, cell and w."""

    def __init__(self, frame):
        self.frame = frame[frame.w > 0]
        self.y, self.x, self.cell, self.w = (
            self.frame[name].to_numpy() for name in ("y", "x", "cell", "w")
        )

    def cdf(self, at, arm, c, bound):
        total = np.zeros(len(at))
        for cell in np.unique(self.cell):
            inside = self.cell == cell
            rows = inside & (self.x == arm)
            cdf = (self.y[rows] <= at[:, None]) @ self.w[rows] / self.w[rows].sum()
            p = self.w[rows].sum() / self.w[inside].sum()
            total += self.w[inside].sum() / self.w.sum() * bound(cdf, p, c)
        return total

    def steps(self, arm, c, bound):
        values = np.unique(self.y[self.x == arm])
        return values, self.cdf(values, arm, c, bound)

    def quantile(self, u, arm, c, bound):
        values, cdf = self.steps(arm, c, bound)
        return values[np.argmax(cdf >= np.asarray(u)[:, None] - 1e-12, axis=1)]

    def mean(self, arm, c, bound):
        values, cdf = self.steps(arm, c, bound)
        return values @ np.diff(cdf, prepend=0)

    def ate(self, c):
        return [self.mean(1, c, one) - self.mean(0, c, zero) for one, zero in SIDES]

    def att(self, c):
        treated = self.x == 1
        p = np.average(treated, weights=self.w)
        means = [np.average(self.y[rows], weights=self.w[rows]) for rows in (~treated, treated)]
        return [means[1] - (self.mean(0, c, zero) - (1 - p) * means[0]) / p for _, zero in SIDES]

    def qte(self, c, taus):
        sides = [self.quantile(taus, 1, c, a) - self.quantile(taus, 0, c, b) for a, b in SIDES]
        return np.transpose(sides)

    def ranked(self, c, one, zero, gain):
        """The integral over u of gain(Q1(u) - Q0(u))."""
        cuts = np.unique([0, *self.steps(1, c, one)[1], *self.steps(0, c, zero)[1]])
        middles = (cuts[1:] + cuts[:-1]) / 2
        effect = self.quantile(middles, 1, c, one) - self.quantile(middles, 0, c, zero)
        return np.diff(cuts) @ gain(effect)

    def benefit(self, c, t, z=0.0, ranks="marginal"):
        """Lower and upper bounds on P(Y1 - Y0 > z)."""
        if ranks == "conditional":
            return sum(
                rows.w.sum() / self.w.sum() * Plain(rows).benefit(c, t, z)
                for _, rows in self.frame.groupby("cell")
            )
        ranked = [self.ranked(c, one, zero, lambda effect: effect > z) for one, zero in SIDES]
        at = np.unique([*self.y, *(self.y + z)])
        # Just above a point for "at most", and just below it for "less than".
        lowest = self.cdf(at + 1e-9 - z, 0, c, lower_cdf) - self.cdf(at + 1e-9, 1, c, upper_cdf)
        highest = self.cdf(at + 1e-9, 1, c, lower_cdf) - self.cdf(at - 1e-9 - z, 0, c, upper_cdf)
        free = [max(lowest.max(), 0), 1 - max(highest.max(), 0)]
        return (1 - t) * np.array(ranked) + t * np.array(free)

    def frontier(self, c, share, z=0.0, ranks="marginal", at_least=True):
        ranked, free = (self.benefit(c, t, z, ranks)[0 if at_least else 1] for t in (0, 1))
        if abs(ranked - free) < 1e-12:
            return float((ranked - share) * (1 if at_least else -1) >= -1e-12)
        return np.clip((ranked - share) / (ranked - free), 0, 1)


# The CDF bounds of the treated and untreated that give an effect's lower, then upper, bound.
SIDES = [(upper_cdf, lower_cdf), (lower_cdf, upper_cdf)]


def random_study(seed, rows=90, cells=3, ties=False):
    """A small study with unequal propensities and weights, and both arms in every cell."""
    generator = np.random.default_rng(seed)
    cell = np.arange(rows) % cells
    x = (generator.random(rows) < 0.25 + 0.5 * cell / cells).astype(int)
    x[: 2 * cells] = np.arange(2 * cells) >= cells
    y = generator.normal(x * generator.uniform(0, 2) + 0.5 * cell, 1 + 0.5 * x)
    weights = generator.integers(1, 4, rows).astype(float)
    return pd.DataFrame(
        {"y": np.round(2 * y) / 2 if ties else y, "x": x, "cell": cell, "w": weights}
    )


def run(frame, *, draws=8, scheme=None, cluster=None, **options):
    """`ss.breakdown` of a frame from `random_study`, with few draws unless asked for more."""
    resampling = ss.Resampling(draws=draws, scheme=scheme, cluster=cluster, max_failed=0.5)
    conditioning = {} if "covariates" in options else {"cells": ["cell"]}
    options = {"outcome": "y", "treatment": "x", "weights": "w", **conditioning, **options}
    return ss.breakdown(frame, resampling=resampling, **options)


def column(result, table, name="estimate"):
    """A table's column with one axis for each of its keys."""
    rows = result.tables[table]
    return rows[name].to_numpy().reshape([rows[key].nunique() for key in result.keys[table]])


def assert_same_results(first, second, tolerance=1e-8):
    assert first.tables.keys() == second.tables.keys()
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], rtol=0, atol=tolerance, obj=name)
    for name, draws in first.draws.items():
        np.testing.assert_allclose(draws, second.draws[name], rtol=0, atol=tolerance, err_msg=name)
