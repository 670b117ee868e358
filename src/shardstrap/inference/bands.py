"""Standard errors, pointwise intervals and sup-t bands from bootstrap draws."""

from dataclasses import dataclass
from math import ceil
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
from scipy import special

from shardstrap.arrays import Floats

Scale = Literal["iqr", "sd"]
Side = Literal["both", "lower", "upper"]

_NORMAL_IQR = 2 * NormalDist().inv_cdf(0.75)
# Spread below this share of a point's size is rounding error, and dividing by it would let one
# such point decide the whole band.
_NO_SPREAD = 1e-11
# A band's critical value is larger than this only if the draws are far from normal. Matching so
# thin a tail would make a t value explode, so from here on it grows in proportion.
_FURTHEST_TAIL = 3.5
_FEW_DEGREES = 25.0


def normal_quantile(probability: float) -> float:
    """The standard normal quantile."""
    return NormalDist().inv_cdf(probability)


def pointwise_critical_value(level: float, side: Side = "both") -> float:
    """The normal critical value of one interval."""
    return normal_quantile((1 + level) / 2 if side == "both" else level)


def t_critical_value(normal: float, dof: Floats | float) -> Floats:
    """The t quantiles that leave out the same tail as a normal critical value, or a band's."""
    if np.isinf(dof).all():
        return np.full(np.shape(dof), normal)
    if np.ndim(dof) and np.min(dof) == np.max(dof):  # As nearly always: one quantile will do.
        return np.full(np.shape(dof), t_critical_value(normal, np.min(dof)))
    reach = min(abs(normal), _FURTHEST_TAIL) or 1.0
    widened = special.stdtrit(dof, special.ndtr(-reach)) * normal / -reach
    return np.where(np.isfinite(dof), widened, normal)


def normal_score(ratio: Floats, dof: Floats | float) -> Floats:
    """The normal values with the same tails as these t ratios, to compare with normal draws."""
    finite = np.isfinite(dof)
    degrees = np.where(finite, dof, 1.0)
    score = -np.sign(ratio) * special.ndtri(special.stdtr(degrees, -np.abs(ratio)))
    far = ratio * _FURTHEST_TAIL / t_critical_value(_FURTHEST_TAIL, degrees)
    return np.where(finite, np.where(np.abs(far) > _FURTHEST_TAIL, far, score), ratio)


def rounding_noise(magnitude: Floats | float) -> Floats:
    """The size of rounding error in an estimate, if an outcome's worth of it is `magnitude`.

    For a difference in outcomes that is the outcome's root mean square. For a coefficient, divide
    that by its regressor's spread.
    """
    return np.asarray(_NO_SPREAD * np.abs(magnitude))


def without_noise(values: Floats, noise: Floats | float) -> Floats:
    """The values, with zero for those that are only rounding error."""
    return np.where(np.abs(values) <= noise, 0.0, values)


def column_quantiles(draws: Floats, probabilities: list[float]) -> Floats:
    """(len(probabilities), G) interpolated quantiles of each column's non-NaN draws."""
    if not len(draws):
        return np.full((len(probabilities), *draws.shape[1:]), np.nan)
    ordered = np.sort(draws, axis=0)  # NaNs go last.
    last = np.maximum((~np.isnan(draws)).sum(axis=0) - 1, 0)
    position = np.multiply.outer(probabilities, last)
    below = np.floor(position).astype(np.int64)
    low = np.take_along_axis(ordered, below, axis=0)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=0)
    return np.asarray(low + (position - below) * (high - low))


def standard_errors(draws: Floats, scale: Scale = "iqr") -> Floats:
    """(G,) bootstrap standard errors from (B, G) draws, leaving out NaNs.

    "iqr" is the interquartile range over the normal's, which heavy tails do not move. Where
    over half of the draws tie it is zero though the draws vary, and the standard deviation
    stands in. Spread at the level of rounding error is reported as zero.
    """
    absent = np.isnan(draws)
    count = len(draws) - absent.sum(axis=0)
    filled = np.where(absent, 0, draws) if (count < len(draws)).any() else draws
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = filled.sum(axis=0) / count
        centred = filled - mean
        if filled is not draws:
            centred[absent] = 0
        squares = np.einsum("b...,b...->...", centred, centred)
        error = np.where(count > 1, np.sqrt(squares / (count - 1)), np.nan)
    noise = _NO_SPREAD * np.abs(mean)
    if scale == "iqr":
        low, high = column_quantiles(draws, [0.25, 0.75])
        robust = (high - low) / _NORMAL_IQR
        error = np.where(robust > np.maximum(noise, 1e-9 * error), robust, error)
    return np.where(error <= noise, 0.0, error)


def studentized(deviations: Floats, std_error: Floats) -> Floats:
    """Deviations over their errors, with zero at points that have no spread."""
    spread = std_error > 0
    return np.where(spread, deviations / np.where(spread, std_error, 1.0), 0.0)


