"""The result of an IV Fréchet regression."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from shardstrap.methods.iv_frechet.diagnostics import WHOLE_FIT
from shardstrap.methods.iv_frechet.plots import (
    XLABEL,
    YLABEL,
    coefficient_figure,
    decomposition_figure,
)
from shardstrap.methods.iv_frechet.prediction import Predictor
from shardstrap.phrases import counted, joined
from shardstrap.results.result import Curve, Result
from shardstrap.results.rounding import number_text

if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Mapping

    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_MOST_DECOMPOSITIONS = 3
_MOST_RANGES = 4
_MOST_FINDINGS = 3


class IVFrechetResult(Result):
    """Coefficient curves with their bands, and a model that predicts distributions."""

    method = "iv_frechet"
    title = "IV Fréchet regression"
    keys: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "average": ("term",),
        "coefficients": ("estimator", "term", "u"),
        "ranges": ("estimator", "term", "u_from"),
        "diagnostics": ("statistic", "term"),
        "decomposition": ("term", "part", "u"),
    }
    headline_table = "average"
    highlights = ("diagnostics",)
    captions: ClassVar[Mapping[str, str]] = {
        "average": "Effect averaged over the quantiles",
        "coefficients": "Effect at each quantile",
        "ranges": "Where the uniform band excludes zero",
        "diagnostics": "Instrument strength, projection and groups",
        "decomposition": "Direct, composition and re-ranking effects",
    }

    @property
    def curve(self) -> Curve:
        """The coefficients by quantile."""
        return Curve("coefficients", "u", ("estimator", "term"), XLABEL, YLABEL, x_limits=(0, 1))

    @property
    def focus(self) -> Mapping[str, Collection[object]]:
        """The treatments' projected coefficients, if there are any."""
        return {"estimator": [self._estimator], "term": [*self.details["treatments"], WHOLE_FIT]}

    def predict(self, rows: Any) -> pd.DataFrame:
        """Fitted quantile functions at given covariates, with intervals and uniform bands.

        Parameters
        ----------
        rows
            A DataFrame, or a dict of columns, with the `endog` and `exog` columns. An absorbed
            column that is left out enters at its average effect. With `baseline` the prediction is
            the level after the change: from the rows' own baseline columns if they have them, and
            otherwise from the average baseline. Changes with no baseline are predicted as changes.

        Returns
        -------
        DataFrame
            Keys `row` (the index of `rows`) and `u`, then `estimate`, `std_error`, `lower`,
            `upper`, `band_lower` and `band_upper`. All but `std_error` are projected, if the
            fit is, and then do not decrease in u.

        Examples
        --------
        >>> import pandas as pd
        >>> import shardstrap as ss
        >>> groups = pd.DataFrame({"x": [0, 1, 2, 3], "p25": [0, 1, 2, 3], "p75": [1, 3, 5, 7]})
        >>> result = ss.iv_frechet(groups, quantile_columns={0.25: "p25", 0.75: "p75"}, exog="x")
        >>> result.predict({"x": [4, -3]})["estimate"].round(6).tolist()
        [4.0, 9.0, -4.0, -4.0]
        """
        coefficients, draws = self.arrays["coefficients"], self.draws["coefficients"]
        draws = draws.reshape(len(draws), -1, *coefficients.shape)
        return Predictor(self.arrays, self.details, draws[:, -1] - coefficients).predict(rows)

    def sentence(self) -> str:
        """Each treatment's range of effects, and where its band excludes zero."""
        terms = self.details["treatments"]
        findings = [self._finding(term) for term in terms[:_MOST_FINDINGS]]
        if rest := terms[_MOST_FINDINGS:]:
            findings.append(f"The tables have {counted(len(rest), 'more term')}.")
        return " ".join(findings)

    def _finding(self, term: str) -> str:
        outcome = self.details["outcome"]
        curve, ranges = (self._main_rows(name, term) for name in ("coefficients", "ranges"))
        ordered = curve.sort_values("estimate").to_dict("records")
        low, high = (number_text(row["estimate"], 3) for row in (ordered[0], ordered[-1]))
        size = f"runs from {low} (u = {ordered[0]['u']:g}) to {high} (u = {ordered[-1]['u']:g})"
        if low == high:
            size = f"is {low}" + (" at every level" if len(ordered) > 1 else "")
        spans = [
            f"at u = {start:g}" if start == stop else f"from u = {start:g} to {stop:g}"
            for start, stop in zip(ranges["u_from"], ranges["u_to"], strict=True)
        ]
        verdict = "includes zero at every quantile"
        if spans:
            many = len(spans) > _MOST_RANGES
            verdict = f"excludes zero {f'in {len(spans)} ranges' if many else joined(spans)}"
        return (
            f"The coefficient of {term} on the quantiles of {outcome} {size}; its "
            f"{100 * self.details['level']:g}% uniform band {verdict}."
        )

    def figures(self) -> dict[str, Figure]:
        """The treatments' coefficient curves, then their decompositions if there are any."""
        return {name: draw() for name, draw in self._drawings().items()}

    def plot(self, name: str | None = None) -> Figure:
        """The coefficient curves, or the one of `figures()` with this name."""
        draw = self._drawings().get(name or "coefficients")
        return super().plot(name) if draw is None else draw()

    def _drawings(self) -> dict[str, Callable[[], Figure]]:
        terms, *labels = (self.details[key] for key in ("treatments", "outcome", "level"))
        table, parts = self.tables["coefficients"], self.tables.get("decomposition")
        drawings: dict[str, Callable[[], Figure]] = {
            "coefficients": partial(coefficient_figure, table, terms[:_MOST_PANELS], *labels)
        }
        for number, term in enumerate([] if parts is None else terms[:_MOST_DECOMPOSITIONS], 1):
            name = "decomposition" if number == 1 else f"decomposition_{number}"
            drawings[name] = partial(decomposition_figure, parts, term, *labels)
        return drawings

    @property
    def _estimator(self) -> str:
        return "projected" if self.details.get("projected", True) else "unprojected"

    def _main_rows(self, name: str, term: str) -> pd.DataFrame:
        table = self.tables[name]
        return table[(table["estimator"] == self._estimator) & (table["term"] == term)]
