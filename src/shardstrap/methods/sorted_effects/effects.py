"""Each row's partial effect, under many coefficient vectors at once (section 2.1)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.engine.sample import Chunk
from shardstrap.methods.sorted_effects.kernels.probability_change import LARGEST_MOVE, logit_change
from shardstrap.models.choice import OFFSET
from shardstrap.models.glm.families import LOGIT, Family
from shardstrap.models.glm.index import linear_index

Rows = Mapping[str, Any]
#: From a factor for each row and a (rows, k) matrix to (pools, k) weighted sums of their product.
Pool = Callable[[Any, Any], Floats]

#: The one array of a linear model: a row's effect is this row times the changed coefficients.
CONTRAST = "contrast"

# Taus are evaluated side by side until a slab is this wide, which fills the vector registers.
_SLAB_WIDTH = 32


@dataclass(frozen=True, eq=False)
class Prediction:
    """One summand of an effect: sign x F^(k)(index) x the product of k slopes of the index.

    Attributes
    ----------
    level
        The changed design columns at which the index is taken: an array's name, one vector
        for all rows, or None for the rows as observed.
    slopes
        Names of arrays that hold derivatives of the changed columns.
    """

    sign: float
    level: str | Floats | None
    slopes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Effect:
    """The partial effect as a function of prepared rows and coefficients.

    `changed` lists the design columns that the treatment enters. In a linear model the
    predictions collapse into `CONTRAST`, and `predictions` is empty. With `offset`, every index
    includes the prepared array of that name.
    """

    family: Family
    changed: Integers
    predictions: tuple[Prediction, ...] = ()
    offset: bool = False

    @property
    def linear(self) -> bool:
        return self.family.linear

    @property
    def arrays(self) -> list[str]:
        """The prepared arrays that it reads."""
        if self.linear:
            return [CONTRAST]
        names = [name for p in self.predictions for name in (p.level, *p.slopes)]
        return [
            "x",
            *[OFFSET] * self.offset,
            *dict.fromkeys(name for name in names if isinstance(name, str)),
        ]

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the effect: finite when it is a signed sum of probabilities."""
        if not self.family.binary or any(prediction.slopes for prediction in self.predictions):
            return -np.inf, np.inf
        reach = sum(max(prediction.sign, 0.0) for prediction in self.predictions)
        return -reach, reach

    def unchanged(self, coefficients: Floats) -> Floats:
        """(p, ...) coefficients with zeros at the changed columns.

        Leaving those columns out, rather than adding a correction to the fitted index, gives
        rows that differ only in their own treatment the same effect to the last bit.
        """
        rest = coefficients.copy()
        rest[self.changed] = 0.0
        return rest

    def index(self, rows: Rows, coefficients: Floats) -> Floats:
        """(rows, R) the index of the rows as observed, under (p, R) coefficients."""
        index = linear_index(rows["x"], coefficients)
        if self.offset:
            index += rows[OFFSET][:, None]
        return index

    def indices(self, rows: Rows, coefficients: Floats) -> Iterator[tuple[Prediction, Floats]]:
        """Each prediction, with its (rows, R) index."""
        own, base = coefficients[self.changed], self.index(rows, self.unchanged(coefficients))
        for prediction in self.predictions:
            level = prediction.level
            if level is None:
                yield prediction, self.index(rows, coefficients)
            else:
                changed = rows[level] if isinstance(level, str) else level[None]
                yield prediction, base + linear_index(changed, own)

    def values(self, rows: Rows, coefficients: Floats) -> Floats:
        """(rows, R) effects under (p, R) coefficients."""
        own = coefficients[self.changed]
        if self.linear:
            return linear_index(rows[CONTRAST], own)
        levels = [p.level for p in self.predictions if isinstance(p.level, np.ndarray)]
        if self.family == LOGIT and len(levels) == len(self.predictions) == 2:
            stop, start = linear_index(np.array(levels), own)
            if np.abs(stop - start).max() < LARGEST_MOVE:
                base = self.index(rows, self.unchanged(coefficients))
                logit_change(base, start, stop - start)
                return base
        total = np.zeros((rows["x"].shape[0], coefficients.shape[1]))
        for prediction, index in self.indices(rows, coefficients):
            summand = self._link_derivative(len(prediction.slopes), index)
            for slope in prediction.slopes:
                summand *= linear_index(rows[slope], own)
            summand *= prediction.sign
            total += summand
        return total

    def gradients(self, rows: Rows, coefficients: Floats, pool: Pool) -> Floats:
        """(pools, p) sums of the effects' gradients at (p, 1) coefficients."""
        own = coefficients[self.changed]
        if self.linear:
            contrasts = pool(1.0, rows[CONTRAST])
            sums = np.zeros((len(contrasts), len(coefficients)))
            sums[:, self.changed] = contrasts
            return sums
        changed: Any = 0.0
        through_index: Any = 0.0
        for prediction, index in self.indices(rows, coefficients):
            level, order = prediction.level, len(prediction.slopes)
            slopes = [linear_index(rows[name], own)[:, 0] for name in prediction.slopes]
            factor = prediction.sign * self._link_derivative(order + 1, index[:, 0]) * prod(slopes)
            through_index += factor
            if isinstance(level, np.ndarray):
                changed += pool(factor, np.ones((len(index), 1))) * level
            else:
                changed += pool(factor, rows[level] if level else rows["x"][:, self.changed])
            for j, name in enumerate(prediction.slopes):
                factor = prediction.sign * self._link_derivative(order, index[:, 0])
                changed += pool(factor * prod(slopes[:j] + slopes[j + 1 :]), rows[name])
        sums = pool(through_index, rows["x"])
        sums[:, self.changed] = changed
        return sums

    def _link_derivative(self, order: int, index: Floats) -> Floats:
        family = self.family
        if order == 3:  # Only the gradient of a second-order effect needs it, and not exactly.
            return (family.curvature(index + 1e-4) - family.curvature(index - 1e-4)) / 2e-4
        return (family.mean, family.slope, family.curvature)[order](index)


