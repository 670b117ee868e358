"""The weighted bootstrap of sections 3.4 and 4.3: refit each score, then trace its curve."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.kernels.roc_curves import tally, trace_tallies, trace_unsorted, transpose_to
from shardstrap.methods.roc.histogram import CELL_BYTES, Resolution, rank_by_refining
from shardstrap.methods.roc.ranking import Ranking, Targets
from shardstrap.methods.roc.scores import Score, Values, share_above, weight_between

Floats = NDArray[np.float64]

# Past this size, more replicates at once save nothing, as long as there are enough to vectorise.
_USEFUL_BYTES = 2**28
_USEFUL_REPLICATES = 8


class Tracer(Protocol):
    """A way to trace the curves of some replicates."""

    @property
    def replicate_bytes(self) -> int: ...

    def __call__(self, sample: Sample, values: Values, targets: Targets) -> tuple[Floats, Floats]:
        """(R, G + A) curves and areas, and (R, A) bounds on the areas' errors."""


@dataclass(frozen=True)
class FixedOrder:
    """For a fixed score, sorted once: `codes` names each row's 2 x cell + class."""

    codes: str
    cells: int

    @property
    def replicate_bytes(self) -> int:
        return 16 * self.cells

    def _add(self, totals: Floats, chunk: Chunk) -> None:
        tally(chunk[self.codes], chunk.weights, totals)

    def __call__(self, sample: Sample, values: Values, targets: Targets) -> tuple[Floats, Floats]:
        totals = sample.fold_into(partial(np.zeros, (2 * self.cells, sample.replicates)), self._add)
        out = np.empty((sample.replicates, targets.size))
        trace_tallies(np.require(totals, requirements="W"), *targets.arrays, out)
        return out, np.zeros((len(out), len(targets.spans)))


class _Gathered:
    """Scores and weights, (2, R, n), with the rarer class in the first columns."""

    def __init__(self, replicates: int, n: int, rare_label: float) -> None:
        self.rows = np.empty((2, replicates, n))
        self.rare_label = rare_label
        self.front, self.back = 0, n  # The columns between them are still free.

    def add(self, chunk: Chunk, values: Values) -> None:
        rare = chunk["y"] == self.rare_label
        count = int(np.count_nonzero(rare))
        places = np.empty(chunk.rows, np.int64)
        places[rare] = np.arange(self.front, self.front + count)
        places[~rare] = np.arange(self.back - (chunk.rows - count), self.back)
        transpose_to(values(chunk), places, self.rows[0])
        transpose_to(chunk.weights, places, self.rows[1])
        self.front, self.back = self.front + count, self.back - (chunk.rows - count)

    def merge(self, other: "_Gathered") -> "_Gathered":
        _, replicates, n = self.rows.shape
        both = _Gathered(replicates, n, self.rare_label)
        for side in (self, other):
            front, back = both.front + side.front, both.back - (n - side.back)
            both.rows[..., both.front : front] = side.rows[..., : side.front]
            both.rows[..., back : both.back] = side.rows[..., side.back :]
            both.front, both.back = front, back
        return both


@dataclass(frozen=True)
class MovingOrder:
    """For a fitted score whose values fit in memory: order the rows anew in each replicate."""

    n: int
    rare_positive: bool
    low: float
    high: float

    @classmethod
    def near(cls, ranking: Ranking, n: int, *, rare_positive: bool) -> "MovingOrder":
        """Expect most of the rarer class where it lies in the full sample."""
        rates = ranking.true_rates if rare_positive else ranking.false_rates
        first, last = np.searchsorted(-rates[1:-1], [-0.99, -0.01])
        low, high = float(ranking.high[first]), float(ranking.low[last])
        margin = 0.25 * abs(high - low) + 1e-6 * abs(high) or 1.0
        return cls(n, rare_positive, min(low, high) - margin, max(low, high) + margin)

    @property
    def replicate_bytes(self) -> int:
        return 16 * self.n

    def __call__(self, sample: Sample, values: Values, targets: Targets) -> tuple[Floats, Floats]:
        start = partial(_Gathered, sample.replicates, self.n, float(self.rare_positive))
        gathered = sample.fold_into(start, _Gathered.add, values)
        scores, weights = np.require(gathered.rows, requirements="W")
        out = np.empty((sample.replicates, targets.size))
        shape = gathered.front, self.rare_positive, self.low, self.high
        trace_unsorted(scores, weights, *shape, *targets.arrays, out)
        return out, np.zeros((len(out), len(targets.spans)))


