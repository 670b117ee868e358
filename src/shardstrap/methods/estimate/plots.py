"""One panel for each statistic: curves with their bands, or dots with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from shardstrap.results import figures
from shardstrap.results.rounding import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CURVES, _MOST_DOTS = 6, 5, 24


def by_statistic(
    table: pd.DataFrame, labels: Sequence[str], level: float, difference: str | None
) -> Figure:
    """The first statistics of a table in the first groups. `difference` names what it shows."""
    names = table["statistic"].unique().tolist()
    title = difference or "Estimates"
    if len(names) > _MOST_PANELS:
        title += f" (first {_MOST_PANELS} of {len(names):,} statistics)"
    titles, panels = [], []
    for name in names[:_MOST_PANELS]:
        rows = table[table["statistic"] == name]
        curve = "u" in rows and bool(rows["u"].notna().any())
        size = rows["u"].nunique() if curve else 1
        groups, most = len(rows) // size, _MOST_CURVES if curve else _MOST_DOTS
        titles.append(name + f" (first {most} of {groups:,} groups)" * (groups > most))
        panels.append((curve, size, rows.head(most * size)))
    figure, every = figures.new_panels(titles, title=f"{title}, with {100 * level:g}% intervals")
    dots = max((len(rows) for curve, _, rows in panels if not curve), default=0)
    figure.set_figheight(figure.get_figheight() * max(1.0, dots / 12))
    for axes, (curve, size, rows) in zip(every, panels, strict=True):
        groups_shown = [
            ", ".join(label_text(rows[column].iloc[at]) for column in labels)
            for at in range(0, len(rows), size)
        ]
        if curve:
            axes.set_xlabel("Quantile")
            for at, group in enumerate(groups_shown):
                own, alone = rows.iloc[at * size : (at + 1) * size], len(groups_shown) == 1
                figures.draw_band(
                    axes,
                    own,
                    "u",
                    label=group or "Estimate",
                    series=at,
                    level=level if alone else None,
                    pointwise=alone,
                )
        else:
            figures.draw_intervals(
                axes, rows.drop(columns=["band_lower", "band_upper"], errors="ignore"), groups_shown
            )
        if difference:
            figures.draw_reference(axes, vertical=not curve)
    figures.add_legend(figure)
    return figure
