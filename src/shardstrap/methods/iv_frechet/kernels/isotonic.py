"""Weighted isotonic regression of many short curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from shardstrap.arrays import Floats, Integers
from shardstrap.simd.jit import compiled
from shardstrap.simd.lanes import (
    LANES,
    add,
    load,
    maximum,
    minimum,
    multiply,
    multiply_add,
    splat,
    spread,
    store,
)

# A tile of this many groups, and of about this many points of their curves, is the shape at which
# a matrix product of so few terms runs fastest, and it stays in the cache until it is searched.
# With a power of two for its width, a curve's points would evict one another.
_TILE, _TILE_POINTS = 248, 72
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


def _any_above(typing: Any, first: Any, second: Any) -> Any:
    """Whether `first` exceeds `second` in any lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(first, second), generate


_exceeds: Any = intrinsic(_any_above)


@compiled
def add_corrections(
    total: Floats,
    moves: Floats,
    effects: Floats,
    rises: Floats,
    regressors: Floats,
    levels: Integers,
    levers: Floats,
    spacing: Floats,
) -> None:
    """Project perturbed curves, and add what that does to their regression coefficients.

    A curve's height has no part in its correction, so curves are given by how far their T - 1
    later points lie above the first. That saves a point, and the digits of a high curve.

    Parameters
    ----------
    total : (R, T, p)
        Gains, for each replicate, the sum over groups of lever times (projected - curve).
    moves : (R, T - 1, p)
    effects : (L, R, T - 1)
    rises : (groups, T - 1)
        Replicate r's curve in group g is `rises[g] + moves[r] @ regressors[g]`, plus the sum of
        `effects[levels[g], r]`.
    regressors : (groups, p)
    levels : (groups, factors)
    levers : (groups, p)
        The weight of each group in each coefficient.
    spacing : (T,)
    """
    replicates, later, terms = moves.shape
    together = max(1, _TILE_POINTS // later)
    stacked = moves.reshape(replicates * later, terms)
    # Groups come last, so that the search and the projection run on vector registers.
    x, fitted = np.zeros((terms, _TILE)), np.zeros((later, _TILE))
    curves, lowest = np.empty((together * later, _TILE)), np.empty(_TILE)
    found = np.zeros(_TILE + 1, dtype=np.int64)
    scratch, inverses = np.empty((6, later + 1, LANES)), _inverse_masses(spacing[:_FEW_POINTS])
    padded = -(-terms // LANES) * LANES
    pulls, product = np.zeros((_TILE, padded)), np.zeros((later + 1, padded))
    for start in range(0, len(regressors), _TILE):
        size = min(_TILE, len(regressors) - start)
        for group in range(size):
            for term in range(terms):
                x[term, group] = regressors[start + group, term]
                pulls[group, term] = levers[start + group, term]
        for replicate in range(replicates):
            if replicate == 0 or levels.size:
                _lay_out(fitted, rises, effects, levels, start, replicate, lowest)
            first = replicate % together * later
            if first == 0:
                rows = stacked[replicate * later : (replicate + together) * later]
                np.dot(rows, x, curves[: len(rows)])
            own = curves[first : first + later]
            count = _find_decreasing(own, fitted, size, lowest, found)
            if count:
                _add_found(product, own, found[:count], pulls, spacing, inverses, scratch)
                for point in range(later + 1):
                    for term in range(terms):
                        total[replicate, point, term] += product[point, term]
                product[:] = 0.0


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
def _lay_out(
    fitted: Floats,
    rises: Floats,
    effects: Floats,
    levels: Integers,
    start: int,
    replicate: int,
    buffer: Floats,
) -> None:
    """Fill the columns of `fitted` with the rises plus effects of the groups from `start` on."""
    _, replicates, later = effects.shape
    for group in range(start, min(start + _TILE, len(rises))):
        for first in range(0, later, LANES):
            count = later - first
            values = load(rises, group * later + first, count)
            for factor in range(levels.shape[1]):
                at = (levels[np.uint64(group), factor] * replicates + replicate) * later + first
                values = add(values, load(effects, at, count))
            store(buffer, 0, LANES, values)
            for lane in range(min(count, LANES)):
                fitted[np.uint64(first + lane), np.uint64(group - start)] = buffer[lane]


@compiled
def _find_decreasing(
    curves: Floats, fitted: Floats, size: int, lowest: Floats, found: Integers
) -> int:
    """Add `fitted` to `curves`, (T - 1, _TILE), and list and count those that decrease."""
    for group in range(0, size, LANES):
        previous = low = splat(0.0)
        for at in range(group, curves.size, _TILE):
            value = add(load(curves, at, LANES), load(fitted, at, LANES))
            store(curves, at, LANES, value)
            low = minimum(multiply_add(previous, splat(-1.0), value), low)
            previous = value
        store(lowest, group, LANES, low)
    count = 0
    for group in range(size):
        found[np.uint64(count)] = group
        count += lowest[group] < 0
    return count


@compiled
def _add_found(
    product: Floats,
    curves: Floats,
    found: Integers,
    levers: Floats,
    spacing: Floats,
    inverses: Floats,
    scratch: Floats,
) -> None:
    """Add to `product`, (T, p), the corrections of the columns `found` times their levers."""
    points, terms = product.shape
    plane, zero = points * LANES, splat(0.0)
    for slot in range(0, len(found), LANES):
        used = min(LANES, len(found) - slot)
        # Spare lanes hold flat curves, which need no correction.
        for at in range(0, plane if used < LANES else LANES, LANES):
            store(scratch, at, LANES, zero)
        for lane in range(used):
            column = np.uint64(found[np.uint64(slot + lane)])
            for point in range(1, points):
                scratch[0, np.uint64(point), lane] = curves[np.uint64(point - 1), column]
        if points <= _FEW_POINTS:
            _correct_lanes(scratch, spacing, inverses)
        else:
            _pool_lanes(scratch[0], spacing, scratch[1])
        for point in range(points):
            at = plane + point * LANES
            change = load(scratch, at, LANES)
            if _exceeds(maximum(change, multiply(change, splat(-1.0))), zero):
                for term in range(0, terms, LANES):
                    running = load(product, point * terms + term, LANES)
                    for lane in range(LANES):
                        group = found[np.uint64(slot + min(lane, used - 1))]
                        lever = load(levers, group * terms + term, LANES)
                        running = multiply_add(spread(scratch, at + lane), lever, running)
                    store(product, point * terms + term, LANES, running)


@compiled
def _correct_lanes(scratch: Floats, spacing: Floats, inverses: Floats) -> None:
    """Write to `scratch[1]` what projection adds to the eight curves in `scratch[0]`, (T, 8).

    The projection at i is the largest over j <= i of the smallest over k >= i of the mean of
    points j to k. Curves are cut wherever nothing before lies above anything after, which leaves
    few and short stretches to work on.
    """
    points = len(spacing)
    plane = points * LANES
    change, floor, ceiling, sums, best = plane, 2 * plane, 3 * plane, 4 * plane, 5 * plane
    low = splat(np.inf)
    for at in range(plane - LANES, -1, -LANES):
        low = minimum(load(scratch, at, LANES), low)
        store(scratch, floor + at, LANES, low)
        store(scratch, change + at, LANES, splat(0.0))
        store(scratch, best + at, LANES, low)
    start, highest, running = 0, splat(-np.inf), splat(0.0)
    for end in range(points):
        at = end * LANES
        value = load(scratch, at, LANES)
        highest, running = (
            maximum(value, highest),
            multiply_add(value, spread(spacing, end), running),
        )
        store(scratch, ceiling + at, LANES, highest)
        store(scratch, sums + at, LANES, running)
        if end + 1 < points and _exceeds(highest, load(scratch, floor + at + LANES, LANES)):
            continue
        before = splat(0.0)
        for first in range(start, end + 1 if end > start else start):
            low = splat(np.inf)
            for last in range(end, first - 1, -1):
                at, inverse = last * LANES, spread(inverses, first * points + last)
                mean = multiply(add(load(scratch, sums + at, LANES), before), inverse)
                low = minimum(mean, low)
                store(scratch, best + at, LANES, maximum(low, load(scratch, best + at, LANES)))
            # Held between floor and ceiling, a point that nothing crosses stays exactly as it is.
            level = minimum(load(scratch, best + at, LANES), load(scratch, ceiling + at, LANES))
            moved = multiply_add(load(scratch, at, LANES), splat(-1.0), level)
            store(scratch, change + at, LANES, moved)
            before = multiply(load(scratch, sums + at, LANES), splat(-1.0))
        start, running = end + 1, splat(0.0)


@compiled
def _pool_lanes(values: Floats, spacing: Floats, change: Floats) -> None:
    curve = np.empty((1, len(spacing)))
    for lane in range(LANES):
        for point in range(len(spacing)):
            curve[0, point] = values[point, lane]
        project_curves(curve, spacing)
        for point in range(len(spacing)):
            change[point, lane] = curve[0, point] - values[point, lane]
