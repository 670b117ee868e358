"""A generalised linear model's full-sample fit, and its refits under bootstrap weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Floats, Integers, frozen_floats
from shardstrap.engine.partitions.partition import Partition, concatenate
from shardstrap.engine.sample import Chunk, Sample, resident_sample
from shardstrap.errors import FitError
from shardstrap.models.fits import Cost, ModelFit, Refit
from shardstrap.models.glm.basis import Basis, WorkingDesign, find_basis, tidy
from shardstrap.models.glm.families import Family, OutcomeCounts
from shardstrap.models.glm.gram import factor_inverse, false_twins, unpack
from shardstrap.models.glm.index import linear_index
from shardstrap.models.glm.levels import Levels, Limit, name_limit
from shardstrap.models.glm.likelihood import Problem
from shardstrap.models.glm.newton import (
    LINEAR_TOLERANCE,
    NONLINEAR_TOLERANCE,
    SAFE_STEP,
    Solution,
    Start,
    maximise,
)
from shardstrap.models.glm.separation import Extremes, explain_separation

_LEVERAGE_CELLS = 2**16
_NEWTON_PASSES, _SMALL_DESIGN = 6, 100_000
# Newton starts from a fit to about this many rows, if they are a small share of all.
_SUBSAMPLE_ROWS, _LEAST_STRIDE = 50_000, 9
# There a pass is dear, so it ends on a longer step, which leaves an error of its square.
_LAST_LARGE_STEP = 1e-6


@dataclass(frozen=True)
class Fit(ModelFit):
    """A family's fit.

    Attributes
    ----------
    limit
        The rows that are predicted exactly, if any. The coefficients then lie so far out that
        those rows' indices are `at_limit`.
    working_coefficients
        (q,), of the columns of `working`.
    precision, resolution
        Two indices closer than this are equal: in this fit, and as far as a refit can tell.
    """

    limit: Limit | None
    working_coefficients: Floats = field(repr=False)
    precision: float = field(repr=False)
    resolution: float = field(repr=False)
    _problem: Problem = field(repr=False)
    _start: Start = field(repr=False)

    @property
    def family(self) -> Family:
        return self._problem.family

    @property
    def basis(self) -> Basis:
        return self._problem.basis

    @property
    def rank(self) -> int:
        """The number of coefficients fitted to the rows that are not predicted exactly."""
        return int(self._start.usable.sum())

    def refit(self, sample: Sample) -> Refit:
        solution = maximise(sample, self._problem, self._start)
        failed = np.array([reason is not None for reason in solution.failures])
        fitted = np.where(failed[:, None], self.working_coefficients, solution.at_limit)
        coefficients = self.working.in_design_terms(fitted.T)
        return Refit(np.ascontiguousarray(coefficients), solution.failures, solution.lost)

    def index(self, rows: Chunk | Partition) -> Floats:
        """(rows,) the fitted index, with the offset."""
        index = linear_index(self.working.rows(rows), self.working_coefficients)
        return index if self._problem.offset is None else index + rows[self._problem.offset]

    def scores(self, chunk: Chunk) -> Floats:
        return self.family.score(self.index(chunk), chunk[self._problem.y])[:, None]

    def score_spreads(self, chunk: Chunk) -> Floats:
        if self.family.linear:
            return super().score_spreads(chunk)
        return self.family.score_spread(self.index(chunk))


class Outcome(NamedTuple):
    """The weighted sums of the outcome's powers 0, 1 and 2, and its kinds of values."""

    weight: float
    total: float
    squares: float
    counts: OutcomeCounts

    def index_size(self, family: Family) -> float:
        """The typical size of the index."""
        return float(np.sqrt(self.squares / self.weight)) if family.linear else 1.0


