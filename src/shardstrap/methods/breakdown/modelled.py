"""Average effects with modelled covariates: a logit propensity and a model of the outcome.

The models are those of Masten, Poirier and Zhang, and of Stata's tesensitivity: linear conditional
quantiles, or a logit for a binary outcome. The sample has arrays `y`, `arm`, the covariates' design
`w`, and the outcome's design `x`, which is `w` and then `arm` times its first column or all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Floats
from shardstrap.engine.partitions.partition import Partition
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.errors import FitError
from shardstrap.inference.bands import rounding_noise
from shardstrap.inference.units import Units, count_units
from shardstrap.methods.breakdown.kernels.modelled_bounds import add_chance_bounds, add_mean_bounds
from shardstrap.methods.breakdown.options import DEFAULT_C, BreakdownOptions
from shardstrap.methods.breakdown.roles import Covariates, Outcome
from shardstrap.methods.breakdown.uncertainty import Values
from shardstrap.models.fits import ModelFit
from shardstrap.models.glm.families import LOGIT, OLS
from shardstrap.models.glm.fit import Fit, describe_outcome, fit_model
from shardstrap.models.glm.index import linear_index
from shardstrap.models.influence import Loadings
from shardstrap.models.quantile_regression import fit_quantile_process

#: Conditional quantile functions are steps, fitted at the middle of each.
QUANTILE_STEPS = 400
#: Rows whose quantile functions are held at once.
CHUNK_ROWS = 256
THIN_OVERLAP = 0.01


class _Sums(NamedTuple):
    """Weighted sums of the bounds (R, arm, side, C), and (R,) of fitted means, treatment and 1."""

    bounds: Floats
    outcome: Floats
    treated: Floats
    total: Floats

    @classmethod
    def of(cls, chunk: Chunk, bounds: Floats, means: Floats) -> _Sums:
        weights = chunk.weights
        return cls(
            bounds, (weights * means).sum(axis=0), chunk["arm"] @ weights, weights.sum(axis=0)
        )


def _sum_mean_bounds(
    chunk: Chunk, logit: Floats, c: Floats, areas: Floats, support: Floats
) -> _Sums:
    design, width = chunk["w"], len(logit)
    propensity = LOGIT.mean(linear_index(design, logit)).T.copy()
    sums = np.zeros((len(areas), 2, 2, len(c)))
    for r, weights in enumerate(chunk.weights.T.copy()):
        untreated, shifts = areas[r, :width], areas[r, width:]
        shifts = design @ shifts if len(shifts) > 1 else shifts
        add_mean_bounds(design @ untreated, shifts, propensity[r], weights, c, support, sums[r])
    return _Sums.of(chunk, sums, chunk["x"] @ areas[:, :, -1].T)


def _sum_chance_bounds(chunk: Chunk, logit: Floats, c: Floats, coefficients: Floats) -> _Sums:
    design, (untreated, shifts) = chunk["w"], np.split(coefficients, [len(logit)])
    propensity = LOGIT.mean(linear_index(design, logit)).T.copy()
    treated = untreated.copy()
    treated[: len(shifts)] += shifts
    chances = np.stack([LOGIT.mean(linear_index(design, arm)) for arm in (untreated, treated)])
    sums = np.zeros((len(propensity), 2, 2, len(c)))
    for r, weights in enumerate(chunk.weights.T.copy()):
        add_chance_bounds(chances[..., r].copy(), propensity[r], weights, c, sums[r])
    return _Sums.of(chunk, sums, np.where(chunk["arm"][:, None], chances[1], chances[0]))


def _first_zero(slack: Floats, noise: float) -> float:
    """The first c at which `slack`, linear between the points of `DEFAULT_C`, reaches zero."""
    broken = np.flatnonzero(slack <= noise)
    if not len(broken) or broken[0] == 0:
        return 0.0 if len(broken) else 1.0
    before, after = broken[0] - 1, broken[0]
    fraction = min(slack[before] / (slack[before] - slack[after]), 1.0)
    return float(DEFAULT_C[before] + fraction * (DEFAULT_C[after] - DEFAULT_C[before]))


def _fit_logit(
    sample: Sample, terms: list[str], covariates: Covariates, x: str, y: str, name: str
) -> Fit:
    try:
        return fit_model(sample, LOGIT, terms=terms, levels=covariates.levels, x=x, y=y)
    except FitError as error:
        raise FitError(f"The {name} has no estimate. {error}") from None


@dataclass(frozen=True)
class ModelledStatistic:
    """The two fitted models, which each replicate fits again.

    Attributes
    ----------
    terms
        The names of the columns of `x`.
    noise
        Average effects up to this size are rounding error.
    """

    propensity: Fit
    model: ModelFit
    terms: list[str]
    outcome: Outcome
    options: BreakdownOptions
    noise: float

    @classmethod
    def fit(
        cls,
        sample: Sample,
        covariates: Covariates,
        outcome: Outcome,
        options: BreakdownOptions,
        memory: int,
    ) -> ModelledStatistic:
        """Fit the full sample. A binary outcome needs the array `event` as well."""
        treatment, own = options.treatment, [name for _, name in covariates.terms]
        name = f"propensity model of {treatment!r}"
        propensity = _fit_logit(sample, own, covariates, "w", "arm", name)
        crossed = [f"{treatment}:{term}" for term in own[1:] if options.interactions]
        terms = [*own, treatment, *crossed]
        model: ModelFit
        if outcome.binary:
            name = f"logit of {options.outcome!r}"
            model = _fit_logit(sample, terms, covariates, "x", "event", name)
        else:
            taus = (np.arange(QUANTILE_STEPS) + 0.5) / QUANTILE_STEPS
            model = fit_quantile_process(sample, taus, terms=terms, memory=memory)
        lost = np.flatnonzero(model.kept[: 1 + len(crossed)] & ~model.kept[len(own) :])
        if lost.size:
            raise FitError(
                f"The effect {terms[len(own) + lost[0]]!r} cannot be estimated, since a covariate "
                "has a level or range that occurs in one arm only. Merge rare levels, leave those "
                f"rows out with where{', or drop interactions' * bool(crossed)}."
            )
        noise = float(rounding_noise(describe_outcome(sample, OLS, "y", None).index_size(OLS)))
        return cls(propensity, model, terms, outcome, options, noise)

    def __call__(self, sample: Sample) -> Replicates:
        logit, model = self.propensity.refit(sample), self.model.refit(sample)
        values = self._bounds(sample, logit.coefficients, model.coefficients)
        failures = zip(logit.failures, model.failures, strict=True)
        return Replicates(values, [first or second for first, second in failures])

    def estimate(self, sample: Sample) -> Values:
        """The values at the full sample's fits."""
        fits = (self.propensity, self.model)
        return self._bounds(sample, *(fit.coefficients[..., None] for fit in fits))

    def _bounds(self, sample: Sample, logit: Floats, model: Floats) -> Values:
        """Average the rows' bounds, given the two models' coefficients with replicates last."""
        options, support = self.options, np.array(self.outcome.support or (), dtype=np.float64)
        # The breakdown point is read off a fixed fine grid, which spares a pass for every trial c.
        c = np.union1d(options.grid, DEFAULT_C)
        if self.outcome.binary:
            sums, unit = sample.fold(_sum_chance_bounds, logit, c, model), float(np.ptp(support))
        else:
            areas = np.zeros((model.shape[2], len(model), QUANTILE_STEPS + 1))
            areas[:, :, 1:] = np.cumsum(model, axis=1).transpose(2, 0, 1) / QUANTILE_STEPS
            sums = sample.fold(_sum_mean_bounds, logit, c, areas, support, chunk_rows=CHUNK_ROWS)
            unit = 1.0
        untreated = sums.bounds[:, 0, ::-1]
        # A failed replicate may have no weight.
        with np.errstate(invalid="ignore", divide="ignore"):
            ate = unit * (sums.bounds[:, 1] - untreated) / sums.total[:, None, None]
            att = unit * (sums.outcome[:, None, None] - untreated) / sums.treated[:, None, None]
        bound = ate[:, 0 if options.at_least else 1, np.searchsorted(c, DEFAULT_C)]
        slack = (bound - options.ate_threshold) * (1 if options.at_least else -1)
        asked = np.searchsorted(c, options.grid)
        return {
            "ate": ate[..., asked].swapaxes(1, 2),
            "att": att[..., asked].swapaxes(1, 2),
            "point": np.array([_first_zero(row, self.noise) for row in slack]),
        }


