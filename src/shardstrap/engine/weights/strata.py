"""A stratified survey's strata and units, counted in all its rows whatever `where` keeps."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats, Integers
from shardstrap.data.formulas.columns import Column, level_name, list_levels
from shardstrap.data.profile.first_pass import Profile
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import DataError


@dataclass(frozen=True, eq=False)
class Strata:
    """The labels and sizes of a design's strata.

    Attributes
    ----------
    sizes, spread
        (strata,) the units sampled, and the root of the share of the population not sampled.
    places
        (labels,) where each label's units start. Labels that were merged lie side by side.
    pairs
        With clusters, the sorted codes of the (stratum, cluster) pairs, which are the units.
    """

    column: Column | None
    cluster: Column | None
    sizes: Integers
    spread: Floats
    places: Integers = field(repr=False)
    pairs: Integers = field(repr=False)
    notes: tuple[str, ...] = ()

    def codes(self, frame: pd.DataFrame) -> Integers:
        """Each row's stratum label, as a code."""
        return _codes(self.column, frame)

    def cluster_units(self, frame: pd.DataFrame) -> Integers:
        """Each row's unit, if the units are clusters."""
        assert self.cluster is not None and self.cluster.levels is not None
        codes, width = self.codes(frame), len(self.cluster.levels)
        at = np.searchsorted(self.pairs, codes * width + self.cluster.codes(frame))
        firsts = np.searchsorted(self.pairs, np.arange(len(self.places)) * width)
        return np.asarray(at + (self.places - firsts)[codes])


def _codes(column: Column | None, frame: pd.DataFrame) -> Integers:
    return np.zeros(len(frame), np.int64) if column is None else column.codes(frame)


def _count(
    column: Column | None, cluster: Column | None, fpc: str | None, frame: pd.DataFrame
) -> tuple[pd.DataFrame, Integers]:
    """A frame's rows and the range of `fpc` by stratum, and its (stratum, cluster) pairs."""
    codes, pairs = _codes(column, frame), np.empty(0, np.int64)
    if cluster is not None and cluster.levels is not None:
        pairs = np.unique(codes * len(cluster.levels) + cluster.codes(frame))
    population = np.full(len(frame), np.inf) if fpc is None else frame[fpc].to_numpy(np.float64)
    return pd.Series(population).groupby(codes).agg(["size", "min", "max"]), pairs


def count_strata(whole: Profile, resampling: Resampling) -> Strata:
    """Check a design against the profile of all its rows."""
    column, cluster = (
        None if name is None else whole.columns[name]
        for name in (resampling.strata, resampling.first_cluster)
    )
    counted = whole.map(partial(_count, column, cluster, resampling.fpc))
    by_stratum = pd.concat([table for table, _ in counted]).groupby(level=0)
    low, high = by_stratum["min"].min().to_numpy(), by_stratum["max"].max().to_numpy()
    pairs = np.unique(np.concatenate([own for _, own in counted]))
    sizes = by_stratum["size"].sum().to_numpy(np.int64)
    if cluster is not None and cluster.levels is not None:
        sizes = np.bincount(pairs // len(cluster.levels))
    labels = np.array(["all rows"]) if column is None or column.levels is None else column.levels
    unit = "row" if cluster is None else "cluster"

    for at in np.flatnonzero((low != high) | (low < sizes))[:1]:
        problem = f"it is {level_name(low[at])} for {sizes[at]:,} sampled {unit}s"
        if low[at] != high[at]:
            problem = f"it runs from {level_name(low[at])} to {level_name(high[at])}"
        raise DataError(
            f"The fpc column {resampling.fpc!r} must hold the number of {unit}s in each stratum's "
            f"population, but in the stratum {list_levels(labels[[at]])} {problem}. Correct it; "
            "for a sampling fraction, divide the number sampled by it."
        )
    spread = np.sqrt(1 - sizes / low)
    alone = (sizes == 1) & (spread > 0)
    groups, notes = np.arange(len(sizes)), []
    if alone.any():
        subject = "The stratum {} has" if alone.sum() == 1 else "The strata {} each have"
        cause = f"{subject.format(list_levels(labels[alone]))} only one {unit}"
        if len(sizes) == 1:
            raise DataError(
                f"{cause}, and there is no other stratum, so there is nothing to resample. "
                "Check the columns of `strata` and `cluster`."
            )
        if resampling.single_unit is None:
            raise DataError(
                f"{cause}, which shows nothing of its variance. If that {unit} was certain to be "
                "sampled, set single_unit='certainty' or give it an fpc of 1. Otherwise set "
                "single_unit='merge', which pools such strata and errs towards wider intervals."
            )
        if resampling.single_unit == "certainty":
            spread[alone] = 0.0
            notes.append(f"{cause}, taken as certain to be sampled, so it adds no variance.")
        else:
            if alone.sum() == 1:
                partner = int(np.where(alone, np.inf, sizes + 2.0**62 * (spread == 0)).argmin())
                alone[partner] = True
            groups[alone] = alone.argmax()
            notes.append(f"{cause}, so {list_levels(labels[alone])} count as one stratum.")
    groups = np.unique(groups, return_inverse=True)[1]
    order, places = np.argsort(groups, kind="stable"), np.empty_like(sizes)
    places[order] = np.cumsum(sizes[order]) - sizes[order]
    widest = np.zeros(groups.max() + 1)
    np.maximum.at(widest, groups, spread)
    merged = np.bincount(groups, sizes).astype(np.int64)
    return Strata(column, cluster, merged, widest, places, pairs, tuple(notes))
