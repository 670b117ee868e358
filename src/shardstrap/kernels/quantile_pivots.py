"""Simplex pivots for weighted quantile regression.

A vertex is a fit through p basis rows. Its edge k is the direction d that lifts the fit at basis
row k by one and holds it at the others. With

    z = d'(tau * sum of w x over all rows  -  sum of w x over rows below the fit)

the loss has slope w[k] - z along d and slope z along -d, so the vertex is optimal when every
multiplier z lies in [0, w[k]]. A pivot follows the steepest falling edge to the minimum on that
line, however many rows it crosses (Barrodale and Roberts's long step), and updates the edges.

A search can start from any coefficients: the basis then holds ghosts, weightless constraints that
each leave at their first pivot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled
from shardstrap.kernels.packed_rows import (
    Columns,
    Floats,
    add_product,
    add_row,
    dot,
    multiply,
    row_times_matrix,
)

Integers = NDArray[np.int64]

#: In place of a basis row: a ghost, a direction that these weights do not identify, a dropped
#: column.
GHOST, LOST, DROPPED = -1, -2, -3
#: Rows of `Vertex.sums`: w x, w tilt x, w |x|, and w x over the rows below the fit.
TOTAL, TILTED, SIZE, BELOW = 0, 1, 2, 3
#: Why `pivot` returned.
SETTLED, PAUSED, UNBLOCKED = 0, 1, 2

#: A slope this small beside the terms that it sums is zero.
FLAT = 1e-13
#: A row whose fit moves this little beside the direction's largest entry does not move.
PARALLEL = 1e-10


class Vertex(NamedTuple):
    """A basis and what the pivots keep up to date about it."""

    coefficients: Floats  # (p,)
    basis: Integers  # (p,) row numbers
    capacity: Floats  # (p,) the basis rows' weights
    edges: Floats  # (p, p), one a column: the inverse of the basis rows
    curvature: Floats  # (p,) d'Gd of each edge, with G the Gram matrix
    multipliers: Floats  # (p,)
    sums: Floats  # (4, p)
    side: NDArray[np.int8]  # (n,) 1 above the fit, -1 below, 0 in the basis or weightless
    ties_left: Integers  # (1,) pivots that may still be spent on choosing among optima


class Nearby(NamedTuple):
    """Copies of the rows near the fit, the only ones that pivots look at. All have room for n."""

    columns: Columns
    values: Floats
    rows: Integers
    residuals: Floats
    side: Floats
    rates: Floats  # how fast the fit moves at each row along the current edge
    steps: Floats  # with `crossed`, the line search's heap
    crossed: Integers


@compiled
def price(vertex: Vertex) -> tuple[int, float, float]:
    """Choose an edge: its number (-1 at the optimum), its sign, and how fast the loss falls."""
    basis, capacity, edges = vertex.basis, vertex.capacity, vertex.edges
    multipliers, curvature, sums = vertex.multipliers, vertex.curvature, vertex.sums
    best, best_gain = -1, 0.0
    for k in range(len(basis)):
        fall = max(-multipliers[k], multipliers[k] - capacity[k], 0.0)
        if fall * fall > best_gain * curvature[k] and basis[k] >= GHOST:
            best, best_gain = k, fall * fall / curvature[k]
    if best >= 0:
        noise = 0.0
        for j in range(len(basis)):
            noise += FLAT * abs(edges[j, best]) * sums[SIZE, j]
        fall = max(-multipliers[best], multipliers[best] - capacity[best])
        if fall > noise:
            return best, 1.0 if multipliers[best] > 0.0 else -1.0, fall - noise
    return _price_near_optimum(vertex)


@compiled
def _price_near_optimum(vertex: Vertex) -> tuple[int, float, float]:
    """Tell slopes from rounding edge by edge, and walk along flat edges to one chosen optimum.

    Among optima we take the lowest mean fit, which is the limit from smaller tau, and among those
    the lowest tilted mean. That point is unique, so it does not depend on the path to it.
    """
    basis, edges, sums = vertex.basis, vertex.edges, vertex.sums
    width = len(basis)
    noise = np.zeros(width)
    for j in range(width):
        size = FLAT * sums[SIZE, j]
        for k in range(width):
            noise[k] += size * abs(edges[j, k])
    flat, flat_sign = -1, 0.0
    for k in range(width):
        rising, falling = vertex.capacity[k] - vertex.multipliers[k], vertex.multipliers[k]
        slope = min(rising, falling)
        if basis[k] < GHOST or slope > noise[k]:
            continue
        if slope < -noise[k]:
            return k, 1.0 if rising < falling else -1.0, -slope - noise[k]
        if flat >= 0 or (basis[k] != GHOST and vertex.ties_left[0] <= 0):
            continue
        mean = tilted = 0.0
        for j in range(width):
            mean += edges[j, k] * sums[TOTAL, j]
            tilted += edges[j, k] * sums[TILTED, j]
        change = mean if abs(mean) > noise[k] else tilted
        sign = 1.0 if change < 0.0 else -1.0
        is_flat = (rising if sign > 0.0 else falling) <= noise[k]
        if basis[k] == GHOST or (is_flat and abs(change) > noise[k]):
            flat, flat_sign = k, sign
    return flat, flat_sign, 0.0


@compiled
def _line_search(near: Nearby, count: int, weights: Floats, fall: float, parallel: float) -> int:
    """Find the nearest rows whose crossing stops the loss falling, and return how many (0: none).

    They are left in a max-heap by step length, so `near.crossed[0]` is the row at the minimum.
    """
    rates, side, residuals, rows = near.rates, near.side, near.residuals, near.rows
    steps, crossed = near.steps, near.crossed
    size, rise, bound = 0, 0.0, 1e200
    for i in range(count):
        rate, gap = side[i] * rates[i], abs(residuals[i])
        if rate * bound <= gap or rate <= parallel:
            continue
        step = max(side[i] * residuals[i], 0.0) / rate
        rise += weights[rows[i]] * rate
        slot = size
        size += 1
        while slot > 0 and steps[(slot - 1) >> 1] < step:
            parent = (slot - 1) >> 1
            steps[slot], crossed[slot] = steps[parent], crossed[parent]
            slot = parent
        steps[slot], crossed[slot] = step, i
        while size > 1:
            without = rise - weights[rows[crossed[0]]] * abs(rates[crossed[0]])
            if without < fall:
                break
            rise = without
            size -= 1
            step, last, slot = steps[size], crossed[size], 0
            while 2 * slot + 1 < size:
                child = 2 * slot + 1
                child += child + 1 < size and steps[child + 1] > steps[child]
                if steps[child] <= step:
                    break
                steps[slot], crossed[slot] = steps[child], crossed[child]
                slot = child
            steps[slot], crossed[slot] = step, last
        if rise >= fall:
            bound = steps[0]
    return size if rise >= fall else 0


@compiled
def _exchange(vertex: Vertex, gram: Floats, edge: int, direction: Floats, entering: Floats) -> None:
    """Update the edges for a new basis row whose products with the old edges are `entering`."""
    edges, curvature, multipliers = vertex.edges, vertex.curvature, vertex.multipliers
    width = len(direction)
    image, overlap = np.zeros(width), np.zeros(width)
    add_product(direction, gram, image)
    inverse = 1.0 / entering[edge]
    for k in range(width):
        entering[k] *= inverse
    entering[edge] = 0.0
    for j in range(width):
        along, weight = direction[j], image[j]
        for k in range(width):
            old = edges[j, k]
            overlap[k] += weight * old
            edges[j, k] = old - along * entering[k]
    for j in range(width):
        edges[j, edge] = direction[j] * inverse
    own, multiplier = abs(dot(direction, image)), multipliers[edge]
    for k in range(width):
        multipliers[k] -= entering[k] * multiplier
        updated = curvature[k] + entering[k] * (entering[k] * own - 2.0 * overlap[k])
        curvature[k] = max(updated, 1e-9 * curvature[k])  # Cancellation must not make it negative.
    multipliers[edge] = multiplier * inverse
    curvature[edge] = max(own * inverse * inverse, 1e-100)


@compiled
def copy_row(columns: Columns, values: Floats, row: int, near: Nearby, slot: int) -> None:
    """Put a row's entries in a slot of `near`."""
    for k in range(columns.shape[1]):
        near.columns[slot, k] = columns[row, k]
        near.values[slot, k] = values[row, k]


