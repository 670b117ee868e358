"""The result of a breakdown analysis, in words and figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from shardstrap.methods.breakdown import plots
from shardstrap.methods.breakdown.wording import ate_claim, share_claim
from shardstrap.results.cells import number_text
from shardstrap.results.result import Curve, Result

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.figure import Figure


class BreakdownResult(Result):
    """Bounds, breakdown point and frontiers. `details` holds the options."""

    method = "breakdown"
    title = "Breakdown analysis"
    keys: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "breakdown_point": (),
        "frontier": ("share", "c"),
        "area": ("share",),
        "ate": ("c", "side"),
        "att": ("c", "side"),
        "qte": ("c", "tau", "side"),
        "benefit": ("c", "t", "side"),
        "cdf": ("c", "arm", "y", "side"),
        "benchmarks": ("covariate",),
        "steps": ("share", "step"),
        "step_bands": ("share", "step", "c"),
        "grid_error": ("table",),
    }
    headline_table = "breakdown_point"

    @property
    def curve(self) -> Curve:  # type: ignore[override]
        """The frontiers, or with modelled covariates, which give none, the ATE's bounds."""
        if "frontier" in self.tables:
            return Curve("frontier", "c", ("share",))
        return Curve("ate", "c", ("side",))

    def sentence(self) -> str:
        """How much selection the conclusion about the average effect survives."""
        point, lower = self.tables["breakdown_point"].iloc[0][["estimate", "lower"]]
        start = f"The conclusion that {ate_claim(self.details, named=True)}"
        if point == 0:
            return f"{start} fails even under random assignment, so its breakdown point is 0."
        confidence = f"{100 * self.details['level']:g}% confidence"
        if lower == 0:
            allowance = f"but at {confidence} it is not established even at c = 0"
        else:
            allowance = f"and up to c = {number_text(lower)} with {confidence}"
        if point == 1:
            return f"{start} survives any amount of selection on unobservables, {allowance}."
        return (
            f"{start} survives selection on unobservables that moves the chance of treatment by "
            f"up to c = {number_text(point)}, {allowance}."
        )

    def failed_conclusions(self) -> list[str]:
        """A sentence for each conclusion whose robust region is empty."""
        notes = []
        if self.tables["breakdown_point"]["estimate"].iloc[0] == 0:
            notes.append(f"The conclusion that {ate_claim(self.details)} already fails at c = 0.")
        if "area" in self.tables:
            area, first = self.tables["area"], self.tables["frontier"]["c"].iloc[0]
            where = "c = t = 0" if first == 0 else f"c = {first:g}, t = 0"
            notes += [
                f"The conclusion that {share_claim(self.details, share)} already fails at {where}, "
                "so its frontier is 0 throughout."
                for share in area["share"][~area["holds"]]
            ]
        return notes

    def figures(self) -> dict[str, Figure]:
        """`frontier`, `ate`, `att`, `qte`, `benefit` and `steps`, for the tables there are."""
        return {name: draw(self) for name, draw in plots.FIGURES.items() if name in self.tables}