@dataclass(frozen=True, eq=False)
class PopulationEffects:
    """The effects in one population. Its units are rows, or (row, tau) in a quantile model.

    Attributes
    ----------
    coefficients
        (p, T, R), where T is 1 except in a quantile model.
    mask
        The boolean array that marks the population's rows, or None for all rows.
    """

    effect: Effect
    coefficients: Floats
    mask: str | None

    def inside(self, chunk: Chunk) -> Flags | slice:
        """An index that picks the population's rows from any array of a chunk."""
        return slice(None) if self.mask is None else chunk[self.mask]

    def rows(self, chunk: Chunk) -> tuple[Rows, Floats]:
        """The population's rows in a chunk, and their (rows, R) weights."""
        if self.mask is None:
            return chunk.partition.arrays, chunk.weights
        inside = np.flatnonzero(chunk[self.mask])
        return {name: chunk[name][inside] for name in self.effect.arrays}, chunk.weights[inside]

    def slabs(self, chunk: Chunk) -> Iterator[tuple[Floats, Floats]]:
        """Effects (rows, taus, R) with weights (rows, R), a few taus at a time."""
        p, taus, replicates = self.coefficients.shape
        if taus == 1:
            values, weights = chunk.remember(self, lambda: self._only_slab(chunk))
            if len(weights):
                yield values, weights
            return
        rows, weights = self.rows(chunk)
        width = max(_SLAB_WIDTH // replicates, 1)
        for first in range(0, taus if len(weights) else 0, width):
            some = self.coefficients[:, first : first + width].reshape(p, -1)
            yield self.effect.values(rows, some).reshape(len(weights), -1, replicates), weights

    def __call__(self, chunk: Chunk) -> Iterator[tuple[Floats, Floats]]:
        """Effects and weights, both (units, R): the form that weighted quantiles take."""
        for values, weights in self.slabs(chunk):
            _, taus, replicates = values.shape
            repeated = weights if taus == 1 else np.repeat(weights, taus, axis=0)
            yield values.reshape(-1, replicates), repeated

    def by_tau(self, rows: Rows) -> Iterator[tuple[Floats, Floats]]:
        """For the full sample, each tau's (p, 1) coefficients and (rows,) effects."""
        for coefficients in np.ascontiguousarray(self.coefficients.swapaxes(0, 1)):
            yield coefficients, self.effect.values(rows, coefficients)[:, 0]

    def _only_slab(self, chunk: Chunk) -> tuple[Floats, Floats]:
        rows, weights = self.rows(chunk)
        return self.effect.values(rows, self.coefficients[:, 0])[:, None], weights
