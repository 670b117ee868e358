"""The user's choice of bootstrap weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from shardstrap.arrays import Floats
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.settings import check_choice, whole_number
from shardstrap.engine.weights.blocks import MULTIPLIER_SCHEMES, REFIT_SCHEMES, Scheme, WeightBlock
from shardstrap.engine.weights.designs import Independent
from shardstrap.errors import OptionError
from shardstrap.limits import MAX_BUCKETS, MAX_DRAWS

_LINEAR_BUCKETS = 8192
# What format 1 stored. Later fields count only when they are set, so older runs still match.
_FIRST_FIELDS = ("draws", "seed", "scheme", "cluster", "max_failed")

_OWN_DESIGN = "the survey's replicate weights already carry its design"
_NO_SLOTS = "rows then share no weight that a bucket could stand for"
_MOVES = "a row's weight then depends on the other rows, which change between snapshots"
_CLASHES = {
    ("replicate_weights", "cluster"): _OWN_DESIGN,
    ("replicate_weights", "strata"): _OWN_DESIGN,
    ("replicate_weights", "fpc"): _OWN_DESIGN,
    ("replicate_weights", "counts"): _OWN_DESIGN,
    ("replicate_weights", "key"): _OWN_DESIGN,
    ("replicate_weights", "buckets"): _NO_SLOTS,
    ("replicate_weights", "linear"): _NO_SLOTS,
    ("two clusters", "strata"): "no bootstrap is known for crossed clusters within strata",
    ("two clusters", "fpc"): "no bootstrap is known for crossed clusters in a finite population",
    ("two clusters", "buckets"): _NO_SLOTS,
    ("two clusters", "linear"): _NO_SLOTS,
    ("two clusters", "key"): "only one of the two could follow its label",
    ("counts of independent people", "strata"): "the people of one row would be drawn together",
    ("counts of independent people", "fpc"): "the people of one row would be drawn together",
    ("counts of independent people", "buckets"): "the people of one row would share a bucket",
    ("counts of independent people", "linear"): "the people of one row would share a bucket",
    ("counts of independent people", "key"): "a row's people change between snapshots",
    ("key", "strata"): _MOVES,
    ("key", "fpc"): _MOVES,
}


@dataclass(frozen=True)
class Resampling:
    """How replicates are drawn.

    Parameters
    ----------
    draws
        Number of replicates. The first 500 of a 1,000-draw run are the 500-draw run.
    seed
        Same seed, same draws, on any executor and in either layout.
    scheme
        For refits: ``"exponential"`` (the default), ``"multinomial"``, ``"poisson"`` or
        ``"two_point"`` (0 or 2). For multiplier bootstraps: ``"gaussian"`` (the default) or
        ``"rademacher"``.
    cluster
        Column whose rows share one weight, or a list of two columns for crossed clusters.
    max_failed
        The run stops when more than this share of the replicates fail.
    buckets
        Deal the rows or clusters into this many buckets, each with one weight.
    linear
        Make the draws from the buckets' sums, at a cost that does not grow with the rows.
        `buckets` is then 8,192 by default.
    audit
        With `linear`, the number of exact refits that check it.
    strata, fpc
        Columns of a survey's strata, and of the number of units in each stratum's population.
    replicate_weights, replicate_scale
        A survey's own weight columns, as a list or a pattern such as ``"PWGTP[0-9]*"``. A variance
        is `replicate_scale` times the sum of their squared deviations from the estimate.
    counts
        Column of frequency weights: a row stands for so many independent people.
    key
        Column that identifies a row, whose weight then follows it from one snapshot to the next.
    single_unit
        What to make of a stratum with one unit: ``"certainty"`` or ``"merge"``.

    Examples
    --------
    >>> Resampling(draws=3, scheme="multinomial").matrix(10).sum(axis=1)
    array([10., 10., 10.])
    """

    draws: int = 500
    seed: int = 0
    scheme: Scheme | None = None
    cluster: str | Sequence[str] | None = None
    max_failed: float = 0.05
    buckets: int | None = None
    linear: bool = False
    audit: int = 8
    strata: str | None = None
    fpc: str | None = None
    replicate_weights: str | Sequence[str] | None = None
    replicate_scale: float | None = None
    counts: str | None = None
    key: str | None = None
    single_unit: Literal["certainty", "merge"] | None = None

    def __post_init__(self) -> None:
        settled: dict[str, Any] = {
            "draws": whole_number("draws", self.draws, 1, MAX_DRAWS),
            "seed": whole_number("seed", self.seed, 0, 2**64 - 1),
            "audit": whole_number("audit", self.audit, 0, MAX_DRAWS),
            "max_failed": _number("max_failed", self.max_failed, 1, "a share from 0 to 1"),
            "cluster": _names("cluster", self.cluster, 1, 2, "one column, or a list of two"),
            "replicate_weights": _names(
                "replicate_weights",
                self.replicate_weights,
                2,
                MAX_DRAWS,
                "a pattern or a list of columns",
            ),
        }
        if self.buckets is not None:
            settled["buckets"] = whole_number("buckets", self.buckets, 2, MAX_BUCKETS)
        if self.replicate_scale is not None:
            settled["replicate_scale"] = _number(
                "replicate_scale", self.replicate_scale, 1e300, "a positive number"
            )
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        if self.scheme is not None:
            check_choice("scheme", self.scheme, REFIT_SCHEMES + MULTIPLIER_SCHEMES)
        if self.single_unit is not None:
            check_choice("single_unit", self.single_unit, ("certainty", "merge"))
        if not isinstance(self.linear, bool):
            raise OptionError(f"linear must be true or false, not {self.linear!r}.")
        for name in "strata", "fpc", "counts", "key":
            if not isinstance(value := getattr(self, name), str | None) or value == "":
                raise OptionError(f"{name} must be the name of one column, not {value!r}.")
        self._check_together()

    def _check_together(self) -> None:
        if (self.replicate_weights is None) != (not self.replicate_scale):
            raise OptionError(
                "replicate_weights and a positive replicate_scale go together. The survey's guide "
                "gives the scale: 4/80 for the ACS, or 1/R for R bootstrap replicates."
            )
        used = {field.name for field in fields(self) if getattr(self, field.name)}
        used |= {"two clusters"} if len(self.clusters) == 2 else set()
        used |= {"counts of independent people"} if self.counts_people else set()
        for (first, second), reason in _CLASHES.items():
            if first in used and second in used:
                raise OptionError(f"You cannot have both {first} and {second}: {reason}.")
        if self.scheme is not None and self.scheme not in self._schemes()[0]:
            allowed, reason = self._schemes()
            raise OptionError(
                f"The scheme {self.scheme!r} cannot be used here, because {reason}. Leave scheme "
                f"unset, or choose from {', '.join(allowed)}."
            )

    def _schemes(self) -> tuple[tuple[Scheme, ...], str]:
        """The schemes that the design allows, and why no others."""
        every = REFIT_SCHEMES + MULTIPLIER_SCHEMES
        if self.stratified:
            return ("multinomial", "gaussian"), "units are drawn with replacement within strata"
        if self.counts_people:
            reason = "a row of counts needs the sum of its people's weights"
            return ("exponential", "gaussian"), reason
        if self.key:
            return tuple(scheme for scheme in every if scheme != "multinomial"), _MOVES
        return every, ""

    @property
    def clusters(self) -> tuple[str, ...]:
        """The cluster columns: none, one or two."""
        return (self.cluster,) if isinstance(self.cluster, str) else tuple(self.cluster or ())

    @property
    def first_cluster(self) -> str | None:
        """The column whose clusters are the sample's units."""
        return self.clusters[0] if self.clusters else None

    @property
    def stratified(self) -> bool:
        """Whether units are drawn within strata. An `fpc` alone makes one stratum of all rows."""
        return self.strata is not None or self.fpc is not None

    @property
    def surveyed(self) -> bool:
        """Whether the weights reproduce a survey's variance formula, for totals as well."""
        return self.stratified or self.replicate_weights is not None

    @property
    def counts_people(self) -> bool:
        """Whether the units are the people whom `counts` counts, as they are without clusters."""
        return self.counts is not None and not self.clusters

    @property
    def survey_design(self) -> str | None:
        """The setting that makes the units other than plainly independent, if any does."""
        settings = {
            "strata": self.strata,
            "fpc": self.fpc,
            "replicate_weights": self.replicate_weights,
            "counts": self.counts_people,
            "A second cluster": self.clusters[1:],
        }
        return next((name for name, value in settings.items() if value), None)

    def bucket_count(self, units: int) -> int | None:
        """How many buckets so many units are dealt into, or None if each has its own weight."""
        buckets = self.buckets or (_LINEAR_BUCKETS if self.linear else None)
        # A key's bucket must not depend on how many rows a snapshot has.
        return buckets if buckets is None or buckets < units or self.key else None

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON values. Those of designs and buckets appear only if they are set."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in values.items()
            if name in _FIRST_FIELDS or value != getattr(Resampling, name)
        }

    def matrix(self, n: int) -> Floats:
        """The (draws, n) bootstrap weights of `n` unclustered rows.

        With clusters, pass their number: column j belongs to the j-th cluster in sorted order.
        Sampling weights are not included.
        """
        n = whole_number("n", n, 1, 2**53)
        if self.survey_design or self.key:
            raise OptionError(
                "Under this design a weight depends on the row's columns, and not on its position "
                "alone. To see the weights, return them from a statistic of ss.bootstrap."
            )
        block = WeightBlock(self.scheme or REFIT_SCHEMES[0], self.seed, tuple(range(self.draws)), n)
        rows = Partition({}, np.arange(n), np.ones(n))
        weights = Independent(self.bucket_count(n)).weigher(block, rows)(rows, rows.sampling)
        return np.ascontiguousarray(weights.T)


