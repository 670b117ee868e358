"""Errors, intervals, bands and tests (section 5) for some of the evidence's statistics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.inference.bands import (
    Side,
    normal_score,
    standard_errors,
    sup_t_critical_value,
    t_critical_value,
    usable,
    without_noise,
)
from shardstrap.inference.pvalues import bootstrap_p_value
from shardstrap.inference.shares import share_limits
from shardstrap.inference.units import jackknife_errors
from shardstrap.methods.roc.evidence import Evidence
from shardstrap.methods.roc.ranking import Ranking

Limits = tuple[Floats, Floats]

#: Rates are of order one, so anything smaller is rounding.
ROUNDING = 1e-13
#: A bias of this many standard errors costs a 95% interval one point of coverage.
_HARMLESS_BIAS = 1 / 3
#: With fewer negatives than this on one side of a cutoff, its error is far from normal.
_THIN_TAIL = 10


@dataclass(frozen=True)
class Statistics:
    """Some statistics of one kind, or their differences. What was not computed is None.

    Attributes
    ----------
    spread, std_error
        The error from the draws or the influence function, and the larger of that and the
        jackknife's.
    """

    estimate: Floats
    spread: Floats
    std_error: Floats
    dof: Floats
    draws: Floats | None
    conventional_error: Floats | None

    def scaled(self, factor: float, shift: float = 0.0) -> "Statistics":
        """The statistics times a positive `factor`, plus `shift`."""
        return replace(
            self,
            estimate=self.estimate * factor + shift,
            spread=self.spread * factor,
            std_error=self.std_error * factor,
            draws=None if self.draws is None else self.draws * factor + shift,
        )

    def symmetric(self, critical: float, error: Floats | None = None) -> Limits:
        """The estimate less and plus some errors. `critical` is on the normal scale."""
        reach = t_critical_value(critical, self.dof) * (self.std_error if error is None else error)
        return self.estimate - reach, self.estimate + reach

    def as_shares(self, critical: float, events: Floats | float) -> Limits:
        """Beta limits, for shares whose error shrinks as they near 0 or 1."""
        normal = critical or 1.0  # It is zero for one side at a level of one half.
        widening = t_critical_value(normal, self.dof) / normal
        return share_limits(
            self.estimate, self.std_error * widening, critical, events / widening**2
        )

    def beyond_harmless(self, bias: Floats) -> Floats:
        """The part of a bias for which an interval must make room."""
        return np.asarray(np.sign(bias) * np.fmax(np.abs(bias) - _HARMLESS_BIAS * self.spread, 0))

    def columns(self, limits: Limits | Floats, low: Any, high: Any) -> dict[str, Floats]:
        """The estimate, its error and its limits, kept between `low` and `high`."""
        lower, upper = np.clip(limits, low, high)
        named = {"estimate": self.estimate, "std_error": self.std_error}
        return named | {"lower": lower, "upper": upper}

    def conventional(self, critical: float, low: Any, high: Any) -> dict[str, Floats]:
        """The usual normal interval, which takes the score as fixed."""
        error = self.conventional_error
        assert error is not None
        return {
            "conventional_std_error": error,
            "conventional_lower": np.clip(self.estimate - critical * error, low, high),
            "conventional_upper": np.clip(self.estimate + critical * error, low, high),
        }


def select(
    evidence: Evidence, kind: str, dof: Floats, at: Integers, less: Integers | None = None
) -> Statistics:
    """The statistics at these positions, less those at others."""

    def contrast(values: Floats) -> Floats:
        return values[..., at] if less is None else values[..., at] - values[..., less]

    def errors(covariance: Floats) -> Floats:
        variance = covariance[at, at]
        if less is not None:
            total = variance + covariance[less, less]
            variance = total - 2 * covariance[at, less]
            variance[variance < 1e-12 * total] = 0.0  # Two names for one score.
        return np.sqrt(np.maximum(variance, 0.0))

    estimate = contrast(evidence.estimates[kind])
    draws = contrast(evidence.draws[kind]) if kind in evidence.draws else None
    conventional = errors(evidence.conventional[kind]) if kind in evidence.conventional else None
    if evidence.analytic or draws is None:
        spread = errors(evidence.analytic[kind])
    else:
        spread = without_noise(standard_errors(draws, "sd"), ROUNDING)
        if evidence.lacks_metrics and conventional is not None:
            lacking = np.isnan(draws).sum(axis=0) > np.isnan(evidence.draws["curve"][:, 0]).sum()
            spread = np.where(lacking, conventional, spread)
    std_error = spread
    if (left_out := evidence.left_out) is not None and kind in left_out.values:
        own = replace(left_out, values={kind: contrast(left_out[kind])})
        jackknife = without_noise(jackknife_errors(estimate, own, kind), ROUNDING)
        std_error = np.maximum(spread, jackknife)
    return Statistics(estimate, spread, std_error, dof, draws, conventional)


def difference_limits(rates: Statistics, limits: Limits) -> Limits:
    """Newcombe's limits for each TP - FP, from those of its TP and FP. Rates come in threes."""
    errors = rates.spread.reshape(-1, 3).T
    product = 2 * errors[0] * errors[1]
    shared = errors[0] ** 2 + errors[1] ** 2 - errors[2] ** 2
    correlation = np.clip(shared / np.where(product > 0, product, np.inf), -1.0, 1.0)
    down, up = (np.abs(end - rates.estimate).reshape(-1, 3).T for end in limits)

    def reach(true: Floats, false: Floats) -> Floats:
        variance = true**2 + false**2 - 2 * correlation * true * false
        return np.asarray(np.sqrt(np.maximum(variance, 0.0)))

    gap = rates.estimate[2::3]
    return gap - reach(down[0], up[1]), gap + reach(up[0], down[1])


