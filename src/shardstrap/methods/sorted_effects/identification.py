"""Which rows' effects the data determine, when design columns are collinear.

Coefficients are known only up to the design's null space. An effect is identified when none of
the indices that it uses moves along that space, whichever columns the fit happened to drop.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.errors import FitError
from shardstrap.methods.sorted_effects.counterfactuals import Counterfactuals
from shardstrap.methods.sorted_effects.effects import CONTRAST, Effect, Rows
from shardstrap.methods.sorted_effects.populations import Population, counted_rows
from shardstrap.models.fits import ModelFit
from shardstrap.models.glm.basis import listed
from shardstrap.models.glm.separation import at_limit

_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Identification:
    """Tests rows against (p, k) `directions` of the coefficients that the data do not pin down.

    `scales` (p,) are the design columns' typical sizes, which make the test free of units.
    An index that the (p, 1) `coefficients` put at the likelihood's limit predicts the same outcome
    whatever those directions do.
    """

    effect: Effect
    directions: Floats
    scales: Floats
    coefficients: Floats

    def unidentified(self, rows: Rows) -> Flags:
        """(rows,) whether the effect depends on those directions."""
        effect, changed = self.effect, self.effect.changed
        lengths = np.abs(self.directions * self.scales[:, None]).max(axis=0)
        directions, unit = self.directions / lengths, 1.0 / self.scales

        def moves(block: Any, shift: Any = 0.0, size: Any = 0.0) -> Flags:
            movement = np.abs(block @ directions[changed] + shift).max(axis=1, initial=0.0)
            return np.asarray(movement > _TOLERANCE * (abs(block) @ unit[changed] + size))

        if effect.linear:
            return moves(rows[CONTRAST])
        x = rows["x"]
        rest = (x @ effect.unchanged(directions), abs(x) @ effect.unchanged(unit))
        found = np.zeros(x.shape[0], dtype=bool)
        for prediction, index in effect.indices(rows, self.coefficients):
            level = prediction.level
            if isinstance(level, np.ndarray):
                free = moves(level[None], *rest)
            else:
                free = moves(x[:, changed] if level is None else rows[level], *rest)
            for slope in prediction.slopes:
                free |= moves(rows[slope])
            found |= free & ~at_limit(index[:, 0])
        return found

    def ordinary(self, rows: Rows) -> Flags:
        """(predictions, rows) whether each of the effect's indices is short of the limit."""
        indices = [] if self.effect.linear else self.effect.indices(rows, self.coefficients)
        return np.array([~at_limit(index[:, 0]) for _, index in indices], bool)


def column_scales(sample: Sample) -> Floats:
    """(p,) the mean absolute value of each design column, or 1 where it is all zeros."""
    means = sample.fold(_absolute_sums) / sample.n
    return np.where(means > 0, means, 1.0)


def identified(
    sample: Sample,
    fit: ModelFit,
    counterfactuals: Counterfactuals,
    populations: Sequence[Population],
) -> tuple[Sample, tuple[Population, ...], list[str]]:
    """Take out of each population the rows whose effects the data cannot identify, with notes."""
    if not fit.null_space.size and not fit.diverging.any():
        return sample, tuple(populations), []
    coefficients = fit.coefficients.reshape(len(fit.kept), -1)[:, :1]
    check = Identification(
        counterfactuals.effect, fit.null_space, column_scales(sample), coefficients
    )
    counts = sample.fold(_count, check, tuple(population.mask for population in populations))
    masks, narrowed, notes = {}, [], []
    for k, (population, (rows, lost, *ordinary)) in enumerate(
        zip(populations, counts, strict=True)
    ):
        subject = f"the {counterfactuals.description} in any row of {population.phrase}"
        if rows and (0 in ordinary or (lost == rows and fit.kept.all())):
            raise FitError(
                f"The data cannot identify {subject}, because the outcome never varies in a level "
                f"that it needs. {' '.join(fit.notes)} Merge that level with another, or use "
                "model='ols'."
            )
        if rows and lost == rows:
            dropped = np.array(counterfactuals.design.terms)[~fit.kept].tolist()
            raise FitError(
                f"The data cannot identify {subject}, because these columns are collinear with "
                f"earlier ones: {listed(dropped)}. Remove the terms that duplicate the "
                "treatment, or that it never varies within."
            )
        if lost:
            notes.append(
                f"{lost:,} of the {rows:,} rows in {population.phrase} are left out of the "
                "effects, which the data cannot identify there: no comparable row has the other "
                "value of the treatment. They still take part in the fit."
            )
            masks[f"identified{k}"] = population.mask
        narrowed.append(replace(population, mask=f"identified{k}") if lost else population)
    if masks:
        sample = sample.transform(partial(_narrow_populations, check=check, masks=masks))
    return sample, tuple(narrowed), notes


def _narrow_populations(
    partition: Partition, *, check: Identification, masks: Mapping[str, str | None]
) -> Partition:
    """Store under each key of `masks` the identified rows of the population that it maps to."""
    known = ~check.unidentified(partition.arrays)
    return partition.with_arrays(
        **{new: known if old is None else known & partition[old] for new, old in masks.items()}
    )


def lost_effects(
    sample: Sample,
    effect: Effect,
    fitted: Floats,
    lost: Mapping[int, Floats],
    masks: Sequence[str | None],
    *,
    every_row: bool,
) -> tuple[Flags, Flags]:
    """What replicates lose when their weights empty a rare level.

    Parameters
    ----------
    fitted
        (p, R) the replicates' coefficients.
    lost
        By replicate, the (p, k) directions that its weights no longer identify.
    every_row
        Whether rows count even in a replicate that gives them no weight.

    Returns
    -------
    effects : ndarray, shape (R,)
        Whether the replicate lost the effect of a row in some population.
    coefficients : ndarray, shape (p, R)
        Which coefficients it lost.
    """
    scales = column_scales(sample)
    checks = {r: Identification(effect, free, scales, fitted[:, [r]]) for r, free in lost.items()}
    coefficients = np.zeros((len(scales), sample.replicates), dtype=bool)
    for r, directions in lost.items():
        sizes = np.abs(directions * scales[:, None])
        coefficients[:, r] = (sizes > _TOLERANCE * sizes.max(axis=0)).any(axis=1)
    return sample.fold(_any_lost, checks, tuple(masks), every_row), coefficients


def _absolute_sums(chunk: Chunk) -> Floats:
    return np.asarray(abs(chunk["x"]).sum(axis=0))


def _count(chunk: Chunk, check: Identification, masks: Sequence[str | None]) -> Integers:
    """For each population: its rows, the unidentified, and those of each ordinary prediction."""
    rows = chunk.partition.arrays
    kinds = np.array([np.ones(chunk.rows, bool), check.unidentified(rows), *check.ordinary(rows)])
    return np.array([(kinds & counted_rows(chunk.partition, mask)).sum(axis=1) for mask in masks])


def _any_lost(
    chunk: Chunk, checks: Mapping[int, Identification], masks: Sequence[str | None], every_row: bool
) -> Flags:
    inside = np.any([counted_rows(chunk.partition, mask) for mask in masks], axis=0)
    lost = np.zeros(chunk.weights.shape[1], dtype=bool)
    for r, check in checks.items():
        needed = inside if every_row else inside & (chunk.weights[:, r] > 0)
        lost[r] = (needed & check.unidentified(chunk.partition.arrays)).any()
    return lost