@dataclass(frozen=True)
class Refined:
    """For any score when no process may hold all rows: the areas come with an error bound."""

    resolution: Resolution

    @property
    def replicate_bytes(self) -> int:
        return CELL_BYTES * self.resolution.first.cells

    def __call__(self, sample: Sample, values: Values, targets: Targets) -> tuple[Floats, Floats]:
        out = np.empty((sample.replicates, targets.size))
        errors = np.zeros((len(out), len(targets.spans)))
        rankings = rank_by_refining(sample, values, targets, self.resolution)
        for r in reversed(range(len(out))):
            ranking = rankings.pop()
            out[r] = ranking.trace(targets)
            if not np.isnan(out[r, 0]):
                errors[r] = ranking.area_errors(targets.spans).sum(axis=1)
        return out, errors


def cutoff_rates(sample: Sample, values: Values, thresholds: Floats) -> Floats:
    """(R, 3 x cutoffs) TP, FP and TP - FP at the first cutoff, then at the next."""
    if not len(thresholds):
        return np.empty((sample.replicates, 0))
    false, true = share_above(sample.fold(weight_between, values, thresholds)).swapaxes(0, 1)
    return np.stack([true, false, true - false], axis=2).reshape(sample.replicates, -1)


@dataclass(frozen=True)
class RefitStatistic:
    """All scores under one set of weights, so that their differences are paired."""

    scores: tuple[Score, ...]
    tracers: tuple[Tracer, ...]
    targets: Targets
    memory: int

    def __call__(self, sample: Sample) -> Replicates:
        failures: list[str | None] = [None] * sample.replicates
        traces, errors, rates = [], [], []
        for score, tracer in zip(self.scores, self.tracers, strict=True):
            values = score.values
            if score.fit is not None:
                # A direction that a replicate no longer identifies moves only rows without
                # weight, so its curve is still defined.
                refit = score.fit.refit(sample)
                failed = [reason is not None for reason in refit.failures]
                failures = [old or new for old, new in zip(failures, refit.failures, strict=True)]
                stand_in = score.fit.coefficients[:, None]
                values = Values(score.array, np.where(failed, stand_in, refit.coefficients))
            trace, error = self._trace_in_groups(sample, tracer, values)
            traces.append(trace)
            errors.append(error)
            rates.append(cutoff_rates(sample, values, score.thresholds))
        for r in np.flatnonzero(np.isnan(traces[0][:, 0])):
            failures[r] = "one class of the outcome got no weight"
        points = len(self.targets.grid)
        draws = {
            "curve": np.hstack([trace[:, :points] for trace in traces]),
            "area": np.hstack([trace[:, points:] for trace in traces]),
            "area_error": np.hstack(errors),
        }
        if any(score.cutoffs for score in self.scores):
            draws["rate"] = np.hstack(rates)
        return Replicates(draws, failures)

    def _trace_in_groups(
        self, sample: Sample, tracer: Tracer, values: Values
    ) -> tuple[Floats, Floats]:
        useful = max(_USEFUL_BYTES // tracer.replicate_bytes, _USEFUL_REPLICATES)
        size = max(min(self.memory // tracer.replicate_bytes, useful), 1)
        if size >= sample.replicates:
            return tracer(sample, values, self.targets)
        pieces = []
        for group in np.array_split(np.arange(sample.replicates), -(-sample.replicates // size)):
            chosen = None if values.coefficients is None else values.coefficients[:, group]
            pieces.append(tracer(sample.select(group), Values(values.array, chosen), self.targets))
        traces, errors = zip(*pieces, strict=True)
        return np.vstack(traces), np.vstack(errors)
