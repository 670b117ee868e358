"""What decides a result beside the values, and so belongs in the fingerprint.

Each addition to a column's kind is made only where it can change a draw, so that the checkpoints of
every other analysis still resume.
"""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa

from shardstrap.data.formulas.columns import Column, level_name
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.syntax import COMPARISONS, ORDERINGS, Node
from shardstrap.data.profile.given import DATES, Given
from shardstrap.data.profile.scan import Scan


def column_meaning(
    column: Column, needs: Needs, scan: Scan, given: Given | None, declared: bool, respelled: bool
) -> str:
    """A column's kind, and how this analysis reads it.

    `declared` says that it gets dummies, and `respelled` that it is matched with a date in another
    spelling than its own.
    """
    name, text, traits = column.name, column.kind == "text", scan.evidence[column.name].traits
    meaning: str = "factor" if declared and not text else column.kind
    order = scan.partitions[0].schema.conventions.orders.get(name)
    if order and not order.natural and (given or name in needs.under(ORDERINGS | {"rank"})):
        meaning += f" in the order {[level_name(level) for level in order.levels]}"
    timed = text and ("dated" in traits or "period" in traits) and name in needs.under(ORDERINGS)
    if timed or (respelled and name in needs.under(COMPARISONS | {"in"})):
        meaning += " in time"
    if "wide" in traits and name in needs.under({"%", "//"}):
        meaning += " to the last digit"
    if given is None:
        return meaning
    if isinstance(given.dtype, pd.DatetimeTZDtype) or given.dtype == DATES:
        return f"{meaning} as {given.dtype}"
    return meaning + " as text" * (given.stored == pa.large_string() and not text)


def loses_levels(
    needs: Needs, declared: set[str], kept: Mapping[Node, Column], numbered: Mapping[Node, Column]
) -> bool:
    """Whether only rows of weight zero hold some level that a method may count."""
    counted = {*declared, *needs.under({"C"}), *needs.labels, *needs.identifiers, *needs.columns}
    for node, column in kept.items():
        levels, all_levels = column.levels, numbered[node].levels
        if levels is None or (all_levels is not None and len(all_levels) == len(levels)):
            continue
        if node.op != "column" or column.name in counted:
            return True
        if column.name not in (needs.weights, needs.cluster) and (
            column.kind == "text" or len(levels) <= 2
        ):
            return True
    return False
