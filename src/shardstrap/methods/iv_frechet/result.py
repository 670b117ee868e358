"""The result of an IV Fréchet regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from shardstrap.methods.iv_frechet.plots import coefficient_figure, decomposition_figure
from shardstrap.methods.iv_frechet.prediction import Predictor
from shardstrap.results.cells import number_text
from shardstrap.results.result import Curve, Result

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_MOST_DECOMPOSITIONS = 3
_MOST_RANGES = 4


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
    curve = Curve("coefficients", "u", ("estimator", "term"))

    def predict(self, rows: Any) -> pd.DataFrame:
        """Fitted quantile functions at given covariates, with intervals and uniform bands.

        Parameters
        ----------
        rows
            A DataFrame, or a dict of columns, with the `endog` and `exog` columns. An absorbed
            column that is left out enters at its average effect. With `baseline` the prediction is
            the level after the change: from the rows' own baseline columns if they have them, and
            otherwise from the average baseline.

        Returns
        -------
        DataFrame
            Keys `row` (the index of `rows`) and `u`, then `estimate`, `std_error`, `lower`,
            `upper`, `band_lower` and `band_upper`. Neither the estimate nor any end decreases in u.

        Examples
        --------
        >>> import pandas as pd
        >>> import shardstrap as ss
        >>> groups = pd.DataFrame({"x": [0, 1, 2, 3], "p25": [0, 1, 2, 3], "p75": [1, 3, 5, 7]})
        >>> result = ss.iv_frechet(groups, quantile_columns={0.25: "p25", 0.75: "p75"}, exog="x")
        >>> result.predict({"x": [4, -3]})["estimate"].round(6).tolist()
        [4.0, 9.0, -4.0, -4.0]
        """
        coefficients = self.arrays["coefficients"]
        draws = self.draws["coefficients"].reshape(-1, 2, *coefficients.shape)
        return Predictor(self.arrays, self.details, draws[:, 1] - coefficients).predict(rows)

    def sentence(self) -> str:
        """The first treatment's range of effects, and where its band excludes zero."""
        term, outcome = self.details["treatments"][0], self.details["outcome"]
        curve, ranges = (self._projected(name, term) for name in ("coefficients", "ranges"))
        ordered = curve.sort_values("estimate").to_dict("records")
        low, high = (
            f"{number_text(row['estimate'])} (u = {row['u']:g})"
            for row in (ordered[0], ordered[-1])
        )
        size = f"is {low}" if low == high else f"runs from {low} to {high}"
        spans = [
            f"at u = {start:g}" if start == stop else f"from u = {start:g} to {stop:g}"
            for start, stop in zip(ranges["u_from"], ranges["u_to"], strict=True)
        ]
        verdict = "includes zero at every quantile"
        if spans:
            many = len(spans) > _MOST_RANGES
            verdict = f"excludes zero {f'in {len(spans)} ranges' if many else ' and '.join(spans)}"
        return (
            f"The coefficient of {term} on the quantiles of {outcome} {size}; its "
            f"{100 * self.details['level']:g}% uniform band {verdict}."
        )

    def figures(self) -> dict[str, Figure]:
        """The treatments' coefficient curves, then their decompositions if there are any."""
        terms, outcome, level = (self.details[key] for key in ("treatments", "outcome", "level"))
        table = self.tables["coefficients"]
        figures = {"coefficients": coefficient_figure(table, terms[:_MOST_PANELS], outcome, level)}
        if "decomposition" in self.tables:
            for number, term in enumerate(terms[:_MOST_DECOMPOSITIONS], start=1):
                name = "decomposition" if number == 1 else f"decomposition_{number}"
                figures[name] = decomposition_figure(
                    self.tables["decomposition"], term, outcome, level
                )
        return figures

    def _projected(self, name: str, term: str) -> pd.DataFrame:
        table = self.tables[name]
        return table[(table["estimator"] == "projected") & (table["term"] == term)]
