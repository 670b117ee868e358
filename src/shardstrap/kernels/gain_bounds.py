"""Bounds on the share who gain from treatment (Masten and Poirier, theorem 1).

Segments, atoms and the two slopes are as in `dependence_bounds`.
"""

import numpy as np

from shardstrap.kernels.dependence_bounds import Floats, Integers, flat_slope, steep_slope
from shardstrap.kernels.jit import compiled, compiled_sums

# What the sweep does after an event.
CARRY_ON, COMPARE, CLOSE_GROUP = 0, 1, 2
# Loops are padded to whole vector registers, which spares them a scalar tail.
LANES = 8


@compiled
def sweep_gains(
    cdf: Floats,
    propensity: Floats,
    cell_share: Floats,
    c: Floats,
    events: Integers,
    lead: int,
    gains: Floats,
) -> None:
    """Lower bounds on the share whose outcome in arm ``lead`` exceeds that in the other.

    Walks up the outcomes once, for all c together, holding A, the upper CDF bound of arm
    ``lead``, and B, the lower bound of the other. Under rank invariance the share is the sum
    of ``max(B - max(A, previous B), 0)`` over the steps of B; with ranks left free it is
    Makarov's ``max(B - A)``.

    ``events`` (E, 3) holds (atom, segment, action) in order of outcome. ``gains`` (R, 2, C)
    receives the two shares.
    """
    count = len(c)
    width = -(-count // LANES) * LANES
    segments = propensity.shape[1]
    steep, flat = np.ones((segments, width)), np.ones((segments, width))
    term = np.zeros((segments, width))
    ceiling, floor, previous = np.zeros(width), np.zeros(width), np.zeros(width)
    ranked, free = np.zeros(width), np.zeros(width)
    for r in range(cdf.shape[0]):
        for segment in range(segments):
            p, share = propensity[r, segment], cell_share[r, segment]
            for k in range(count):
                steep[segment, k] = share * steep_slope(p, c[k])
                flat[segment, k] = share * flat_slope(p, c[k])
                term[segment, k] = 0.0
        for k in range(width):
            ceiling[k] = floor[k] = previous[k] = ranked[k] = free[k] = 0.0
        for event in range(len(events)):
            segment, action = events[event, 1], events[event, 2]
            below = cdf[r, events[event, 0]]
            above, share = 1.0 - below, cell_share[r, segment]
            if segment & 1 == lead:
                for k in range(width):
                    value = min(steep[segment, k] * below, share - flat[segment, k] * above)
                    ceiling[k] += value - term[segment, k]
                    term[segment, k] = value
                continue
            for k in range(width):
                value = max(share - steep[segment, k] * above, flat[segment, k] * below)
                floor[k] += value - term[segment, k]
                term[segment, k] = value
            if action == CARRY_ON:
                continue
            for k in range(width):
                top, bottom = ceiling[k], floor[k]
                ranked[k] += max(bottom - max(top, previous[k]), 0.0)
                free[k] = max(free[k], bottom - top)
                previous[k] = bottom
        for k in range(count):
            gains[r, 0, k] = min(ranked[k], 1.0)
            gains[r, 1, k] = min(free[k], ranked[k], 1.0)


@compiled_sums
def _compare_steps(
    steps: Floats, count: int, a: float, b: float, steep: float, flat: float
) -> tuple[float, float]:
    """Both shares at one c: ``a`` and ``b`` are the leading arm's slopes."""
    ranked, widest = 0.0, np.int64(0)
    for j in range(count):
        top = min(a * steps[0, j], 1.0 - b * steps[1, j])
        previous = max(1.0 - steep * steps[3, j], flat * steps[2, j])
        bottom = max(1.0 - steep * steps[5, j], flat * steps[4, j])
        ranked += max(bottom - max(top, previous), 0.0)
        # Positive floats order like their bits, and a maximum of integers vectorises.
        widest = max(widest, np.float64(bottom - top).view(np.int64))
    return ranked, float(np.int64(widest).view(np.float64))


@compiled
def cellwise_gains(
    cdf: Floats,
    propensity: Floats,
    cell_share: Floats,
    c: Floats,
    events: Integers,
    lead: int,
    gains: Floats,
) -> None:
    """`sweep_gains` where each cell is compared with itself alone.

    No sum over cells is then carried along the outcomes, so that can be the inner loop.
    """
    # F and 1 - F: of the leading arm, and of the other before and after its step.
    steps = np.empty((6, len(events) + LANES))
    for r in range(cdf.shape[0]):
        for k in range(len(c)):
            gains[r, 0, k] = gains[r, 1, k] = 0.0
        count, leading, before = 0, 0.0, 0.0
        for event in range(len(events)):
            segment, below = events[event, 1], cdf[r, events[event, 0]]
            if segment & 1 == lead:
                leading = below
                continue
            steps[0, count], steps[1, count] = leading, 1.0 - leading
            steps[2, count], steps[3, count] = before, 1.0 - before
            steps[4, count], steps[5, count] = below, 1.0 - below
            count, before = count + 1, below
            if events[event, 2] != CLOSE_GROUP:
                continue
            while count % LANES:
                for row in range(6):
                    steps[row, count] = row & 1
                count += 1
            p, q, share = propensity[r, segment ^ 1], propensity[r, segment], cell_share[r, segment]
            for k in range(len(c)):
                a, b = steep_slope(p, c[k]), flat_slope(p, c[k])
                steep, flat = steep_slope(q, c[k]), flat_slope(q, c[k])
                ranked, free = _compare_steps(steps, count, a, b, steep, flat)
                if ranked == 0.0:  # The bounds only fall as c, which is sorted, grows.
                    break
                gains[r, 0, k] += share * min(ranked, 1.0)
                gains[r, 1, k] += share * min(free, ranked, 1.0)
            count, leading, before = 0, 0.0, 0.0
