"""One look for every method's figures.

Figures are made without pyplot, so they need no display and hold no global state. Their
text is never read as math: write Greek letters as Unicode, and pass column names as they are.
"""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from shardstrap.arrays import Floats

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
GREY = "#6B7280"
_INK = "#1F2933"
_LINE_STYLES = ("-", "--", "-.", ":")


def colour(index: int) -> str:
    """Return the colour of the series with this index."""
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> str:
    """Return a dash pattern that tells this series from its neighbours in black and white."""
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def new_figure(
    *, title: str = "", xlabel: str = "", ylabel: str = "", height: float = 4.0
) -> tuple[Figure, Axes]:
    """Return a figure with one panel; ``height`` is in inches."""
    figure = _blank_figure(6.4, height)
    axes = figure.add_subplot()
    _style(axes, title, xlabel, ylabel, title_width=62)
    return figure, axes


def new_panels(
    titles: Sequence[str],
    *,
    title: str = "",
    xlabel: str = "",
    ylabel: str = "",
    columns: int = 2,
    share_y: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with one panel for each of ``titles``, filled row by row."""
    columns = max(1, min(columns, len(titles)))
    rows = max(1, math.ceil(len(titles) / columns))
    figure = _blank_figure(
        max(6.4, 3.4 * columns), 4.0 if columns * rows == 1 else 0.9 + 2.6 * rows
    )
    panels: list[Axes] = []
    for index, heading in enumerate(titles):
        shared = panels[0] if share_y and panels else None
        axes = figure.add_subplot(rows, columns, index + 1, sharey=shared)
        at_bottom, at_left = index + columns >= len(titles), index % columns == 0
        _style(
            axes,
            heading,
            xlabel if at_bottom else "",
            ylabel if at_left else "",
            title_width=62 if columns == 1 else 32,
        )
        panels.append(axes)
    if title:
        figure.suptitle(textwrap.fill(title, 62), x=0.01, ha="left", fontsize=12, color=_INK)
    return figure, panels


def new_stack(heights: Sequence[float], *, title: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """Return a figure whose panels lie one over the other, on one x axis; heights are in inches."""
    figure = _blank_figure(6.4, sum(heights) + 0.5)
    panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    for axes in panels:
        _style(axes, *((title, "", ylabel) if axes is panels[0] else ("", "", "")), title_width=62)
    return figure, panels


def draw_band(
    axes: Axes,
    table: pd.DataFrame,
    x: str,
    *,
    y: str = "estimate",
    label: str | None = "Estimate",
    series: int = 0,
    level: float | None = None,
    pointwise: bool = True,
    step: bool = False,
) -> None:
    """Draw one curve of a tidy table with whichever intervals the table has.

    Parameters
    ----------
    table
        The rows of one curve. ``band_lower`` and ``band_upper`` are shaded lightly, ``lower``
        and ``upper`` more darkly. A band with one side is shaded from that side to the curve.
    x, y
        The columns on the two axes.
    label, series
        The curve's legend entry, and the index that picks its colour and dashes.
    level
        When given, the intervals get legend entries such as "95% uniform band".
    pointwise
        Set to False to leave the pointwise interval out, as when curves are overlaid.
    step
        Draw a right-continuous step function.
    """
    rows = table.sort_values(x, kind="stable")
    position, curve = _finite(rows[x]), _finite(rows[y])
    shadings = [("band_lower", "band_upper", 0.14, "uniform band")]
    if pointwise or not {"band_lower", "band_upper"} & set(rows.columns):
        shadings.append(("lower", "upper", 0.22, "pointwise interval"))
    axes.plot(
        position,
        curve,
        color=colour(series),
        linestyle=line_style(series),
        linewidth=1.8,
        marker="o" if len(rows) == 1 else None,
        drawstyle="steps-post" if step else "default",
        label=_legend_label(label),
        zorder=3,
    )
    shown = 0.0
    for low, high, opacity, name in shadings:
        if low not in rows and high not in rows:
            continue
        axes.fill_between(
            position,
            _finite(rows[low]) if low in rows else curve,
            _finite(rows[high]) if high in rows else curve,
            color=colour(series),
            alpha=opacity,
            linewidth=0,
            step="post" if step else None,
        )
        shown += (1 - shown) * opacity  # The legend has the shade that results from both layers.
        if level is not None:
            entry = f"{100 * level:g}% {name}"
            axes.fill_between([], [], color=colour(series), alpha=shown, linewidth=0, label=entry)


def draw_intervals(axes: Axes, table: pd.DataFrame, labels: Sequence[str]) -> None:
    """Draw each row of a tidy table as a dot with its interval, top to bottom."""
    position, estimate = np.arange(len(table)), _finite(table["estimate"])
    for low, high, width in (("band_lower", "band_upper", 1.0), ("lower", "upper", 2.5)):
        if low in table or high in table:
            left, right = (_finite(table[end]) if end in table else estimate for end in (low, high))
            axes.hlines(position, left, right, color=colour(0), linewidth=width, alpha=0.6)
    axes.plot(estimate, position, "o", color=colour(0), markersize=5, zorder=3)
    axes.set_yticks(position, [shorten(str(label), 36) for label in labels])
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")


def draw_reference(
    axes: Axes, value: float = 0.0, *, label: str | None = None, vertical: bool = False
) -> None:
    """Draw a thin grey line to compare against, such as zero or the average effect."""
    draw = axes.axvline if vertical else axes.axhline
    style = "-" if label is None else "--"
    draw(value, color=GREY, linewidth=0.9, linestyle=style, label=_legend_label(label), zorder=2)


def add_legend(figure: Figure) -> None:
    """Put one legend for all panels under the figure, where it never hides a curve."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    labels = [shorten(label, 80) for label in entries]
    columns = max(1, min(len(labels), 88 // (max(map(len, labels)) + 7)))
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
    figure.legend(
        list(entries.values()),
        labels,
        loc="outside lower center",
        ncols=math.ceil(len(labels) / rows),
        frameon=False,
        fontsize=9,
    )


def figure_bytes(figure: Figure, image_format: str) -> bytes:
    """Return a finished figure, made by this module, as ``"png"`` or ``"svg"``."""
    from shardstrap.results.plain_figure import PlainFigure

    if not isinstance(figure, PlainFigure):
        raise TypeError("Make figures with new_figure or new_panels, which keep text literal.")
    figure.settle()
    return figure.to_bytes(image_format)


def shorten(text: str, width: int) -> str:
    """Cut the middle out of a long label: formulas tend to differ at their ends."""
    if len(text) <= width:
        return text
    head = (width - 1) // 2
    return f"{text[:head]}…{text[head + 1 - width :]}"


def _blank_figure(width: float, height: float) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from shardstrap.results.plain_figure import PlainFigure

    figure = PlainFigure(figsize=(width, height), layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def _style(axes: Axes, title: str, xlabel: str, ylabel: str, *, title_width: int) -> None:
    heading = textwrap.fill(shorten(title, 3 * title_width), title_width)
    axes.set_title(heading, loc="left", fontsize=11, color=_INK)
    axes.set_xlabel(textwrap.fill(shorten(xlabel, 120), title_width + 8), color=_INK)
    axes.set_ylabel(textwrap.fill(shorten(ylabel, 80), 40), color=_INK)
    axes.set_prop_cycle(color=list(COLOURS))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#9AA5B1")
    axes.tick_params(color="#9AA5B1", labelcolor=_INK, labelsize=9)
    axes.grid(color="#E4E7EB", linewidth=0.7)
    axes.set_axisbelow(True)
    # An offset such as "+7.6e-1" in the corner is easily missed, and misleads when it is.
    axes.ticklabel_format(useOffset=False, useMathText=False)


def _legend_label(label: str | None) -> str | None:
    # matplotlib hides labels that start with an underscore; a zero-width space keeps them.
    return f"\u200b{label}" if label is not None and label.startswith("_") else label


def _finite(column: pd.Series[Any]) -> Floats:
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)
