"""The order of a categorical's levels, and how it travels with the rows."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats
from shardstrap.errors import DataError

_KEY = "shardstrap.conventions"


@dataclass(frozen=True)
class Order:
    """The declared levels of a column, lowest first. Empty if parts of the data disagree."""

    levels: tuple[Any, ...]

    @property
    def natural(self) -> bool:
        """Whether sorting the values gives the same order."""
        return bool(self.levels) and all(a < b for a, b in itertools.pairwise(self.levels))

    def ranks(self, values: Any, name: str) -> Floats:
        """The position of each of `values`, from 0; NaN for a missing one."""
        if not self.levels:
            raise DataError(
                f"Column {name!r} is an ordered categorical, but the parts of the data do not "
                "agree on its order. Save every part with the same categories."
            )
        ranks = pd.Index(self.levels).get_indexer(values)
        for row in np.flatnonzero((ranks < 0) & ~np.asarray(pd.isna(values)))[:1]:
            raise DataError(
                f"{str(values[row])!r} has no place in the order of {name!r}, which is "
                f"{' < '.join(map(str, self.levels[:30]))}. Use one of these levels."
            )
        return np.where(ranks < 0, np.nan, ranks)


def joint_order(chains: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
    """The one order that agrees with each of `chains`; empty if there is none, or several.

    Examples
    --------
    >>> joint_order([("low", "mid"), ("mid", "high")]), joint_order([("a", "b"), ("a", "c")])
    (('low', 'mid', 'high'), ())
    """
    below: dict[Any, set[Any]] = defaultdict(set)
    for chain in chains:
        for position, level in enumerate(chain):
            below[level].update(chain[max(position - 1, 0) : position])
    try:
        levels = tuple(TopologicalSorter(below).static_order())
    except CycleError:
        return ()
    return levels if all(a in below[b] for a, b in itertools.pairwise(levels)) else ()


@dataclass(frozen=True)
class Conventions:
    """What the values of a frame do not show: orders, and how to read a date like 01/02/2024.

    `dated` are the columns of text in which a label equals any other spelling of its date.
    """

    orders: Mapping[str, Order] = field(default_factory=dict)
    day_first: Mapping[str, bool] = field(default_factory=dict)
    dated: tuple[str, ...] = ()

    def attrs(self) -> dict[str, Any]:
        """The `attrs` of a frame that follows them. They survive slicing and `assign`."""
        return {_KEY: self} if self.orders or self.day_first or self.dated else {}

    def __deepcopy__(self, memo: Any) -> Conventions:
        return self  # pandas copies a frame's attrs at every step.


def conventions_of(frame: pd.DataFrame) -> Conventions:
    """The conventions that the profile gave a frame."""
    found: Conventions = frame.attrs.get(_KEY) or Conventions()
    return found