def _outcome(chunk: Chunk, y: str, offset: str | None) -> Outcome:
    weighted = chunk.weights[:, 0] > 0
    rows = slice(None) if weighted.all() else weighted
    outcome, weights = frozen_floats(chunk[y])[rows], chunk.weights[rows, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = outcome**2 if offset is None else outcome**2 + chunk[offset][rows] ** 2
        sums = float(weights.sum()), float(weights @ outcome), float(weights @ sizes)
    return Outcome(*sums, OutcomeCounts.of(outcome))


def _checked(outcome: Outcome, family: Family, offset: str | None) -> Outcome:
    if not np.isfinite(outcome.squares):
        raise FitError(
            f"The outcome{' or the offset' * (offset is not None)} has values that are infinite, "
            "missing or too large to square. Remove those rows with `where`, or rescale it."
        )
    family.check(outcome.counts)
    return outcome


def describe_outcome(sample: Sample, family: Family, y: str, offset: str | None) -> Outcome:
    """Sum the outcome, and refuse one that the family cannot fit."""
    return _checked(sample.fold(_outcome, y, offset), family, offset)


class _Description(NamedTuple):
    outcome: Outcome
    leverage: Extremes | None
    false_twins: Integers | None
    subsample: list[Partition]


def _describe(
    chunk: Chunk,
    working: WorkingDesign,
    y: str,
    offset: str | None,
    whiten: Floats | None,
    twins: Integers | None,
    stride: int,
) -> _Description:
    leverage, subsample = None, []
    if whiten is not None:
        white = linear_index(working.rows(chunk), whiten)
        squares = np.einsum("ij,ij->i", white, white)
        leverage = Extremes(0.0, squares.max(where=chunk.weights[:, 0] > 0, initial=0.0))
    if stride:
        rows = np.arange(0, chunk.rows, stride)
        arrays = {name: chunk[name][rows] for name in (working.x, y, offset) if name is not None}
        subsample = [Partition(arrays, rows, chunk.weights[rows, 0])]
    refuted = None if twins is None else false_twins(working.rows(chunk), twins)
    return _Description(_outcome(chunk, y, offset), leverage, refuted, subsample)


def _pose(
    sample: Sample, family: Family, terms: Sequence[str], y: str, offset: str | None, basis: Basis
) -> tuple[Problem, _Description]:
    """Check the outcome, and scale the measure of a step."""
    usable = basis.working.usable
    lower = unpack(basis.factor, symmetric=False) * usable[:, None]
    whiten = None if family.linear else factor_inverse(basis.factor) @ lower
    rows = None if whiten is None else max(_LEVERAGE_CELLS // len(usable), 256)
    # An odd stride is less likely to keep step with a panel's periods.
    stride = (sample.n // _SUBSAMPLE_ROWS) | 1
    stride = 0 if family.linear or stride < _LEAST_STRIDE else stride
    arguments = (basis.working, y, offset, whiten, basis.twins, stride)
    found = sample.fold(_describe, *arguments, chunk_rows=rows)
    outcome = _checked(found.outcome, family, offset)
    if found.leverage is None:
        scale = 1.0 / np.sqrt(outcome.squares or outcome.weight)
    else:
        scale = np.sqrt(found.leverage.high)  # |x's| <= |L^-1 x| |L's|, by Cauchy-Schwarz.
    twins = None if basis.twins is None else np.where(found.false_twins == 0, basis.twins, -1)
    code = family.kernel(outcome.counts)
    return Problem(family, code, y, offset, tuple(terms), basis, lower * scale, twins), found


def _guessed(chunk: Chunk, problem: Problem, average: float) -> Floats:
    index = problem.family.guess(frozen_floats(chunk[problem.y]), average)
    index = np.zeros(chunk.rows) if index is None else index
    if problem.offset is not None:
        index = index - chunk[problem.offset]
    return np.asarray((index * chunk.weights[:, 0]) @ problem.basis.working.rows(chunk))


def _solve(sample: Sample, problem: Problem, found: _Description) -> Solution:
    """From a subsample's fit, or else the least-squares fit of the family's guess, or else zero."""
    basis, family = problem.basis, problem.family
    zeros, average = np.zeros(basis.working.width), found.outcome.total / found.outcome.weight
    start = Start(zeros, basis.working.usable, zeros, basis.factor if family.linear else None)
    if problem.offset is not None or family.guess(zeros[:0], average) is not None:
        guess = factor_inverse(basis.factor) @ sample.fold(_guessed, problem, average)
        start = replace(start, coefficients=guess)
    if found.subsample:
        rows = concatenate(found.subsample)
        rough = maximise(resident_sample(rows.arrays, sampling=rows.sampling), problem, start)
        if rough.failures[0] is None:
            near = replace(start, coefficients=rough.coefficients[0])
            solution = maximise(sample, problem, near, last_step=_LAST_LARGE_STEP)
            # An outlier that the subsample missed can make its fit a poor start.
            if solution.separating or _converged(solution):
                return solution
    return maximise(
        sample, problem, start, last_step=None if family.linear else NONLINEAR_TOLERANCE
    )


def _converged(solution: Solution) -> bool:
    return solution.failures[0] is None and bool(solution.limits.any() or not solution.lost)


def _rounding(problem: Problem, solution: Solution, outcome: Outcome) -> float:
    """The rounding of the large terms that cancel in an index."""
    working, sizes = problem.basis.working, problem.basis.lengths / np.sqrt(outcome.weight)
    residuals = np.abs(working.combinations) @ np.abs(solution.coefficients[0, len(sizes) :])
    pushed = solution.distances[0] * np.abs(solution.limits[0, : len(sizes)])
    return float(1e-15 * sizes @ (residuals + pushed))


def family_cost(family: Family, n: int, columns: int, *, sparse: bool) -> Cost:
    """Project the memory and passes of `fit_model` and its refits."""
    passes = 1 if family.linear else _NEWTON_PASSES
    # On a small sample a fold costs more in Python than in arithmetic, so do more at once.
    # So too for a sparse design, whose patterns are found once a fold.
    block = 128 if n * columns <= _SMALL_DESIGN else 64 if sparse else 32
    return Cost(24 * columns**2, 64 * columns**2, passes, passes + 1, block)


def fit_model(
    sample: Sample,
    family: Family,
    *,
    terms: Sequence[str],
    levels: Levels | None = None,
    x: str = "x",
    y: str = "y",
    offset: str | None = None,
) -> Fit:
    """Fit a model to the full sample.

    Parameters
    ----------
    sample
        With one weight vector: the sampling weights.
    terms, levels
        The names of the design's columns and of its factors' levels, for messages.
    x, y, offset
        The names of the design (rows, p), dense or CSR, of the outcome (rows,), and of an array
        (rows,) that is added to the index.

    Raises
    ------
    FitError
        If there is no estimate. Separation is reported with the columns that cause it.
    """
    basis = find_basis(sample, terms=terms, x=x)
    problem, found = _pose(sample, family, terms, y, offset, basis)
    solution, outcome = _solve(sample, problem, found), found.outcome
    direction = solution.limits[0]
    if solution.separating:
        raise FitError(explain_separation(sample, problem, solution.separating[0]))
    if not _converged(solution):
        raise FitError(
            f"The {family.name} did not converge. Look for extreme outliers, very unequal weights, "
            "or columns that almost predict the outcome."
        )
    start = Start(solution.coefficients[0], solution.usable[0], direction)
    inverse = factor_inverse(solution.factors[0])
    # A replicate lands about a standard error away. If that is a short step, the full sample's
    # Hessian will serve. For OLS, a replicate's own Gram matrix finishes in one fold.
    spread = np.sum((inverse @ problem.ruler) * problem.ruler) * outcome.weight / sample.unit_count
    if not family.linear and np.sqrt(spread) < SAFE_STEP / 2:
        start = replace(start, borrowed=solution.factors[0])
    limit = None
    if direction.any():
        limit = name_limit(sample, x, terms, levels or {}, direction[: len(terms)])
    free = solution.lost.get(0, basis.null_space[:, :0])
    size, rounding = outcome.index_size(family), _rounding(problem, solution, outcome)
    tolerance = LINEAR_TOLERANCE if family.linear else NONLINEAR_TOLERANCE
    return Fit(
        coefficients=basis.working.in_design_terms(solution.at_limit[0]),
        kept=basis.kept,
        diverging=np.count_nonzero(tidy(free, basis.lengths, 1e-7), axis=1) > 0,
        null_space=np.hstack([basis.null_space, free]),
        notes=[*basis.notes, *([] if limit is None else [limit.note])],
        magnitudes=basis.magnitudes(size, outcome.weight),
        working=basis.working,
        working_coefficients=solution.at_limit[0],
        working_inverse=(inverse + inverse.T) / 2,
        limit=limit,
        precision=4 * LINEAR_TOLERANCE * size + rounding,
        resolution=4 * tolerance * size + rounding,
        _problem=problem,
        _start=start,
    )
