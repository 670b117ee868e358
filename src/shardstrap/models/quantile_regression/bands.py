"""Solving a sample too large to gather, from the rows near each fit.

A row far from the fit keeps its side when the fit moves a little, and then enters the loss only
through the sum of w x on that side (Portnoy and Koenker 1997). So one fold gathers the rows in a
band around a guess with the sums of the rest, the small problem is solved, and a second fold
verifies the sides. If they hold, the solution is exact. If not the band widens, up to every row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from shardstrap.arrays import Floats, Indices
from shardstrap.engine.sample import Sample
from shardstrap.errors import FitError
from shardstrap.models.quantile_regression.band_folds import (
    BIN_ENDS,
    Geometry,
    Uncertain,
    count_distances,
    gather,
    key_jitter,
    verify,
)
from shardstrap.models.quantile_regression.cost import band_rows
from shardstrap.models.quantile_regression.kernels.state import (
    BELOW,
    SIZE,
    TILTED,
    TOTAL,
    Problem,
    pose,
    weighted_sums,
)
from shardstrap.models.quantile_regression.scaling import pack_runs
from shardstrap.models.quantile_regression.walking import NO_SOLUTION, Solution, walk_taus

#: Rows in a pilot fit.
_PILOT_ROWS = 50_000
#: Distinct rows in a band for each column, below which replicates often need a wider one.
_DISTINCT_ROWS = 100
#: Replicates in one task.
_TASK_REPLICATES = 8


class _Task(NamedTuple):
    """One tau's reduced problem under some replicates' weights."""

    tau: float
    centre: Floats  # (p,)
    rows: Uncertain
    sums: Floats  # (4, p, R) as `Vertex.sums`, with the total taken over the rows left out


def _pose(geometry: Geometry, rows: Uncertain) -> Problem:
    in_runs = 0 if sparse.issparse(rows.x) else rows.x.shape[1]
    packed = pack_runs(rows.x.copy(), in_runs)
    y, tilt = np.array(rows.y), rows.x @ geometry.scaling.tilt
    factors = geometry.gram.copy(), geometry.conjugate.copy()
    return pose(*packed, y, key_jitter(y, rows.keys), tilt, *factors)


def _solve_task(geometry: Geometry, spread: float, task: _Task) -> list[tuple[Solution, Floats]]:
    problem = _pose(geometry, task.rows)._replace(spread=spread)
    results = []
    for r in range(task.sums.shape[2]):
        weights = task.rows.weights[:, r] / geometry.mean_weight
        sums = np.array(task.sums[:, :, r] / geometry.mean_weight, order="C")
        sums[TOTAL] += weighted_sums(problem, weights)[TOTAL]
        taus = np.array([task.tau])
        results.append(walk_taus(problem, weights, sums, taus, task.centre[:, None]))
    return results


@dataclass(frozen=True)
class Bands:
    """Guesses at the fits, and how many rows lie at each distance from them.

    Attributes
    ----------
    centres
        (p, T) fits to the jittered outcome, which tell apart rows that the true fits pass through.
    counts
        (T, bins) rows up to each of `BIN_ENDS`.
    spread
        The sum of the square roots of the leverages.
    capacity
        Bytes that gathered rows may take, each `row_bytes` before its weights.
    """

    geometry: Geometry
    taus: Floats
    centres: Floats
    counts: Floats
    spread: float
    row_bytes: int
    capacity: int

    def around(self, sample: Sample, centres: Floats) -> "Bands":
        """The bands about other centres. It takes one fold."""
        counts, spread = sample.fold(count_distances, self.geometry, centres)
        return replace(self, centres=centres, counts=counts.cumsum(axis=1), spread=spread)

    def uncertain_rows(self, variances: Floats) -> Floats:
        """(T,) how many rows to gather when a row's score has these variances."""
        return np.array([band_rows(self.spread, v, len(self.centres)) for v in variances])

    def bins(self, wanted: Floats) -> Indices:
        """(T,) the first bins that take in `wanted` rows, or else the last bin."""
        return np.asarray(np.minimum((self.counts < wanted[:, None]).sum(1), len(BIN_ENDS) - 1))

    def with_distinct_rows(self, sample: Sample, wanted: Floats) -> Floats:
        """`wanted` (T,), raised where copies leave a band too few distinct rows to pin a fit."""
        enough = np.minimum(wanted / 2, _DISTINCT_ROWS * len(self.centres))
        extra, wanted = wanted.copy(), wanted.copy()
        which = np.arange(len(wanted))
        while len(which):
            bins = self.bins(wanted)[which]
            held, distinct = self.counts[which, bins], np.zeros(len(which))
            for batch in self._batches(which, held, 1):
                band = self.centres[:, which[batch]], BIN_ENDS[bins[batch]]
                pile = sample.fold(gather, self.geometry, *band, np.ones(len(band[1]))).pile
                distinct[batch] = np.count_nonzero(pile.rows().shares, axis=0)
            short = (distinct < enough[which]) & (held < self.counts[which, -1])
            which, extra = which[short], 4 * extra
            wanted[which] = held[short] + extra[which]
        return wanted

    def _batches(self, which: Indices, sizes: Floats, replicates: int) -> Iterator[slice]:
        start, held = 0, 0.0
        for stop, size in enumerate(sizes):
            held += size
            row_bytes = self.row_bytes + 24 * (replicates + stop - start)
            if stop > start and min(held, self.geometry.rows) * row_bytes > self.capacity:
                yield slice(start, stop)
                start, held = stop, size
        yield slice(start, len(which))

    def attempt(
        self, sample: Sample, which: Indices, bins: Indices, rates: Floats
    ) -> list[list[tuple[Solution, Floats]]]:
        """Solve the reduced problems of the taus `which`: by tau, then by replicate."""
        results: list[list[tuple[Solution, Floats]]] = []
        solve = partial(_solve_task, self.geometry, self.spread)
        groups = [
            slice(start, start + _TASK_REPLICATES)
            for start in range(0, sample.replicates, _TASK_REPLICATES)
        ]
        for batch in self._batches(which, self.counts[which, bins] * rates, sample.replicates):
            centres = self.centres[:, which[batch]]
            pile, changes, tilted, sizes = sample.fold(
                gather, self.geometry, centres, BIN_ENDS[bins[batch]], rates[batch]
            )
            rows, (below, above) = pile.rows(), changes.cumsum(axis=1)
            del pile
            tasks = []
            for t, tau in enumerate(self.taus[which[batch]]):
                inside = np.flatnonzero(rows.shares[:, t])
                own = rows._replace(shares=rows.shares[:, t : t + 1]).take(inside)
                weights = own.weights * own.shares
                sums = np.empty((4, *sizes.shape))
                sums[[TOTAL, BELOW, TILTED, SIZE]] = below[t] + above[t], below[t], tilted, sizes
                tasks += [
                    _Task(tau, centres[:, t], own._replace(weights=weights[:, g]), sums[..., g])
                    for g in groups
                ]
            done = [result for task in sample.map(solve, tasks) for result in task]
            count = sample.replicates
            results += [done[start : start + count] for start in range(0, len(done), count)]
        return results

    def _contradictions(
        self, sample: Sample, which: Indices, widths: Floats, tried: list[list[Solution]]
    ) -> Floats:
        """(taus, R) zero where a solution holds; else the distance of a row that says otherwise."""
        centres = self.centres[:, which]
        solved = np.array([[solution.solved for solution in row] for row in tried])
        fits = np.array([np.hstack([solution.coefficients for solution in row]) for row in tried])
        fits = np.where(solved[:, None], fits, centres.T[..., None])
        moves = fits - centres.T[..., None]
        squares = (moves * (self.geometry.gram @ moves)).sum(axis=1)
        rounding = 1e-14 * (np.sqrt(np.diag(self.geometry.gram)) @ np.abs(moves)) ** 2
        radii = 1.1 * np.sqrt((np.abs(squares) + rounding).max(axis=1))
        lost = {
            (t, r): solution.lost
            for t, row in enumerate(tried)
            for r, solution in enumerate(row)
            if solution.lost.size
        }
        furthest = sample.fold(verify, self.geometry, centres, widths, fits, radii, lost)
        return np.where(solved, furthest.high, np.inf)

    def solve(self, sample: Sample, wanted: Floats) -> tuple[list[Solution], Floats]:
        """Every replicate's exact fits, trying `wanted` (T,) rows first.

        Also returns the first replicate's fits to the jittered outcome, (p, T).
        """
        width, count = len(self.centres), sample.replicates
        coefficients = np.zeros((count, width, len(self.taus)))
        lost, solved = [np.zeros((width, 0))] * count, np.ones(count, bool)
        jittered, bins = self.centres.copy(), self.bins(wanted)
        pending = np.ones((len(self.taus), count), bool)
        while pending.any():
            which, replicates = np.flatnonzero(pending.any(1)), np.flatnonzero(pending.any(0))
            view = sample if len(replicates) == count else sample.select(replicates)
            results = self.attempt(view, which, bins[which], np.ones(len(which)))
            tried = [[solution for solution, _ in row] for row in results]
            furthest = self._contradictions(view, which, BIN_ENDS[bins[which]], tried)
            held = self.counts[np.arange(len(bins)), bins]
            wanted = held.copy()
            for t, row, distances in zip(which, results, furthest, strict=True):
                is_complete = held[t] >= self.counts[t, -1]
                for r, (solution, centre), distance in zip(replicates, row, distances, strict=True):
                    if pending[t, r] and (distance == 0 or is_complete):
                        pending[t, r] = False
                        coefficients[r, :, t], lost[r] = solution.coefficients[:, 0], solution.lost
                        solved[r] &= solution.solved
                        if r == 0:
                            jittered[:, t] = centre
                reach = self.counts[t, np.searchsorted(BIN_ENDS, 1.25 * distances.max())]
                wanted[t] = np.clip(reach, 2 * held[t], 4 * held[t])
            bins = self.bins(wanted)
        return list(map(Solution, coefficients, lost, solved.tolist())), jittered


