"""``[[check]]`` rules, and whether a result meets them."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shardstrap.arrays import Flags, Floats
from shardstrap.data.formulas.filters import Filter
from shardstrap.errors import OptionError, ShardstrapError, suggestion
from shardstrap.phrases import counted
from shardstrap.results.excerpts import numbers
from shardstrap.results.rounding import number_text
from shardstrap.runs.changes import Comparison
from shardstrap.runs.health import DATA_COLUMNS, DATA_TABLE
from shardstrap.runs.manifest import Status
from shardstrap.runs.rows import row_names

if TYPE_CHECKING:
    from shardstrap.results.findings import Findings

_MOVES = ("max_change", "max_drop", "max_rise")


@dataclass(frozen=True)
class Check:
    """Limits on one column of one table, in the rows that ``where`` picks."""

    analysis: str
    table: str
    column: str = "estimate"
    where: str | None = None
    min: float | None = None
    max: float | None = None
    max_change: float | None = None
    name: str | None = None
    max_drop: float | None = None
    max_rise: float | None = None
    against: str = "previous"
    significant: bool = False
    required: bool = False

    def __post_init__(self) -> None:
        for key in "table", "column", "where", "name":
            if not isinstance(getattr(self, key), str | None):
                raise OptionError(f"{key} must be text in quotes.")
        limits = {key: getattr(self, key) for key in ("min", "max", *_MOVES)}
        for key, value in limits.items():
            if value is not None and not (type(value) in (int, float) and abs(value) < 1e308):
                raise OptionError(f"{key} must be a finite number without quotes, not {value!r}.")
        for key in "significant", "required":
            if not isinstance(getattr(self, key), bool):
                raise OptionError(f"{key} must be true or false, without quotes.")
        if all(value is None for value in limits.values()) and not self.significant:
            raise OptionError("It sets no limit. Add min, max, max_change, max_drop or max_rise.")
        for key in _MOVES:
            if (limits[key] or 0) < 0:
                raise OptionError(f"{key} is the size of a move, so it cannot be < 0.")
        if self.reference is not None and not self.looks_back:
            raise OptionError("against needs a limit on the move. Add max_change or max_drop.")
        if self.table == DATA_TABLE and (self.column not in DATA_COLUMNS or self.significant):
            raise OptionError(
                f"A check on the table 'data' needs a column out of {', '.join(DATA_COLUMNS)}, "
                "and cannot have significant: these are counts, not estimates."
            )
        if self.significant and self.column not in ("estimate", "corrected"):
            raise OptionError(
                f"significant tests the move of an estimate, and {self.column!r} is none. "
                "Leave out column or significant."
            )
        if self.min is not None and self.max is not None and self.min > self.max:
            raise OptionError("min is above max, so no value could pass.")
        if self.where:
            Filter(self.where)

    @property
    def looks_back(self) -> bool:
        """Whether it needs an earlier run."""
        return self.significant or any(getattr(self, key) is not None for key in _MOVES)

    @property
    def reference(self) -> dt.date | None:
        """The date of the run to compare with, or None for the previous run."""
        try:
            return None if self.against == "previous" else dt.date.fromisoformat(str(self.against))
        except ValueError:
            raise OptionError(
                f'against must be "previous" or a date such as "2025-03-01", not {self.against!r}.'
            ) from None

    def __str__(self) -> str:
        limits = [
            phrase.format(f"{value:,.12g}")
            for phrase, value in (
                ("is at least {}", self.min),
                ("is at most {}", self.max),
                ("moves by at most {}", self.max_change),
                ("falls by at most {}", self.max_drop),
                ("rises by at most {}", self.max_rise),
            )
            if value is not None
        ]
        moves = [key for key in _MOVES if getattr(self, key) is not None]
        limits += ["does not move"] if self.significant and not moves else []
        since = f" since {self.reference}" if self.reference else ""
        chance = ", unless by chance" if self.significant else ""
        rows = f" where {self.where}" if self.where else ""
        return f"{self.table}.{self.column} {' and '.join(limits)}{since}{chance}{rows}"

    def apply(self, result: Findings, previous: Findings | None) -> tuple[Status, str]:
        """Return the verdict on a result, and the figures behind it.

        A value that is missing fails: a check never passes for want of something to look at.
        """
        try:
            keep = self._pick(result)
        except ShardstrapError as error:
            return "invalid", str(error)
        names = np.array(row_names(result, self.table), dtype=object)[keep].tolist()
        values = numbers(result.tables[self.table], self.column)[keep]
        if not names:
            return "failed", "No row of the table matches, so nothing could be checked."
        if (missing := np.isnan(values)).any():
            first = _at(names, int(missing.argmax()))
            return "failed", f"The value is missing{first}{_share(missing, 'lack one')}."
        findings: list[tuple[Status, str]] = []
        if self.min is not None:
            findings.append(_bound(names, values, self.min, "below"))
        if self.max is not None:
            findings.append(_bound(names, values, self.max, "above"))
        if self.looks_back and previous is None:
            run = "earlier result" if self.reference is None else f"result of {self.reference}"
            findings.append(("skipped", f"There is no {run} to compare with."))
        elif self.looks_back and previous is not None:
            findings += self._moves(names, values, keep, Comparison(result, previous))
        statuses = {status for status, _ in findings}
        if "failed" in statuses:
            return "failed", " ".join(text for status, text in findings if status == "failed")
        findings.sort(key=lambda finding: finding[0] != "skipped")
        details = " ".join(dict.fromkeys(text for _, text in findings))
        return self.unevaluated(details) if "skipped" in statuses else ("passed", details)

    def unevaluated(self, reason: str) -> tuple[Status, str]:
        """Return the verdict if the check could not be wholly applied."""
        return (
            ("failed", f"{reason} The check is required.") if self.required else ("skipped", reason)
        )

    def _pick(self, result: Findings) -> Flags:
        if self.table not in result.tables:
            raise OptionError(
                f"With these options there is no table {self.table!r}. "
                f"The result has: {', '.join(result.tables)}."
            )
        table = result.tables[self.table]
        chosen = Filter(self.where) if self.where else None
        for column in [self.column, *(chosen.columns if chosen else ())]:
            if column not in table:
                raise OptionError(
                    f"The table {self.table!r} has no column {column!r}."
                    f"{suggestion(column, table.columns)} It has: {', '.join(table.columns)}."
                )
        if not pd.api.types.is_numeric_dtype(table[self.column]):
            raise OptionError(f"The column {self.column!r} holds no numbers. Check another.")
        keep = np.ones(len(table), dtype=bool)
        if chosen is not None:
            # A grid point computed as 0.30000000000000004 is what the user means by 0.3.
            keep = chosen.mask(table.round(dict.fromkeys(table.select_dtypes("float"), 12)))
        return keep

    def _moves(
        self, names: list[str], values: Floats, keep: Flags, comparison: Comparison
    ) -> list[tuple[Status, str]]:
        before = comparison.earlier(self.table, self.column)[keep]
        if (new := np.isnan(before)).all():
            rows = "this row" if len(names) == 1 else "these rows"
            first = f" ({names[0]}{', ...' * (len(names) > 1)})" if names[0] else ""
            return [("skipped", f"The earlier run lacks {rows}{first}, so the change is unknown.")]
        findings: list[tuple[Status, str]] = []
        if new.any():
            rows = counted(int(new.sum()), "new row")
            findings.append(
                ("skipped", f"{rows} could not be compared, first{_at(names, int(new.argmax()))}.")
            )
        with np.errstate(invalid="ignore"):
            moves = np.where(new | (values == before), 0.0, values - before)
        given = [self.max_change, self.max_drop, self.max_rise]
        both, drop, rise = (np.inf if limit is None else limit for limit in given)
        limits = (
            np.where(moves < 0, min(both, drop), min(both, rise))
            if given != [None] * 3
            else 0 * before
        )
        far, reach, assumed = np.abs(moves) > limits, np.full(len(names), np.nan), ""
        if self.significant:
            reach = comparison.reach(self.table)[keep]
            if (unknown := far & np.isnan(reach)).any():
                reason = comparison.untestable(self.table) or "its draws are undefined"
                move = f"The move{_at(names, int(unknown.argmax()))} is beyond the limit"
                findings.append(("skipped", f"{move} and cannot be tested: {reason}."))
            real = np.abs(moves) > reach
            assumed = comparison.relation.assumption if (far & ~unknown & ~real).any() else ""
            far &= real
        watched = np.abs(moves) * (np.isfinite(limits) | np.isinf(limits).all())
        worst = int(np.where(far | ~far.any() & ~new, watched, -1.0).argmax())
        text = "It did not move"
        if moves[worst]:
            start, end = (
                _beside(before[worst], values[worst]),
                _beside(values[worst], before[worst]),
            )
            size = _beside(abs(moves[worst]), limits[worst])
            text = f"It moved by {size}{_at(names, worst)}, from {start} to {end}"
            if np.isfinite(reach[worst]):
                text += f", where chance explains up to {_beside(reach[worst], abs(moves[worst]))}"
        text += _share(far, "moved too far")
        return [*findings, ("failed" if far.any() else "passed", f"{text}. {assumed}".rstrip())]


def _bound(names: list[str], values: Floats, limit: float, side: str) -> tuple[Status, str]:
    beyond = values < limit if side == "below" else values > limit
    worst = int(values.argmin() if side == "below" else values.argmax())
    extreme = "The lowest" if side == "below" else "The highest"
    subject = "It" if len(values) == 1 else extreme
    text = f"{subject} is {_beside(values[worst], limit)}{_at(names, worst)}"
    if not beyond.any():
        return "passed", f"{text}."
    return "failed", f"{text}, {side} {limit:,.12g}{_share(beyond, f'are {side} it')}."


def _beside(value: float, limit: float) -> str:
    """Show enough digits to tell a value from the one that it is compared with."""
    texts = ((number_text(value, digits), number_text(limit, digits)) for digits in range(3, 17))
    return next((text for text, other in texts if text != other), number_text(value))


def _at(names: list[str], row: int) -> str:
    return f" at {names[row]}" if len(names) > 1 else ""


def _share(marked: Flags, verb: str) -> str:
    if len(marked) == 1 or marked.sum() < 2:
        return ""
    return f"; {marked.sum():,} of {len(marked):,} rows {verb}"
