"""What a shard returns, and the reducer that puts shards together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shardstrap.arrays import Flags, Floats
from shardstrap.errors import RunError


@dataclass(frozen=True)
class Replicates:
    """A block's output: (R, ...) arrays by name, and for each replicate why it failed or None.

    Only `failures` makes a replicate count as failed. A NaN in `values` stays a NaN.
    """

    values: Mapping[str, Floats]
    failures: Sequence[str | None] | None = None


@dataclass(frozen=True)
class Draws:
    """All replicates in order: (B, ...) arrays by name, with NaN rows for those that failed."""

    values: dict[str, Floats]
    failures: dict[int, str]
    count: int

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]

    @property
    def ok(self) -> Flags:
        """(B,) whether each replicate succeeded."""
        mask = np.ones(self.count, bool)
        mask[list(self.failures)] = False
        return mask


def describe_failures(failures: Mapping[int, str]) -> str:
    """The commonest reasons, with their counts."""
    reasons = Counter(reason.rstrip(".") for _, reason in sorted(failures.items())).most_common()
    listed = "; ".join(f"{reason} ({count:,})" for reason, count in reasons[:3])
    return listed + (f"; and {len(reasons) - 3:,} other reasons" if len(reasons) > 3 else "")


class Reducer:
    """Collects shards in any order, and stops the run once too many replicates have failed."""

    def __init__(self, count: int, max_failed: float | None, advice: str) -> None:
        self._count = count
        self._max_failed = max_failed
        self._advice = advice
        self._values: dict[str, Floats] = {}
        self._failures: dict[int, str] = {}
        self._done = np.zeros(count, bool)

    def add(self, start: int, stop: int, shard: Replicates) -> None:
        """Take replicates `start` to `stop`, leaving any beyond the count."""
        size = min(stop, self._count) - start
        for name, array in shard.values.items():
            if len(array) != stop - start:
                raise ValueError(f"{name!r} has {len(array)} rows for {stop - start} replicates.")
            if name not in self._values:
                self._values[name] = np.full((self._count, *np.shape(array)[1:]), np.nan)
            self._values[name][start : start + size] = array[:size]
        for offset, reason in enumerate([] if shard.failures is None else shard.failures[:size]):
            if reason is not None:
                self._failures[start + offset] = reason
        self._done[start : start + size] = True
        failed = len(self._failures)
        if self._max_failed is None:
            return
        if failed > self._max_failed * self._count + 1e-9 or failed == self._count:
            raise RunError(
                f"{failed:,} of the first {int(self._done.sum()):,} replicates failed, which is "
                f"too many for {self._count:,} draws with max_failed={self._max_failed:g}: "
                f"{describe_failures(self._failures)}. {self._advice}"
            )

    def missing(self, block: int) -> list[range]:
        """The replicates not yet taken, in runs of at most `block`."""
        edges = np.flatnonzero(np.diff(np.concatenate(([True], self._done, [True]))))
        return [
            range(start, min(start + block, high))
            for low, high in edges.reshape(-1, 2).tolist()
            for start in range(low, high, block)
        ]

    def draws(self) -> Draws:
        """The assembled draws."""
        for array in self._values.values():
            array[list(self._failures)] = np.nan
        return Draws(self._values, dict(sorted(self._failures.items())), self._count)
