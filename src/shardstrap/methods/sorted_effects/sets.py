"""Inner and outer confidence sets for the lowest and highest groups (section 2.6).

A unit's gap is its effect less the group's threshold, signed so that members have negative
gaps. The outer set takes in the units whose gap is at most c standard errors, and the inner set
keeps those whose gap is at most -c' standard errors. Both passes reuse the stored coefficient
and threshold draws, so nothing is refitted.

In a nonlinear model the treatment's coefficient stretches all effects at once. That changes every
gap and no row's rank, so each draw's gaps are first rescaled to the full sample's spread.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats, Indices, Integers
from shardstrap.engine.executors.interrupt import check_interrupt
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.inference.bands import normal_quantile, t_critical_value, without_noise
from shardstrap.methods.sorted_effects.classification import GROUPS, TRAITS
from shardstrap.methods.sorted_effects.effects import Effect, Rows
from shardstrap.methods.sorted_effects.evidence import Evidence, part
from shardstrap.methods.sorted_effects.kernels.row_spread import gap_spread
from shardstrap.methods.sorted_effects.notes import outer_set_notes
from shardstrap.methods.sorted_effects.populations import Population, counted_rows
from shardstrap.results.result import Result
from shardstrap.results.tables import Table, keyed_table, stacked
from shardstrap.storage import Location

#: The prepared array of each row's position in the source.
ROW = "row"
SETS = ("inner", "estimated", "outer")
#: The membership columns, in the order of `GROUPS` then `SETS`.
MEMBERSHIP = tuple(
    group if kind == "estimated" else f"{group}_{kind}" for group in GROUPS for kind in SETS
)

# The paper's supremum runs over the units exactly at the threshold, of which a sample has one.
# Those within this many standard errors stand in: they close in on that surface, and fill it.
_BOUNDARY_ERRORS = 1.0
_SIGNS = (1.0, -1.0)
_CELLS = 2**17
_PLOTTED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Extremes:
    """(group, inner or outer, B): each draw's largest studentized error at the boundary."""

    largest: Floats

    def merge(self, other: "Extremes") -> "Extremes":
        return Extremes(np.maximum(self.largest, other.largest))


@dataclass(frozen=True, eq=False)
class Boundary:
    """The thresholds of one population's groups.

    Attributes
    ----------
    thresholds, draws
        (2,) and (2, B).
    scales
        (B,) what each draw's gaps are multiplied by.
    critical
        (group, inner or outer), once known.
    """

    population: Population
    thresholds: Floats
    draws: Floats
    scales: Floats
    critical: Floats | None = None


class Members(NamedTuple):
    """What a pass over some rows finds for one population. The lists are in row order."""

    weights: Floats
    rows: Integers
    total: float
    total_rows: int
    frames: list[pd.DataFrame]
    plotted: list[Floats]


