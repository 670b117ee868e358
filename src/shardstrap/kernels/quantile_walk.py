"""The quantile-regression process: a walk from each tau's optimal vertex to the next one's.

The walk goes in rounds. A round pivots among the rows near the fit, then checks the sign of every
row's residual. A fit is accepted only when, straight after such a check, no edge falls.

Ties in the outcome would stall the pivots, so they see it with a tiny jitter. The coefficients
reported are those of the same basis under the true outcome, with the signs checked once more.
"""

from typing import NamedTuple

import numpy as np

from shardstrap.kernels.jit import compiled
from shardstrap.kernels.packed_rows import (
    Columns,
    Floats,
    add_product,
    add_row,
    dot,
    leverages,
    multiply,
    row_product,
)
from shardstrap.kernels.quantile_pivots import (
    BELOW,
    DROPPED,
    GHOST,
    SIZE,
    TILTED,
    TOTAL,
    UNBLOCKED,
    Integers,
    Nearby,
    Vertex,
    copy_row,
    pivot,
    price,
)

#: What `advance` returns. Only a problem with rows left out can be unbounded.
SOLVED, RUNNING, UNBOUNDED, STALLED = 0, 1, 2, 3
#: Entries of `Walk.progress`.
TAU, ROUND, NEAR, DOUBTS, STUCK = 0, 1, 2, 3, 4

#: A residual this small beside the terms that it sums is zero.
TIED = 1e-13
#: Past this gap between taus, a guess at the next fit is a better start than the last vertex.
LONG_GAP = 0.08
#: After this many rounds at one tau the set of nearby rows only grows, until it is all of them.
PATIENCE = 40
MAX_ROUNDS = 400
#: Multiply-adds between returns to the interpreter: about a tenth of a second.
EFFORT = 2e8


class Problem(NamedTuple):
    """What all weight vectors share. No value exceeds one in size, and y is typically near one."""

    columns: Columns  # (n, K)
    values: Floats  # (n, K)
    y: Floats  # (n,)
    jitter: Floats  # (n,)
    tilt: Floats  # (n,) an arbitrary linear function of the row, which settles the last ties
    steadiness: Floats  # (n,) inverse to how far the fit tends to move at the row
    gram: Floats  # (p, p) under typical weights; it guides the search and not the answer
    conjugate: Floats  # (p, p) its conjugate directions; zeros drop a column
    spread: float  # the sum of the square roots of the leverages


class Walk(NamedTuple):
    """One weight vector's state between calls of `advance`."""

    weights: Floats  # (n,)
    vertex: Vertex
    near: Nearby
    residuals: Floats  # (n,) of the jittered outcome
    progress: Integers


@compiled
def pose(
    columns: Columns,
    values: Floats,
    y: Floats,
    jitter: Floats,
    tilt: Floats,
    gram: Floats,
    conjugate: Floats,
) -> Problem:
    """A problem from its rows. `gram` must come from weights with mean one."""
    steadiness = leverages(columns, values, conjugate)
    spread = 0.0
    for i in range(len(y)):
        root = np.sqrt(steadiness[i])
        spread += root
        steadiness[i] = 1.0 / (0.03 + root + 3.0 * root * root)
    return Problem(columns, values, y, jitter, tilt, steadiness, gram, conjugate, spread)


@compiled
def weighted_sums(problem: Problem, weights: Floats) -> Floats:
    """`Vertex.sums` (4, p) with no row below the fit."""
    columns, values, tilt = problem.columns, problem.values, problem.tilt
    sums = np.zeros((4, len(problem.gram)))
    for i in range(len(weights)):
        for k in range(columns.shape[1]):
            j, term = columns[i, k], weights[i] * values[i, k]
            sums[TOTAL, j] += term
            sums[TILTED, j] += term * tilt[i]
            sums[SIZE, j] += abs(term)
    return sums


@compiled
def begin(problem: Problem, weights: Floats, sums: Floats) -> Walk:
    """Set up a walk from `weighted_sums`, plus those of any rows that the problem leaves out."""
    n, length = problem.values.shape
    width = len(problem.gram)
    side = np.empty(n, np.int8)
    for i in range(n):
        side[i] = weights[i] > 0.0
    vertex = Vertex(
        np.zeros(width),
        np.zeros(width, np.int64),
        np.zeros(width),
        np.zeros((width, width)),
        np.zeros(width),
        np.zeros(width),
        sums,
        side,
        np.zeros(1, np.int64),
    )
    for k in range(width):
        vertex.basis[k] = GHOST
    near = Nearby(
        np.empty((n, length), np.uint16),
        np.empty((n, length)),
        np.empty(n, np.int64),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n, np.int64),
    )
    return Walk(weights, vertex, near, np.empty(n), np.zeros(5, np.int64))


