"""A result as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
import textwrap
from typing import TYPE_CHECKING

from shardstrap.results.markup import one_line, table_html, table_latex, table_markdown, table_text

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from shardstrap.results.result import Result

__all__ = ["describe_run", "summary_html", "summary_text", "table_latex", "table_markdown"]

_WIDTH = 100
_HEADLINE_ROWS = 30
_POINTS_ON_CURVE = 7
_CURVE_ROWS = 21
_NOTEBOOK_ROWS = 200


def describe_run(result: Result) -> str:
    """Return the rows, draws and confidence level behind a result, in one line."""
    parts = [f"{result.n:,} rows"]
    resampling = result.provenance.get("resampling")
    if resampling and result.draws:
        draws = f"{resampling['draws']:,} {resampling['scheme']} draws"
        if resampling.get("cluster"):
            draws += f" clustered by {resampling['cluster']}"
        if result.failures:
            draws += f" ({len(result.failures):,} failed)"
        parts += [draws, f"seed {resampling['seed']}"]
    if level := result.provenance.get("options", {}).get("level"):
        parts.append(f"{100 * level:g}% confidence")
    return ", ".join(parts)


def summary_text(result: Result, *, notes: bool = True) -> str:
    """Return the finding, the headline table, a few points of the curve, and the notes."""
    blocks = [one_line(f"{result.title}: {describe_run(result)}"), _wrap(result.sentence())]
    shown = main_tables(result)
    blocks += [
        f"{_caption(name, rows, result.tables[name])}\n{table_text(rows)}"
        for name, rows in shown.items()
    ]
    others = [
        f"{name} ({_rows(len(table))})"
        for name, table in result.tables.items()
        if name not in shown
    ]
    if others:
        blocks.append(_wrap(f"Other tables: {', '.join(others)}"))
    if notes and result.notes:
        blocks.append("\n".join(["Notes", *(_wrap(note, "- ") for note in result.notes)]))
    return "\n\n".join(blocks)


def summary_html(result: Result) -> str:
    """Return the finding, the notes and every table, the long ones folded away."""
    parts = [
        f"<p><strong>{html.escape(result.title)}</strong>: {html.escape(describe_run(result))}</p>",
        f"<p>{html.escape(result.sentence())}</p>",
    ]
    for name, table in result.tables.items():
        rows = table.head(_NOTEBOOK_ROWS)
        state = " open" if name == result.headline_table else ""
        caption = html.escape(_caption(name, rows, table))
        parts.append(f"<details{state}><summary>{caption}</summary>{table_html(rows)}</details>")
    if result.notes:
        parts.append(f"<ul>{''.join(f'<li>{html.escape(n)}</li>' for n in result.notes)}</ul>")
    # The classes stop a notebook's MathJax from reading two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def main_tables(result: Result) -> dict[str, pd.DataFrame]:
    """Return the headline table and evenly spaced points of the main curve."""
    shown = {}
    if result.headline_table in result.tables:
        shown[result.headline_table] = result.tables[result.headline_table].head(_HEADLINE_ROWS)
    if (curve := result.curve) is not None and curve.table in result.tables:
        table = result.tables[curve.table]
        grid = table[curve.x].drop_duplicates().sort_values().to_numpy()
        if len(grid):
            lines = max(1, len(table) // len(grid))
            points = min(len(grid), _POINTS_ON_CURVE, max(3, _CURVE_ROWS // lines))
            steps = [round(k * (len(grid) - 1) / max(1, points - 1)) for k in range(points)]
            shown[curve.table] = table[table[curve.x].isin(grid[steps])].head(_HEADLINE_ROWS)
    return shown


def key_columns(keys: Mapping[str, tuple[str, ...]], name: str, table: pd.DataFrame) -> list[str]:
    """Return the columns that tell the rows of a table apart."""
    return [column for column in keys.get(name, ()) if column in table]


def _caption(name: str, shown: pd.DataFrame, table: pd.DataFrame) -> str:
    if len(shown) == len(table):
        return one_line(name)
    return f"{one_line(name)} ({len(shown):,} of {_rows(len(table))})"


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _wrap(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        one_line(text),
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )
