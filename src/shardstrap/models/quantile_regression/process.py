"""The quantile-regression process of a sample, and its bootstrap refits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shardstrap.arrays import Floats, Indices, dense
from shardstrap.engine.partitions.partition import stack
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.errors import FitError, OptionError
from shardstrap.limits import MAX_QUANTILE_COLUMNS
from shardstrap.models.fits import ModelFit, Refit
from shardstrap.models.glm.basis import WorkingDesign, find_basis
from shardstrap.models.glm.gram import factor_inverse
from shardstrap.models.glm.index import linear_index
from shardstrap.models.quantile_regression.band_folds import Geometry
from shardstrap.models.quantile_regression.bands import Bands, fit_in_bands
from shardstrap.models.quantile_regression.cost import (
    DEFAULT_MEMORY,
    held_row_bytes,
    takes_every_row,
)
from shardstrap.models.quantile_regression.hessian import inverse_hessians
from shardstrap.models.quantile_regression.kernels.packed_rows import conjugate_directions
from shardstrap.models.quantile_regression.scaling import JITTER, Extent, Scaling
from shardstrap.models.quantile_regression.walking import NO_SOLUTION, Solution
from shardstrap.models.quantile_regression.whole import Regression, Structure

#: Replicates in one task.
_TASK_REPLICATES = 4
#: A guess at the correlation of scores within a cluster. A wrong one only costs time.
_CLUSTER_CORRELATION = 0.1


class _Rows(NamedTuple):
    x: Any
    y: Floats
    weights: Floats


def checked_taus(taus: ArrayLike) -> tuple[Floats, Indices]:
    """The distinct taus in ascending order, and where each of those given is among them."""
    given = np.atleast_1d(np.asarray(taus, float))
    if given.ndim != 1 or given.size == 0:
        raise OptionError("taus must be a list of one or more numbers, such as [0.25, 0.5, 0.75].")
    outside = given[~((given > 0) & (given < 1))]
    if outside.size:
        raise OptionError(
            f"taus must lie strictly between 0 and 1, but one is {outside[0]:g}. "
            "Write the median as 0.5."
        )
    return np.unique(given, return_inverse=True)


def check_width(width: int) -> None:
    """Refuse a design whose basis inverse would be too large to update."""
    if width > MAX_QUANTILE_COLUMNS:
        raise FitError(
            f"The quantile model has {width:,} columns, and the limit is "
            f"{MAX_QUANTILE_COLUMNS:,}. Drop interactions or merge rare levels."
        )


def _present_rows(chunk: Chunk, working: WorkingDesign) -> list[_Rows]:
    """The rows with sampling weight. The others could not matter, and might upset the scaling."""
    rows = _Rows(working.rows(chunk), np.asarray(chunk["y"], float), chunk.weights)
    present = np.flatnonzero(chunk.sampling)
    return [rows if len(present) == chunk.rows else _Rows(*(array[present] for array in rows))]


def _measure(chunk: Chunk, working: WorkingDesign) -> tuple[Extent, int, float]:
    (rows,) = _present_rows(chunk, working)
    return Extent.of(rows.x, rows.y), len(rows.y), float(rows.weights.sum())


def _second_moments(chunk: Chunk, scaling: Scaling, mean: float) -> tuple[Floats, float]:
    design, weights = scaling.design(scaling.working.rows(chunk)), chunk.weights / mean
    gram = design.T @ (design * weights)
    return dense(gram), float((weights**2).sum())


def _every_row(sample: Sample, scaling: Scaling) -> _Rows:
    pieces = sample.fold(_present_rows, scaling.working, chunk_rows=WHOLE)
    rows = _Rows(*(stack(list(arrays)) for arrays in zip(*pieces, strict=True)))
    return _Rows(scaling.design(rows.x), rows.y / scaling.outcome, rows.weights)


def _solve_each(
    regression: Regression, taus: Floats, guesses: Floats, weights: Floats
) -> list[Solution]:
    return [regression.solve(column, taus, guesses) for column in weights.T]


@dataclass(frozen=True)
class _WholeRefit:
    """Refits of a sample small enough to gather."""

    scaling: Scaling
    structure: Structure
    taus: Floats

    def __call__(self, sample: Sample, guesses: Floats) -> list[Solution]:
        rows = _every_row(sample, self.scaling)
        regression = self.structure.regression(rows.x, rows.y, self.scaling.tilt)
        starts = range(0, sample.replicates, _TASK_REPLICATES)
        groups = [rows.weights[:, start : start + _TASK_REPLICATES] for start in starts]
        done = sample.map(partial(_solve_each, regression, self.taus, guesses), groups)
        return [solution for group in done for solution in group]


@dataclass(frozen=True)
class _BandRefit:
    """Refits from the rows near the full-sample fits."""

    bands: Bands
    wanted: Floats

    def __call__(self, sample: Sample, guesses: Floats) -> list[Solution]:
        return self.bands.solve(sample, self.wanted)[0]


@dataclass(frozen=True)
class QuantileFit(ModelFit):
    """The full-sample fits at T `taus`."""

    taus: Floats
    _scaling: Scaling
    _scaled: Floats  # (kept, distinct taus)
    _order: Indices
    _solve: _WholeRefit | _BandRefit

    def refit(self, sample: Sample) -> Refit:
        """Along a direction that a replicate loses, its coefficients stay at the full sample's."""
        scaled = np.repeat(self._scaled[..., None], sample.replicates, axis=2)
        failures: list[str | None] = [None] * sample.replicates
        lost = {}
        for r, solution in enumerate(self._solve(sample, self._scaled)):
            if not solution.solved:
                failures[r] = "the quantile regression is too near collinear to solve"
            elif solution.lost.shape[1] == len(scaled):
                failures[r] = "no row has weight"
            elif solution.lost.size:
                directions = np.linalg.qr(solution.lost)[0]
                move = solution.coefficients - self._scaled
                scaled[..., r] += move - directions @ (directions.T @ move)
                # Exact zeros keep rounding from making a row seem to depend on a lost direction.
                directions[np.abs(directions) < 1e-11] = 0.0
                lost[r] = self._scaling.restore(directions) / self._scaling.outcome
            else:
                scaled[..., r] = solution.coefficients
        return Refit(self._scaling.restore(scaled[:, self._order]), failures, lost)

    def scores(self, chunk: Chunk) -> Floats:
        return np.asarray(self.taus - 0.5 + 0.5 * np.sign(self._residuals(chunk)))

    def inverse_hessians(self, sample: Sample) -> Floats:
        return inverse_hessians(sample, self.working, self._residuals, self.taus)

    def _residuals(self, chunk: Chunk) -> Floats:
        """(rows, T), exactly zero for the rows through which a fit passes."""
        y = chunk["y"][:, None]
        fitted = self._scaling.in_working_terms(self._scaled[:, self._order])
        residuals: Floats = y - linear_index(self.working.rows(chunk), fitted)
        residuals[np.abs(residuals) <= JITTER * (self._scaling.outcome + np.abs(y))] = 0.0
        return residuals


