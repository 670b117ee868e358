"""Kernel estimates of the likelihood ratio and of the gradients (equation 13, Appendix C).

The ROC curve is the same on any rising transformation of the score, so we smooth on one where a
single bandwidth suits the whole range: the linear index of a fitted score, and the negatives'
normal scores of a fixed one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from shardstrap.arrays import Floats, dense, read_only
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.methods.roc.kernels.bins import add_kernel_sums
from shardstrap.methods.roc.ranking import Ranking, Targets
from shardstrap.methods.roc.scores import Score, Values
from shardstrap.methods.roc.segments import Classes
from shardstrap.models.weighted_quantiles.search import weighted_quantiles

# Silverman's rule is for the Gaussian kernel; the biweight smooths as much at 2.623 times it.
_SILVERMAN = 0.9 * 2.623
_KERNEL_PEAK = 15 / 16
#: Midpoints of the rule that integrates the curve's gradient to an area's.
_NODES = (np.arange(100) + 0.5) / 100
_NORMAL_KNOTS = np.linspace(-3.0, 3.0, 13)
#: The most that the log of a likelihood ratio is extrapolated, where the classes barely overlap.
_MOST_CARRIED = 2.0


class Slopes(NamedTuple):
    """What the influence functions need beyond counts. p is zero for a fixed score.

    Attributes
    ----------
    thresholds, ratio
        (G,) the threshold of each false positive rate, and f1 / f0 there.
    curve, summary, rate
        Gradients in the coefficients: (G, p), (summaries, p), and (class, C, p) for FP and TP.
    """

    thresholds: Floats
    ratio: Floats
    curve: Floats
    summary: Floats
    rate: Floats


@dataclass(frozen=True)
class _Stretch:
    """A piecewise linear map to the scale of smoothing; without knots, a shift by `centre`."""

    centre: float = 0.0
    knots: Floats | None = None
    heights: Floats | None = None

    def __call__(self, scores: Floats) -> Floats:
        if self.knots is None or self.heights is None:
            return scores - self.centre
        # Positives beyond every negative must not pile up at the boundary.
        return np.interp(scores, self.knots, self.heights, left=-1e3, right=1e3)


def _normal_scores(quantiles: Floats, least: float, greatest: float) -> _Stretch:
    knots, places = np.unique([least, *quantiles, greatest], return_inverse=True)
    heights = np.bincount(places, [-3.5, *_NORMAL_KNOTS, 3.5]) / np.bincount(places)
    return _Stretch(knots=knots, heights=heights)


class _Sums(NamedTuple):
    mass: Floats  # (class, points)
    positions: Floats  # (class, points): the first moment of the score
    moments: Floats  # (class, points, p)
    powers: Floats  # (2, 2): of 1 and the score, with each other
    products: Floats  # (p, 2): of the design with 1 and the score


def _kernel_sums(
    chunk: Chunk, score: Score, stretch: _Stretch, points: Floats, bandwidth: float
) -> _Sums:
    values = read_only(stretch(chunk[score.derived("value")][:, 0]))
    columns = np.empty((chunk.rows, 2 + score.width))
    columns[:, 0], columns[:, 1] = 1.0, values
    if score.fit is not None:
        columns[:, 2:] = dense(score.design(chunk))
    sums = np.zeros((2, len(points), columns.shape[1]))
    weights = chunk.weights[:, 0]
    add_kernel_sums(values, weights, chunk["y"], columns, read_only(points), bandwidth, sums)
    products = columns.T @ (columns[:, :2] * chunk.weights)
    return _Sums(sums[..., 0], sums[..., 1], sums[..., 2:], products[:2], products[2:])


def _negative_quantiles(sample: Sample, score: Score, *shares: Floats) -> list[Floats]:
    distinct, places = np.unique(np.concatenate(shares), return_inverse=True)
    values = Values(score.derived("value"))
    quantiles = np.nan_to_num(weighted_quantiles(sample.restrict("negative"), values, distinct))
    quantiles = quantiles[0, places]
    return np.split(quantiles, np.cumsum([len(own) for own in shares])[:-1])


def _bandwidth(typical: Floats, ends: Floats, classes: Classes) -> float:
    """Silverman's rule, from evenly spaced quantiles and the harmonic mean of the class sizes."""
    low, high = np.quantile(typical, [0.25, 0.75])
    spreads = [float(s) for s in (typical.std(), (high - low) / 1.349) if s > 1e-9 * np.ptp(ends)]
    spread = min(spreads, default=float(np.ptp(ends)) / 4) or 1.0
    return float(_SILVERMAN * spread * (2 / np.sum(1 / classes.effective)) ** -0.2)


def _away_from_ends(points: Floats, ends: Floats, bandwidth: float) -> Floats:
    """Equation 38: within a bandwidth of an end, use the estimate one bandwidth inside."""
    margin = min(bandwidth, 0.5 * (ends[1] - ends[0]))
    return np.clip(points, ends[0] + margin, ends[1] - margin)


