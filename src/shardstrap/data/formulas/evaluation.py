"""Evaluating expression trees on a frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats
from shardstrap.data.formulas.comparisons import Side, among, compare
from shardstrap.data.formulas.orders import conventions_of
from shardstrap.data.formulas.syntax import COMPARISONS, Node
from shardstrap.data.formulas.text import TEXT
from shardstrap.data.formulas.values import (
    as_numbers,
    column_values,
    kind_of,
    text_as_numbers,
    truth_values,
)

States = Mapping[Node, Callable[[Floats], Floats]]

_NUMERIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "//": np.floor_divide,
    "%": np.mod, "^": np.power, "negative": np.negative, "log": np.log, "log2": np.log2,
    "log10": np.log10, "log1p": np.log1p, "exp": np.exp, "expm1": np.expm1, "sqrt": np.sqrt,
    "abs": np.abs, "sign": np.sign, "floor": np.floor, "ceil": np.ceil, "sin": np.sin,
    "cos": np.cos, "tan": np.tan, "tanh": np.tanh, "asinh": np.arcsinh, "minimum": np.minimum,
    "maximum": np.maximum,
}  # fmt: skip
ARITHMETIC = frozenset(_NUMERIC)


def evaluate(node: Node, frame: pd.DataFrame, states: States | None = None) -> Any:
    """The value of an expression in every row of `frame`."""
    if node.op == "column":
        return column_values(frame, node.value)
    with np.errstate(all="ignore"):
        value = _Evaluator(frame, states or {}).value(node)
    return _in_every_row(value, len(frame))


def evaluate_numbers(node: Node, frame: pd.DataFrame, states: States | None = None) -> Floats:
    """The value of a numeric expression, shape (rows,), or (rows, k) for a basis."""
    return as_numbers(evaluate(node, frame, states), node)


def _in_every_row(value: Any, rows: int) -> Any:
    if isinstance(value, str):
        return pd.array([value] * rows, dtype=TEXT)
    return np.full(rows, value) if np.ndim(value) == 0 else value


class _Evaluator:
    def __init__(self, frame: pd.DataFrame, states: States) -> None:
        self.frame = frame
        self.states = states

    def numbers(self, node: Node) -> Floats:
        return as_numbers(self.value(node), node)

    def truth(self, node: Node) -> Floats:
        values = self.numbers(node)
        return truth_values(values != 0, np.isnan(values))

    def side(self, node: Node) -> Side:
        name, known = node.value if node.op == "column" else "", conventions_of(self.frame)
        order, day_first = known.orders.get(name), known.day_first.get(name)
        return Side(self.value(node), node, order, day_first, name in known.dated)

    def value(self, node: Node) -> Any:
        op, args = node.op, node.args
        if op == "column":
            return column_values(self.frame, node.value)
        if op == "constant":
            return node.value
        if op in ("%", "//") and type(args[1].value) is int and 0 < args[1].value < 2**63:
            # A float would lose the last digits of a long identifier.
            left = self.value(args[0])
            left = text_as_numbers(left, args[0]) if kind_of(left) == "text" else left
            if np.asarray(left).dtype.kind in "iO":
                return np.asarray(_NUMERIC[op](left, args[1].value), dtype=np.float64)
            return _NUMERIC[op](as_numbers(left, args[0]), args[1].value)
        if op in _NUMERIC:
            return _NUMERIC[op](*(self.numbers(arg) for arg in args))
        if op in COMPARISONS:
            return compare(op, self.side(args[0]), self.side(args[1]))
        if op == "rank":
            values, _, order, *_ = self.side(args[0])
            if order is None or (order.natural and kind_of(values) == "number"):
                return as_numbers(values, args[0])
            return order.ranks(values, args[0].value)
        if op in ("and", "or"):
            decisive = float(op == "or")
            truths = [self.truth(arg) for arg in args]
            decided = reduce(np.logical_or, (truth == decisive for truth in truths))
            return np.where(decided, decisive, reduce(np.maximum, truths))
        if op == "not":
            return 1.0 - self.truth(args[0])
        if op == "in":
            return among(self.side(args[0]), node.value)
        if op == "is_missing":
            return np.asarray(pd.isna(self.value(args[0])), dtype=np.float64)
        if op == "ifelse":
            test = self.truth(args[0])
            chosen = np.where(test == 1, self.numbers(args[1]), self.numbers(args[2]))
            return np.where(np.isnan(test), np.nan, chosen)
        if op == "date":
            return self.side(args[0]).dates()
        if op in ("year", "quarter", "month"):
            dates = _in_every_row(self.side(args[0]).dates(), len(self.frame))
            return np.asarray(getattr(pd.DatetimeIndex(dates), op), dtype=np.float64)
        if op == "offset":
            return self.numbers(args[0])
        if op == "C":
            return self.value(args[0])
        values = _in_every_row(self.numbers(args[0]), len(self.frame))
        if op == "cut":
            breaks = node.option("breaks")
            side = "left" if node.option("right", True) else "right"
            bins = np.searchsorted(breaks, values, side=side)  # type: ignore[call-overload]
            return truth_values(bins - 1, (bins == 0) | (bins == len(breaks)))
        return self.states[node](values)
