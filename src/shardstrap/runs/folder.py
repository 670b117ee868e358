"""A run's folder: the results, the manifest, the report and the summaries."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from shardstrap.errors import StorageError
from shardstrap.methods.registry import load
from shardstrap.results.encoding import to_json
from shardstrap.results.publication import (
    Content,
    check_replaceable,
    check_writable,
    publish,
    withdraw,
)
from shardstrap.results.store import RESULT_RECORD, figure_views, result_content
from shardstrap.runs.history import Point
from shardstrap.runs.manifest import (
    CHECKPOINTS,
    REPORT,
    RUN_RECORD,
    RUN_VIEWS,
    SUMMARY_JSON,
    SUMMARY_MARKDOWN,
    TIMELINE,
    read_manifest,
)
from shardstrap.runs.report.page import render_report
from shardstrap.runs.report.summaries import summary_json, summary_markdown

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence

    from shardstrap.results.result import Result
    from shardstrap.runs.manifest import Manifest, Results, VariantRecord
    from shardstrap.storage import Location


def open_output(out: Location, folders: Iterable[str], *, history: bool) -> Manifest | None:
    """Refuse, before any work, a folder that the run could not write to. Return its last run."""
    check_replaceable(out, RUN_RECORD, [*RUN_VIEWS, *[TIMELINE] * history])
    for folder in folders:
        check_replaceable(out / folder, RESULT_RECORD)
    check_writable(out)
    return read_manifest(out)


def load_variant(run: Location, variant: VariantRecord) -> Result:
    """Load the result that a run's manifest describes."""
    folder = run / variant.folder
    result = load(folder.url, storage_options=folder.storage_options)
    if result.provenance.get("fingerprint") != variant.fingerprint:
        raise StorageError(
            f"{folder} no longer holds the result that {RUN_RECORD.file} describes. "
            "Run the config again."
        )
    return result


def write_run(
    out: Location,
    manifest: Manifest,
    results: Results,
    timeline: Sequence[Point],
    archive: Location | None,
) -> None:
    """Write a run to ``out``, and a whole copy to ``archive``, once all of both are ready."""
    contents = {folder: result_content(result, {}) for folder, result in results.items()}
    figures = _draw(manifest, results)
    run = _run_content(manifest, results, figures, timeline)
    for analysis in manifest.analyses:
        # NAME/ can always be loaded: with `vary` it is the first variant.
        if (first := analysis.variants[0]).error is None:
            plain = contents[first.folder]
            contents[analysis.name] = replace(
                plain, views={**plain.views, **figures[analysis.name]}
            )
    roots = [out] if archive is None else [out, archive]
    writes = [(root / folder, content) for root in roots for folder, content in contents.items()]
    writes.append((out, run))
    if archive is not None:
        writes.append((archive, replace(run, record_last=True)))
    publish(writes)


def remove_superseded(out: Location, earlier: Manifest, manifest: Manifest) -> None:
    """Remove the shards and the variants that new results of the same analysis replace."""
    finished = {a.name for a in manifest.analyses if not any(v.error for v in a.variants)}
    folders = {variant.folder for _, variant in manifest.variants()}
    checkpoints = {variant.checkpoint for _, variant in manifest.variants()}
    for analysis, variant in earlier.variants():
        if analysis.name not in finished:
            continue
        with suppress(StorageError):  # The run is saved; what is left over costs only space.
            if variant.label and variant.folder not in folders:
                withdraw(out / variant.folder, RESULT_RECORD)
            if variant.checkpoint and variant.checkpoint not in checkpoints:
                (out / CHECKPOINTS / variant.checkpoint).remove()


def rebuild_report(folder: Location) -> Location:
    """Write the report and the summaries again from the stored results. Return the report."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise StorageError(
            f"There is no run at {folder}: it has no {RUN_RECORD.file}. "
            "Give the folder that `shardstrap run` wrote with --out."
        )
    done = [variant for analysis in manifest.analyses for variant in analysis.done]
    results: Results = {variant.folder: load_variant(folder, variant) for variant in done}
    timeline = _read_timeline(folder / TIMELINE) if manifest.history else []
    run = _run_content(manifest, results, _draw(manifest, results), timeline)
    # The stored record stays as it is, with any fields that a later release has added.
    publish([(folder, replace(run, record=RUN_RECORD.read(folder) or run.record))])
    return folder / REPORT


def _draw(manifest: Manifest, results: Results) -> dict[str, dict[str, bytes]]:
    """Return each analysis's figures. Drawing is slow, so only its first variant gets them."""
    return {a.name: figure_views(results[a.done[0].folder]) for a in manifest.analyses if a.done}


def _run_content(
    manifest: Manifest,
    results: Results,
    figures: Mapping[str, Mapping[str, bytes]],
    timeline: Sequence[Point],
) -> Content:
    views = {
        REPORT: render_report(manifest, results, figures, timeline),
        SUMMARY_JSON: summary_json(manifest),
        SUMMARY_MARKDOWN: summary_markdown(manifest),
    }
    if manifest.history:
        views[TIMELINE] = to_json([point.model_dump(mode="json") for point in timeline])
    return Content(RUN_RECORD, manifest.to_record(), views)


def _read_timeline(file: Location) -> list[Point]:
    try:
        return [Point.model_validate(point) for point in json.loads(file.read_bytes())]
    except (ValueError, TypeError):
        raise StorageError(f"{file} is damaged. Run the config again.") from None
