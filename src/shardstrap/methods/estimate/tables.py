"""The tables `estimates` and `differences`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from shardstrap.arrays import Floats, Integers
from shardstrap.inference.bands import (
    normal_score,
    pointwise_critical_value,
    standard_errors,
    t_critical_value,
)
from shardstrap.inference.pvalues import bootstrap_p_value, step_down_p_values
from shardstrap.inference.shares import share_limits
from shardstrap.methods.estimate.options import Request
from shardstrap.results.tables import Table, interval_columns

_OURS = (
    "statistic", "u", "estimate", "std_error", "lower", "upper", "band_lower", "band_upper",
    "p_value", "p_stepdown",
)  # fmt: skip
# With fewer effective events than this, a share's normal interval covers too seldom.
_FEW_EVENTS = 100


def key_name(column: str) -> str:
    """A column's name in the tables, which must not be that of one of ours."""
    return f"{column}_level" if column in _OURS else column


@dataclass(frozen=True)
class Estimates:
    """One statistic in some cells: each (cells, points), and the draws (B, cells, points).

    Attributes
    ----------
    least_error, dof, noise
        As for `inference.bands.curve_band`.
    events
        For a share, the effective number of rows.
    """

    request: Request
    estimate: Floats
    draws: Floats
    least_error: Floats
    dof: Floats
    noise: Floats
    events: Floats | None = None

    def of(self, cells: Integers) -> Estimates:
        """The estimates in these cells."""
        names = ("estimate", "least_error", "dof", "noise", *["events"] * (self.events is not None))
        taken = {name: getattr(self, name)[cells] for name in names}
        return replace(self, draws=self.draws[:, cells], **taken)

    @cached_property
    def spread(self) -> Floats:
        # About the estimate, so that a small spread is not lost beside a large mean.
        return standard_errors(self.draws - self.estimate, "sd")

    @property
    def error(self) -> Floats:
        return np.maximum(self.spread, self.least_error)

    def columns(self, level: float, *, own: bool) -> dict[str, Floats]:
        """From `estimate` on. `own` is false for differences, which have no range or order."""
        curve = self.request.kind == "quantiles"
        positive = own and self.request.kind == "gini"
        columns = interval_columns(
            self.estimate,
            self.draws,
            level,
            band_axes=int(curve),
            scale=self.spread,
            bounds=(0.0 if positive else -np.inf, np.inf),
            monotone=curve and own,
            dof=self.dof,
            least_error=self.least_error,
            noise=self.noise,
        )
        if own and self.request.kind == "sd":
            # A spread that came out small also gets a small error, which its logarithm does not.
            value = columns["estimate"]
            reach = np.divide(columns["upper"] - value, value, out=0 * value, where=value > 0)
            columns |= {"lower": value * np.exp(-reach), "upper": value * np.exp(reach)}
        if self.events is not None:
            share, events = columns["estimate"], self.events.ravel()
            critical = t_critical_value(pointwise_critical_value(level), self.dof.ravel())
            rare = np.flatnonzero(np.minimum(share, 1 - share) * events < _FEW_EVENTS)
            known = (values[rare] for values in (share, columns["std_error"], critical, events))
            columns["lower"][rare], columns["upper"][rare] = share_limits(*known)
            columns |= {end: np.clip(columns[end], 0, 1) for end in ("lower", "upper")}
        return columns


def difference(
    first: Estimates, second: Estimates, jackknife: Floats, clustered: bool
) -> Estimates:
    """The first estimates less the second, with Welch's degrees of freedom."""
    variances = [each.error**2 for each in (first, second)]
    least = jackknife
    if first.events is not None and second.events is not None:
        # Draws show no error in an arm with no events, so add one event and one other, as
        # Agresti and Caffo do.
        added = _padding(first, first.events) + _padding(second, second.events)
        spread = standard_errors(
            first.draws - first.estimate - (second.draws - second.estimate), "sd"
        )
        least = np.maximum(least, np.sqrt(spread**2 + added))
    with np.errstate(divide="ignore", invalid="ignore"):
        welch = sum(variances) ** 2 / (
            variances[0] ** 2 / first.dof + variances[1] ** 2 / second.dof
        )
    dof = np.fmax(welch, np.minimum(first.dof, second.dof))
    if clustered:  # Both arms may lie in the same clusters.
        dof = np.minimum(dof, np.maximum(first.dof, second.dof))
    noise = np.maximum(first.noise, second.noise)
    return Estimates(
        first.request,
        first.estimate - second.estimate,
        first.draws - second.draws,
        least,
        dof,
        noise,
    )


def _padding(shares: Estimates, events: Floats) -> Floats:
    share, variance = shares.estimate, shares.error**2
    padded = (share * events + 1) / (events + 2)
    rare = np.minimum(share, 1 - share) * events < _FEW_EVENTS
    return np.where(rare, np.maximum(padded * (1 - padded) / (events + 2) - variance, 0.0), 0.0)


def table(statistics: list[Estimates], labels: pd.DataFrame, level: float, *, own: bool) -> Table:
    """One row for each statistic, cell and point. `labels` has one row for each cell."""
    curves, frames = any(each.request.kind == "quantiles" for each in statistics), []
    for each in statistics:
        request, points = each.request, each.estimate.shape[1]
        keys = labels.rename(columns=key_name).iloc[np.arange(len(labels)).repeat(points)]
        frame = keys.reset_index(drop=True)
        frame.insert(0, "statistic", request.name)
        if curves:
            frame["u"] = (
                np.tile(request.shares, len(labels)) if request.kind == "quantiles" else np.nan
            )
        frames.append(pd.concat([frame, pd.DataFrame(each.columns(level, own=own))], axis=1))
    frame = pd.concat(frames, ignore_index=True)
    draws = np.hstack([each.draws.reshape(len(each.draws), -1) for each in statistics])
    if not own:
        dof = np.concatenate([each.dof.ravel() for each in statistics])
        frame["p_value"], frame["p_stepdown"] = _p_values(frame, draws, dof)
    return Table(frame, draws)


def _p_values(frame: pd.DataFrame, draws: Floats, dof: Floats) -> tuple[Floats, Floats]:
    estimate, error = (frame[name].to_numpy() for name in ("estimate", "std_error"))
    spread = standard_errors(draws - estimate, "sd")
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = normal_score(np.where(estimate == 0, 0.0, np.abs(estimate) / error), dof)
        null = np.abs(draws - estimate) / np.where((spread > 0) & (error > 0), spread, np.nan)
    # Draws that never move say nothing of the null's spread, so normal values stand in.
    still = ~(spread > 0) | (error == 0)
    null[:, still] = special.ndtri(0.5 + (np.arange(len(null)) + 0.5) / (2 * len(null)))[:, None]
    return bootstrap_p_value(observed, null), step_down_p_values(observed, null)
