"""From the user's `Resampling` and the data to each row's unit, sampling weight and design."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.arrays import Integers
from shardstrap.data.formulas.columns import Column
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.values import column_values
from shardstrap.data.profile.first_pass import Profile
from shardstrap.data.profile.numbering import row_numbers
from shardstrap.engine.fold import WHOLE, Chunk
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.sample import Rows, Sample
from shardstrap.engine.weights import designs
from shardstrap.engine.weights.designs import Design
from shardstrap.engine.weights.keys import KeySketch, hash_labels
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.engine.weights.strata import Strata, count_strata
from shardstrap.errors import DataError, OptionError


@dataclass(frozen=True)
class Seating:
    """What the engine reads from each row of a frame, beside the method's own arrays."""

    weights: str | None
    cluster: Column | None = None
    second_cluster: Column | None = None
    counts: str | None = None
    key: str | None = None
    #: Whether rows of weight zero were deleted, so that a row's number is not its position.
    renumbered: bool = False
    replicate_weights: tuple[str, ...] = ()
    strata: Strata | None = None

    @property
    def row_bytes(self) -> int:
        """The size of the arrays that it adds to a prepared row."""
        extras = (self.second_cluster, self.counts, self.key, self.strata)
        arrays = sum(extra is not None for extra in extras) + len(self.replicate_weights)
        return 8 * (arrays + self.renumbered)

    def partition(
        self, build: Callable[[pd.DataFrame], Mapping[str, Any]], frame: pd.DataFrame, first: int
    ) -> Partition:
        """The prepared rows of a frame that starts at this position among the kept rows."""
        arrays, sampling = dict(build(frame)), np.ones(len(frame))
        if self.weights is not None:
            sampling = frame[self.weights].to_numpy(np.float64)
        if self.replicate_weights:
            own = frame[list(self.replicate_weights)].to_numpy(np.float64)
            arrays[designs.REPLICATES] = own / sampling[:, None]
        if self.counts is not None:
            people = arrays[designs.PEOPLE] = frame[self.counts].to_numpy(np.float64)
            _check_counts(self.counts, people)
            sampling = sampling if self.counts == self.weights else sampling * people
        if self.key is not None:
            arrays[designs.NAME] = hash_labels(column_values(frame, self.key))
        elif self.renumbered:
            arrays[designs.NAME] = row_numbers(frame, first)
        if self.second_cluster is not None:
            arrays[designs.SECOND_CLUSTER] = self.second_cluster.codes(frame)
        if self.strata is not None and self.cluster is not None:
            units = arrays[designs.STRATIFIED_UNIT] = self.strata.cluster_units(frame)
            return Partition(arrays, units, sampling)
        if self.strata is not None:
            arrays[designs.STRATUM] = self.strata.codes(frame)
        if self.cluster is None:
            return Partition(arrays, np.arange(first, first + len(frame)), sampling)
        return Partition(arrays, self.cluster.codes(frame), sampling)


@dataclass(frozen=True)
class Seated:
    """A design checked against the data.

    Attributes
    ----------
    identity
        What decides the draws beside the settings and the rows kept, as JSON values.
    """

    seating: Seating
    design: Design
    unit_count: int
    notes: tuple[str, ...] = ()
    identity: list[Any] = field(default_factory=list)

    @property
    def clusters(self) -> int | None:
        return None if self.seating.cluster is None else self.unit_count

    def finish(self, rows: Rows) -> Rows:
        """Number the rows within their strata, which no partition can do by itself."""
        strata = self.seating.strata
        if strata is None or self.clusters is not None:
            return rows
        counted = Sample(rows, self.unit_count).fold(_count_by_stratum, chunk_rows=WHOLE)
        next_free, starts = strata.places.copy(), {}
        for first, codes, counts in counted:
            starts[first] = next_free[codes]
            next_free[codes] += counts
        return rows.transform(partial(_numbered_in_strata, starts))

    def key_sketch(self, sample: Sample) -> KeySketch | None:
        """A random sample of the keys of the rows, or of the clusters, if weights follow keys."""
        if self.seating.key is not None:
            return sample.fold(_sketch, chunk_rows=WHOLE)
        design = self.design
        if not isinstance(design, designs.Independent) or design.numbered is not None:
            return None
        return None if design.names is None else KeySketch.of(design.names)

    def sample(self, rows: Rows) -> Sample:
        """The view for the point estimate."""
        return Sample(rows, self.unit_count, self.clusters is not None, design=self.design)


def design_needs(needs: Needs, resampling: Resampling, available: Sequence[str]) -> Needs:
    """A method's needs, with the columns that the design reads."""
    if resampling.replicate_weights is not None and needs.weights is None:
        raise OptionError(
            "replicate_weights take the place of the survey's weights in each replicate, so they "
            "need `weights` too. Name the column of full-sample weights."
        )
    numeric = (resampling.fpc, resampling.counts, *_replicates(resampling, needs, available))
    return replace(
        needs,
        cluster=resampling.first_cluster,
        weights=needs.weights or resampling.counts,
        counts=resampling.counts,
        numeric=(*needs.numeric, *filter(None, numeric)),
        identifiers=(
            *needs.identifiers,
            *resampling.clusters[1:],
            *filter(None, [resampling.strata]),
        ),
        columns=(*needs.columns, *filter(None, [resampling.key])),
    )


