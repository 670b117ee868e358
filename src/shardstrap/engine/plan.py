"""The planner: from a method's needs and a memory budget to a layout, shards and projections."""

from dataclasses import asdict, dataclass
from math import ceil, inf
from typing import Any

from shardstrap.engine.compute import Compute, format_bytes
from shardstrap.engine.sample import KEPT_CELLS
from shardstrap.errors import PlanError
from shardstrap.phrases import counted

#: The engine's own bytes in a prepared row: its unit and its sampling weight.
ROW_OVERHEAD = 16
_LARGEST_PARTITION = 64 * 10**6
# Parsing a partition and building its design hold several copies of it for a moment.
_PARTITION_COPIES = 6
# A resident sample is held twice while it is built or transformed.
_RESIDENT_COPIES = 2
# The driver keeps parsed columns both whole and as the kept rows. Reading them takes twice that.
_HELD_COPIES = 2
# A kept weight may come with a few remembered values, in up to two views of the block.
_KEPT_CELL_BYTES = 64
_CLUSTER_LABEL_BYTES = 64
_MOST_CONCURRENT_BLOCKS = 32
# A core's nanoseconds for each byte of a prepared row: to read, prepare and fit it, and for one
# replicate in one pass. They come from the logit in benchmarks/speed/scale.py.
_SETUP_NANOSECONDS, _PASS_NANOSECONDS = 12, 0.036
# Linear draws are suggested when the run takes this long, and they would be so many times faster.
_LONG_SECONDS, _WORTHWHILE_GAIN, _AUDITED_DRAWS = 60, 3, 8
# The driver spends about a millisecond on each task, so a fold has more than so many only if
# each gets so many partitions.
_FOLD_TASKS, _PARTITIONS_WORTH_A_TASK = 256, 8
# A block's fold has more than so many only if each lasts so long for every worker to be fed.
_BLOCK_TASKS, _SECONDS_FOR_A_WORKER = 128, 0.002


@dataclass(frozen=True)
class Stage:
    """Sharded work besides the bootstrap itself, shown in the plan."""

    name: str
    count: int
    block: int
    note: str = ""


@dataclass(frozen=True)
class Workload:
    """What a method tells the planner.

    Attributes
    ----------
    row_bytes
        Bytes in one prepared row.
    replicate_bytes, fixed_bytes
        A task's working memory for each replicate in its block, and besides.
    resident_replicate_bytes
        Takes the place of `replicate_bytes` in the resident layout, where given.
    resident_row_bytes
        Bytes more for each row in the resident layout, such as for a table with a row for each.
    passes, setup_passes
        Typical folds for one block of replicates, and for the point estimate.
    block
        Replicates that are best done at once.
    whole_sample
        If the method cannot be partitioned: why, and what to do instead.
    draws
        Replicates, if not those of the resampling: zero for analytic inference.
    nanoseconds
        A core's time for one row and replicate, if `passes` and `row_bytes` give no good guess.
    could_be_linear
        Whether `linear=True` is allowed and was not asked for.
    """

    row_bytes: int
    replicate_bytes: int = 0
    fixed_bytes: int = 0
    passes: int = 1
    setup_passes: int = 1
    block: int = 32
    whole_sample: str | None = None
    draws: int | None = None
    stages: tuple[Stage, ...] = ()
    resident_replicate_bytes: int | None = None
    resident_row_bytes: int = 0
    nanoseconds: float | None = None
    could_be_linear: bool = False


@dataclass(frozen=True)
class Extent:
    """What the profile found: each partition's rows, clusters (or None), and what reading costs.

    `bytes_to_read` is for all the passes over the source together. `held_bytes` are the columns
    that the driver has parsed and keeps.
    """

    partition_rows: tuple[int, ...]
    clusters: int | None
    bytes_to_read: int
    source_passes: int
    held_bytes: int = 0


