"""A config's run: plan, run or reuse each variant, judge the results, and write them."""

from __future__ import annotations

import datetime as dt
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from shardstrap.engine.workspace import Workspace
from shardstrap.errors import ShardstrapError
from shardstrap.results.markup import one_line
from shardstrap.results.publication import check_writable
from shardstrap.runs.changes import ROW_COLUMNS, ROW_SKETCH
from shardstrap.runs.folder import load_variant, open_output, remove_superseded, write_run
from shardstrap.runs.history import History
from shardstrap.runs.manifest import CHECKPOINTS, REPORT
from shardstrap.runs.messages import Tell
from shardstrap.runs.planning import Attempt, plan_variants
from shardstrap.runs.recording import record_run
from shardstrap.storage import Location

if TYPE_CHECKING:
    from shardstrap.methods.analysis import Planned
    from shardstrap.results.result import Result
    from shardstrap.runs.config.model import Config
    from shardstrap.runs.manifest import Manifest, Results


@dataclass(frozen=True)
class Run:
    """A run that has ended. `report` is None if nothing was written."""

    manifest: Manifest
    results: Results
    report: Location | None


def perform(config: Config, out_url: str, history_url: str | None, tell: Tell) -> Run:
    """Run a config into a folder."""
    started = dt.datetime.now(dt.UTC)
    out, past = config.locate(out_url), None if history_url is None else config.locate(history_url)
    folders = {name for variant in config.variants for name in (variant.name, variant.folder)}
    earlier = open_output(out, sorted(folders), history=past is not None)
    stored = [(out, earlier)] if earlier else []
    history = None
    if past is not None:
        check_writable(past)
        history = History(past, config.date)
        stored += [(history.folder(run.id), run) for run in history.runs]

    attempts = _run_variants(config, out, stored, tell)
    results: Results = {a.variant.folder: a.result for a in attempts if a.result is not None}
    manifest = record_run(config, attempts, started, (out_url, history_url), history)
    for note in manifest.notes[len(config.notes) :]:
        tell(f"Warning: {note}")
    if not results and history is None:
        # With nothing to show, the earlier report is worth more. A history keeps that one, and
        # then the morning's report must say that the night's run failed.
        return Run(manifest, results, None)
    timeline = history.timeline(manifest) if history else []
    write_run(out, manifest, results, timeline, history.folder(manifest.id) if history else None)
    if earlier is not None:
        remove_superseded(out, earlier, manifest)
    return Run(manifest, results, out / REPORT)


def _run_variants(
    config: Config, out: Location, stored: list[tuple[Location, Manifest]], tell: Tell
) -> list[Attempt]:
    compute = config.compute
    if compute.checkpoint is None:
        compute = replace(compute, checkpoint=(out / CHECKPOINTS).url)
    told: set[tuple[str, str]] = set()
    with Workspace(compute, config.storage_options) as workspace:
        attempts = plan_variants(config, workspace, tell)
        for number, attempt in enumerate(attempts, 1):
            if (planned := attempt.planned) is None:
                continue
            began, place = time.perf_counter(), f"[{number}/{len(attempts)}] {attempt.variant}"
            try:
                attempt.result, attempt.reused_from = _find_stored(planned, stored)
                if attempt.result is None:
                    tell(f"{place}: {planned.profile.n:,} rows")
                    attempt.result = planned.run()
                    attempt.result.arrays[ROW_SKETCH] = planned.profile.row_sketch
                    columns = np.array(sorted(planned.profile.columns), object)
                    attempt.result.arrays[ROW_COLUMNS] = columns
                else:
                    tell(f"{place}: same data and options, so the result is reused")
                attempt.result.sentence()  # A result that cannot be described fails by itself.
            except Exception as error:
                attempt.fail(error, config, tell)
            else:
                for note in attempt.result.notes:
                    if (attempt.variant.name, note) not in told:
                        told.add((attempt.variant.name, note))
                        kind = "Caution" if note in attempt.result.cautions else "Note"
                        tell(one_line(f"{kind}: {attempt.variant}: {note}"))
            attempt.seconds += time.perf_counter() - began
    return attempts


def _find_stored(
    planned: Planned, stored: list[tuple[Location, Manifest]]
) -> tuple[Result | None, str | None]:
    """Return an earlier result of the same data and options, and the run that computed it."""
    # The fingerprint covers the rows that are kept; the notes tell of those that are not.
    wanted = (planned.fingerprint, planned.profile.notes, None)
    for folder, run in stored:
        for _, variant in run.variants():
            if (variant.fingerprint, variant.data_notes, variant.error) == wanted:
                with suppress(ShardstrapError):  # A copy that is damaged or gone is made again.
                    result = load_variant(folder, variant)
                    result.provenance["data"] = planned.source
                    return result, variant.reused_from or run.id
    return None, None
