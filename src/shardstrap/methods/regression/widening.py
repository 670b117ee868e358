"""When the draws vary too little: with few effective units, or with many parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Floats, Indices, Integers
from shardstrap.engine.replicates import Draws
from shardstrap.engine.sample import Sample
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.inference.bands import standard_errors
from shardstrap.inference.cautions import caution
from shardstrap.inference.units import (
    FEW_UNITS,
    TOO_FEW_UNITS,
    Units,
    count_units,
    jackknife_errors,
)
from shardstrap.models.fits import ModelFit
from shardstrap.models.glm.basis import listed
from shardstrap.models.influence import Loadings, parameter_inflation

#: Refits without each group of units: see `Session.leave_out`.
LeaveOut = Callable[[Integers], Draws]

_COLUMNS_AT_ONCE = 128


class Widening(NamedTuple):
    """The (K,) degrees of freedom and (K, T) least errors of the coefficients, and what to say."""

    dof: Floats
    least_error: Floats
    notes: list[str]


def widen(
    resampling: Resampling,
    sample: Sample,
    fit: ModelFit,
    shown: Indices,
    terms: Sequence[str],
    draws: Draws,
    leave_out: LeaveOut,
) -> Widening:
    """Allow for both, in the coefficients at the positions `shown`."""
    dof, jackknife, cautions = _for_few_units(sample, fit, shown, terms, leave_out)
    factor, notes = parameter_inflation(sample, fit, resampling)
    scaled = factor * np.nan_to_num(standard_errors(draws["coefficients"], "sd"))
    return Widening(dof, np.maximum(jackknife, scaled), [*notes, *cautions])


def _for_few_units(
    sample: Sample, fit: ModelFit, shown: Indices, terms: Sequence[str], leave_out: LeaveOut
) -> Widening:
    """Count each coefficient's effective units, and leave units out where they are few."""

    def count(columns: Indices) -> Units:
        return count_units(sample, Loadings(fit, directions[:, columns].copy()))

    directions = fit.working.in_design_terms(fit.working_inverse)[shown].T
    estimate = fit.coefficients.reshape(len(fit.kept), -1)[shown]
    firsts = range(_COLUMNS_AT_ONCE, len(terms), _COLUMNS_AT_ONCE)
    found = [count(columns) for columns in np.split(np.arange(len(terms)), firsts)]
    effective = np.concatenate([units.effective for units in found])
    least = np.zeros_like(estimate)
    if (few := np.flatnonzero(effective < FEW_UNITS)).size:
        units = found[0].select(few) if len(found) == 1 else count(few[:_COLUMNS_AT_ONCE])
        least[few] = jackknife_errors(estimate, leave_out(units.groups()), "coefficients")[few]
    dof = np.concatenate([units.dof for units in found])
    return Widening(dof, least, _cautions(effective, terms, clustered=sample.clustered))


def _cautions(effective: Floats, terms: Sequence[str], *, clustered: bool) -> list[str]:
    """Name the terms whose intervals no widening can mend."""
    short = np.array(terms)[effective < TOO_FEW_UNITS].tolist()
    if not short:
        return []
    cause = (
        f"The effective number of {'clusters' if clustered else 'rows'} behind {listed(short)} is "
        f"under {TOO_FEW_UNITS:g}, and as low as {effective.min():.1f}."
    )
    remedy = (
        "Those terms need to vary in more clusters of similar size. If they are the clusters' own "
        "dummies, absorb them with |. If only one or two clusters are treated, use a permutation "
        "test."
        if clustered
        else "Trim the largest weights, merge rare levels, or check for extreme values."
    )
    return [caution(cause, ["coefficients"], remedy, what="intervals and p-values of those terms")]