def fit_in_bands(
    sample: Sample, geometry: Geometry, taus: Floats, row_bytes: int, capacity: int
) -> tuple[Solution, Bands]:
    """The full-sample fits, and the bands about them for the bootstrap.

    A pilot fit to a subsample gives the first guess. While the band about a guess is too large,
    a subsample of the band with the exact sums of the rest gives a much better one.
    """
    n, width = geometry.rows, len(geometry.gram)
    pilot = max(200 * width, min(_PILOT_ROWS, n // 8))
    rate, everything = min(pilot / n, 1.0), np.array([np.inf])
    rows = sample.fold(gather, geometry, np.zeros((width, 1)), everything, np.array([rate]))
    taken = rows.pile.rows()
    problem = _pose(geometry, taken)
    problem = problem._replace(y=problem.y + problem.jitter, jitter=0 * problem.jitter)
    weights = taken.weights[:, 0] * taken.shares[:, 0] / geometry.mean_weight
    first, _ = walk_taus(problem, weights, weighted_sums(problem, weights), taus, None)

    bands = Bands(geometry, taus, first.coefficients, np.zeros(0), 0.0, row_bytes, capacity)
    bands = bands.around(sample, first.coefficients)
    wanted = np.minimum(bands.uncertain_rows(taus * (1 - taus) * (1 / rate - 1)), n)
    while len(which := np.flatnonzero(wanted > 3 * pilot)):
        bins = bands.bins(wanted)[which]
        held = bands.counts[which, bins]
        rates = pilot / held
        results = bands.attempt(sample, which, bins, rates)
        solved = np.array([row[0][0].solved for row in results])
        centres = bands.centres.copy()
        centres[:, which[solved]] = np.array([row[0][1] for row in results])[solved].T
        bands = bands.around(sample, centres)
        narrower = bands.uncertain_rows(0.5 * held / n * (1 / rates - 1))
        if not (solved & (narrower < wanted[which] / 2)).all():
            pilot *= 2
        wanted[which] = np.minimum(np.where(solved, narrower, 2 * held), n)
    (solution,), centres = bands.solve(sample, wanted)
    if not solution.solved:
        raise FitError(NO_SOLUTION)
    return solution, bands.around(sample, centres)
