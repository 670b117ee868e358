"""The fold as one worker sees it: a kernel run over the weighted chunks of some partitions."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar, cast

import numpy as np

from shardstrap.arrays import Floats, read_only
from shardstrap.engine.executors.interrupt import check_interrupt
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.summaries import merge
from shardstrap.engine.weights.blocks import LeftOut
from shardstrap.engine.weights.designs import DesignedBlock

T = TypeVar("T")

#: `chunk_rows` that gives a kernel each partition whole.
WHOLE = 2**62
#: Weights in a chunk (1 MB): near the cache's size, and enough work to hide a Python call.
CHUNK_CELLS = 2**17
_MOST_CHUNK_ROWS = 2**14

# glibc hands freed megabytes back to the system, and faulting them in again for the next chunk
# costs four times as much as drawing its weights. Freeing one larger block, never touched,
# raises its threshold for that.
np.empty(30 * 2**20, np.uint8)


class Spent:
    """What the chunks of a dropped view kept, freed one array at a time as new ones are made.

    The allocator then reuses the memory. Freed at once, it would go back to the system, and
    touching it again can take a third of a refit's time.
    """

    def __init__(self) -> None:
        self._values: list[Any] = []

    def replace(self, chunks: Sequence["Chunk"]) -> None:
        """Take over what these chunks kept, and free what is left of the earlier ones."""
        kept = [chunk.kept() for chunk in chunks]
        self._values = [value for _, remembered in kept for value in remembered]
        self._values += [weights for weights, _ in kept]

    def free_one(self) -> None:
        with suppress(IndexError):
            self._values.pop()


class Chunk:
    """Some rows of the sample, with the weights of a block of R replicates.

    `chunk[name]` is a prepared array, rows first. Everything is read-only.
    """

    def __init__(
        self, partition: Partition, weigh: Callable[[Partition], Floats], keep: Spent | None
    ) -> None:
        self.partition = partition
        self.rows = partition.rows
        self.units = partition.units
        self.sampling = partition.sampling
        self._weigh = weigh
        self._weights: Floats | None = None
        self._memory: dict[Hashable, Any] = {}
        self._keep = keep

    def __getitem__(self, name: str) -> Any:
        return self.partition.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.partition.arrays

    @property
    def weights(self) -> Floats:
        """(rows, R) sampling weights times bootstrap weights, made on first use."""
        if self._weights is None:
            if self._keep is not None:
                self._keep.free_one()
            self._weights = read_only(self._weigh(self.partition))
        return self._weights

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, kept for this sample's later folds if the sample is small."""
        if self._keep is None:
            return compute()
        if key not in self._memory:
            self._keep.free_one()
            self._memory[key] = compute()
        return cast(T, self._memory[key])

    def kept(self) -> tuple[Floats | None, list[Any]]:
        """The weights, if they were made, and the values that were remembered."""
        return self._weights, list(self._memory.values())


@dataclass(frozen=True)
class Weighting:
    """The weights that a view of the sample carries.

    `block` is None for the point estimate. `masks` name boolean arrays; where one is false the
    weight is zero.
    """

    block: DesignedBlock | LeftOut | None = None
    masks: tuple[str, ...] = ()

    @property
    def replicates(self) -> int:
        return 1 if self.block is None else len(self.block.replicates)

    @property
    def chunk_rows(self) -> int:
        # A power of two, so that a shrinking block of replicates reuses the same few splits.
        fitting = max(CHUNK_CELLS // max(self.replicates, 1), 256)
        return min(1 << (fitting.bit_length() - 1), _MOST_CHUNK_ROWS)

    def chunks(
        self, partition: Partition, rows: int | None, *, keep: Spent | None = None
    ) -> Iterator[Chunk]:
        """The partition's chunks of at most `rows` rows. With `keep`, they remember values."""
        block = self.block
        weigher = None if block is None else cache(partial(block.weigher, partition))

        def weigh(view: Partition) -> Floats:
            sampling = view.sampling
            for mask in self.masks:
                sampling = sampling * view[mask]
            if weigher is None:
                return sampling.reshape(-1, 1)
            return weigher()(view, sampling)

        return (Chunk(view, weigh, keep) for view in partition.split(rows or self.chunk_rows))


@dataclass(frozen=True)
class Fold:
    """A kernel with its arguments. With `start`, the kernel adds to that summary in place."""

    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]
    chunk_rows: int | None
    start: Callable[[], Any] | None = None

    def over(self, chunks: Iterable[Chunk]) -> Any:
        """The merged summary of these chunks."""
        summary = None if self.start is None else self.start()
        for chunk in chunks:
            check_interrupt()
            if self.start is None:
                summary = merge(summary, self.kernel(chunk, *self.arguments))
            else:
                self.kernel(summary, chunk, *self.arguments)
        return summary
