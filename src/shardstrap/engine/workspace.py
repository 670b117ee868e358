"""What the analyses of one run share: the executor, opened sources, profiles, prepared samples."""

import pickle
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any, Self

from shardstrap.data.formulas.needs import Needs
from shardstrap.data.profile.first_pass import Profile, profile, run_here
from shardstrap.data.reading.files import FileSource
from shardstrap.data.reading.source import Data, Source, open_source
from shardstrap.engine.compute import Compute
from shardstrap.engine.partitions.preparation import (
    Builder,
    Preparation,
    prepare_partitioned,
    prepare_resident,
)
from shardstrap.engine.partitions.rows import PartitionedRows
from shardstrap.engine.plan import Extent, Plan, Workload, make_plan, partition_bytes
from shardstrap.engine.sample import Rows
from shardstrap.engine.seating import Seated
from shardstrap.engine.session import Session
from shardstrap.engine.site import Site
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import OptionError

# Parsed columns are kept on the driver if they take at most this share of a worker's budget.
_HELD_SHARE = 0.25


def _recipe(builder: Builder, plan: Plan) -> bytes | None:
    """A hash that is equal for builders that make the same arrays, or None if we cannot tell."""
    try:
        pickled = pickle.dumps((builder, plan.layout, plan.partition_rows, plan.kept_cells))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return blake2b(pickled).digest()


class Workspace:
    """Use it in a `with` block: leaving it stops what it started and removes its scratch data."""

    def __init__(
        self, compute: Compute | None = None, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(compute, Compute | None):
            raise OptionError(f"compute must be ss.Compute(executor=..., ...), not {compute!r}.")
        if not isinstance(storage_options, Mapping | None):
            raise OptionError("storage_options must be a dict, such as {'profile': 'research'}.")
        self.compute = compute or Compute()
        self.storage_options = storage_options
        self._site = Site(self.compute, storage_options)
        self._sources: list[tuple[Any, Source]] = []
        self._profiles: dict[tuple[int, Needs], Profile] = {}
        self._held: dict[int, int] = {}
        self._prepared: tuple[Profile, bytes | None, Rows] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._prepared = None
        self._site.close()

    def source(self, data: Any) -> Source:
        """The opened data. A path is opened once, so all analyses see the same files."""
        for known, source in self._sources:
            named = isinstance(data, str | Data) and type(known) is type(data)
            if known is data or (named and known == data):
                return source
        self._sources.append((data, open_source(data, self.storage_options)))
        return self._sources[-1][1]

    def profile(self, source: Source, needs: Needs) -> Profile:
        """The kept rows and their levels: read here if they are few, and by the workers if not."""
        key, memory = (id(source), needs), self._site.memory
        if key not in self._profiles:
            size = source.memory_estimate(list(source.roles(needs)))
            hold = self.compute.layout != "partitioned" and size <= _HELD_SHARE * memory
            self._profiles[key] = profile(
                source,
                needs,
                run=run_here if hold else self._site.map,
                hold=hold,
                partition_bytes=memory if hold else partition_bytes(memory),
                partition_rows=None if hold else self.compute.partition_rows,
            )
            if hold:
                # A frame's columns are the caller's own, and take no more of our memory.
                self._held[id(self._profiles[key])] = size * isinstance(source, FileSource)
        return self._profiles[key]

    def plan(
        self, found: Profile, seated: Seated, workload: Workload, resampling: Resampling
    ) -> Plan:
        """The plan for a profiled analysis, or a refusal."""
        rows = tuple(partition.rows for partition in found.partitions)
        passes = found.passes + (id(found) not in self._held)  # Preparing reads it once more.
        plan = make_plan(
            replace(workload, row_bytes=workload.row_bytes + seated.seating.row_bytes),
            Extent(
                rows,
                seated.clusters,
                passes * found.bytes_to_read,
                passes,
                self._held.get(id(found), 0),
            ),
            self.compute,
            draws=resampling.draws,
            scheme=str(resampling.scheme),
            workers=self._site.capacity.cores,
            window=self._site.window,
            memory=self._site.memory,
        )
        return self._site.placed(plan)

    def session(
        self,
        found: Profile,
        seated: Seated,
        preparation: Preparation[Any],
        plan: Plan,
        resampling: Resampling,
        *,
        fingerprint: str,
    ) -> Session:
        """Prepare the sample, unless the analysis before this one prepared the same."""
        started = time.perf_counter()
        builder = Builder(partial(seated.seating.partition, preparation.build))
        sample = seated.sample(seated.finish(self._rows(found, builder, plan)))
        session = Session(self._site, found, plan, resampling, sample, fingerprint)
        session.seconds["prepare"] = time.perf_counter() - started
        return session

    def _rows(self, found: Profile, builder: Builder, plan: Plan) -> Rows:
        recipe = _recipe(builder, plan)
        if self._prepared is not None:
            # Only the latest sample is kept, so that a run needs no more room than its largest.
            (last_profile, last_recipe, last), self._prepared = self._prepared, None
            if last_profile is found and recipe is not None and recipe == last_recipe:
                self._prepared = (found, recipe, last)
                return last
            if isinstance(last, PartitionedRows):
                last.store.clear()
            del last
        rows: Rows
        if plan.layout == "partitioned":
            rows = prepare_partitioned(
                found, builder, plan, self._site.partition_store(plan.prepared_bytes)
            )
        else:
            run = run_here if id(found) in self._held else self._site.map
            rows = prepare_resident(found, builder, plan, run)
        self._prepared = (found, recipe, rows)
        return rows
