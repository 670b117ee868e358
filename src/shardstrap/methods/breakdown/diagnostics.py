"""Whether the design can bear the intervals: the units behind the arms, cells and events."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from shardstrap.arrays import Floats, Integers
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.weights.blocks import pool_of
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.inference.bands import standard_errors, studentized, without_noise
from shardstrap.inference.cautions import Caution, caution
from shardstrap.inference.units import Units, count_units
from shardstrap.methods.breakdown.distributions import Distributions, Support
from shardstrap.methods.breakdown.roles import Outcome
from shardstrap.methods.breakdown.statistic import Statistic
from shardstrap.methods.breakdown.uncertainty import Estimates

#: The estimates whose units are counted.
SUBJECTS = ("the ATE", "the ATT")
_FEW_EVENTS = 8.0
# With m units in a subcell, the draws lack about 1.5 / (m + 2) of the variance.
_FEW_SUBCELL_UNITS = 8.0
# More clusters than this are pooled, which bounds the fold's summary.
_POOLS = 1024
# The draws' bias, in standard errors, beyond which its correction is too rough to trust.
_MOST_EFFECT_BIAS, _MOST_SHARE_BIAS = 0.3, 1.0
_MOST_ALIKE_CELLS = 8.0
# The mean of `overshoot` in `_alike_cells` when distances are noise.
_MEAN_OVERSHOOT = (2**0.5 - 1) / (2 * np.pi) ** 0.5
_COARSER = "Merge values into coarser cells, or pass the columns as covariates."


def _by_code(table: Floats, chunk: Chunk) -> Floats:
    return np.asarray(table.take(chunk["code"], axis=0))


def arm_units(sample: Sample, codes: Integers, theta: Distributions) -> Units:
    """The units behind `SUBJECTS`, given each subcell's value in the array `code`."""
    propensity = theta.propensity[0]
    loadings = np.zeros((codes[-1] + 1, 2))
    loadings[codes] = (np.where(codes % 2, 1.0, -1.0) / propensity)[:, None]
    loadings[codes, 1] *= np.repeat(propensity[1::2], 2)
    return count_units(sample, partial(_by_code, loadings))


def _kinds(arm: str, high: float, chunk: Chunk) -> Floats:
    kind = 2 * (chunk[arm].astype(np.int64) % 2) + (chunk["y"] == high)
    return np.asarray(np.eye(4).take(kind, axis=0))


def event_cautions(sample: Sample, outcome: Outcome, arm: str) -> list[Caution]:
    """A caution if one value of a binary outcome is rare in an arm, which is `arm` modulo 2."""
    if not outcome.binary or outcome.support is None:
        return []
    effective = count_units(sample, partial(_kinds, arm, outcome.support[1])).effective
    effective = np.where(np.isfinite(effective), effective, 0.0).round(6)
    kind = int(effective.argmin())
    if effective[kind] >= _FEW_EVENTS:
        return []
    cause = (
        f"The effective number of {'un' * (kind < 2)}treated "
        f"{'clusters' if sample.clustered else 'rows'} with {outcome.column.name} = "
        f"{outcome.support[kind % 2]:g} is {effective[kind]:.1f}, too few for a bootstrap."
    )
    return [caution(cause, [], "Use more data, or an exact test of the two rates.")]


def _subcell_sums(chunk: Chunk, codes: int, clustered: bool) -> tuple[Any, Any]:
    """By code, the weight, and either the squared weights or the weight in each cluster."""
    code, weights = chunk["code"], chunk.sampling
    if clustered:
        spread = sparse.csr_array((weights, (code, pool_of(chunk.units, _POOLS))), (codes, _POOLS))
    else:
        people = chunk.partition.arrays.get(PEOPLE, 1)
        spread = np.bincount(code, weights**2 / people, codes)
    return np.bincount(code, weights, codes), spread


def _subcell_units(sample: Sample, codes: Integers) -> Floats:
    """The effective number of units in each subcell."""
    count, clustered = int(codes[-1]) + 1, sample.clustered
    totals, spread = sample.fold(_subcell_sums, count, clustered, chunk_rows=max(count, 2**16))
    squares = (spread**2).sum(axis=1) if clustered else spread
    return np.asarray(totals[codes] ** 2 / squares[codes])