def fit_quantile_process(
    sample: Sample,
    taus: ArrayLike,
    *,
    terms: Sequence[str],
    memory: int | None = None,
) -> QuantileFit:
    """Fit a linear quantile regression at every tau, exactly.

    Parameters
    ----------
    sample
        The full sample (R = 1), with a design (n, p) and an outcome (n,) named `x` and `y`.
    taus
        (T,) in (0, 1), in any order.
    terms
        The design's column names, for notes.
    memory
        Bytes that the solver may hold. It decides the number of passes, never the answer.

    Examples
    --------
    >>> from shardstrap.engine.sample import resident_sample
    >>> sample = resident_sample({"x": np.ones((5, 1)), "y": np.arange(5.0)})
    >>> fit = fit_quantile_process(sample, [0.3, 0.5], terms=["Intercept"])
    >>> fit.coefficients
    array([[1., 2.]])
    >>> fit.refit(sample.resampled("exponential", 1, range(8))).coefficients.shape
    (1, 2, 8)
    """
    ascending, order = checked_taus(taus)
    check_width(len(terms))
    memory = DEFAULT_MEMORY if memory is None else memory
    basis = find_basis(sample, terms=terms)
    extent, n, weight = sample.fold(_measure, basis.working)
    scaling = Scaling.of(basis.working, extent)
    solve: _WholeRefit | _BandRefit
    if takes_every_row(n, len(scaling.columns), extent.longest, len(ascending), memory):
        rows = _every_row(sample, scaling)
        structure = Structure.of(rows.x, rows.weights[:, 0])
        regression = structure.regression(rows.x, rows.y, scaling.tilt)
        solution = regression.solve(rows.weights[:, 0], ascending)
        if not solution.solved:
            raise FitError(NO_SOLUTION)
        solve = _WholeRefit(scaling, structure, ascending)
    else:
        gram, squares = sample.fold(_second_moments, scaling, weight / n)
        gram = np.array(gram, order="C")
        geometry = Geometry(scaling, gram, conjugate_directions(gram), weight / n, n)
        row_bytes = held_row_bytes(extent.longest)
        solution, bands = fit_in_bands(sample, geometry, ascending, row_bytes, memory // 2)
        clustering = 1 + _CLUSTER_CORRELATION * max(n / sample.unit_count - 1, 0)
        variances = ascending * (1 - ascending) * squares / n * clustering
        solve = _BandRefit(bands, bands.with_distinct_rows(sample, bands.uncertain_rows(variances)))
    scaled = solution.coefficients
    return QuantileFit(
        scaling.restore(scaled[:, order]),
        basis.kept,
        np.zeros_like(basis.kept),
        basis.null_space,
        list(basis.notes),
        basis.magnitudes(scaling.outcome, weight),
        basis.working,
        factor_inverse(basis.factor),
        ascending[order],
        scaling,
        scaled,
        order,
        solve,
    )
