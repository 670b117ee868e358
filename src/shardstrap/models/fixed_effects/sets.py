"""The sets of fixed effects in a sample: their levels, and the order of rows that a fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from shardstrap.arrays import Flags, Integers, read_only
from shardstrap.engine.partitions.partition import TOGETHER, Partition
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.models.glm.separation import Extremes
from shardstrap.phrases import counted

#: The prepared array (rows, sets) of each row's codes, and the one that `arrange` adds.
ABSORBED, LEVELS = "absorbed", "absorbed levels"

#: A set with fewer levels is not worth moving rows for, and its groups would make long chunks.
FEWEST_ELIMINATED = 100
_MOST_SINGLETON_ROUNDS = 30


@dataclass(frozen=True)
class Sets:
    """Sets of fixed effects, with levels numbered from zero in `ABSORBED`.

    Attributes
    ----------
    eliminated
        The position of the set by which rows are sorted into groups, if any.
    """

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    eliminated: int | None

    @property
    def others(self) -> list[int]:
        """The positions of the sets that are not eliminated."""
        return [k for k in range(len(self.sizes)) if k != self.eliminated]

    @property
    def solved(self) -> int:
        """L, the levels of those sets."""
        return sum(self.sizes[k] for k in self.others)

    @property
    def starts(self) -> Integers:
        """Where each set's levels begin among those of all sets."""
        return np.cumsum([0, *self.sizes[:-1]])


def group_edges(rows: Chunk | Partition) -> Integers:
    """Where each group begins, and where the last ends. Empty if no set is eliminated."""
    if TOGETHER not in rows:
        return read_only(np.empty(0, np.int64))
    return read_only(np.flatnonzero(np.diff(rows[TOGETHER], prepend=-1, append=-1)))


@dataclass(frozen=True)
class _Codes:
    columns: list[Integers]

    def merge(self, other: "_Codes") -> "_Codes":
        pairs = zip(self.columns, other.columns, strict=True)
        return _Codes([_distinct(np.append(*pair)) for pair in pairs])


def _distinct(codes: Integers) -> Integers:
    dense = codes.max(initial=0) <= 4 * len(codes)
    return np.flatnonzero(np.bincount(codes)) if dense else np.unique(codes)


def _codes_in_use(chunk: Chunk) -> _Codes:
    return _Codes([_distinct(column) for column in chunk[ABSORBED].T])


def _renumbered(partition: Partition, used: list[Integers], sets: Sets) -> Partition:
    codes = np.array(partition[ABSORBED], np.int64)
    for column, own in zip(codes.T, used, strict=True):
        if own[-1] >= len(own):
            column[:] = np.searchsorted(own, column)
    others = sets.others
    levels = codes[:, others] + np.cumsum([0, *(sets.sizes[k] for k in others)])[:-1]
    groups = {} if sets.eliminated is None else {"absorbed group": codes[:, sets.eliminated]}
    return partition.with_arrays(**{ABSORBED: codes, LEVELS: levels}, **groups)


def _in_groups(partition: Partition) -> Partition:
    groups = partition["absorbed group"]
    marked = partition.without("absorbed group").with_arrays(**{TOGETHER: groups})
    return marked.take(np.argsort(groups, kind="stable")) if (np.diff(groups) < 0).any() else marked


def arrange(sample: Sample, names: Sequence[str]) -> tuple[Sample, Sets]:
    """Number the levels in `ABSORBED`, and put the rows of the largest set's levels together."""
    used = sample.fold(_codes_in_use, chunk_rows=WHOLE).columns
    sizes = tuple(len(codes) for codes in used)
    largest = int(np.argmax(sizes)) if max(sizes) >= FEWEST_ELIMINATED else None
    sets = Sets(tuple(names), sizes, largest)
    sample = sample.transform(partial(_renumbered, used=used, sets=sets))
    if largest is not None:
        sample = sample.regroup("absorbed group").transform(_in_groups)
    return sample, sets


def _level_counts(chunk: Chunk, sets: Sets, passed: Flags, y: str | None) -> tuple[Integers, int]:
    """By level, the rows with weight, and with some `y`, that are in no level of `passed`."""
    levels = chunk[ABSORBED] + sets.starts
    weighted, inside = chunk.weights[:, 0] > 0, passed[levels].any(axis=1)
    counted = weighted & ~inside & (True if y is None else chunk[y] != 0)
    counts = np.bincount(levels[counted].ravel(), minlength=len(passed))
    return counts, int(np.count_nonzero(weighted & inside))


def _unit_range(chunk: Chunk, sets: Sets) -> Extremes:
    low, high = np.full(sum(sets.sizes), 2**62), np.full(sum(sets.sizes), -1)
    for levels in (chunk[ABSORBED] + sets.starts).T:
        np.minimum.at(low, levels, chunk.units)
        np.maximum.at(high, levels, chunk.units)
    return Extremes(low, high)


@dataclass(frozen=True)
class Census:
    """What the fixed effects use up.

    Attributes
    ----------
    singletons
        Rows that are alone in a level, or become so once other such rows are set aside.
    parameters
        About how many effects are fitted to rows of several units.
    """

    singletons: int
    parameters: int
    notes: list[str]


def take_census(sample: Sample, sets: Sets, *, nonzero: str | None = None) -> Census:
    """Count the singletons, and the levels in which the array `nonzero` is always zero."""
    count = partial(sample.fold, _level_counts, sets, chunk_rows=WHOLE)
    alone = np.zeros(sum(sets.sizes), np.bool_)
    rows, singletons = present, _ = count(alone, None)
    for _ in range(_MOST_SINGLETON_ROUNDS):
        if not (rows == 1).any():
            break
        alone |= rows == 1
        rows, singletons = count(alone, None)
    notes = [f"Absorbed the fixed effects of {_levels(sets, present > 0)}."]
    if singletons:
        notes.append(
            f"{'At least ' * bool((rows == 1).any())}{singletons:,} "
            f"{'row is a singleton' if singletons == 1 else 'rows are singletons'}, alone in a "
            "level of the fixed effects. Such rows are fitted exactly, and do not affect the "
            "coefficients."
        )
    if nonzero is not None:
        empty = (present > 0) & (count(np.zeros_like(alone), nonzero)[0] == 0)
        if empty.any():
            notes.append(
                f"The outcome is always zero in the separated levels of {_levels(sets, empty)}. "
                f"Their {count(empty, None)[1]:,} rows are predicted exactly, and do not affect "
                "the coefficients."
            )
    shared = rows > 1
    if sample.clustered:
        units = sample.fold(_unit_range, sets, chunk_rows=WHOLE)
        shared &= units.high > units.low
    by_set = np.add.reduceat(shared, sets.starts, dtype=np.int64)
    return Census(singletons, int(np.maximum(by_set - 1, 0).sum()) + (not sample.clustered), notes)


def _levels(sets: Sets, chosen: Flags) -> str:
    counts = np.add.reduceat(chosen, sets.starts, dtype=np.int64).tolist()
    return ", ".join(
        f"{name} ({counted(count, 'level')})"
        for name, count in zip(sets.names, counts, strict=True)
        if count
    )
