"""Loops over packed rows: a design stored as the nonzero entries of each row.

`columns` (n, K) and `values` (n, K) list each row's entries, padded with zeros to the longest row.
A model matrix has about one entry a term in every row, so little is padding, and rows of one
length can be multiplied several at a time and swapped in place.
"""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled, compiled_sums

Floats = NDArray[np.float64]
Columns = NDArray[np.uint16]


@compiled
def multiply(columns: Columns, values: Floats, rows: int, vector: Floats, out: Floats) -> None:
    """Set `out[i]` to row i times `vector`, for the first `rows` rows."""
    length = columns.shape[1]
    # Four running sums hide the latency of each multiply-add.
    for group in range(rows // 4):
        i = 4 * group
        first = second = third = fourth = 0.0
        for k in range(length):
            first += values[i, k] * vector[columns[i, k]]
            second += values[i + 1, k] * vector[columns[i + 1, k]]
            third += values[i + 2, k] * vector[columns[i + 2, k]]
            fourth += values[i + 3, k] * vector[columns[i + 3, k]]
        out[i] = first
        out[i + 1] = second
        out[i + 2] = third
        out[i + 3] = fourth
    for i in range(rows // 4 * 4, rows):
        first = 0.0
        for k in range(length):
            first += values[i, k] * vector[columns[i, k]]
        out[i] = first


@compiled
def add_row(columns: Columns, values: Floats, row: int, factor: float, out: Floats) -> None:
    """Add `factor` times a row to `out` (p,)."""
    for k in range(columns.shape[1]):
        out[columns[row, k]] += factor * values[row, k]


@compiled
def row_product(columns: Columns, values: Floats, row: int, vector: Floats) -> tuple[float, float]:
    """A row times `vector`, and the sum of the terms' sizes, which bounds its rounding error."""
    total = size = 0.0
    for k in range(columns.shape[1]):
        term = values[row, k] * vector[columns[row, k]]
        total += term
        size += abs(term)
    return total, size


@compiled
def row_times_matrix(
    columns: Columns, values: Floats, row: int, matrix: Floats, out: Floats
) -> None:
    """Set `out` (q,) to a row times `matrix` (p, q)."""
    for q in range(len(out)):
        out[q] = 0.0
    for k in range(columns.shape[1]):
        j, value = columns[row, k], values[row, k]
        for q in range(len(out)):
            out[q] += value * matrix[j, q]


@compiled
def add_product(vector: Floats, matrix: Floats, out: Floats) -> None:
    """Add `vector` (p,) times `matrix` (p, q) to `out` (q,), skipping the vector's zeros."""
    for j in range(len(vector)):
        value = vector[j]
        if value != 0.0:
            for q in range(len(out)):
                out[q] += value * matrix[j, q]


@compiled_sums
def dot(left: Floats, right: Floats) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@compiled
def gram_matrix(columns: Columns, values: Floats, weights: Floats, width: int) -> Floats:
    """X'WX, (width, width)."""
    half = np.zeros((width, width))
    for i in range(len(weights)):
        for k in range(columns.shape[1]):
            j, value = columns[i, k], weights[i] * values[i, k]
            half[j, j] += 0.5 * value * values[i, k]
            for other in range(k):
                half[j, columns[i, other]] += value * values[i, other]
    for j in range(width):
        for k in range(j + 1):
            half[j, k] = half[k, j] = half[j, k] + half[k, j]
    return half


@compiled
def conjugate_directions(gram: Floats, tolerance: float) -> Floats:
    """An upper triangular D (p, p) with D'GD = I, by Gram-Schmidt in column order.

    A column that keeps no more than the share `tolerance` of its squared length gets zeros.
    """
    width = len(gram)
    directions = np.zeros((width, width))
    images = np.zeros((width, width))
    for k in range(width):
        direction, image = directions[k], images[k]
        direction[k] = 1.0
        for j in range(width):
            image[j] = gram[k, j]
        for earlier in range(k):
            overlap = images[earlier, k]
            if overlap != 0.0:
                for j in range(width):
                    direction[j] -= overlap * directions[earlier, j]
                    image[j] -= overlap * images[earlier, j]
        scale = 0.0
        if gram[k, k] > 0.0 and image[k] > tolerance * gram[k, k]:
            scale = 1.0 / np.sqrt(max(image[k], 1e-16 * gram[k, k]))
        for j in range(width):
            direction[j] *= scale
            image[j] *= scale
    for j in range(width):
        for k in range(width):
            images[j, k] = directions[k, j]
    return images


@compiled
def leverages(columns: Columns, values: Floats, conjugate: Floats) -> Floats:
    """x'G^-1 x for every row, (n,), from G's conjugate directions."""
    out = np.empty(len(values))
    whitened = np.empty(conjugate.shape[1])
    for i in range(len(out)):
        row_times_matrix(columns, values, i, conjugate, whitened)
        out[i] = dot(whitened, whitened)
    return out
