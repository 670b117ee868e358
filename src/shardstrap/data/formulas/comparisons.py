"""Comparing values by their meaning: grades in order, dates in time, long numbers exactly."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shardstrap.arrays import Flags, Floats
from shardstrap.data.formulas.dates import looks_like_date
from shardstrap.data.formulas.orders import Order
from shardstrap.data.formulas.syntax import ORDERINGS, Node
from shardstrap.data.formulas.text import TEXT
from shardstrap.data.formulas.values import (
    ISO_DATE,
    WIDE,
    all_missing,
    as_dates,
    first_text,
    kind_of,
    spelled_dates,
    text_as_numbers,
    truth_values,
)
from shardstrap.errors import DataError

COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
# Months and fiscal years, such as 2019-20. Either way the alphabet has them in order.
_YEAR_AND_PART = r"\d{4}-\d\d"


class Side(NamedTuple):
    """One side of a comparison, with the conventions of its column if it is one."""

    value: Any
    node: Node
    order: Order | None = None
    day_first: bool | None = None
    dated: bool = False

    def dates(self) -> Any:
        return as_dates(self.value, self.node, self.day_first)


def compare(op: str, left: Side, right: Side) -> Floats:
    """1 where `left op right` holds, 0 where it fails, and NaN where a value is missing."""
    if np.ndim(left.value) < np.ndim(right.value):
        return compare(MIRRORED[op], right, left)
    sides = (left, right)
    values = [side.value for side in sides]
    kinds = [kind_of(value) for value in values]
    if kinds[0] != kinds[1] and (empty := [value for value in values if all_missing(value)]):
        return np.full(len(empty[0]), np.nan)
    if op in ORDERINGS and (ranks := _ranks(left, right)) is not None:
        values = ranks
    elif "date" in kinds or (op in ORDERINGS and kinds == ["text"] * 2 and _dated(left, right)):
        return _compare_dates(op, left, right)
    elif kinds[0] != kinds[1]:
        text = kinds.index("text")
        values[text] = text_as_numbers(values[text], sides[text].node, sides[1 - text].node)
    elif op not in ORDERINGS and left.dated and isinstance(right.value, str):
        found = among(left, [right.value])
        return found if op == "==" else 1.0 - found
    return truth_values(COMPARE[op](*values), pd.isna(values[0]) | pd.isna(values[1]))


def _ranks(left: Side, right: Side) -> list[Floats] | None:
    """Both sides as ranks, if either has an order that decides the comparison."""
    orders = {side.order: side.node.value for side in (left, right) if side.order is not None}
    if not orders:
        return None
    order, name = next(iter(orders.items()))
    if all(other.natural for other in orders):
        named = isinstance(right.value, str) and right.value in order.levels
        if not (named or left.order == right.order):
            return None
    elif len(orders) > 1:
        raise DataError(
            f"Columns {left.node.value!r} and {right.node.value!r} have different orders, so "
            "neither is above the other. Give them the same categories."
        )
    return [order.ranks(_as_level(side.value, order), name) for side in (left, right)]


def _as_level(value: Any, order: Order) -> Any:
    """One side of a comparison as an array, with a constant in the type of the levels."""
    if np.ndim(value):
        return value
    with suppress(ValueError, IndexError):
        kind = type(order.levels[0])
        value = kind(value) if isinstance(value, str | bool) or kind is str else value
    return np.array([value], dtype=object)


def _dated(left: Side, right: Side) -> bool:
    """Whether texts stand for dates, whose order is not that of their spelling."""
    sides = (left, right)
    examples = [first_text(side.value) or "" for side in sides]
    if all(re.fullmatch(_YEAR_AND_PART, example) for example in examples):
        columns = [pd.Series(side.value) for side in sides]
        return not all(c.dropna().str.fullmatch(_YEAR_AND_PART).all() for c in columns)
    if any(map(looks_like_date, examples)):
        return True
    if not (np.ndim(left.value) and isinstance(right.value, str) and names_date(right.value)):
        return False
    # A bare year may be a code. It is a date if any label is plainly one, wherever that stands.
    labels = pd.Series(left.value.unique(), dtype=TEXT).dropna()
    return bool(spelled_dates(labels[~labels.str.isdigit()].array).recognised.any())


def _compare_dates(op: str, left: Side, right: Side) -> Floats:
    """A period in quotes stands for all its days, so <= '2020-02' takes in the 29th."""
    dates, start = left.dates(), right.dates()
    end = spelled_dates(right.value).end[0] if isinstance(right.value, str) else None
    if end is None or np.isnat(end):
        holds = COMPARE[op](dates, start)
    else:
        holds = COMPARE[op](1 * (dates >= end) - (dates < start), 0)
    return truth_values(holds, np.isnat(dates) | np.isnat(start))


@lru_cache(maxsize=4096)
def names_date(label: str) -> bool:
    """Whether a constant is a day or period with one reading, which other spellings can equal."""
    if ISO_DATE.match(label):
        return True
    if not re.search(r"\d{4}", label) or re.match(r"\d\d?[-/.]\d\d?[-/.]", label):
        return False
    return not np.isnat(spelled_dates(label).start[0])


def _on_dates(side: Side, named: Sequence[str]) -> Flags:
    """Which labels spell one of the `named` dates or periods, or a day in such a period.

    A month is not taken for its year, since one column may hold figures for both.
    """
    cells, wanted = spelled_dates(side.value, side.day_first), spelled_dates(named)
    is_day = np.isnat(wanted.end)
    if np.any(cells.recognised & np.isnat(cells.start)):
        side.dates()  # Refuses the label that has no one reading.
    found = np.isin(cells.start, wanted.start[is_day])
    for start, end in zip(wanted.start[~is_day], wanted.end[~is_day], strict=True):
        inside = (start <= cells.start) & (cells.start < end)
        found |= np.where(np.isnat(cells.end), inside, (cells.start == start) & (cells.end == end))
    return found


def among(side: Side, wanted: Sequence[Any]) -> Floats:
    """1 where a value is one of `wanted`, 0 where it is not, and NaN where it is missing."""
    values = pd.array([side.value], dtype=TEXT) if isinstance(side.value, str) else side.value
    constants = [Side(item, Node("constant", value=item)) for item in wanted]
    kind, missing = kind_of(values), pd.isna(values)
    if all_missing(values):
        return np.full(len(values), np.nan)
    if kind == "date":
        found = np.any([_compare_dates("==", side, other) == 1 for other in constants], axis=0)
    elif kind == "text" and all(isinstance(item, str) for item in wanted):
        found = values.isin(wanted)
        if side.dated and (named := [item for item in wanted if names_date(item)]):
            found = found | _on_dates(side, named)
    else:
        values = text_as_numbers(values, side.node) if kind == "text" else values
        numbers = [
            text_as_numbers(*c[:2]) if isinstance(c.value, str) else c.value for c in constants
        ]
        if any(abs(number) >= WIDE for number in numbers):
            found = pd.Index(np.ravel(values), dtype=object).isin(numbers)
        else:
            found = np.isin(values, numbers)
    return truth_values(found, missing).reshape(np.shape(side.value))
