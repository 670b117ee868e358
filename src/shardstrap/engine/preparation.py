"""From surveyed rows to the prepared sample, in either layout."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.data.columns import Column
from shardstrap.data.survey import Piece, Survey
from shardstrap.engine.part_store import Job, PartStore
from shardstrap.engine.partitioned import PartitionedRows
from shardstrap.engine.parts import Part, concatenate
from shardstrap.engine.plan import Plan, Workload
from shardstrap.engine.sample import ResidentRows


@dataclass(frozen=True)
class Preparation:
    """How a method turns rows into arrays, and what running on them costs.

    `build` maps a frame of kept rows to arrays (NumPy or CSR) with as many rows. It travels to
    the workers, and must treat each row alone: the frames are cut differently in each layout.
    """

    build: Callable[[pd.DataFrame], Mapping[str, Any]]
    workload: Workload


@dataclass(frozen=True)
class Builder:
    """A method's `build`, with the columns that give each row its unit and sampling weight."""

    build: Callable[[pd.DataFrame], Mapping[str, Any]]
    weights: str | None
    cluster: Column | None

    def part(self, frame: pd.DataFrame, first: int) -> Part:
        """The prepared rows of a frame that starts at this position among the kept rows."""
        rows = len(frame)
        return Part(
            self.build(frame),
            np.arange(first, first + rows) if self.cluster is None else self.cluster.codes(frame),
            np.ones(rows) if self.weights is None else frame[self.weights].to_numpy(np.float64),
        )

    def whole(self, placed: tuple[Piece, int]) -> Part:
        """One part for the whole of a piece."""
        piece, first = placed
        return self.part(piece.load(), first)

    def slices(self, piece: Piece, first: int, count: int) -> Callable[[int], Part]:
        """A maker of `count` equal parts, since a design can be far wider than its columns."""
        frame = piece.load()

        def make(index: int) -> Part:
            start, stop = index * len(frame) // count, (index + 1) * len(frame) // count
            return self.part(frame.iloc[start:stop], first + start)

        return make


def _placed(survey: Survey) -> list[tuple[Piece, int]]:
    """The pieces that keep any rows, each with the position of its first."""
    pieces = [piece for piece in survey.pieces if piece.rows]
    return list(zip(pieces, accumulate((piece.rows for piece in pieces), initial=0), strict=False))


def prepare_resident(
    survey: Survey, builder: Builder, plan: Plan, run: Callable[..., list[Any]]
) -> ResidentRows:
    """The whole sample as one part in this process."""
    return ResidentRows(concatenate(run(builder.whole, _placed(survey))), plan.kept_cells)


def prepare_partitioned(
    survey: Survey, builder: Builder, plan: Plan, store: PartStore
) -> PartitionedRows:
    """The sample as partitions that the workers read, build and keep."""
    jobs = []
    for piece, first in _placed(survey):
        count = ceil(piece.rows / plan.partition_rows)
        jobs.append(Job((piece, first, count), count))
    made = store.make("Preparing partitions", partial(Builder.slices, builder), jobs)
    parts = [part for parts in made for part in parts]
    return PartitionedRows(store, parts, plan.partition_rows, store.window)
