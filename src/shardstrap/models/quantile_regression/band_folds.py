"""The folds behind `bands`: count the rows by distance from a fit, gather, and verify."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardstrap.arrays import Floats
from shardstrap.engine.partitions.partition import stack
from shardstrap.engine.sample import Chunk
from shardstrap.models.glm.separation import Extremes
from shardstrap.models.quantile_regression.kernels.bands import (
    furthest_misplaced,
    row_keys,
    scaled_residuals,
    side_sums,
)
from shardstrap.models.quantile_regression.kernels.packed_rows import Columns, leverages
from shardstrap.models.quantile_regression.kernels.pivots import PARALLEL
from shardstrap.models.quantile_regression.kernels.walk import TIED
from shardstrap.models.quantile_regression.scaling import Scaling, jitter_for, pack

#: The upper ends of the bins of distances: four to a doubling, the last one open.
BIN_ENDS = np.append(np.ldexp([1.25, 1.5, 1.75, 2.0], np.arange(-64, 64)[:, None]), np.inf)
_FIRST_BIN = (1023 - 64) << 2


def key_jitter(y: Floats, keys: NDArray[np.uint64]) -> Floats:
    """Jitter that follows from a row's content, so that every pass gives the row the same."""
    return jitter_for(y, (keys >> np.uint64(11)) * 2.0**-53)


class _Rows(NamedTuple):
    """A chunk on the solver's scale."""

    x: Any
    columns: Columns
    values: Floats
    y: Floats
    keys: NDArray[np.uint64]
    jitter: Floats
    scales: Floats  # square roots of the leverages

    def distances(self, centres: Floats) -> Floats:
        """(rows, T) residuals in units of how far the fit moves at each row."""
        centres = np.array(centres, order="C")
        return scaled_residuals(
            self.columns, self.values, self.y + self.jitter, self.scales, centres
        )


@dataclass(frozen=True)
class Geometry:
    """The scaled design as a whole."""

    scaling: Scaling
    gram: Floats  # under the sampling weights, scaled to mean one
    conjugate: Floats
    mean_weight: float
    rows: int  # with positive sampling weight

    def read(self, chunk: Chunk) -> _Rows:
        """Scale and pack a chunk."""
        x = self.scaling.design(self.scaling.working.rows(chunk))
        y = np.asarray(chunk["y"], float) / self.scaling.outcome
        columns, values = pack(x)
        keys = row_keys(columns, values, y)
        scales = np.sqrt(leverages(columns, values, self.conjugate.copy()) + 1e-200)
        return _Rows(x, columns, values, y, keys, key_jitter(y, keys), scales)


def count_distances(chunk: Chunk, geometry: Geometry, centres: Floats) -> tuple[Floats, float]:
    """Rows in each bin of distance from `centres` (p, T), as (T, bins), and the sum of scales."""
    rows, present = geometry.read(chunk), chunk.sampling > 0
    distances = np.abs(rows.distances(centres))
    # Positive floats sort like their bits, so the leading bits number the bins.
    bins = np.clip((distances.view(np.int64) >> 50) - _FIRST_BIN, 0, len(BIN_ENDS) - 1)
    bins += len(BIN_ENDS) * np.arange(centres.shape[1])
    cells = (bins if present.all() else bins[present]).ravel()
    counts = np.bincount(cells, minlength=len(BIN_ENDS) * centres.shape[1])
    return counts.reshape(centres.shape[1], -1).astype(float), float(rows.scales[present].sum())


class Uncertain(NamedTuple):
    """Gathered rows, scaled."""

    x: Any
    y: Floats
    keys: NDArray[np.uint64]
    weights: Floats  # (m, R)
    shares: Floats  # (m, T) 0 outside a tau's band; inside, 1 over the chance of being taken

    def take(self, rows: NDArray[Any]) -> "Uncertain":
        """Some of the rows."""
        return Uncertain(*(array[rows] for array in self))


