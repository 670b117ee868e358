"""Identified sets under c-dependence and partial rank invariance (section 2 of the paper)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.methods.breakdown.distributions import Distributions, Support
from shardstrap.methods.breakdown.kernels import dependence_bounds as kernel
from shardstrap.methods.breakdown.kernels.gain_bounds import (
    CARRY_ON,
    CLOSE_GROUP,
    COMPARE,
    cellwise_gains,
    sweep_gains,
)


class AverageEffects(NamedTuple):
    """``ate`` and ``att`` bounds (R, C, 2), lower side first, and breakdown ``point`` (R,)."""

    ate: Floats
    att: Floats
    point: Floats


def average_effects(
    theta: Distributions,
    support: Support,
    c: Floats,
    threshold: float,
    at_least: bool,
    noise: float,
) -> AverageEffects:
    """Equation 6, the matching bounds for the treated, and the ATE's breakdown point.

    An ATE within `noise` of the threshold has reached it.
    """
    ate, att = np.empty((2, len(theta.cdf), len(c) + 2, 2))
    point = np.empty(len(theta.cdf))
    kernel.average_effect_bounds(
        support.centred,
        support.starts,
        theta.cdf,
        theta.propensity,
        theta.cell_share,
        np.concatenate([[0.0], c, [1.0]]),
        threshold,
        at_least,
        ate,
        att,
        point,
    )
    point[np.abs(ate[:, 0, 0] - threshold) <= noise] = 0.0
    return AverageEffects(ate[:, 1:-1], att[:, 1:-1], point)


def quantile_effects(theta: Distributions, support: Support, c: Floats, taus: Floats) -> Floats:
    """Equation 4, from CDF bounds averaged over the cells: (R, C, T, 2), lower side first."""
    untreated, treated = quantiles = np.empty((2, len(theta.cdf), len(c), len(taus), 2))
    for arm, ((order, owner), out) in enumerate(zip(support.arms, quantiles, strict=True)):
        if len(support.starts) == 3:
            first, stop = support.starts[arm : arm + 2]
            p = theta.propensity[:, arm].copy()
            values = support.values[first:stop]
            kernel.single_cell_quantile_bounds(values, theta.cdf, first, p, c, taus, out)
            continue
        kernel.quantile_bounds(
            support.values,
            support.starts,
            theta.cdf,
            theta.propensity,
            theta.cell_share,
            c,
            taus,
            order,
            owner,
            out,
        )
    return np.asarray(treated - untreated[..., ::-1])


def cdf_bounds(theta: Distributions, support: Support, c: Floats, outcomes: Floats) -> Floats:
    """Equations 7 and 8 for one estimate, averaged over the cells: (C, arm, outcome, side)."""
    bounds = np.zeros((len(c), 2, len(outcomes), 2))
    for subcell, p in enumerate(theta.propensity[0]):
        atoms = slice(*support.starts[subcell : subcell + 2])
        reached = np.searchsorted(support.values[atoms], outcomes, side="right")
        cdf = np.append(0.0, theta.cdf[0, atoms])[reached]
        steep = np.array([[kernel.steep_slope(p, level)] for level in c])
        flat = np.array([[kernel.flat_slope(p, level)] for level in c])
        lower = np.maximum(1 - steep * (1 - cdf), flat * cdf)
        upper = np.minimum(steep * cdf, 1 - flat * (1 - cdf))
        bounds[:, subcell % 2] += theta.cell_share[0, subcell] * np.stack([lower, upper], axis=-1)
    return bounds


@dataclass(frozen=True)
class Ordering:
    """The atoms of both arms in the order in which they are compared, the same in every draw.

    Attributes
    ----------
    atom, subcell, group : (atoms,) arrays
        In that order. A group is one cell if ranks are kept within cells, and otherwise all.
    """

    atom: Integers
    subcell: Integers
    group: Integers
    cellwise: bool

    @classmethod
    def of(cls, support: Support, *, z: float, conditional: bool) -> Ordering:
        """By group, and then by outcome with z added to the untreated."""
        subcell = support.subcells
        group = subcell // 2 if conditional else np.zeros_like(subcell)
        # The treated come first among equals: a gain of exactly z is not more than z.
        atom = np.lexsort((subcell % 2 == 0, support.raised(z), group))
        return cls(atom, subcell[atom], group[atom], conditional or len(support.starts) == 3)

    @cached_property
    def run_ends(self) -> Flags:
        """Whether the next atom is of the other arm or another group."""
        return np.append(np.diff(2 * self.group + self.subcell % 2) != 0, True)

    def last_in_subcell(self, ends: Flags) -> Flags:
        """Which atoms are their subcell's last in a run, given where the runs end.

        A CDF at those alone says all that happened in the run.
        """
        # A subcell's atoms are numbered in a row, so the next of its own has the next number.
        labels = np.empty((2, len(ends)), dtype=np.int32)
        labels[:, self.atom] = np.cumsum(ends) - ends, self.subcell
        return np.asarray(np.append(np.diff(labels).any(axis=0), True)[self.atom])


@dataclass(frozen=True)
class Comparison:
    """A sweep over an `Ordering` that bounds a share from below.

    With ``lead = 1`` that is the share who gain more than z; with ``lead = 0``, the share who do
    not, which is one minus the upper bound on those who do.
    """

    events: Integers
    lead: int
    cellwise: bool

    @classmethod
    def of(cls, ordering: Ordering, lead: int) -> Comparison:
        """Compare the arms wherever a run of the other arm's atoms ends."""
        group, subcell = ordering.group, ordering.subcell
        needed = np.flatnonzero(ordering.last_in_subcell(ordering.run_ends))
        action = np.where(ordering.run_ends & (subcell % 2 != lead), COMPARE, CARRY_ON)
        compared = np.flatnonzero(action)
        closing = compared[np.append(np.diff(group[compared]) != 0, True)]
        action[closing] = CLOSE_GROUP
        needed = needed[needed <= closing[group[needed]]]
        events = np.column_stack([column[needed] for column in (ordering.atom, subcell, action)])
        return cls(events, lead, ordering.cellwise)

    def gains(self, theta: Distributions, c: Floats) -> Floats:
        """Theorem 1's bound at t = 0 and at t = 1, as (R, 2, C); it is linear in between."""
        gains = np.empty((len(theta.cdf), 2, len(c)))
        fill = cellwise_gains if self.cellwise else sweep_gains
        fill(theta.cdf, theta.propensity, theta.cell_share, c, self.events, self.lead, gains)
        return gains


def benefit_bounds(gain: Floats, no_gain: Floats, t: Floats) -> Floats:
    """Bounds (..., C, T, 2) on the share who gain, from both comparisons' gains (..., 2, C)."""
    mixture = np.stack([1 - t, t])
    lower, upper = (np.swapaxes(ends, -1, -2) @ mixture for ends in (gain, 1 - no_gain))
    return np.stack([lower, upper], axis=-1)
