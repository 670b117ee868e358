"""Weighted Gram matrices of a sparse design, with the replicates in the vector lanes.

Column k is a *twin* of column j if the two are equal wherever k is not zero, as `female:age` is of
`age`. Such entries of j are left out of the sums, which in an interacted design removes most of
the products, and `restore_twins` adds them back.
"""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled, inlined
from shardstrap.kernels.lanes import LANES, load, multiply, spread
from shardstrap.kernels.products import WIDE, Entries, add_product

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_TILE_ROWS = 1024


@compiled
def _without_twins(
    x: Entries, first: int, last: int, twins: Integers, out: Entries, counts: Integers
) -> None:
    """Copy these rows to `out`, and count the entries left in column j at counts[j + 1]."""
    values, columns, starts = x
    seen = np.full(twins.size + 1, -1)  # The last is for "no twin".
    size = 0
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            seen[columns[entry]] = row if values[entry] != 0.0 else -1
        for entry in range(starts[row], starts[row + 1]):
            j = columns[entry]
            kept = seen[twins[j]] != row
            out[0][size], out[1][size] = values[entry], j
            size += kept
            counts[j + 1] += kept
        out[2][row - first + 1] = size


@compiled
def add_sparse_gram(x: Entries, twins: Integers, weights: Floats, out: Floats) -> None:
    """out += the packed lower triangles of x' diag(w) x, for each column w of `weights`.

    `out` is (pairs, R rounded up to whole vectors). `twins` is (p,), with -1 for none. Columns must
    be sorted within each row. The work goes column by column, so that one row of the triangle
    stays in cache.
    """
    replicates, room, width = weights.shape[1], out.shape[1], twins.size
    for first in range(0, weights.shape[0], _TILE_ROWS):
        last = min(first + _TILE_ROWS, weights.shape[0])
        size = x[2][last] - x[2][first] + 1
        values, columns = np.empty(size), np.empty(size, np.uint32)
        starts, ends = np.zeros(last - first + 1, np.int64), np.zeros(width + 1, np.int64)
        _without_twins(x, first, last, twins, (values, columns, starts), ends)
        ends, listed = np.cumsum(ends), np.empty((size, 2), np.int64)
        for row in range(last - first):
            for entry in range(starts[row], starts[row + 1]):
                at = ends[columns[entry]]
                listed[at, 0], listed[at, 1], ends[columns[entry]] = row, entry, at + 1
        for at in range(starts[-1]):
            row, outer = listed[at, 0], listed[at, 1]
            j, value = np.int64(columns[outer]), spread(values, outer)
            base, source, lane = j * (j + 1) // 2 * room, (first + row) * replicates, 0
            while lane + WIDE <= replicates:
                a0 = multiply(value, load(weights, source + lane, LANES))
                a1 = multiply(value, load(weights, source + lane + LANES, LANES))
                a2 = multiply(value, load(weights, source + lane + 2 * LANES, LANES))
                a3 = multiply(value, load(weights, source + lane + 3 * LANES, LANES))
                for inner in range(starts[row], outer + 1):
                    to = base + np.int64(columns[np.uint64(inner)]) * room + lane
                    b = spread(values, inner)
                    add_product(out, to, a0, b)
                    add_product(out, to + LANES, a1, b)
                    add_product(out, to + 2 * LANES, a2, b)
                    add_product(out, to + 3 * LANES, a3, b)
                lane += WIDE
            while lane < replicates:
                a0 = multiply(value, load(weights, source + lane, replicates - lane))
                for inner in range(starts[row], outer + 1):
                    to = base + np.int64(columns[np.uint64(inner)]) * room + lane
                    add_product(out, to, a0, spread(values, inner))
                lane += LANES


@inlined
def _position(j: int, k: int) -> int:
    return max(j, k) * (max(j, k) + 1) // 2 + min(j, k)


@compiled
def restore_twins(packed: Floats, twins: Integers) -> None:
    """Add each twin's row and column to those of its own column, in `packed` (pairs, R)."""
    width, replicates = twins.size, packed.shape[1]
    waiting = twins >= 0
    while waiting.any():
        for j in np.flatnonzero(waiting):
            k = twins[j]
            if waiting[k]:  # A twin's own twin comes first.
                continue
            waiting[j] = False
            for m in range(width):
                # What is left of j shares no row with k, so the diagonal gains only k's.
                to, source = _position(j, m), _position(k, k if m == j else m)
                for r in range(replicates):
                    packed[to, r] += packed[source, r]


@compiled
def transposed(packed: Floats, replicates: int) -> Floats:
    """(R, pairs) from (pairs, R or more), a cache's worth at a time."""
    out = np.empty((replicates, len(packed)))
    for first in range(0, len(packed), 64):
        for r in range(replicates):
            for pair in range(first, min(first + 64, len(packed))):
                out[r, pair] = packed[pair, r]
    return out


@compiled
def count_false_twins(x: Entries, twins: Integers) -> Integers:
    """(p,) the rows in which each column differs from a twin that is not zero."""
    values, columns, starts = x
    row_values = np.zeros(twins.size + 1)  # The last is for "no twin".
    entries, matches = np.zeros(twins.size + 1, np.int64), np.zeros(twins.size, np.int64)
    for row in range(starts.size - 1):
        for entry in range(starts[row], starts[row + 1]):
            row_values[columns[entry]] = values[entry]
            entries[columns[entry]] += values[entry] != 0.0
        for entry in range(starts[row], starts[row + 1]):
            j = columns[entry]
            matches[j] += (values[entry] != 0.0) & (row_values[twins[j]] == values[entry])
        for entry in range(starts[row], starts[row + 1]):
            row_values[columns[entry]] = 0.0
    return entries[twins] - matches
