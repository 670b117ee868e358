"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import re
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from shardstrap.data.formulas.values import WIDE
from shardstrap.data.reading.cells import Spelling
from shardstrap.data.reading.headers import given_names, locate_header
from shardstrap.data.reading.layout import Layout, Request
from shardstrap.data.reading.options import Data
from shardstrap.data.reading.segments import RawChunk, Segment
from shardstrap.data.reading.stores.data_file import DataFile
from shardstrap.data.reading.tables import (
    FOOTER_SEARCH,
    column_names,
    find_spelling,
    refuse_total,
    text_widths,
)
from shardstrap.errors import DataError, suggestion


def _as_text(cell: Any, decimal: str = ".") -> str:
    """A cell as a text file would hold it, with no doubt about the decimal mark."""
    if not isinstance(cell, float):
        return cell.isoformat() if isinstance(cell, date) else str(cell)
    if cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell)).replace(".", decimal)


def _blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _read_sheet(file: DataFile, wanted: str | None) -> tuple[str, list[list[Any]]]:
    """The name and the cells of the sheet asked for, or of the only one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with file.open_columnar("a workbook", all_rows=True) as handle:
        book = CalamineWorkbook.from_filelike(handle)
        if wanted is None:
            shown = [
                book.get_sheet_by_name(sheet.name)
                for sheet in book.sheets_metadata
                if sheet.visible == SheetVisibleEnum.Visible
                and sheet.typ == SheetTypeEnum.WorkSheet
            ]
            tables = [sheet for sheet in shown if sheet.height > 1 and sheet.width > 1]
            names = [sheet.name for sheet in tables or [s for s in shown if s.height] or shown[:1]]
            if len(names) != 1:
                raise DataError(
                    f"{file.name} has tables in the sheets {', '.join(map(repr, names))}. "
                    "Set data.sheet to the one to read."
                )
            (wanted,) = names
        if wanted not in book.sheet_names:
            raise DataError(
                f"{file.name} has no sheet {wanted!r}. Set data.sheet to one of "
                f"{', '.join(map(repr, book.sheet_names))}.{suggestion(wanted, book.sheet_names)}"
            )
        return wanted, book.get_sheet_by_name(wanted).to_python(skip_empty_area=False)


@dataclass(frozen=True)
class _Table:
    names: list[str]
    rows: list[list[Any]]
    spelling: Spelling
    notes: list[str]


def _read_table(file: DataFile, options: Data) -> _Table:
    sheet, rows = _read_sheet(file, options.sheet)
    name = f"sheet {sheet!r} of {file.name}"
    top = [[_as_text(cell) for cell in row] for row in rows[:1200]]
    header_at = None if options.header_row is None else options.header_row - 1
    index, notes = locate_header(top, name, options, header_at)
    header = top[index] if index >= 0 and not options.names else [""] * len(top[0])
    data = [row for row in rows[index + 1 :] if not all(map(_blank, row))]
    if options.footer_rows is None and data:
        refuse_total([list(map(_as_text, row)) for row in data[-FOOTER_SEARCH:]], name)
    data = data[: max(len(data) - (options.footer_rows or 0), 0)]
    # Empty columns around the table are no part of it.
    used = [
        k for k, cell in enumerate(header) if cell.strip() or not all(_blank(r[k]) for r in data)
    ]
    if len(used) < len(header):
        header, data = [header[k] for k in used], [[row[k] for k in used] for row in data]
    if options.names:
        header = given_names(options, len(header), name)
    typed_in = (cell for row in data[:5000] for cell in row if isinstance(cell, str))
    return _Table(column_names(header), data, find_spelling(typed_in, options), notes)


def _stored(cells: list[Any], decimal: str) -> Any:
    if all(type(cell) is float or cell == "" for cell in cells):
        numbers = np.array([np.nan if cell == "" else cell for cell in cells], dtype=np.float64)
        gaps = np.isnan(numbers)
        known = np.where(gaps, 0.0, numbers)
        # A workbook has no integers, only floats that happen to be whole.
        if np.array_equal(known, np.floor(known)) and np.all(np.abs(known) < WIDE):
            return pa.array(known.astype(np.int64), mask=gaps)
        return numbers
    return pa.array([_as_text(cell, decimal) for cell in cells], pa.string())


@dataclass(frozen=True, kw_only=True)
class _Sheet(Segment):
    file: DataFile
    options: Data
    table: _Table | None

    def chunks(self, columns: Sequence[str]) -> Generator[RawChunk, None, None]:
        table = self.table or _read_table(self.file, self.options)
        places = {name: table.names.index(name) for name in columns}
        stored = {
            name: _stored([row[place] for row in table.rows], table.spelling.decimal)
            for name, place in places.items()
        }
        yield RawChunk(len(table.rows), stored, table.spelling)


class WorkbookLayout(Layout):
    """A sheet cannot be read in part, so this holds its cells until it leaves the process."""

    def __init__(self, file: DataFile, options: Data) -> None:
        self.file = file
        self.options = options
        table = _read_table(file, options)
        self.table: _Table | None = table
        self.columns, self.rows, self.notes = table.names, len(table.rows), table.notes
        self.widths = text_widths(table.names, [list(map(_as_text, r)) for r in table.rows[:20]])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"table": None}

    def segments(self, request: Request) -> list[Segment]:
        whole = _Sheet(
            name=self.file.name,
            key=self.file.name,
            rows=self.rows,
            stored_bytes=self.file.size,
            file=self.file,
            options=self.options,
            table=self.table if request.rows is None else None,
        )
        return [whole]
