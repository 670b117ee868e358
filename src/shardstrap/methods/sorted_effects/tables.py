"""From estimates and draws to tidy tables: intervals, bands and p-values."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import special

from shardstrap.arrays import Flags, Floats
from shardstrap.inference.bands import column_quantiles, normal_score, studentized
from shardstrap.inference.pvalues import bootstrap_p_value, joint_p_values, step_down_p_values
from shardstrap.methods.sorted_effects.classification import GROUPS, Classifier
from shardstrap.methods.sorted_effects.evidence import Evidence, part
from shardstrap.results.tables import Table, audit_table, keyed_table, stacked

# In the tails of a distribution function most draws are 0 or 1 and a few jump, and beyond a
# group's last row none moves though the truth does. So the band's scale has a floor, given as a
# share of its largest value. With 100 rows a group, this share gives the narrowest band.
_LEAST_SCALE = 2 / 3
# Simulation alone puts a percentile of B normal draws this many errors over sqrt(B) beyond the
# normal limit, in about one case of fifteen.
_PERCENTILE_NOISE = 5.0


def make_tables(evidence: Evidence, terms: Sequence[str]) -> dict[str, list[Table]]:
    """Each table by name, as one part for each population; `coefficients` has one in all."""
    options, support = evidence.options, evidence.support
    tables: dict[str, list[Table]] = {}
    for k, population in enumerate(evidence.statistic.populations):
        effect = {"bounds": evidence.statistic.effect.bounds, "noise": support.effect_noise[k]}
        key = part("average", k)
        columns = evidence.columns(key, dof=support.average_dof(k), **effect)
        made = {"average": keyed_table({}, columns, evidence.shown_draws[key])}
        # Algorithm 2.1, with the rearrangement of Remarks 2.2 and 2.3.
        key, dof = part("sorted", k), support.curve_dof(k, options.grid, options.tail)
        columns = evidence.columns(key, band_axes=1, monotone=True, dof=dof, **effect)
        made["sorted"] = keyed_table({"u": options.grid}, columns, evidence.shown_draws[key])
        if (classifier := population.classifier) is not None:
            made["classification"] = _classification(evidence, k, classifier)
            if functions := _distributions(evidence, k, classifier):
                made["distributions"] = stacked(list(functions.values()), "variable", [*functions])
        for name, table in made.items():
            tables.setdefault(name, []).append(table)
    return tables | {"coefficients": [_coefficients(evidence, terms)]}


def _coefficients(evidence: Evidence, terms: Sequence[str]) -> Table:
    """Each term's band is uniform over the taus."""
    key, taus, shown = part("coefficients"), evidence.options.ranks, evidence.statistic.estimated
    support = evidence.support
    columns = evidence.columns(
        key,
        band_axes=int(len(taus) > 1),
        dof=support.coefficient_dof(len(terms))[shown, None],
        noise=support.coefficient_noise[shown, None],
    )
    keys = {"term": np.array(terms)[shown].tolist(), **({"tau": taus} if taus else {})}
    return keyed_table(keys, columns, evidence.shown_draws[key])


def _classification(evidence: Evidence, k: int, classifier: Classifier) -> Table:
    """Means in both groups and their difference (Algorithm 2.2)."""
    key, dof = part("classification", k), evidence.support.group_dof(k)
    columns = evidence.columns(key, dof=dof)
    draws = evidence.shown_draws[key].reshape(len(evidence.shown_draws[key]), -1)
    weakened = np.zeros(draws.shape[1], bool)
    if evidence.refits:
        weakened = _reach_percentiles(columns, draws, evidence.options.level)
    sizes = [len(trait.labels) for trait in classifier.traits]
    differences = {name: column[2::3] for name, column in columns.items()}
    own_errors = evidence.errors(key)[:, 2]
    tests = _p_values(differences, draws[:, 2::3], own_errors, weakened[2::3], dof, sizes)
    low, high = np.repeat([trait.bounds for trait in classifier.traits], sizes, axis=0).T
    floor, ceiling = np.c_[low, low, low - high].ravel(), np.c_[high, high, high - low].ravel()
    for name in columns.keys() & {"corrected", "lower", "upper"}:
        columns[name] = np.clip(columns[name], floor, ceiling)
    for name, p_values in tests.items():
        columns[name] = np.full(len(floor), np.nan)
        columns[name][2::3] = p_values
    labels = [label for trait in classifier.traits for label in trait.labels]
    return keyed_table({"variable": labels, "group": [*GROUPS, "difference"]}, columns, draws)


