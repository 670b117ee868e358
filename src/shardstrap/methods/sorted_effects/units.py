"""How many independent units stand behind each table, and what is only rounding error in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Floats, Indices
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.inference.bands import rounding_noise
from shardstrap.inference.cautions import caution
from shardstrap.inference.units import TOO_FEW_UNITS, Units, count_units
from shardstrap.methods.sorted_effects.census import Census
from shardstrap.methods.sorted_effects.effects import PopulationEffects
from shardstrap.methods.sorted_effects.gradients import Gradients, above
from shardstrap.methods.sorted_effects.statistic import Statistic
from shardstrap.models.glm.basis import listed
from shardstrap.models.influence import Loadings

# The rows at this many points of the curve are examined, and at most so many of the treatment's
# coefficients and of the others. The cost of the count then does not grow with the design.
_PROBES, _MOST_COEFFICIENTS = 11, 32


class _Columns(NamedTuple):
    """Where a population's estimates are among the columns of `Units`."""

    #: The mean effect in the lowest group, in the whole population, and in the highest group.
    means: Indices
    #: The effects of single rows along the curve.
    probes: Indices
    #: With `classify`, a mean over each of the two groups.
    groups: Indices
    #: (probes, p) the gradients of those rows' effects, less the average's.
    departures: Floats


@dataclass(frozen=True, eq=False)
class Support:
    """The units behind the estimates.

    Attributes
    ----------
    coefficients
        The design columns whose coefficients are the first columns of `units`.
    effect_noise, coefficient_noise
        (P,) and (p,) the size of rounding error in each population's effects and each coefficient.
    """

    units: Units
    populations: Sequence[_Columns]
    coefficients: Indices
    effect_noise: Floats
    coefficient_noise: Floats

    def of_population(self, k: int) -> Units:
        """The units that decide on a population's jackknife. Small groups of rows need none."""
        columns = self.populations[k]
        return self.units.select(
            [*columns.means, *(columns.groups if self.units.clustered else ())]
        )

    def average_dof(self, k: int) -> float:
        return float(self.units.dof[self.populations[k].means[1]])

    def curve_dof(self, k: int, grid: Sequence[float], tail: float) -> Floats:
        """Degrees of freedom along the curve: the average's in the middle, a group's in a tail."""
        dof = self.units.dof[self.populations[k].means]
        inverse = np.interp(grid, [tail, 0.5, 1 - tail], 1 / dof)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / inverse)

    def group_dof(self, k: int) -> float:
        """Degrees of freedom for all that describes the two groups."""
        columns = self.populations[k]
        return float(self.units.dof[[*columns.means, *columns.groups]].min())

    def noise_variance(self, k: int, coefficients: Floats) -> float:
        """The variance that error adds to a row's effect less the average, from (B, p, T) draws."""
        moves = np.tensordot(coefficients, self.populations[k].departures, (1, 1))
        return float(np.median(np.nanvar(moves, axis=0)))

    def coefficient_dof(self, width: int) -> Floats:
        dof = np.full(width, np.inf)
        dof[self.coefficients] = self.units.dof[: len(self.coefficients)]
        return dof

    def notes(self, statistic: Statistic, terms: Sequence[str], tables: list[str]) -> Iterator[str]:
        """Cautions on the effects and their groups, and a note on the other coefficients."""
        units, unit = self.units, "cluster" if self.units.clustered else "row"
        weak = units.effective < TOO_FEW_UNITS
        beyond = [name for name in tables if name not in ("average", "coefficients")]
        for population, columns in zip(statistic.populations, self.populations, strict=True):
            where = population.where
            if weak[columns.means[1]]:
                subject = [f"the average effect{where}"]
                yield from units.select(columns.means[1:2]).cautions(subject, tables)
            elif weak[columns.probes].sum() > 1:
                yield caution(
                    f"At {weak[columns.probes].sum()} of {len(columns.probes)} points examined "
                    f"along the curve{where}, the effect of a row rests on fewer than "
                    f"{TOO_FEW_UNITS:g} effective {unit}s, so resampling cannot see its error, and "
                    "noise passes for differences between effects.",
                    beyond,
                    f"Interact the treatment only with groups that each hold many {unit}s.",
                    what="intervals and bands",
                )
            else:
                ends = [f"the {end} effects{where}" for end in ("lowest", "highest")]
                ends += [f"the means of the {end} group{where}" for end in ("lowest", "highest")]
                chosen = [*columns.means[::2], *columns.groups]
                yield from units.select(chosen).cautions(ends[: len(chosen)], beyond)
        if names := [terms[j] for j in self.coefficients[weak[: len(self.coefficients)]]]:
            partly = len(self.coefficients) < statistic.estimated.sum()
            among = f" Only {len(self.coefficients)} coefficients were examined." * bool(partly)
            yield (
                f"In the table of coefficients, the intervals of these terms rest on fewer than "
                f"{TOO_FEW_UNITS:g} effective {unit}s and may be too narrow: {listed(names)}."
                + among
            )


