"""New samples from a sample taken as the population, by the analysis's own design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from shardstrap.arrays import Integers
from shardstrap.engine.weights.resampling import Resampling

# NumPy promises that this older generator, unlike the newer one, keeps its streams for ever.
Random = np.random.RandomState
# A finite population is built from at most this many copies of the sample.
_MOST_COPIES = 200


def _copies(sets: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """The rows of `counts[s]` copies of each set s, and for each row a number for its copy."""
    repeats = counts[sets]
    rows = np.repeat(np.arange(len(sets)), repeats)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    return rows, (np.cumsum(counts) - counts)[sets[rows]] + copy


def _counts(size: int, random: Random) -> Integers:
    return np.bincount(random.randint(size, size=size), minlength=size)


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that an analysis reads.

    Attributes
    ----------
    group
        The column of groups whose individuals are a second stage of sampling, if there is one.
    """

    frame: pd.DataFrame
    resampling: Resampling
    group: str | None

    @property
    def _drawn(self) -> list[str]:
        """New columns for the clusters: one that is drawn twice is two, but keeps its own label."""
        return [f"{name} (as drawn)" for name in self.resampling.clusters]

    def settings(self, seed: int) -> Resampling:
        """How to bootstrap a new sample. Its rows repeat, so they have no key."""
        return replace(self.resampling, seed=seed, cluster=self._drawn or None, key=None)

    def draw(self, random: Random) -> pd.DataFrame:
        """One new sample."""
        resampling, frame, new = self.resampling, self.frame, {}
        if resampling.counts is not None and not resampling.clusters:
            people = frame[resampling.counts].to_numpy(np.float64)
            new[resampling.counts] = random.multinomial(int(people.sum()), people / people.sum())
            return _with(frame, np.arange(len(frame)), new)
        counts, population = self._draw_units(random)
        rows, copies = _copies(self._units, counts)
        if resampling.fpc is not None:
            new[resampling.fpc] = population[self._units[rows]]
        if resampling.clusters:
            new[self._drawn[0]] = copies
        if resampling.clusters[1:]:
            second = self._codes(resampling.clusters[1])
            again, other = _copies(second[rows], _counts(second.max() + 1, random))
            rows, new = rows[again], {self._drawn[0]: copies[again], self._drawn[1]: other}
        elif self.group is not None:
            groups = self._codes(self.group)[rows]
            groups = np.unique(copies * (groups.max() + 1) + groups, return_inverse=True)[1]
            order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
            within = (random.random_sample(len(rows)) * sizes[groups]).astype(np.int64)
            rows, new[self.group] = rows[order[(np.cumsum(sizes) - sizes)[groups] + within]], groups
        return _with(frame, rows, new)

    def _codes(self, *names: str | None) -> Integers:
        codes = np.zeros(len(self.frame), np.int64)
        for name in filter(None, names):
            own, levels = pd.factorize(self.frame[name])
            codes = pd.factorize(codes * len(levels) + own)[0]
        return codes

    @cached_property
    def _units(self) -> Integers:
        """Each row's unit of the first stage."""
        unit = self.resampling.first_cluster or self.group
        return self._codes(self.resampling.strata, unit) if unit else np.arange(len(self.frame))

    @cached_property
    def _strata(self) -> list[tuple[Integers, int]]:
        """Each stratum's units, and how many copies of them make a finite population."""
        firsts, fpc = np.unique(self._units, return_index=True)[1], self.resampling.fpc
        codes = self._codes(self.resampling.strata)[firsts]
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        if fpc is None:
            return [(units, 0) for units in members]
        sizes = self.frame[fpc].to_numpy(np.float64)[firsts]
        ratios = [min(sizes[units[0]] / len(units), _MOST_COPIES) for units in members]
        # One copy would make a census of a stratum that has sampling error.
        return [(u, max(round(r), 1 + (r > 1))) for u, r in zip(members, ratios, strict=True)]

    def _draw_units(self, random: Random) -> tuple[Integers, Integers]:
        """How often each unit is drawn, and the size of the population that it is drawn from."""
        counts, population = np.empty((2, self._units.max() + 1), np.int64)
        for units, copies in self._strata:
            size, population[units] = len(units), copies * len(units)
            if copies:
                counts[units] = np.bincount(
                    random.permutation(copies * size)[:size] % size, minlength=size
                )
            else:
                counts[units] = _counts(size, random)
        return counts, population


def _with(frame: pd.DataFrame, rows: Integers, columns: dict[str, Integers]) -> pd.DataFrame:
    sample = frame.take(rows).reset_index(drop=True)
    for name, values in columns.items():
        sample[name] = values
    return sample
