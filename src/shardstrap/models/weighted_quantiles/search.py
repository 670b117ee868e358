"""Exact weighted quantiles and means of values that differ from one replicate to the next.

The u-quantile is the smallest value whose share of the weight reaches u, where a share within
1e-12 of u counts. One fold makes a coarse histogram. The next collects the few values in the bins
that hold a quantile, or, where they are too many, makes a finer histogram of each, and so on. No
summary grows with the number of rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shardstrap.arrays import Flags, Floats, Integers, frozen_floats, read_only
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.models.weighted_quantiles.kernels import selection
from shardstrap.models.weighted_quantiles.kernels.selection import (
    COUNT,
    GREATEST,
    LEAST,
    WEIGHT,
    Axis,
    Windows,
)

#: A chunk's values, (rows, R) or (rows, 1), under the chunk's weights. Or any number of slabs to
#: pool, each such an array or a pair of values (m, R or 1) and their own weights (m, R). It is
#: called once per fold, and must give the same values each time.
Values = Callable[[Chunk], Floats | Iterable[Floats | tuple[Floats, Floats]]]

SHARE_TOLERANCE = 1e-12
# Limits for one replicate of one distribution. Larger ones would sometimes save a fold, but leave
# room for fewer blocks at once, and so make more and shorter tasks on a large cluster.
MOST_COLLECTED = 2**14
_MOST_COARSE_BINS = 2**12
_FINE_BINS = 2**13
_LEAST_FINE_BINS = 16


@dataclass(frozen=True)
class Distribution:
    """Summaries for R replicates. They are NaN if no value has weight, or one that has is NaN.

    Attributes
    ----------
    quantiles
        (R, G).
    mean, total
        (R,) the weighted mean, and the sum of the weights.
    """

    quantiles: Floats
    mean: Floats
    total: Floats


def summary_bytes(items: int) -> int:
    """The most memory that one replicate's quantiles of so many values take."""
    refined = 64 * _FINE_BINS if items > MOST_COLLECTED else 0
    return 40 * _coarse_bins(items) + 48 * min(items, MOST_COLLECTED) + refined


