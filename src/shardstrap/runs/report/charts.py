"""The figures that span several results: variants overlaid, and headline figures over time."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shardstrap.results.excerpts import focused, key_columns, numbers
from shardstrap.results.figures import (
    COLOURS,
    GREY,
    add_legend,
    colour,
    draw_band,
    draw_intervals,
    draw_reference,
    line_style,
    new_figure,
    new_panels,
)
from shardstrap.runs.rows import key_texts

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from shardstrap.results.result import Result
    from shardstrap.runs.history import Point
    from shardstrap.runs.manifest import VariantRecord

_OVERLAID = ("estimate", "corrected", "std_error", "lower", "upper", "band_lower", "band_upper")
# A key may be one of the user's columns, such as the arm of an experiment.
_RENAMED = {"variant": "variant in the data", "rows": "rows in the data"}
_MOST_PANELS = 8
_MOST_DOTS = 40
_MOST_DATE_TICKS = 4


def overlay_table(results: Mapping[str, Result]) -> pd.DataFrame:
    """Return the headline tables of an analysis's variants, by label, as one table."""
    tables = []
    keys: list[str] = []
    for label, result in results.items():
        if (name := result.headline_table) in result.tables:
            own = {key: _RENAMED.get(key, key) for key in key_columns(result, name)}
            table = focused(result, name).rename(columns=own)
            tables.append(table.assign(variant=label, rows=result.n))
            keys += own.values()
    if not tables:
        return pd.DataFrame()
    stacked = pd.concat(tables, ignore_index=True)
    telling = [key for key in dict.fromkeys(keys) if stacked[key].nunique(dropna=False) > 1]
    return stacked[["variant", *telling, *(name for name in _OVERLAID if name in stacked), "rows"]]


def overlay_figure(results: Mapping[str, Result]) -> tuple[Figure, str]:
    """Draw every variant's main curve on the same axes. Return the figure and its caption."""
    curve = next(iter(results.values())).curve
    drawn = {
        label: (result, own)
        for label, result in results.items()
        if curve and (own := result.curve) and own.table == curve.table
    }
    if curve is None or len(drawn) < 2:
        return _overlay_dots(results)
    lines: dict[str, dict[str, pd.DataFrame]] = {}
    for label, (result, _) in drawn.items():
        table = focused(result, curve.table)
        table = table.assign(**{curve.x: table[curve.x] * curve.x_scale})
        groups = key_texts(table, curve.by)
        for group, rows in table.groupby(np.array(groups, dtype=object), sort=False):
            lines.setdefault(group, {})[label] = rows
    curves = [own for _, own in drawn.values()]
    titles = list(lines)[:_MOST_PANELS]
    figure, panels = new_panels(
        titles if len(lines) > 1 else [""],
        xlabel=curve.xlabel or curve.x,
        ylabel=curve.ylabel if len({own.ylabel for own in curves}) == 1 else "Estimate",
    )
    labels = list(drawn)
    limits = curve.x_scale * np.array([own.x_limits or (np.nan, np.nan) for own in curves])
    for axes, group in zip(panels, titles, strict=True):
        for label, rows in lines[group].items():
            _draw_variant(axes, rows, curve.x, label, labels)
        if limits.min() < limits.max():
            axes.set_xlim(limits.min(), limits.max())
    add_legend(figure)
    caption = f"The estimate under each variant. The band is that of \u201c{labels[0]}\u201d."
    if len(lines) > len(titles):
        caption += f" The first {len(titles)} of {len(lines)} curves are shown."
    if len(drawn) < len(results):
        caption += (
            f" Left out, for want of this curve: {'; '.join(k for k in results if k not in drawn)}."
        )
    return figure, caption


