"""The profile: what an analysis must know about its sample before any design is built."""

from __future__ import annotations

import itertools
import operator
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd

from shardstrap.arrays import Integers
from shardstrap.data.formulas.columns import Column
from shardstrap.data.formulas.design import Design
from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.terms import parse_formula
from shardstrap.data.formulas.transforms import Spline, knot_notes
from shardstrap.data.profile.fingerprint import fingerprint, smallest
from shardstrap.data.profile.freezing import check_dummies, freeze_design, freeze_states
from shardstrap.data.profile.given import Given, find_given
from shardstrap.data.profile.meanings import column_meaning, loses_levels
from shardstrap.data.profile.notes import (
    case_notes,
    compared_dates,
    identifier_notes,
    label_notes,
    loss_notes,
    why_empty,
)
from shardstrap.data.profile.numbering import Numbering
from shardstrap.data.profile.partitions import Reader, Schema, SourcePartition, map_partitions
from shardstrap.data.profile.scan import Scan, scan_in_memory, scan_on_workers
from shardstrap.data.profile.selection import Losses, Selection
from shardstrap.data.profile.summaries import Questions, Summary, column_node
from shardstrap.data.reading.base import Mapper
from shardstrap.data.reading.segments import Segment, SplitInsideQuotes
from shardstrap.data.reading.source import Source
from shardstrap.errors import DataError
from shardstrap.phrases import counted

__all__ = ["Profile", "SourcePartition", "profile"]

T = TypeVar("T")


@dataclass
class Profile:
    """A sample, seen once.

    Attributes
    ----------
    n
        Rows kept. Those of weight zero are not.
    fingerprint
        Of the columns used, in the rows kept, in order; not of how they are stored or split.
    bytes_to_read
        Stored bytes that one pass over the source reads.
    passes
        Passes over the source that the profile made.
    partitions
        The rows kept, in order. None is empty.
    dropped
        Rows lost to a missing value, in `where` or in a column that is needed.
    row_sketch
        A sample of hashes of the rows, by which to tell whether two samples overlap.
    given
        With `Needs.as_given`, how to give each column back its own type.
    """

    n: int
    notes: list[str]
    fingerprint: str
    bytes_to_read: int
    passes: int
    partitions: list[SourcePartition] = field(repr=False)
    columns: dict[str, Column] = field(repr=False)
    designs: dict[str, Design] = field(repr=False)
    numbering: Numbering = field(repr=False)
    given: dict[str, Given] = field(repr=False)
    dropped: int
    row_sketch: Integers = field(repr=False)
    _run: Mapper = field(repr=False)

    def map(self, function: Callable[[pd.DataFrame], T]) -> list[T]:
        """`function(frame)` for every partition, in order."""
        return map_partitions(self._run, partial(_on_partition, function), self.partitions)


def _on_partition(function: Callable[[pd.DataFrame], T], partition: SourcePartition) -> T:
    return function(partition.load())


