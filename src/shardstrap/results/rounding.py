"""A table's cells as text, rounded the way a reader of estimates expects."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# These share a unit within a row, so they share its number of decimals.
_ESTIMATE_COLUMN = re.compile(r"estimate|corrected|(\w+_)?(std_error|lower|upper)")
_P_VALUE = re.compile(r"p_\w+|\w+_p_value")
_MOST_DECIMALS = 7


@dataclass(frozen=True)
class TextTable:
    """A table ready to lay out: every cell is text, and none of it is escaped yet."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def text_table(frame: pd.DataFrame) -> TextTable:
    """Round a table for reading. Missing values become empty cells."""
    if not pd.api.types.is_integer_dtype(frame.index) or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    decimals = _row_decimals(frame)
    columns, numeric = [], []
    for position, name in enumerate(frame.columns):
        column = frame.iloc[:, position]
        numeric.append(_is_number(column))
        columns.append(_column_text(str(name), column, decimals))
    rows = [list(row) for row in zip(*columns, strict=True)]
    return TextTable([str(name) for name in frame.columns], rows, numeric)


def number_text(value: float | None, digits: int = 4) -> str:
    """Return one number with about ``digits`` significant digits and thousands separators."""
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value) or value == 0:
        return f"{value + 0.0:g}"
    text = _fixed(value, _decimals(abs(value), digits))
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def same_decimals(values: Sequence[float]) -> list[str]:
    """Return numbers in one unit with the decimals that give the first of them three digits."""
    size = next((abs(value) for value in values if value), 1.0)
    return [_fixed(value, _decimals(size, 3)) for value in values]


def label_text(value: object) -> str:
    """Return a key or a label as text, with no float noise such as 0.30000000000000004."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value:.10g}"
    return str(value)


def _is_number(column: pd.Series[Any]) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _column_text(name: str, column: pd.Series[Any], row_decimals: list[int] | None) -> list[str]:
    if name == "rows" and pd.api.types.is_integer_dtype(column):
        return [f"{count:,}" for count in column]
    if not pd.api.types.is_float_dtype(column):
        return [label_text(value) for value in column]
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if _ESTIMATE_COLUMN.fullmatch(name):
        if row_decimals is None:
            return [number_text(value) for value in values]
        return [_fixed(value, places) for value, places in zip(values, row_decimals, strict=True)]
    if _P_VALUE.fullmatch(name):
        return ["<0.001" if 0 <= value < 0.001 else _fixed(value, 3) for value in values]
    finite = values[np.isfinite(values)]
    for places in range(4):  # a grid such as 0.05, 0.10 is shown exactly, and lines up
        if np.allclose(finite, finite.round(places), rtol=1e-9, atol=0):
            return [_fixed(value, places) for value in values]
    return [number_text(value) for value in values]


def _row_decimals(frame: pd.DataFrame) -> list[int] | None:
    """Choose each row's decimals: three digits of its standard error, else four of its size.

    A lone column that has counts among its values, as diagnostics do, is not lined up: None.
    """
    present = [
        position
        for position, name in enumerate(frame.columns)
        if _ESTIMATE_COLUMN.fullmatch(str(name)) and _is_number(frame.iloc[:, position])
    ]
    if not present or frame.empty:
        return None
    values = np.abs(frame.iloc[:, present].to_numpy(dtype=np.float64, na_value=np.nan))
    values[~np.isfinite(values)] = 0.0
    sizes = values.max(axis=1)
    if len(present) == 1 and ((sizes > 1) & (sizes == sizes.round())).any():
        return None
    names = [frame.columns[position] for position in present]
    errors = values[:, names.index("std_error")] if "std_error" in names else np.zeros(len(frame))
    chosen = [
        _decimals(error, 3) if error > 1e-9 * size else _decimals(size, 4) if size else None
        for error, size in zip(errors, sizes, strict=True)
    ]
    known = [places for places in chosen if places is not None]
    common = int(np.median(known) + 0.5) if known else 4
    # Rows of about the same scale line up on the decimal point; the others keep their digits.
    spare = 1 if "std_error" in names else 2
    return [common if own is None or -1 <= own - common <= spare else own for own in chosen]


def _decimals(size: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(size)))


def _fixed(value: float, places: int) -> str:
    if math.isnan(value):
        return ""
    if value == 0 and places > _MOST_DECIMALS:
        return "0"
    if places > _MOST_DECIMALS or abs(value) >= 1e15:
        return f"{value:.2e}"
    return f"{value:z,.{places}f}"
