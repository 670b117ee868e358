"""The report: one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import re
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from shardstrap.results.display import describe_run, plain_notes
from shardstrap.results.excerpts import main_tables
from shardstrap.results.figures import figure_bytes
from shardstrap.results.markup import table_html
from shardstrap.results.rounding import same_decimals
from shardstrap.runs.changes import headline_pairs, left_interval
from shardstrap.runs.report import charts, wording
from shardstrap.runs.report.config_echo import config_text
from shardstrap.runs.report.specifications import specification_figure

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    import pandas as pd
    from matplotlib.figure import Figure

    from shardstrap.results.result import Result
    from shardstrap.runs.history import Point
    from shardstrap.runs.manifest import AnalysisRecord, Manifest, Results

_OPEN_ROWS = 24
_MOST_ROWS = 300
_USUAL_FIGURE_POINTS = 500
_COLUMN_TITLES = {
    "corrected": "Bias-corrected",
    "std_error": "Std. error",
    "lower": "CI lower",
    "upper": "CI upper",
    "p_value": "p-value",
    "fpr": "FPR",
    "tau": "\u03c4",
}


@dataclass(frozen=True)
class _Picture:
    svg: bytes
    description: str
    caption: str = ""

    @property
    def source(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"

    @property
    def wide(self) -> bool:
        """Whether it has so many panels that it needs the whole width of the page."""
        width = re.search(rb'<svg[^>]* width="([\d.]+)pt"', self.svg)
        return width is not None and float(width[1]) > _USUAL_FIGURE_POINTS


@dataclass(frozen=True)
class _Table:
    title: str
    name: str
    html: Markup
    remark: str = ""
    folded: bool = False


@dataclass
class _Section:
    """What the page shows of one analysis. The details are those of its first variant."""

    analysis: AnalysisRecord
    label: str = ""
    description: str = ""
    overlay: list[_Picture] = field(default_factory=list)
    overlay_table: _Table | None = None
    change: list[_Picture] = field(default_factory=list)
    timeline: list[_Picture] = field(default_factory=list)
    pictures: list[_Picture] = field(default_factory=list)
    tables: list[_Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def render_report(
    manifest: Manifest,
    results: Results,
    figures: Mapping[str, Mapping[str, bytes]],
    timeline: Sequence[Point],
) -> bytes:
    """Return the page. ``figures`` has the image files of each analysis's first result."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shardstrap.runs.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        run=manifest,
        wording=wording,
        sections=[_section(a, results, figures, timeline) for a in manifest.analyses],
        moves=_moves(manifest),
        config=config_text(manifest.options),
    )
    return page.encode(errors="replace")


def _section(
    analysis: AnalysisRecord,
    results: Results,
    figures: Mapping[str, Mapping[str, bytes]],
    timeline: Sequence[Point],
) -> _Section:
    if not (done := analysis.done):
        return _Section(analysis)
    by_label = {variant.label: results[variant.folder] for variant in done}
    first = results[done[0].folder]
    section = _Section(analysis, done[0].label, describe_run(first))
    headline = _table_title(first, first.headline_table)
    if len(done) > 1:
        section.overlay = _chart(lambda: charts.overlay_figure(by_label), "Variants overlaid")
        section.overlay[:0] = _chart(
            lambda: specification_figure(analysis, headline), "Specification chart"
        )
        section.overlay_table = _table(
            f"{headline}, by variant", "", charts.overlay_table(by_label)
        )
    section.change = _chart(
        lambda: charts.change_figure(analysis.name, done[0], first), "The curve's change"
    )
    section.timeline = _chart(
        lambda: charts.timeline_figure(timeline, analysis.name, headline),
        "Headline figures over time",
    )
    section.pictures = [
        _Picture(svg, f"The figure {name.removesuffix('.svg')} of {analysis.name}")
        for name, svg in figures[analysis.name].items()
        if name.endswith(".svg")
    ]
    section.tables = _tables(first, done[0].folder)
    section.notes = wording.once_each({label: plain_notes(r) for label, r in by_label.items()})
    return section


def _chart(draw: Callable[[], tuple[Figure, str] | None], description: str) -> list[_Picture]:
    try:
        drawn = draw()
        return [_Picture(figure_bytes(drawn[0], "svg"), description, drawn[1])] if drawn else []
    except Exception as error:
        # The verdicts and numbers are due every morning, with or without this picture.
        warnings.warn(f"The report lacks the figure {description!r}: {error!r}", stacklevel=2)
        return []


def _tables(result: Result, folder: str) -> list[_Table]:
    """Short tables and a few points of the curve are in view; long tables are folded away."""
    shown, folded = [], []
    excerpts = main_tables(result)
    for name in dict.fromkeys([*excerpts, *result.tables]):
        table, title = result.tables[name], _table_title(result, name)
        count = f"{len(table):,} rows"
        if len(table) <= max(_OPEN_ROWS, len(excerpts.get(name, ()))):
            shown.append(_table(title, name, table))
            continue
        if name in excerpts:
            shown.append(_table(title, name, excerpts[name], f"{len(excerpts[name]):,} of {count}"))
        remark = f"all {count}"
        if len(table) > _MOST_ROWS:
            remark = f"the first {_MOST_ROWS} of {count}; all are in the folder {folder}"
        folded.append(_table(title, name, table.head(_MOST_ROWS), remark, folded=True))
    return shown + folded


def _table(
    title: str, name: str, table: pd.DataFrame, remark: str = "", *, folded: bool = False
) -> _Table:
    # table_html escapes every cell itself.
    html = Markup(table_html(table, _column_title) if len(table) else "<p>None.</p>")
    return _Table(title, name, html, remark, folded)


def _table_title(result: Result, name: str) -> str:
    return result.captions.get(name) or name.replace("_", " ").capitalize()


def _column_title(name: str) -> str:
    if name in _COLUMN_TITLES:
        return _COLUMN_TITLES[name]
    title = name.replace("std_error", "std. error").replace("p_value", "p-value").replace("_", " ")
    return title if len(title.split(" ")[0]) == 1 else title.capitalize()  # u and c are symbols.


def _moves(manifest: Manifest) -> list[dict[str, object]]:
    """Return a line for each headline figure whose data or options have changed."""
    moves: list[dict[str, object]] = []
    for analysis, variant in manifest.variants():
        change = variant.change
        if change is None or not (change.data_changed or change.options_changed):
            continue
        for now, before in headline_pairs(variant):
            if before.estimate is None or now.estimate is None:
                continue
            move = now.estimate - before.estimate
            tested = next(
                (m for m in change.moves if m.row == now.row and m.reach is not None), None
            )
            alarm = left_interval(now, before)
            judged = (
                "" if alarm is None else f"{'outside' if alarm else 'inside'} the earlier interval"
            )
            if tested is not None:
                alarm, judged = (
                    tested.significant,
                    "significant" if tested.significant else "chance",
                )
            reach = None if tested is None else tested.reach
            ends = [] if reach is None else [move - reach, move + reach]
            texts = same_decimals([now.estimate, before.estimate, move, *ends])
            moves.append(
                {
                    "name": analysis.name,
                    "detail": ", ".join(
                        filter(None, [variant.label, now.row * (len(variant.headlines) > 1)])
                    ),
                    "rows": f"{variant.n:,}",
                    "rows_before": f"{change.n:,}",
                    "now": texts[0],
                    "before": texts[1],
                    "move": "+" * (move > 0) + texts[2],
                    "interval": " to ".join(texts[3:]),
                    "alarm": alarm,
                    "judged": judged,
                }
            )
    return moves
