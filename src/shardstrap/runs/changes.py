"""What changed in a variant since an earlier run, and whether by more than chance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats, Integers
from shardstrap.engine.weights.keys import KeySketch
from shardstrap.inference.bands import pointwise_critical_value, standard_errors
from shardstrap.inference.changes import Pairing, change_reach
from shardstrap.results.excerpts import in_focus, numbers
from shardstrap.runs.manifest import Change, CurveChange, Headline, Move, RunReference
from shardstrap.runs.rows import finite, key_texts, row_names

if TYPE_CHECKING:
    from shardstrap.results.findings import Findings
    from shardstrap.runs.manifest import VariantRecord

#: The array of a run's result that holds a sample of hashes of its rows.
ROW_SKETCH, ROW_COLUMNS = "row_sketch", "row_sketch_columns"
# Runs on different executors agree to this share of a value, and a band can have no width at all.
_NOISE = 1e-8
# What decides a keyed row's weight in a replicate.
_WEIGHT_SETTINGS = ("key", "seed", "scheme", "cluster", "buckets", "linear")
# A few rows may be equal by chance, and so few in common would not move a test.
_CHANCE_OVERLAP = 0.02
# A table's error exceeds its draws' by more than this only if it was corrected for few units.
_CORRECTED_ERROR = 1.3
_MOST_CURVE_POINTS = 800
# Without keys, a loan whose score was renewed cannot be told from a new loan.
_ASSUMED_INDEPENDENT = (
    "The runs are taken for independent because their rows' values differ. If these are the same "
    "units with new values, the test misses real moves: set key under [resampling]."
)


class Relation(NamedTuple):
    """How two runs' draws are related."""

    pairing: Pairing | None
    #: Why there is no pairing, as a clause.
    reason: str = ""
    #: A sentence on what the pairing takes for granted, unless it rests on keys.
    assumption: str = ""


@dataclass(frozen=True)
class Comparison:
    """Two results of one variant, the later first."""

    now: Findings
    before: Findings

    @cached_property
    def relation(self) -> Relation:
        """Judged by the two runs' settings and by the rows that they share."""
        settings = [each.provenance.get("resampling", {}) for each in (self.now, self.before)]
        differing = [
            key for key in _WEIGHT_SETTINGS if settings[0].get(key) != settings[1].get(key)
        ]
        keyed = all(each.get("key") for each in settings)
        sketch = "key_sketch" if keyed and not {"key", "cluster"} & set(differing) else ROW_SKETCH
        overlap = np.nan
        # A row's hash covers the columns used, so it changes with them although the row does not.
        columns = [list(each.arrays.get(ROW_COLUMNS, ())) for each in (self.now, self.before)]
        comparable = sketch != ROW_SKETCH or columns[0] == columns[1]
        if comparable and sketch in self.now.arrays and sketch in self.before.arrays:
            ours, theirs = (KeySketch(each.arrays[sketch]) for each in (self.now, self.before))
            overlap = ours.overlap(theirs)
        if keyed and not differing:
            return Relation("independent" if overlap == 0 else "paired")
        if overlap <= _CHANCE_OVERLAP:
            return Relation("independent", assumption=_ASSUMED_INDEPENDENT * (sketch == ROW_SKETCH))
        shared = (
            "may share rows" if np.isnan(overlap) else f"share about {overlap:.0%} of their rows"
        )
        cause = "[resampling] has no key to pair their draws by"
        if settings[0].get("key"):
            cause = f"their {' and '.join(differing)} settings differ"
        return Relation(None, reason=f"the runs {shared}, and {cause}")

    def matches(self, table: str) -> Integers:
        """For each row of a table, the earlier result's row with the same keys, or -1."""
        earlier = row_names(self.before, table) if table in self.before.tables else []
        positions = {name: row for row, name in enumerate(earlier)}
        return np.array([positions.get(name, -1) for name in row_names(self.now, table)], np.int64)

    def earlier(self, table: str, *columns: str) -> Floats:
        """For each row of a table, the earlier value of the first of `columns` that exists."""
        values = numbers(self.before.tables.get(table, pd.DataFrame()), *columns)
        return np.append(values, np.nan)[self.matches(table)]

    def untestable(self, table: str) -> str:
        """Why the changes in a table have no interval, or "" if they have."""
        drawn = table in self.now.draws and table in self.before.draws
        return self.relation.reason or (
            "" if drawn else f"the table {table!r} has no bootstrap draws"
        )

    def moves(self, table: str) -> Floats:
        """How far each estimate moved. It is not finite for a row that is new."""
        with np.errstate(invalid="ignore"):
            return numbers(self.now.tables[table], "estimate") - self.earlier(table, "estimate")

    def reach(self, table: str) -> Floats:
        """How far each estimate may move by chance: to the edge of the change's band."""
        frame, matches = self.now.tables[table], self.matches(table)
        reach, pairing = np.full(len(frame), np.nan), self.relation.pairing
        if pairing is None or self.untestable(table) or not (shared := matches >= 0).any():
            return reach
        now = self.now.draws[table] - numbers(frame, "estimate")
        before = self.before.draws[table][:, matches] - self.earlier(table, "estimate")
        level = self.now.provenance.get("options", {}).get("level", 0.95)
        keys = key_texts(frame, self.now.band_keys(table))
        bands = pd.factorize(np.array(keys, dtype=object))[0]
        curve = ~np.isnan(numbers(frame, "band_lower", "band_upper"))
        for rows, banded in (shared & curve, True), (shared & ~curve, False):
            if rows.any():
                own = bands[rows] if banded else None
                reach[rows] = change_reach(now[:, rows], before[:, rows], pairing, level, own)
        reach *= _widening(frame, now, level)
        reach += _noise(frame)
        return reach