@compiled
def pivot(
    columns: Columns,
    values: Floats,
    weights: Floats,
    gram: Floats,
    vertex: Vertex,
    near: Nearby,
    count: int,
    budget: int,
    complete: bool,
) -> tuple[int, int]:
    """Make up to `budget` pivots among the first `count` rows of `near`.

    With `complete` those are all the rows, so a flat edge that none of them blocks is lost.
    Returns the reason for stopping and the number of pivots.
    """
    basis, side, below = vertex.basis, vertex.side, vertex.sums[BELOW]
    width = len(basis)
    direction, entering, change = np.empty(width), np.empty(width), np.zeros(width)
    done = 0
    while done < budget:
        edge, sign, fall = price(vertex)
        if edge < 0:
            return SETTLED, done
        largest = 0.0
        for j in range(width):
            direction[j] = sign * vertex.edges[j, edge]
            largest = max(largest, abs(direction[j]))
        multiply(near.columns, near.values, count, direction, near.rates)
        size = _line_search(near, count, weights, fall, PARALLEL * largest)
        leaving = basis[edge]
        if size == 0:
            if not complete or leaving != GHOST or _moves_rows(near, count, PARALLEL * largest):
                return UNBLOCKED, done
            basis[edge] = LOST
            continue
        done += 1
        vertex.ties_left[0] -= fall == 0.0 and leaving != GHOST

        slot, step = near.crossed[0], near.steps[0]
        residuals, rates = near.residuals, near.rates
        for i in range(count):
            residuals[i] -= step * rates[i]
        for position in range(size):
            i = near.crossed[position]
            row = near.rows[i]
            if position > 0 or near.side[i] < 0.0:
                add_row(near.columns, near.values, i, -near.side[i] * weights[row], change)
            near.side[i] = -near.side[i]
            side[row] = -side[row]
        if leaving != GHOST and sign > 0.0:
            add_row(columns, values, leaving, -weights[leaving], change)
        add_product(change, vertex.edges, vertex.multipliers)
        for j in range(width):
            vertex.coefficients[j] += step * direction[j]
            direction[j] *= sign
            below[j] -= change[j]
            change[j] = 0.0
        row_times_matrix(near.columns, near.values, slot, vertex.edges, entering)
        _exchange(vertex, gram, edge, direction, entering)

        row = near.rows[slot]
        basis[edge], vertex.capacity[edge], side[row] = row, weights[row], 0
        near.side[slot] = 0.0
        if leaving != GHOST:  # It takes the slot that the entering row has left.
            copy_row(columns, values, leaving, near, slot)
            near.rows[slot], near.residuals[slot], near.side[slot] = leaving, -sign * step, -sign
            side[leaving] = -1 if sign > 0.0 else 1
    return PAUSED, done


@compiled
def _moves_rows(near: Nearby, count: int, parallel: float) -> bool:
    largest = 0.0
    for i in range(count):
        largest = max(largest, abs(near.side[i] * near.rates[i]))
    return largest > parallel
