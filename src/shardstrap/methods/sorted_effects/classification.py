"""Who is in the lowest and highest groups: means and distributions (Algorithm 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from shardstrap.arrays import Floats, Integers
from shardstrap.data.formulas.columns import Column, level_name
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.errors import DataError
from shardstrap.methods.sorted_effects.effects import PopulationEffects
from shardstrap.models.weighted_quantiles.search import weighted_summaries

GROUPS = ("lowest", "highest")
#: The prepared array of characteristics: numbers as they are, and labels as their codes.
TRAITS = "traits"
#: A distribution function is given at every value up to so many, and else at the percentiles.
MOST_POINTS = 100


@dataclass(frozen=True, eq=False)
class Trait:
    """A column that describes the groups.

    `points` are where its distribution function is evaluated, if it has one. With `gaps` it is
    missing in some rows, which its means and distribution leave out.
    """

    column: Column
    points: Floats | None = None
    gaps: bool = False

    @property
    def levels(self) -> list[str] | None:
        """The labels of a categorical column."""
        levels = self.column.levels
        if self.column.kind != "text" or levels is None:
            return None
        return [level_name(level) for level in levels]

    @property
    def labels(self) -> list[str]:
        """The rows that it gets in the classification table."""
        name = self.column.name
        return [name] if self.levels is None else [f"{name}[{level}]" for level in self.levels]

    @property
    def has_distribution(self) -> bool:
        """False for labels and indicators, whose means say all."""
        levels = self.column.levels
        return self.column.kind == "number" and (levels is None or len(levels) > 2)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of its mean: that of a share, for labels and indicators."""
        levels = self.column.levels
        share = self.levels is not None or (levels is not None and set(levels.tolist()) <= {0, 1})
        return (0.0, 1.0) if share else (-np.inf, np.inf)


def checked_trait(column: Column) -> Trait:
    """The trait for a column of `classify`."""
    if column.minimum is None and (column.levels is None or not len(column.levels)):
        raise DataError(
            f"Column {column.name!r} in classify is missing in every row used. Leave it out."
        )
    if column.kind == "date":
        raise DataError(
            f"Column {column.name!r} in classify holds dates, which have no mean. Use a number, "
            "such as the year, or a label."
        )
    if column.kind == "text" and column.levels is None:
        raise DataError(
            f"Column {column.name!r} in classify has too many distinct labels to give each a "
            "row. Group its values, or leave it out."
        )
    if column.kind == "number" and not np.isfinite([column.minimum, column.maximum]).all():
        raise DataError(
            f"Column {column.name!r} in classify holds infinite values, so it has no mean. "
            "Remove those rows with where."
        )
    return Trait(column)


def trait_values(frame: pd.DataFrame, traits: Sequence[Trait]) -> Floats:
    """The (rows, traits) array stored as `TRAITS`, with NaN where a value is missing."""
    values = np.empty((len(frame), len(traits)))
    for position, trait in enumerate(traits):
        column = trait.column
        if column.kind == "text":
            codes = column.codes(frame)
            values[:, position] = np.where(codes < 0, np.nan, codes)
        else:
            values[:, position] = frame[column.name].to_numpy(np.float64, na_value=np.nan)
    return values


def with_points(sample: Sample, traits: Sequence[Trait], mask: str | None) -> tuple[Trait, ...]:
    """Choose where each distribution function is evaluated in one population."""
    chosen = list(traits)
    continuous = []
    for position, trait in enumerate(traits):
        levels = trait.column.levels
        if not trait.has_distribution:
            continue
        if levels is None or len(levels) > MOST_POINTS:
            continuous.append(position)
        else:
            chosen[position] = replace(trait, points=levels.astype(np.float64))
    if continuous:
        summaries = weighted_summaries(
            sample if mask is None else sample.restrict(mask),
            [partial(_trait, position) for position in continuous],
            np.arange(1, MOST_POINTS) / MOST_POINTS,
        )
        for position, summary in zip(continuous, summaries, strict=True):
            if summary.total[0] > 0:
                points = np.unique(summary.quantiles[0])
                chosen[position] = replace(traits[position], points=points)
    return tuple(chosen)


def _trait(position: int, chunk: Chunk) -> list[tuple[Floats, Floats]]:
    values = chunk[TRAITS][:, position : position + 1]
    return [(np.nan_to_num(values), chunk.weights * ~np.isnan(values))]