@compiled
def _release(problem: Problem, vertex: Vertex) -> None:
    """Replace the basis by ghosts, with edges computed afresh."""
    for k in range(len(vertex.basis)):
        if vertex.basis[k] >= 0:
            vertex.side[vertex.basis[k]] = 1
        vertex.basis[k] = GHOST if problem.conjugate[k, k] != 0.0 else DROPPED
        vertex.capacity[k], vertex.curvature[k] = 0.0, 1.0
        for j in range(len(vertex.basis)):
            vertex.edges[k, j] = problem.conjugate[k, j]


@compiled
def _interpolate(problem: Problem, vertex: Vertex, jitter: float, coefficients: Floats) -> bool:
    """Refine `coefficients` until they fit the basis rows. False if the edges have decayed."""
    basis = vertex.basis
    misses = np.zeros(len(basis))
    for attempt in range(6):
        worst = 0.0
        for k in range(len(basis)):
            row = basis[k]
            if row >= 0:
                fit, size = row_product(problem.columns, problem.values, row, coefficients)
                misses[k] = problem.y[row] + jitter * problem.jitter[row] - fit
                worst = max(worst, abs(misses[k]) / (1.0 + size))
        if attempt > 0 and worst <= 0.05 * TIED:
            return True
        for j in range(len(basis)):
            coefficients[j] += dot(vertex.edges[j], misses)
    return worst <= TIED


@compiled
def _set_multipliers(problem: Problem, vertex: Vertex, tau: float) -> None:
    basis, multipliers = vertex.basis, vertex.multipliers
    remainder = np.empty(len(basis))
    has_ghosts = False
    for k in range(len(basis)):
        multipliers[k] = 0.0
        has_ghosts |= basis[k] == GHOST
    # The second pass refines the first against the basis rows themselves.
    for _ in range(1 if has_ghosts else 2):
        for j in range(len(basis)):
            remainder[j] = tau * vertex.sums[TOTAL, j] - vertex.sums[BELOW, j]
        for k in range(len(basis)):
            if basis[k] >= 0:
                add_row(problem.columns, problem.values, basis[k], -multipliers[k], remainder)
        add_product(remainder, vertex.edges, multipliers)


@compiled
def _check_signs(problem: Problem, walk: Walk, jitter: float, tied: float) -> int:
    """Compute every residual, move rows to the side they are on, and count those moved."""
    columns, values, y, noise = problem.columns, problem.values, problem.y, problem.jitter
    residuals, side, coefficients = walk.residuals, walk.vertex.side, walk.vertex.coefficients
    below = walk.vertex.sums[BELOW]
    multiply(columns, values, len(y), coefficients, residuals)
    for i in range(len(y)):
        residuals[i] = y[i] + jitter * noise[i] - residuals[i]
    moved = 0
    for i in range(len(y)):
        margin = side[i] * residuals[i]
        if margin < 0.0 and margin < -tied * (1 + row_product(columns, values, i, coefficients)[1]):
            add_row(columns, values, i, side[i] * walk.weights[i], below)
            side[i] = -side[i]
            moved += 1
    return moved


@compiled
def _holds_without_jitter(
    problem: Problem, walk: Walk, jitter: float, tied: float, exact: Floats
) -> bool:
    """Set `exact` (p,) to the basis's fit to the true outcome, and say whether the signs hold."""
    vertex, columns, values = walk.vertex, problem.columns, problem.values
    for j in range(len(exact)):
        exact[j] = vertex.coefficients[j]
    if not _interpolate(problem, vertex, 0.0, exact):
        return False
    shift = 0.0
    for j in range(len(exact)):
        shift = max(shift, columns.shape[1] * abs(exact[j] - vertex.coefficients[j]))
    residuals, noise = walk.residuals, problem.jitter
    for i in range(len(residuals)):
        if abs(residuals[i]) <= shift + jitter * abs(noise[i]):
            fit, size = row_product(columns, values, i, exact)
            if vertex.side[i] * (problem.y[i] - fit) < -10.0 * tied * (1.0 + size):
                return False
    return True


