"""Exact weighted quantiles and Gini coefficients of many cells.

A replicate changes the weights but never the order, so the rows are sorted once. One fold then
weighs short bins of them, and a second walks through the few bins that hold a quantile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shardstrap.arrays import Flags, Floats, Integers, frozen_floats, read_only
from shardstrap.engine.partitions.partition import Partition, concatenate
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.methods.estimate.kernels import cells as kernels
from shardstrap.models.weighted_quantiles.search import SHARE_TOLERANCE

_LEAST_BIN_ROWS, _MOST_BINS = 2048, 2**14
# Rows travel between partitions in ranges of values, about this many to a partition.
_RANGES_IN_A_PARTITION = 8


@dataclass(frozen=True, eq=False)
class Ordering:
    """The bins of a sample whose rows are sorted by `cell` and then by `x`."""

    starts: Integers

    @property
    def bins(self) -> int:
        return int(self.starts[-1])

    def by_cell(self, values: Floats) -> Floats:
        """The sums of (bins, ...) values over each cell."""
        return np.add.reduceat(values, self.starts[:-1])

    def below(self, values: Floats) -> Floats:
        """For each bin, the sum of (bins, R) values over its cell's earlier bins."""
        below, counts = np.zeros_like(values), np.diff(self.starts)
        for first, count in zip(self.starts[:-1][counts > 1], counts[counts > 1], strict=True):
            below[first + 1 : first + count] = values[first : first + count - 1].cumsum(axis=0)
        return below

    def ginis(self, sums: Floats) -> Floats:
        """(cells, R) from the (bins, 3, R) sums of `add_bins`."""
        weight, total, pairs = sums.swapaxes(0, 1)
        scale = self.by_cell(weight) * self.by_cell(total)
        largest = self.by_cell(pairs + 2 * total * self.below(weight))
        return np.asarray(largest / np.where(scale > 0, scale, np.nan) - 1)

    def quantiles(self, sample: Sample, weight: Floats, shares: Floats) -> Floats:
        """(cells, R, U) from the bins' (bins, R) weights and (cells, U) rising shares."""
        targets = frozen_floats(shares - SHARE_TOLERANCE)
        where, need = kernels.locate(frozen_floats(weight), read_only(self.starts), targets)
        wanted = np.zeros(self.bins + 1, bool)
        wanted[where] = True
        start = partial(zeros, where.shape, weight.shape)
        answers, _ = sample.fold_into(start, _walk, wanted, where, need)
        return np.where(where < 0, np.nan, answers)


def zeros(*shapes: tuple[int, ...]) -> tuple[Floats, ...]:
    """The start of a fold into several arrays."""
    return tuple(map(np.zeros, shapes))


def _walk(
    sums: tuple[Floats, Floats], chunk: Chunk, wanted: Flags, where: Integers, need: Floats
) -> None:
    if wanted[chunk["bin"]].any():  # Otherwise no weight is ever drawn for these rows.
        rows = chunk["cell"], chunk["bin"], chunk["x"], chunk.weights
        kernels.walk(sums[0], sums[1], *rows, read_only(where), read_only(need))


def sort_sample(
    sample: Sample, arrays: Sequence[str], cells: int, partition_rows: int | None
) -> tuple[Sample, Ordering]:
    """The sample once for each of `arrays`, sorted by it. Copy j's cells start at j x `cells`.

    `partition_rows` is None if the sample is in one partition.
    """
    sample, cells = sample.transform(partial(_stack, arrays, cells)), cells * len(arrays)
    edges, starts = np.empty((0, 3)), np.zeros(cells + 1, np.int64)
    if partition_rows is not None:
        every = max(partition_rows // _RANGES_IN_A_PARTITION, 1)
        edges = np.concatenate(sample.fold(_some_rows, every, chunk_rows=WHOLE))
        edges = edges[np.lexsort(edges.T[::-1])]
        starts = np.searchsorted(edges[:, 0], np.arange(cells + 1))
    sample = sample.transform(partial(_with_ranges, frozen_floats(edges[:, 1:]), starts))
    sizes = sample.fold(_range_sizes, len(edges) + cells, chunk_rows=WHOLE)
    bin_rows = max(_LEAST_BIN_ROWS, sample.n // _MOST_BINS)
    firsts = np.concatenate(([0], np.cumsum(np.maximum(-(-sizes // bin_rows), 1))))
    same = arrays if len(arrays) == 1 else ()  # A lone array is `x` itself, so it moves only once.
    sample = sample.regroup("range", drop=same).transform(partial(_sorted, firsts, bin_rows, same))
    return sample, Ordering(firsts[starts + np.arange(cells + 1)])


def _stack(arrays: Sequence[str], cells: int, partition: Partition) -> Partition:
    copies = [
        partition.with_arrays(
            x=partition[name], cell=partition["cell"] + at * cells if at else partition["cell"]
        )
        for at, name in enumerate(arrays)
    ]
    return concatenate(copies)


def _ties(positions: Integers) -> Integers:
    """A pseudo-random number for each row, which splits long runs of one value."""
    mixed = positions.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return read_only((mixed >> np.uint64(24)).astype(np.int64))


def _some_rows(chunk: Chunk, every: int) -> list[Floats]:
    ties = _ties(chunk["position"])
    at = np.flatnonzero(ties % every == 0)
    values = np.nan_to_num(chunk["x"][at], nan=np.inf)
    return [np.column_stack([chunk["cell"][at], values, ties[at]])]


def _with_ranges(edges: Floats, starts: Integers, partition: Partition) -> Partition:
    ranges = cell = partition["cell"]
    if len(edges):
        ties = _ties(partition["position"])
        below = kernels.count_below(cell, partition["x"], ties, read_only(edges), read_only(starts))
        ranges = cell + below
    return partition.without("position").with_arrays(range=ranges)


def _range_sizes(chunk: Chunk, count: int) -> Integers:
    return np.bincount(chunk["range"], minlength=count)


def _sorted(
    firsts: Integers, bin_rows: int, same: Sequence[str], partition: Partition
) -> Partition:
    sizes = np.bincount(partition["range"])
    starts = np.cumsum(sizes) - sizes
    # Rows go to their range first, and then within it, since both steps stay in the cache.
    places = kernels.places_by_code(partition["range"], starts)
    named = partition.without("range").arrays
    arrays: list[NDArray[Any]] = [*named.values(), partition.units, partition.sampling]
    varying = [at for at, array in enumerate(arrays) if _varies(array)]
    for at in varying:
        array, arrays[at] = arrays[at], np.empty_like(arrays[at])
        arrays[at][places] = array
    *values, units, sampling = arrays
    moved, bins = dict(zip(named, values, strict=True)), places
    for number in np.flatnonzero(sizes):
        rows = slice(starts[number], starts[number] + sizes[number])
        order = np.argsort(moved["x"][rows])
        for at in varying:
            arrays[at][rows] = arrays[at][rows].take(order, axis=0)
        bins[rows] = firsts[number] + np.arange(sizes[number]) // bin_rows
    return Partition({**moved, **dict.fromkeys(same, moved["x"]), "bin": bins}, units, sampling)


def _varies(array: NDArray[Any]) -> bool:
    return bool((array[:1024] != array[:1]).any() or (array != array[:1]).any())