def seat(
    found: Profile,
    needs: Needs,
    resampling: Resampling,
    available: Sequence[str],
    profile: Callable[[Needs], Profile],
) -> Seated:
    """The design of a profiled sample. `profile` reads the same source for other needs."""
    seating = Seating(needs.weights, counts=resampling.counts)
    if resampling.stratified:
        whole = profile(design_needs(Needs(weights=needs.weights), resampling, available))
        strata = count_strata(whole, resampling)
        starts = np.concatenate(([0], np.cumsum(strata.sizes)))
        stratified = designs.Stratified(starts, strata.spread, resampling.bucket_count(starts[-1]))
        stratified.of_slots(resampling.seed)  # Counted once here, and not in every task.
        unit_count = found.n if strata.cluster is None else int(starts[-1])
        seating = replace(seating, cluster=strata.cluster, strata=strata)
        return Seated(seating, stratified, unit_count, strata.notes, [whole.fingerprint])

    clusters = [found.columns[name] for name in resampling.clusters]
    counts = [_cluster_count(column) for column in clusters]
    unit_count = counts[0] if clusters else found.n
    seating = replace(seating, cluster=clusters[0] if clusters else None)
    design: Design
    if names := _replicates(resampling, needs, available):
        assert resampling.replicate_scale is not None
        seating = replace(seating, replicate_weights=names)
        design = designs.Replicated(len(names), resampling.replicate_scale)
        if resampling.draws <= len(names):
            raise OptionError(
                f"Bands are simulated from the {len(names):,} replicate weights, which takes more "
                f"draws than that. Raise draws from {resampling.draws:,}."
            )
    elif len(clusters) == 2:
        seating = replace(seating, second_cluster=clusters[1])
        design = designs.TwoWay((counts[0], counts[1]))
    elif resampling.counts_people:
        design = designs.Counted()
    else:
        numbered = found.numbering.count(resampling.first_cluster)
        design = designs.Independent(resampling.bucket_count(numbered))
        if resampling.key is not None and clusters:
            design = replace(design, names=hash_labels(clusters[0].levels))
        elif resampling.key is not None:
            seating, design = replace(seating, key=resampling.key), replace(design, named=True)
        elif numbered > unit_count and clusters:
            numbers = found.numbering.columns[clusters[0].name].encode(clusters[0].levels)
            design = replace(design, names=numbers, numbered=numbered)
        elif numbered > unit_count:
            seating = replace(seating, renumbered=True)
            design = replace(design, named=True, numbered=numbered)
    return Seated(seating, design, unit_count)


def _replicates(resampling: Resampling, needs: Needs, available: Sequence[str]) -> tuple[str, ...]:
    given = resampling.replicate_weights
    if not isinstance(given, str):
        return tuple(given or ())
    others = [name for name in available if name != needs.weights]
    names = [name for name in others if fnmatchcase(name, given)]
    with suppress(re.error):
        names = names or [name for name in others if re.fullmatch(given, name)]
    if len(names) < 2:
        raise OptionError(
            f"The pattern {given!r} in replicate_weights matches {len(names)} of the columns, and "
            "there must be several. Write it as in 'PWGTP[0-9]*', or list the columns."
        )
    return tuple(names)


def _cluster_count(column: Column) -> int:
    assert column.levels is not None
    if len(column.levels) < 2:
        raise DataError(
            f"The cluster column {column.name!r} has only one cluster in the rows used, so "
            "there is nothing to resample. Choose a column with many values, or unset cluster."
        )
    return len(column.levels)


def _check_counts(name: str, people: Any) -> None:
    if (wrong := ~(people >= 0) | (people != np.floor(people)) | np.isinf(people)).any():
        raise DataError(
            f"The counts column {name!r} says how many people a row stands for, and cannot be "
            f"{people[wrong.argmax()]:g}. Pass sampling weights as `weights` instead."
        )


def _sketch(chunk: Chunk) -> KeySketch:
    return KeySketch.of(chunk[designs.NAME])


def _count_by_stratum(chunk: Chunk) -> list[tuple[int, Integers, Integers]]:
    return [(int(chunk.units[0]), *np.unique(chunk[designs.STRATUM], return_counts=True))]


def _numbered_in_strata(starts: dict[int, Integers], partition: Partition) -> Partition:
    order = np.argsort(partition[designs.STRATUM], kind="stable")
    counts = np.unique(partition[designs.STRATUM], return_counts=True)[1]
    shifts = starts[int(partition.units[0])] - (np.cumsum(counts) - counts)
    units = np.empty(partition.rows, np.int64)
    units[order] = np.arange(partition.rows) + np.repeat(shifts, counts)
    return partition.without(designs.STRATUM).with_arrays(**{designs.STRATIFIED_UNIT: units})
