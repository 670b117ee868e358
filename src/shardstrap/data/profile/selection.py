"""Which rows an analysis keeps: those that pass `where` and lack nothing that it uses."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.arrays import Flags
from shardstrap.data.formulas.evaluation import evaluate
from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.syntax import Node
from shardstrap.data.formulas.terms import parse_formula
from shardstrap.data.formulas.transforms import STATEFUL
from shardstrap.data.formulas.values import Arrays, column_values, kind_of

#: A column that counts the rows of weight zero too, in the frames of a sample that has any.
NUMBER = "\0number"


@dataclass(frozen=True)
class Losses:
    """Rows left out: by `where`, because it could not be judged, and for a missing value."""

    filtered: int
    undecided: int
    incomplete: int
    by_column: Counter[str]

    def __add__(self, other: Losses) -> Losses:
        return Losses(
            self.filtered + other.filtered,
            self.undecided + other.undecided,
            self.incomplete + other.incomplete,
            self.by_column + other.by_column,
        )


@dataclass(frozen=True)
class Kept:
    """The rows kept. `numbered` adds those whose only fault is a weight of zero."""

    rows: Arrays
    numbered: Arrays
    losses: Losses


def _computed(node: Node) -> list[Node]:
    """The largest parts of a term that need no state and can make a missing value of their own."""
    if node.op in ("column", "constant", "rank"):
        return []
    if node.op == "C" or any(part.op in STATEFUL for part in node.walk()):
        return [part for arg in node.args for part in _computed(arg)]
    return [node]


class Selection:
    """The one row mask over everything that an analysis uses."""

    def __init__(self, needs: Needs) -> None:
        self.where = None if needs.where is None else Filter(needs.where)
        self.needs = needs
        self.required = needs.required
        formulas = [parse_formula(text) for text in needs.formulas]
        self.computed = {
            node: factor.name
            for formula in formulas
            for factor in formula.parts
            for node in _computed(factor.node)
        } | {node: item.text for item in needs.expressions for node in _computed(item.node)}

    def apply(self, frame: Arrays, gaps: set[str]) -> Kept:
        """Select from the rows read. `gaps` names the columns that have missing values."""
        weighted = self._weighted(frame)
        wanted = np.ones(len(frame), dtype=bool)
        undecided = 0
        if self.where is not None:
            truth = self.where.truth(frame)
            wanted, undecided = truth == 1, int(np.count_nonzero(np.isnan(truth) & weighted))
        keep = wanted.copy()
        lost: Counter[str] = Counter()

        def drop(name: str, rows: Flags) -> None:
            lost[name] += int(np.count_nonzero(rows & weighted))
            keep[rows] = False

        for name in self.required:
            if name in gaps:
                drop(name, np.asarray(pd.isna(frame.columns[name])) & wanted)
        complete = keep.copy()
        for node, name in self.computed.items():
            values = evaluate(node, frame)
            if kind_of(values) == "number":
                drop(name, ~np.isfinite(np.asarray(values, dtype=np.float64)) & complete)
        rows = numbered = _take(frame, keep)
        if np.any(keep & ~weighted):
            counted = {**numbered.columns, NUMBER: np.arange(len(numbered))}
            rows = _take(replace(numbered, columns=counted), weighted[keep])
        passed = int(np.count_nonzero(wanted & weighted))
        filtered = int(np.count_nonzero(weighted)) - passed - undecided
        return Kept(rows, numbered, Losses(filtered, undecided, passed - len(rows), +lost))

    def _weighted(self, frame: Arrays) -> Flags:
        """Which rows have no weight or count of zero. One that is no number is refused later."""
        weighted = np.ones(len(frame), dtype=bool)
        for name in {self.needs.weights, self.needs.counts}:
            if name is not None and kind_of(values := column_values(frame, name)) == "number":
                weighted &= np.asarray(values != 0)
        return weighted


def _take(frame: Arrays, keep: Flags) -> Arrays:
    if keep.all():
        return frame
    rows = np.flatnonzero(keep)
    taken = {name: _plain(array.take(rows)) for name, array in frame.columns.items()}
    return replace(frame, columns=taken, index=frame.index.take(rows))


def _plain(array: Any) -> Any:
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return array.to_numpy(dtype=array.dtype.numpy_dtype)
    return array
