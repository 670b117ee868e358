"""Many small quantile regressions in one compiled loop."""

import numpy as np

from shardstrap.kernels.jit import compiled
from shardstrap.kernels.packed_rows import Columns, Floats, conjugate_directions, gram_matrix
from shardstrap.kernels.quantile_pivots import Integers
from shardstrap.kernels.quantile_walk import RUNNING, SOLVED, advance, begin, pose, weighted_sums


@compiled
def solve_groups(
    columns: Columns,
    values: Floats,
    y: Floats,
    jitter: Floats,
    tilt: Floats,
    weights: Floats,
    bounds: Integers,
    taus: Floats,
    collinear: float,
    out: Floats,
) -> int:
    """Fill `out` (groups, T, p) from rows `bounds[g]:bounds[g + 1]`, whose weights have mean one.

    Returns the first group that could not be solved, or -1.
    """
    width = out.shape[2]
    no_guesses = np.zeros((0, width))
    for group in range(len(out)):
        rows = slice(bounds[group], bounds[group + 1])
        gram = gram_matrix(columns[rows], values[rows], weights[rows], width)
        conjugate = conjugate_directions(gram, collinear)
        problem = pose(
            columns[rows], values[rows], y[rows], jitter[rows], tilt[rows], gram, conjugate
        )
        walk = begin(problem, weights[rows], weighted_sums(problem, weights[rows]))
        status = RUNNING
        while status == RUNNING:
            status = advance(problem, walk, taus, no_guesses, out[group])
        if status != SOLVED:
            return group
    return -1