def change_figure(name: str, variant: VariantRecord, result: Result) -> tuple[Figure, str] | None:
    """Draw how a variant's main curve has changed, with the band of that change."""
    change, curve = variant.change, result.curve
    if not (curve and change and change.data_changed and change.curve and change.curve.moves):
        return None
    moves = pd.DataFrame(map(dict, change.curve.moves))
    moves = moves.assign(x=moves["x"] * curve.x_scale, estimate=moves["change"])
    moves = moves.assign(
        band_lower=moves["change"] - moves["reach"], band_upper=moves["change"] + moves["reach"]
    )
    lines = moves["row"].unique().tolist()[:_MOST_PANELS]
    figure, panels = new_panels(
        lines if len(lines) > 1 else [""],
        title=f"{name}: change in {curve.ylabel[:1].lower()}{curve.ylabel[1:]}",
        xlabel=curve.xlabel or curve.x,
        ylabel="Change",
        columns=3 if len(lines) % 3 == 0 else 2,
        share_y=True,
    )
    for axes, line in zip(panels, lines, strict=True):
        draw_band(axes, moves[moves["row"] == line], "x", label=None, pointwise=False)
        draw_reference(axes)
    return (
        figure,
        "The change since the previous run. It is significant where its band excludes zero.",
    )


def timeline_figure(points: Sequence[Point], name: str, title: str) -> tuple[Figure, str] | None:
    """Draw one analysis's headline figures by date, if there are at least two dates."""
    frame = pd.DataFrame(
        [
            {"variant": point.variant, "day": point.date.toordinal(), **dict(headline)}
            for point in points
            if point.analysis == name
            for headline in point.headlines
        ]
    )
    if frame.empty or frame["day"].nunique() < 2 or frame["estimate"].isna().all():
        return None
    frame = frame.astype(dict.fromkeys(("estimate", "lower", "upper"), float))
    frame = frame.dropna(axis="columns", how="all")  # A one-sided interval has no other end.
    latest_first = frame.sort_values("day", ascending=False, kind="stable")
    rows, labels = (list(latest_first[key].unique()) for key in ("row", "variant"))
    titles = rows[:_MOST_PANELS]
    if len(rows) == 1:
        figure, axes = new_figure(title=title, height=2.9)
        panels = [axes]
    else:
        figure, panels = new_panels(titles, title=title)
    first, last = int(frame["day"].min()), int(frame["day"].max())
    step = -((first - last) // (_MOST_DATE_TICKS - 1))
    ticks = list(range(last, first - 1, -step))
    pattern = "%d %b\n%Y"
    for axes, row in zip(panels, titles, strict=True):
        for label, line in frame[frame["row"] == row].groupby("variant", sort=False):
            _draw_variant(axes, line, "day", label, labels)
            if frame["day"].nunique() <= 31:
                axes.lines[-1].set(marker="o", markersize=3.5)
        axes.set_xticks(ticks, [f"{dt.date.fromordinal(day):{pattern}}" for day in ticks])
    add_legend(figure)
    caption = "The estimate in each run, with its confidence interval shaded"
    caption += f" for \u201c{labels[0]}\u201d." if len(labels) > 1 else "."
    if len(rows) > len(titles):
        caption += f" The first {len(titles)} of {len(rows)} rows are shown."
    return figure, caption


def _draw_variant(axes: Axes, rows: pd.DataFrame, x: str, label: str, labels: list[str]) -> None:
    """Draw the first variant with its band and the others as lines: bands on bands are mud."""
    index = labels.index(label)
    if index == 0:
        draw_band(axes, rows, x, label=label or None, pointwise=False)
        return
    rows = rows.sort_values(x, kind="stable")
    position, estimate = numbers(rows, x), numbers(rows, "estimate")
    if len(labels) <= len(COLOURS):
        style = line_style(index)
        axes.plot(position, estimate, color=colour(index), linestyle=style, label=label, zorder=4)
    else:
        others = f"{len(labels) - 1} other variants"
        axes.plot(position, estimate, color=GREY, linewidth=0.7, alpha=0.6, label=others)


def _overlay_dots(results: Mapping[str, Result]) -> tuple[Figure, str]:
    table = overlay_table(results)
    shown = table.head(_MOST_DOTS)
    keys = key_texts(
        shown, list(shown.columns.drop(["variant", "rows", *_OVERLAID], errors="ignore"))
    )
    labels = [", ".join(filter(None, pair)) for pair in zip(shown["variant"], keys, strict=True)]
    figure, axes = new_figure(xlabel="Estimate", height=1.2 + 0.3 * len(shown))
    draw_intervals(axes, shown, labels)
    caption = "The headline estimate under each variant, with its confidence interval."
    if len(shown) < len(table):
        caption += f" The first {len(shown)} of {len(table)} are shown."
    return figure, caption