@compiled
def _choose_nearby(problem: Problem, walk: Walk, wanted: int, ahead: float) -> int:
    """Copy about `wanted` rows near the fit, reaching `1 / ahead` times as far above as below."""
    near, residuals, side = walk.near, walk.residuals, walk.vertex.side
    steadiness, rows = problem.steadiness, near.rows
    n = len(residuals)
    # Positive floats sort like their bits, so the leading bits are a logarithmic histogram's bin.
    distances = near.rates
    bits = distances.view(np.int64)
    for i in range(n):
        distance = max(ahead * residuals[i], -residuals[i]) * steadiness[i]
        distances[i] = min(max(distance, 2.0**-64), 2.0**63) if side[i] != 0 else 2.0**64
    first, last = (1023 - 64) << 3, 1023
    if wanted < n:
        counts = np.zeros(1025, np.int64)
        stride = 1 + wanted // 128
        for i in range(0, n, stride):
            counts[(bits[i] >> 49) - first] += stride
        total = 0
        for last in range(1024):
            total += counts[last]
            if total >= wanted:
                break
    limit = (first + last + 1) << 49
    count = 0
    for i in range(n):
        rows[count] = i
        count += bits[i] < limit
    for slot in range(count):
        i = rows[slot]
        copy_row(problem.columns, problem.values, i, near, slot)
        near.residuals[slot], near.side[slot] = residuals[i], side[i]
    return count


@compiled
def advance(problem: Problem, walk: Walk, taus: Floats, guesses: Floats, out: Floats) -> int:
    """Fill `out` (T, p) for ascending `taus`. Call again while it returns `RUNNING`.

    `guesses` is (T, p), such as the fits under other weights, or (0, p).
    """
    vertex, progress = walk.vertex, walk.progress
    n, length = problem.values.shape
    width = len(vertex.basis)
    least = int(3 * width) + 64
    effort = 0.0
    while progress[TAU] < len(taus):
        if effort > EFFORT:
            return RUNNING
        at, round_ = progress[TAU], progress[ROUND]
        tau, ahead = taus[at], 1.0
        progress[ROUND] += 1
        recheck = False
        if round_ == 0:
            gap = tau - taus[at - 1] if at > 0 else 1.0
            recheck = progress[DOUBTS] > 0
            progress[DOUBTS], vertex.ties_left[0] = 0, 20 * width + 200
            if at == 0 or (gap > LONG_GAP and len(guesses) > 0):
                _release(problem, vertex)
                recheck, reach = True, float(n)
                if len(guesses) > 0:
                    reach = 4.0 * np.sqrt(tau * (1.0 - tau)) * problem.spread
                    for j in range(width):
                        vertex.coefficients[j] = guesses[at, j]
            else:
                reach, ahead = 2.0 * gap * n + 4.0 * np.sqrt(gap) * problem.spread, 0.5
            progress[NEAR] = least + int(reach)
        # Each doubt about the true signs shrinks the jitter, and then widens what counts as a tie.
        doubts = progress[DOUBTS]
        jitter = 0.03**doubts if doubts < 3 else 0.0
        tied = TIED * 4.0 ** min(max(doubts - 3, 0), 5)
        if recheck:
            _interpolate(problem, vertex, jitter, vertex.coefficients)
            _check_signs(problem, walk, jitter, tied)
        _set_multipliers(problem, vertex, tau)
        effort += n * length
        if round_ >= MAX_ROUNDS:
            return STALLED
        if price(vertex)[0] < 0:
            if _holds_without_jitter(problem, walk, jitter, tied, out[at]):
                progress[TAU], progress[ROUND] = at + 1, 0
                continue
            progress[DOUBTS] += 1
            jitter = 0.03 * jitter if doubts < 2 else 0.0
        else:
            complete = progress[STUCK] > 0 or progress[NEAR] >= n
            count = _choose_nearby(problem, walk, n if complete else progress[NEAR], ahead)
            budget = 2 if progress[STUCK] > 0 else int(0.4 * width + 20)
            if progress[STUCK] == 0 and (least >= n or round_ >= PATIENCE):
                budget = 2 * width + 50
            before = vertex.side.copy()
            reason, pivots = pivot(
                problem.columns,
                problem.values,
                walk.weights,
                problem.gram,
                vertex,
                walk.near,
                count,
                budget,
                complete,
            )
            if reason == UNBLOCKED and complete and pivots == 0:
                return UNBOUNDED
            progress[STUCK] = reason == UNBLOCKED
            effort += pivots * (count * length + width * width)
            if not _interpolate(problem, vertex, jitter, vertex.coefficients):
                _release(problem, vertex)
            missed = _check_signs(problem, walk, jitter, tied)
            moved = 0
            for i in range(n):
                moved += before[i] * vertex.side[i] < 0
            if round_ >= PATIENCE:
                progress[NEAR] = min(n, 2 * progress[NEAR])
            elif not complete or budget > 2:
                progress[NEAR] = least + int(3 * moved + 3 * missed)
            continue
        if not _interpolate(problem, vertex, jitter, vertex.coefficients):
            _release(problem, vertex)
        _check_signs(problem, walk, jitter, tied)
    return SOLVED
