"""Many small quantile regressions on arrays in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from shardstrap.arrays import Floats, Indices, dense
from shardstrap.engine.executors.interrupt import check_interrupt
from shardstrap.errors import DataError, FitError
from shardstrap.models.glm.rounding import Rounding
from shardstrap.models.quantile_regression.kernels.groups import orthogonalise, solve_groups
from shardstrap.models.quantile_regression.process import (
    check_width,
    checked_taus,
)
from shardstrap.models.quantile_regression.scaling import (
    jitter_for,
    pack,
    power_of_two,
    tilt_coefficients,
)
from shardstrap.models.quantile_regression.walking import NO_SOLUTION

#: The share of a column's spread that one sweep of Gram-Schmidt may spoil.
_SWEEP_NOISE = 1e-11
#: Rows times taus in one compiled call, which an interrupt has to wait for.
_BATCH_CELLS = 2**20


def _checked_rows(x: Any, y: ArrayLike, weights: ArrayLike | None) -> tuple[Any, Floats, Floats]:
    x = sparse.csr_array(x, dtype=float) if sparse.issparse(x) else np.asarray(x, float)
    outcome = np.asarray(y, float)
    weight = np.ones(outcome.shape) if weights is None else np.asarray(weights, float)
    if x.ndim != 2 or not x.shape[1] or not outcome.shape == weight.shape == x.shape[:1]:
        raise DataError(
            f"x must be (n, p) with y and weights (n,), but their shapes are {x.shape}, "
            f"{outcome.shape} and {weight.shape}."
        )
    check_width(x.shape[1])
    entries = x.data if sparse.issparse(x) else x
    for name, values in {"x": entries, "y": outcome, "weights": weight}.items():
        if bad := np.count_nonzero(~np.isfinite(values)):
            raise DataError(f"{name} has {bad:,} missing or infinite values. Drop those rows.")
    if negative := np.count_nonzero(weight < 0):
        raise DataError(f"{negative:,} weights are negative. Weights must be zero or more.")
    return x, outcome, weight


def solve_grouped_quantiles(
    x: Any, y: ArrayLike, weights: ArrayLike | None, starts: ArrayLike, taus: ArrayLike
) -> Floats:
    """Minimise the weighted check loss at each tau, in each group of consecutive rows.

    Parameters
    ----------
    x
        (n, p) design, dense or sparse. It gets no intercept of its own.
    y, weights
        (n,) outcome, and weights of zero or more (None for equal weights).
    starts
        (groups + 1,) group g is rows `starts[g]:starts[g + 1]`, so the last entry is n.

    Returns
    -------
    (groups, p, T) coefficients. A column that depends on earlier ones within a group gets zeros
    there, and a group with no weight gets NaN. Among several optima this is the one with the
    lowest mean fit.

    Examples
    --------
    >>> solve_grouped_quantiles(np.ones((5, 1)), [1, 2, 3, 10, 20], None, [0, 3, 5], [0.5]).ravel()
    array([ 2., 10.])
    """
    ascending, order = checked_taus(taus)
    x, outcome, weight = _checked_rows(x, y, weights)
    bounds = np.asarray(starts, np.int64)
    ends = bounds[[0, -1]].tolist() if bounds.ndim == 1 and len(bounds) else None
    if ends != [0, len(outcome)] or (np.diff(bounds) < 0).any():
        raise DataError(
            f"starts must rise from 0 to the number of rows, {len(outcome):,}, "
            "with one more entry than there are groups."
        )
    rows = np.flatnonzero(weight)
    bounds = np.searchsorted(rows, bounds)
    out = np.full((len(bounds) - 1, x.shape[1], len(order)), np.nan)
    groups = np.flatnonzero(np.diff(bounds))
    batches = bounds[groups] * (len(ascending) + x.shape[1]) // _BATCH_CELLS
    for batch in np.split(groups, np.flatnonzero(np.diff(batches)) + 1) if len(groups) else ():
        check_interrupt()
        own = rows[bounds[batch[0]] : bounds[batch[-1] + 1]]
        design = dense(x[own])
        counts = bounds[batch + 1] - bounds[batch]
        out[batch] = _solve_batch(design, outcome[own], weight[own], counts, ascending)[..., order]
    return out


def _solve_batch(x: Floats, y: Floats, weights: Floats, counts: Indices, taus: Floats) -> Floats:
    """Scale each group as `Scaling` would, and solve them all. Every weight is positive."""
    bounds = np.concatenate([[0], np.cumsum(counts)])
    firsts, group = bounds[:-1], np.repeat(np.arange(len(counts)), counts)
    sizes = np.maximum.reduceat(np.abs(x), firsts)
    scales = power_of_two(sizes)
    nonzero = np.add.reduceat(y != 0, firsts, dtype=np.int64)
    exponents = np.add.reduceat(np.frexp(y)[1], firsts, dtype=np.int64)
    outcome = 2.0 ** (exponents // np.maximum(nonzero, 1))
    y = y / outcome[group]
    tilt = np.einsum("ij,ij->i", x, tilt_coefficients(sizes)[group])
    weights = weights / (np.add.reduceat(weights, firsts) / counts)[group]
    by_column = np.array((x / scales[group]).T, order="C")
    errors = Rounding.of_groups(x, firsts).errors(_SWEEP_NOISE) / scales[..., None]
    back = orthogonalise(by_column, bounds, errors)
    out = np.zeros((len(counts), len(taus), x.shape[1]))
    if not solve_groups(*pack(by_column.T), y, jitter_for(y), tilt, weights, bounds, taus, out):
        raise FitError(NO_SOLUTION)
    return np.asarray((back @ out.transpose(0, 2, 1)) * (outcome[:, None] / scales)[..., None])