def with_thin_tail(
    limits: Limits, ranking: Ranking, grid: Floats, negatives: float, critical: float
) -> Limits:
    """Widen a curve's limits where few negatives lie on one side of the cutoff.

    Their number beyond the true cutoff is Poisson, whatever the score. So that cutoff lies between
    two known negatives, and the limits must reach the curve at both.
    """
    beyond = np.minimum(grid, 1 - grid) * negatives
    thin = np.flatnonzero(beyond < _THIN_TAIL)
    if not thin.size:
        return limits
    tails, top = special.ndtr([[critical], [-critical]]), grid[thin] <= 0.5
    counts = special.gdtrib(1.0, tails, np.maximum(beyond[thin], 1e-9))
    flagged = np.where(top, counts - 1, negatives - np.maximum(counts[::-1], 1))
    low, high = ranking.curve_at(np.maximum(flagged, 0) / negatives)
    # Past the last negative the sample says nothing, and the limit runs on towards 0 or 1.
    known = np.minimum(counts[0], 1)
    lower, upper = np.array(limits)
    lower[thin] = np.minimum(lower[thin], np.where(top, low * known, low))
    upper[thin] = np.maximum(upper[thin], np.where(top, high, 1 - (1 - high) * known))
    return lower, upper


def band_critical_value(
    curve: Statistics, floor: float, covered: Flags, level: float, side: Side
) -> float:
    """Equations 24 to 27, over the `covered` points. No error counts as less than `floor`."""
    assert curve.draws is not None
    scale = np.maximum(curve.spread, floor) * covered
    return sup_t_critical_value(curve.draws - curve.estimate, scale, level, side, curve.dof)


def dominance_p_values(gap: Statistics, floor: float, covered: Flags, units: int) -> list[float]:
    """For the nulls that `gap` is nowhere negative, then nowhere positive: two p-values each.

    The first is for the least favourable case. The second is recentred (Hansen 2005): the draws
    keep a clear lead, so that points far from binding do not raise the critical value.
    """
    assert gap.draws is not None
    lead = normal_score(gap.estimate / np.maximum(gap.std_error, floor), gap.dof)[covered]
    if np.isnan(lead).any():
        return [np.nan] * 4
    moved = (usable(gap.draws - gap.estimate) / np.maximum(gap.spread, floor))[:, covered]
    p_values = []
    for ratios, null in ((-lead, -moved), (lead, moved)):
        slack = ratios * (ratios < -np.sqrt(2 * np.log(np.log(max(units, 16)))))
        # Curves of counts tie often, and a tie must not be left to rounding.
        observed = ratios.max(initial=0.0) - 1e-9
        for shift in (0.0, slack):
            largest = (null + shift).max(axis=1, initial=0.0)
            p_values.append(float(bootstrap_p_value(observed, largest)))
    return p_values
