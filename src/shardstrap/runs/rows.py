"""Rows of result tables by name, so that they can be matched across runs and variants."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from shardstrap.results.excerpts import in_focus, numbers
from shardstrap.results.rounding import label_text
from shardstrap.runs.manifest import Headline

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd

    from shardstrap.results.findings import Findings

_MOST_HEADLINES = 40


def row_names(result: Findings, name: str) -> list[str]:
    """Return a distinct name for each row of a table, such as ``"share = 0.5, c = 0.1"``."""
    table = result.tables[name]
    seen: Counter[str] = Counter()
    names = []
    for text in key_texts(table, result.keys_of(name)):
        seen[text] += 1
        names.append(text if seen[text] == 1 else f"{text} ({seen[text]})".lstrip())
    return names


def key_texts(table: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """Return each row's values as one text, in those of the ``keys`` that the table has."""
    keys = [key for key in keys if key in table]
    columns = [[f"{key} = {label_text(value)}" for value in table[key]] for key in keys]
    return [", ".join(parts) for parts in zip(*columns, strict=True)] if keys else [""] * len(table)


def headlines(result: Findings) -> list[Headline]:
    """Return the estimates that reports follow over time."""
    table = result.tables.get(result.headline_table)
    if table is None or "estimate" not in table:
        return []
    names = row_names(result, result.headline_table)
    estimates = numbers(table, "estimate")
    lows, highs = numbers(table, "lower", "band_lower"), numbers(table, "upper", "band_upper")
    return [
        Headline(
            row=names[k],
            estimate=finite(estimates[k]),
            lower=finite(lows[k]),
            upper=finite(highs[k]),
        )
        for k in np.flatnonzero(in_focus(result, result.headline_table))[:_MOST_HEADLINES]
    ]


def finite(value: float) -> float | None:
    """Return a number as a manifest holds it."""
    return float(value) if math.isfinite(value) else None
