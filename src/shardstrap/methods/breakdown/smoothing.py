"""The smoothed frontier of appendix C: a differentiable curve under the frontier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shardstrap.kernels.smooth_gains import add_smooth_gains
from shardstrap.methods.breakdown.distributions import Distributions, Floats, Integers, Support


@dataclass(frozen=True)
class SmoothComparison:
    """Like `Comparison`, with every minimum, step and supremum replaced by a smooth envelope.

    Attributes
    ----------
    groups
        For each set of cells compared together: its atoms, their segments and outcomes, and
        how many of them, coming first, belong to the leading arm.
    kappa
        The sharpness of all the envelopes.
    scale
        The outcome's spread. Steps in the outcome are smoothed over ``scale / kappa``.
    """

    groups: tuple[tuple[Integers, Integers, Floats, int], ...]
    kappa: float
    scale: float

    @classmethod
    def of(
        cls, support: Support, *, z: float, lead: int, conditional: bool, kappa: float, scale: float
    ) -> SmoothComparison:
        """Compare within each cell if ``conditional``, and otherwise across all of them."""
        segment = support.segments
        outcomes = support.values + z * (segment % 2 == 0)
        follows = segment % 2 != lead
        group = segment // 2 if conditional else np.zeros_like(segment)
        order = np.lexsort((outcomes, follows, group))
        groups = tuple(
            (atoms, segment[atoms], outcomes[atoms], int(np.sum(~follows[atoms])))
            for atoms in np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        )
        return cls(groups, kappa, scale)

    def gains(self, theta: Distributions, c: Floats) -> Floats:
        """(R, 3, C): under and over the bound at t = 0, and under the bound at t = 1."""
        gains = np.zeros((len(theta.cdf), 3, len(c)))
        for atoms, owner, outcomes, split in self.groups:
            add_smooth_gains(
                theta.cdf,
                theta.propensity,
                theta.cell_share,
                c,
                atoms,
                owner,
                outcomes,
                split,
                self.kappa,
                self.scale,
                gains,
            )
        return gains


def outcome_spread(theta: Distributions, support: Support) -> float:
    """The standard deviation of the outcome within segments, or 1 where there is none."""
    segment = support.segments
    mass = theta.masses(support)
    totals = np.bincount(segment, mass)
    means = np.bincount(segment, mass * support.values) / totals
    spread = float(np.sqrt(mass @ (support.values - means[segment]) ** 2))
    return spread if spread > 1e-12 * np.abs(means).max() else 1.0


def smooth_clip(ratio: Floats, kappa: float) -> Floats:
    """A differentiable function that never exceeds ``clip(ratio, 0, 1)``.

    The paper's ``x * (1 - step(x))`` lies above ``min(x, 0)`` rather than below it, so the
    cap at 1 is a log-sum-exp instead.
    """
    ratio = np.clip(ratio, -1e3, 1e3)
    positive = ratio * 0.5 * (1 + np.tanh(0.5 * kappa * ratio))
    return np.asarray(-np.logaddexp(-kappa * positive, -kappa) / kappa)
