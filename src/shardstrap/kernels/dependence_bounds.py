"""Bounds on potential outcomes when treatment is c-dependent (Masten and Poirier).

A *segment* is one arm of one cell, numbered ``2 * cell + arm``. Its distinct outcomes, the
*atoms*, lie in increasing order at ``starts[segment]:starts[segment + 1]`` of every array
with one entry per atom. ``propensity`` and ``cell_share`` have one entry per segment.

With F a segment's CDF and p its propensity, the potential outcome's CDF lies between

    upper = min(steep * F, 1 - flat * (1 - F))        steep = p / max(p - c, 0)
    lower = max(1 - steep * (1 - F), flat * F)        flat  = p / min(p + c, 1)

for every c in [0, 1]. The usual three terms reduce to two because ``(pF + c) / (p + c)`` and
``pF + 1 - p`` are both lines through (1, 1), so the same one is the smaller for every F.
"""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled, inlined

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# Stands in for an infinite slope, so that it still gives 0 when multiplied by F = 0.
VERTICAL = 1e300
# A share this close to a target counts as reaching it.
SLACK = 1e-12
_MOST_TRIALS = 200


@inlined
def steep_slope(p: float, c: float) -> float:
    """Slope of the upper CDF bound in the left tail."""
    return p / (p - c) if p - c > SLACK * p else VERTICAL


@inlined
def flat_slope(p: float, c: float) -> float:
    """Slope of the upper CDF bound in the right tail."""
    return p / min(p + c, 1.0)


@inlined
def cdf_bound(cdf: float, steep: float, flat: float, upper: bool) -> float:
    """The upper or lower bound on a potential outcome's CDF."""
    if upper:
        return min(steep * cdf, 1.0 - flat * (1.0 - cdf))
    return max(1.0 - steep * (1.0 - cdf), flat * cdf)


@inlined
def tail_share(p: float, c: float) -> float:
    """The value of F at which the upper CDF bound has its kink."""
    flat = flat_slope(p, c)
    return (1.0 - flat) / max(steep_slope(p, c) - flat, SLACK)


@inlined
def _first_reaching(cdf: Floats, first: int, stop: int, target: float) -> int:
    """The first atom in ``first:stop`` whose CDF exceeds ``target``, or else the last."""
    size = stop - first
    while size > 1:
        half = size >> 1
        first += half * (cdf[np.uint64(first + half - 1)] <= target)
        size -= half
    return first


@inlined
def _mean_bound(
    values: Floats,
    cdf: Floats,
    area: Floats,
    first: int,
    stop: int,
    p: float,
    c: float,
    upper: bool,
) -> float:
    """Bound a potential outcome's mean: a blend of its arm's mean and a tail's mean.

    ``area`` is the integral of the quantile function up to each atom's CDF.
    """
    flat, tail, mean = flat_slope(p, c), tail_share(p, c), area[stop - 1]
    target = min(1.0 - tail, 1.0 - SLACK) if upper else tail
    atom = _first_reaching(cdf, first, stop, target)
    tail_mean = values[atom]
    if tail > SLACK:
        if upper:
            tail_mean += (mean - area[atom] - (1.0 - cdf[atom]) * values[atom]) / tail
        elif atom > first:
            tail_mean += (area[atom - 1] - cdf[atom - 1] * values[atom]) / tail
    return flat * mean + (1.0 - flat) * tail_mean


@inlined
def _potential_means(
    values: Floats,
    starts: Integers,
    cdf: Floats,
    area: Floats,
    propensity: Floats,
    cell_share: Floats,
    c: float,
    upper: bool,
) -> tuple[float, float]:
    """The treated and untreated means whose difference is the ATE's upper or lower bound."""
    treated = untreated = 0.0
    for zero in range(0, len(propensity), 2):
        first, middle, stop = starts[zero], starts[zero + 1], starts[zero + 2]
        share, p, q = cell_share[zero], propensity[zero], propensity[zero + 1]
        untreated += share * _mean_bound(values, cdf, area, first, middle, p, c, not upper)
        treated += share * _mean_bound(values, cdf, area, middle, stop, q, c, upper)
    return treated, untreated


