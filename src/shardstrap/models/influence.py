"""How each row, cluster or bucket moves a fit's coefficients, to first order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.engine.linear import add_rows
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.models.fits import ModelFit
from shardstrap.models.fixed_effects.fit import AbsorbedFit
from shardstrap.models.glm.index import linear_index

#: With this many rows for each parameter, the draws' spread is within 2% of the true error.
_ENOUGH_ROWS = 50


def add_design_rows(sums: Floats, slots: Integers, factors: Floats, x: Any) -> None:
    """Add each dense or CSR row, times its factor, to its slot's row of `sums` (slots, q)."""
    if isinstance(x, np.ndarray):
        add_rows(sums, slots, factors, x)
        return
    counts = np.diff(x.indptr)
    places = np.repeat(slots * x.shape[1], counts) + x.indices
    np.add.at(sums.reshape(-1), places, np.repeat(factors, counts) * x.data)


def _add_scores(sums: dict[str, Floats], chunk: Chunk, slots: Integers, fit: ModelFit) -> None:
    x = fit.working.rows(chunk)
    for own, scores in zip(sums.values(), (fit.scores(chunk) * chunk.weights).T, strict=True):
        add_design_rows(own, slots, scores, x)


def coefficient_influence(session: Session, fit: ModelFit, sample: Sample) -> Floats:
    """(slots, p, T) each slot's summed score times the inverse Hessian. T is 1 without taus."""
    inverses = fit.inverse_hessians(sample)
    shapes = {str(t): (fit.working.width,) for t in range(len(inverses))}
    sums = session.slot_sums(shapes, _add_scores, fit, sample=sample)
    moves = np.stack([inverse @ sums[t].T for t, inverse in zip(shapes, inverses, strict=True)], 1)
    flat = fit.working.in_design_terms(moves.reshape(len(moves), -1))
    return flat.reshape(-1, *moves.shape[1:]).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Loadings:
    """For `count_units`: how a standard error in each row moves K combinations of coefficients.

    `directions` (q, K) is `fit.working_inverse` times those combinations' working gradients.
    """

    fit: ModelFit
    directions: Floats

    def __call__(self, chunk: Chunk) -> Floats:
        moves = linear_index(self.fit.working.rows(chunk), self.directions)
        moves *= self.fit.score_spreads(chunk)[:, None]
        return moves


def parameter_inflation(
    sample: Sample, fit: ModelFit, resampling: Resampling
) -> tuple[float, list[str]]:
    """A factor on the errors for the rows that the parameters use up, and a note.

    With T independent rows in each level of a fixed effect, linear draws have 1 - 1 / T of the true
    variance, and refits under exponential weights (T^2 + T + 2) / (T^2 + 3 T) of it. Schemes that
    leave rows out have too much. Parameters that belong to one cluster cost nothing.
    """
    rows, parameters = sample.n, 0 if sample.clustered else int(fit.kept.sum())
    if isinstance(fit, AbsorbedFit):
        rows, parameters = rows - fit.census.singletons, parameters + fit.census.parameters
    narrow = resampling.linear or resampling.scheme == "exponential"
    if resampling.survey_design or not narrow or rows >= _ENOUGH_ROWS * parameters:
        return 1.0, []
    t = max(rows / parameters, 2.0)
    factor = (1 - 1 / t if resampling.linear else (t * t + t + 2) / (t * t + 3 * t)) ** -0.5
    note = (
        f"There are only {rows / parameters:.1f} rows for each coefficient or fixed effect, so the "
        f"standard errors are {factor - 1:.0%} larger than the spread of the draws."
    )
    return factor, [note]