@dataclass
class Pile:
    """Gathered rows, with copies of a row merged so that discrete data stay small."""

    pieces: list[Uncertain] = field(default_factory=list)
    held: int = 0
    distinct: int = 0  # how many were left after the last merging of copies
    thinned: bool = False

    def merge(self, other: "Pile") -> "Pile":
        """Both piles."""
        pieces, held = self.pieces + other.pieces, self.held + other.held
        pile = Pile(pieces, held, self.distinct + other.distinct, self.thinned)
        if held > 4 * pile.distinct + 50_000 and not self.thinned:
            rows = pile.rows()
            return Pile([rows], len(rows.y), len(rows.y))
        return pile

    def rows(self) -> Uncertain:
        """All the rows as one piece."""
        rows = Uncertain(*(stack(list(arrays)) for arrays in zip(*self.pieces, strict=True)))
        order = np.argsort(rows.keys, kind="stable")
        firsts = np.flatnonzero(np.diff(rows.keys[order], prepend=~rows.keys[order[:1]]))
        if self.thinned or len(firsts) == len(order):  # Thinned copies differ in their shares.
            return rows
        weights = np.add.reduceat(rows.weights[order], firsts)
        return rows.take(order[firsts])._replace(weights=weights)


class Gathered(NamedTuple):
    """The rows inside some bands, and all that the solver needs of the rest."""

    pile: Pile
    changes: Floats  # (2, T, p, R) from `side_sums`
    tilted: Floats  # (p, R) the sum of w tilt x over all rows
    sizes: Floats  # (p, R) the sum of w |x| over all rows


def gather(
    chunk: Chunk, geometry: Geometry, centres: Floats, widths: Floats, rates: Floats
) -> Gathered:
    """Take the rows within `widths` (T,) of `centres` (p, T), thinned to about `rates` (T,)."""
    rows, weights = geometry.read(chunk), chunk.weights
    distances = rows.distances(centres)
    sides = (distances > widths).view(np.int8) - (distances < -widths).view(np.int8)
    inside = (sides == 0) & (chunk.sampling > 0)[:, None]
    taken = np.flatnonzero(inside.any(axis=1))
    shares = inside[taken].astype(float)
    if thinned := bool((rates < 1).any()):
        # Heavy rows and those of rare levels matter most, so they are the likeliest to be taken.
        leverage = rows.scales[taken] ** 2 * geometry.rows / len(centres)
        importance = chunk.sampling[taken] / geometry.mean_weight * (1 + leverage) / 2
        chances = np.where(rates < 1, np.minimum(rates * importance[:, None], 1.0), 1.0)
        luck = np.random.default_rng(rows.keys[:8]).random(len(taken))
        shares *= (luck[:, None] < chances) / chances
        lucky = shares.any(axis=1)
        taken, shares = taken[lucky], shares[lucky]
    piece = Uncertain(rows.x[taken], rows.y[taken], rows.keys[taken], weights[taken], shares)
    tilt = rows.x @ geometry.scaling.tilt
    return Gathered(
        Pile([piece], len(taken), 0, thinned),
        side_sums(rows.columns, rows.values, weights, sides, len(centres)),
        rows.x.T @ (weights * tilt[:, None]),
        abs(rows.x).T @ weights,
    )


def verify(
    chunk: Chunk,
    geometry: Geometry,
    centres: Floats,
    widths: Floats,
    fits: Floats,
    radii: Floats,
    lost: dict[tuple[int, int], Floats],
) -> Extremes:
    """Check that every row outside the bands is on the side of `fits` (T, p, R) that was assumed.

    No fit is further than `radii` (T,) from its centre in the Gram matrix's norm. By the
    Cauchy-Schwarz inequality, that settles every row at a greater distance. `lost` maps (tau,
    replicate) to directions that the rows outside the band must not identify either.

    The result's `high` is (T, R) the distance of the furthest row that contradicts a fit, or zero.
    """
    rows = geometry.read(chunk)
    distances = np.array(rows.distances(centres).T, order="C")
    slack = np.abs(rows.jitter) / rows.scales
    furthest = np.zeros((len(fits), fits.shape[2]))
    for t, distance in enumerate(distances):
        size = np.abs(distance)
        doubtful = np.flatnonzero((size > widths[t]) & (size <= radii[t] + slack))
        if len(doubtful):
            data = (rows.columns, rows.values, rows.y, chunk.weights)
            furthest[t] = furthest_misplaced(*data, distance, doubtful, fits[t].copy(), 10 * TIED)
    for (t, r), directions in lost.items():
        moves = (np.abs(rows.x @ directions) > PARALLEL * np.abs(directions).max(axis=0)).any(
            axis=1
        )
        seen = np.abs(distances[t, moves & (chunk.weights[:, r] > 0)])
        furthest[t, r] = max(furthest[t, r], seen[seen > widths[t]].max(initial=0.0))
    return Extremes(0.0, furthest)