def _number(name: str, value: object, most: float, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def _names(name: str, value: Any, least: int, most: int, wanted: str) -> Any:
    """A column's name or a pattern as it is, and a list of distinct names as a tuple."""
    if isinstance(value, str | None):
        return value
    names = tuple(value) if hasattr(value, "__len__") and len(value) <= most else ()
    if not all(isinstance(each, str) for each in names) or len(set(names)) < max(len(names), least):
        raise OptionError(f"{name} must be {wanted}, not {value!r:.80}.")
    return names if len(names) > 1 else names[0]


def with_scheme(resampling: Resampling, *, multiplier: bool) -> Resampling:
    """Fill in the default scheme of the kind that a method needs, or refuse the other kind."""
    kind = MULTIPLIER_SCHEMES if multiplier else REFIT_SCHEMES
    schemes = [scheme for scheme in kind if scheme in resampling._schemes()[0]]
    if resampling.scheme is None:
        return replace(resampling, scheme=schemes[0])
    if resampling.scheme not in schemes:
        reason = (
            "is for refits, and this analysis uses a multiplier bootstrap"
            if multiplier
            else "gives negative weights, which a refit cannot use"
        )
        raise OptionError(
            f"The scheme {resampling.scheme!r} {reason}. "
            f"Leave scheme unset, or choose from {', '.join(schemes)}."
        )
    return resampling
