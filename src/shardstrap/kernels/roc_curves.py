"""Exact weighted ROC curves and their areas, for a block of replicates.

A *cell* is a run of scores with the weight of its negatives and of its positives. Cells come in
ascending order, and one that holds both classes is a tie.
"""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled, inlined

Floats = NDArray[np.float64]

#: A false positive rate this close above a grid point counts as reaching it.
SHARE_TOLERANCE = 1e-12
#: Buckets with more rows than this are sorted and searched in better than linear steps.
_CROWDED = 16


@compiled
def trace(negative: Floats, positive: Floats, grid: Floats, spans: Floats, out: Floats) -> None:
    """Write the curve on `grid` (G,), then the area over each of `spans` (A, 2), to `out`.

    The first span is the whole of [0, 1]. `out` is NaN when a class has no weight.
    """
    negatives = positives = pairs = 0.0
    for k in range(len(negative) - 1, -1, -1):
        pairs += negative[k] * (positives + 0.5 * positive[k])
        negatives += negative[k]
        positives += positive[k]
    if negatives <= 0.0 or positives <= 0.0:
        out[:] = np.nan
        return

    k, false, true = len(negative) - 1, 0.0, 0.0
    for g in range(len(grid)):
        allowed = (grid[g] + SHARE_TOLERANCE) * negatives
        while k >= 0 and false + negative[k] <= allowed:
            false += negative[k]
            true += positive[k]
            k -= 1
        out[g] = true / positives

    out[len(grid)] = min(pairs / negatives / positives, 1.0)
    for a in range(1, len(spans)):
        start, stop = spans[a, 0] * negatives, spans[a, 1] * negatives
        k, false, true, area = len(negative) - 1, 0.0, 0.0, 0.0
        while k >= 0 and false < stop:
            left, right = max(false, start), min(false + negative[k], stop)
            if right > left:
                along = (0.5 * (left + right) - false) / negative[k]
                area += (right - left) * (true + along * positive[k])
            false += negative[k]
            true += positive[k]
            k -= 1
        out[len(grid) + a] = area / negatives / positives


@compiled
def tally(codes: NDArray[np.int64], weights: Floats, totals: Floats) -> None:
    """Add each row's weights (rows, R) to row `codes[i]` of `totals` (codes, R)."""
    for i in range(len(codes)):
        code = codes[i]
        for r in range(weights.shape[1]):
            totals[code, r] += weights[i, r]


@compiled
def trace_tallies(totals: Floats, grid: Floats, spans: Floats, out: Floats) -> None:
    """`trace` each replicate of `totals` (2 x cells, R), whose rows alternate the classes."""
    cells = len(totals) // 2
    negative, positive = np.empty(cells), np.empty(cells)
    for r in range(totals.shape[1]):
        for k in range(cells):
            negative[k], positive[k] = totals[2 * k, r], totals[2 * k + 1, r]
        trace(negative, positive, grid, spans, out[r])


@compiled
def transpose_to(values: Floats, places: NDArray[np.int64], out: Floats) -> None:
    """Set `out[r, places[i]] = values[i, r]`, in tiles that stay in the first-level cache."""
    for start in range(0, len(places), 64):
        stop = min(start + 64, len(places))
        for r in range(values.shape[1]):
            for i in range(start, stop):
                out[r, np.uint64(places[i])] = values[np.uint64(i), r]


@inlined
def _bucket(score: float, low: float, scale: float, last: float) -> np.uint32:
    return np.uint32(min(max((score - low) * scale, 0.0), last))


@compiled
def _insertion_pass(scores: Floats, weights: Floats, start: int, stop: int, gap: int) -> None:
    for i in range(start + gap, stop):
        score, weight, j = scores[i], weights[i], i
        while j - gap >= start and scores[j - gap] > score:
            scores[j], weights[j] = scores[j - gap], weights[j - gap]
            j -= gap
        scores[j], weights[j] = score, weight


@compiled
def _bucket_starts(scores: Floats, low: float, scale: float, starts: NDArray[np.uint32]) -> int:
    """Fill `starts` with the number of scores in earlier buckets; return the largest count."""
    starts[:] = 0
    last = float(len(starts) - 2)
    for i in range(len(scores)):
        starts[_bucket(scores[i], low, scale, last)] += 1
    running = most = 0
    for b in range(len(starts)):
        count = np.int64(starts[b])
        starts[b] = running
        running += count
        most = max(most, int(count))
    return most


@compiled
def trace_unsorted(
    scores: Floats,
    weights: Floats,
    rare: int,
    rare_positive: bool,
    low: float,
    high: float,
    grid: Floats,
    spans: Floats,
    out: Floats,
) -> None:
    """`trace` each replicate of `scores` and `weights` (R, n), in about linear time.

    The first `rare` columns are the smaller class. Only they are sorted, by buckets; the other
    rows are then dropped into the gaps between them. `low` and `high` should enclose most of
    the smaller class. They affect the speed and never the answer.
    """
    buckets = 2 * rare
    scale, last = buckets / (high - low), float(buckets - 1)
    starts, ends = np.empty(buckets + 1, np.uint32), np.empty(buckets + 1, np.uint32)
    anchors, mass = np.empty(rare + 1), np.empty(rare)
    own, other = np.zeros(2 * rare + 1), np.empty(2 * rare + 1)
    one = np.uint64(1)
    for r in range(len(scores)):
        score, weight = scores[r], weights[r]
        most = _bucket_starts(score[:rare], low, scale, starts)
        for b in range(buckets + 1):
            ends[b] = starts[b]
        for i in range(rare):
            bucket = _bucket(score[i], low, scale, last)
            anchors[ends[bucket]], mass[ends[bucket]] = score[i], weight[i]
            ends[bucket] += 1
        if most > _CROWDED:  # Shell's sort, so that a skewed score does not take quadratic time.
            for b in range(buckets):
                gap = (int(ends[b]) - int(starts[b])) // 3
                while gap > 3:
                    _insertion_pass(anchors, mass, np.int64(starts[b]), np.int64(ends[b]), gap | 1)
                    gap = gap * 3 // 7
        _insertion_pass(anchors, mass, np.int64(0), rare, np.int64(1))

        distinct = 0
        for i in range(rare):
            if distinct and anchors[i] == anchors[distinct - 1]:
                own[2 * distinct - 1] += mass[i]
            else:
                anchors[distinct], own[2 * distinct + 1] = anchors[i], mass[i]
                distinct += 1
        anchors[distinct] = np.inf
        if distinct < rare:
            _bucket_starts(anchors[:distinct], low, scale, starts)

        cells = 2 * distinct + 1
        other[:cells] = 0.0
        rest, rest_weight = score[rare:], weight[rare:]
        for i in range(len(rest)):
            value = rest[i]
            bucket = _bucket(value, low, scale, last)
            place = np.uint64(starts[bucket])
            # Three steps without a branch settle nearly every row.
            place += np.uint64(anchors[place] < value)
            place += np.uint64(anchors[place] < value)
            place += np.uint64(anchors[place] < value)
            if anchors[place] < value:
                beyond = np.uint64(starts[bucket + one])
                while place < beyond:
                    middle = (place + beyond) >> one
                    if anchors[middle] < value:
                        place = middle + one
                    else:
                        beyond = middle
            other[place + place + np.uint64(anchors[place] == value)] += rest_weight[i]

        negative, positive = (other, own) if rare_positive else (own, other)
        trace(negative[:cells], positive[:cells], grid, spans, out[r])
