"""Notes and cautions for the cases in which the theory does not hold (Remark 4.2)."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.inference.bands import pointwise_critical_value, standard_errors
from shardstrap.inference.cautions import caution
from shardstrap.methods.sorted_effects.census import Census
from shardstrap.methods.sorted_effects.classification import GROUPS
from shardstrap.methods.sorted_effects.evidence import Evidence, part
from shardstrap.methods.sorted_effects.populations import Population
from shardstrap.models.glm.fit import Fit
from shardstrap.results.tables import Table

# Effects this close, relative to their size, differ only by rounding.
_SAME = 1e-7
_WIDE_STEP = 0.05
# With fewer coefficients behind the spread, the band holds even when the true effect is flat:
# of the treatment's own, and of all.
_MANY_COEFFICIENTS = 3, 5
# Bias that is left after the correction, in standard errors, at which the band starts to fail:
# when the spread may be all noise, and otherwise.
_BIAS_IF_UNCLEAR, _BIAS = 0.3, 1.0
_MOST_COEFFICIENTS_A_ROW = 0.1
_UNINFORMATIVE = 0.9


def doubts(
    evidence: Evidence, parts: Mapping[str, Sequence[Table]], census: Census, resampling: Resampling
) -> Iterator[str]:
    """Where the tables, in their `parts`, show that the theory's conditions fail."""
    options, statistic = evidence.options, evidence.statistic
    own = np.isin(np.flatnonzero(statistic.estimated), statistic.effect.changed)
    if isinstance(fit := statistic.fit, Fit) and fit.family.binary:
        table = parts["coefficients"][0].frame[own]
        # Where a cluster has its own coefficients, resampling clusters does not show their bias.
        corrected = options.bias_correct and resampling.cluster is None
        ratio = 0.0 if corrected else float((table["estimate"] / table["std_error"]).abs().max())
        rows = census.people * (1 - (0 if fit.limit is None else fit.limit.rows) / census.rows)
        yield from _crowding(options.model, fit.rank, round(rows), ratio)
    # Neighbouring taus move together, so all of them add the noise of two or three.
    varying = [int(own.sum()) * min(statistic.coefficients.shape[1], most) for most in (2, 3)]
    counts = varying[0], varying[1] if statistic.effect.linear else len(own)
    of_groups = [name for name in parts if name in ("classification", "distributions")]
    of_groups += ["sets"] * options.sets
    for k, population in enumerate(statistic.populations):
        curve = parts["sorted"][k].frame
        yield from _flatness(population, curve)
        draws = evidence.shown_draws[part("sorted", k)]
        # Draws that are not refits never sort noise, so the rows' own errors must tell its size.
        coefficients = evidence.draws["coefficients"]
        noise = None if evidence.refits else evidence.support.noise_variance(k, coefficients)
        yield from _spread(population, curve, draws, noise, options.level, counts, of_groups)
        if options.classify:
            weights = evidence.estimates[f"groups{k}"][0, 0]
            yield from _swollen_groups(population, weights / population.weight, options.tail)
            yield from _empty_groups(population, weights, evidence.draws[f"groups{k}"][:, 0])


def _flatness(population: Population, curve: pd.DataFrame) -> Iterator[str]:
    """Say so if the sorted effects are constant or have a wide step."""
    grid, estimate = curve["u"].to_numpy(), curve["estimate"].to_numpy()
    rises = _rises(estimate)
    if len(grid) > 1 and not rises.any():
        yield (
            f"The sorted effect is flat{population.where}: it is {estimate[0]:.4g} at every point "
            "of the grid, and the theory behind sorted effects and their groups needs it to vary. "
            "In a linear model, interact the treatment with covariates to let it vary."
        )
        return
    steps = np.split(grid, np.flatnonzero(rises) + 1)
    first, last = max(((step[0], step[-1]) for step in steps), key=lambda ends: ends[1] - ends[0])
    if last - first >= _WIDE_STEP - 1e-12:
        yield (
            f"The sorted effect is flat{population.where} from u = {first:g} to {last:g}, because "
            "many rows share one effect. Near a jump of the curve, read the band rather than the "
            "pointwise intervals."
        )


def _rises(estimate: Floats) -> Floats:
    sizes = np.maximum(np.abs(estimate[1:]), np.abs(estimate[:-1]))
    return np.asarray(np.diff(estimate) > _SAME * sizes)