def _noise(table: pd.DataFrame) -> Floats:
    """How far rounding alone can move each estimate."""
    size: Floats = np.fmax(np.abs(numbers(table, "estimate")), numbers(table, "std_error"))
    return _NOISE * size


def _widening(table: pd.DataFrame, draws: Floats, level: float) -> Floats:
    """How far a table's intervals were widened for few units, which its draws do not show."""
    error = numbers(table, "std_error")
    with np.errstate(divide="ignore", invalid="ignore"):
        half = (numbers(table, "upper") - numbers(table, "lower")) / 2
        critical = half / error / pointwise_critical_value(level)
        corrected = error / standard_errors(draws, "sd")
    factors = (
        np.where(np.isfinite(f) & (f > _CORRECTED_ERROR), f, 1.0) for f in (critical, corrected)
    )
    return np.asarray(np.multiply(*factors))


def compare(
    comparison: Comparison,
    now: VariantRecord,
    before: VariantRecord,
    run: RunReference,
    options_then: Mapping[str, Any],
) -> Change:
    """Describe a variant against an earlier run of it.

    `options_then` are today's options with that run's date in their placeholders.
    """
    settings = {**options_then, **now.resampling}
    earlier = before.options | before.resampling
    # A design's settings are stored only when they are set.
    known = settings.keys() & earlier.keys() | now.resampling.keys() | before.resampling.keys()
    table = comparison.now.headline_table
    moves = _moves(comparison, table) if table in comparison.now.tables else []
    headlines = {headline.row for headline in now.headlines}
    return Change(
        n=comparison.before.n,
        data_fingerprint=before.data_fingerprint,
        data_changed=now.data_fingerprint != before.data_fingerprint,
        options_changed=[
            k for k in settings | earlier if k in known and settings.get(k) != earlier.get(k)
        ],
        headlines=before.headlines,
        curve=_compare_curves(comparison),
        run=run,
        test=None if comparison.untestable(table) else comparison.relation.pairing,
        untested=comparison.untestable(table),
        assumption=comparison.relation.assumption,
        moves=[move for move in moves if move.row in headlines],
    )


def _moves(comparison: Comparison, table: str) -> list[Move]:
    moves = comparison.moves(table)
    rows = zip(row_names(comparison.now, table), moves, comparison.reach(table), strict=True)
    return [
        Move(row=row, change=move, reach=finite(reach))
        for row, move, reach in rows
        if np.isfinite(move)
    ]


def left_interval(now: Headline, before: Headline) -> bool | None:
    """Say whether an estimate is outside the earlier interval; None if that is unknown."""
    if now.estimate is None or (before.lower is None and before.upper is None):
        return None
    noise = _NOISE * max(abs(value or 0) for value in (now.estimate, before.lower, before.upper))
    if before.estimate is not None and abs(now.estimate - before.estimate) <= noise:
        return False
    below = before.lower is not None and now.estimate < before.lower - noise
    return below or (before.upper is not None and now.estimate > before.upper + noise)


def headline_pairs(variant: VariantRecord) -> list[tuple[Headline, Headline]]:
    """Return each headline figure that the previous run has too, with that run's."""
    before = {h.row: h for h in variant.change.headlines} if variant.change else {}
    return [(now, before[now.row]) for now in variant.headlines if now.row in before]


def _compare_curves(comparison: Comparison) -> CurveChange | None:
    result, curve = comparison.now, comparison.now.curve
    if curve is None or curve.table not in result.tables:
        return None
    table, earlier = result.tables[curve.table], partial(comparison.earlier, curve.table)
    moves = comparison.moves(curve.table)
    if not (known := np.isfinite(moves) & in_focus(result, curve.table)).any():
        return None
    # A bias-corrected band is centred on the corrected curve, so that is the one to hold to it.
    centre, noise = numbers(table, "corrected", "estimate"), _noise(table)
    outside = (centre < earlier("band_lower", "lower") - noise) | (
        centre > earlier("band_upper", "upper") + noise
    )
    reach, lines = comparison.reach(curve.table), key_texts(table, curve.by)
    x, tested = numbers(table, curve.x), np.flatnonzero(known & np.isfinite(reach))
    return CurveChange(
        points=int(known.sum()),
        outside=int((known & outside & (np.abs(moves) > noise)).sum()),
        largest=float(np.abs(moves[known]).max()),
        significant=int((np.abs(moves) > reach)[tested].sum()) if tested.size else None,
        moves=[
            Move(row=lines[k], x=x[k], change=moves[k], reach=reach[k])
            for k in tested[:_MOST_CURVE_POINTS]
        ],
    )
