"""The levels that a likelihood's limit predicts exactly, by name.

The fit finds those rows from numbers alone. Their levels are read back from the design's columns,
so that a reference level, which has no column, is named like any other.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
from scipy import sparse

from shardstrap.arrays import Floats, Integers
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.models.glm.basis import listed
from shardstrap.models.glm.index import linear_index
from shardstrap.models.glm.separation import discrete_columns
from shardstrap.phrases import counted

#: Each factor's labels, as the design's column names spell them, the reference first.
Levels = Mapping[str, Sequence[str]]

_MOST_CROSSINGS, _MOST_NAMED = 500, 12


@dataclass(frozen=True)
class Limit:
    """How many rows a fit predicts exactly, and a note that says where they are."""

    rows: int
    note: str


@dataclass(frozen=True)
class _Variable:
    """A factor, with each design column's level of it; or a numeric column with few values."""

    name: str
    columns: Integers
    codes: Integers | None = None
    labels: Sequence[str] = ()

    def values(self, x: sparse.csr_array) -> Floats:
        own = x[:, self.columns]
        if self.codes is not None:
            own = (own != 0).multiply(self.codes).max(axis=1)
        return np.asarray(own.toarray(), np.float64).ravel()

    def label(self, value: float) -> str:
        return f"{value:.10g}" if self.codes is None else self.labels[int(value)]


def _variables(
    sample: Sample, x: str, terms: Sequence[str], levels: Levels, direction: Floats
) -> list[_Variable]:
    """The variables that enter the columns which the direction uses."""
    padded, variables = [f":{term}:" for term in terms], []
    used = "".join(padded[j] for j in np.flatnonzero(direction))
    coded: dict[int, int] = {}
    for name, labels in levels.items():
        if f":{name}[" in used:
            holding = [j for j, term in enumerate(padded) if f":{name}[" in term]
            own = {
                j: code
                for code, label in enumerate(labels)
                for part in (f":{name}[T.{label}]:", f":{name}[{label}]:")
                for j in holding
                if part in padded[j]
            }
            variables.append(_Variable(name, np.array([*own]), np.array([*own.values()]), labels))
            coded |= own
    for j in np.flatnonzero(discrete_columns(sample, x)).tolist():
        if j not in coded and padded[j] in used and terms[j] != "Intercept":
            variables.append(_Variable(terms[j], np.array([j])))
    return sorted(variables, key=lambda variable: (":" in variable.name, variable.columns.min()))


@dataclass(frozen=True)
class _Cells:
    """Rows with weight, by the variables' values and then by the side that the limit is on."""

    counts: "pd.Series[int]"

    def merge(self, other: "_Cells") -> "_Cells":
        return _Cells(self.counts.add(other.counts, fill_value=0))


def _count(
    chunk: Chunk, x: str, variables: Sequence[_Variable], direction: Floats
) -> _Cells | None:
    rows = sparse.csr_array(chunk[x][np.flatnonzero(chunk.weights[:, 0])])
    if not rows.shape[0]:
        return None
    moves = linear_index(rows, direction)
    sides = (moves >= 0.5) * 1.0 - (moves <= -0.5)
    values = np.column_stack([*(variable.values(rows) for variable in variables), sides])
    return _Cells(pd.DataFrame(values).value_counts(sort=False))


def _crossings(count: int) -> Iterator[tuple[int, ...]]:
    """Sets of variables, the smallest first. All of them together name any row."""
    for size in range(1, count + 1):
        if size == 1 or comb(count, size) <= _MOST_CROSSINGS:
            yield from combinations(range(count), size)


def name_limit(
    sample: Sample, x: str, terms: Sequence[str], levels: Levels, direction: Floats
) -> Limit:
    """Describe the rows of the full sample that `direction` (p,) moves, in the fewest words.

    A row times it is zero if the row is ordinary, at most -1 if the row is predicted to be 0, and
    at least 1 if it is predicted to be 1.
    """
    variables = _variables(sample, x, terms, levels, direction)
    found = sample.fold(_count, x, variables, direction)
    assert found is not None
    counts = found.counts.sort_index()
    cells, sizes = counts.index.to_frame().to_numpy(), counts.to_numpy().astype(np.int64)
    sides = cells[:, -1]
    unnamed, phrases = sides != 0, []
    for crossing in _crossings(len(variables)):
        keys, cell = np.unique(cells[:, crossing], axis=0, return_inverse=True)
        cell = cell.ravel()  # NumPy 2.0 keeps the axis.
        pure = np.abs(np.bincount(cell, sides)) == np.bincount(cell)
        for k in np.flatnonzero(pure & (np.bincount(cell, unnamed) > 0)):
            chosen = zip((variables[v] for v in crossing), keys[k], strict=True)
            where = " and ".join(f"{each.name} = {each.label(value)}" for each, value in chosen)
            outcome = int(sides[cell == k][0] > 0)
            phrases.append(
                f"{where} ({counted(int(sizes[cell == k].sum()), 'row')}, always {outcome})"
            )
        unnamed &= ~pure[cell]
        if not unnamed.any():
            break
    if len(phrases) > _MOST_NAMED:
        phrases[_MOST_NAMED:] = [f"{len(phrases) - _MOST_NAMED:,} more levels"]
    if unnamed.any():
        columns = listed([terms[j] for j in np.flatnonzero(direction).tolist()])
        phrases.append(
            f"the columns {columns} single out {counted(int(sizes[unnamed].sum()), 'row')}"
        )
    total = int(sizes[sides != 0].sum())
    note = (
        f"The outcome never varies where {'; '.join(phrases)}. The fit is the likelihood's limit: "
        f"it predicts {counted(total, 'row')} exactly, with no uncertainty, and fits the others "
        "as usual. The coefficients that single those rows out have no finite estimate."
    )
    return Limit(total, note)