@dataclass(frozen=True, eq=False)
class ConfidenceSets:
    """Builds the sets from (p, T) full-sample coefficients and their (T, p, B) draws."""

    effect: Effect
    coefficients: Floats
    draws: Floats

    def calibrate(
        self, sample: Sample, boundaries: Sequence[Boundary], level: float
    ) -> list[Floats]:
        """Each boundary's critical values, which are never below the pointwise one."""
        found = sample.fold(self._extremes, tuple(boundaries), chunk_rows=self._chunk_rows)
        least = max(normal_quantile(level), 0.0)
        return [
            np.maximum(np.quantile(extremes.largest, level, axis=2, method="inverted_cdf"), least)
            for extremes in found
        ]

    def members(
        self, sample: Sample, boundaries: Sequence[Boundary], folder: Location | None
    ) -> tuple[Members, ...]:
        """Assign every row. With a `folder`, workers write the rows there and return none."""
        plotted_share = _PLOTTED_ROWS / sample.n
        arguments = (tuple(boundaries), folder, plotted_share)
        # A chunk may hold no row of a population, but the whole sample does.
        return cast(tuple[Members, ...], sample.fold(self._assign, *arguments, chunk_rows=WHOLE))

    @property
    def _chunk_rows(self) -> int:
        return max(_CELLS // self.draws.shape[2], 16)

    def _select(self, partition: Partition, population: Population) -> tuple[Indices, Rows]:
        chosen = np.flatnonzero(counted_rows(partition, population.mask))
        return chosen, {name: partition[name][chosen] for name in self.effect.arrays}

    def _gaps(
        self, rows: Rows, estimates: Floats, boundary: Boundary
    ) -> Iterator[tuple[int, Floats, Floats, Floats]]:
        """For each tau and group: the group, (rows, B) effects, and (rows,) gaps and errors."""
        slack = boundary.population.slack
        for tau, coefficients in enumerate(self.draws):
            check_interrupt()
            values = self.effect.values(rows, coefficients)
            for group, cuts in enumerate(boundary.draws):
                gap = without_noise(estimates[:, tau] - boundary.thresholds[group], slack)
                error = without_noise(gap_spread(values, cuts, boundary.scales), slack)
                yield group, values, gap, error

    def _extremes(self, chunk: Chunk, boundaries: Sequence[Boundary]) -> tuple[Extremes, ...]:
        found = []
        for boundary in boundaries:
            largest = np.zeros((2, 2, self.draws.shape[2]))
            found.append(Extremes(largest))
            chosen, rows = self._select(chunk.partition, boundary.population)
            if not len(chosen):
                continue
            estimates = self.effect.values(rows, self.coefficients)
            for group, values, gap, error in self._gaps(rows, estimates, boundary):
                near = np.flatnonzero((np.abs(gap) <= _BOUNDARY_ERRORS * error) & (error > 0))
                if len(near):
                    shifts = (values[near] - boundary.draws[group]) * boundary.scales
                    shifts = (shifts - gap[near, None]) * (_SIGNS[group] / error[near, None])
                    # A gap estimated too low lets an outsider into the inner set; one estimated
                    # too high leaves a member out of the outer set.
                    worst = (-shifts.min(axis=0), shifts.max(axis=0))
                    largest[group] = np.maximum(largest[group], worst)
        return tuple(found)

    def _shares(self, rows: Rows, estimates: Floats, boundary: Boundary) -> Floats:
        """(rows, 6): the share of each row's taus that lies in each of `MEMBERSHIP`."""
        assert boundary.critical is not None
        counts = np.zeros((len(estimates), len(GROUPS), len(SETS)))
        for group, _, gap, error in self._gaps(rows, estimates, boundary):
            inner, outer = boundary.critical[group]
            reach = _SIGNS[group] * np.outer(error, (-inner, 0.0, outer))
            counts[:, group] += gap[:, None] > reach if group else gap[:, None] <= reach
        return counts.reshape(len(estimates), -1) / len(self.draws)

    def _assign(
        self,
        chunk: Chunk,
        boundaries: Sequence[Boundary],
        folder: Location | None,
        plotted_share: float,
    ) -> tuple[Members | None, ...]:
        found: list[Members | None] = []
        for number, boundary in enumerate(boundaries):
            assigned = []
            for view in chunk.partition.split(self._chunk_rows):
                chosen, rows = self._select(view, boundary.population)
                if len(chosen):
                    estimates = self.effect.values(rows, self.coefficients)
                    shares = self._shares(rows, estimates, boundary)
                    positions, sampling = view[ROW][chosen], view.sampling[chosen]
                    # A hash of the position picks the same rows however they are partitioned.
                    shown = (positions * 0.6180339887498949) % 1.0 < plotted_share
                    plotted = np.hstack([shares[shown], view[TRAITS][chosen[shown]]])
                    assigned.append((positions, estimates.mean(axis=1), shares, sampling, plotted))
            if not assigned:
                found.append(None)
                continue
            positions, effects, shares, sampling, plotted = map(
                np.concatenate, zip(*assigned, strict=True)
            )
            frames = [self._frame(boundary.population, positions, effects, shares)]
            if folder is not None:
                name = f"part-{number:03d}-{positions[0]:013d}.parquet"
                (folder / name).write_bytes(frames.pop().to_parquet(index=False))
            counts = np.count_nonzero(shares, axis=0)
            total, count = sampling.sum(), len(positions)
            found.append(Members(sampling @ shares, counts, total, count, frames, [plotted]))
        return tuple(found)

    def _frame(
        self, population: Population, positions: Integers, effects: Floats, shares: Floats
    ) -> pd.DataFrame:
        named = {} if population.name is None else {"population": population.name}
        inside = shares.T if len(self.draws) > 1 else shares.T > 0
        columns = dict(zip(MEMBERSHIP, inside, strict=True))
        frame = pd.DataFrame({**named, ROW: positions, "effect": effects, **columns})
        return frame.sort_values(ROW, kind="stable")  # Absorbing fixed effects reorders the rows.


def add_sets(result: Result, session: Session, sample: Sample, evidence: Evidence) -> None:
    """Give a result the table `sets`, each row's membership, and the rows for the figures."""
    statistic, draws = evidence.statistic, evidence.draws
    coefficients = np.ascontiguousarray(draws["coefficients"][draws.ok].transpose(2, 1, 0))
    sets = ConfidenceSets(statistic.effect, statistic.coefficients, coefficients)
    boundaries = [_boundary(evidence, k) for k in range(len(statistic.populations))]
    for k, critical in enumerate(sets.calibrate(sample, boundaries, evidence.options.level)):
        boundaries[k] = replace(boundaries[k], critical=_widened(critical, evidence, k))
    folder = session.output("membership") if session.plan.layout == "partitioned" else None
    members = sets.members(sample, boundaries, folder)
    tables = [_table(*pair) for pair in zip(boundaries, members, strict=True)]
    names = [population.name for population in statistic.populations]
    result.tables["sets"] = stacked(tables, "population", names).frame
    if folder is None:
        frames = [frame for found in members for frame in found.frames]
        result.tables["membership"] = pd.concat(frames, ignore_index=True)
    else:
        result.attachments["membership"] = folder
    for k, (population, found) in enumerate(zip(statistic.populations, members, strict=True)):
        result.arrays[f"projection{k}"] = np.concatenate(found.plotted)
        result.notes += outer_set_notes(population, tables[k].frame)
    result.details["set_rows"] = [found.total_rows for found in members]


def _boundary(evidence: Evidence, k: int) -> Boundary:
    statistic, tails = evidence.statistic, list(evidence.statistic.tails)
    population = statistic.populations[k]
    thresholds = evidence.estimates["quantiles"][0, k, tails]
    draws = np.ascontiguousarray(evidence.draws["quantiles"][evidence.draws.ok, k][:, tails].T)
    spreads, scales = draws[1] - draws[0], np.ones(draws.shape[1])
    if not statistic.effect.linear and spreads.min() > 0 and thresholds[1] > thresholds[0]:
        scales = (thresholds[1] - thresholds[0]) / spreads
    return Boundary(population, thresholds, draws, scales)


def _widened(critical: Floats, evidence: Evidence, k: int) -> Floats:
    """With few units, critical values grow as the intervals of the sorted effects do."""
    if not evidence.statistic.effect.linear:
        # A link bends the effects, so the draws may be skewed the wrong way for the inner sets.
        critical = np.c_[critical.max(axis=1), critical[:, 1]]
    key = part("sorted", k)
    errors = evidence.errors(key)
    ratio = max(np.sum(evidence.least_errors[key]) / errors.sum(), 1.0) if errors.any() else 1.0
    dof = evidence.support.group_dof(k)
    return np.array([[ratio * t_critical_value(value, dof) for value in row] for row in critical])


def _table(boundary: Boundary, members: Members) -> Table:
    """Each set's share of the population's weight, its rows, and how it was cut."""
    assert boundary.critical is not None
    columns = {
        "estimate": members.weights / members.total,
        "rows": members.rows,
        "threshold": np.repeat(boundary.thresholds, len(SETS)),
        "critical_value": np.insert(boundary.critical, 1, 0.0, axis=1),
    }
    return keyed_table({"group": GROUPS, "set": SETS}, columns)
