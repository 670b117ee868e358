"""The result of `roc`, and its figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from shardstrap.errors import OptionError
from shardstrap.results import figures
from shardstrap.results.result import Curve, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALSE_RATE, _TRUE_RATE = "False positive rate", "True positive rate"
#: Pairs grow with the square of the scores; the table `differences` has them all.
_MOST_PANELS = 10


class RocResult(Result):
    """ROC curves, their areas and their comparisons. See `shardstrap.roc` for the tables."""

    method = "roc"
    title = "ROC curves"
    keys: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "auc": ("score",),
        "comparisons": ("first", "second"),
        "partial_auc": ("score", "fpr_from", "fpr_to"),
        "partial_comparisons": ("first", "second", "fpr_from", "fpr_to"),
        "cutoffs": ("score", "cutoff", "rate"),
        "covariance": ("score", "cutoff"),
        "curve": ("score", "fpr"),
        "differences": ("first", "second", "fpr"),
    }
    headline_table = "auc"
    highlights = ("comparisons", "cutoffs", "partial_auc")
    captions: ClassVar[Mapping[str, str]] = {
        "auc": "Area under each ROC curve",
        "comparisons": "Differences in AUC, and dominance tests",
        "partial_auc": "Area under part of each curve",
        "partial_comparisons": "Differences in partial AUC",
        "cutoffs": "True and false positive rates at cutoffs",
        "covariance": "Covariance of the two rates at cutoffs",
        "curve": "True positive rate by false positive rate",
        "differences": "Differences between ROC curves",
    }

    @property
    def curve(self) -> Curve:
        return Curve("curve", "fpr", ("score",), xlabel=_FALSE_RATE, ylabel=_TRUE_RATE)

    def covariance(self) -> pd.DataFrame:
        """The joint covariance of all rows of the table `cutoffs`, across cutoffs and scores.

        Examples
        --------
        >>> import numpy as np, pandas as pd, shardstrap as ss
        >>> x, noise = np.random.default_rng(0).logistic(size=(2, 300))
        >>> frame = pd.DataFrame({"x": x, "y": x > noise})
        >>> ss.roc(frame, "y ~ x", cutoffs=[0.3, 0.6], inference="analytic").covariance().shape
        (6, 6)
        """
        if "cutoffs" not in self.tables:
            raise OptionError("This result has no cutoffs. Run it again with cutoffs=[...].")
        index = pd.MultiIndex.from_frame(self.tables["cutoffs"][list(self.keys["cutoffs"])])
        return pd.DataFrame(self.arrays["cutoff_covariance"], index=index, columns=index)

    def sentence(self) -> str:
        areas = self.tables["auc"]
        best = areas.iloc[int(np.argmax(areas["estimate"]))]
        name, level = best["score"], f"{100 * self.details['level']:g}%"
        error = best["std_error"]
        digits = int(np.clip(1 - np.floor(np.log10(error)), 3, 6)) if error > 0 else 3
        which = "an AUC of" if len(areas) == 1 else f"the highest AUC of the {len(areas)} scores,"
        allowing = ", allowing for its estimation" if name in self.details["fitted"] else ""
        return (
            f"For predicting {self.details['event']}, the score {name!r} has {which} "
            f"{best['estimate']:.{digits}f} ({level} interval {best['lower']:.{digits}f} to "
            f"{best['upper']:.{digits}f}{allowing})."
        )

    def figures(self) -> "dict[str, Figure]":
        drawn = {"curve": self._curves()}
        if "differences" in self.tables:
            drawn["differences"] = self._differences()
        return drawn

    def plot(self, name: str | None = None) -> "Figure":
        return self._curves() if name in (None, "curve") else super().plot(name)

    @property
    def _sidedness(self) -> str:
        return "" if {"lower", "upper"} <= set(self.tables["curve"]) else " (one-sided)"

    def _curves(self) -> "Figure":
        areas, curves = self.tables["auc"], self.tables["curve"]
        level, single = self.details["level"], len(areas) == 1
        title = f"ROC curve{'' if single else 's'} for {self.details['event']}"
        if not single:
            title += f", with {100 * level:g}% uniform bands"
        figure, axes = figures.new_figure(
            title=title + self._sidedness,
            xlabel=_FALSE_RATE,
            ylabel=_TRUE_RATE,
            height=5.6,
        )
        for k, (name, auc) in enumerate(zip(areas["score"], areas["estimate"], strict=True)):
            discrete = name in self.details["discrete"]
            figures.draw_band(
                axes,
                curves[curves["score"] == name],
                "fpr",
                label=f"{name} (AUC {auc:.3f}{', ties count half' if discrete else ''})",
                series=k,
                level=level if single else None,
                pointwise=single,
                step=discrete,
            )
        low, high = curves["fpr"].min(), curves["fpr"].max()
        low, high = (0.0 if low <= 0.05 else low), (1.0 if high >= 0.9 else high)
        axes.plot(
            [low, high], [low, high], color=figures.GREY, linewidth=0.9, label="No information"
        )
        axes.set_ylim(0.0, 1.01)
        if high > low:
            axes.set_xlim(low, high)
        axes.set_box_aspect(1.0)
        figures.add_legend(figure)
        return figure

    def _differences(self) -> "Figure":
        pairs = list(self.tables["differences"].groupby(["first", "second"], sort=False))
        shown = pairs[:_MOST_PANELS]
        title = f"Difference between ROC curves{self._sidedness}"
        if len(shown) < len(pairs):
            title += f" (first {len(shown)} of {len(pairs)} pairs)"
        figure, panels = figures.new_panels(
            [f"{first} minus {second}" for (first, second), _ in shown],
            title=title,
            xlabel=_FALSE_RATE,
            ylabel="Difference in true positive rate",
            share_y=True,
        )
        for axes, (names, rows) in zip(panels, shown, strict=True):
            step = any(name in self.details["discrete"] for name in names)
            level = self.details["level"]
            figures.draw_band(axes, rows, "fpr", label="Difference", level=level, step=step)
            figures.draw_reference(axes)
        figures.add_legend(figure)
        return figure