@dataclass(frozen=True)
class Plan:
    """How an analysis will run. Memory is in bytes, besides Python and its libraries."""

    layout: str
    executor: str
    workers: int
    rows: int
    draws: int
    block: int
    shards: int
    partitions: int
    partition_rows: int
    #: Blocks in progress at once, and the tasks that share one fold of a block.
    concurrent_blocks: int
    groups: int
    passes: int
    setup_passes: int
    source_passes: int
    bytes_to_read: int
    prepared_bytes: int
    #: Of prepared partitions, from storage beyond the workers' own memory and disks.
    prepared_bytes_to_read: int
    memory_budget: int
    projected_memory: int
    kept_cells: int
    stages: tuple[Stage, ...]
    #: A rough guess at the processor time, and at what it would be with linear draws, if far less.
    core_seconds: float = 0.0
    linear_core_seconds: float | None = None
    #: Where the partitions are kept, in words.
    kept: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The plan as JSON values."""
        shown = {**asdict(self), "stages": [asdict(stage) for stage in self.stages]}
        del shown["kept_cells"], shown["kept"]
        return shown

    def describe(self) -> str:
        """The plan for people."""
        shards = f"{self.shards:,}: {self.draws:,} draws in blocks of {self.block:,}"
        layout, reading = self.layout, f"{format_bytes(self.bytes_to_read)} of source"
        if self.layout == "partitioned":
            layout += f", {self.partitions:,} partitions of up to {self.partition_rows:,} rows"
            shards += f" x {self.groups:,} groups of partitions"
            layout += f", kept {self.kept}" if self.kept else ""
        if self.prepared_bytes_to_read:
            reading += f", then {format_bytes(self.prepared_bytes_to_read)} of prepared partitions"
        lines = [
            ("rows", f"{self.rows:,} ({format_bytes(self.prepared_bytes)} prepared)"),
            ("layout", layout),
            ("executor", f"{self.executor}, {counted(self.workers, 'worker')}"),
            ("shards", shards if self.draws else "none"),
            *(
                (s.name, f"{s.count:,} in {ceil(s.count / s.block):,} shards. {s.note}".strip())
                for s in self.stages
            ),
            (
                "passes",
                f"{self.source_passes} over the source, about {self.setup_passes} for the "
                f"estimate and {self.passes} for each block",
            ),
            ("bytes to read", reading),
            (
                "projected memory",
                f"{format_bytes(self.projected_memory)} a worker, "
                f"of {format_bytes(self.memory_budget)}",
            ),
        ]
        lines.append(("processor time", f"roughly {_core_time(self.core_seconds)}"))
        if self.linear_core_seconds is not None:
            faster = _core_time(self.linear_core_seconds)
            lines.append(("", f"Set linear = true in the resampling to make it roughly {faster}."))
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)

    def __str__(self) -> str:
        return self.describe()


def partition_bytes(memory: int) -> int:
    """The size of a parsed partition, and of a prepared partition, under this budget."""
    return max(min(memory // 16, _LARGEST_PARTITION), 1)


def fold_tasks(partitions: int, window: int, *, seconds: float = inf, workers: int = 1) -> int:
    """The most tasks among which one fold is worth sharing.

    A block's fold gives its processor `seconds`, and the `workers` that the driver must keep fed.
    """
    worthwhile = max(partitions // _PARTITIONS_WORTH_A_TASK, _FOLD_TASKS)
    fed = max(seconds / (_SECONDS_FOR_A_WORKER * workers), _BLOCK_TASKS)
    return int(min(partitions, window, worthwhile, fed))


def _block_for(preferred: int, draws: int, workers: int) -> int:
    """Smaller blocks if workers would idle, in multiples of the vector width."""
    return max(min(preferred, draws, 8 * ceil(draws / workers / 8)), 1)


def make_plan(
    workload: Workload,
    extent: Extent,
    compute: Compute,
    *,
    draws: int,
    scheme: str,
    workers: int,
    window: int,
    memory: int,
) -> Plan:
    """The resident plan if it fits and is allowed, else the partitioned one, else a refusal."""
    n, draws = sum(extent.partition_rows), draws if workload.draws is None else workload.draws
    row_bytes = workload.row_bytes + ROW_OVERHEAD
    # The local executor's workers share their process, and so these, with the driver.
    held = _HELD_COPIES * extent.held_bytes // workers if compute.executor == "local" else 0
    fixed = held + workload.fixed_bytes + _CLUSTER_LABEL_BYTES * (extent.clusters or 0)

    def fitted(base: int, each: int, span: int, preferred: int) -> tuple[int, int]:
        """The largest block within the budget, if any is, and its projected memory."""
        if scheme == "multinomial":  # A byte for each count.
            each += extent.clusters or span
        block = compute.block or max(min(preferred, (memory - base) // max(each, 1)), 1)
        block = block if compute.block or block == preferred or block < 8 else block // 8 * 8
        return block, base + block * each

    each = workload.resident_replicate_bytes
    block, projected = fitted(
        fixed + n * (_RESIDENT_COPIES * row_bytes + workload.resident_row_bytes),
        workload.replicate_bytes if each is None else each,
        n,
        _block_for(workload.block, draws, workers),
    )
    resident = compute.layout == "resident" or (compute.layout == "auto" and projected <= memory)
    if not resident and workload.whole_sample:
        cause = (
            "The layout is set to 'partitioned'."
            if compute.layout == "partitioned"
            else f"The sample needs {_shortfall(projected, memory)}."
        )
        raise PlanError(f"{cause} {workload.whole_sample}")

    rows, partitions, base, kept = n, 1, fixed, 0
    if resident:
        kept = min(KEPT_CELLS, max(memory - projected, 0) // _KEPT_CELL_BYTES)
        projected += _KEPT_CELL_BYTES * n * block if n * block <= kept else 0
    else:
        rows = max(partition_bytes(memory - held) // row_bytes, 1)
        rows = min(compute.partition_rows or rows, max(extent.partition_rows))
        partitions = sum(ceil(count / rows) for count in extent.partition_rows)
        base += _PARTITION_COPIES * rows * row_bytes
        # Twice the replicates for each read of a partition, unless that would idle workers.
        preferred = _block_for(2 * workload.block, draws, ceil(workers / partitions))
        block, projected = fitted(base, workload.replicate_bytes, rows, preferred)
    if projected > memory:
        remedies = [f"Raise `memory` to {format_bytes(projected * 1.02)}"]
        remedies += ["set layout to 'auto'"] if resident else []
        remedies += [f"lower `{n}`" for n in ("block", "partition_rows") if getattr(compute, n)]
        raise PlanError(
            f"The {'resident' if resident else 'partitioned'} plan needs "
            f"{_shortfall(projected, memory)}. {', or '.join(remedies)}."
        )

    pace = workload.nanoseconds or _PASS_NANOSECONDS * workload.passes * row_bytes
    blocks = ceil(draws / block)
    concurrent, groups = max(min(blocks, window), 1), 1
    if not resident:
        fold_seconds = n * block * pace / max(workload.passes, 1) / 1e9
        widest = fold_tasks(partitions, window, seconds=fold_seconds, workers=workers)
        # As few blocks at once as keep every core busy, so that they finish, and are checkpointed,
        # one after another. Two hide the driver's turn between folds.
        enough = max(2, ceil(1.25 * workers / widest), ceil(window / partitions))
        room = (memory - fixed) // max(projected - base, 1)
        concurrent = max(min(concurrent, enough, room, _MOST_CONCURRENT_BLOCKS), 1)
        if blocks:
            concurrent = ceil(blocks / ceil(blocks / concurrent))  # Waves of equal size.
        groups = min(partitions, max(window // concurrent, 1), max(widest, workers // concurrent))
    seconds, linear = (
        n * (_SETUP_NANOSECONDS * row_bytes + pace * refits) / 1e9
        for refits in (draws, _AUDITED_DRAWS)
    )
    suggested = workload.could_be_linear and seconds > max(_LONG_SECONDS, _WORTHWHILE_GAIN * linear)
    folds = workload.setup_passes + blocks * workload.passes
    return Plan(
        layout="resident" if resident else "partitioned",
        executor=compute.executor,
        workers=workers,
        rows=n,
        draws=draws,
        block=block,
        shards=blocks * groups,
        partitions=partitions,
        partition_rows=rows,
        concurrent_blocks=concurrent,
        groups=groups,
        passes=workload.passes,
        setup_passes=workload.setup_passes,
        source_passes=extent.source_passes,
        bytes_to_read=extent.bytes_to_read,
        prepared_bytes=n * row_bytes,
        prepared_bytes_to_read=0 if resident else folds * n * row_bytes,
        memory_budget=memory,
        projected_memory=max(projected, 2 * held),
        kept_cells=kept,
        stages=workload.stages,
        core_seconds=seconds,
        linear_core_seconds=linear if suggested else None,
    )


def _core_time(seconds: float) -> str:
    unit, size = (
        ("hours", 3600) if seconds >= 3600 else ("minutes", 60) if seconds >= 60 else ("seconds", 1)
    )
    return f"{float(f'{max(seconds / size, 0.1):.2g}'):,g} core-{unit}"


def _shortfall(projected: int, memory: int) -> str:
    return f"{format_bytes(projected)} a worker, and `memory` is {format_bytes(memory)}"
