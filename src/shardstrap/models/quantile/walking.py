"""Driving the compiled walk for one weight vector."""

from typing import NamedTuple

import numpy as np

from shardstrap.engine.interrupt import check_interrupt
from shardstrap.kernels.packed_rows import Floats
from shardstrap.kernels.quantile_pivots import LOST
from shardstrap.kernels.quantile_walk import RUNNING, SOLVED, Problem, advance, begin

NO_SOLUTION = (
    "The quantile regression could not be solved to rounding error, because its columns are "
    "almost collinear. Centre the variables that enter as powers or products, or drop a term."
)


class Solution(NamedTuple):
    """One weight vector's fits, on the scaled data."""

    coefficients: Floats  # (p, T)
    lost: Floats  # (p, k) directions that no row with weight moves along
    solved: bool


def walk_taus(
    problem: Problem, weights: Floats, sums: Floats, taus: Floats, guesses: Floats | None
) -> tuple[Solution, Floats]:
    """Solve at ascending `taus`, starting near `guesses` (p, T).

    Also returns the last tau's fit to the jittered outcome, (p,).
    """
    width = len(problem.gram)
    starts = np.zeros((0, width)) if guesses is None else np.array(guesses.T, order="C")
    walk = begin(problem, weights, sums)
    out = np.zeros((len(taus), width))
    while (status := advance(problem, walk, taus, starts, out)) == RUNNING:
        check_interrupt()
    vertex = walk.vertex
    solution = Solution(out.T, vertex.edges[:, vertex.basis == LOST], status == SOLVED)
    return solution, vertex.coefficients