def _spread(
    population: Population,
    curve: pd.DataFrame,
    draws: Floats,
    noise: float | None,
    level: float,
    coefficients: tuple[int, int],
    group_tables: Sequence[str],
) -> Iterator[str]:
    """Say so if noise explains much of the curve's spread, since sorting spreads out even noise.

    `noise` is the variance that it adds, unless the draws show that. `coefficients` counts those
    that let the treatment's own coefficient vary, and all on which the effects depend.
    `group_tables` are the tables that describe the two groups.
    """
    estimate, error = curve["estimate"].to_numpy(), curve["std_error"].to_numpy()
    if not _rises(estimate).any():
        return
    unclear = _spread_is_unclear(estimate, draws, pointwise_critical_value(level))
    # Variances add: a replicate's exceeds the estimate's by the share that noise contributes. So
    # the truth is sqrt(1 - share) times as wide as the estimate, and the draws sqrt(1 + share).
    added = np.nanmean(draws.var(axis=1)) - estimate.var() if noise is None else noise
    share = float(np.clip(added / estimate.var(), 0, 1))
    corrected = "corrected" in curve and noise is None
    left = (2 - np.sqrt(1 + share) if corrected else 1) - np.sqrt(1 - share)
    bias = (left * np.abs(estimate - estimate.mean()) / np.where(error > 0, error, np.inf)).max()
    own, every = np.greater_equal(coefficients, _MANY_COEFFICIENTS).tolist()
    remedy = "Use fewer interactions with the treatment, or more data."
    if unclear and curve["band_lower"].max() <= curve["band_upper"].min():
        cause = (
            f"The spread of the effects{population.where}, {np.ptp(estimate):.3g} from end to end, "
            "is within sampling error of zero. If the true effect is flat, sorting only ranks "
            "noise."
        )
        tables = ["sorted"] * own + list(group_tables)
        yield caution(cause, tables, remedy, what="limits") if tables else cause
    elif (own and unclear and bias > _BIAS_IF_UNCLEAR) or (every and bias > _BIAS):
        cause = (
            f"Noise in the coefficients makes up about {share:.0%} of the variance of the "
            f"effects{population.where}, which leaves the ends of the curve about {bias:.1f} "
            "standard errors too far out."
        )
        yield caution(cause, ["sorted", *group_tables], remedy, what="limits")


def _spread_is_unclear(estimate: Floats, draws: Floats, critical: float) -> bool:
    """Whether noise alone could explain the distance between the curve's two ends."""
    observed, squares = (estimate[-1] - estimate[0]) ** 2, (draws[:, -1:] - draws[:, :1]) ** 2
    noise = np.nanmean(squares) - observed
    # The first test is sharp when one coefficient drives the spread, the second when many do.
    clear = observed > critical**2 * noise or observed - noise > critical * standard_errors(squares)
    return not clear


def _crowding(model: str, coefficients: int, rows: int, ratio: float) -> Iterator[str]:
    """Caution if a binary model has so many coefficients that they are biased away from zero.

    The relative bias is about coefficients over rows. `ratio` is the largest t ratio among the
    treatment's coefficients, or zero where the bias correction can be expected to work.
    """
    share = coefficients / rows
    if share >= _MOST_COEFFICIENTS_A_ROW or share * ratio > _BIAS / 2:
        yield caution(
            f"The {model} has {coefficients:,} coefficients for {rows:,} informative rows, which "
            f"inflates them by roughly {share:.0%} or more (the incidental parameters problem).",
            [],
            "Replace a dummy for each unit by the unit's means of the regressors, or use "
            "model='ols', which has no such bias.",
        )


def _empty_groups(population: Population, weights: Floats, draws: Floats) -> Iterator[str]:
    """Say so if ties leave a group empty, given the groups' (2,) weights and (B, 2) draws."""
    for group, weight, weight_draws in zip(GROUPS, weights, draws.T, strict=True):
        empty = int((weight_draws == 0).sum())
        if weight == 0:
            yield (
                f"The {group} group of {population.phrase} is empty, because the largest effects "
                "tie with its threshold. Its means and the differences are NaN; a larger tail "
                "may fill it."
            )
        elif empty:
            yield (
                f"Ties left the {group} group of {population.phrase} empty in {empty:,} of "
                f"{len(draws):,} replicates, which its errors and the p-values leave out. A "
                "larger tail may fill it."
            )


def _swollen_groups(population: Population, shares: Floats, tail: float) -> list[str]:
    """Say so if ties make the groups' (2,) shares of the population far from `tail`."""
    return [
        f"Because of ties, the {group} group holds {share:.1%} of {population.phrase}, not "
        f"{tail:.1%}."
        for group, share in zip(GROUPS, shares, strict=True)
        if share > 0 and abs(share - tail) > tail / 4
    ]


def outer_set_notes(population: Population, sets: pd.DataFrame) -> list[str]:
    """Say so if an outer set rules out hardly anyone."""
    return [
        f"The outer set of the {row.group} group holds {row.estimate:.0%} of {population.phrase}, "
        "so it is uninformative: the effects differ too little, beside their errors, to rule out "
        "that a row belongs to the group."
        for row in sets[sets["set"] == "outer"].itertuples()
        if row.estimate > _UNINFORMATIVE
    ]
