"""One analysis in progress: what a method's `run` is given."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any, Literal

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.data.profile.first_pass import Profile
from shardstrap.engine.checkpoints import Checkpoints
from shardstrap.engine.executors.base import Executor, Handle
from shardstrap.engine.executors.local import LocalExecutor
from shardstrap.engine.linear import (
    SUMS_BLOCK,
    LinearDraws,
    linear_statistic,
    simulated_draws,
    slot_sums,
)
from shardstrap.engine.partitions.rows import PartitionedRows
from shardstrap.engine.plan import Plan
from shardstrap.engine.progress import progress
from shardstrap.engine.replicates import Draws, Reducer, Replicates, describe_failures
from shardstrap.engine.sample import Sample, resident_sample
from shardstrap.engine.shards import run_blocks
from shardstrap.engine.site import Site
from shardstrap.engine.weights.blocks import MULTIPLIER_SCHEMES, LeftOut
from shardstrap.engine.weights.designs import STRATIFIED_UNIT, Independent, Replicated
from shardstrap.engine.weights.keys import hash_labels
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import RunError
from shardstrap.storage import Location

Statistic = Callable[[Sample], Replicates]

_LEAST_ROWS_IN_A_SLOT, _SUM_COPIES = 4, 4
_SCHEMES_WITH_ZEROS = ("multinomial", "poisson", "two_point")


def _replicate(
    statistic: Statistic, scheme: str, seed: int, sample: Sample, block: range
) -> Replicates:
    return statistic(sample.resampled(scheme, seed, block))


def _left_out(statistic: Statistic, groups: Integers, sample: Sample, block: range) -> Replicates:
    return statistic(sample.weighted(LeftOut(groups, tuple(block))))


class Session:
    """The prepared sample, and the means to bootstrap on it.

    Attributes
    ----------
    sample
        The view for the point estimate: R = 1, with sampling weights only.
    memory
        Each worker's budget in bytes.
    """

    def __init__(
        self,
        site: Site,
        profile: Profile,
        plan: Plan,
        resampling: Resampling,
        sample: Sample,
        fingerprint: str,
    ) -> None:
        self.profile = profile
        self.plan = plan
        self.resampling = resampling
        self.sample = sample
        self.memory = plan.memory_budget
        self.notes: list[str] = []
        self.failures: dict[int, str] = {}
        self.computed = self.resumed = 0
        self.seconds = {"prepare": 0.0, "bootstrap": 0.0}
        self._site = site
        self._fingerprint = fingerprint
        self._shared: list[tuple[Sample, Handle]] = []

    def scale(self, preferred: Literal["iqr", "sd"]) -> Literal["iqr", "sd"]:
        """How to take errors from the draws. A survey's own formula is their standard deviation."""
        return "sd" if self.resampling.surveyed else preferred

    def bootstrap(
        self,
        statistic: Statistic,
        *,
        sample: Sample | None = None,
        stage: str = "draws",
        block: int | None = None,
        count: int | None = None,
        aside: bool = False,
    ) -> Draws:
        """`statistic` of every replicate's view of the sample, a block at a time.

        `stage` names the checkpoints, so each call in one analysis needs its own. `count`
        takes the place of the number of draws. Replicates made `aside` do not count as
        draws, and any number of them may fail.
        """
        sample, resampling = sample or self.sample, self.resampling
        assert resampling.scheme is not None
        function = partial(_replicate, statistic, resampling.scheme, resampling.seed)
        if isinstance(sample.design, Replicated):
            return self._replicated(function, sample, sample.design, stage, block)
        return self._on_sample(
            function, sample, count or resampling.draws, stage, block, aside=aside
        )

    def leave_out(
        self,
        statistic: Statistic,
        groups: Integers,
        *,
        sample: Sample | None = None,
        stage: str = "leave_out",
    ) -> Draws:
        """`statistic` without each group of units in turn: see `inference.units.Units.groups`.

        Any number of these replicates may fail, and they do not count as draws. There are none
        under a design whose own weights allow for few units.
        """
        if not (sample or self.sample).design.leaves_out:
            return Draws({}, {}, 0)
        function = partial(_left_out, statistic, groups)
        stage = f"{stage}/{blake2b(groups.tobytes(), digest_size=4).hexdigest()}"
        count = int(groups.max()) + 1
        return self._on_sample(function, sample or self.sample, count, stage, None, aside=True)

    def worth_summing(self, width: int, sample: Sample | None = None) -> bool:
        """Whether `width` sums for each slot are much smaller than the rows, and fit in memory."""
        sample = sample or self.sample
        slots = sample.slot_count
        if slots is None or slots * width * _SUM_COPIES * 8 > self.memory:
            return False
        return self.resampling.linear or _LEAST_ROWS_IN_A_SLOT * slots <= sample.n

    def slot_sums(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        kernel: Callable[..., object],
        *arguments: Any,
        sample: Sample | None = None,
    ) -> dict[str, Floats]:
        """Sums by slot, in one fold: see `engine.linear.slot_sums`."""
        return slot_sums(sample or self.sample, self.resampling.seed, shapes, kernel, *arguments)

    def of_slots(self, sums: Mapping[str, Floats], sample: Sample | None = None) -> Sample:
        """A small sample with one row for each slot, which gets that slot's bootstrap weights."""
        design = (sample or self.sample).design.of_slots(self.resampling.seed)
        numbers = np.arange(len(next(iter(sums.values()))))
        return replace(resident_sample({**sums, STRATIFIED_UNIT: numbers}), design=design)

    def linear(
        self,
        estimates: Mapping[str, Floats],
        influence: Mapping[str, Floats],
        exact: Statistic | None,
        *,
        sample: Sample | None = None,
        stage: str = "draws",
    ) -> LinearDraws:
        """Draws of (...) estimates from each slot's (slots, ...) influence, and their audit.

        Without `exact` there is no audit: the values are sums, whose linear draws are exact.
        """
        centre = float(self.resampling.scheme not in MULTIPLIER_SCHEMES)
        statistic = partial(linear_statistic, dict(estimates), centre)
        slots = self.of_slots(influence, sample)
        draws = self.bootstrap(statistic, sample=slots, stage=stage, block=SUMS_BLOCK)
        count = min(self.resampling.audit, self.resampling.draws)
        if exact is None or not count:
            return LinearDraws(draws, Draws({}, {}, 0))
        refits = self.bootstrap(exact, sample=sample, stage="audit", count=count, aside=True)
        return LinearDraws(draws, refits)

    def _replicated(
        self,
        function: Callable[[Sample, range], Replicates],
        sample: Sample,
        design: Replicated,
        stage: str,
        block: int | None,
    ) -> Draws:
        found = self._on_sample(function, sample, design.count + 1, stage, block, aside=True)
        if found.failures:
            raise RunError(
                f"{len(found.failures):,} of the survey's {design.count:,} replicates failed, and "
                f"its variance formula needs them all: {describe_failures(found.failures)}. "
                "Simplify the model, or merge rare levels."
            )
        estimates = {name: values[-1] for name, values in found.values.items()}
        own = Draws({name: values[:-1] for name, values in found.values.items()}, {}, design.count)
        resampling = self.resampling
        return simulated_draws(estimates, own, design.scale, resampling.draws, resampling.seed)

    def _on_sample(
        self,
        function: Callable[[Sample, range], Replicates],
        sample: Sample,
        count: int,
        stage: str,
        block: int | None,
        *,
        aside: bool = False,
    ) -> Draws:
        block = self._site.compute.block or block or self.plan.block
        work = partial(self._run, function, count, stage, block, aside=aside)
        if not isinstance(sample.rows, PartitionedRows):
            return work(self._site.executor, self._site.window, lambda: [self._share(sample)])
        # The statistic runs here, in a thread for each block, and its folds become tasks.
        narrowed = replace(sample, rows=replace(sample.rows, lanes=self.plan.groups))
        threads = LocalExecutor(self.plan.concurrent_blocks)
        try:
            return work(threads, self.plan.concurrent_blocks, lambda: [narrowed])
        finally:
            threads.close()

    def shards(
        self, function: Callable[[range], Replicates], count: int, *, stage: str, block: int
    ) -> Draws:
        """Checkpointed work that needs no rows: `function` of blocks of `range(count)`."""
        return self._run(
            function, count, stage, block, self._site.executor, self._site.window, list
        )

    def resident(self, arrays: Mapping[str, Any], *, labels: Any = None) -> Sample:
        """A small sample of independent rows made from summaries, such as one row per cluster.

        Under a `key`, a row's weight follows its entry in `labels`.
        """
        sample = resident_sample(arrays)
        names = hash_labels(labels) if self.resampling.key and labels is not None else None
        design = Independent(self.resampling.bucket_count(sample.unit_count), names=names)
        return replace(sample, design=design)

    def output(self, name: str) -> Location:
        """A fresh folder that workers can write row-level results to, and that outlives the run."""
        return self._site.output(self._fingerprint, name)

    def _share(self, sample: Sample) -> Handle:
        for known, handle in self._shared:
            if known is sample:
                return handle
        self._shared.append((sample, self._site.executor.share(sample)))
        return self._shared[-1][1]

    def _run(
        self,
        function: Callable[..., Replicates],
        count: int,
        stage: str,
        block: int,
        executor: Executor,
        window: int,
        inputs: Callable[[], Sequence[Any]],
        *,
        aside: bool = False,
    ) -> Draws:
        started = time.perf_counter()
        advice = "Simplify the model, or raise max_failed to go on without them."
        if self.resampling.scheme in _SCHEMES_WITH_ZEROS and not self.resampling.stratified:
            advice = "Use exponential weights (scheme='exponential'), which leave no row out."
        reducer = Reducer(count, None if aside else self.resampling.max_failed, advice)
        folder = self._site.checkpoint
        store = Checkpoints(folder / self._fingerprint / stage) if folder else None
        for replicates, shard in store.load(count) if store else ():
            reducer.add(replicates.start, replicates.stop, shard)
        blocks = reducer.missing(block)
        missing = sum(map(len, blocks))
        if not aside:
            self.computed += missing
            self.resumed += count - missing
        if blocks:
            label = stage.partition("/")[0].replace("_", " ").capitalize()
            under_way = block * min(window, self.plan.workers)
            pace = self.plan.core_seconds / self.plan.workers / max(self.plan.draws, 1)
            with progress(label, count, count - missing, under_way=under_way, pace=pace) as advance:

                def receive(replicates: range, shard: Replicates) -> None:
                    if store:
                        store.save(replicates, shard)
                    reducer.add(replicates.start, replicates.stop, shard)
                    advance(len(replicates))

                run_blocks(executor, window, blocks, function, inputs(), receive)
        draws = reducer.draws()
        if draws.failures and not aside:
            where = "" if stage == "draws" else f" of the stage {stage!r}"
            self.notes.append(
                f"{len(draws.failures):,} of {count:,} replicates{where} failed and are left out: "
                f"{describe_failures(draws.failures)}."
            )
        if stage == "draws":
            self.failures = draws.failures
        self.seconds["bootstrap"] += time.perf_counter() - started
        return draws
