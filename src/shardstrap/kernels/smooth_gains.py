"""Differentiable envelopes of the share who gain (Masten and Poirier, appendix C)."""

import math

import numpy as np

from shardstrap.kernels.dependence_bounds import Floats, Integers, flat_slope, steep_slope
from shardstrap.kernels.jit import compiled

# Past this exponent the smaller of two softmax weights is lost to rounding.
NEGLIGIBLE = 37.0


@compiled
def smooth_max(first: float, second: float, kappa: float) -> float:
    """The softmax average of two numbers, which never exceeds the larger (lemma 12)."""
    distance = abs(first - second)
    if kappa * distance > NEGLIGIBLE:
        return max(first, second)
    return max(first, second) - distance / (1.0 + math.exp(kappa * distance))


@compiled
def smooth_step(x: float) -> float:
    """The cubic that rises from 0 at x = 0 to 1 at x = 1 (equation 23)."""
    x = min(max(x, 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@compiled
def _trace_bound(
    cdf: Floats,
    atoms: Integers,
    owner: Integers,
    steep: Floats,
    flat: Floats,
    shares: Floats,
    upper: bool,
    kappa: float,
    exact: Floats,
    smooth: Floats,
) -> None:
    """An arm's CDF bound and its smooth envelope, below all its atoms and then at each."""
    exact_term, smooth_term = np.zeros(len(steep)), np.zeros(len(steep))
    exact[0] = smooth[0] = exact_total = smooth_total = 0.0
    for i in range(len(atoms)):
        segment, below = owner[i], cdf[atoms[i]]
        if upper:
            first, second = steep[segment] * below, 1.0 - flat[segment] * (1.0 - below)
            sharp, soft = min(first, second), min(-smooth_max(-first, -second, kappa), 1.0)
        else:
            first, second = 1.0 - steep[segment] * (1.0 - below), flat[segment] * below
            sharp, soft = max(first, second), max(smooth_max(first, second, kappa), 0.0)
        exact_total += shares[segment] * (sharp - exact_term[segment])
        smooth_total += shares[segment] * (soft - smooth_term[segment])
        exact_term[segment], smooth_term[segment] = sharp, soft
        exact[i + 1], smooth[i + 1] = exact_total, smooth_total


@compiled
def add_smooth_gains(
    cdf: Floats,
    propensity: Floats,
    shares: Floats,
    c: Floats,
    atoms: Integers,
    owner: Integers,
    outcomes: Floats,
    split: int,
    kappa: float,
    scale: float,
    gains: Floats,
) -> None:
    """Add one group of cells to ``gains`` (R, 3, C).

    ``atoms``, their segments ``owner`` and their ``outcomes`` list the leading arm up to
    ``split`` and then the other, each in order of outcome. ``shares`` (R, segments) are
    the cells' probabilities. The three rows are a lower and an upper envelope of the share
    under rank invariance, and a lower envelope of Makarov's bound.
    """
    lead, other = outcomes[:split], outcomes[split:]
    ceiling, soft_ceiling = np.empty(len(lead) + 1), np.empty(len(lead) + 1)
    floor, soft_floor = np.empty(len(other) + 1), np.empty(len(other) + 1)
    steep, flat = np.empty(shares.shape[1]), np.empty(shares.shape[1])
    span = max(lead[-1], other[-1]) - min(lead[0], other[0])
    lengths, heights = np.empty(len(outcomes)), np.empty(len(outcomes))
    for r in range(cdf.shape[0]):
        for k in range(len(c)):
            for segment in range(len(steep)):
                steep[segment] = steep_slope(propensity[r, segment], c[k])
                flat[segment] = flat_slope(propensity[r, segment], c[k])
            row, weights = cdf[r], shares[r]
            _trace_bound(
                row, atoms[:split], owner[:split], steep, flat, weights, True, kappa,
                ceiling, soft_ceiling,
            )  # fmt: skip
            _trace_bound(
                row, atoms[split:], owner[split:], steep, flat, weights, False, kappa,
                floor, soft_floor,
            )  # fmt: skip
            group_share = floor[-1]
            if group_share <= 0.0:
                continue

            # The smoothed pre-rearrangement, summed over the steps of both quantile bounds.
            i = j = 0
            reached = 0.0
            while i < len(lead) and j < len(other):
                rank = min(ceiling[i + 1], floor[j + 1])
                effect = kappa * (lead[i] - other[j]) / scale
                gains[r, 0, k] += (rank - reached) * smooth_step(effect)
                gains[r, 1, k] += (rank - reached) * smooth_step(effect + 1.0)
                reached = rank
                if ceiling[i + 1] <= rank:
                    i += 1
                else:
                    j += 1

            # An Lp mean over the outcome's range stands in for the supremum (lemma 15).
            i = j = pieces = 0
            before, tallest = min(lead[0], other[0]), 0.0
            while i < len(lead) or j < len(other):
                takes_lead = j == len(other) or (i < len(lead) and lead[i] <= other[j])
                outcome = lead[i] if takes_lead else other[j]
                if outcome > before:
                    lengths[pieces] = (outcome - before) / span
                    heights[pieces] = 1.0 + (soft_floor[j] - soft_ceiling[i]) / group_share
                    tallest = max(tallest, heights[pieces])
                    pieces, before = pieces + 1, outcome
                i, j = (i + 1, j) if takes_lead else (i, j + 1)
            if tallest > 0.0:
                faint, total = tallest * math.exp(-NEGLIGIBLE / kappa), 0.0
                for piece in range(pieces):
                    if heights[piece] > faint:
                        total += lengths[piece] * (heights[piece] / tallest) ** kappa
                gap = tallest * total ** (1.0 / kappa) - 1.0
                gains[r, 2, k] += group_share * smooth_max(gap, 0.0, kappa)
