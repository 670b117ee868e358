"""The paper's statistic: all that the empirical distributions in discrete cells bound."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from shardstrap.arrays import Flags, Floats
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Sample
from shardstrap.inference.bands import rounding_noise
from shardstrap.methods.breakdown.atoms import atom_masses
from shardstrap.methods.breakdown.bounds import (
    Comparison,
    Ordering,
    average_effects,
    quantile_effects,
)
from shardstrap.methods.breakdown.distributions import Distributions, Support
from shardstrap.methods.breakdown.frontier import MIRROR, Conclusion, draws_last, gains_of
from shardstrap.methods.breakdown.gaps import Gaps
from shardstrap.methods.breakdown.options import AUTO_STEPS, BreakdownOptions
from shardstrap.methods.breakdown.smoothing import SmoothComparison, outcome_spread
from shardstrap.methods.breakdown.uncertainty import Values

#: By table, the name of the values that give it in `Statistic.evaluate`.
TABLE_VALUES = {"breakdown_point": "point"} | {n: n for n in ("ate", "att", "qte", "benefit")}


@dataclass(frozen=True)
class Statistic:
    """Everything that is computed from one estimate of theta, for a block of them."""

    support: Support
    centre: Distributions
    options: BreakdownOptions
    conclusion: Conclusion
    #: Indexed by the leading arm.
    comparisons: tuple[Comparison, ...]
    #: One for each side of the conclusion, if the band is the smooth one.
    smooth: tuple[SmoothComparison, ...]
    gaps: Gaps
    #: Average effects up to this size are rounding error.
    noise: float

    @classmethod
    def of(
        cls, support: Support, centre: Distributions, options: BreakdownOptions
    ) -> tuple[Statistic, Ordering]:
        """Work out what every draw shares. The ordering is large, and no draw needs it."""
        conclusion, z, conditional = Conclusion.of(options), options.z, options.conditional
        ordering = Ordering.of(support, z=z, conditional=conditional)
        exact = tuple(Comparison.of(ordering, lead) for lead in (0, 1))
        smooth = []
        if options.band == "smooth":
            kappa, scale = options.smoothing, outcome_spread(centre, support)
            smooth = [
                SmoothComparison.of(
                    support, z=z, lead=lead, conditional=conditional, kappa=kappa, scale=scale
                )
                for lead in conclusion.leads
            ]
        masses = centre.arm_masses(support)
        gaps = Gaps.of(ordering, masses)
        noise = float(support.resolution + rounding_noise(masses @ np.abs(support.centred)))
        statistic = cls(support, centre, options, conclusion, exact, tuple(smooth), gaps, noise)
        return statistic, ordering

    @property
    def steps(self) -> tuple[float, ...]:
        """The steps for which bands are built."""
        if self.smooth:
            return (1.0,)
        return AUTO_STEPS if self.options.step == "auto" else (self.options.fixed_step,)

    def __call__(self, sample: Sample) -> Replicates:
        return self.of_masses(atom_masses(sample, self.support))

    def of_masses(self, masses: Floats) -> Replicates:
        """The replicates that put these weights, (atoms, R), on the atoms."""
        theta, lost = Distributions.from_masses(masses, self.support, self.centre)
        del masses
        reason = "a cell lost one of its arms"
        return Replicates(self.evaluate(theta), [reason if failed else None for failed in lost])

    def gaps_alone(self, sample: Sample) -> Replicates:
        """The one array that the first release's checkpoints lack."""
        masses = atom_masses(sample, self.support)
        theta, _ = Distributions.from_masses(masses, self.support, self.centre)
        return Replicates({"gaps": self.gaps(theta)})

    def evaluate(self, theta: Distributions) -> Values:
        """Average and quantile effects at theta; gains at its extrapolations.

        `benefit` is (R, lead, ends, C), and `gains` (R, steps + mirror, sides, ends, C).
        """
        options, support, c = self.options, self.support, np.array(self.options.grid)
        moved = partial(theta.extrapolate, self.centre, support=support)
        benefit = gains_of(self.comparisons, moved(options.fixed_step), c)
        sides = self.smooth or [self.comparisons[lead] for lead in self.conclusion.leads]
        gains = [
            benefit[:, self.conclusion.leads]
            if step == options.fixed_step and not self.smooth
            else gains_of(sides, moved(step), c)
            for step in (*self.steps, MIRROR)
        ]
        effects = average_effects(
            theta, support, c, options.ate_threshold, options.at_least, self.noise
        )
        return {
            **effects._asdict(),
            "qte": quantile_effects(theta, support, c, np.array(options.taus)),
            "benefit": benefit,
            "gains": np.stack(gains, axis=1),
            "gaps": self.gaps(theta),
        }

    def frontiers(self, values: Values) -> Floats:
        """The unsmoothed frontiers at the fixed step, (shares, C, R), from `evaluate`'s values."""
        return self.conclusion.frontiers(draws_last(values["benefit"][:, self.conclusion.leads]))


def grid_errors(statistic: Statistic, estimate: Values, extents: Floats) -> dict[str, float]:
    """The most that the outcome grid can have moved each table's estimates.

    Every bound rises with the treated outcomes and falls with the untreated, so moving each
    atom to its far ends brackets the value that the ungridded rows would give.
    """
    support, theta = statistic.support, statistic.centre
    options = statistic.options.model_copy(update={"band": "constant", "step": 1.0})

    def at_ends(ends: Flags) -> Values:
        moved = replace(support, values=np.where(ends, extents[1], extents[0]))
        return Statistic.of(moved, theta, options)[0].evaluate(theta)

    values = [at_ends(support.subcells % 2 == arm) for arm in (1, 0)]
    # The two sides of a "between" conclusion move in opposite directions.
    ends = np.stack([moved["benefit"] for moved in values])
    values += [{**estimate, "benefit": ends.min(axis=0)}, {**estimate, "benefit": ends.max(axis=0)}]
    errors = {
        "frontier": max(
            np.abs(statistic.frontiers(moved) - statistic.frontiers(estimate)).max()
            for moved in values
        )
    }
    for table, name in TABLE_VALUES.items():
        errors[table] = max(np.abs(moved[name] - estimate[name]).max() for moved in values)
    return errors
