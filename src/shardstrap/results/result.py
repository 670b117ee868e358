"""What every method returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from shardstrap.errors import OptionError, suggestion
from shardstrap.results.findings import Curve, Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Curve", "Result"]


class _Shown(str):
    """Text that a prompt or a notebook shows as it prints, without quotes and escapes."""

    __repr__ = str.__str__


class Result(Findings):
    """The outcome of one analysis.

    Attributes
    ----------
    tables
        Tidy tables by name: key columns, `estimate`, `std_error`, intervals and bands.
    draws
        By table name, one row per replicate and one column per row of that table. A failed
        replicate's row is NaN.
    n
        Rows used.
    notes
        Warnings, and what was dropped or assumed.
    cautions
        Those notes which say that an interval, band or test should not be trusted.
    failures
        Why each failed replicate failed, by its number.
    provenance
        The options, versions, fingerprints, plan and timings of the run.
    arrays, details, attachments
        What the method keeps for its plots and predictions: arrays, JSON values, and folders of
        row-level Parquet files. Their contents are not a stable interface.
    """

    def plot(self, name: str | None = None) -> Figure:
        """The main figure, or the one of `figures()` with this name."""
        figures = self.figures()
        if name is None:
            return next(iter(figures.values()))
        if name not in figures:
            raise _unknown("figure", name, figures)
        return figures[name]

    def summary(self) -> str:
        """The finding, the main tables and the notes, as text."""
        from shardstrap.results.display import summary_text

        return _Shown(summary_text(self))

    def to_markdown(self, table: str | None = None) -> str:
        """A table, by default the headline one, in Markdown."""
        from shardstrap.results.markup import table_markdown

        return _Shown(table_markdown(self._table(table)))

    def to_latex(self, table: str | None = None) -> str:
        """A table, by default the headline one, in LaTeX."""
        from shardstrap.results.markup import table_latex

        return _Shown(table_latex(self._table(table)))

    def save(
        self, folder: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the result to a folder or URL, from which `shardstrap.load` reads it back."""
        from shardstrap.results.store import save_result

        save_result(self, folder, storage_options)

    def _table(self, name: str | None) -> pd.DataFrame:
        if name is not None and name not in self.tables:
            raise _unknown("table", name, self.tables)
        return self.tables[name or self.headline_table]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from shardstrap.results.display import summary_html

        return summary_html(self)


def _unknown(kind: str, name: str, known: Mapping[str, object]) -> OptionError:
    return OptionError(
        f"This result has no {kind} {name!r}.{suggestion(name, known)} It has: {', '.join(known)}."
    )