def usable(draws: Floats) -> Floats:
    """The rows of (B, G) draws that are not wholly NaN, as a failed replicate's are."""
    failed = np.isnan(draws).all(axis=1)
    return draws[~failed] if failed.any() else draws


def sidak_critical_value(points: int, level: float, side: Side = "both") -> float:
    """The critical value of a band over independent points, which holds for any others too."""
    return pointwise_critical_value(level ** (1 / max(points, 1)), side)


def sup_t_critical_value(
    deviations: Floats,
    std_error: Floats,
    level: float,
    side: Side = "both",
    dof: Floats | float = np.inf,
) -> float:
    """The `level` quantile of the largest studentized deviation, from (B, G) draws less estimate.

    It is never below the pointwise critical value. `side="lower"` is for a lower band, which
    fails when the estimate is too high.
    """
    pointwise = pointwise_critical_value(level, side)
    ratios = usable(deviations) / np.where(std_error > 0, std_error, np.nan)
    if not ratios.size:
        return pointwise
    ratios = (
        np.abs(ratios, out=ratios) if side == "both" else ratios if side == "lower" else -ratios
    )
    largest = np.fmax.reduce(ratios, axis=1, initial=-np.inf)
    rank = ceil(level * len(largest) - 1e-9) - 1
    value = max(float(np.partition(largest, rank)[rank]), pointwise)
    # Draws from few units overstate how closely the points move together.
    independent = sidak_critical_value(int((std_error > 0).sum()), level, side)
    least = float(np.min(dof))
    return value + max(independent - value, 0.0) * min(1.0, 2.0 / least) * (least < _FEW_DEGREES)


@dataclass(frozen=True)
class Band:
    """A curve's errors, pointwise intervals and uniform band, each (G,)."""

    std_error: Floats
    lower: Floats
    upper: Floats
    band_lower: Floats
    band_upper: Floats

    def columns(self, *, uniform: bool = True) -> dict[str, Floats]:
        """The columns of a tidy table that follow `estimate`."""
        names = ("std_error", "lower", "upper", "band_lower", "band_upper")
        return {name: getattr(self, name) for name in names[: 5 if uniform else 3]}


def curve_band(
    estimate: Floats,
    draws: Floats,
    level: float,
    *,
    scale: Scale | Floats = "iqr",
    centre: Floats | None = None,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
    monotone: bool = False,
    side: Side = "both",
    dof: Floats | float = np.inf,
    least_error: Floats | float = 0.0,
    noise: Floats | float = 0.0,
) -> Band:
    """Pointwise intervals and the sup-t band of a curve.

    Parameters
    ----------
    estimate
        (G,) plug-in values, from which the draws' deviations are taken.
    draws
        (B, G), with NaN rows for failed replicates.
    scale
        How to get standard errors from the draws, or the (G,) errors themselves.
    centre
        Where the intervals are centred, if not on `estimate`: see `bias_corrected`.
    bounds
        The parameter's range, to which the ends are clipped.
    monotone
        Sort each end, for a curve known not to decrease (rearrangement).
    side
        With "lower" or "upper", the other ends are set to the bound.
    dof
        Degrees of freedom for t critical values: see `inference.units`.
    least_error
        Errors that replace smaller ones, such as the jackknife's. The band's critical value
        still comes from the draws over their own errors.
    noise
        Errors and centres up to this size are zero: see `rounding_noise`.
    """
    error = standard_errors(draws, scale) if isinstance(scale, str) else scale
    error = without_noise(error, noise)
    uniform = sup_t_critical_value(draws - estimate, error, level, side, dof)
    pointwise = pointwise_critical_value(level, side)
    middle = without_noise(estimate if centre is None else centre, noise)
    error = np.maximum(error, without_noise(np.asarray(least_error), noise))

    def end(multiple: Floats, open_side: Side) -> Floats:
        if side == open_side:
            return np.full(len(middle), bounds[open_side == "lower"], np.float64)
        values = np.clip(middle + multiple * error, *bounds)
        if monotone:
            known = ~np.isnan(values)
            values[known] = np.sort(values[known])
        return values

    near, far = t_critical_value(pointwise, dof), t_critical_value(uniform, dof)
    return Band(
        std_error=error,
        lower=end(-near, "upper"),
        upper=end(near, "lower"),
        band_lower=end(-far, "upper"),
        band_upper=end(far, "lower"),
    )


def bias_corrected(estimate: Floats, draws: Floats) -> Floats:
    """Twice the estimate less the mean of its non-NaN draws."""
    present = ~np.isnan(draws)
    with np.errstate(invalid="ignore"):
        bias = np.where(present, draws - estimate, 0).sum(axis=0) / present.sum(axis=0)
    return np.asarray(estimate - bias)
