"""ROC inference as the engine runs it: what to read, what to build, what to return."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from shardstrap.data.formulas.columns import Column, level_name
from shardstrap.data.formulas.design import Design
from shardstrap.data.formulas.events import event_label
from shardstrap.data.formulas.expressions import Expression
from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.needs import Needs
from shardstrap.data.profile.first_pass import Profile
from shardstrap.engine.plan import Workload
from shardstrap.engine.sample import Sample
from shardstrap.engine.session import Session
from shardstrap.errors import FitError, OptionError
from shardstrap.limits import MAX_ROC_CELLS
from shardstrap.methods.analysis import Analysis, Preparation
from shardstrap.methods.roc.evidence import gather_evidence
from shardstrap.methods.roc.features import CLUSTER_CELLS
from shardstrap.methods.roc.histogram import CELL_BYTES, LEAST_ROUND_CELLS
from shardstrap.methods.roc.inquiry import SORTED_ROWS
from shardstrap.methods.roc.notes import discrete_scores, roc_notes, unidentified
from shardstrap.methods.roc.options import RocOptions
from shardstrap.methods.roc.ranking import METRICS
from shardstrap.methods.roc.result import RocResult
from shardstrap.methods.roc.scores import Score
from shardstrap.methods.roc.segments import Segment, filters, find_segments, masks
from shardstrap.methods.roc.tables import RocTables
from shardstrap.models.glm.families import family_named
from shardstrap.models.glm.fit import Fit, fit_model
from shardstrap.results.tables import split

#: Sorting a score and keeping its cells, beyond the spare copy that the planner allows for.
_SORTING_BYTES = 24
#: Up to here a fold's Python overhead outweighs the cache, and larger blocks are faster.
_SMALL_ROWS = 8_000
#: Histogram cells for each square root of the rows, at the usual tolerance.
_CELLS_PER_ROOT = 160


@dataclass(frozen=True)
class _Builder:
    """Turns a frame into `y`, one array for each score, and a mask for each filter."""

    designs: tuple[Design, ...]
    scores: tuple[Expression, ...]
    filters: dict[str, Filter]
    outcome: Column
    event: Any

    def __call__(self, frame: pd.DataFrame) -> dict[str, Any]:
        if self.designs:
            y = self.designs[0].response(frame) == self.event
        else:
            y = self.outcome.codes(frame) == np.flatnonzero(self.outcome.levels == self.event)[0]
        arrays = [design.matrix(frame) for design in self.designs]
        arrays += [score.values(frame)[:, None] for score in self.scores]
        built = {"y": np.asarray(y, np.float64), **{f"x{k}": x for k, x in enumerate(arrays)}}
        return built | masks(self.filters, frame)


class RocAnalysis(Analysis[RocOptions, _Builder]):
    options_type = RocOptions
    result_type = RocResult

    @property
    def multiplier(self) -> bool:
        return self.options.inference != "refit"

    @property
    def no_linear_form(self) -> str | None:
        reason = f"inference={self.options.inference!r} refits nothing, and `buckets` alone will do"
        return reason if self.multiplier else None

    def needs(self) -> Needs:
        options = self.options
        formulas = tuple(dict.fromkeys((options.formulas or {}).values()))
        outcome = () if options.outcome is None else (options.outcome,)
        texts = tuple(condition.text for condition in filters(options).values())
        return Needs(formulas=formulas, expressions=self._fixed(), columns=outcome, filters=texts)

    def prepare(self, profile: Profile) -> Preparation[_Builder]:
        builder = self._builder(profile)
        # A replicate in which a level has no events is fitted at the likelihood's limit.
        named = zip(self.options.names, builder.designs, strict=False)
        if self.resampling.scheme in ("multinomial", "poisson", "two_point") and any(
            design.levels and self.options.model_of(name) != "ols" for name, design in named
        ):
            self.revision = 2
        return Preparation(build=builder, workload=self._workload(profile, builder))

    def _fixed(self) -> tuple[Expression, ...]:
        scores = self.options.scores
        if isinstance(scores, dict):
            return tuple(Expression.parse(text, score=True) for text in scores.values())
        return tuple(Expression.column(name, score=True) for name in scores)

    def _builder(self, profile: Profile) -> _Builder:
        options = self.options
        designs = tuple(profile.designs[text] for text in (options.formulas or {}).values())
        outcomes = [design.outcome for design in designs]
        outcomes += [] if options.outcome is None else [profile.columns[options.outcome]]
        names = list(dict.fromkeys(outcome.name for outcome in outcomes))
        if len(names) > 1:
            raise OptionError(
                f"All scores must predict one outcome, but both {names[0]!r} and {names[1]!r} "
                "are given. Use the same one throughout, or run them separately."
            )
        event = event_label(outcomes[0], options.positive)
        return _Builder(designs, self._fixed(), filters(options), outcomes[0], event)

    def _workload(self, profile: Profile, builder: _Builder) -> Workload:
        options, n = self.options, profile.n
        segments = len(options.segments or [None])
        scores = segments * len(options.names)
        summaries = 1 + (options.partial_auc is not None) + len(METRICS)
        refitting, fitted = options.inference == "refit", len(builder.designs)
        smoothing = self.resampling.linear or not refitting
        widths = [len(design.terms) for design in builder.designs]
        points = segments * sum(len(options.cutoffs_of(name)) for name in options.names)
        features = 2 * (points + smoothing * scores * len(options.grid))
        features += segments * sum(widths) + scores * (summaries + 3)
        results = 8 * (scores * len(options.grid) + 3 * points + features)

        cells = min(max(_CELLS_PER_ROOT * sqrt(n), 2 * LEAST_ROUND_CELLS), MAX_ROC_CELLS)
        sorting = 16 * n
        tracing = sorting if n <= SORTED_ROWS else int(CELL_BYTES * cells)
        fitting = 24 * max(widths, default=0) ** 2
        cluster = self.resampling.first_cluster
        clusters = profile.columns[cluster].levels if cluster else ()
        cluster_cells = min(features * len(() if clusters is None else clusters), CLUSTER_CELLS)
        slots = self.resampling.bucket_count(n) or 0
        slot_cells = smoothing * slots * (features + results // 8)
        return Workload(
            row_bytes=9
            + sum(design.row_bytes for design in builder.designs)
            + 8 * len(options.scores)
            + 2 * len(builder.filters)
            + scores * (25 + 8 * summaries + _SORTING_BYTES),
            replicate_bytes=results + refitting * (fitting + tracing),
            resident_replicate_bytes=results + refitting * (fitting + sorting),
            fixed_bytes=48 * features**2 + 24 * (cluster_cells + slot_cells) + scores * tracing,
            passes=4 * fitted + scores * (2 + (points > 0)) if refitting else 1,
            setup_passes=3 + 8 * fitted + scores * (9 if smoothing else 4),
            block=128 if n <= _SMALL_ROWS else 32,
            draws=0 if options.inference == "analytic" else None,
        )

    def run(self, session: Session, builder: _Builder) -> RocResult:
        options, sample = self.options, session.sample
        event = builder.outcome.name
        if builder.outcome.kind not in ("number", "boolean") or options.positive is not None:
            event += f" = {level_name(builder.event)}"
        segments, training, notes = find_segments(sample, options, event)
        fits = [self._fit(training.of(sample), builder, k) for k in range(len(builder.designs))]
        scores = tuple(
            self._score(builder, fits, segment, k)
            for segment in segments
            for k in range(len(options.names))
        )
        for name, fit in zip(options.names, fits, strict=False):
            notes += [
                f"In {name!r}: {note}" if len(options.names) > 1 else note for note in fit.notes
            ]
        if options.train is not None:
            notes += [note for score in scores for note in unidentified(sample, score)]
        evidence = gather_evidence(session, scores, training, options)
        built = RocTables(evidence, options, sample.unit_count)
        audit, audit_notes = built.audit()
        tables, draws = split(built.tables)
        return RocResult(
            tables=tables | split(audit)[0],
            draws=draws,
            n=sample.n,
            notes=notes + roc_notes(evidence, options, tables) + audit_notes,
            arrays=built.arrays,
            details={
                "event": event,
                "level": options.level,
                "fitted": list(options.formulas or ()),
                "discrete": list(discrete_scores(evidence)),
                "critical_values": built.critical_values,
            },
        )

    def _fit(self, sample: Sample, builder: _Builder, k: int) -> Fit:
        name, design = self.options.names[k], builder.designs[k]
        family = family_named(self.options.model_of(name))
        try:
            return fit_model(sample, family, terms=design.terms, levels=design.levels, x=f"x{k}")
        except FitError as error:
            if len(builder.designs) == 1:
                raise
            raise FitError(f"In {name!r}: {error}") from None

    def _score(self, builder: _Builder, fits: list[Fit], segment: Segment, k: int) -> Score:
        name = self.options.names[k]
        terms, fit = (builder.designs[k].terms, fits[k]) if k < len(fits) else ([name], None)
        return Score(name, f"x{k}", self.options.cutoffs_of(name), tuple(terms), segment, fit)
