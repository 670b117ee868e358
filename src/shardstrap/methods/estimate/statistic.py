"""Every statistic of every cell, under R weight vectors, from two folds at most."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from shardstrap.arrays import Floats, Integers, frozen_floats
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.methods.estimate.groups import Cells
from shardstrap.methods.estimate.kernels import cells as kernels
from shardstrap.methods.estimate.options import Request
from shardstrap.methods.estimate.ordering import Ordering, zeros

#: An array whose weighted sum is the sum of the units' bootstrap weights.
UNIT_SHARE = "unit share"
#: How many sums each kind of statistic is a function of.
_SUMS = {"mean": 2, "total": 1, "ratio": 2, "sd": 3}


NONE = frozen_floats([])


def arguments(request: Request, cells: Cells, chunk: Chunk) -> tuple[Floats, Floats]:
    """A statistic's values in a chunk, and a ratio's divisors, which are otherwise empty."""
    x, *divisors = (chunk[cells.array(argument)] for argument in request.arguments)
    return x, divisors[0] if divisors else NONE


@dataclass(frozen=True, eq=False)
class Statistic:
    """The requested statistics, as a function of the weights.

    Attributes
    ----------
    centres
        (requests, cells) values near each cell's mean. Sums are taken about them, so that a
        spread loses no digits to a large mean.
    units
        If totals are scaled so that the bootstrap weights add up to the number of units: that.
    sorted_arrays, ordering
        The arguments of quantiles and Ginis, by which the sample's copies are sorted.
    """

    requests: tuple[Request, ...]
    cells: Cells
    centres: Floats
    units: float | None = None
    sorted_arrays: tuple[str, ...] = ()
    ordering: Ordering | None = None

    @property
    def width(self) -> int:
        """The number of sums in a cell."""
        return sum(_SUMS.get(r.kind, 0) for r in self.requests) + (self.units is not None)

    @property
    def shares(self) -> Floats:
        """All the u that any statistic asks for, rising."""
        return np.unique([share for request in self.requests for share in request.shares])

    @property
    def sorted_cells(self) -> int:
        return len(self.cells) * max(len(self.sorted_arrays), 1)

    def __call__(self, sample: Sample) -> Replicates:
        return self.finish(sample, *self.fold(sample))

    def finish(self, sample: Sample, sums: Floats, bins: Floats) -> Replicates:
        """The values, from what `fold` returned for this sample."""
        ginis = quantiles = None
        if self.ordering is not None and bins.shape[1] > 1:
            ginis = self.ordering.ginis(bins).T
        if self.ordering is not None and len(shares := self.shares):
            every = np.broadcast_to(shares, (self.sorted_cells, len(shares)))
            quantiles = self.ordering.quantiles(sample, bins[:, 0], every).swapaxes(0, 1)
        return Replicates({"values": self.values(sums.transpose(2, 0, 1), ginis, quantiles)})

    def fold(self, sample: Sample) -> tuple[Floats, Floats]:
        """The cells' sums (cells, F, R), and the bins' (bins, 1 or 3, R)."""
        bins = 0 if self.ordering is None else self.ordering.bins
        depth = 3 if any(request.kind == "gini" for request in self.requests) else 1
        shapes = (
            (self.sorted_cells, self.width, sample.replicates),
            (bins, depth, sample.replicates),
        )
        sums, binned = sample.fold_into(partial(zeros, *shapes), self._add)
        return sums, binned

    def _add(self, sums: tuple[Floats, ...], chunk: Chunk) -> None:
        self.add_sums(sums[0], chunk, chunk["cell"])
        if self.ordering is not None:
            kernels.add_bins(sums[1], chunk["bin"], chunk["x"], chunk.weights)

    def add_sums(self, sums: Floats, chunk: Chunk, places: Integers) -> None:
        """Add each row to sums[place], which is (F, R), for the statistics that need no order."""
        first, cell, weights = 0, chunk["cell"], chunk.weights
        if self.units is not None:
            kernels.add_sums(
                sums, 0, first := 1, places, cell, chunk[UNIT_SHARE], NONE, NONE, weights
            )
        for request, own in zip(self.requests, self.centres, strict=True):
            if count := _SUMS.get(request.kind, 0):
                centred = request.kind in ("mean", "sd")
                centres = frozen_floats(np.resize(own, self.sorted_cells)) if centred else NONE
                x, y = arguments(request, self.cells, chunk)
                kernels.add_sums(sums, first, count, places, cell, x, y, centres, weights)
                first += count

    def values(self, sums: Floats, ginis: Floats | None, quantiles: Floats | None) -> Floats:
        """(R, cells, points), with one point for each statistic, or for each u of a curve.

        `sums` is (R, sorted cells, F), `ginis` (R, sorted cells), `quantiles` (R, sorted cells, U).
        """
        count = len(self.cells)
        features: Iterator[Floats] = iter(np.moveaxis(sums[:, :count], 2, 0))
        scale = (
            1.0
            if self.units is None
            else self.units / _positive(next(features).sum(axis=1))[:, None]
        )
        points = []
        for request, centres in zip(self.requests, self.centres, strict=True):
            own = [next(features) for _ in range(_SUMS.get(request.kind, 0))]
            if request.ordered:
                first = count * self.sorted_arrays.index(self.cells.array(request.arguments[0]))
                copy = slice(first, first + count)
            if request.kind == "total":
                points.append(own[0] * scale)
            elif request.kind == "ratio":
                points.append(own[0] / np.where(own[1] != 0, own[1], np.nan))
            elif request.kind == "mean":
                points.append(centres + own[0] / _positive(own[1]))
            elif request.kind == "sd":
                weight = _positive(own[1])
                points.append(np.sqrt(np.maximum(own[2] / weight - (own[0] / weight) ** 2, 0.0)))
            elif request.kind == "gini":
                assert ginis is not None
                points.append(ginis[:, copy])
            else:
                assert quantiles is not None
                points += [quantiles[:, copy, u] for u in self.shares.searchsorted(request.shares)]
        return np.stack(points, axis=2)


def _positive(weight: Floats) -> Floats:
    return np.where(weight > 0, weight, np.nan)
