"""Separation: a direction in which a likelihood rises for ever.

Newton's steps settle on such a direction if there is one. The proof is in the rows that the step
does not move: they leave a direction free, and it moves no other row away from its outcome. One
huge value fails that proof, since the other rows still determine its column's coefficient.

When the direction needs only columns with a few values, the rows that it moves make up levels in
which the outcome never varies. The likelihood's limit predicts them exactly, and fits the rest as
usual. Separation along a continuous column has no such natural limit, and is refused.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from shardstrap.arrays import Flags, Floats, dense
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.models.glm.basis import listed, null_directions, tidy
from shardstrap.models.glm.gram import GramSum, unpack
from shardstrap.models.glm.index import linear_index
from shardstrap.models.glm.likelihood import Problem, ordinary_rows

#: An index this large belongs to a row that is predicted exactly: no double is left in its tail.
FAR = 750.0
#: Newton moves a separated row's index by about one, or by one over the index in a probit.
MOVED = 0.02
_STILL, _CLEAR = 1e-7, 1e-3
#: A dummy has two values, and the product of two dummies coded 1 and 2 has up to four.
_FEW_VALUES = 4
_DENSE_CELLS = 2**20


def at_limit(index: Floats) -> Flags:
    """Which indices belong to rows that the likelihood's limit predicts exactly."""
    return np.abs(index) >= FAR


@dataclass(frozen=True)
class Extremes:
    """Least and greatest values: a fold's summary."""

    low: Any
    high: Any

    @classmethod
    def of(cls, values: Floats, where: Flags) -> "Extremes":
        """Of each column, among the rows `where`."""
        return cls(
            values.min(axis=0, where=where, initial=np.inf),
            values.max(axis=0, where=where, initial=-np.inf),
        )

    def merge(self, other: "Extremes") -> "Extremes":
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclass(frozen=True)
class _Values:
    """Some of the distinct values of each column: all of them if they are few."""

    columns: list[set[float]]

    def merge(self, other: "_Values") -> "_Values":
        pairs = zip(self.columns, other.columns, strict=True)
        return _Values([a if len(a) > _FEW_VALUES else a | b for a, b in pairs])


def _values(chunk: Chunk, x: str) -> _Values:
    rows = chunk[x][np.flatnonzero(chunk.sampling)]
    if sparse.issparse(rows):
        rows = rows.tocsc()
        columns = np.split(rows.data, rows.indptr[1:-1])
        columns = [c if len(c) == rows.shape[0] else np.append(c, 0.0) for c in columns]
    else:
        columns = list(rows.T)
    found = [set(column[:32].tolist()) for column in columns]
    for values, column in zip(found, columns, strict=True):
        if len(values) <= _FEW_VALUES:
            values.update(np.unique(column)[: _FEW_VALUES + 1].tolist())
    return _Values(found)


def discrete_columns(sample: Sample, x: str) -> Flags:
    """(p,) which columns have only a few values."""
    return np.array([len(values) <= _FEW_VALUES for values in sample.fold(_values, x).columns])


def _add_grams(
    grams: GramSum, chunk: Chunk, problem: Problem, steps: Floats, limits: Floats
) -> None:
    """For each replicate, of the rows that its step leaves still; then of those that it moves."""
    x = problem.basis.working.rows(chunk)
    weights = chunk.weights * ordinary_rows(x, limits)
    moved = np.abs(linear_index(x, steps)) > MOVED
    grams.add(x, np.hstack([weights * ~moved, weights * moved]))


class _Margins(NamedTuple):
    """How far a direction moves rows towards their outcomes.

    Of the ordinary rows with weight, of those among them that move, and of the rows that are
    already predicted exactly.
    """

    ordinary: Extremes
    moved: Extremes
    settled: Extremes


def _margins(chunk: Chunk, problem: Problem, directions: Floats, limits: Floats) -> _Margins:
    x, side = problem.basis.working.rows(chunk), problem.family.side(chunk[problem.y])[:, None]
    moves, settled = linear_index(x, directions), linear_index(x, limits)
    towards = np.where(side == 0, -np.abs(moves), side * moves)
    ordinary = np.abs(settled) < 0.5
    weighted = ordinary & (chunk.weights > 0)
    return _Margins(
        Extremes.of(towards, weighted),
        Extremes.of(towards, weighted & (towards > _STILL)),
        Extremes.of(np.sign(settled) * moves, ~ordinary & (chunk.sampling > 0)[:, None]),
    )


class Separation(NamedTuple):
    """A proven direction (q,), and whether it only picks out levels."""

    direction: Floats
    by_levels: bool