def _reach_percentiles(columns: dict[str, Floats], draws: Floats, level: float) -> Flags:
    """Move limits out to the draws' percentiles where those lie clearly beyond.

    Returns whether that takes zero into each interval.

    A group's mean levels off as the coefficients turn: a share stops at 1, and a mean at that of
    the variable's own tail. The draws are then skewed, and their spread at the estimate says
    little about the spread at the truth. Percentiles are not misled by such a bend.
    """
    low, high = column_quantiles(draws, [(1 - level) / 2, (1 + level) / 2])
    margin = _PERCENTILE_NOISE * columns["std_error"] / np.sqrt(len(draws))
    lower, upper = columns["lower"], columns["upper"]
    columns["lower"] = np.where(low < lower - margin, low, lower)
    columns["upper"] = np.where(high > upper + margin, high, upper)
    return np.asarray((lower * upper > 0) & (columns["lower"] * columns["upper"] <= 0))


def _p_values(
    columns: dict[str, Floats],
    draws: Floats,
    own_errors: Floats,
    weakened: Flags,
    dof: float,
    sizes: Sequence[int],
) -> dict[str, Floats]:
    """Two-sided tests that each of G differences is zero, from their columns and (B, G) draws."""
    centre, error = columns.get("corrected", columns["estimate"]), columns["std_error"]
    deviations = np.abs(studentized(draws - columns["estimate"], own_errors))
    null = np.where(np.isnan(draws), np.nan, deviations)
    # A difference that is the same in every replicate is certain, whether zero or not.
    certain = np.where(centre == 0, 0.0, np.inf)
    observed = np.where(error > 0, np.abs(normal_score(studentized(centre, error), dof)), certain)
    observed[np.isnan(centre) | np.isnan(error)] = np.nan
    # Where a percentile took zero into the interval, the test follows the percentiles too.
    known = np.maximum((~np.isnan(draws)).sum(axis=0), 1)
    contrary = (draws * np.sign(centre) <= 0).sum(axis=0) / known
    weakest = np.where(weakened, -special.ndtri(np.minimum(contrary, 0.5)), np.inf)
    single = np.maximum(bootstrap_p_value(observed, null), 2 * special.ndtr(-weakest))
    observed = np.minimum(observed, weakest)
    categories = np.split(np.arange(len(observed)), np.cumsum(sizes)[:-1])
    adjusted = {
        "p_category": np.concatenate([joint_p_values(observed[c], null[:, c]) for c in categories]),
        "p_joint": joint_p_values(observed, null),
        "p_stepdown": step_down_p_values(observed, null),
    }
    return {"p_value": single} | {name: np.maximum(p, single) for name, p in adjusted.items()}


def _distributions(evidence: Evidence, k: int, classifier: Classifier) -> dict[str, Table]:
    """Distribution functions, each variable's band being uniform over values and groups."""
    tables = {}
    for trait in (trait for trait in classifier.traits if trait.points is not None):
        key = part("distributions", k, trait.column.name)
        settings = {"bounds": (0.0, 1.0), "dof": evidence.support.group_dof(k)}
        error = evidence.errors(key)
        columns = evidence.columns(key, scale=error, **settings)
        scale = np.maximum(error, _LEAST_SCALE * np.fmax.reduce(error.ravel()))
        band = evidence.columns(key, band_axes=2, scale=scale, **settings)
        columns |= {end: band[end] for end in ("band_lower", "band_upper")}
        for end in columns.keys() - {"estimate", "std_error"}:
            columns[end] = np.sort(columns[end].reshape(len(GROUPS), -1)).ravel()
        keys: dict[str, Any] = {"group": GROUPS, "value": trait.points}
        tables[trait.column.name] = keyed_table(keys, columns, evidence.shown_draws[key])
    return tables


def audit_of(evidence: Evidence) -> tuple[dict[str, Table], list[str]]:
    """Under linear draws, the table `audit` and its notes."""
    if (audit := evidence.audit) is None:
        return {}, []
    pairs: dict[str, list[list[Floats]]] = {}
    for name in audit.draws.values:
        flat = [draws.reshape(len(draws), prod(draws.shape[1:])) for draws in audit.pair(name)]
        pairs.setdefault(name.partition("/")[0], []).append(flat)
    joined = {
        table: (np.hstack([pair[0] for pair in parts]), np.hstack([pair[1] for pair in parts]))
        for table, parts in pairs.items()
    }
    noise = min(evidence.support.effect_noise.min(), evidence.support.coefficient_noise.max())
    tables, notes = audit_table(joined, noise)
    if not tables and evidence.options.bias_correct:
        notes.append("Without an audit, linear draws give no bias correction: it is zero.")
    return tables, notes