def probes(statistic: Statistic) -> Indices:
    """The positions of the sorted effects whose rows are examined, the two thresholds last."""
    return np.append(_spaced(np.arange(len(statistic.probabilities)), _PROBES), statistic.tails)


def find_support(
    sample: Sample,
    statistic: Statistic,
    curves: Sequence[Floats],
    found: Sequence[Gradients],
    census: Census,
    *,
    groups: bool,
) -> Support:
    """Count the units in one fold, given each population's sorted effects and gradients."""
    fit, effect, effects = statistic.fit, statistic.effect, statistic.full_sample_effects()
    estimated = np.flatnonzero(statistic.estimated)
    own = np.isin(estimated, effect.changed)
    coefficients = np.sort(np.r_[_spaced(estimated[own]), _spaced(estimated[~own])])

    cuts = [curve[probes(statistic)] for curve in curves]
    gradients, populations = [np.eye(len(fit.kept))[coefficients]], []
    first, size = len(coefficients), len(cuts[0]) + 1
    for k, ((*points, low, high), each) in enumerate(zip(cuts, found, strict=True)):
        ranges = np.r_[-np.inf, -np.inf, high, points], np.r_[low, np.inf, np.inf, points]
        gradients.append(each.means(*ranges)[1].sum(axis=2))
        departures = gradients[-1][3:] - gradients[-1][1]
        columns = first + k * size + np.arange(size)
        pair = first + len(cuts) * size + 2 * k + np.arange(2 * groups)
        populations.append(_Columns(columns[:3], columns[3:], pair, departures))

    # The gradients in the fit's own well-conditioned columns.
    in_design_terms = fit.working.in_design_terms(np.eye(fit.working.width))
    targets = np.vstack(gradients) @ in_design_terms
    tails = [(each, above(cut[-2:])) for each, cut in zip(effects, cuts, strict=True) if groups]
    loadings = Loadings(fit, fit.working_inverse @ targets.T)
    units = count_units(sample, partial(_with_groups, loadings, tails) if tails else loadings)

    def noise(rows: Floats) -> Floats:
        variances = np.abs(np.sum((rows @ fit.working_inverse) * rows, axis=1))
        # A probability or a rate can be tiny and still exact.
        return (
            rounding_noise(census.outcome_size * np.sqrt(census.weight * variances)) * effect.linear
        )

    averages = targets[[columns.means[1] for columns in populations]]
    return Support(units, populations, coefficients, noise(averages), noise(in_design_terms))


def _spaced(items: Indices, most: int = _MOST_COEFFICIENTS) -> Indices:
    places = np.linspace(0, len(items) - 1, min(len(items), most))
    return items.take(np.rint(places).astype(np.intp))


def _with_groups(
    loadings: Loadings, tails: Sequence[tuple[PopulationEffects, Floats]], chunk: Chunk
) -> Floats:
    """The loadings, then each row's part in a mean over each population's two groups."""
    members = np.zeros((chunk.rows, len(tails), 2))
    for k, (effects, (low, high)) in enumerate(tails):
        rows = effects.inside(chunk)
        for values, _ in effects.slabs(chunk):
            members[rows, k] += np.c_[(values <= low).sum(axis=1), (values > high).sum(axis=1)]
    return np.hstack([loadings(chunk), members.reshape(chunk.rows, -1)])
