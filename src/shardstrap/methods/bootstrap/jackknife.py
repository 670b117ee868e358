"""The acceleration of BCa intervals, from a jackknife whose cost is linear in the sample.

The acceleration is a sixth of the skewness of the statistic's influence values, a ratio of
cumulants. Cumulants add, so sums of the influence over random groups of units give the same ratio
as single units do: leaving out one group at a time is enough, however large the sample.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.weights import derive_seed, draw_weights
from shardstrap.methods.bootstrap.evaluation import Evaluator
from shardstrap.methods.bootstrap.values import NamedValues

Floats = NDArray[np.float64]

_MOST_SINGLE_UNITS = 500
# Grouping adds noise of about 0.4 / groups to the acceleration.
_GROUPS = 200


@dataclass(frozen=True)
class Jackknife:
    """Which units, rows or clusters, are left out together."""

    units: int
    seed: int

    @property
    def groups(self) -> int:
        return self.units if self.units <= _MOST_SINGLE_UNITS else _GROUPS

    def _weights(self, left_out: tuple[int, ...], chunk: Chunk, which: list[int]) -> Floats:
        group = chunk.units
        if self.groups < self.units:
            seed = derive_seed(self.seed, "jackknife")
            uniform = np.exp(-draw_weights("exponential", seed, [0], group, self.units)[:, 0])
            group = (uniform * self.groups).astype(np.int64) % self.groups
        return np.asarray(chunk.sampling[:, None] * (group[:, None] != np.take(left_out, which)))

    def replicates(self, evaluator: Evaluator, estimate: NamedValues, sample: Sample) -> Replicates:
        """The statistic with weight zero on group r, for each replicate r; NaN if it fails."""
        assert sample.weighting.block is not None
        weigh = partial(self._weights, sample.weighting.block.replicates)
        return Replicates(evaluator.replicates(estimate, sample, weigh).values)


def acceleration(values: Floats) -> Floats:
    """(G,) from the (groups, G) jackknife values; zero where they do not vary."""
    influence = values.mean(axis=0) - values
    size = np.abs(influence).max(axis=0)
    flat = size <= 1e-13 * np.abs(values).max(axis=0)
    influence = influence / np.where(flat, 1.0, size)
    spread = np.where(flat, np.inf, (influence**2).sum(axis=0))
    return np.asarray((influence**3).sum(axis=0) / (6 * spread**1.5))
