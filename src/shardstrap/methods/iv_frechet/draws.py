"""The multiplier bootstrap of section 4.3, unprojected and projected.

Its sample has one row for each cluster, holding that cluster's scores, so a block of unprojected
draws is one matrix product. A projected draw then perturbs every group's fitted curve, projects
those that decrease, and regresses the corrections as the estimate does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shardstrap.engine.interrupt import check_interrupt
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.engine.weights import read_only
from shardstrap.kernels.isotonic import add_corrections
from shardstrap.methods.iv_frechet.decomposition import Decomposition
from shardstrap.methods.iv_frechet.estimator import Estimate
from shardstrap.models.absorb import FixedEffects
from shardstrap.models.two_stage import Floats, Integers

# Values of perturbed curves made at a time: they are read once, and should still be in the cache.
_CURVE_CELLS = 2**15


@dataclass(frozen=True)
class AbsorbedShifts:
    """How a draw moves the absorbed effects: as it would move the coefficients of dummies."""

    effects: FixedEffects
    weighted_residuals: Floats
    clusters: Integers

    def of(self, multipliers: Floats) -> Floats:
        """(R, T, G) shifts of the groups' curves under multipliers (C, R)."""
        perturbed = multipliers[self.clusters, :, None] * self.weighted_residuals[:, None, :]
        shifts = self.effects.spread(perturbed.reshape(len(perturbed), -1))
        return shifts.T.reshape(multipliers.shape[1], -1, len(perturbed))


@dataclass(frozen=True)
class MultiplierDraws:
    """The statistic. Its draws are deviations from the estimates.

    Attributes
    ----------
    regressors : (1 + p, G)
        A constant, and the regressors less their fixed effects.
    levers : (G, 1 + p)
        The weights of the groups in the OLS coefficients.
    fitted : (T, G)
    correction : (1 + p, T)
        The projected estimate less the unprojected one.
    """

    regressors: Floats
    levers: Floats
    fitted: Floats
    spacing: Floats
    correction: Floats
    absorbed: AbsorbedShifts | None

    @classmethod
    def of(cls, fit: Estimate) -> MultiplierDraws:
        """Lay the estimate's arrays out for the kernel."""
        effects = fit.design.effects
        absorbed = None
        if fit.factors:
            weighted = effects.weights[:, None] * fit.residuals
            absorbed = AbsorbedShifts(effects, weighted, fit.clusters.codes)
        return cls(
            regressors=np.vstack([np.ones(len(fit.fitted)), fit.design.within.T]),
            levers=np.column_stack([effects.weights, fit.design.levers]),
            fitted=np.ascontiguousarray(fit.fitted.T),
            spacing=fit.spacing,
            correction=fit.projected - fit.unprojected,
            absorbed=absorbed,
        )

    def __call__(self, sample: Sample) -> Replicates:
        values, (multipliers,) = sample.fold(_multiply_scores, chunk_rows=WHOLE)
        coefficients = values["unprojected"].transpose(0, 2, 1).copy()
        if self.absorbed is not None:
            coefficients[:, :, 0] = 0  # The fixed effects' shifts include the intercept's.
        corrections = np.zeros_like(coefficients)
        points, groups = self.fitted.shape
        batch = max(1, _CURVE_CELLS // self.fitted.size)
        buffer = np.empty((batch * points, groups))
        fixed = [read_only(array) for array in (self.fitted, self.spacing, self.levers)]
        for start in range(0, sample.replicates, batch):
            check_interrupt()
            chosen = slice(start, start + batch)
            moved = coefficients[chosen].reshape(-1, len(self.regressors))
            shifts = np.dot(moved, self.regressors, out=buffer[: len(moved)])
            shifts = shifts.reshape(-1, points, groups)
            if self.absorbed is not None:
                shifts += self.absorbed.of(multipliers[:, chosen])
            add_corrections(corrections[chosen], shifts, *fixed)
        projected = values["unprojected"] + corrections.transpose(0, 2, 1) - self.correction
        return Replicates({**values, "projected": projected})


def cluster_scores(fit: Estimate, decomposition: Decomposition | None) -> dict[str, Floats]:
    """The bootstrap's sample: (C, ...) scores by the name of the draws that they give."""
    scores = {"unprojected": fit.scores}
    if decomposition is not None:
        scores["decomposition"] = decomposition.scores
    return scores


def _multiply_scores(chunk: Chunk) -> tuple[dict[str, Floats], list[Floats]]:
    multipliers = chunk.weights
    arrays = chunk.part.arrays
    sums = {name: np.tensordot(multipliers.T, scores, axes=1) for name, scores in arrays.items()}
    return sums, [multipliers]