@compiled
def average_effect_bounds(
    values: Floats,
    starts: Integers,
    cdf: Floats,
    propensity: Floats,
    cell_share: Floats,
    c: Floats,
    threshold: float,
    at_least: bool,
    ate: Floats,
    att: Floats,
    point: Floats,
) -> None:
    """Fill ``ate`` and ``att`` (R, C, 2), lower side first, and the breakdown ``point`` (R,).

    The point is the smallest c at which the ATE bound reaches ``threshold``, from above if
    ``at_least`` and otherwise from below; it is 1 if the bound never does.
    """
    area = np.empty(len(values))
    cells = (len(starts) - 1) // 2
    sign = 1.0 if at_least else -1.0
    for r in range(cdf.shape[0]):
        row = cdf[r]
        for segment in range(2 * cells):
            total = before = 0.0
            for atom in range(starts[segment], starts[segment + 1]):
                total += values[atom] * (row[atom] - before)
                area[atom], before = total, row[atom]
        treated_share = outcome_mean = 0.0
        for segment in range(2 * cells):
            share = cell_share[r, segment] * propensity[r, segment]
            outcome_mean += share * area[starts[segment + 1] - 1]
            treated_share += share * (segment & 1)

        p, q = propensity[r], cell_share[r]
        for i in range(2 * len(c)):
            one, zero = _potential_means(values, starts, row, area, p, q, c[i >> 1], i & 1 == 1)
            ate[r, i >> 1, i & 1] = one - zero
            att[r, i >> 1, i & 1] = (outcome_mean - zero) / treated_share

        # Regula falsi, Illinois variant, after a look at both ends.
        low, high, above, below, last, level = 0.0, 1.0, 0.0, 0.0, 0, 0.0
        for trial in range(_MOST_TRIALS):
            one, zero = _potential_means(values, starts, row, area, p, q, level, not at_least)
            slack = sign * (one - zero - threshold)
            if slack > 0.0:
                low, above, below, last = level, slack, below * (0.5 if last > 0 else 1.0), 1
            else:
                high, below, above, last = level, slack, above * (0.5 if last < 0 else 1.0), -1
            if high - low < SLACK:
                break
            # Staying off the ends closes the bracket, even where the bound is flat.
            fraction = min(max(above / (above - below), 1e-3), 1.0 - 1e-3)
            level = 1.0 if trial == 0 else low + (high - low) * (fraction if below else 0.5)
        point[r] = high


@compiled
def quantile_bounds(
    values: Floats,
    starts: Integers,
    cdf: Floats,
    propensity: Floats,
    cell_share: Floats,
    c: Floats,
    taus: Floats,
    order: Integers,
    owner: Integers,
    out: Floats,
) -> None:
    """Fill ``out`` (R, C, T, 2) with the lower and upper quantile bounds of one arm.

    ``order`` lists the arm's atoms from all cells by outcome, and ``owner`` their segments.
    A bound moves one way as c grows, so each is found by walking on from the last.
    """
    segments, arm, last = len(starts) - 1, owner[0] & 1, len(order) - 1
    steep, flat = np.empty((len(c), segments)), np.empty((len(c), segments))
    centre, reached = np.zeros(segments), np.zeros(segments)
    for r in range(cdf.shape[0]):
        row, shares = cdf[r], cell_share[r]
        for k in range(len(c)):
            for segment in range(arm, segments, 2):
                steep[k, segment] = steep_slope(propensity[r, segment], c[k])
                flat[k, segment] = flat_slope(propensity[r, segment], c[k])
        for segment in range(segments):
            centre[segment] = 0.0
        start, observed = -1, 0.0
        for t in range(len(taus)):
            target = taus[t] - SLACK
            while start < last and (start < 0 or observed < target):
                start += 1
                segment = owner[start]
                observed += shares[segment] * (row[order[start]] - centre[segment])
                centre[segment] = row[order[start]]
            for side in range(2):
                upper_cdf = side == 0
                position = start
                for segment in range(arm, segments, 2):
                    reached[segment] = centre[segment]
                for k in range(len(c)):
                    total = 0.0
                    for segment in range(arm, segments, 2):
                        total += shares[segment] * cdf_bound(
                            reached[segment], steep[k, segment], flat[k, segment], upper_cdf
                        )
                    while position > 0 if upper_cdf else position < last and total < target:
                        if upper_cdf:
                            segment, atom = owner[position], order[position]
                            moved = row[atom - 1] if atom > starts[segment] else 0.0
                        else:
                            segment, moved = owner[position + 1], row[order[position + 1]]
                        a, b = steep[k, segment], flat[k, segment]
                        total += shares[segment] * (
                            cdf_bound(moved, a, b, upper_cdf)
                            - cdf_bound(reached[segment], a, b, upper_cdf)
                        )
                        if upper_cdf and total < target:
                            break
                        reached[segment] = moved
                        position += -1 if upper_cdf else 1
                    out[r, k, t, side] = values[order[position]]


@compiled
def single_cell_quantile_bounds(
    values: Floats, cdf: Floats, first: int, p: Floats, c: Floats, taus: Floats, out: Floats
) -> None:
    """`quantile_bounds` for an arm of one cell, where equation 5 gives the ranks directly.

    The arm's outcomes ``values`` begin at column ``first`` of ``cdf``; ``p`` is (R,).
    """
    size = len(c) * len(taus) * 2
    ranks, found = np.empty(size), np.empty(size, np.uint64)
    for r in range(cdf.shape[0]):
        row = cdf[r, first : first + len(values)]
        for k in range(len(c)):
            steep, flat = 1.0 / steep_slope(p[r], c[k]), 1.0 / flat_slope(p[r], c[k])
            for t in range(len(taus)):
                tau, i = taus[t] - SLACK, 2 * (k * len(taus) + t)
                ranks[i] = max(steep * tau, 1.0 - flat * (1.0 - tau))
                ranks[i + 1] = min(1.0 - steep * (1.0 - tau), flat * tau)
        # All the binary searches advance together, so none waits for its own last load.
        for i in range(size):
            found[i] = 0
        left = len(values)
        while left > 1:
            half = np.uint64(left >> 1)
            for i in range(size):
                found[i] += half * np.uint64(row[found[i] + half - np.uint64(1)] < ranks[i])
            left -= left >> 1
        bounds = out[r].reshape(size)
        for i in range(size):
            bounds[i] = values[found[i]]
