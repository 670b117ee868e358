"""Weighted isotonic regression of many short curves, by pooling adjacent violators."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled

Floats = NDArray[np.float64]

# Curves gathered at a time: they stay in the first-level cache.
_BATCH = 64


@compiled
def project_curves(curves: Floats, spacing: Floats) -> None:
    """Replace each row of `curves`, (n, T), by the nearest non-decreasing one.

    Distance is the sum of squares weighted by `spacing`, (T,).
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
        the curves that decrease, usually few, runs on vector registers.
    fitted : (T, groups)
    spacing : (T,)
    levers : (groups, p)
        The weight of each group in each coefficient.
    """
    replicates, points, groups = shifts.shape
    lowest = np.empty(groups)
    found = np.empty(groups + 1, dtype=np.int64)
    curves = np.empty((_BATCH, points))
    projected = np.empty((_BATCH, points))
    for replicate in range(replicates):
        shift = shifts[replicate]
        for group in range(groups):
            lowest[group] = 0.0
        for point in range(1, points):
            for group in range(groups):
                after = fitted[point, group] + shift[point, group]
                step = after - (fitted[point - 1, group] + shift[point - 1, group])
                lowest[group] = min(lowest[group], step)
        count = 0
        for group in range(groups):
            found[count] = group
            count += lowest[group] < 0
        for first in range(0, count, _BATCH):
            size = min(_BATCH, count - first)
            for point in range(points):
                for slot in range(size):
                    group = found[first + slot]
                    value = fitted[point, group] + shift[point, group]
                    curves[slot, point] = projected[slot, point] = value
            project_curves(projected[:size], spacing)
            for slot in range(size):
                group = found[first + slot]
                for point in range(points):
                    change = projected[slot, point] - curves[slot, point]
                    if change != 0:
                        for term in range(levers.shape[1]):
                            total[replicate, point, term] += change * levers[group, term]
