"""What a run did and found, apart from the results themselves: ``manifest.json``."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from shardstrap.errors import StorageError
from shardstrap.results.publication import RecordType

if TYPE_CHECKING:
    from collections.abc import Iterator

    from shardstrap.results.result import Result
    from shardstrap.storage import Location

RUN_RECORD = RecordType("manifest.json", "shardstrap run")
REPORT, SUMMARY_JSON, SUMMARY_MARKDOWN = "report.html", "summary.json", "summary.md"
TIMELINE, CHECKPOINTS = "timeline.json", "checkpoints"
RUN_VIEWS = (REPORT, SUMMARY_JSON, SUMMARY_MARKDOWN)
#: Names in the output folder that no analysis may take.
RESERVED_NAMES = frozenset({RUN_RECORD.file, *RUN_VIEWS, TIMELINE, CHECKPOINTS})

#: Results by their folder, relative to the run's.
Results = dict[str, "Result"]
Status = Literal["passed", "failed", "skipped", "invalid"]


class Record(BaseModel):
    """Part of a manifest. Unknown fields are ignored, so later releases may add some."""

    model_config = ConfigDict(defer_build=True)


class Headline(Record):
    """One row of a headline table. `row` is made of its keys."""

    row: str
    estimate: float | None
    lower: float | None = None
    upper: float | None = None


class RunReference(Record):
    """Names a run in the history."""

    id: str
    date: dt.date


class Move(Record):
    """The change in one estimate. Its interval, or its band at `x`, reaches this far each way."""

    row: str
    x: float | None = None
    change: float
    reach: float | None = None

    @property
    def significant(self) -> bool:
        return self.reach is not None and abs(self.change) > self.reach


class CurveChange(Record):
    """How many points of the main curve left the earlier band, and how many moved significantly."""

    points: int
    outside: int
    largest: float
    significant: int | None = None
    moves: list[Move] = []


class Change(Record):
    """A variant against the previous run. The first three fields are that run's."""

    n: int
    data_fingerprint: str | None
    headlines: list[Headline]
    data_changed: bool
    options_changed: list[str]
    curve: CurveChange | None = None
    run: RunReference | None = None
    #: How the changes were tested, or else why they were not.
    test: Literal["paired", "independent"] | None = None
    untested: str = ""
    #: What the test takes for granted.
    assumption: str = ""
    moves: list[Move] = []


class VariantRecord(Record):
    """One call of a method. It has an `error` or else a result in `folder`."""

    label: str
    vary: dict[str, str] = {}
    folder: str
    data: str
    options: dict[str, Any]
    resampling: dict[str, Any]
    error: str | None = None
    n: int | None = None
    sentence: str = ""
    cautions: list[str] = []
    warnings: list[str] = []
    dropped_share: float | None = None
    effective_units: float | None = None
    days_unchanged: int | None = None
    headlines: list[Headline] = []
    data_fingerprint: str | None = None
    data_notes: list[str] = []
    fingerprint: str | None = None
    checkpoint: str | None = None
    reused_from: str | None = None
    seconds: float = 0.0
    change: Change | None = None


class AnalysisRecord(Record):
    """One [[analysis]] with its variants."""

    name: str
    method: str
    title: str
    variants: list[VariantRecord]

    @property
    def done(self) -> list[VariantRecord]:
        """The variants that have a result."""
        return [variant for variant in self.variants if variant.error is None]


class Verdict(Record):
    """One check applied to one variant."""

    check: int
    name: str | None = None
    analysis: str
    variant: str
    rule: str
    status: Status
    detail: str


class Manifest(Record):
    """A whole run. docs/format.md describes the fields."""

    id: str
    title: str
    date: dt.date
    started: dt.datetime
    status: Literal["passed", "check_failed", "failed"]
    exit_status: int
    command: str
    options: dict[str, Any]
    versions: dict[str, str]
    data_fingerprint: str
    timings: dict[str, float]
    notes: list[str] = []
    history: bool = False
    previous: RunReference | None = None
    analyses: list[AnalysisRecord]
    checks: list[Verdict] = []

    @property
    def alarmed(self) -> bool:
        """Whether any check failed, whatever else did."""
        return any(verdict.status == "failed" for verdict in self.checks)

    def variants(self) -> Iterator[tuple[AnalysisRecord, VariantRecord]]:
        """Yield every variant with its analysis."""
        for analysis in self.analyses:
            for variant in analysis.variants:
                yield analysis, variant

    def find(self, name: str, vary: dict[str, str]) -> VariantRecord | None:
        """Return the analysis's variant with these varied values, if it has a result."""
        for analysis, variant in self.variants():
            if (analysis.name, variant.vary, variant.error) == (name, vary, None):
                return variant
        return None

    def to_record(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        return self.model_dump(mode="json")


def read_manifest(folder: Location) -> Manifest | None:
    """Return the manifest of the run in ``folder``, or None if there is none."""
    if (record := RUN_RECORD.read(folder)) is None:
        return None
    try:
        manifest = Manifest.model_validate(record)
    except ValidationError:
        manifest = None
    if manifest is None or not all(
        _stays_inside(name)
        for _, variant in manifest.variants()
        for name in (variant.folder, variant.checkpoint or "none")
    ):
        raise StorageError(
            f"{folder / RUN_RECORD.file} is damaged. Restore it, or choose another folder."
        )
    return manifest


def _stays_inside(relative: str) -> bool:
    return all(part.strip(". ") for part in relative.replace("\\", "/").split("/"))
