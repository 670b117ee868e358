"""Draws from the weight that each bucket or cluster has on each step of the outcome.

A frontier is not differentiable, so nothing is linearised: every draw evaluates the statistic in
full. With a step for every atom the draws are those of the rows. A large sample of a continuous
outcome has too many atoms for that, so under `linear` a step's weight is spread over its atoms
as the estimate's is, and exact draws audit the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.methods.breakdown.atoms import Atoms
from shardstrap.methods.breakdown.bounds import Ordering
from shardstrap.methods.breakdown.distributions import Distributions, Support
from shardstrap.methods.breakdown.statistic import Statistic

#: The most sums that `linear` keeps. It is not the memory budget, which must not change a draw.
MOST_SUMS = 2**24
# Spreading moves a drawn quantile by about 1/sqrt(steps) standard errors.
_FEWEST_STEPS, _MOST_STEPS = 200, 1024
# This many atoms are each under a tenth of a standard error wide.
_ATOMS_PER_ROOT_ROW = 64
# A matrix product takes about this many sums in the time that a row's weight is drawn and added.
_SUMS_PER_ROW = 8


def _merged(support: Support, cdf: Floats, count: int) -> Integers:
    """For each atom, its number once each subcell's are merged into about `count`.

    They are spaced as a quantile's error is. Heavy atoms and the extremes stay alone.
    """
    after = np.arccos(1 - 2 * cdf) * (count / np.pi)
    before = np.roll(after, 1)
    before[support.starts[:-1]] = 0.0
    alone = after - before > 0.5
    alone[support.starts[:-1]] = alone[support.starts[1:] - 1] = True
    # The offset keeps a CDF that is a round number away from a boundary, where rounding would rule.
    new = alone | np.roll(alone, 1) | (np.diff(np.floor(before + 0.3), prepend=-1.0) != 0)
    return np.asarray(np.cumsum(new) - 1)


def _coarser(statistic: Statistic, numbers: Integers) -> tuple[Statistic, Ordering]:
    """The statistic on merged atoms, each at the mean of its own."""
    fine = statistic.support
    masses = statistic.centre.masses(fine)
    weight = np.bincount(numbers, masses)
    lowest = fine.values[np.searchsorted(numbers, np.arange(len(weight)))]
    rise = np.bincount(numbers, masses * (fine.values - lowest[numbers]))
    values = lowest + rise / np.where(weight > 0, weight, 1.0)
    support = Support(values, np.append(numbers, len(weight))[fine.starts], fine.known)
    theta, _ = Distributions.from_masses(np.asarray(weight, np.float64)[:, None], support)
    return Statistic.of(support, theta, statistic.options)


def _add_weights(sums: dict[str, Floats], chunk: Chunk, slots: Integers, steps: Integers) -> None:
    table = sums["weight"]
    np.add.at(table.reshape(-1), slots * table.shape[1] + steps[chunk["atom"]], chunk.sampling)


def _step_weights(chunk: Chunk) -> Floats:
    return np.asarray(chunk["weight"].T @ chunk.weights)


@dataclass(frozen=True)
class SummedStatistic:
    """A `Statistic` of a sample with one row of sums for each slot.

    Attributes
    ----------
    steps, fractions : (atoms,) arrays
        Each atom's step, and its part of that step's weight.
    """

    statistic: Statistic
    steps: Integers
    fractions: Floats

    def __call__(self, slots: Sample) -> Replicates:
        masses = slots.fold(_step_weights, chunk_rows=1024).take(self.steps, axis=0)
        masses *= self.fractions[:, None]
        return self.statistic.of_masses(masses)


@dataclass(frozen=True)
class Sums:
    """What to bootstrap in place of the rows, and whether the draws are the very same."""

    statistic: SummedStatistic
    sample: Sample
    ordering: Ordering
    exact: bool

    @property
    def block(self) -> int:
        """Replicates at once: enough for the matrix product, within a few megabytes of masses."""
        return min(max(2**21 // len(self.statistic.steps), 8), 64)


def find_sums(
    session: Session, atoms: Atoms, statistic: Statistic, ordering: Ordering
) -> Sums | None:
    """Sums that give the draws sooner than the rows do, or None if there are none."""
    sample, support, slots = atoms.sample, atoms.support, atoms.sample.slot_count
    count, subcells = len(support.values), len(support.starts) - 1
    if slots is None:
        return None
    each = min(MOST_SUMS // slots // subcells, _MOST_STEPS)
    # A sample small enough to have no grid is quick either way, so its draws are always exact.
    hurried = session.resampling.linear and atoms.rows is None
    cheap = count * slots <= _SUMS_PER_ROW * sample.n and session.worth_summing(count)
    exact = count * slots <= MOST_SUMS and (cheap or hurried)
    if exact:
        steps = np.arange(count)
        summed = SummedStatistic(statistic, steps, np.ones(count))
    elif hurried and each >= _FEWEST_STEPS:
        kept = _ATOMS_PER_ROOT_ROW * math.isqrt(sample.n) // subcells
        numbers = _merged(support, statistic.centre.cdf[0], kept)
        coarse, ordering = _coarser(statistic, numbers)
        steps = _merged(coarse.support, coarse.centre.cdf[0], each)
        masses = coarse.centre.masses(coarse.support)
        totals = np.bincount(steps, masses)[steps]
        summed = SummedStatistic(coarse, steps, masses / np.where(totals > 0, totals, 1.0))
        steps = steps[numbers]
    else:
        return None
    sums = session.slot_sums({"weight": (int(steps[-1]) + 1,)}, _add_weights, steps, sample=sample)
    return Sums(summed, session.of_slots(sums, sample), ordering, exact)