def run_here(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The mapper that uses no workers."""
    return [function(item) for item in items]


def profile(
    source: Source,
    needs: Needs,
    *,
    run: Mapper = run_here,
    hold: bool = True,
    partition_bytes: int = 2**26,
    partition_rows: int | None = None,
) -> Profile:
    """Read a source for an analysis: check it, choose the rows and freeze the designs.

    Parameters
    ----------
    run
        An ordered map, ``run(function, items)``, perhaps on remote workers.
    hold
        Parse the source here and keep it, as one partition. Otherwise only workers see its rows, in
        partitions of about `partition_bytes` once parsed and of at most `partition_rows` rows.

    Examples
    --------
    >>> from shardstrap.data.reading.source import open_source
    >>> frame = pd.DataFrame({"y": [1.0, 2.0, None], "g": ["a", "b", "c"]})
    >>> found = profile(open_source(frame), Needs(formulas=("y ~ g",)))
    >>> found.n, found.designs["y ~ g"].terms
    (2, ['Intercept', 'g[T.b]'])
    """
    roles = source.roles(needs) or {source.columns[0]: "extra"}
    names = list(roles)
    reader = Reader(roles, source.text_columns, Selection(needs), uuid.uuid4().hex)
    questions = Questions(needs, names)
    rows = max(1, partition_bytes // source.row_bytes(names))
    rows = min(rows, partition_rows or rows)
    run = run_here if hold else run
    segments, scan = _scan(source, reader, questions, run, None if hold else rows)

    summaries = [summary for summary in scan.summaries if summary.rows]
    n = sum(summary.rows for summary in summaries)
    losses = reduce(operator.add, (s.losses for s in scan.summaries), Losses(0, 0, 0, Counter()))
    numbered = sum(summary.numbered for summary in scan.summaries)
    if numbered and not n:
        also = "" if needs.counts in (None, needs.weights) else f" or the count {needs.counts!r}"
        raise DataError(
            f"The weights column {needs.weights!r}{also} is zero in all "
            f"{counted(numbered, 'row')}. Some must be positive."
        )
    if not n:
        skipped = any(segment.skipped for segment in segments)
        raise DataError(why_empty(source.description, needs, losses, skipped=skipped))
    described = questions.merge_columns([summary.columns for summary in summaries])
    columns = {name: described[column_node(name)] for name in names}
    _check_columns(columns, summaries, questions)
    declared = set(source.text_columns)
    declared |= {name for name in names if "factor" in scan.evidence[name].traits}
    schema = scan.partitions[0].schema
    given = {
        name: find_given(name, source, scan.evidence[name], schema[name])
        for name in (names if needs.as_given else ())
    }
    respelled, date_notes = compared_dates(needs, columns, scan.evidence, schema.conventions)
    meanings = {
        name: column_meaning(
            columns[name], needs, scan, given.get(name), name in declared, name in respelled
        )
        for name in questions.digested
    }
    everything, partitions = described, scan.partitions
    if source.may_change:
        digests = ((questions.digested, summary.digest) for summary in scan.summaries)
        partitions = [replace(p, digest=seen) for p, seen in zip(partitions, digests, strict=True)]
    if numbered > n:
        everything = questions.merge_columns([s.numbered_columns for s in scan.summaries])
        firsts = itertools.accumulate((s.numbered for s in scan.summaries), initial=0)
        partitions = [replace(p, first_number=k) for p, k in zip(partitions, firsts, strict=False)]
        if questions.stateful or loses_levels(needs, declared, described, everything):
            meanings[str(needs.weights)] += ", deleted where zero"
    found = Profile(
        n=n,
        notes=[*source.notes, *scan.notes, *date_notes, *loss_notes(needs, losses, n)],
        fingerprint=fingerprint([(s.numbered, s.digest) for s in scan.summaries], meanings),
        bytes_to_read=sum(segment.stored_bytes for segment in segments if not segment.skipped),
        passes=scan.passes,
        partitions=[partition for partition in partitions if partition.rows],
        columns={name: _typed(column, schema) for name, column in columns.items()},
        designs={},
        numbering=Numbering(
            numbered,
            {name: _typed(everything[column_node(name)], schema) for name in needs.grouping},
        ),
        given=given,
        dropped=losses.undecided + losses.incomplete,
        row_sketch=smallest([summary.row_sketch for summary in scan.summaries]),
        _run=run,
    )
    found.notes += [note for column in columns.values() for note in case_notes(column)]
    for name in needs.grouping:
        found.notes += identifier_notes(columns[name])
    for text in (*needs.filters, *filter(None, [needs.where])):
        found.notes += label_notes(Filter(text), columns, schema.conventions)

    def on_partitions(function: Callable[[pd.DataFrame], Any]) -> list[Any]:
        found.passes += not hold
        return found.map(function)

    states = freeze_states(questions.stateful, summaries, on_partitions)
    for node, state in states.items():
        if isinstance(state, Spline):
            found.notes += knot_notes(questions.stateful[node], node, state)
    for text in needs.formulas:
        formula = parse_formula(text)
        found.notes += check_dummies(formula, columns, declared)
        found.designs[text] = freeze_design(formula, described, declared, states, n, on_partitions)
    return found


def _scan(
    source: Source, reader: Reader, questions: Questions, run: Mapper, partition_rows: int | None
) -> tuple[list[Segment], Scan]:
    where = reader.selection.where
    segments = source.segments(reader.columns, partition_rows, where, run)
    if partition_rows is None:
        return segments, scan_in_memory(segments, reader, questions, source.parsed)
    try:
        return segments, scan_on_workers(segments, reader, questions, run, partition_rows)
    except SplitInsideQuotes:
        segments = source.segments(reader.columns, partition_rows, where, run, split_text=False)
        scan = scan_on_workers(segments, reader, questions, run, partition_rows)
        return segments, replace(scan, passes=scan.passes + 1)


def _typed(column: Column, schema: Schema) -> Column:
    """A column of floats may have been summarised from partitions that held only integers."""
    column = replace(column, order=schema.conventions.orders.get(column.name))
    if schema[column.name] != "float" or column.minimum is None:
        return column
    levels = None if column.levels is None else column.levels.astype(float, copy=False)
    low, high = float(column.minimum), float(column.maximum)
    return replace(column, kind="number", minimum=low, maximum=high, levels=levels)


def _check_columns(
    columns: Mapping[str, Column], summaries: Sequence[Summary], questions: Questions
) -> None:
    faults: Counter[tuple[str, str]] = sum((summary.faults for summary in summaries), Counter())
    for (name, fault), count in sorted(faults.items()):
        subject = "The weights column" if name == questions.weights else "Column"
        raise DataError(
            f"{subject} {name!r} is {fault} in {counted(count, 'row')}. "
            "Correct the data, or leave such rows out with `where`."
        )
    for name, most in questions.collected.items():
        if columns[name].levels is None:
            raise DataError(
                f"Column {name!r} has more than {most:,} distinct values, too many for its use "
                "here. Check that it is the right column, or group its values."
            )
