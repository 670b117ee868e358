"""From prepared rows to one row per group, which is all that the estimator needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.data.formulas.columns import level_name
from shardstrap.engine.compute import format_bytes
from shardstrap.engine.partitions.partition import Partition, concatenate
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.engine.weights.designs import NAME
from shardstrap.errors import DataError, PlanError
from shardstrap.methods.iv_frechet.group_sizes import SHAPE_LEVELS, SizeBias
from shardstrap.methods.iv_frechet.microdata import (
    CLUSTER,
    CurveRecipe,
    join_curves,
    read_group_curves,
    read_group_values,
)
from shardstrap.methods.iv_frechet.options import IVFrechetOptions
from shardstrap.methods.iv_frechet.variables import Roles, Variable
from shardstrap.methods.iv_frechet.within import WithinFits, has_intercept, usable_covariates
from shardstrap.phrases import counted

#: Stands for what tells a group from the others, in any snapshot, among its values.
LABEL = "label"
# Quantiles that decrease in no more than this share of the rows are mistakes, not changes.
_STRAY_SHARE = 0.05


@dataclass(frozen=True)
class Groups:
    """The G groups that enter the estimate.

    Attributes
    ----------
    quantiles : (G, T)
        The outcome: each group's quantile function, or its change from `baseline`.
    values
        (G,) group-level variables by key, with the cluster codes under `CLUSTER` if any.
    weights : (G,)
        Positive; they sum to one.
    sizes : (G,)
        Rows of the data in each.
    dropped
        Groups left out; `notes` says why.
    project
        Whether the curves are quantile functions, with their baseline, and are to be projected.
    bias
        Of the sample quantiles, if they were computed here.
    """

    quantiles: Floats
    baseline: Floats | None
    values: dict[str, NDArray[Any]]
    weights: Floats
    sizes: Integers
    within: WithinFits | None
    dropped: int
    notes: list[str]
    project: bool
    bias: SizeBias | None = None

    def __len__(self) -> int:
        return len(self.weights)


def read_groups(
    sample: Sample, roles: Roles, options: IVFrechetOptions, cluster: str | None, memory: int
) -> Groups:
    """Collect the groups of a sample in either layout, and check them."""
    if roles.group is None:
        return _ready_made(sample, roles, options)
    groups = _from_microdata(sample, roles, roles.group, options, cluster, memory)
    if groups.within is not None and options.direct == "intercepts":
        return _with_intercepts(groups, groups.within, roles)
    return groups


def _whole_partition(chunk: Chunk) -> list[Partition]:
    return [chunk.partition]


def _ready_made(sample: Sample, roles: Roles, options: IVFrechetOptions) -> Groups:
    partition = concatenate(sample.fold(_whole_partition, chunk_rows=WHOLE))
    weights = np.ones(partition.rows) if roles.weights is None else partition[roles.weights.key]
    notes: list[str] = []
    kept = _with_weight(weights, np.ones(partition.rows, dtype=np.int64), options, notes)
    partition, weights = partition.take(kept), weights[kept]
    for key, variable in (roles.of_outcomes | roles.of_groups).items():
        variable.check_finite(partition[key])

    def curves(variables: tuple[Variable, ...]) -> Floats:
        return np.column_stack([partition[variable.key] for variable in variables])

    quantiles = curves(roles.outcomes)
    baseline = curves(roles.baselines) if roles.baselines else None
    project = options.project
    if project and baseline is None:
        project = _are_levels(quantiles, roles.outcomes, notes)
    elif baseline is not None:
        _check_rising(baseline, roles.baselines, "Check the levels in baseline.")
        if falling := int(decreasing(baseline + quantiles).any(axis=1).sum()):
            notes.append(
                f"Baseline plus change decreases somewhere in {counted(falling, 'group')}. That is "
                "expected of rescaled changes; otherwise check that the two belong together."
            )
    values = {key: partition[key] for key in roles.of_groups}
    if sample.clustered:
        values[CLUSTER] = partition.units
    if NAME in partition.arrays:
        values[LABEL] = partition[NAME]
    sizes = np.ones(partition.rows, dtype=np.int64)
    dropped = int((~kept).sum())
    shares = _shares(weights)
    return Groups(quantiles, baseline, values, shares, sizes, None, dropped, notes, project)


def _are_levels(quantiles: Floats, variables: tuple[Variable, ...], notes: list[str]) -> bool:
    """Tell quantiles from changes in them, and refuse what looks like a slip instead."""
    falls = decreasing(quantiles)
    falling = int(falls.any(axis=1).sum())
    swapped = falls.any(axis=0) & ~decreasing(-quantiles).any(axis=0)
    if falling <= _STRAY_SHARE * len(quantiles) or swapped.any():
        advice = (
            "If they are changes, give the starting levels as baseline, or set project=False; "
            "otherwise check the levels in quantile_columns."
        )
        _check_rising(quantiles, variables, advice)
        return True
    notes.append(
        f"The quantile columns decrease in {counted(falling, 'row')}, so they are taken for "
        "changes. There is only the unprojected estimator, since projecting changes needs their "
        "baseline. If they are levels, check quantile_columns."
    )
    return False


def _from_microdata(
    sample: Sample,
    roles: Roles,
    group: Variable,
    options: IVFrechetOptions,
    cluster: str | None,
    memory: int,
) -> Groups:
    names = {key: variable.name for key, variable in roles.of_groups.items()}
    if cluster is not None:
        names[CLUSTER] = cluster
    count = len(group.levels)
    seen = sample.fold(read_group_values, group.key, list(names), count, chunk_rows=WHOLE)
    values = dict(zip(names, seen.values, strict=True))
    values[LABEL] = group.levels
    weights, varies = np.ones(count), seen.varies
    if roles.weights is not None:
        weights = values[roles.weights.key]
        varies = varies & ((weights != 0) | varies[list(names).index(roles.weights.key)])
    _check_constant(varies, list(names.values()), group)
    notes: list[str] = []
    kept = _with_weight(weights, seen.sizes, options, notes)
    small = kept & (seen.sizes < options.min_group_size)
    if small.sum() == kept.sum():
        raise DataError(
            f"Every group has fewer than min_group_size={options.min_group_size:,} rows: the "
            f"largest has {seen.sizes[kept].max():,}. Lower min_group_size."
        )
    if small.any():
        notes.append(
            f"Dropped {counted(small.sum(), 'group')} ({counted(seen.sizes[small].sum(), 'row')}) "
            f"with fewer than min_group_size={options.min_group_size:,} rows."
        )
    kept &= ~small
    for key, variable in roles.of_groups.items():
        variable.check_finite(values[key][kept])
    _check_room(seen.sizes, roles, group, memory)
    recipe = CurveRecipe(
        group=group.key,
        outcome=roles.outcomes[0].key,
        baseline=roles.baselines[0].key if roles.baselines else None,
        individual=roles.individual,
        grid=np.array(options.levels),
        more_levels=SHAPE_LEVELS,
        weighted=options.individual_weights is not None,
        interpolate=options.interpolate,
        wanted=kept,
    )
    unneeded = [key for key in roles.of_groups if key not in roles.of_outcomes]
    shuffled = sample.regroup(group.key, drop=unneeded)
    curves = join_curves(shuffled.fold(read_group_curves, recipe, chunk_rows=WHOLE))
    quantiles, shapes = np.hsplit(curves.quantiles, [len(recipe.grid)])
    return Groups(
        quantiles=np.ascontiguousarray(quantiles),
        baseline=curves.baseline,
        values={key: column[kept] for key, column in values.items()},
        weights=_shares(weights[kept]),
        sizes=seen.sizes[kept],
        within=curves.within,
        dropped=int((~kept).sum()),
        notes=notes,
        project=options.project,
        bias=SizeBias(curves.sizes, shapes, recipe.grid, options.interpolate),
    )


def _with_intercepts(groups: Groups, within: WithinFits, roles: Roles) -> Groups:
    """Keep the groups whose intercepts exist, in every table, so that the parts still add up."""
    kept = has_intercept(within, usable_covariates(within, groups.weights, roles.individual)[0])
    if kept.all():
        return groups
    cause = "an individual covariate is constant or collinear there, so the intercept is unknown"
    if not kept.any():
        raise DataError(
            f"direct='intercepts' fails in every group: {cause}. Use direct='minimum_distance'."
        )
    lost = int((~kept).sum())
    note = (
        f"Dropped {counted(lost, 'group')} ({counted(groups.sizes[~kept].sum(), 'row')}) from all "
        f"tables: {cause}. direct='minimum_distance' keeps them."
    )
    return replace(
        groups,
        quantiles=groups.quantiles[kept],
        values={key: column[kept] for key, column in groups.values.items()},
        weights=_shares(groups.weights[kept]),
        sizes=groups.sizes[kept],
        within=within.take(kept),
        bias=groups.bias and groups.bias.take(kept),
        dropped=groups.dropped + lost,
        notes=[*groups.notes, note],
    )


def _with_weight(
    weights: Floats, sizes: Integers, options: IVFrechetOptions, notes: list[str]
) -> Flags:
    """Mark the groups of positive weight, and note the others."""
    if negative := int(sizes[weights < 0].sum()):
        raise DataError(
            f"The weights column {options.weights!r} is negative in {counted(negative, 'row')}. "
            "Correct them, or leave those rows out with where."
        )
    kept = weights > 0
    if not kept.any():
        raise DataError(
            f"The weights column {options.weights!r} is zero in all {counted(sizes.sum(), 'row')}. "
            "Choose another column, or remove weights."
        )
    if not kept.all():
        notes.append(f"Dropped {counted((~kept).sum(), 'group')} of weight zero.")
    return kept


def _shares(weights: Floats) -> Floats:
    relative = weights / weights.max()  # Their plain sum could overflow.
    shares: Floats = relative / relative.sum()
    return shares


def _check_constant(varying: Flags, names: list[str], group: Variable) -> None:
    problems = {
        name: f"{name!r} varies within {counted(varies.sum(), 'group')}, the first being "
        f"{group.name} = {level_name(group.levels[varies.argmax()])}"
        for name, varies in zip(names, varying, strict=True)
        if varies.any()
    }
    if problems:
        raise DataError(
            f"Column {'; '.join(problems.values())}. Regressors, instruments, absorbed columns, "
            "weights and the cluster describe a group, and must take one value in it. Use a group "
            "mean or finer groups; individuals' own covariates and weights go in individual and "
            "individual_weights."
        )


def _check_room(sizes: Integers, roles: Roles, group: Variable, memory: int) -> None:
    """A group is sorted whole, and only the first fold shows how large that is."""
    # Its arrays, unit and weight are held twice while the shuffle joins them.
    needed = 2 * 8 * (len(roles.of_outcomes) + 2) * int(sizes.max())
    if needed > memory:
        raise PlanError(
            f"The group {group.name} = {level_name(group.levels[sizes.argmax()])} has "
            f"{sizes.max():,} rows, which one worker must hold, and `memory` is "
            f"{format_bytes(memory)}. Raise `memory` to {format_bytes(1.02 * needed)}."
        )


def decreasing(curves: Floats) -> Flags:
    """(G, T - 1) where curves, (G, T), fall by more than rounding error."""
    falls: Flags = np.diff(curves, axis=1) < -1e-12 * np.abs(curves).max(axis=1, keepdims=True)
    return falls


def _check_rising(curves: Floats, variables: tuple[Variable, ...], advice: str) -> None:
    falls = decreasing(curves)
    if falls.any():
        row, point = np.argwhere(falls)[0]
        raise DataError(
            f"Quantiles cannot decrease, but they do in {counted(falls.any(axis=1).sum(), 'row')}: "
            f"in the first, {variables[point].name!r} is {curves[row, point]:.12g} and "
            f"{variables[point + 1].name!r} is {curves[row, point + 1]:.12g}. {advice}"
        )
