"""The partitioned layout: a fold is one round of tasks, merged as a tree."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from math import ceil
from typing import Any, TypeVar

import numpy as np

from shardstrap.engine.executors.base import Handle
from shardstrap.engine.executors.scheduling import map_tasks, run_in_order
from shardstrap.engine.fold import WHOLE, Chunk, Fold, Weighting
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.partitions.shuffle import shuffle
from shardstrap.engine.partitions.store import Job, PartitionStore, StoredPartition, cut, load
from shardstrap.engine.sample import Rows
from shardstrap.engine.summaries import merge, merge_all

T = TypeVar("T")

# A summary can take tens of megabytes. The driver merges about this many of a fold's, and workers
# merge the rest before that, so many at a time.
_DRIVER_SUMMARIES, _FAN_IN = 4, 16


def _fold_partitions(work: tuple[Fold, Weighting], *places: Any) -> Any:
    fold, weighting = work

    def chunks() -> Iterator[Chunk]:
        for place in places:
            yield from weighting.chunks(load(place), fold.chunk_rows)

    return fold.over(chunks())


def _transformed(
    function: Callable[[Partition], Partition], *partitions: Partition
) -> Callable[[int], Partition]:
    return lambda index: function(partitions[index])


def _largest(chunk: Chunk, name: str) -> list[int]:
    return [int(chunk[name].max(initial=0))]


def group_partitions(partitions: list[StoredPartition], count: int) -> list[list[StoredPartition]]:
    """At most `count` runs of neighbouring partitions, with about equal rows."""
    rows = np.array([partition.rows for partition in partitions])
    middles = np.cumsum(rows) - rows / 2
    groups: dict[int, list[StoredPartition]] = {}
    for partition, middle in zip(partitions, middles, strict=True):
        groups.setdefault(int(middle * count / max(rows.sum(), 1)), []).append(partition)
    return list(groups.values())


@dataclass(eq=False)
class PartitionedRows(Rows):
    """Stored partitions. This object stays on the driver; `lanes` bounds one fold's tasks."""

    store: PartitionStore
    partitions: list[StoredPartition]
    partition_rows: int
    lanes: int

    def __post_init__(self) -> None:
        self.partitions = [
            partition for partition in self.partitions if partition.rows
        ] or self.partitions[:1]
        self.n = sum(partition.rows for partition in self.partitions)
        groups: Sequence[Sequence[StoredPartition]] = self._neighbours()
        if self.store.folder is not None:
            groups = group_partitions(self.partitions, self.lanes)
        self._groups = [[partition.place for partition in group] for group in groups]

    def _neighbours(self) -> list[Sequence[StoredPartition]]:
        """Short runs of partitions that lie on one node, so that their task moves none."""
        size = self.store.neighbours(len(self.partitions))
        origins = groupby(self.partitions, lambda partition: partition.origin)
        return [run for _, together in origins for run in cut(list(together), size)]

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A partitioned sample stays on the driver: do not pass it to a task.")

    def fold(self, fold: Fold, weighting: Weighting) -> Any:
        executor, groups = self.store.executor, self._groups
        work = executor.share((fold, weighting))
        width = ceil(min(len(groups), self.lanes) / _DRIVER_SUMMARIES)
        total = None

        def launch(branch: Sequence[list[Any]]) -> list[Handle]:
            tasks = level = [executor.submit(_fold_partitions, work, *places) for places in branch]
            while len(level) > 1:
                level = [executor.submit(merge_all, *run) for run in cut(level, _FAN_IN)]
                tasks = tasks + level
            return tasks

        def receive(summary: Any) -> None:
            nonlocal total
            total = merge(total, summary)

        launches = (partial(launch, branch) for branch in cut(groups, width))
        run_in_order(executor, launches, ceil(self.lanes / width), receive)
        return total

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        return map_tasks(self.store.executor, function, items, self.lanes)

    def transform(self, function: Callable[[Partition], Partition]) -> Rows:
        jobs = [Job(tuple(run), len(run)) for run in self._neighbours()]
        made = self.store.make("Preparing partitions", partial(_transformed, function), jobs)
        return replace(self, partitions=[partition for run in made for partition in run])

    def regroup(self, name: str, drop: tuple[str, ...]) -> Rows:
        largest = max(self.fold(Fold(_largest, (name,), WHOLE), Weighting()))
        partitions = shuffle(self.store, self.partitions, name, drop, self.partition_rows, largest)
        return replace(self, partitions=partitions)
