"""Partitions: runs of rows small enough for one task, which any worker can load."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from shardstrap.data.formulas.needs import Role
from shardstrap.data.formulas.orders import Conventions, Order, joint_order
from shardstrap.data.formulas.values import Arrays
from shardstrap.data.profile.fingerprint import Digest, digest_rows
from shardstrap.data.profile.given import arrow_chunks, join_stored, stored_name, stored_type
from shardstrap.data.profile.selection import NUMBER, Kept, Selection
from shardstrap.data.reading.base import Mapper
from shardstrap.data.reading.cells import Cells, Spelling, read_cells
from shardstrap.data.reading.evidence import Evidence, merge_evidence
from shardstrap.data.reading.schema import Type, day_first, decide_type, join_cells, only_dates
from shardstrap.data.reading.segments import (
    RawChunk,
    SegmentSlice,
    changed,
    read_slice,
    read_together,
)

T = TypeVar("T")
Table = dict[str, list[Cells]]


@dataclass(frozen=True)
class Schema:
    """The type of each column, and what its values do not show."""

    types: Mapping[str, Type]
    conventions: Conventions

    def __getitem__(self, name: str) -> Type:
        return self.types[name]


@dataclass(frozen=True)
class Reader:
    """Turns stored chunks into the rows that one analysis keeps.

    `declared` are the columns that the user lists as text.
    """

    roles: Mapping[str, Role]
    declared: frozenset[str]
    selection: Selection
    profile_id: str

    @property
    def columns(self) -> list[str]:
        return list(self.roles)

    def add(self, table: Table, chunks: Iterable[RawChunk], schema: Schema | None = None) -> Table:
        """Parse chunks into the columns of `table`."""
        for chunk in chunks:
            for name, parts in table.items():
                as_text = schema is not None and schema[name] == "text"
                cells = chunk.cells(name, as_text=as_text, declared=name in self.declared)
                parts.append(_with_stored(cells, chunk, name))
        return table

    def gather(self, table: Table) -> dict[str, Evidence]:
        """The evidence on each column of a table."""
        as_given = self.selection.needs.as_given
        return {
            name: merge_evidence([_with_categories(part, as_given) for part in parts])
            for name, parts in table.items()
        }

    def schema(self, evidence: Mapping[str, Evidence]) -> Schema:
        needs, required = self.selection.needs, set(self.selection.required)
        amounts = set() if needs.as_given else {*required, *needs.optional} - {*needs.grouping}
        types: dict[str, Type] = {
            name: "text"
            if name in self.declared
            else decide_type(
                evidence[name], role, required=name in required, amount=name in amounts
            )
            for name, role in self.roles.items()
        }
        ordered = [name for name in types if "ordered" in evidence[name].traits]
        orders = {name: _order(evidence[name], types[name]) for name in ordered}
        firsts = {name: first for name in types if (first := day_first(evidence[name])) is not None}
        texts = {name for name, _, _ in needs.dates_named() if types[name] == "text"}
        dated = tuple(name for name in sorted(texts - self.declared) if only_dates(evidence[name]))
        return Schema(types, Conventions(orders, firsts, dated))

    def select(self, table: Table, schema: Schema, index: pd.Index) -> Kept:
        """Join the chunks and select the rows. Empties `table`, so that memory does not double."""
        gaps = {name for name, parts in table.items() if any(p.missing is not None for p in parts)}
        stored = {
            stored_name(name): array
            for name in (self.columns if self.selection.needs.as_given else ())
            if (array := join_stored(table[name])) is not None
        }
        arrays = {name: join_cells(table.pop(name), schema[name]) for name in self.columns}
        return self.selection.apply(
            Arrays(arrays | stored, index, schema.conventions.attrs()), gaps
        )

    def load(
        self, slices: Sequence[SegmentSlice], positions: Sequence[int], schema: Schema
    ) -> Kept:
        table: Table = {name: [] for name in self.roles}
        for segment_slice in slices:
            self.add(table, read_slice(segment_slice, self.columns, self.profile_id), schema)
        for name, parts in table.items():
            evidence = merge_evidence([part.evidence for part in parts])
            if schema[name] != "text" and evidence.count("word", "malformed", "ambiguous"):
                raise changed(slices[0].segment)
        return self.select(table, schema, source_index(slices, positions))


def _with_stored(cells: Cells, chunk: RawChunk, name: str) -> Cells:
    raw = chunk.columns[name]
    if isinstance(raw, np.ndarray) or not chunk.spelling.typed or name in chunk.keys:
        return cells
    kind = stored_type(raw)
    timed = pa.types.is_timestamp(kind) or pa.types.is_duration(kind)
    if not (timed or kind == pa.large_string() or pa.types.is_dictionary(raw.type)):
        return cells
    return replace(cells, stored=raw)


def _with_categories(cells: Cells, as_given: bool) -> Evidence:
    """The evidence of a chunk, with what its stored type declares if that can matter."""
    evidence, raw = cells.evidence, cells.stored
    if raw is None:
        return replace(
            evidence, stored=frozenset([None] * (evidence.rows > evidence.count("missing")))
        )
    evidence = replace(evidence, stored=frozenset([stored_type(raw)]))
    if not pa.types.is_dictionary(raw.type):
        return evidence
    if raw.type.ordered:
        evidence = replace(evidence, traits=evidence.traits | {"ordered": ""})
    elif not (as_given and "factor" in evidence.traits):
        return evidence
    chains = (tuple(part.dictionary.drop_null().to_pylist()) for part in arrow_chunks(raw))
    return replace(evidence, categories=frozenset(chains))


def _order(evidence: Evidence, type_: Type) -> Order:
    """The declared levels, read as the cells of their column are."""
    levels = pa.array(joint_order(evidence.categories))
    cells = read_cells(levels, Spelling(), as_text=type_ == "text")
    return Order(tuple(pd.Series(join_cells([cells], type_)).dropna().unique().tolist()))


def lacks_text(table: Table, schema: Schema) -> list[str]:
    """Columns that turned out to be text after some of their chunks were kept only as numbers."""
    return [
        name
        for name, parts in table.items()
        if schema[name] == "text" and any(part.text is None for part in parts)
    ]


def source_index(slices: Sequence[SegmentSlice], positions: Sequence[int]) -> pd.Index:
    """The positions in the source of the rows of some slices, given where each starts."""
    sizes = [segment_slice.stop - segment_slice.start for segment_slice in slices]
    if not slices or positions[-1] + sizes[-1] - positions[0] == sum(sizes):
        first = positions[0] if slices else 0
        return pd.RangeIndex(first, first + sum(sizes))
    ranges = [np.arange(start, start + size) for start, size in zip(positions, sizes, strict=True)]
    return pd.Index(np.concatenate(ranges))


@dataclass(frozen=True)
class SourcePartition:
    """A run of the rows kept. `rows` counts them.

    If the sample has rows of weight zero, `first_number` is the number of this run's first row when
    those are counted too. `digest` is what the profile saw of some columns, if they may change.
    """

    rows: int
    reader: Reader = field(repr=False)
    slices: tuple[SegmentSlice, ...] = field(repr=False)
    positions: tuple[int, ...] = field(repr=False)
    schema: Schema = field(repr=False)
    held: pd.DataFrame | None = field(default=None, repr=False)
    first_number: int | None = None
    digest: tuple[Mapping[str, bool], Digest] | None = field(default=None, repr=False)

    def load(self) -> pd.DataFrame:
        """The rows kept, indexed by their position in the source.

        Columns are float64, int64, bool, datetime64[us] or str, the same in every partition.
        """
        if self.held is not None:
            frame = self.held.copy(deep=False)
        else:
            kept = self.reader.load(self.slices, self.positions, self.schema)
            frame = kept.rows.frame()
            if len(frame) != self.rows or (
                self.digest and digest_rows(kept.numbered, self.digest[0])[0] != self.digest[1]
            ):
                raise changed(self.slices[0].segment)
        if self.first_number is not None:
            frame[NUMBER] = self.first_number + frame.get(NUMBER, np.arange(len(frame)))
        return frame


def map_partitions(
    run: Mapper, function: Callable[[SourcePartition], T], partitions: Sequence[SourcePartition]
) -> list[T]:
    """`function` of each partition, in order. Those that share a segment are one task."""
    tasks = read_together(partitions, lambda partition: partition.slices)
    return [answer for answers in run(partial(_in_turn, function), tasks) for answer in answers]


def _in_turn(function: Callable[[SourcePartition], T], task: list[SourcePartition]) -> list[T]:
    return [function(partition) for partition in task]