@dataclass
class Prover:
    """Tests the steps of one block's replicates."""

    sample: Sample
    problem: Problem

    @cached_property
    def _discrete(self) -> Flags:
        basis = self.problem.basis
        columns = discrete_columns(self.sample, basis.working.x) & basis.kept
        return np.pad(columns, (0, basis.working.width - len(columns)))

    def prove(
        self, view: Sample, steps: Floats, limits: Floats, usable: Flags
    ) -> dict[int, Separation]:
        """The separation of each replicate of `view` that has one, by position.

        `steps`, `limits` and `usable` are (R, q). A direction by levels takes the replicate's
        limit so far in, and moves every row that is predicted exactly by at least one.
        """
        problem, count = self.problem, len(steps)
        columns = limits.T.copy()
        grams = view.fold_into(GramSum, _add_grams, problem, steps.T.copy(), columns).packed()
        general, levels = np.zeros_like(columns), np.zeros_like(columns)
        for r, step in enumerate(steps):
            free, skipped = null_directions(grams[r], usable[r], view.n)
            if skipped.size:
                general[:, r] = free @ step[skipped]
                levels[:, r] = self._by_levels(grams[r], unpack(grams[count + r]), step)
        found: dict[int, Separation] = {}
        for directions in (levels, general):
            if len(found) == count or not directions.any():
                continue
            margins = view.fold(_margins, problem, directions, columns)
            proven = (margins.ordinary.low >= -_STILL) & (margins.ordinary.high > MOVED)
            for r in np.flatnonzero(proven).tolist():
                least = margins.moved.low[r]
                if directions is general:
                    found.setdefault(r, Separation(general[:, r], False))
                elif least > _CLEAR:
                    stretch = 1.0 + max(-margins.settled.low[r] / least, 0.0)
                    found[r] = Separation(stretch * limits[r] + levels[:, r] / least, True)
        return found

    def _by_levels(self, still: Floats, moved: Floats, step: Floats) -> Floats:
        """The nearest direction to `step` that moves no still row, and uses discrete columns."""
        free, _ = null_directions(still, self._discrete, self.sample.n)
        free = tidy(free, np.sqrt(moved.diagonal() + unpack(still).diagonal()), 1e-8)
        # The limit is a long way off, so rounding here would reach the still rows' predictions.
        whole = np.rint(free)
        free = np.where(np.abs(free - whole) < 1e-7 * np.abs(whole), whole, free)
        gram = free.T @ moved @ free
        scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        right = free.T @ moved @ step / scales
        amounts = np.linalg.lstsq(gram / np.outer(scales, scales), right, rcond=1e-10)[0]
        return np.asarray(free @ (amounts / scales))


def overlap(sample: Sample, problem: Problem, steps: Floats, limits: Floats) -> Floats:
    """(R,) the furthest that a step moves a row away from its outcome, over the furthest to it."""
    margins = sample.fold(_margins, problem, steps.T.copy(), limits.T.copy()).ordinary
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(margins.high > 0, np.maximum(-margins.low, 0.0) / margins.high, np.inf)


def _lags(chunk: Chunk, problem: Problem, coefficients: Floats, limits: Floats) -> Extremes:
    x = problem.basis.working.rows(chunk)
    index, moves = linear_index(x, coefficients), linear_index(x, limits)
    if problem.offset is not None:
        index += chunk[problem.offset][:, None]
    settled = (np.abs(moves) >= 0.5) & (chunk.sampling > 0)[:, None]
    return Extremes.of(-index / np.where(settled, moves, 1.0), settled)


def distances(sample: Sample, problem: Problem, coefficients: Floats, limits: Floats) -> Floats:
    """(R,) multiples of `limits` (R, q) that take each row that they move well beyond `FAR`."""
    lags = sample.fold(_lags, problem, coefficients.T.copy(), limits.T.copy()).high
    return np.asarray(np.ceil(2**10 + np.maximum(lags, 0.0)))


def separating_terms(problem: Problem, direction: Floats) -> list[str]:
    """The columns that a separating direction (q,) uses, the constant aside."""
    sizes = np.abs(problem.basis.working.in_design_terms(direction)) * problem.basis.lengths
    names = [problem.terms[j] for j in np.flatnonzero(sizes > 1e-4 * sizes.max())]
    return [name for name in names if name != "Intercept"] or names


def _ranges_by_side(chunk: Chunk, problem: Problem) -> tuple[Extremes, Extremes]:
    """Each column's range where the outcome is not at its top, and where not at its bottom."""
    x, side = chunk[problem.basis.working.x], problem.family.side(chunk[problem.y])[:, None]
    values = np.asarray(dense(x), np.float64)
    weighted = chunk.weights > 0
    return Extremes.of(values, weighted & (side <= 0)), Extremes.of(values, weighted & (side >= 0))


def explain_separation(sample: Sample, problem: Problem, direction: Floats) -> str:
    """The message for a full sample that separates, naming single columns where they suffice."""
    rows = max(_DENSE_CELLS // len(problem.terms), 1)
    zeros, ones = sample.fold(_ranges_by_side, problem, chunk_rows=rows)
    varies = np.minimum(zeros.low, ones.low) < np.maximum(zeros.high, ones.high)
    gap = np.maximum(ones.low - zeros.high, zeros.low - ones.high)
    harmless = (gap == 0) & discrete_columns(sample, problem.basis.working.x)  # Mere levels.
    terms, involved = np.array(problem.terms), separating_terms(problem, direction)
    alone = terms[varies & (gap >= 0) & problem.basis.kept & ~harmless].tolist()
    names = alone or [name for name in involved if name not in terms[harmless]] or involved
    if len(names) == 1:
        subject = f"Column {listed(names)}"
    else:
        subject = f"{'Each' if alone else 'A combination'} of the columns {listed(names)}"
    extent = "perfectly" if alone and gap.max() > 0 else "perfectly in some or all rows"
    return (
        f"{subject} predicts the outcome {extent} (separation), so the {problem.family.name} has "
        "no finite estimate. Remove it from the formula, merge rare levels, or leave out the rows "
        "that it predicts with `where`."
    )