@dataclass(frozen=True, eq=False)
class Classifier:
    """Sums the traits over the two groups of one population.

    The sums have F entries: the group's weight, then one for each row of the classification
    table, then for each distribution the weight up to each point and that beyond the last, and
    then for each trait with gaps the weight of the rows that have it.

    Attributes
    ----------
    slack
        Effects this close to a threshold tie with it. A linear model can give two rows the same
        effect through different sums, and rounding must not decide their groups.
    """

    traits: tuple[Trait, ...]
    slack: float

    def sums(self, chunk: Chunk, effects: PopulationEffects, thresholds: Floats) -> Floats | None:
        """(F, 2, R) sums for the lowest and highest groups, cut at (2, R) thresholds."""
        low, high = thresholds + self.slack
        counts = weights = None
        for values, weights in effects.slabs(chunk):  # noqa: B007 - the same in every slab
            inside = np.stack([values <= low, values > high], axis=2).sum(axis=1, dtype=np.int32)
            counts = inside if counts is None else counts + inside
        if counts is None or weights is None:
            return None
        traits = chunk[TRAITS][effects.inside(chunk)]
        # Most rows are in neither group in any replicate.
        members = np.flatnonzero(counts.any(axis=(1, 2)))
        shares = (counts[members] * weights[members, None]).reshape(-1, thresholds.size)
        return np.asarray(self.entries(traits[members]) @ shares).reshape(-1, *thresholds.shape)

    @property
    def size(self) -> int:
        """F."""
        bins = sum(len(points) + 1 for _, _, points in self._distributions())
        return 1 + sum(len(trait.labels) + trait.gaps for trait in self.traits) + bins

    @property
    def _totals(self) -> Integers:
        """(traits,) the entry that holds the weight behind each trait's means."""
        gaps = np.array([trait.gaps for trait in self.traits])
        return np.where(gaps, self.size - gaps.sum() + np.cumsum(gaps) - 1, 0)

    def means(self, sums: Floats) -> Floats:
        """(..., labels, 2) means from (..., F, 2) sums; NaN for an empty group."""
        totals = np.repeat(self._totals, [len(trait.labels) for trait in self.traits])
        with np.errstate(invalid="ignore"):
            return sums[..., 1 : 1 + len(totals), :] / sums[..., totals, :]

    def distributions(self, sums: Floats) -> Iterator[tuple[str, Floats, Floats]]:
        """Each distribution's name, points, and (..., points, 2) values from (..., F, 2) sums."""
        for position, start, points in self._distributions():
            running = np.cumsum(sums[..., start : start + len(points) + 1, :], axis=-2)
            with np.errstate(invalid="ignore"):
                shares = running[..., :-1, :] / running[..., -1:, :]
            yield self.traits[position].column.name, points, shares

    def _distributions(self) -> Iterator[tuple[int, int, Floats]]:
        start = 1 + sum(len(trait.labels) for trait in self.traits)
        for position, trait in enumerate(self.traits):
            if trait.points is not None:
                yield position, start, trait.points
                start += len(trait.points) + 1

    def entries(self, values: Floats) -> sparse.csc_array:
        """(F, rows): what each row adds to the sums for a unit of weight."""
        known = ~np.isnan(values)
        values = np.where(known, values, 0.0)
        entries: list[tuple[Any, Any]] = [(0, 1.0)]  # Each is a place and an amount.
        start = 1
        for trait, value, present in zip(self.traits, values.T, known.T, strict=True):
            entries.append((start, value) if trait.levels is None else (start + value, present))
            start += len(trait.labels)
        for k, first, points in self._distributions():
            entries.append((first + np.searchsorted(points, values[:, k]), known[:, k]))
        entries += [(total, known[:, k]) for k, total in enumerate(self._totals) if total]
        shape = (len(values), len(entries))
        places, amounts = np.empty(shape, dtype=np.int32), np.empty(shape)
        for slot, (place, amount) in enumerate(entries):
            places[:, slot], amounts[:, slot] = place, amount
        starts = np.arange(0, places.size + 1, shape[1], dtype=np.int32)
        return sparse.csc_array((amounts.ravel(), places.ravel(), starts), (self.size, len(values)))