def _coarse_bins(items: int) -> int:
    return min(max(items // 2, 64), _MOST_COARSE_BINS)


def _slabs(chunk: Chunk, values: Values) -> Iterator[tuple[Floats, Floats]]:
    slabs = values(chunk)
    for slab in (slabs,) if isinstance(slabs, np.ndarray) else slabs:
        value, weights = slab if isinstance(slab, tuple) else (slab, chunk.weights)
        if value.shape != weights.shape:
            value = np.broadcast_to(value[:, None] if value.ndim == 1 else value, weights.shape)
        yield frozen_floats(value), frozen_floats(weights)


@dataclass
class _Coarse:
    bins: Floats
    moments: Floats

    @classmethod
    def empty(cls, replicates: int, axis: Axis) -> "_Coarse":
        moments = np.zeros((4, replicates))
        moments[LEAST], moments[GREATEST] = np.inf, -np.inf
        return cls(np.zeros((replicates, axis.bins, 2)), moments)

    def merge(self, other: "_Coarse") -> "_Coarse":
        least = np.minimum(self.moments[LEAST], other.moments[LEAST])
        greatest = np.maximum(self.moments[GREATEST], other.moments[GREATEST])
        moments = np.vstack([self.moments[:2] + other.moments[:2], least, greatest])
        return _Coarse(self.bins + other.bins, moments)

    @property
    def total(self) -> Floats:
        return np.asarray(self.bins[:, :, WEIGHT].sum(axis=1))

    def mean(self, total: Floats) -> Floats:
        return np.asarray(self.moments[0] / np.where(total > 0, total, np.nan))


def _empty_coarse(replicates: int, axes: Sequence[Axis]) -> tuple[_Coarse, ...]:
    return tuple(_Coarse.empty(replicates, axis) for axis in axes)


def _add_coarse(
    sums: Sequence[_Coarse], chunk: Chunk, sources: Sequence[Values], axes: Sequence[Axis]
) -> None:
    for summary, values, axis in zip(sums, sources, axes, strict=True):
        for value, weights in _slabs(chunk, values):
            if weights.shape[1] != len(summary.bins):
                raise ValueError(f"A slab's weights need {len(summary.bins)} columns.")
            selection.add_coarse(value, weights, axis, summary.bins, summary.moments)


def _histograms(
    sample: Sample, sources: Sequence[Values], axes: Sequence[Axis]
) -> tuple[_Coarse, ...]:
    start = partial(_empty_coarse, sample.replicates, axes)
    return sample.fold_into(start, _add_coarse, sources, axes)


_ONE_BIN = Axis(0.0, 0.0, 1, False)


def _axis(guess: ArrayLike, bins: int) -> Axis:
    """Bins that span the guessed quantiles with a margin, on the scale that spreads them best."""
    known = np.asarray(guess, np.float64).ravel()
    known = np.sort(known[np.abs(known) < 1e290])
    if not known.size:
        return Axis(0.0, 0.0, bins, False)
    logarithmic = False
    if known.size > 4 and (known[0] > 0 or known[-1] < 0) and known[-1] > known[0]:
        ranks = np.sign(known) * np.abs(known).view(np.int64)
        middle = np.abs([np.median(np.diff(v)) / (v[-1] - v[0] or 1.0) for v in (known, ranks)])
        if middle[1] > middle[0]:
            known, logarithmic = ranks, True
    span = float(known[-1] - known[0]) or abs(float(known[0])) or 1.0
    margin = 0.15 * max(span, 1e-290)
    return Axis(float(known[0]) - margin, bins / (span + 2 * margin), bins, logarithmic)


def _edges(axis: Axis, positions: Integers) -> Floats:
    """About where these bins begin."""
    places = axis.origin + positions / (axis.scale or 1.0)
    if not axis.logarithmic:
        return np.asarray(places)
    bits = np.minimum(np.abs(places), float(0x7FE0000000000000)).astype(np.int64)
    return np.asarray(np.sign(places) * bits.view(np.float64))


@dataclass(frozen=True)
class _Request:
    """What the next fold needs to know of one distribution."""

    values: Values
    axis: Axis
    windows: Windows
    fine_bins: int
    #: Whether the windows are whole coarse bins, whose ends are approximate.
    whole: bool


@dataclass
class _Fine:
    bins: Floats
    collected: list[Floats] = field(default_factory=list)
    first_window: NDArray[np.int32] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"bins": self.bins, "collected": self.collected, "first_window": None}

    def merge(self, other: "_Fine") -> "_Fine":
        bins = self.bins + other.bins  # An empty bin is all zeros, so this is right unless both...
        both = (self.bins[:, COUNT] > 0) & (other.bins[:, COUNT] > 0)  # ...hold something.
        for end, pick in ((LEAST, np.minimum), (GREATEST, np.maximum)):
            pick(self.bins[:, end], other.bins[:, end], out=bins[:, end], where=both)
        return _Fine(bins, self.collected + other.collected)


def _empty_fine(sizes: Sequence[int]) -> tuple[_Fine, ...]:
    return tuple(_Fine(np.zeros((size, 4))) for size in sizes)


def _add_fine(
    sums: Sequence[_Fine], chunk: Chunk, requests: Sequence[_Request], replicates: int
) -> None:
    for summary, request in zip(sums, requests, strict=True):
        axis, windows = request.axis, Windows(*map(read_only, request.windows))
        if summary.first_window is None:
            slots, first = np.unique(
                windows.replicate * axis.bins + windows.coarse, return_index=True
            )
            summary.first_window = np.full(replicates * axis.bins, -1, np.int32)
            summary.first_window[slots] = first
        settings = (axis, summary.first_window, windows, request.fine_bins, request.whole)
        for value, weights in _slabs(chunk, request.values):
            found = selection.add_fine(value, weights, *settings, summary.bins)
            if len(found):
                summary.collected.append(found)


class _Search:
    """The quantiles of one distribution. Each open one is a target weight inside a window."""

    windows: Windows

    def __init__(self, values: Values, axis: Axis, coarse: _Coarse, shares: Floats) -> None:
        self.values, self.axis, self.whole = values, axis, True
        self.total = coarse.total
        self.mean = coarse.mean(self.total)
        self.quantiles = np.full((len(self.total), len(shares)), np.nan)
        least, greatest = coarse.moments[LEAST], coarse.moments[GREATEST]
        defined = (self.total > 0) & (coarse.moments[1] == 0)
        constant = defined & (least == greatest)
        self.quantiles[constant] = least[constant, None]
        replicates = np.flatnonzero(defined & ~constant)
        self.cells = (replicates[:, None] * len(shares) + np.arange(len(shares))).ravel()
        self.targets = np.outer(self.total[replicates], shares - SHARE_TOLERANCE).ravel()
        self.owners = np.repeat(replicates, len(shares))
        replicate, position, below = self._descend(coarse.bins, np.zeros(len(self.total)))
        low = np.where(position == 0, least[replicate], _edges(axis, position))
        high = np.where(position == axis.bins - 1, greatest[replicate], _edges(axis, position + 1))
        low, high = (np.clip(end, least[replicate], greatest[replicate]) for end in (low, high))
        self._open(replicate, position, low, high, below, coarse.bins[replicate, position, COUNT])
        if self.refined.size:
            self._aim(coarse.bins)

    def _aim(self, coarse: Floats) -> None:
        """Put the fine bins of very full windows where interpolation expects their quantiles.

        Even bins would leave too many values to collect, at the cost of one more fold. The end
        bins take all other values, so a wrong aim costs that fold and never changes the answer.
        """
        windows, owners = self.windows, self.owners
        replicate, position, count = windows.replicate, windows.coarse, windows.size
        inner = (windows.offset >= 0) & (position > 0) & (position < self.axis.bins - 1)
        beside = coarse[replicate, (position + np.array([[-1], [1]])) % self.axis.bins, COUNT]
        bend = np.abs(beside / count - 1).max(axis=0)
        weight = coarse[replicate, position, WEIGHT]
        places = (self.targets - windows.below[owners]) / weight[owners]
        first, last = np.ones(len(count)), np.zeros(len(count))
        np.minimum.at(first, owners, places)
        np.maximum.at(last, owners, places)
        # Five standard errors, twice what a sloping density adds, and no tighter than is useful.
        allowed = MOST_COLLECTED / np.bincount(replicate)[replicate]
        margin = np.maximum(4 / np.sqrt(count) + bend / 4, self.fine_bins * allowed / (8 * count))
        low, high = windows.low.copy(), windows.high.copy()
        start, width = low[inner], high[inner] - low[inner]
        low[inner] = start + width * np.maximum(first - margin, 0)[inner]
        high[inner] = start + width * np.minimum(last + margin, 1)[inner]
        self.windows = windows._replace(low=read_only(low), high=read_only(high))

    def _descend(self, bins: Floats, below: Floats) -> tuple[Integers, Integers, Floats]:
        """Make the targets' bins their owners: the histogram, position and weight below each."""
        found, before = selection.locate(bins, below, self.owners, self.targets)
        new = np.ones(len(found), np.bool_)
        new[1:] = (found[1:] != found[:-1]) | (self.owners[1:] != self.owners[:-1])
        histogram, self.owners = self.owners[new], np.cumsum(new) - 1
        return histogram, found[new], before[new]

    def _open(
        self,
        replicate: Integers,
        coarse: Integers,
        low: Floats,
        high: Floats,
        below: Floats,
        count: Floats,
    ) -> None:
        """Choose the windows to collect: all that a replicate has if they fit, else the small."""
        windows = np.bincount(replicate)[replicate]
        load = np.bincount(replicate, count)[replicate]
        crowded = (load > MOST_COLLECTED) & (count * windows > MOST_COLLECTED)
        self.fine_bins = max(_FINE_BINS // int(windows.max(initial=1)), _LEAST_FINE_BINS)
        self.refined = np.flatnonzero(crowded)
        offset = np.where(crowded, (np.cumsum(crowded) - 1) * self.fine_bins, -1)
        self.windows = Windows(
            *map(read_only, (replicate, coarse, low, high, offset, below, count))
        )

    def request(self) -> _Request:
        return _Request(self.values, self.axis, self.windows, self.fine_bins, self.whole)

    def _settle(self, settled: Flags, answers: Floats) -> None:
        self.quantiles.reshape(-1)[self.cells[settled]] = answers
        self.cells, self.targets = self.cells[~settled], self.targets[~settled]
        self.owners = self.owners[~settled]

    def advance(self, fine: _Fine) -> None:
        """Answer from the collected windows, and narrow the others."""
        windows = self.windows
        room = np.where(windows.offset < 0, windows.size, 0).astype(np.int64)
        limits = np.cumsum(room)
        starts, ends, items = limits - room, limits - room, np.empty((limits[-1], 2))
        while fine.collected:
            selection.distribute(read_only(fine.collected.pop()), ends, limits, items)
        ready = windows.offset[self.owners] < 0
        owners, targets = self.owners[ready], self.targets[ready]
        self._settle(ready, selection.select(items, starts, ends, windows, owners, targets))
        if not self.cells.size:
            return
        bins = np.require(fine.bins, requirements="W").reshape(-1, self.fine_bins, 4)
        self.owners = windows.offset[self.owners] // self.fine_bins
        histogram, position, below = self._descend(bins, windows.below[self.refined])
        _, count, low, high = bins[histogram, position].T
        tied = low == high
        self._settle(tied[self.owners], low[self.owners[tied[self.owners]]])
        self.owners, self.whole = (np.cumsum(~tied) - 1)[self.owners], False
        parent = self.refined[histogram]
        fields = (windows.replicate[parent], windows.coarse[parent], low, high, below, count)
        self._open(*(values[~tied] for values in fields))


def weighted_summaries(
    sample: Sample,
    sources: Sequence[Values],
    probabilities: ArrayLike,
    *,
    guesses: Sequence[ArrayLike | None] | None = None,
) -> list[Distribution]:
    """The quantiles, means and total weights of several distributions, in the same folds.

    Parameters
    ----------
    sources
        For each distribution, a function that gives a chunk's values: see `Values`.
    probabilities
        (G,) in [0, 1], in any order.
    guesses
        For each distribution, values near its quantiles, such as the full sample's. They save a
        fold and never change the answer.
    """
    shares = np.asarray(probabilities, np.float64).ravel()
    order = np.argsort(shares)
    hints = list(guesses or [None] * len(sources))
    unknown = [i for i, hint in enumerate(hints) if hint is None]
    if unknown:
        ranges = _histograms(sample, [sources[i] for i in unknown], [_ONE_BIN] * len(unknown))
        for i, summary in zip(unknown, ranges, strict=True):
            hints[i] = [summary.moments[LEAST].min(), summary.moments[GREATEST].max()]
    axes = [_axis(np.asarray(hint), _coarse_bins(sample.n)) for hint in hints]
    searches = []
    for values, axis, coarse in zip(sources, axes, _histograms(sample, sources, axes), strict=True):
        coarse.bins = np.require(coarse.bins, requirements="W")
        searches.append(_Search(values, axis, coarse, shares[order]))
    while unfinished := [search for search in searches if search.cells.size]:
        start = partial(_empty_fine, [len(s.refined) * s.fine_bins for s in unfinished])
        requests = [search.request() for search in unfinished]
        results = sample.fold_into(start, _add_fine, requests, sample.replicates)
        for search, fine in zip(unfinished, results, strict=True):
            search.advance(fine)
    restore = np.argsort(order)
    return [Distribution(s.quantiles[:, restore], s.mean, s.total) for s in searches]


def weighted_quantiles(sample: Sample, values: Values, probabilities: ArrayLike) -> Floats:
    """(R, G) exact weighted quantiles of one distribution: see `weighted_summaries`."""
    return weighted_summaries(sample, [values], probabilities)[0].quantiles