def estimate_slopes(sample: Sample, score: Score, ranking: Ranking, targets: Targets) -> Slopes:
    """Estimate everything in one pass for the thresholds and one for the kernel sums."""
    sample, classes = score.segment.of(sample), score.segment.classes
    widths = targets.spans[:, 1:] - targets.spans[:, :1]
    rates = np.append(targets.grid, targets.spans[:, :1] + widths * _NODES)
    shape = 1.0 - _NODES, np.array([0.0, 1.0]), special.ndtr(_NORMAL_KNOTS)
    thresholds, typical, ends, knots = _negative_quantiles(sample, score, 1.0 - rates, *shape)
    smooth = np.abs(thresholds) < score.values.limit
    if score.values.limit < np.inf:  # Rows that are predicted exactly have no density.
        sample = sample.restrict(score.derived("ordinary"))
        typical, ends, knots = _negative_quantiles(sample, score, *shape)
    if score.fit is None:
        stretch = _normal_scores(knots, *ends)
    else:
        stretch = _Stretch(centre=float(np.median(knots)))
    grid = len(targets.grid)
    on_curve, ends = stretch(thresholds), stretch(ends)
    bandwidth = _bandwidth(stretch(typical), ends, classes)
    # Appendix C takes the negatives' support to hold the positives' too. A cutoff can lie
    # beyond it, so there the boundary is that of both classes together.
    cutoffs = score.thresholds if score.fit is not None else np.empty(0)
    support = np.array([ranking.low[0], ranking.high[-1]])
    points = np.append(
        _away_from_ends(on_curve, ends, bandwidth),
        _away_from_ends(stretch(cutoffs), stretch(support), bandwidth),
    )
    distinct, places = np.unique(points, return_inverse=True)
    rows = max(2**20 // (score.width + 1), 256)
    sums = sample.fold(
        _kernel_sums, score, stretch, distinct, bandwidth, chunk_rows=min(rows, 2**14)
    )
    density = sums.mass[:, places[: len(rates)]] / classes.weight[:, None]
    gradient = sums.moments[:, places] / classes.weight[:, None, None]

    # A threshold is some negative's score, so the density there is at least one row's. Only the
    # step away from a boundary can land in a gap, where the ratio would explode.
    one_row = _KERNEL_PEAK / bandwidth / classes.rows[0]
    scale = np.maximum(density[0], one_row)
    ratio = smooth * density[1] / scale
    curve = gradient[1, : len(rates)] * (smooth * density[0] / scale)[:, None]
    curve -= ratio[:, None] * gradient[0, : len(rates)]
    if score.fit is not None:
        curve = _without_rescaling(curve, score.fit.working_coefficients, sums)
    inside = (cutoffs >= support[0]) & (cutoffs < support[1])
    rate = np.zeros((2, len(score.cutoffs), curve.shape[1]))
    rate[:, : len(cutoffs)] = gradient[:, len(rates) :] * inside[:, None]
    area = widths * curve[grid:].reshape(len(widths), len(_NODES), curve.shape[1]).mean(axis=1)
    metrics = _metric_weights(ranking) @ curve[grid : grid + len(_NODES)]
    with np.errstate(invalid="ignore"):
        centres = (sums.positions / sums.mass).mean(axis=0)[places[: len(rates)]]
    ratio = _carried_to_thresholds(ratio, centres, on_curve, slice(grid, grid + len(_NODES)))
    thresholds = thresholds[:grid] + score.values.tolerance
    return Slopes(thresholds, ratio[:grid], curve[:grid], np.vstack([area, metrics]), rate)


def _metric_weights(ranking: Ranking) -> Floats:
    """(2, nodes) how far a rise of the curve at each node moves KS and the average precision."""
    false, true, widest = ranking.false_rates, ranking.true_rates, ranking.widest_cell
    ks = np.zeros(len(_NODES))
    ks[np.argmin(np.abs(_NODES - false[widest] - 1e-9))] = np.sign(true[widest] - false[widest])
    hits = np.interp(_NODES + 1e-9, false[::-1], true[::-1]) * ranking.positive.sum()
    alarms = (_NODES + np.array([[-0.5], [0.5]]) / len(_NODES)) * ranking.negative.sum()
    precision = hits / np.maximum(hits + alarms, 1e-300)
    return np.array([ks, precision[0] - precision[1]])


def _carried_to_thresholds(
    ratio: Floats, centres: Floats, thresholds: Floats, nodes: slice
) -> Floats:
    """Move each ratio from the middle of its window's rows to its threshold, along the log trend.

    In a tail those rows lie mostly on one side of the threshold, all the more after the step away
    from the boundary. Left there, the ratio is too low at low false positive rates, and with it
    the standard error. `nodes` are the entries at evenly spaced quantiles of the negatives.
    """
    known = np.isfinite(centres) & (ratio > 0)  # The window holds both classes.
    heights, places = ratio[nodes][known[nodes]], centres[nodes][known[nodes]]
    if not len(places) or np.ptp(places) <= 1e-6 * np.ptp(thresholds):
        return ratio
    precision = heights / (1 + heights)
    places = places - np.average(places, weights=precision)
    spread = precision @ places**2
    trend = (precision * places) @ np.log(heights) / spread if spread else 0.0
    change = np.where(known, trend * (thresholds - centres), 0.0)
    return np.asarray(ratio * np.exp(np.clip(change, -_MOST_CARRIED, _MOST_CARRIED)))


def _without_rescaling(gradient: Floats, coefficients: Floats, sums: _Sums) -> Floats:
    """Remove the smoothing bias that would make a multiple of the index look like a better one.

    Inside a kernel's window the positives score higher than the negatives, though the gradient
    compares them at one score. Regressing the design on the score says what that gap adds.
    """
    (total, first), (_, second) = sums.powers
    variance = second - first * first / total
    if not variance > 1e-12 * second:
        return np.zeros_like(gradient)
    slope = (sums.products[:, 1] - sums.products[:, 0] * first / total) / variance
    return np.asarray(gradient - np.outer(gradient @ coefficients, slope))
