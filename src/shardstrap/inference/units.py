"""How many independent units an estimate really rests on, and what to do when they are few.

To first order an estimate is a sum of the rows' errors, each times a loading that the design and
the weights decide. A unit's share of the estimate's variance follows from its rows' loadings, and
Satterthwaite's formula turns the shares into a number of equal units: (sum of shares)^2 / (sum of
squared shares). One treated state among fifty gives about 1, whatever the outcome was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from shardstrap.arrays import Floats, Integers, frozen_floats
from shardstrap.engine.replicates import Draws
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.weights.blocks import pool_of
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.inference.cautions import Caution, caution
from shardstrap.inference.kernels.units import add_variances

#: Under this many effective units the bootstrap's errors are too small, and we leave units out.
FEW_UNITS = 25.0
#: Under this many, no correction can be trusted.
TOO_FEW_UNITS = 4.0
_FEW_CLUSTERS, _TOO_FEW_CLUSTERS = 30, 10
#: From here on, a t quantile is within about 1% of the normal one, which we then use.
_NORMAL_DEGREES = 100.0
# More units than this are pooled, which bounds a fold's summary. A unit that dominates
# still dominates its pool, and so many pools are as good as any more.
_MOST_POOLS = 2048
# With many groups there are fewer pools. Rows are counted exactly however they are pooled.
_MOST_SUMS, _LEAST_CLUSTER_POOLS = 2**20, 256
_CACHED_SUMS, _LEAST_ROW_POOLS = 2**15, 64
# The jackknife leaves out this many pools alone, and the others in as many groups.
_LEFT_OUT_ALONE = 32


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units behind each of K estimates.

    Attributes
    ----------
    variances
        (pools, K): what each unit, or pool of units, adds to each estimate's variance.
    clustered
        Whether the units are clusters rather than rows.
    most_dof
        The degrees of freedom of a survey design, which no estimate can exceed.
    members
        (pools, K), without clusters: the effective number of rows, or of people, in each pool.
    """

    variances: Floats
    clustered: bool
    most_dof: float = np.inf
    members: Floats | None = None

    @cached_property
    def shares(self) -> Floats:
        """(pools, K), each column adding up to one, or zero where nothing varies."""
        total = self.variances.sum(axis=0)
        return np.asarray(self.variances / np.where(total > 0, total, 1.0))

    @cached_property
    def effective(self) -> Floats:
        """(K,) the effective numbers of units: infinite for an estimate that no row moves."""
        squares = self.shares**2 if self.members is None else self.shares**2 / self.members
        with np.errstate(divide="ignore"):
            return np.asarray(1.0 / squares.sum(axis=0))

    @property
    def dof(self) -> Floats:
        """(K,) degrees of freedom for t critical values."""
        return degrees_of_freedom(np.minimum(self.effective, self.most_dof + 1))

    @property
    def few(self) -> bool:
        """Whether any estimate needs the jackknife."""
        return bool((self.effective < FEW_UNITS).any())

    def select(self, columns: Any) -> "Units":
        """The units behind some of the estimates."""

        def chosen(values: Floats) -> Floats:
            return values[:, columns].reshape(len(values), -1)

        members = None if self.members is None else chosen(self.members)
        return replace(self, variances=chosen(self.variances), members=members)

    def groups(self) -> Integers:
        """(pools,) the jackknife replicate that leaves each pool out, or -1 if it has no part."""
        largest = self.shares.max(axis=1)
        # Rounded, so that pools with equal shares keep their order in every layout.
        order = np.argsort(-largest.astype(np.float32), kind="stable")[: np.count_nonzero(largest)]
        groups, rank = np.full(len(largest), -1), np.arange(len(order))
        groups[order] = np.minimum(rank, _LEFT_OUT_ALONE + rank % _LEFT_OUT_ALONE)
        return groups

    def cautions(
        self,
        subjects: Sequence[str] | Callable[[int], str],
        tables: Sequence[str],
        remedy: str | None = None,
        *,
        unit: str | None = None,
    ) -> list[Caution]:
        """A caution if any estimate has too few units. `subjects` name the K estimates."""
        effective = self.effective
        short = np.flatnonzero(effective < TOO_FEW_UNITS)
        if not short.size:
            return []
        worst = short[np.argmin(effective[short].astype(np.float32))]
        unit = unit or ("cluster" if self.clustered else "row")
        subject = subjects(int(worst)) if callable(subjects) else subjects[worst]
        others = f", and {len(short) - 1:,} more estimates have under {TOO_FEW_UNITS:g}"
        cause = (
            f"The effective number of {unit}s behind {subject} is {effective[worst]:.1f} "
            f"(one {unit} carries {self.shares[:, worst].max():.0%} of its variance)"
            f"{others if len(short) > 1 else ''}."
        )
        remedy = remedy or (
            "The variable must vary in more clusters of similar weight. With one or two treated "
            "clusters, use a permutation test or a synthetic control."
            if self.clustered
            else "Trim the largest weights, merge rare levels, or check for extreme values."
        )
        return [caution(cause, tables, remedy)]


