"""The full-sample fit with absorbed fixed effects, and its refits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from shardstrap.arrays import Flags, Floats, dense
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.errors import FitError
from shardstrap.models.fits import Cost, ModelFit, Refit
from shardstrap.models.fixed_effects.equations import (
    DIRECT_LEVELS,
    TOLERANCE,
    Weighed,
    less_effects,
    normal_equations,
)
from shardstrap.models.fixed_effects.newton import NOT_ABSORBED, START, Point, Problem, maximise
from shardstrap.models.fixed_effects.sets import (
    FEWEST_ELIMINATED,
    Census,
    Sets,
    arrange,
    take_census,
)
from shardstrap.models.glm.basis import Basis, check_finite, find_basis, listed
from shardstrap.models.glm.families import Family
from shardstrap.models.glm.fit import describe_outcome
from shardstrap.models.glm.gram import factor_inverse
from shardstrap.models.glm.index import linear_index
from shardstrap.models.glm.separation import Extremes, discrete_columns

#: The design less its fixed effects; and a Poisson model's fitted means.
_WITHIN, _MEANS = "within", "absorbed means"
_TYPICAL_ITERATIONS, _CACHE_BYTES = 30, 2**23
# What a sweep leaves of a column that the fixed effects span must pass for rounding.
_SWEEP_TOLERANCE = 1e-10
_UNLINKED = (
    "Absorbing the fixed effects did not converge: few rows link their levels to one another. "
    "Merge rare levels, or absorb fewer sets."
)


def absorbed_cost(family: Family, n: int, columns: int, sizes: Sequence[int]) -> Cost:
    """Project the memory and passes of `fit_absorbed` and its refits, given each set's levels."""
    levels = sum(sizes) - (max(sizes) if max(sizes) >= FEWEST_ELIMINATED else 0)
    direct, vectors = levels <= DIRECT_LEVELS, 8 * levels * (columns + 2)
    replicate = 24 * columns**2 + (5 * vectors + 24 * levels**2 if direct else 10 * vectors)
    solves = 1 if direct else _TYPICAL_ITERATIONS
    passes = solves * (1 if family.linear else 4)
    # A chunk holds whole groups, however long. Beyond the cache, more replicates gain nothing.
    replicate += 8 * (4 + (0 if direct else columns)) * (n // max(*sizes, FEWEST_ELIMINATED))
    block = int(np.clip(_CACHE_BYTES // max(vectors, 1), 1, 32))
    return Cost(
        replicate, 64 * columns**2 + 48 * sum(sizes), passes, 12 + 3 * solves + passes, block
    )


@dataclass(frozen=True)
class AbsorbedFit(ModelFit):
    """The coefficients of the design alone. It works only on the sample that came with it."""

    census: Census
    _problem: Problem = field(repr=False)

    def refit(self, sample: Sample) -> Refit:
        solution = maximise(sample, self._problem)
        failed = [reason is not None for reason in solution.failures]
        moves = self.working.in_design_terms(np.where(failed, 0.0, solution.coefficients))
        return Refit(self.coefficients[:, None] + moves, solution.failures, solution.lost)

    def scores(self, chunk: Chunk) -> Floats:
        y = self._problem.y
        return np.asarray(chunk[START] if y is None else chunk[y] - chunk[_MEANS])[:, None]

    def score_spreads(self, chunk: Chunk) -> Floats:
        return np.asarray(chunk[_MEANS]) if _MEANS in chunk else np.ones(chunk.rows)


def _weights(rows: Chunk | Partition) -> Floats:
    return np.asarray(rows.sampling * rows[_MEANS] if _MEANS in rows else rows.sampling)[:, None]


def _unscored(chunk: Chunk) -> Weighed:
    return Weighed(_weights(chunk), np.zeros((chunk.rows, 1)), np.zeros(1))


def _within(chunk: Chunk) -> Floats:
    return np.asarray(chunk[_WITHIN])


def _less(partition: Partition, effects: Floats) -> Partition:
    values = np.array(partition[_WITHIN])[:, None]
    within = less_effects(partition, _weights(partition), values, effects)[:, 0]
    return partition.with_arrays(**{_WITHIN: within})


def _swept(sample: Sample, sets: Sets, width: int, tolerance: float) -> Sample:
    """Take the fixed effects out of `_WITHIN`."""
    found = normal_equations(sample, sets.solved, width, _within, _unscored, tolerance=tolerance)
    if not found.solved.all():
        raise FitError(_UNLINKED)
    return sample.transform(partial(_less, effects=found.effects[..., :-1]))


def _target(rows: Partition, family: Family, offset: str | None, mean: float) -> Floats:
    """What the first least-squares fit explains: the outcome, or a guess at its index."""
    guess = family.guess(rows["y"], mean)
    return np.asarray((rows["y"] if guess is None else guess) - (rows[offset] if offset else 0.0))


def _with_target(partition: Partition, target: partial[Floats]) -> Partition:
    design = dense(partition["x"])
    return partition.with_arrays(**{_WITHIN: np.column_stack([design, target(partition)])})


def _with_start(partition: Partition, family: Family, mean: float) -> Partition:
    within, guess = partition[_WITHIN], family.guess(partition["y"], mean)
    start = within[:, -1] if guess is None else guess - within[:, -1]
    return partition.with_arrays(**{_WITHIN: within[:, :-1], START: start})


def _sizes(chunk: Chunk, basis: Basis) -> tuple[float, Extremes]:
    weights = chunk.weights
    reach = Extremes.of(np.abs(basis.working.rows(chunk)), weights > 0)
    return float(weights[:, 0] @ chunk[START] ** 2), reach


def _at_optimum(partition: Partition, problem: Problem, moves: tuple[Floats, Floats]) -> Partition:
    if problem.y is None:
        fitted = linear_index(problem.basis.working.rows(partition), moves[0][:, 0])
        return partition.with_arrays(**{START: partition[START] - fitted})
    point, sampling = Point(problem.basis, problem.y, *moves), partition.sampling
    weighted = point.weigh(partition, sampling[:, None]).weights[:, 0]
    means = np.divide(weighted, sampling, out=np.zeros_like(weighted), where=sampling > 0)
    return partition.with_arrays(**{START: point.index(partition)[:, 0], _MEANS: means})


def _limit_notes(sample: Sample, terms: Sequence[str], diverging: Flags) -> list[str]:
    """Name the dummies that have no finite estimate, and refuse other such columns."""
    if not diverging.any():
        return []
    names = listed(np.array(terms)[diverging].tolist())
    if not discrete_columns(sample, "x")[diverging].all():
        raise FitError(
            f"Within the fixed effects, nearly all the variation in {names} lies in rows whose "
            "outcome is zero, so there is no estimate. That is separation, or a huge outlier. "
            "Remove the term, or leave those rows out with `where`."
        )
    return [
        f"No finite estimate exists for {names}: within the fixed effects, these columns vary only "
        "where the outcome is zero (separation). The other coefficients are those of the "
        "likelihood's limit."
    ]


def fit_absorbed(
    sample: Sample,
    family: Family,
    *,
    terms: Sequence[str],
    sets: Sequence[str],
    offset: str | None = None,
) -> tuple[Sample, AbsorbedFit]:
    """Fit a model with the fixed effects named `sets`, whose codes are in the array `ABSORBED`.

    The design `x` has no intercept, and the outcome is `y`. The other arguments are those of
    `fit_model`. Returns the sample on which to refit, with the same rows and arrays in another
    order, and the fit.
    """
    outcome = describe_outcome(sample, family, "y", offset)
    check_finite(sample, terms, "x")
    mean = outcome.total / outcome.weight
    sample, arranged = arrange(sample, sets)
    counts = None if family.linear else "y"
    census = take_census(sample, arranged, nonzero=counts)
    target = partial(_target, family=family, offset=offset, mean=mean)
    sample = sample.transform(partial(_with_target, target=target))
    for _ in range(2):  # The second sweep removes the rounding that large means leave in the first.
        sample = _swept(sample, arranged, len(terms) + 1, _SWEEP_TOLERANCE)
    sample = sample.transform(partial(_with_start, family=family, mean=mean))
    basis = find_basis(sample, terms=terms, x=_WITHIN, stored="x")
    squares, reach = sample.fold(_sizes, basis)
    size = squares if family.linear else outcome.total
    problem = Problem(basis, arranged.solved, counts, size, reach.high, basis.working.usable)

    coefficients, free = np.zeros(basis.working.width), basis.null_space[:, :0]
    for _ in range(1 + family.linear):  # And a second step, the rounding of the first.
        solution = maximise(sample, problem)
        if reason := solution.failures[0]:
            advice = "The fit did not converge. Look for extreme outliers or very unequal weights."
            raise FitError(_UNLINKED if reason == NOT_ABSORBED else advice)
        coefficients += solution.coefficients[:, 0]
        free = np.hstack([free, solution.lost.get(0, free[:, :0])])
        moves = solution.coefficients, solution.effects
        sample = sample.transform(partial(_at_optimum, problem=problem, moves=moves))
        problem = replace(problem, usable=solution.usable[0], squares=solution.squares[0])
    if not family.linear:  # A row's influence is that of its residual under the fitted means.
        sample = _swept(sample, arranged, len(terms), TOLERANCE)
    diverging = np.count_nonzero(free, axis=1) > 0
    fit = AbsorbedFit(
        coefficients=basis.working.in_design_terms(coefficients),
        kept=basis.kept,
        diverging=diverging,
        null_space=np.hstack([basis.null_space, free]),
        notes=[*census.notes, *basis.notes, *_limit_notes(sample, terms, diverging)],
        magnitudes=basis.magnitudes(outcome.index_size(family), outcome.weight),
        working=basis.working,
        working_inverse=factor_inverse(solution.factors[0]),
        census=census,
        _problem=problem,
    )
    return sample, fit
