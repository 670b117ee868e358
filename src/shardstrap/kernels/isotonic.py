"""Weighted isotonic regression of many short curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled
from shardstrap.kernels.lanes import LANES, add, load, multiply, multiply_add, splat, spread, store

Floats = NDArray[np.float64]

# Curves gathered at a time: they stay in the first-level cache.
_BATCH = 64
# Up to this many points, T^2 / 2 vector steps beat the T unpredictable branches of pooling.
_FEW_POINTS = 150


@compiled
def project_curves(curves: Floats, spacing: Floats) -> None:
    """Replace each row of `curves`, (n, T), by the nearest non-decreasing one.

    Distance is the sum of squares weighted by `spacing`, (T,). Adjacent violators are pooled.
    """
    points = len(spacing)
    means = np.empty(points)
    masses = np.empty(points)
    ends = np.empty(points, dtype=np.int64)
    for row in range(len(curves)):
        blocks = 0
        for point in range(points):
            mean, mass = curves[row, point], spacing[point]
            while blocks > 0 and means[blocks - 1] > mean:
                blocks -= 1
                mass += masses[blocks]
                mean += (means[blocks] - mean) * masses[blocks] / mass
            means[blocks], masses[blocks], ends[blocks] = mean, mass, point + 1
            blocks += 1
        start = 0
        for block in range(blocks):
            for point in range(start, ends[block]):
                curves[row, point] = means[block]
            start = ends[block]


def _chooser(comparison: str) -> Any:
    """The lane-wise minimum ("<") or maximum (">"), in the form that is one instruction."""

    def choose(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return first(first, second), generate

    return intrinsic(choose)


_smaller, _larger = _chooser("<"), _chooser(">")


@compiled
def _inverse_masses(spacing: Floats) -> Floats:
    """(T, T) one over the spacing of points j to k, for j <= k."""
    inverses = np.empty((len(spacing), len(spacing)))
    for first in range(len(spacing)):
        mass = 0.0
        for last in range(first, len(spacing)):
            mass += spacing[last]
            inverses[first, last] = 1 / mass
    return inverses


@compiled
def _project_columns(
    curves: Floats, spacing: Floats, inverses: Floats, sums: Floats, projected: Floats
) -> None:
    """Project the columns of `curves`, (T, _BATCH), eight at a time and without a branch.

    The projection at i is the largest over j <= i of the smallest over k >= i of the mean of
    points j to k. `sums`, (2 T, LANES), is scratch for running sums and for the largest so far.
    """
    points = len(spacing)
    best = points * LANES
    for slot in range(0, _BATCH, LANES):
        running = splat(0.0)
        for point in range(points):
            values = load(curves, point * _BATCH + slot, LANES)
            running = multiply_add(values, spread(spacing, point), running)
            store(sums, point * LANES, LANES, running)
            store(sums, best + point * LANES, LANES, splat(-np.inf))
        before = splat(0.0)
        for first in range(points):
            low = splat(np.inf)
            for last in range(points - 1, first - 1, -1):
                block = add(load(sums, last * LANES, LANES), before)
                low = _smaller(multiply(block, spread(inverses, first * points + last)), low)
                high = _larger(low, load(sums, best + last * LANES, LANES))
                store(sums, best + last * LANES, LANES, high)
            store(projected, first * _BATCH + slot, LANES, load(sums, best + first * LANES, LANES))
            before = multiply(load(sums, first * LANES, LANES), splat(-1.0))


@compiled
def add_corrections(
    total: Floats, shifts: Floats, fitted: Floats, spacing: Floats, levers: Floats
) -> None:
    """Project perturbed curves, and add what that does to their regression coefficients.

    Parameters
    ----------
    total : (R, T, p)
        Gains, for each replicate, the sum over groups of lever times (projected - curve).
    shifts : (R, T, groups)
        Replicate r's curves are `fitted + shifts[r]`. Groups come last so that the search for
        the curves that decrease runs on vector registers. Overwritten.
    fitted : (T, groups)
    spacing : (T,)
    levers : (groups, p)
        The weight of each group in each coefficient.
    """
    replicates, points, groups = shifts.shape
    terms = levers.shape[1]
    lowest = np.empty(groups)
    found = np.zeros(groups + _BATCH, dtype=np.uint64)
    batch, changes = np.empty((points, _BATCH)), np.empty((points, _BATCH))
    sums, rounding = np.empty((2 * points, LANES)), np.empty(_BATCH)
    inverses = _inverse_masses(spacing[:_FEW_POINTS])
    gathered, product = np.empty((_BATCH, terms)), np.empty((points, terms))
    for replicate in range(replicates):
        count = _find_decreasing(shifts[replicate], fitted, lowest, found)
        for first in range(0, count, _BATCH):
            # A last batch is filled with earlier finds, whose levers are set to zero.
            chosen = found[first : first + _BATCH]
            for point in range(points):
                row = shifts[replicate, point]
                for slot in range(_BATCH):
                    batch[point, slot] = row[chosen[slot]]
            for slot in range(_BATCH):
                lever, used = levers[chosen[slot]], 1.0 if first + slot < count else 0.0
                for term in range(terms):
                    gathered[slot, term] = used * lever[term]
            # Sums from the first point on keep their digits, however high the curve lies.
            for slot in range(0, _BATCH, LANES):
                start = multiply(load(batch, slot, LANES), splat(-1.0))
                for at in range(slot, batch.size, _BATCH):
                    store(batch, at, LANES, add(load(batch, at, LANES), start))
            if points <= _FEW_POINTS:
                _project_columns(batch, spacing, inverses, sums, changes)
            else:
                _pool_columns(batch, spacing, changes)
            for slot in range(_BATCH):
                rounding[slot] = 1e-13 * (abs(changes[0, slot]) + abs(changes[-1, slot]))
            for point in range(points):
                for slot in range(_BATCH):
                    change = changes[point, slot] - batch[point, slot]
                    changes[point, slot] = change if abs(change) > rounding[slot] else 0.0
            np.dot(changes, gathered, product)
            for point in range(points):
                for term in range(terms):
                    total[replicate, point, term] += product[point, term]


@compiled
def _find_decreasing(
    curves: Floats, fitted: Floats, lowest: Floats, found: NDArray[np.uint64]
) -> int:
    """Add `fitted` to `curves`, (T, n), list the columns that decrease, and count them."""
    points, groups = curves.shape
    for group in range(groups):
        curves[0, group] += fitted[0, group]
        lowest[group] = 0.0
    for point in range(1, points):
        previous, current, offset = curves[point - 1], curves[point], fitted[point]
        for group in range(groups):
            value = current[group] + offset[group]
            current[group] = value
            step, low = value - previous[group], lowest[group]
            lowest[group] = step if step < low else low
    count = 0
    for group in range(groups):
        found[count] = group
        count += lowest[group] < 0
    return count


@compiled
def _pool_columns(curves: Floats, spacing: Floats, projected: Floats) -> None:
    curve = np.empty((1, len(spacing)))
    for slot in range(_BATCH):
        for point in range(len(spacing)):
            curve[0, point] = curves[point, slot]
        project_curves(curve, spacing)
        for point in range(len(spacing)):
            projected[point, slot] = curve[0, point]
