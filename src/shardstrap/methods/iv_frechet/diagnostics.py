"""What a reader should check before trusting the curves."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats
from shardstrap.inference.bands import pointwise_critical_value, t_critical_value
from shardstrap.inference.cautions import caution
from shardstrap.inference.units import TOO_FEW_UNITS, few_cluster_notes
from shardstrap.methods.iv_frechet.estimator import Estimate
from shardstrap.methods.iv_frechet.first_stage import (
    HARMFUL_BIAS,
    first_stages,
    instrument_cautions,
)
from shardstrap.methods.iv_frechet.groups import Groups
from shardstrap.methods.iv_frechet.leverage import nested
from shardstrap.methods.iv_frechet.options import IVFrechetOptions
from shardstrap.methods.iv_frechet.variables import Roles
from shardstrap.models.glm.basis import listed
from shardstrap.results.tables import Table

#: The `term` of a diagnostic that describes the whole fit.
WHOLE_FIT = "(all)"
_MANY_PARAMETERS = 0.2
_NOTABLE_WIDENING = 1.15
# Sizes that go with a regressor by chance are part of the errors, and stay under this t ratio.
_SYSTEMATIC = 3.5


def diagnose(
    groups: Groups, fit: Estimate, roles: Roles, options: IVFrechetOptions
) -> tuple[Table, list[str]]:
    """The diagnostics table, and the notes and cautions that go with it."""
    rows: list[tuple[str, str, float]] = []
    notes: list[str] = []
    for index, stage in enumerate(first_stages(fit.design, fit.clusters)):
        term, statistics = fit.terms[1 + index], stage._asdict().items()
        rows += [(f"first_stage_f_{kind}", term, f) for kind, f in statistics if f is not None]
        notes += instrument_cautions(fit, index, stage)
    main = _main_terms(fit, roles)
    effective = fit.correction.units.effective
    rows += [("effective_units", fit.terms[term], effective[term]) for term in main]
    facts: dict[str, float] = {}
    if groups.project:
        facts["non_monotone_share"] = fit.corrections.any(axis=1).mean()
        facts["largest_correction"] = np.abs(fit.corrections).max()
    facts |= {"groups": len(groups), "dropped_groups": groups.dropped}
    if fit.clusters.given:
        facts["clusters"] = fit.clusters.count
    errors = fit.correction.errors(fit.scores)
    notes += _model_notes(groups, fit) + _unit_notes(fit, main, errors, options.level)
    if groups.bias is not None:
        facts |= {"smallest_group": groups.sizes.min(), "median_group": np.median(groups.sizes)}
        notes += _size_notes(groups, fit, main, errors, options)
    rows += [(name, WHOLE_FIT, float(value)) for name, value in facts.items()]
    return Table(pd.DataFrame(rows, columns=["statistic", "term", "estimate"])), notes


def _main_terms(fit: Estimate, roles: Roles) -> list[int]:
    """The positions of the treatments, less the dummies of text columns after the first."""
    controls = tuple(f"{variable.name}[T." for variable in roles.exog[1:] if variable.coded)
    treatments = range(1, fit.treatments + 1)
    return [term for term in treatments if not fit.terms[term].startswith(controls)] or [1]


def _model_notes(groups: Groups, fit: Estimate) -> list[str]:
    notes = []
    if dropped := fit.design.dropped:
        notes.append(f"Dropped constant or collinear exog columns: {', '.join(dropped)}.")
    if redundant := fit.design.redundant:
        notes.append(
            "Dropped instruments that add nothing to those before them, the exog columns and the "
            f"fixed effects: {listed(redundant)}."
        )
    # Fixed effects that lie inside clusters cost clustered errors no degrees of freedom.
    inside = [codes.max() + 1 for codes in fit.factors if nested(codes, fit.clusters.codes)]
    if fit.design.parameters - max(inside, default=0) > _MANY_PARAMETERS * len(groups):
        notes.append(
            f"The model has {fit.design.parameters:,} coefficients and fixed effects for "
            f"{len(groups):,} groups. The intervals and bands allow for that, and std_error does "
            "not."
        )
    if fit.mean_errors is not None:
        notes.append(
            "The fixed effects fit every cluster's mean, so the Intercept's error is zero in the "
            "sandwich. Its intervals, and predict's, add the spread between the clusters' means."
        )
    return notes


def _unit_notes(fit: Estimate, main: list[int], errors: Floats, level: float) -> list[str]:
    """What to say of estimates that rest on few clusters; `errors` are the corrected ones."""
    units, names = fit.correction.units, [repr(term) for term in fit.terms]
    unit = "cluster" if fit.clusters.given else "group"
    remedy = (
        f"The regressor must vary in more {unit}s of similar weight. With one or two treated "
        f"{unit}s, the intervals hold only if those are no noisier than the others."
    )
    notes = few_cluster_notes(units.select([0]))
    notes += units.select(main).cautions([names[term] for term in main], [], remedy, unit=unit)
    short = np.flatnonzero(units.effective < TOO_FEW_UNITS).tolist()
    if others := [fit.terms[term] for term in short if term not in main]:
        notes.append(
            f"Fewer than {TOO_FEW_UNITS:g} effective {unit}s lie behind {listed(others)}. Take "
            "these terms' intervals as rough, and predict's where they matter."
        )
    normal = pointwise_critical_value(level)
    sandwich = normal * fit.clusters.errors(fit.scores).sum(axis=1)
    widths = t_critical_value(normal, fit.correction.dof) * errors.sum(axis=1)
    widening = widths / np.where(sandwich > 0, sandwich, np.inf)
    widest = main[int(widening[main].astype(np.float32).argmax())]
    if widening[widest] > _NOTABLE_WIDENING:
        notes.append(
            f"The effect of {names[widest]} rests on {units.effective[widest]:,.1f} effective "
            f"{unit}s. Its intervals allow for their number and leverage, and are "
            f"{widening[widest]:.2f} times as wide as std_error, the plain sandwich, implies."
        )
    return notes


def _size_notes(
    groups: Groups, fit: Estimate, main: list[int], errors: Floats, options: IVFrechetOptions
) -> list[str]:
    """What the bias of the groups' sample quantiles does to the slopes and to the intercept."""
    assert groups.bias is not None
    notes: list[str] = []
    if (median := np.median(groups.sizes)) < 5:
        notes.append(
            f"The median group has only {median:g} rows, so its quantiles are poor estimates. "
            "Check the group column, or raise min_group_size."
        )
    biases = groups.bias.of_sizes(groups.weights)
    remedy = "Raise min_group_size, or keep the grid away from the tails."
    if options.interpolate != "hazen" and options.individual_weights is None:
        remedy = "Set interpolate='hazen', which removes most of this bias."
    errors = np.vstack([errors[0] if fit.mean_errors is None else fit.mean_errors, errors[1:]])
    harm = np.abs(fit.loadings.T @ biases) / np.where(errors > fit.noise, errors, np.inf)
    if harm[main].max() > HARMFUL_BIAS:
        slopes, residuals = fit.design.fit(biases)
        chance = fit.correction.errors(fit.clusters.scores(fit.loadings, residuals))[1:]
        harm[1:] *= np.abs(slopes) > _SYSTEMATIC * chance
    term, point = np.unravel_index(harm[main].astype(np.float32).argmax(), harm[main].shape)
    if (worst := harm[main[term], point]) > HARMFUL_BIAS:
        cause = (
            f"Group sizes ({groups.sizes.min():,} to {groups.sizes.max():,} rows) vary with "
            f"{fit.terms[main[term]]!r}, and a sample quantile's bias depends on its group's size. "
            f"That alone moves the coefficient by about {worst:.1f} standard errors at "
            f"u = {options.levels[point]:g}."
        )
        notes.append(caution(cause, [], remedy))
    elif harm[0].max() > 2 * HARMFUL_BIAS:
        notes.append(
            f"The Intercept is the mean of sample quantiles, which in groups of this size are "
            f"biased by up to {harm[0].max():.1f} standard errors. {remedy}"
        )
    return notes