def degrees_of_freedom(effective: Floats | float) -> Floats:
    """One less than the effective units and at least one, or infinite if they are many."""
    degrees = np.maximum(np.asarray(effective) - 1.0, 1.0)
    return np.where(degrees >= _NORMAL_DEGREES, np.inf, degrees)


def _add_chunk(
    loadings: Callable[[Chunk], Floats] | None,
    group: str | None,
    clustered: bool,
    sums: Floats,
    chunk: Chunk,
) -> None:
    columns = np.ones((chunk.rows, 1)) if loadings is None else loadings(chunk)
    people = () if clustered else chunk.partition.arrays.get(PEOPLE, ())
    places = pool_of(chunk.units, len(sums)) * sums.shape[1]
    places = places if group is None else places + chunk[group]
    if 2 * columns.shape[1] != sums.shape[2] or len(columns) != len(places):
        raise ValueError(f"Loadings of shape {columns.shape} do not fit sums of {sums.shape}.")
    columns, each, among = map(frozen_floats, (columns, chunk.weights[:, 0], people))
    add_variances(sums.reshape(-1, sums.shape[2]), places, columns, each, among, clustered)


def _chunk_sums(
    loadings: Callable[[Chunk], Floats] | None, pools: int, clustered: bool, chunk: Chunk
) -> Floats:
    columns = np.ones((chunk.rows, 1)) if loadings is None else loadings(chunk)
    sums = np.zeros((pools, 1, 2 * columns.shape[1]))
    _add_chunk(lambda _: columns, None, clustered, sums, chunk)
    return sums


def count_units(
    sample: Sample,
    loadings: Callable[[Chunk], Floats] | None = None,
    *,
    groups: tuple[str, int, int] | None = None,
) -> Units:
    """The units behind some estimates, in one fold of the point estimate's sample.

    `loadings(chunk)` is (rows, K): how far a standard error in each row's outcome moves each
    estimate, apart from the row's weight, in any scale. For a coefficient of a linear model it is
    the row of the design times a column of the inverse Gram matrix. By default it is one, as for a
    mean.

    With `groups`, which names an array of codes and gives their number and K, each group has K
    estimates of its own, which only its rows move.
    """
    pools, clustered = min(sample.unit_count, _MOST_POOLS), sample.clustered
    if groups is None:
        sums = sample.fold(partial(_chunk_sums, loadings, pools, clustered))
    else:
        name, count, width = groups
        least = _LEAST_CLUSTER_POOLS if clustered else _LEAST_ROW_POOLS
        pools = min(
            pools, max((_MOST_SUMS if clustered else _CACHED_SUMS) // (count * width), least)
        )
        start = partial(np.zeros, (pools, count, 2 * width))
        sums = sample.fold_into(start, partial(_add_chunk, loadings, name, clustered))
    squares, other = (half.reshape(pools, -1) for half in np.split(sums, 2, axis=2))
    if not clustered:
        members = np.divide(squares**2, other, out=np.ones_like(other), where=other > 0)
        return Units(squares, clustered, sample.design.dof, members)
    # We take half of an error's variance to be common to its cluster. That counts large clusters
    # fully, and still works where fixed effects make a cluster's loadings cancel.
    return Units(squares + other**2, clustered, sample.design.dof)


def few_cluster_notes(units: Units) -> list[str]:
    """What to say of a sample with few clusters, from the units behind its mean."""
    weighted = int(np.count_nonzero(units.variances))
    count = int(min(weighted, units.most_dof + 1))
    if not units.clustered or count >= _FEW_CLUSTERS:
        return []
    cause = f"There are only {count} clusters."
    if count < weighted:
        cause = f"The design has only {count - 1} degrees of freedom."
    if count >= _TOO_FEW_CLUSTERS:
        return [f"{cause} Intervals and bands are widened to allow for that."]
    remedy = "They are widened, but hold only if the clusters are alike. Use more clusters."
    return [caution(cause, [], remedy)]


def jackknife_errors(estimate: Floats, left_out: Draws, name: str) -> Floats:
    """Standard errors, shaped as `estimate`, from the values `name` of `Session.leave_out`.

    A replicate that failed adds nothing. That happens when one unit alone identifies an estimate,
    which `Units.cautions` reports.
    """
    if name not in left_out.values:
        return np.zeros_like(estimate)
    squares = np.nansum((left_out[name] - estimate) ** 2, axis=0)
    return np.asarray(np.sqrt(squares * (1 - 1 / left_out.count)))