def _arm_totals(chunk: Chunk) -> Floats:
    return np.asarray(np.stack([chunk.sampling, chunk.sampling * chunk["arm"]]) @ chunk["w"])


def linear_check(sample: Sample, statistic: ModelledStatistic) -> tuple[Units, float]:
    """From least squares on the outcome's design: the units behind the ATE and ATT, and a gap.

    Linear quantiles imply a linear mean, so the gap between their ATE and that of least squares
    is near zero if they fit. It is zero for a logit.
    """
    fit, totals = fit_model(sample, OLS, terms=statistic.terms), sample.fold(_arm_totals)
    width = totals.shape[1]
    gradients = np.zeros((len(statistic.terms), 2))
    gradients[width:] = (totals / totals[:, :1]).T[: len(gradients) - width]
    in_working = fit.working.in_design_terms(np.eye(fit.working.width)).T @ gradients
    units = count_units(sample, Loadings(fit, fit.working_inverse @ in_working))
    if statistic.outcome.binary:
        return units, 0.0
    gap = gradients[:, 0] @ (statistic.model.coefficients.mean(axis=1) - fit.coefficients)
    return units, float(gap)


@dataclass(frozen=True)
class Overlap:
    """A summary of the fitted propensities.

    Attributes
    ----------
    changes : (covariates,) array
        The most that leaving each covariate out moves one.
    thin
        The rows with one within `THIN_OVERLAP` of 0 or 1.
    rarest, rarer, total
        The least chance of a row's rarer arm, its weighted sum, and the weight.
    """

    changes: Floats
    thin: int
    rarest: float
    rarer: float
    total: float

    def merge(self, other: Overlap) -> Overlap:
        return Overlap(
            np.maximum(self.changes, other.changes),
            self.thin + other.thin,
            min(self.rarest, other.rarest),
            self.rarer + other.rarer,
            self.total + other.total,
        )


