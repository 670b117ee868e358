"""Cells as they are stored, read as numbers, booleans, dates or text.

Every format comes through here, so a table is read the same way however it was saved. Nothing is
decided here: a chunk of cells yields its readings and the evidence for them, and `schema` gives the
verdict once all chunks have been seen.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from shardstrap.arrays import Flags
from shardstrap.data.formulas.dates import looks_like_date, read_dates, read_stamps
from shardstrap.data.formulas.syntax import tidy_label
from shardstrap.data.formulas.values import WIDE
from shardstrap.data.reading.evidence import WORDS_KEPT, Evidence
from shardstrap.data.reading.labels import as_labels

MISSING_MARKERS = ("", "NA", "N/A", "#N/A", "#NA", ".", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
_GROUPING = " '\u2019\u00a0\u202f\u2009"
# Cells in these spellings make a column of dates. Those in any other stay labels, which can serve
# as dummies and clusters, and are read as dates where an expression needs that.
_ISO_ZONE = r"Z|[+-]\d\d:?\d\d"
_ISO_DATE = rf"^\d{{4}}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?({_ISO_ZONE})?)?$"
_PLAIN_DATE = r"^(\d{4}/\d\d/\d\d|\d\d?([A-Za-z]{3}| [A-Za-z]{3} |-[A-Za-z]{3}-)\d{4})$"
_DOTTED_DATE = r"^(\d\d?\.\d\d?\.(\d\d)?\d\d|\d{4}\.\d\d?\.\d\d?)$"
_UNIT = r"(\p{Sc}|%|USD|EUR|GBP|CHF|JPY|CAD|AUD|kr\.?|R\$|US\$)"
_NUMBER_LIKE = (
    rf"^['=\"(+\-\x{{2013}}]*\s*{_UNIT}?[\s\p{{Zs}}]*[+-]?[.,]?\d[\d.,_{_GROUPING}]*"
    rf"([eEdD][+-]\d+)?{_UNIT}?[)\-\"]?$"
)


@dataclass(frozen=True)
class Spelling:
    """How the cells of one file are written.

    `doubtful` lists the marks that could separate either decimals or thousands, as in 1,234.
    `typed` says that the format has types of its own, so that text was stored as text on purpose.
    `recoded` says that these cells were not UTF-8, though the start of their source was.
    """

    missing: tuple[str, ...] = ()
    decimal: str = "."
    thousands: str | None = None
    doubtful: str = ","
    date_format: str | None = None
    typed: bool = True
    recoded: bool = False


@dataclass(frozen=True)
class Cells:
    """One column of one chunk.

    `values` and `missing` (None if nothing is) are its reading as numbers, booleans or dates, and
    `text` its reading as labels. A reading that is surely not wanted is None. `stored` is the
    Arrow array itself, where it holds what no reading does: categories, text or a time zone.
    """

    evidence: Evidence
    values: NDArray[Any] | None = None
    missing: Flags | None = None
    text: Any = None
    stored: Any = None

    def with_trait(self, trait: str, example: str = "") -> Cells:
        traits = self.evidence.traits | {trait: example}
        return replace(self, evidence=replace(self.evidence, traits=traits))


def read_cells(raw: Any, spelling: Spelling, *, as_text: bool = False) -> Cells:
    """Read a NumPy array of numbers or any Arrow array. `as_text` insists on the labels."""
    if isinstance(raw, np.ndarray):
        return _typed_cells(raw, None, spelling, as_text)
    if isinstance(raw, pa.ChunkedArray):
        raw = raw.chunk(0) if raw.num_chunks == 1 else raw.combine_chunks()
    raw = as_labels(raw)
    kind, types = raw.type, pa.types
    if types.is_dictionary(kind):
        if _is_text(kind.value_type):
            return _text_cells(raw, spelling)
        return read_cells(raw.dictionary_decode(), spelling, as_text=as_text)
    if _is_text(kind):
        raw = raw if kind == pa.string() else raw.cast(pa.large_string())
        plain = None if as_text else _plain_numbers(raw, spelling)
        return (
            plain
            or _plain_stamps(raw, spelling, as_text)
            or _text_cells(raw.dictionary_encode(), spelling)
        )
    if types.is_null(kind) or types.is_floating(kind):
        raw = raw.cast(pa.float64())
    elif types.is_decimal(kind):
        return read_cells(raw.cast(pa.string()), Spelling(spelling.missing), as_text=as_text)
    elif types.is_timestamp(kind) or types.is_date(kind):
        raw = pc.local_timestamp(raw) if getattr(kind, "tz", None) else raw
        raw = raw.cast(pa.timestamp("us"), safe=False)
    elif not (types.is_integer(kind) or types.is_boolean(kind)):
        shown = pa.array([None if v is None else str(v) for v in raw.to_pylist()], pa.string())
        return _text_cells(shown.dictionary_encode(), spelling).with_trait("foreign", str(kind))
    missing = None
    if raw.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        missing = raw.is_null().to_numpy(zero_copy_only=False)
        raw = raw.fill_null(pa.scalar(0).cast(kind))
    return _typed_cells(raw.to_numpy(zero_copy_only=False), missing, spelling, as_text)


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _missing_codes(spelling: Spelling) -> list[float]:
    """The user's missing markers that are numbers, such as -99."""
    markers = (marker.replace(",", ".") for marker in spelling.missing)
    return [float(marker) for marker in markers if re.fullmatch(r"-?\d+(\.\d*)?", marker)]


