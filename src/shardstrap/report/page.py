"""The report: one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import json
import re
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from shardstrap.report import charts, wording
from shardstrap.report.changes import left_interval
from shardstrap.results.cells import number_text
from shardstrap.results.display import describe_run, main_tables
from shardstrap.results.figures import figure_bytes
from shardstrap.results.markup import table_html

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    import pandas as pd
    from matplotlib.figure import Figure

    from shardstrap.report.history import Point
    from shardstrap.report.manifest import AnalysisRecord, Headline, Manifest, Results
    from shardstrap.results.publication import Content
    from shardstrap.results.result import Result

_OPEN_ROWS = 24
_MOST_ROWS = 300
_COLUMN_TITLES = {
    "estimate": "Estimate",
    "corrected": "Bias-corrected",
    "std_error": "Std. error",
    "lower": "CI lower",
    "upper": "CI upper",
    "band_lower": "Band lower",
    "band_upper": "Band upper",
    "p_value": "p-value",
    "variant": "Variant",
    "rows": "Rows",
}


@dataclass(frozen=True)
class _Picture:
    svg: bytes
    description: str
    caption: str = ""

    @property
    def source(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


@dataclass(frozen=True)
class _Table:
    title: str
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
    timeline: list[_Picture] = field(default_factory=list)
    pictures: list[_Picture] = field(default_factory=list)
    tables: list[_Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def render_report(
    manifest: Manifest,
    results: Results,
    contents: Mapping[str, Content],
    timeline: Sequence[Point],
) -> bytes:
    """Return the page. ``contents`` has the stored figures of each analysis's first result."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shardstrap.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        run=manifest,
        wording=wording,
        sections=[_section(a, results, contents, timeline) for a in manifest.analyses],
        moves=_moves(manifest),
        config=_toml(manifest.options),
    )
    return page.encode(errors="replace")


def _section(
    analysis: AnalysisRecord,
    results: Results,
    contents: Mapping[str, Content],
    timeline: Sequence[Point],
) -> _Section:
    done = [variant for variant in analysis.variants if variant.error is None]
    if not done:
        return _Section(analysis)
    by_label = {variant.label: results[variant.folder] for variant in done}
    first = results[done[0].folder]
    section = _Section(analysis, done[0].label, describe_run(first))
    if len(done) > 1:
        section.overlay = _chart(lambda: charts.overlay_figure(by_label), "Variants overlaid")
        section.overlay_table = _table(
            f"{first.headline_table} by variant", charts.overlay_table(by_label)
        )
    section.timeline = _chart(
        lambda: charts.timeline_figure(timeline, analysis.name), "Headline figures over time"
    )
    section.pictures = [
        _Picture(svg, f"The figure {name.removesuffix('.svg')} of {analysis.name}")
        for name, svg in contents[done[0].folder].views.items()
        if name.endswith(".svg")
    ]
    section.tables = _tables(first, done[0].folder)
    section.notes = _notes(by_label)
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
    for name, table in result.tables.items():
        if len(table) <= _OPEN_ROWS:
            shown.append(_table(name, table))
            continue
        if name in excerpts:
            remark = f"{len(excerpts[name]):,} of {len(table):,} rows"
            shown.append(_table(name, excerpts[name], remark))
        remark = f"{len(table):,} rows"
        if len(table) > _MOST_ROWS:
            remark = f"the first {_MOST_ROWS} of {remark}; all are in the folder {folder}"
        folded.append(_table(name, table.head(_MOST_ROWS), remark, folded=True))
    return shown + folded


def _table(name: str, table: pd.DataFrame, remark: str = "", *, folded: bool = False) -> _Table:
    title = name.upper() if name in ("auc", "ate", "att", "qte") else name.capitalize()
    # table_html escapes every cell itself.
    return _Table(
        title.replace("_", " "), Markup(table_html(table, _COLUMN_TITLES)), remark, folded
    )


def _notes(results: Mapping[str, Result]) -> list[str]:
    """Return each note once, naming its variants unless all of them have it."""
    labels: dict[str, list[str]] = {}
    for label, result in results.items():
        for note in result.notes:
            labels.setdefault(note, []).append(label)
    return [
        note if len(having) == len(results) else f"With {'; '.join(having)}: {note}"
        for note, having in labels.items()
    ]


def _moves(manifest: Manifest) -> list[dict[str, object]]:
    """Return a line for each headline figure that differs from the previous run's."""
    moves: list[dict[str, object]] = []
    for analysis, variant in manifest.variants():
        earlier = {h.row: h for h in variant.change.headlines} if variant.change else {}
        for now in variant.headlines:
            before = earlier.get(now.row)
            if before is None or before.estimate is None or now.estimate is None:
                continue
            if (move := now.estimate - before.estimate) != 0:
                moves.append(
                    {
                        "name": wording.full_name(analysis.name, variant.label),
                        "row": now.row if len(variant.headlines) > 1 else "",
                        "before": number_text(before.estimate, 3),
                        "interval": _interval(before),
                        "now": number_text(now.estimate, 3),
                        "move": "+" * (move > 0) + number_text(move, 2),
                        "outside": left_interval(now, before),
                    }
                )
    return moves


def _interval(headline: Headline) -> str:
    low, high = number_text(headline.lower, 3), number_text(headline.upper, 3)
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else high and f"at most {high}"


def _toml(values: Mapping[str, object]) -> str:
    """Write the config out again. The file itself may have secrets, also in its comments."""
    top, tables = [], []
    for key, value in values.items():
        if isinstance(value, dict):
            tables.append([f"[{key}]", *map(_toml_pair, value.items())])
        elif isinstance(value, list) and value:
            tables += [[f"[[{key}]]", *map(_toml_pair, entry.items())] for entry in value]
        else:
            top.append(_toml_pair((key, value)))
    return "\n\n".join("\n".join(lines) for lines in [top, *tables] if lines)


def _toml_pair(pair: tuple[str, object]) -> str:
    key, value = pair
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)
    return f"{name} = {_toml_value(value)}"


def _toml_value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(map(_toml_pair, value.items()))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
