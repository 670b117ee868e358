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

# Points of perturbed curves in one call of the kernel: enough to hide the call, few enough for the
# cache when absorbed effects make them an array, and for a prompt answer to an interrupt otherwise.
_ABSORBED_CELLS, _CELLS = 2**17, 2**24


@dataclass(frozen=True)
class AbsorbedShifts:
    """How a draw moves the absorbed effects: as it would move the coefficients of dummies."""

    effects: FixedEffects
    weighted_residuals: Floats
    clusters: Integers

    def of(self, multipliers: Floats) -> Floats:
        """(G, R, T - 1) shifts of the groups' rises under multipliers (C, R)."""
        perturbed = multipliers[self.clusters, :, None] * self.weighted_residuals[:, None, :]
        return self.effects.spread(perturbed.reshape(len(perturbed), -1)).reshape(perturbed.shape)


@dataclass(frozen=True)
class MultiplierDraws:
    """The statistic. Its draws are deviations from the estimates.

    Attributes
    ----------
    regressors : (G, 1 + p)
        A constant, and the regressors less their fixed effects.
    levers : (G, 1 + p)
        The weights of the groups in the OLS coefficients.
    rises : (G, 1, T - 1)
        Of the fitted curves.
    correction : (1 + p, T)
        The projected estimate less the unprojected one.
    """

    regressors: Floats
    levers: Floats
    rises: Floats
    spacing: Floats
    correction: Floats
    absorbed: AbsorbedShifts | None

    @classmethod
    def of(cls, fit: Estimate) -> MultiplierDraws:
        """Lay the estimate's arrays out for the kernel."""
        effects = fit.design.effects
        constant, absorbed = np.ones(len(fit.fitted)), None
        if fit.factors:
            weighted = effects.weights[:, None] * _rises(fit.residuals)
            absorbed = AbsorbedShifts(effects, weighted, fit.clusters.codes)
            constant[:] = 0  # The fixed effects' shifts include the intercept's.
        return cls(
            regressors=np.ascontiguousarray(np.column_stack([constant, fit.design.within])),
            levers=np.column_stack([effects.weights, fit.design.levers]),
            rises=np.ascontiguousarray(_rises(fit.fitted)[:, None]),
            spacing=fit.spacing,
            correction=fit.projected - fit.unprojected,
            absorbed=absorbed,
        )

    def __call__(self, sample: Sample) -> Replicates:
        values, (multipliers,) = sample.fold(_multiply_scores, chunk_rows=WHOLE)
        projected = values["unprojected"] - self.correction
        if self.rises.size:  # A curve of one point cannot decrease.
            projected += self._corrections(values["unprojected"], multipliers)
        return Replicates({**values, "projected": projected})

    def _corrections(self, deviations: Floats, multipliers: Floats) -> Floats:
        """What projection adds to each draw's coefficients, (R, 1 + p, T)."""
        replicates, terms, points = deviations.shape
        moves = _rises(deviations).transpose(0, 2, 1)
        corrections = np.zeros((replicates, points, terms))
        batch = max(1, (_CELLS if self.absorbed is None else _ABSORBED_CELLS) // self.rises.size)
        for start in range(0, replicates, batch):
            check_interrupt()
            chosen, rises = slice(start, start + batch), self.rises
            if self.absorbed is not None:
                rises = self.absorbed.of(multipliers[:, chosen])
                rises += self.rises
            given = (moves[chosen], self.regressors, rises, self.spacing, self.levers)
            add_corrections(corrections[chosen], *map(read_only, map(np.ascontiguousarray, given)))
        return corrections.transpose(0, 2, 1)


def _rises(curves: Floats) -> Floats:
    """How far the later points of curves, (..., T), lie above the first."""
    return curves[..., 1:] - curves[..., :1]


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
