"""What the user is told of a profiled sample: the rows it lost, and labels that look wrong."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from shardstrap.data.formulas.columns import Column, list_levels
from shardstrap.data.formulas.comparisons import Side, among
from shardstrap.data.formulas.dates import looks_like_date
from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.orders import Conventions
from shardstrap.data.formulas.syntax import ORDERINGS, Node, excerpt
from shardstrap.data.formulas.text import TEXT
from shardstrap.data.formulas.values import WIDE
from shardstrap.data.profile.selection import Losses
from shardstrap.data.profile.summaries import column_node
from shardstrap.data.reading.evidence import Evidence
from shardstrap.phrases import counted

_MOST_LABELS_COMPARED = 100_000


def _by_column(losses: Losses) -> str:
    ranked = sorted(losses.by_column.items(), key=lambda item: (-item[1], item[0]))
    return ", ".join(f"{name} ({count:,})" for name, count in ranked)


def loss_notes(needs: Needs, losses: Losses, n: int) -> list[str]:
    notes = []
    if losses.undecided:
        notes.append(
            f"Left out {counted(losses.undecided, 'row')} in which a missing value hides whether "
            f"{excerpt(needs.where or '')} holds."
        )
    if losses.incomplete:
        notes.append(
            f"Dropped {losses.incomplete:,} of {counted(n + losses.incomplete, 'row')} for "
            f"missing or undefined values: {_by_column(losses)}."
        )
    return notes


def why_empty(source: str, needs: Needs, losses: Losses, *, skipped: bool) -> str:
    """The error for a sample with no rows. `skipped` says that the filter left some unread."""
    if losses.incomplete:
        return (
            f"No rows are left: all {losses.incomplete:,} have a missing or undefined value, in "
            f"{_by_column(losses)}. Leave out the columns that are mostly missing."
        )
    if losses.filtered or losses.undecided or skipped:
        return (
            f"No row passes the filter {excerpt(needs.where or '')}. "
            "Check its values and their case."
        )
    return f"There are no rows in {source}. Check that it is the right data."


def case_notes(column: Column) -> list[str]:
    if column.kind != "text" or column.levels is None or len(column.levels) > _MOST_LABELS_COMPARED:
        return []
    spellings: dict[str, str] = {}
    for label in column.levels:
        twin = spellings.setdefault(_folded(label), label)
        if twin != label:
            return [
                f"Column {column.name!r} has labels that differ only in case or spacing, such as "
                f"{twin!r} and {label!r}. They are treated as different."
            ]
    return []


def identifier_notes(column: Column) -> list[str]:
    """A note on identifiers read as floats that may have merged: 1.1 and 1.10, or long ones."""
    levels = column.levels
    if levels is None or levels.dtype.kind != "f":
        return []
    doubtful = levels[(levels != levels.round()) | (abs(levels) >= WIDE)]
    return [
        f"Column {column.name!r} identifies groups by numbers such as {value:g}, which may have "
        "lost digits. If its file holds them in full, list it in data.text."
        for value in doubtful[:1]
    ]


def _folded(label: str) -> str:
    return " ".join(label.casefold().split())


def _named_labels(node: Node, sought: bool) -> Iterator[tuple[str, str, bool]]:
    """Each column and label that a filter compares, and whether it keeps the rows that match."""
    if node.op in ("and", "or", "not"):
        for arg in node.args:
            yield from _named_labels(arg, sought != (node.op == "not"))
    elif node.op in ("==", "!=", "in"):
        for name, label in node.compared_labels():
            yield name, label, sought != (node.op == "!=")


def label_notes(
    condition: Filter, columns: Mapping[str, Column], conventions: Conventions
) -> list[str]:
    """Notes on labels in a filter that match no row, which a slip of the hand would cause."""
    absent: dict[str, list[str]] = {}
    for name, label, sought in _named_labels(condition.node, True):
        levels = columns[name].levels
        if columns[name].kind != "text" or levels is None or len(levels) > _MOST_LABELS_COMPARED:
            continue
        if name in conventions.dated:
            values, day_first = pd.array(levels, dtype=TEXT), conventions.day_first.get(name)
            if among(Side(values, column_node(name), None, day_first, True), [label]).any():
                continue
        # A label that the filter rules out is rightly absent, unless it has a twin that stayed.
        if label not in levels and (sought or _folded(label) in map(_folded, levels)):
            absent.setdefault(name, []).append(label)
    return [
        f"The filter {excerpt(condition.text)} names {list_levels(labels)}, which {name!r} never "
        "is in the rows used. Check the spelling and the case."
        for name, labels in absent.items()
    ]


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[A-Za-z]{3,}", "month", label))


def _some_dates(column: Column, evidence: Evidence) -> list[str]:
    """Labels of a column that are plainly dates: a few of the rows read, and of the rows kept."""
    seen = [evidence.first.get("date", (0, ""))[1], *sorted(evidence.words)]
    seen += [evidence.traits.get(trait, "") for trait in ("dated", "period")]
    kept = () if column.levels is None else column.levels[:: len(column.levels) // 100 + 1]
    return [label for label in (*seen, *kept) if looks_like_date(label)]


def compared_dates(
    needs: Needs,
    columns: Mapping[str, Column],
    evidence: Mapping[str, Evidence],
    conventions: Conventions,
) -> tuple[set[str], list[str]]:
    """The columns of text that are matched in time with a date in another spelling than their own.

    Also returns notes that say which way each such comparison went, since text and time disagree.
    """
    in_time, notes = set(), {}
    for name, op, label in needs.dates_named():
        column, ordering = columns[name], op in ORDERINGS
        if column.kind != "text" or (ordering and not label.isdigit()):
            continue
        others = [x for x in _some_dates(column, evidence[name]) if _shape(x) != _shape(label)]
        if not others or (ordering and name in conventions.orders):
            continue
        if ordering or name in conventions.dated:
            in_time.add(name)
            notes[name, ordering] = (
                f"Column {name!r} holds dates such as {others[0]!r}, so it is compared with "
                f"{label!r} in time, not as text."
                + " To match labels exactly, list it in data.text."
                * (not ordering)
            )
        elif column.levels is None or label not in column.levels:
            notes[name, ordering] = (
                f"Column {name!r} is read as labels, so {label!r} matches only that very label, "
                f"and no date such as {others[0]!r}. To choose by date, use year(), quarter() or "
                "month(), or compare with >= and <=."
            )
    return in_time, list(notes.values())