def _typed_cells(
    values: NDArray[Any], missing: Flags | None, spelling: Spelling, as_text: bool
) -> Cells:
    if values.dtype == np.uint64 and len(values) and values.max() >= 2**63:
        return read_cells(pa.array(values, mask=missing).cast(pa.string()), spelling, as_text=True)
    kind = {"b": "boolean", "M": "date"}.get(values.dtype.kind, "number")
    traits = {}
    if values.dtype.kind in "iu":
        values = values.astype(np.int64, copy=False)
        if len(values) and (values.max() >= WIDE or values.min() <= -WIDE):
            traits = {"wide": ""}
    elif values.dtype.kind == "f":
        values, traits = values.astype(np.float64, copy=False), {"fractional": "", "decimals": ""}
    if values.dtype.kind in "fM" and len(values) and np.isnan(values.min()):
        missing = np.isnan(values)
    if kind == "number" and (codes := _missing_codes(spelling)):
        coded = np.isin(values, codes)
        missing = coded if missing is None else missing | coded
    absent = 0 if missing is None else int(np.count_nonzero(missing))
    first = {}
    if absent < len(values):
        row = 0 if missing is None else int(missing.argmin())
        first[kind] = (row, str(values[row]))
    counts = {kind: len(values) - absent, "missing": absent}
    text = pa.array(values, mask=missing).cast(pa.large_string()) if as_text else None
    evidence = Evidence(counts, first, traits if first else {})
    return Cells(evidence, values, missing if absent else None, text)


def _without(cells: Any, markers: tuple[str, ...]) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(markers, cells.type)), None, cells)


def _plain_numbers(raw: Any, spelling: Spelling) -> Cells | None:
    """The fast path: cells that are all numbers without separators, or missing."""
    markers = (*MISSING_MARKERS, *spelling.missing)
    cells = raw
    if spelling.decimal == "," or "." in spelling.doubtful:
        cells = _without(raw, markers)
        for mark in {".", *spelling.doubtful}:
            if pc.any(pc.match_substring(cells, mark)).as_py():
                return None
        cells = pc.replace_substring(cells, ",", ".") if spelling.decimal == "," else cells
    try:
        try:
            cells[:64].cast(pa.float64())  # A cast that fails on every cell is slow to do so.
            numbers = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            _without(cells[:64], markers).cast(pa.float64())
            numbers = _without(cells, markers).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values, missing = numbers.to_numpy(zero_copy_only=False), None
    if not np.any(values[:64] != np.floor(values[:64]), where=~np.isnan(values[:64])):
        missing = np.isnan(values)
        whole = np.where(missing, 0.0, values)
        if np.array_equal(whole, np.floor(whole)):
            padded = pc.starts_with(cells, "0").fill_null(False).to_numpy(zero_copy_only=False)
            if np.any(np.abs(whole) >= WIDE) or np.any(padded & (whole != 0)):
                return None
            values = whole.astype(np.int64)
    return _typed_cells(values, missing if values.dtype == np.int64 else None, spelling, False)


