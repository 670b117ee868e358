"""Where prepared partitions are kept: in scratch files, or in the cluster's object store."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from shardstrap.data.storage import Location
from shardstrap.engine.executors.base import Executor, Handle
from shardstrap.engine.interrupt import check_interrupt
from shardstrap.engine.part_files import read_part, write_part
from shardstrap.engine.parts import Part
from shardstrap.engine.progress import progress
from shardstrap.engine.scheduling import Launch, run_tasks, task

#: `producer(*inputs)` does the work that its outputs share, and returns a maker of the i-th.
Producer = Callable[..., Callable[[int], Part]]


@dataclass(frozen=True)
class StoredPart:
    """A partition that the driver can name but never loads."""

    place: Location | Handle
    rows: int


@dataclass(frozen=True)
class Job:
    """Makes `count` partitions from its inputs: stored partitions, or plain values."""

    inputs: tuple[Any, ...]
    count: int = 1


def load(value: Any) -> Any:
    """On a worker: the part behind a stored partition's place. Anything else is left as it is."""
    return read_part(value) if isinstance(value, Location) else value


def _write(producer: Producer, targets: list[Location], *inputs: Any) -> list[int]:
    make, rows = producer(*map(load, inputs)), []
    for index, target in enumerate(targets):
        check_interrupt()
        part = make(index)
        write_part(part, target)
        rows.append(part.rows)
    return rows


def _hold(producer: Producer, index: int, *inputs: Any) -> Part:
    return producer(*inputs)(index)


def _rows(part: Part) -> list[int]:
    return [part.rows]


class PartStore:
    """Has the workers make partitions, as files in `folder` or, without one, as task results."""

    def __init__(self, executor: Executor, window: int, folder: Location | None) -> None:
        self.executor = executor
        self.window = window
        self.folder = folder

    def make(self, label: str, producer: Producer, jobs: Sequence[Job]) -> list[list[StoredPart]]:
        """Every job's partitions."""
        executor, shared = self.executor, self.executor.share(producer)
        places: list[list[Location | Handle]] = []
        rows: dict[int, list[int]] = {}

        def hold(index: int, inputs: list[Any]) -> list[Handle]:
            held = executor.submit(_hold, shared, index, *inputs)
            places.append([held])
            return [held, executor.submit(_rows, held)]

        def launches() -> Iterator[Launch]:
            for job in jobs:
                inputs = [i.place if isinstance(i, StoredPart) else i for i in job.inputs]
                if self.folder is None:
                    yield from (partial(hold, index, inputs) for index in range(job.count))
                    continue
                targets = [self.folder / f"{uuid.uuid4().hex}.arrow" for _ in range(job.count)]
                places.append([*targets])
                yield task(executor, _write, shared, targets, *inputs)

        with progress(label, sum(job.count for job in jobs)) as advance:

            def receive(number: int, counts: list[int]) -> None:
                rows[number] = counts
                advance(len(counts))

            run_tasks(executor, launches(), self.window, receive)
        made = (
            StoredPart(place, count)
            for number, group in enumerate(places)
            for place, count in zip(group, rows[number], strict=True)
        )
        return [[next(made) for _ in range(job.count)] for job in jobs]

    def discard(self, parts: Sequence[StoredPart]) -> None:
        """Free partitions early. Task results go when their handles do."""
        for part in parts:
            if isinstance(part.place, Location):
                part.place.remove()
