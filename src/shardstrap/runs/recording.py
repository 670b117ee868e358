"""From a run's attempts to its manifest: what was found, what changed, and the verdicts."""

from __future__ import annotations

import datetime as dt
import hashlib
import itertools
import re
import shlex
from dataclasses import asdict, dataclass
from functools import cache
from typing import TYPE_CHECKING, Literal

from shardstrap.errors import ShardstrapError
from shardstrap.runs.changes import Comparison, compare
from shardstrap.runs.checks import Check
from shardstrap.runs.config.loading import options_on
from shardstrap.runs.folder import load_variant
from shardstrap.runs.health import DATA_TABLE, DataFindings, data_warnings, days_unchanged
from shardstrap.runs.history import new_run_id
from shardstrap.runs.manifest import (
    AnalysisRecord,
    Manifest,
    RunReference,
    Status,
    VariantRecord,
    Verdict,
)
from shardstrap.runs.rows import headlines
from shardstrap.storage import redact
from shardstrap.version import __version__

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from shardstrap.results.result import Result
    from shardstrap.runs.config.model import Config
    from shardstrap.runs.history import History
    from shardstrap.runs.planning import Attempt


def record_run(
    config: Config,
    attempts: Sequence[Attempt],
    started: dt.datetime,
    folders: tuple[str, str | None],
    history: History | None,
) -> Manifest:
    """Compare the attempts with the previous run, apply the checks, and describe the run.

    ``folders`` are --out and --history as they were typed.
    """
    records = [_record_variant(attempt, config) for attempt in attempts]
    notes: list[str] = []
    verdicts: list[Verdict] = []
    for attempt, record in zip(attempts, records, strict=True):
        past = _Past(history, attempt, notes)
        _look_back(config, attempt, record, past)
        verdicts += _verdicts(config, attempt, record, past)
    notes = [*config.notes, *(history.notes if history else ()), *notes]
    if history is None and any(check.looks_back for check in config.checks):
        notes.append("Changes are not checked, because the run has no --history to look back on.")
    compared = [r.change.run for r in records if r.change and r.change.run]

    status, exit_status = _outcome(attempts, verdicts)
    finished = [attempt.result for attempt in attempts if attempt.result is not None]
    return Manifest(
        id=new_run_id(config.date, started),
        title=config.title,
        date=config.date,
        started=started,
        status=status,
        exit_status=exit_status,
        command=redact(_command(config, *folders), config.storage_options),
        options=config.shown,
        versions=finished[0].provenance["versions"] if finished else {"shardstrap": __version__},
        data_fingerprint=_combined([record.data_fingerprint for record in records]),
        timings={"total": (dt.datetime.now(dt.UTC) - started).total_seconds()},
        notes=notes,
        history=history is not None,
        previous=max(compared, key=lambda run: run.id, default=None),
        analyses=list(_analyses(attempts, records)),
        checks=sorted(verdicts, key=lambda verdict: verdict.check),
    )


@dataclass
class _Earlier:
    """A variant in an earlier run. `result` is None if it cannot be read."""

    run: RunReference
    record: VariantRecord
    result: Result | None


class _Past:
    """A variant's earlier results, each read once."""

    def __init__(self, history: History | None, attempt: Attempt, notes: list[str]) -> None:
        self._history, self._variant, self._notes = history, attempt.variant, notes
        self.on = cache(self._find)

    def _find(self, date: dt.date | None) -> _Earlier | None:
        variant, history = self._variant, self._history
        found = history and history.baseline(variant.name, variant.vary, date)
        if history is None or not found:
            return None
        run, record = found
        earlier = _Earlier(RunReference(id=run.id, date=run.date), record, None)
        try:
            earlier.result = load_variant(history.folder(run.id), record)
        except ShardstrapError as error:
            self._notes.append(f"{variant} cannot be compared with the run of {run.date}. {error}")
            return earlier
        return earlier if earlier.result.method == variant.analysis.result_type.method else None


def _look_back(config: Config, attempt: Attempt, record: VariantRecord, past: _Past) -> None:
    """Add to a variant's record what has changed since its previous run."""
    if attempt.result is None:
        return
    if (earlier := past.on(None)) is not None:
        then = earlier.run.date
        record.days_unchanged = days_unchanged(record, config.date, earlier.record, then)
        if earlier.result is not None:
            comparison = Comparison(attempt.result, earlier.result)
            options = options_on(attempt.variant, then)
            record.change = compare(comparison, record, earlier.record, earlier.run, options)
    record.warnings = data_warnings(record, earlier.record if earlier else None, config.date)