def _overlap(chunk: Chunk, coefficients: Floats) -> Overlap:
    fitted, weights = LOGIT.mean(linear_index(chunk["w"], coefficients)), chunk.sampling
    rarer = np.minimum(fitted[:, 0], 1 - fitted[:, 0])
    changes = np.abs(fitted[:, 1:] - fitted[:, :1]).max(axis=0)
    thin = int(np.sum(rarer < THIN_OVERLAP))
    return Overlap(changes, thin, rarer.min(), float(weights @ rarer), weights.sum())


def _keep_columns(partition: Partition, kept: list[int]) -> Partition:
    return partition.without("x", "y").with_arrays(w=np.ascontiguousarray(partition["w"][:, kept]))


def find_overlap(sample: Sample, covariates: Covariates, full: Fit) -> Overlap:
    """Fit the propensity without each covariate in turn, and compare."""
    terms = covariates.terms
    coefficients = np.zeros((len(terms), 1 + len(covariates.columns)))
    coefficients[:, 0] = full.coefficients
    for k, column in enumerate(covariates.columns, start=1):
        kept = [j for j, (source, _) in enumerate(terms) if j == 0 or source != column.name]
        reduced = sample.transform(partial(_keep_columns, kept=kept))
        name = f"propensity model without {column.name!r}"
        fit = _fit_logit(reduced, [terms[j][1] for j in kept], covariates, "w", "arm", name)
        coefficients[kept, k] = fit.coefficients
    return sample.fold(_overlap, coefficients, chunk_rows=2**15)