def _plain_stamps(raw: Any, spelling: Spelling, as_text: bool) -> Cells | None:
    """The fast path for timestamps, which seldom repeat."""
    if not any(re.match(r"\d{4}-\d\d-\d\d", cell or "") for cell in raw[:64].to_pylist()):
        return None
    cells, found = raw, None if spelling.missing else read_stamps(raw)
    if found is None:
        markers = ("", "\\N") if spelling.typed else MISSING_MARKERS
        cells = _without(raw, (*markers, *spelling.missing))
        found = read_stamps(cells)
    if found is None or spelling.date_format:
        return None
    dates, zones = found
    usual = {bool(re.fullmatch(_ISO_ZONE, zone)) for zone in zones}
    if len(usual) > 1:
        return None
    read = _typed_cells(dates, None, spelling, False)
    row = read.evidence.first["date"][0]
    first, text = (row, raw[row].as_py()), cells.cast(pa.large_string())
    if False not in usual:
        evidence = replace(read.evidence, first={"date": first})
        return replace(read, evidence=evidence, text=text if as_text else None)
    counts = {"word": read.evidence.count("date"), "missing": read.evidence.count("missing")}
    words = frozenset(pc.unique(text[row : row + 1024]).drop_null()[:WORDS_KEPT].to_pylist())
    evidence = Evidence(counts, {"word": first}, {"dated": first[1]}, words)
    return Cells(evidence, None, read.missing, text)


def _matches(cells: Any, pattern: str) -> Flags:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def _read_numbers(labels: Any, spelling: Spelling) -> tuple[dict[str, Any], NDArray[Any]]:
    """Classify distinct cells that may be numbers, and give the values of those that are."""
    cells = pc.replace_substring(labels, "\u2212", "-")
    point = f"[{spelling.decimal}]"
    marks = spelling.thousands or _GROUPING + ",."[spelling.decimal == ","]
    plain = rf"(\d+({point}\d*)?|{point}\d+)([eE][+-]?\d+)?|(?i:inf|infinity)"
    grouped = rf"[1-9]\d{{0,2}}(([{marks}]\d{{3}})+|([{marks}]\d\d)+[{marks}]\d{{3}})({point}\d*)?"
    number = _matches(cells, rf"^[+-]?({plain}|{grouped})$")
    ambiguous = np.zeros_like(number)
    if spelling.doubtful:
        ambiguous = _matches(cells, rf"^[+-]?[1-9]\d{{0,2}}[{spelling.doubtful}]\d{{3}}$")
    number = number & ~ambiguous
    malformed = np.zeros_like(number)
    if not number.all():
        malformed = _matches(cells, _NUMBER_LIKE) & ~_matches(cells, _DOTTED_DATE)
    cells = pc.replace_substring_regex(pc.if_else(number, cells, "0"), rf"[{marks}]|^\+", "")
    cells = pc.replace_substring(cells, ",", ".")
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if np.array_equal(values, np.floor(values)):
        with suppress(pa.ArrowInvalid):  # Beyond 64 bits, they stay floats.
            digits = pc.replace_substring_regex(cells, r"\.0*$", "")
            exact = np.abs(values).max() < WIDE
            values = values.astype(np.int64) if exact else digits.cast(pa.int64()).to_numpy()
    return {"number": number, "ambiguous": ambiguous, "malformed": malformed}, values


def _read_dates(labels: Any, spelling: Spelling) -> NDArray[Any]:
    """Distinct cells as dates, NaT where they are not. Of a zoned time, the local time counts."""
    dates = np.full(len(labels), np.datetime64("NaT"), dtype="datetime64[us]")
    plain = _matches(labels, _ISO_DATE if spelling.date_format else f"{_ISO_DATE}|{_PLAIN_DATE}")
    dates[plain] = read_dates(labels.filter(plain)).start
    if spelling.date_format and (rest := np.isnat(dates)).any():
        cells = labels.filter(rest).to_pylist()
        dates[rest] = pd.to_datetime(cells, format=spelling.date_format, errors="coerce")
    return dates


def _date_traits(words: Any) -> dict[str, str]:
    """Whether distinct words spell days, periods or no dates, and how."""
    if not looks_like_date(words[0].as_py()):
        return {"undated": ""}
    dates = read_dates(words)
    read = ~np.isnat(dates.start)
    noticed = {
        "undated": ~dates.recognised if "either_first" in dates.traits else ~read,
        "dated": np.isnat(dates.end) & dates.recognised,
        "period": ~np.isnat(dates.end),
    }
    return dates.traits | {
        k: words[hit.argmax()].as_py() for k, hit in noticed.items() if hit.any()
    }


