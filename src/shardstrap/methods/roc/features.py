"""Sums of the rows' influence features, and their covariance with or without clusters.

Every influence function here is a linear combination of a few features of a row: its class and
range of the score (one-hot, so sparse), its placement values, and its likelihood score. Working
with the features keeps the cost free of rows x grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from shardstrap.arrays import Floats, Integers, dense, read_only
from shardstrap.engine.executors.interrupt import check_interrupt
from shardstrap.engine.partitions.partition import Partition, csr_view
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import WHOLE, Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.methods.roc.kernels.bins import add_by_code, range_codes
from shardstrap.methods.roc.kernels.tallies import tally
from shardstrap.methods.roc.scores import Score
from shardstrap.models.glm.index import entries

#: Cluster sums (16 MB) that a fold may carry. With more, the rows are shuffled by cluster.
CLUSTER_CELLS = 2**21


@dataclass(frozen=True)
class Features:
    """One score's features, in this order: ranges, summaries, likelihood score.

    Attributes
    ----------
    thresholds
        (T,) ascending. The ranges are those below, between and above them, first for the
        negatives and then for the positives. A last one takes the rows outside the segment.
    summaries
        How many of the curve's summaries have their influence in the sample.
    """

    score: Score
    thresholds: Floats
    summaries: int

    @property
    def ranges(self) -> int:
        return 2 * len(self.thresholds) + 3 if len(self.thresholds) else 0

    @property
    def size(self) -> int:
        return self.ranges + self.summaries + self.score.width

    def _codes(self, rows: Partition) -> Integers:
        values = rows[self.score.derived("value")]
        codes = range_codes(values, rows["y"], read_only(self.thresholds))
        if self.score.segment.mask is not None:
            codes[~rows[self.score.segment.mask]] = self.ranges - 1
        return read_only(codes)

    def blocks(self, rows: Partition) -> list[Any]:
        """The features times the sampling weights, as dense or sparse (rows, .) blocks."""
        blocks: list[Any] = []
        if self.ranges:
            places = self._codes(rows).astype(np.int32), np.arange(rows.rows + 1, dtype=np.int32)
            blocks.append(csr_view(rows.sampling, *places, self.ranges))
        blocks.append(rows[self.score.derived("influence")] * rows.sampling[:, None])
        if self.score.fit is not None:
            residual = rows[self.score.derived("residual")]
            blocks.append(scale_rows(self.score.design(rows), residual * rows.sampling))
        return blocks

    def sums(self, chunk: Chunk) -> Floats:
        """(size, R) the features summed with each replicate's weights."""
        weights, ranges = chunk.weights, self.ranges
        sums = np.zeros((self.size, weights.shape[1]))
        if ranges:
            tally(self._codes(chunk.partition), weights, sums[:ranges])
        sums[ranges : ranges + self.summaries] = chunk[self.score.derived("influence")].T @ weights
        if self.score.fit is not None:
            scores = scale_rows(self.score.design(chunk), chunk[self.score.derived("residual")])
            sums[ranges + self.summaries :] = scores.T @ weights
        return sums


def scale_rows(x: Any, factors: Floats) -> Any:
    """A dense or sparse matrix with each row multiplied by its factor."""
    return sparse.diags_array(factors) @ x if sparse.issparse(x) else x * factors[:, None]


def cross_products(blocks: Sequence[Any]) -> Floats:
    """X'X, where X is the blocks side by side."""
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    products = np.empty((edges[-1], edges[-1]))
    for i, left in enumerate(blocks):
        for j, right in enumerate(blocks[i:], i):
            own, other = slice(edges[i], edges[i + 1]), slice(edges[j], edges[j + 1])
            products[own, other] = product = dense(left.T @ right)
            products[other, own] = product.T
    return products


def feature_sums(chunk: Chunk, features: Sequence[Features]) -> Floats:
    """Fold kernel: (D, R) for all scores."""
    return np.vstack([own.sums(chunk) for own in features])


def _add_slots(
    sums: dict[str, Floats], chunk: Chunk, slots: Integers, features: Sequence[Features]
) -> None:
    _add_by_code(sums["features"], chunk.partition, slots, features)


def slot_features(session: Session, sample: Sample, features: Sequence[Features]) -> Floats:
    """(slots, D) the features summed within each bucket or cluster."""
    shapes = {"features": (sum(own.size for own in features),)}
    return session.slot_sums(shapes, _add_slots, features, sample=sample)["features"]


def _blocks(rows: Partition, features: Sequence[Features]) -> list[Any]:
    return [block for own in features for block in own.blocks(rows)]


def _row_products(chunk: Chunk, features: Sequence[Features]) -> Floats:
    return cross_products(_blocks(chunk.partition, features))


def _add_by_code(
    sums: Floats, rows: Partition, codes: Integers, features: Sequence[Features]
) -> None:
    first, codes = 0, read_only(codes)
    for block in _blocks(rows, features):
        add_by_code(sums, codes, entries(block), first, block.shape[1], sparse.issparse(block))
        first += block.shape[1]


def _add_chunk(sums: Floats, chunk: Chunk, features: Sequence[Features]) -> None:
    _add_by_code(sums, chunk.partition, chunk.units, features)


def _whole_cluster_products(chunk: Chunk, features: Sequence[Features], size: int) -> Floats:
    order = np.argsort(chunk.units, kind="stable")
    codes = np.cumsum(np.diff(chunk.units[order], prepend=-1) > 0) - 1
    products, unfinished = np.zeros((size, size)), np.zeros(size)
    step = max(CLUSTER_CELLS // size, 1)
    for start in range(0, chunk.rows, step):
        check_interrupt()
        # The first row of `sums` continues the cluster that the previous slice ended in.
        local = codes[start : start + step] - codes[max(start - 1, 0)]
        sums = np.zeros((local[-1] + 1, size))
        sums[0] = unfinished
        _add_by_code(sums, chunk.partition.take(order[start : start + step]), local, features)
        products += sums[:-1].T @ sums[:-1]
        unfinished = sums[-1]
    return products + np.outer(unfinished, unfinished)


def _with_clusters(partition: Partition) -> Partition:
    return partition.with_arrays(cluster=partition.units)


def _drawn_sums(features: Sequence[Features], sample: Sample) -> Replicates:
    return Replicates({"sums": sample.fold(feature_sums, features).T})


def feature_covariance(session: Session, sample: Sample, features: Sequence[Features]) -> Floats:
    """(D, D) the sum over rows, or over clusters, of the outer products of their features.

    Under a survey design it is the covariance of their sums over that design's replicates.
    """
    if session.resampling.survey_design:
        statistic, count = partial(_drawn_sums, features), max(session.resampling.draws, 200)
        sums = session.bootstrap(statistic, sample=sample, stage="sums", count=count, aside=True)
        return np.atleast_2d(np.cov(sums["sums"].T))
    size = sum(own.size for own in features)
    if not sample.clustered:
        return sample.fold(_row_products, features)
    if sample.unit_count * size <= CLUSTER_CELLS:
        start = partial(np.zeros, (sample.unit_count, size))
        by_cluster = sample.fold_into(start, _add_chunk, features)
        return by_cluster.T @ by_cluster
    grouped = sample.transform(_with_clusters).regroup("cluster")
    return grouped.fold(_whole_cluster_products, features, size, chunk_rows=WHOLE)
