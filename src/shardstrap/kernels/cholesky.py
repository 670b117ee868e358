"""Cholesky factors that skip, in column order, whatever depends on earlier columns.

Matrices are packed lower triangles: row j starts at j (j + 1) / 2. A skipped column has a zero on
the factor's diagonal, and every solve leaves its coefficient at zero.
"""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled, inlined
from shardstrap.kernels.lanes import LANES, add, load, multiply_add, splat, store, total

Floats = NDArray[np.float64]


@inlined
def _dot(packed: Floats, start: int, vector: Floats, length: int) -> float:
    a = b = splat(0.0)
    k = 0
    while k + 2 * LANES <= length:
        a = multiply_add(load(packed, start + k, LANES), load(vector, k, LANES), a)
        k += LANES
        b = multiply_add(load(packed, start + k, LANES), load(vector, k, LANES), b)
        k += LANES
    while k < length:
        a = multiply_add(load(packed, start + k, length - k), load(vector, k, length - k), a)
        k += LANES
    return float(total(add(a, b)))


@compiled
def _forward(factor: Floats, vector: Floats, length: int) -> None:
    for j in range(length):
        start = j * (j + 1) // 2
        inverse = 1.0 / factor[start + j] if factor[start + j] > 0.0 else 0.0
        vector[j] = (vector[j] - _dot(factor, start, vector, j)) * inverse


@compiled
def _backward(factor: Floats, vector: Floats, length: int) -> None:
    for j in range(length - 1, -1, -1):
        start = j * (j + 1) // 2
        vector[j] = vector[j] / factor[start + j] if factor[start + j] > 0.0 else 0.0
        a = splat(-vector[j])
        for k in range(0, j, LANES):
            updated = multiply_add(a, load(factor, start + k, j - k), load(vector, k, j - k))
            store(vector, k, j - k, updated)


@compiled
def dependence(factor: Floats, column: int, out: Floats) -> None:
    """The coefficients that give the column's residual on the unskipped columns before it."""
    start = column * (column + 1) // 2
    for k in range(out.size):
        out[k] = -factor[start + k] if k < column else 0.0
    _backward(factor, out, column)
    out[column] = 1.0


@compiled
def factorise(
    packed: Floats, usable: NDArray[np.bool_], floor: Floats, least: float, screen: float
) -> tuple[Floats, Floats]:
    """Replace each of R Gram matrices (R, pairs) with its factor.

    A column's *clearance* is its squared residual on the earlier columns, over the sum of squared
    lengths of the terms that make that residual. Rounding alone gives about 1e-16. A column is
    skipped if it is not `usable` (R, p), its squared residual is at most `floor` (p,), or its
    clearance is under `least`. One that keeps a share over `screen` of its squared length is given
    that share, which is an upper bound, to save the work.

    Returns the squared residuals and the clearances, both (R, p).
    """
    replicates, width = usable.shape
    residual, clearance = np.zeros((replicates, width)), np.zeros((replicates, width))
    squares, terms = np.zeros(width), np.zeros(width)
    for r in range(replicates):
        factor = packed[r]
        for j in range(width):
            start = j * (j + 1) // 2
            row = factor[start : start + j + 1]
            squares[j], row[j] = row[j], 0.0
            if not (usable[r, j] and squares[j] > 0.0):
                for k in range(j):
                    row[k] = 0.0
                continue
            _forward(factor, row, j)
            residual[r, j] = squares[j] - _dot(factor, start, row, j)
            clearance[r, j] = residual[r, j] / squares[j]
            if clearance[r, j] <= screen:
                dependence(factor, j, terms)
                size = 0.0
                for k in range(j + 1):
                    size += terms[k] * terms[k] * squares[k]
                clearance[r, j] = residual[r, j] / size
            if residual[r, j] > floor[j] and clearance[r, j] >= least:
                row[j] = np.sqrt(residual[r, j])
    return residual, clearance


@compiled
def solve(factors: Floats, which: NDArray[np.int64], vectors: Floats) -> None:
    """Replace row i of `vectors` (m, p) with its solution under the factor `which[i]`."""
    for i in range(vectors.shape[0]):
        _forward(factors[which[i]], vectors[i], vectors.shape[1])
        _backward(factors[which[i]], vectors[i], vectors.shape[1])
