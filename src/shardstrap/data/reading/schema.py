"""The type of each column, decided from the evidence of all its cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from shardstrap.data.formulas.needs import Role
from shardstrap.data.formulas.text import TEXT
from shardstrap.data.reading.cells import Cells
from shardstrap.data.reading.evidence import WORDS_KEPT, Evidence
from shardstrap.phrases import counted

Type = Literal["integer", "float", "boolean", "date", "text"]
Locate = Callable[[int], str]
_NUMERIC = ("number", "boolean", "malformed", "ambiguous")
_DTYPES = {"integer": "int64", "float": "float64", "boolean": "bool", "date": "datetime64[us]"}


def decide_type(evidence: Evidence, role: Role, *, required: bool, amount: bool) -> Type:
    """The type to read a column as. `objection` says whether that suits its use.

    `amount` says that a method may compute with it, and so needs numbers even if digits are lost.
    """
    traits = evidence.traits
    if evidence.count("word", "malformed", "ambiguous") or "foreign" in traits:
        return "text"
    if evidence.count("date"):
        return "text" if evidence.count(*_NUMERIC) else "date"
    codes = "zero_padded" in traits and "fractional" not in traits
    if codes and (role == "name" or (role != "number" and "typed" in traits)):
        return "text"
    if role in ("name", "extra") and "long" in traits:
        return "text"
    # Integers and booleans have no way to hold the missing values of rows that are kept.
    if "fractional" in traits or (evidence.count("missing") and not required):
        return "text" if _like_identifiers(evidence, role) and not amount else "float"
    if evidence.count("number"):
        return "integer"
    return "boolean" if evidence.count("boolean") else "float"


def _like_identifiers(evidence: Evidence, role: Role) -> bool:
    """Whether a column has only whole numbers, too long for floats, and may not be an amount."""
    traits = evidence.traits
    return role != "number" and ("long" in traits or "wide" in traits) and "decimals" not in traits


def day_first(evidence: Evidence) -> bool | None:
    """Whether dates like 01/02/2024 start with the day, if other cells of the column show it."""
    shown = {"day_first", "month_first"} & set(evidence.traits)
    return "day_first" in shown if len(shown) == 1 else None


def only_dates(evidence: Evidence) -> bool:
    """Whether the cells are all days or all periods. Among days, "2020" is a label of its own."""
    traits = evidence.traits
    days = "dated" in traits or evidence.count("date") > 0
    return days != ("period" in traits) and not ("undated" in traits or evidence.count(*_NUMERIC))


def _strays(evidence: Evidence) -> tuple[str, tuple[str, ...]] | None:
    """If a column is numbers or dates but for some cells: which, and those cells' classes."""
    numeric, dates, words = (evidence.count(*c) for c in (_NUMERIC, ["date"], ["word"]))
    if not numeric + dates or (words > numeric + dates and len(evidence.words) >= WORDS_KEPT):
        return None
    if dates > numeric:
        return ("dates", ("word", *_NUMERIC)) if words + numeric else None
    classes = ("word", "date", "malformed", "ambiguous")
    return ("numeric", classes) if evidence.count(*classes) else None


def _first(evidence: Evidence, classes: Sequence[str], locate: Locate) -> tuple[str, str]:
    """The class of the first cell in any of `classes`, and that cell with its place."""
    row, cell, name = min((*evidence.first[c], c) for c in classes if c in evidence.first)
    return name, f'"{cell[:60]}" in {locate(row)}'