def _alike_cells(support: Support, theta: Distributions, units: Floats) -> float:
    """The effective number of cells whose CDFs at the median differ by noise alone.

    A cell's CDF bound has a kink near there, and noise at a kink narrows the bound. That bias
    adds up over alike cells while their errors cancel: with K of them it is about
    sqrt(K) c / p standard errors, however large they are.
    """
    masses, subcells, roots = theta.arm_masses(support), support.subcells, []
    for arm, (order, _) in enumerate(support.arms):
        median = support.values[order[np.searchsorted(np.cumsum(masses[order]), 0.5 - 1e-9)]]
        below = masses * (1 - np.sign(support.values - median)) / 2
        share = theta.cell_share[0, arm::2]
        cdf, error = np.bincount(subcells, below)[arm::2] / share, 0.5 / np.sqrt(units[arm::2])
        distance = np.abs(cdf - share @ cdf) / error
        # The mean overshoot of normal noise past a kink at that distance.
        overshoot = np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi) - distance * ndtr(-distance)
        roots.append((share * error) @ overshoot / _MEAN_OVERSHOOT / np.linalg.norm(share * error))
    return float(min(np.mean(roots) ** 2, len(units) / 2))


def cell_cautions(
    sample: Sample, codes: Integers, statistic: Statistic, estimates: Estimates
) -> list[Caution]:
    """The gravest of the troubles that many or small cells bring, if there is one."""
    options, theta, cells = statistic.options, statistic.centre, len(codes) // 2
    if cells == 1:
        return []
    units = _subcell_units(sample, codes)
    typical = 2 / (theta.cell_share[0] @ (1 / units))
    if typical < _FEW_SUBCELL_UNITS - 1e-9:
        cause = (
            f"An arm of a cell typically has only {typical:.1f} effective "
            f"{'clusters' if sample.clustered else 'rows'}, so the draws vary too little and the "
            "bounds are too narrow."
        )
        return [caution(cause, [], _COARSER)]

    # Nearer to the propensities, bounds rest on extremes in any design.
    moderate = np.array(options.grid) <= rarer_arm(theta) / 2
    error = without_noise(standard_errors(estimates.draws["ate"], "sd"), estimates.noise)
    bias = studentized(estimates.narrowing("ate"), error)[moderate].mean(axis=1).max(initial=0.0)
    if bias > _MOST_EFFECT_BIAS + 1 / np.sqrt(estimates.draws.count):
        cause = (
            f"Noise in the {cells:,} cells narrows the bounds on the ATE by at least {bias:.1f} "
            "standard errors, and overstates the breakdown point and the frontiers."
        )
        return [caution(cause, [], _COARSER)]

    tables = ["frontier", "area", "benefit", "qte"]
    if (alike := _alike_cells(statistic.support, theta, units)) > _MOST_ALIKE_CELLS:
        cause = (
            f"About {alike:,.0f} of the {cells:,} cells have outcomes too alike to tell apart, and "
            "their noise narrows the bounds by more than the intervals allow for."
        )
        return [caution(cause, tables, _COARSER)]

    if options.conditional and cells > 2:
        error = standard_errors(estimates.draws["benefit"][:, :, 1, 0], "sd")
        bias = studentized(estimates.bias("benefit")[:, 1, 0], error).max()
        if bias > _MOST_SHARE_BIAS + 1 / np.sqrt(estimates.draws.count):
            cause = (
                f"With ranks kept within {cells:,} cells, their noise narrows the bounds on the "
                f"share who gain by at least {bias:.1f} standard errors."
            )
            remedy = 'Merge values into coarser cells, or use ranks="marginal".'
            return [caution(cause, tables[:-1], remedy)]
    return []


def rarer_arm(theta: Distributions) -> float:
    """The mean over the sample of the smaller of its cell's two propensities."""
    return float(theta.cell_share[0, ::2] @ theta.propensity[0].reshape(-1, 2).min(axis=1))
