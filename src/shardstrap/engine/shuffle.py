"""Moving rows between partitions so that each group lies in one, within the memory budget."""

from collections.abc import Callable
from functools import partial
from math import ceil

import numpy as np

from shardstrap.engine.part_store import Job, PartStore, StoredPart
from shardstrap.engine.parts import Part, concatenate

_MOST_BUCKETS = 128


def _split(
    name: str, drop: tuple[str, ...], part: Part, divisor: int, buckets: int
) -> Callable[[int], Part]:
    part = part.without(*drop)
    bucket = (part[name].astype(np.int64) // divisor % buckets).astype(np.uint8)
    order = np.argsort(bucket, kind="stable")
    ends = np.concatenate(([0], np.cumsum(np.bincount(bucket, minlength=buckets))))
    return lambda index: part.take(order[ends[index] : ends[index + 1]])


def _join(drop: tuple[str, ...], *parts: Part) -> Callable[[int], Part]:
    return lambda index: concatenate([part.without(*drop) for part in parts])


def _runs(parts: list[StoredPart], rows: int) -> list[Job]:
    """Jobs that join neighbouring partitions up to about `rows` rows."""
    runs: list[list[StoredPart]] = []
    filled = rows
    for part in parts:
        if filled >= rows:
            runs.append([])
            filled = 0
        runs[-1].append(part)
        filled += part.rows
    return [Job(tuple(run)) for run in runs]


def shuffle(
    store: PartStore,
    parts: list[StoredPart],
    name: str,
    drop: tuple[str, ...],
    rows: int,
    largest_code: int,
) -> list[StoredPart]:
    """Partitions of about `rows` rows, each with all the rows of its codes, in their order.

    This is a radix split: a bucket that is still too large is split again on the next digit of
    the code, until it holds a single code.
    """
    finished: list[StoredPart] = []
    pending, join = [(parts, 1)], partial(_join, drop)
    while pending:
        bucket, divisor = pending.pop()
        total = sum(part.rows for part in bucket)
        if total <= 2 * rows or divisor > largest_code:
            finished += store.make("Grouping rows", join, [Job(tuple(bucket))])[0]
            continue
        count = min(ceil(total / rows), _MOST_BUCKETS)
        jobs = [Job((part, divisor, count), count) for part in bucket]
        pieces = store.make("Grouping rows", partial(_split, name, drop), jobs)
        split = [[row[i] for row in pieces if row[i].rows] for i in range(count)]
        small = [b for b in split if 0 < sum(part.rows for part in b) <= 2 * rows]
        joined = store.make("Grouping rows", join, [Job(tuple(b)) for b in small])
        finished += [part for (part,) in joined]
        for large in (b for b in split if sum(part.rows for part in b) > 2 * rows):
            joined = store.make("Grouping rows", join, _runs(large, rows))
            pending.append(([part for (part,) in joined], divisor * count))
        store.discard([piece for row in pieces for piece in row])
    return finished