def objection(name: str, evidence: Evidence, role: Role, locate: Locate) -> str | None:
    """Why a column cannot be used as `role` asks, if it cannot."""
    if role == "extra":
        return None
    if "foreign" in evidence.traits:
        return (
            f"Column {name!r} has the type {evidence.traits['foreign']}. "
            "Convert it to numbers, booleans, dates or text."
        )
    strays = _strays(evidence)
    if strays is None:
        if role == "number" and evidence.count("word", "date"):
            found, cell = _first(evidence, ("word", "date"), locate)
            held = "text" if found == "word" else "dates"
            return (
                f"Column {name!r} must be numeric, but holds {held}, first {cell}. "
                "Use another column, or recode this one as numbers."
            )
        return None
    if role == "name":
        return None
    usual, classes = strays
    found, cell = _first(evidence, classes, locate)
    count = evidence.count(*classes)
    values = counted(count, "value")
    labels = "" if role == "number" else " If the column holds labels, list it in data.text."
    if usual == "numeric" and found == "ambiguous":
        return (
            f"Column {name!r} has {cell}, whose mark could separate decimals or thousands. "
            'Set data.decimal to "." or "," to say which is the decimal mark.'
        )
    if usual == "numeric" and found == "malformed":
        return (
            f"Column {name!r} has {values} that cannot be read as a plain number, first {cell}. "
            "Set data.decimal and data.thousands if other marks are used, and remove currency "
            f"signs, percent signs and brackets.{labels}"
        )
    return (
        f"Column {name!r} is {usual} except for {values}, first {cell}. "
        f"If that marks a missing value, add it to data.missing.{labels}"
    )


def spelling_remarks(name: str, evidence: Evidence, type_: Type, declared: bool) -> list[str]:
    """Notes on labels that are not read just as they are written."""
    notes = []
    traits = evidence.traits if type_ == "text" else {}
    if "padded" in traits:
        notes.append(
            f"Spaces around the labels of {name!r}, as in {traits['padded']!r}, are ignored."
        )
    if "recoded" in traits:
        notes.append(
            f"Some labels of {name!r} are not UTF-8, and are read as Windows-1252. If "
            f"{traits['recoded']!r} looks wrong, set data.encoding."
        )
    codes = all(len(word) == 2 and word.isupper() for word in evidence.words)
    if "na" in traits and evidence.words and codes and not declared:
        notes.append(
            f"NA in {name!r} is read as missing. If it is a code like the others, list the column "
            "in data.text."
        )
    return notes


def type_remarks(
    name: str, evidence: Evidence, role: Role, type_: Type, locate: Locate
) -> list[str]:
    """Notes on a column whose type the user may not expect."""
    if type_ == "text" and "short_year" in evidence.traits and "undated" not in evidence.traits:
        return [
            f"Where {name!r} is used as dates, a two-digit year as in "
            f"{evidence.traits['short_year']!r} is taken to lie between 1969 and 2068."
        ]
    if type_ == "text" and role in ("name", "extra") and (strays := _strays(evidence)):
        cell = _first(evidence, strays[1], locate)[1]
        return [
            f"Column {name!r} is read as labels because of {cell}. "
            "If that marks a missing value, add it to data.missing."
        ]
    if type_ == "float" and _like_identifiers(evidence, role):
        return [
            f"Column {name!r} has whole numbers too long for a float, so those that differ only in "
            "their last digits count as equal. If it holds identifiers, list it in data.text."
        ]
    if role == "value" and "zero_padded" in evidence.traits and not evidence.count("word"):
        reading = (
            "labels. If it holds amounts, store it as numbers."
            if type_ == "text"
            else "numbers. If it holds codes, list it in data.text."
        )
        example = evidence.traits["zero_padded"]
        return [f"Column {name!r} has leading zeros, as in {example!r}, and is read as {reading}"]
    return []


def join_cells(parts: Sequence[Cells], type_: Type) -> Any:
    """One column from its chunks. Integers and booleans with gaps come as masked arrays."""
    if type_ == "text":
        text = pa.chunked_array([part.text for part in parts], pa.large_string())
        return pd.array(text.combine_chunks(), dtype=TEXT)
    dtype = np.dtype(_DTYPES[type_])
    arrays, gaps = [], []
    for part in parts:
        rows, values = part.evidence.rows, part.values
        if values is None or part.evidence.count("missing") == rows:
            values = np.zeros(rows, dtype=dtype)
        arrays.append(values.astype(dtype, copy=False))
        gaps.append(np.broadcast_to(False, rows) if part.missing is None else part.missing)
    values = arrays[0] if len(arrays) == 1 else np.concatenate([np.empty(0, dtype), *arrays])
    if all(part.missing is None for part in parts):
        return values
    missing = np.concatenate(gaps)
    if type_ == "integer":
        return pd.arrays.IntegerArray(values, missing)
    if type_ == "boolean":
        return pd.arrays.BooleanArray(values, missing)
    return np.where(missing, np.nan if type_ == "float" else np.datetime64("NaT"), values)
