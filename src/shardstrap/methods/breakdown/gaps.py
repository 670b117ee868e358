"""How large a share the data certify to gain, from a band on the gap between the arms' CDFs.

Under rank invariance the share who gain is the share of ranks at which one quantile function is
ahead of the other. Where the two meet over a range (the paper's assumption A5 fails), noise puts
about half of that range ahead, and no bootstrap of the share shows it. The gap between the CDFs
has no such trouble. The share is largest at c = 0, so what is certified there limits every c.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.inference.bands import (
    pointwise_critical_value,
    standard_errors,
    sup_t_critical_value,
    without_noise,
)
from shardstrap.methods.breakdown.bounds import Ordering
from shardstrap.methods.breakdown.distributions import SHARE_NOISE, Distributions

#: The gap is drawn at about this many points, at most, and its error is interpolated between.
MOST_MARKS = 4096
_MARKS_PER_GROUP = 64
# The far tails of any two distributions are too thin to tell apart, so this part of a share may
# go uncertified.
_THIN_TAILS = 0.05
# Ranks that are far ahead must not vouch for too many that are level.
_MOST_RATIO = 5.0


@dataclass(frozen=True)
class Gaps:
    """The untreated CDF at y less the treated CDF at y + z, at some marks in an `Ordering`.

    Attributes
    ----------
    marks : (K,) array
        Positions in the ordering, evenly spread over each group's weight.
    atoms, subcells : (E,) arrays
        The atoms whose CDFs are needed, by number.
    order, stops : (E,) and (K,) arrays
        Their order in the comparison, and how many come up to each mark.
    """

    marks: Integers
    atoms: Integers
    subcells: Integers
    order: Integers
    stops: Integers

    @classmethod
    def of(cls, ordering: Ordering, masses: Floats) -> Gaps:
        """Place the marks by the atoms' `masses` in their arms. Too many groups get none."""
        reached = np.cumsum(masses[ordering.atom])
        tops = reached[np.append(np.diff(ordering.group) != 0, True)]
        each = min(MOST_MARKS // len(tops), _MARKS_PER_GROUP)
        # A group's end alone, where the gap is zero, would say nothing of its error.
        targets = np.linspace(np.append(0.0, tops[:-1]), tops, each + 1 if each > 1 else 1)[1:]
        marks = np.unique(np.searchsorted(reached, targets.ravel() - 1e-9))
        marked = np.zeros(len(reached), dtype=bool)
        marked[marks] = True
        needed = np.flatnonzero(ordering.last_in_subcell(marked))
        by_number = needed[np.argsort(ordering.atom[needed])]
        return cls(
            marks,
            ordering.atom[by_number],
            ordering.subcell[by_number],
            np.argsort(by_number),
            np.searchsorted(needed, marks),
        )

    def __call__(self, theta: Distributions) -> Floats:
        """(R, K)."""
        rises = theta.cdf.take(self.atoms, axis=1)
        rises[:, 1:] -= rises[:, :-1] * (np.diff(self.subcells) == 0)
        rises *= theta.cell_share.take(self.subcells, axis=1) * (1 - 2 * (self.subcells % 2))
        return np.cumsum(rises.take(self.order, axis=1), axis=1).take(self.stops, axis=1)

    def ceilings(
        self,
        ordering: Ordering,
        masses: Floats,
        draws: Floats,
        stretches: list[tuple[float, float]],
    ) -> Floats:
        """(levels, lead) the share that is certified, or infinity if about all of it is.

        `draws` is (B, K). `stretches` pairs each level with how many times too small their errors
        are at it.
        """
        ceilings = np.zeros((len(stretches), 2))
        if not len(self.marks):
            return ceilings
        masses, treated = masses[ordering.atom], ordering.subcell % 2 == 1
        reached, gap = np.cumsum(masses), np.cumsum(np.where(treated, -masses, masses))
        error = without_noise(np.nan_to_num(standard_errors(draws, "sd")), SHARE_NOISE)
        deviations, ends = draws - gap[self.marks], np.flatnonzero(ordering.run_ends)
        knots = np.append(0.0, reached[self.marks])
        spread = np.sqrt(np.interp(reached[ends], knots, np.append(0.0, error**2)))
        runs, gap, treated = np.diff(reached[ends], prepend=0.0), gap[ends], treated[ends]
        sides = [
            (sign * gap[trailing], spread[trailing], runs[trailing])
            for sign, trailing in ((-1, treated), (1, ~treated))
        ]
        for row, (level, stretch) in zip(ceilings, stretches, strict=True):
            uniform = sup_t_critical_value(deviations, error, level)
            for lead, (ahead, errors, lengths) in enumerate(sides):
                row[lead] = _certified(ahead, stretch * errors, lengths, uniform, level)
        return ceilings


def _certified(gap: Floats, error: Floats, runs: Floats, uniform: float, level: float) -> float:
    """The share that is certainly ahead, from the `gap` at the end of each of the trailing `runs`.

    Two one-sided tests share the risk. One takes the ranks that the uniform band shows to be
    ahead. The other is sharper where few are in doubt: if some share were level, the ranks with the
    least evidence, up to that share, would have a mean t ratio under the normal critical value.
    """
    ahead, least = np.clip(gap, 0.0, runs), gap - uniform * error
    ratio = np.clip(gap / np.maximum(error, 1e-100), 0.0, _MOST_RATIO)
    order = np.argsort(ratio)
    critical = pointwise_critical_value(level)
    surplus = np.cumsum((ahead * (ratio - critical))[order]) - critical * (1 - ahead.sum())
    left = ahead.sum() - np.cumsum(ahead[order])
    passing = np.flatnonzero((surplus > 0) & (ratio[order] > critical))[:1]
    by_mean = float((left[passing] + surplus[passing] / (ratio[order][passing] - critical)).sum())
    if max(ahead[least > 0].sum(), by_mean) > (1 - _THIN_TAILS) * ahead.sum():
        return np.inf
    return float(max(np.clip(least, 0.0, runs).sum(), least.max(), by_mean))