def _text_cells(raw: Any, spelling: Spelling) -> Cells:
    """The general path, which looks once at each distinct cell of a dictionary array."""
    written = pa.concat_arrays(
        [raw.dictionary.cast(pa.large_string()), pa.array([""], "large_string")]
    )
    written = written.fill_null("")
    codes = raw.indices.cast(pa.int32()).fill_null(len(written) - 1).to_numpy()
    frequency = np.bincount(codes, minlength=len(written))
    labels = trimmed = pc.utf8_trim_whitespace(written)
    if not spelling.typed and pc.any(pc.starts_with(labels, '"')).as_py():
        # The reader takes a quote after padding for part of the cell.
        labels = pc.utf8_trim_whitespace(
            pc.replace_substring_regex(written, r'^\s+"(.*)"\s*$', r"\1")
        )
    if not pc.all(pc.string_is_ascii(labels)).as_py():
        # Not Arrow's utf8_normalize, which in older versions takes accents apart under any form.
        labels = pa.array([text and tidy_label(text) for text in labels.to_pylist()], labels.type)

    def among(values: Any, wanted: tuple[str, ...]) -> Flags:
        found = pc.is_in(values, pa.array(wanted, values.type))
        return np.asarray(found.to_numpy(zero_copy_only=False))

    blank = among(labels, ("", "\\N", *spelling.missing))
    classes = {"missing": blank | among(labels, MISSING_MARKERS)}
    folded = pc.utf8_lower(labels)
    classes["boolean"] = among(folded, ("true", "false"))
    readings: dict[str, NDArray[Any]] = {"boolean": among(folded, ("true",))}
    if _matches(labels, r"\d|^[+-]?(?i:inf|infinity)$").any():
        if spelling.date_format or _matches(labels, r"\d{4}[-/]\d|[A-Za-z][- ]?\d{4}$").any():
            readings["date"] = _read_dates(labels, spelling)
            classes["date"] = ~np.isnat(readings["date"])
        found, numbers = _read_numbers(labels, spelling)
        readings["number"] = np.where(classes["boolean"], readings["boolean"], numbers)
        classes["missing"] |= found["number"] & np.isin(numbers, _missing_codes(spelling))
        classes |= found
    classes["word"] = np.ones(len(labels), dtype=bool)
    # Each distinct cell goes to the first class that takes it.
    free, counts, first = frequency > 0, {}, {}
    for name, member in classes.items():
        classes[name], free = member & free, free & ~member
        if classes[name].any():
            counts[name] = int(frequency[classes[name]].sum())
            row = int(classes[name][codes].argmax())
            first[name] = (row, written[codes[row]].as_py())

    traits = {"typed": ""} if spelling.typed else {}
    noticed = {"padded": classes["word"] & ~np.asarray(pc.equal(trimmed, written))}
    if not spelling.typed and "missing" in counts:
        noticed["na"] = classes["missing"] & ~blank & among(labels, ("NA",))
    if spelling.recoded:
        noticed["recoded"] = classes["word"] & ~np.asarray(pc.string_is_ascii(labels))
    if "number" in counts:
        noticed["zero_padded"] = classes["number"] & _matches(labels, r"^0\d+$")
        if readings["number"].dtype.kind == "f":
            traits["fractional"] = ""
            noticed["long"] = classes["number"] & _matches(labels, r"^\d{16,}$")
            noticed["decimals"] = classes["number"] & ~_matches(labels, r"^[+-]?\d+$")
        else:
            noticed["wide"] = classes["number"] & (np.abs(readings["number"] / WIDE) >= 1)
    if "word" in counts:
        traits |= _date_traits(labels.filter(classes["word"]))
    traits |= {name: written[hit.argmax()].as_py() for name, hit in noticed.items() if hit.any()}
    words = frozenset(pc.unique(labels.filter(classes["word"]))[:WORDS_KEPT].to_pylist())
    reading = next((name for name in ("number", "boolean", "date") if name in counts), None)
    absent = blank if spelling.typed else blank | classes["missing"]
    return Cells(
        Evidence(counts, first, traits, words),
        readings[reading][codes] if reading else None,
        classes["missing"][codes] if "missing" in counts else None,
        pc.if_else(absent, None, labels).take(codes),
    )
