"""A result as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

from shardstrap.phrases import counted
from shardstrap.results.excerpts import main_tables
from shardstrap.results.markup import TEXT_WIDTH, one_line, table_html, table_text, wrap

if TYPE_CHECKING:
    import pandas as pd

    from shardstrap.results.findings import Findings

_NOTEBOOK_ROWS = 200
_ALWAYS_SHOWN = ("estimate", "lower", "upper", "band_lower", "band_upper", "p_value")


def describe_run(result: Findings) -> str:
    """Return the rows, draws and confidence level behind a result, in one line."""
    parts = [f"{result.n:,} rows"]
    resampling = result.provenance.get("resampling")
    if resampling and result.draws:
        draws = f"{resampling['draws']:,} {resampling['scheme']} draws"
        if result.method == "calibrate":
            draws = f"{resampling['draws']:,} simulations"
        elif resampling.get("replicate_weights"):
            draws = "the survey's replicate weights"
        elif resampling.get("linear"):
            draws = f"{resampling['draws']:,} linear draws"
        if cluster := resampling.get("cluster"):
            draws += (
                f" clustered by {cluster if isinstance(cluster, str) else ' and '.join(cluster)}"
            )
        if resampling.get("strata"):
            draws += f" within strata of {resampling['strata']}"
        if result.failures:
            draws += f" ({len(result.failures):,} failed)"
        parts += [draws, f"seed {resampling['seed']}"]
    if level := result.provenance.get("options", {}).get("level"):
        parts.append(f"{100 * level:g}% confidence")
    return ", ".join(parts)


def plain_notes(result: Findings) -> list[str]:
    """Return the notes that are not cautions, which are shown apart."""
    return [note for note in result.notes if note not in result.cautions]


def summary_text(result: Findings, *, notes: bool = True) -> str:
    """Return the finding, its cautions, the main tables, and the notes."""
    blocks = [one_line(f"{result.title}: {describe_run(result)}"), wrap(result.sentence())]
    blocks += [wrap(f"Caution: {caution}") for caution in result.cautions]
    shown = main_tables(result)
    blocks += [f"{_caption(result, name, rows)}\n{_fitted(rows)}" for name, rows in shown.items()]
    others = [
        f"{name} ({counted(len(table), 'row')})"
        for name, table in result.tables.items()
        if name not in shown
    ]
    if others:
        blocks.append(wrap(f"Other tables: {', '.join(others)}"))
    if notes and (plain := plain_notes(result)):
        blocks.append("\n".join(["Notes", *(wrap(note, "- ") for note in plain)]))
    return "\n\n".join(blocks)


def summary_html(result: Findings) -> str:
    """Return the finding, the notes and every table, the long ones folded away."""
    parts = [
        f"<p><strong>{html.escape(result.title)}</strong>: {html.escape(describe_run(result))}</p>",
        f"<p>{html.escape(result.sentence())}</p>",
        *(f"<p><strong>Caution:</strong> {html.escape(text)}</p>" for text in result.cautions),
    ]
    for name, table in result.tables.items():
        rows = table.head(_NOTEBOOK_ROWS)
        state = " open" if name == result.headline_table else ""
        caption = html.escape(_caption(result, name, rows))
        parts.append(f"<details{state}><summary>{caption}</summary>{table_html(rows)}</details>")
    if plain := plain_notes(result):
        parts.append(f"<p>Notes</p><ul>{''.join(f'<li>{html.escape(n)}</li>' for n in plain)}</ul>")
    # The classes stop a notebook's MathJax from reading two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _fitted(table: pd.DataFrame) -> str:
    """Return a table as text. Further columns that would overflow a terminal are only named."""
    names = [str(name) for name in table.columns]
    least = max((k for k, name in enumerate(names, 1) if name in _ALWAYS_SHOWN), default=len(names))
    count = len(names)
    while count > least and len(table_text(table.iloc[:, :count]).split("\n")[0]) > TEXT_WIDTH:
        count -= 1 + names[count - 1].endswith("_upper")  # An interval's ends go together.
    text = table_text(table.iloc[:, :count])
    return f"{text}\n{wrap(', '.join(names[count:]), 'More columns: ')}" if names[count:] else text


def _caption(result: Findings, name: str, shown: pd.DataFrame) -> str:
    text = f"{name}: {result.captions[name]}" if name in result.captions else name
    if len(shown) < (count := len(result.tables[name])):
        text += f" ({len(shown):,} of {counted(count, 'row')})"
    return one_line(text)
