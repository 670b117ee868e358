"""Everyday statistics on the engine: what to read, what it costs, and the order of the steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.data.formulas.columns import level_name
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.formulas.syntax import COMPARISONS
from shardstrap.data.profile.first_pass import Profile
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.plan import Workload
from shardstrap.engine.replicates import Draws
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.errors import OptionError
from shardstrap.inference.bands import rounding_noise
from shardstrap.inference.units import FEW_UNITS, jackknife_errors
from shardstrap.limits import MAX_TABLE_DRAW_VALUES
from shardstrap.methods.analysis import Analysis, Preparation
from shardstrap.methods.estimate import tables
from shardstrap.methods.estimate.diagnostics import Description, Support, describe
from shardstrap.methods.estimate.groups import Cells
from shardstrap.methods.estimate.linear import draws_from_sums
from shardstrap.methods.estimate.options import EstimateOptions
from shardstrap.methods.estimate.ordering import sort_sample
from shardstrap.methods.estimate.result import EstimateResult
from shardstrap.methods.estimate.statistic import UNIT_SHARE, Statistic
from shardstrap.results.tables import Table, audit_table, split


class Estimate(Analysis[EstimateOptions, Cells]):
    """Means, totals, ratios, spreads, Gini coefficients and quantiles, by group."""

    options_type = EstimateOptions
    result_type = EstimateResult
    takes_negative_weights = True

    @property
    def no_linear_form(self) -> None:
        return None

    def needs(self) -> Needs:
        arguments = [each for request in self.options.requests for each in request.arguments]
        # As a filter, a comparison gets its labels checked against the column's.
        conditions = (each.text for each in arguments if each.node.op in COMPARISONS | {"in"})
        columns = (name for each in arguments for name in each.node.columns)
        return Needs(labels=self.options.labels, filters=tuple(conditions), optional=tuple(columns))

    def prepare(self, profile: Profile) -> Preparation[Cells]:
        cells, requests = Cells.of(self.options, profile), self.options.requests
        points = len(cells) * sum(len(request.shares) or 1 for request in requests)
        if points * self.resampling.draws > MAX_TABLE_DRAW_VALUES:
            raise OptionError(
                f"There are {points:,} estimates in each of {self.resampling.draws:,} draws, and "
                f"the limit is {MAX_TABLE_DRAW_VALUES:,} in all. Use fewer groups, quantiles "
                "or draws."
            )
        copies = len(self._sorted_arrays(cells))
        sums = len(cells) * max(copies, 1) * 3 * len(requests) + points
        slots = self.resampling.bucket_count(profile.n) or profile.n
        scattered = copies > 0 and self.resampling.scheme == "multinomial"
        workload = Workload(
            row_bytes=8 * (len(cells.expressions) + 2) + copies * 8 * (len(cells.expressions) + 7),
            replicate_bytes=48 * sums + 2**19 * (copies > 0) + slots * scattered,
            fixed_bytes=2**26 + 16 * slots * sums * self.resampling.linear,
            passes=1 + (copies > 0),
            setup_passes=3 + 5 * (copies > 0),
            block=64,
        )
        return Preparation(cells, workload)

    def run(self, session: Session, cells: Cells) -> EstimateResult:
        requests, sample = self.options.requests, session.sample
        described = describe(sample, requests, cells)
        support = Support.of(sample, requests, cells, described.centres)
        sample, statistic = self._statistic(session, cells, described)
        sums, bins = statistic.fold(sample)
        estimate = statistic.finish(sample, sums, bins).values["values"][0]
        width = len(cells) * statistic.width
        if self.resampling.linear or (statistic.ordering is None and session.worth_summing(width)):
            draws, refits = draws_from_sums(session, sample, statistic, bins)
        else:
            draws = session.bootstrap(statistic, sample=sample)["values"]
        left_out = Draws({}, {}, 0)
        if support.units.few:
            left_out = session.leave_out(statistic, support.units.groups(), sample=sample)

        made, notes = self._tables(cells, described, support, estimate, draws, left_out)
        notes += described.notes + support.cautions(requests, cells, described.binary, list(made))
        if statistic.units is not None and self.options.where is not None:
            notes.append(
                "The error of a total takes the number of rows that `where` keeps as fixed. If "
                "they are a subpopulation, put the condition in `by`, or give `strata`."
            )
        if self.resampling.linear:
            noise = float(rounding_noise(described.sizes.min()))
            pairs = {"estimates": (draws, refits)}
            if "differences" in made:
                arms, others = _arms(cells)
                pairs["differences"] = (
                    draws[:, arms] - draws[:, others],
                    refits[:, arms] - refits[:, others],
                )
            audit, audit_notes = audit_table(pairs, noise)
            made, notes = made | audit, notes + audit_notes
        details = {
            "level": self.options.level,
            "incomplete_rows": described.incomplete,
            "labels": list(map(tables.key_name, self.options.labels)),
        }
        if cells.reference is not None and (levels := cells.columns[-1].levels) is not None:
            details["reference"] = level_name(levels[cells.reference])
        return EstimateResult(*split(made), session.sample.n, notes, details=details)

    def _sorted_arrays(self, cells: Cells) -> tuple[str, ...]:
        ordered = (request.arguments[0] for request in self.options.requests if request.ordered)
        return tuple(dict.fromkeys(map(cells.array, ordered)))

    def _statistic(
        self, session: Session, cells: Cells, described: Description
    ) -> tuple[Sample, Statistic]:
        sample, resampling = session.sample, self.resampling
        statistic = Statistic(self.options.requests, cells, described.centres)
        if not resampling.surveyed and any(
            request.kind == "total" for request in statistic.requests
        ):
            sizes = None
            if sample.clustered:
                sizes = sample.fold(_cluster_sizes, sample.unit_count, chunk_rows=WHOLE)
            sample = sample.transform(partial(_with_unit_share, sizes))
            statistic = replace(statistic, units=float(sample.fold(_unit_total)))
        if arrays := self._sorted_arrays(cells):
            rows = session.plan.partition_rows if session.plan.layout == "partitioned" else None
            sample, ordering = sort_sample(sample, arrays, len(cells), rows)
            statistic = replace(statistic, sorted_arrays=arrays, ordering=ordering)
        return sample, statistic

    def _tables(
        self,
        cells: Cells,
        described: Description,
        support: Support,
        estimate: Floats,
        draws: Floats,
        left_out: Draws,
    ) -> tuple[dict[str, Table], list[str]]:
        requests, level, units = self.options.requests, self.options.level, support.units
        effective, dof = (each.reshape(len(cells), -1) for each in (units.effective, units.dof))
        # A spread's error rests on fourth powers, and so is known less well than a mean's.
        dof = np.maximum(dof / [1 + (request.kind == "sd") for request in requests], 1.0)
        arms, others = _arms(cells)
        moved = left_out.values.get("values", estimate[None])
        between = Draws({"values": moved[:, arms] - moved[:, others]}, {}, len(moved))
        errors = jackknife_errors(estimate, left_out, "values")
        gaps = jackknife_errors(estimate[arms] - estimate[others], between, "values")
        own, differences, stop = [], [], 0
        for at, request in enumerate(requests):
            points = slice(stop, stop := stop + (len(request.shares) or 1))
            shape = estimate[:, points].shape
            # Leaving one row out says nothing of a quantile's error, but a cluster's worth does.
            few = (effective[:, [at]] < FEW_UNITS) & (units.clustered or not request.shares)
            # One unit shows no spread at all, so its error is unknown and not zero.
            least = np.where(effective[:, [at]] < 1 + 1e-9, np.nan, errors[:, points] * few)
            size = {"gini": 1.0, "ratio": described.centres[at]}.get(
                request.kind, described.sizes[at]
            )
            noise = np.broadcast_to(rounding_noise(size) / 1e3, len(cells))
            degrees, tiny = (np.broadcast_to(each[:, None], shape) for each in (dof[:, at], noise))
            events = described.rows[at][:, None] if described.binary[at] else None
            found = tables.Estimates(
                request, estimate[:, points], draws[:, :, points], least, degrees, tiny, events
            )
            own.append(found.of(cells.order()))
            if len(arms):
                unknown = np.isnan(least[arms] + least[others])
                least = np.where(unknown, np.nan, gaps[:, points] * (few[arms] | few[others]))
                differences.append(
                    tables.difference(found.of(arms), found.of(others), least, units.clustered)
                )
        labels, notes = cells.labels(), []
        made = {"estimates": tables.table(own, labels.iloc[cells.order()], level, own=True)}
        if differences:
            made["differences"] = tables.table(differences, labels.iloc[arms], level, own=False)
        if cells.reference is not None and len(alone := np.flatnonzero(cells.references() < 0)):
            notes.append(
                f"{len(alone):,} groups have no rows at the reference level to compare with, such "
                f"as the one{cells.name(int(alone[0]))}."
            )
        if len(undefined := np.flatnonzero(np.isnan(estimate).any(axis=1))):
            notes.append(
                f"Some estimates are undefined in {len(undefined):,} of {len(cells):,} groups"
                f"{cells.name(int(undefined[0])).replace(' where', ', first where', 1)}: there "
                "is no value, or a divisor is zero."
            )
        return made, notes


def _arms(cells: Cells) -> tuple[Integers, Integers]:
    """The cells that are compared, in the tables' order, and the reference cell of each."""
    if cells.reference is None:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = cells.order()
    others = cells.references()[order]
    compared = (others >= 0) & (others != order)
    return order[compared], others[compared]


def _cluster_sizes(chunk: Chunk, clusters: int) -> Integers:
    return np.bincount(chunk.units, minlength=clusters)


def _with_unit_share(sizes: Integers | None, partition: Partition) -> Partition:
    share = partition.arrays.get(PEOPLE, 1.0) if sizes is None else 1 / sizes[partition.units]
    return partition.with_arrays(**{UNIT_SHARE: share / partition.sampling})


def _unit_total(chunk: Chunk) -> float:
    return float(chunk[UNIT_SHARE] @ chunk.sampling)