def _record_variant(attempt: Attempt, config: Config) -> VariantRecord:
    variant = attempt.variant
    record = VariantRecord(
        label=variant.label,
        vary=variant.vary,
        folder=variant.folder,
        data=redact(str(variant.data.path), config.storage_options),
        options=variant.analysis.identity(),
        resampling=variant.analysis.resampling.to_dict(),
        error=attempt.error,
        reused_from=attempt.reused_from,
        seconds=attempt.seconds,
    )
    if (planned := attempt.planned) is not None:
        record.data_fingerprint, record.data_notes = planned.data_fingerprint, planned.profile.notes
        record.fingerprint, record.checkpoint = planned.fingerprint, planned.checkpoint_name
    if (result := attempt.result) is not None:
        record.n, record.sentence, record.headlines = result.n, result.sentence(), headlines(result)
        record.cautions, record.days_unchanged = result.cautions, 0
        rows = result.provenance.get("rows", {})
        record.dropped_share, record.effective_units = (
            rows.get("dropped_share"),
            rows.get("effective_units"),
        )
    return record


def _analyses(
    attempts: Sequence[Attempt], records: Sequence[VariantRecord]
) -> Iterator[AnalysisRecord]:
    pairs = zip((attempt.variant for attempt in attempts), records, strict=True)
    for name, group in itertools.groupby(pairs, key=lambda pair: pair[0].name):
        variants, own = zip(*group, strict=True)
        kind = variants[0].analysis.result_type
        yield AnalysisRecord(name=name, method=kind.method, title=kind.title, variants=list(own))


def _apply(
    check: Check, attempt: Attempt, record: VariantRecord, past: _Past
) -> tuple[Status, str]:
    if attempt.result is None:
        return check.unevaluated("The analysis failed.")
    earlier = past.on(check.reference) if check.looks_back else None
    if check.table == DATA_TABLE:
        before = DataFindings.of(earlier.record) if earlier else None
        return check.apply(DataFindings.of(record), before)
    if earlier is not None and earlier.result is None:
        return "failed", "The earlier run's result cannot be read."
    return check.apply(attempt.result, earlier.result if earlier else None)


def _verdicts(
    config: Config, attempt: Attempt, record: VariantRecord, past: _Past
) -> Iterator[Verdict]:
    for number, check in enumerate(config.checks, 1):
        if check.analysis != attempt.variant.name:
            continue
        status, detail = _apply(check, attempt, record, past)
        yield Verdict(
            check=number,
            name=check.name,
            analysis=check.analysis,
            variant=attempt.variant.label,
            rule=str(check),
            status=status,
            detail=detail,
        )


def _outcome(
    attempts: Sequence[Attempt], verdicts: Sequence[Verdict]
) -> tuple[Literal["passed", "check_failed", "failed"], int]:
    statuses = {attempt.exit_status for attempt in attempts}
    if statuses != {0}:
        # It is bad input only if nothing else went wrong and nothing could be run.
        return "failed", 2 if statuses == {2} else 1
    found = {verdict.status for verdict in verdicts}
    if "failed" in found:
        return "check_failed", 3
    return ("check_failed", 2) if "invalid" in found else ("passed", 0)


def _command(config: Config, out_url: str, history_url: str | None) -> str:
    given = {"out": out_url, "history": history_url, **asdict(config.overrides)}
    if history_url is not None or re.search(r"\{\s*date", repr((config.shown, given))):
        given["date"] = config.date.isoformat()
    words = ["shardstrap", "calibrate" if given["simulations"] else "run", str(config.path)]
    for option, value in given.items():
        if value is not None:
            words += [f"--{option}", str(value)]
    return shlex.join(words)


def _combined(fingerprints: Sequence[str | None]) -> str:
    """Return the one fingerprint that all variants share, or else a hash of theirs."""
    distinct = sorted(set(filter(None, fingerprints)))
    if len(distinct) <= 1:
        return "".join(distinct)
    return hashlib.blake2b(" ".join(distinct).encode(), digest_size=16).hexdigest()
