"""One pass over the rows: the derivatives of a weighted likelihood, for R replicates at once."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from shardstrap.arrays import Flags, Floats, Indices, Integers, frozen_floats
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.models.glm.basis import Basis, WorkingDesign
from shardstrap.models.glm.families import Family
from shardstrap.models.glm.gram import GramSum
from shardstrap.models.glm.index import entries, linear_index
from shardstrap.models.glm.kernels.likelihood import add_gradient, add_support


@dataclass(frozen=True)
class Problem:
    """What stays the same from the full-sample fit to every refit.

    Attributes
    ----------
    code
        The family's kernel for this outcome.
    offset
        The name of an array that is added to the index.
    ruler
        (q, q), for q working columns. The length of `step @ ruler` bounds how far that step in the
        coefficients moves any row's index. For OLS it is the root mean square change in the fitted
        values, relative to the outcome's.
    twins
        (q,) for `GramSum`, if the design is sparse.
    """

    family: Family
    code: int
    y: str
    offset: str | None
    terms: tuple[str, ...]
    basis: Basis
    ruler: Floats = field(repr=False)
    twins: Integers | None = field(repr=False)

    def size(self, steps: Floats) -> Floats:
        """(R,) the lengths of the steps (R, q)."""
        moved = steps @ self.ruler
        return np.asarray(np.sqrt(np.einsum("rj,rj->r", moved, moved)))


@dataclass
class Derivatives:
    """Sums over the rows.

    Attributes
    ----------
    gradient
        (q, R).
    likelihood
        (R,), for nonlinear models when any Hessian is asked for.
    support
        (3, R) if asked for: the weight where y is not at the top of its range, where it is not
        zero, and the rows left out.
    hessians
        Of the negative log-likelihood, for the replicates asked for.
    """

    gradient: Any = 0.0
    likelihood: Any = 0.0
    support: Any = 0.0
    hessians: GramSum = field(default_factory=GramSum)

    def merge(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(
            self.gradient + other.gradient,
            self.likelihood + other.likelihood,
            self.support + other.support,
            self.hessians.merge(other.hessians),
        )


def ordinary_rows(x: Any, limits: Floats) -> Flags:
    """(rows, R) which rows the directions `limits` (q, R) leave to be fitted: see `name_limit`."""
    return np.abs(linear_index(x, limits)) < 0.5


def _no_rows(twins: Integers | None) -> Derivatives:
    return Derivatives(hessians=GramSum(twins))


def _add_chunk(
    sums: Derivatives,
    chunk: Chunk,
    family: Family,
    code: int,
    working: WorkingDesign,
    y: str,
    offset: str | None,
    coefficients: Floats,
    limits: Floats | None,
    curved: Indices,
    support: bool,
) -> None:
    x, outcome, weights = working.rows(chunk), frozen_floats(chunk[y]), chunk.weights
    if limits is not None:
        weights = frozen_floats(weights * ordinary_rows(x, limits))
    replicates = weights.shape[1]
    gradient, likelihood = np.zeros(coefficients.shape), np.zeros(replicates)
    curvature = np.empty(weights.size if curved.size and not family.linear else 0)
    add_gradient(
        code,
        entries(x),
        outcome,
        frozen_floats(() if offset is None else chunk[offset]),
        weights.reshape(-1),
        frozen_floats(coefficients),
        gradient,
        likelihood,
        curvature,
    )
    sums.gradient += gradient
    sums.likelihood += likelihood
    if curved.size:
        row_weights = weights if family.linear else curvature.reshape(weights.shape)
        everyone = curved.size == replicates
        sums.hessians.add(x, row_weights if everyone else row_weights.take(curved, axis=1))
    if support:
        totals = np.zeros((3, replicates))
        add_support(outcome, family.bounds[1], chunk.sampling, chunk.weights, totals)
        sums.support += totals


def differentiate(
    sample: Sample,
    problem: Problem,
    coefficients: Floats,
    limits: Floats,
    curved: Indices,
    *,
    support: bool = False,
) -> Derivatives:
    """Fold the derivatives at `coefficients` (R, q), with Hessians for the replicates `curved`.

    The rows that `limits` (R, q) predict exactly are left out.
    """
    shared = (limits == limits[0]).all()
    directions = (limits[:1] if shared else limits).T.copy() if limits.any() else None
    start = partial(_no_rows, problem.twins)
    # In a longer chunk, more of a sparse design's rows share a pattern.
    rows = 4 * sample.weighting.chunk_rows if problem.twins is not None else None
    model = (problem.family, problem.code, problem.basis.working, problem.y, problem.offset)
    arguments = (*model, coefficients.T.copy(), directions, curved, support)
    return sample.fold_into(start, _add_chunk, *arguments, chunk_rows=rows)
