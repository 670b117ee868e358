"""CSV and other delimited text, plain or compressed, in blocks of whole rows.

Arrow splits the cells and we read them, so that no type is guessed from part of a file.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from shardstrap import limits
from shardstrap.data.reading.dialects import (
    Dialect,
    decode,
    find_dialect,
    find_encoding,
    split_rows,
    undecodable,
)
from shardstrap.data.reading.eurostat import as_plain_tsv
from shardstrap.data.reading.layout import Layout, Request
from shardstrap.data.reading.options import Data
from shardstrap.data.reading.quotes import DoubtfulQuote, last_line_end
from shardstrap.data.reading.segments import RawChunk, Segment, SplitInsideQuotes
from shardstrap.data.reading.stores.data_file import DataFile
from shardstrap.data.reading.tables import FOOTER_SEARCH, refuse_total, text_widths
from shardstrap.errors import DataError
from shardstrap.phrases import counted

SAMPLE_BYTES = 2**18
_BLOCK_BYTES = 2**22
_SMALLEST_SEGMENT = 2**12
_LINE_END = re.compile(rb"\r\n|\r|\n")


def _is_wide(encoding: str | None) -> bool:
    """Whether a byte that looks like a line break or a quote may be part of another character."""
    return encoding is not None and not re.match(r"utf-8|ascii|cp125|iso8859|mac-", encoding)


def _reads(handle: IO[bytes], size: int, limit: float) -> Iterator[bytes]:
    while limit > 0 and (chunk := handle.read(int(min(size, limit)))):
        limit -= len(chunk)
        yield chunk


def _as_utf8(chunks: Iterator[bytes], encoding: str, name: str, *, whole: bool) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=whole).encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        raise undecodable(
            name, encoding, getattr(error, "object", b"")[start : start + 20]
        ) from None


def _line_start(handle: IO[bytes], offset: int) -> int:
    """The first offset, from `offset` on, that follows a line break."""
    position = handle.seek(offset - 1)
    for chunk in _reads(handle, 2**12, limits.MAX_ROW_BYTES):
        if match := re.search(rb"[\r\n]", chunk):
            return position + match.end()
        position += len(chunk)
    if position - offset >= limits.MAX_ROW_BYTES - 1:
        raise SplitInsideQuotes
    return position


@dataclass(frozen=True, kw_only=True)
class _Lines(Segment):
    """The rows that start in bytes `start` to `stop` of a file. None is its end."""

    file: DataFile
    dialect: Dialect
    start: int
    stop: int | None
    block_bytes: int

    def chunks(self, columns: Sequence[str]) -> Generator[RawChunk, None, None]:
        with ExitStack() as stack:
            if self.is_split:
                handle = stack.enter_context(self.file.open("text", read_ahead=False))
            else:
                handle, _ = stack.enter_context(self.file.open_decompressed("text"))
            try:
                for block in self._blocks(self._content(handle)):
                    if block.strip():
                        yield self._parse(block, columns)
                return
            except DoubtfulQuote as doubt:
                if not self.is_split:
                    raise DataError(
                        f"In {self.name}, a quote at {_shown(doubt.args[0])} takes in lines that "
                        "look like rows. Set data.multiline to false if they are rows, or to true "
                        "if they are one cell."
                    ) from None
            except SplitInsideQuotes:
                pass  # Raised again once the file is closed, which would take it for damage.
        raise SplitInsideQuotes

    @property
    def is_split(self) -> bool:
        return bool(self.start) or self.stop is not None

    def _unfinished(self, row: bytes) -> Exception:
        if self.is_split:
            return SplitInsideQuotes()
        return DataError(
            f"{self.name} has a quote that is never closed, or a row of more than "
            f"{limits.MAX_ROW_BYTES:,} bytes, at {_shown(row)}. Correct that row, or set "
            "data.multiline to false if no cell holds a line break."
        )

    def _content(self, handle: IO[bytes]) -> Iterator[bytes]:
        limit = float("inf")
        if self.is_split:
            start = self.start and _line_start(handle, self.start)
            limit = limit if self.stop is None else _line_start(handle, self.stop) - start
            handle.seek(start)
        chunks = _reads(handle, self.block_bytes, limit)
        encoding = self.dialect.encoding
        return _as_utf8(chunks, encoding, self.name, whole=True) if encoding else chunks

    def _blocks(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Blocks of whole rows of data."""
        quoting = self.dialect.quoting
        skip = 0 if self.start else self.dialect.header_lines
        ready = rest = b""
        for chunk in chunks:
            rest += chunk
            while skip and (match := _LINE_END.search(rest)) and match.end() < len(rest):
                rest, skip = rest[match.end() :], skip - 1
            rest = rest if skip else quoting.without_strays(rest, ended=False)
            end = 0 if skip else quoting.whole_rows(rest)
            if end:
                # One block is held back, since the file's last rows may be a footer.
                yield ready[: (cut := self._footer_start(ready))]
                ready, rest = ready[cut:] + rest[:end], rest[end:]
            if len(rest) > limits.MAX_ROW_BYTES:
                raise self._unfinished(rest)
        if not skip:
            rest = quoting.without_strays(rest, ended=self.stop is None)
            if quoting.open_quote(rest) is not None:
                raise self._unfinished(rest)
            ready += rest
        yield ready if self.stop is not None else self._without_footer(ready)

    def _footer_start(self, block: bytes) -> int:
        """Where the last `footer_rows` rows start, not counting blank ones."""
        blank = b" \t\r\n\x1a" + self.dialect.delimiter.encode()
        end = len(block)
        for _ in range(self.dialect.footer_rows or 0):
            end = self.dialect.quoting.whole_rows(block[:end].rstrip(blank))
        return end

    def _without_footer(self, block: bytes) -> bytes:
        block = block.rstrip(b"\x1a\0")  # DOS marks the end of a file.
        if self.dialect.footer_rows is None:
            tail = block[-4096:].decode(errors="replace").rstrip(" \t\r\n" + self.dialect.delimiter)
            lines = re.split(r"[\r\n]+", tail.replace('"', ""))[-FOOTER_SEARCH:]
            refuse_total([line.split(self.dialect.delimiter) for line in lines], self.name)
        return block[: self._footer_start(block)]

    def _parse(self, block: bytes, columns: Sequence[str]) -> RawChunk:
        dialect, spelling = self.dialect, self.dialect.spelling
        if dialect.encoding is None and not block.isascii():
            stored, block = block, decode(block, None, self.name).encode()
            spelling = replace(spelling, recoded=block != stored and not dialect.recoded)
        if dialect.eurostat:
            block = as_plain_tsv(block.decode()).encode()
        try:
            table = self._split(block, columns)
        except pa.ArrowInvalid:
            table = None
        # A row of empty cells has empty cells in the columns read, so the search for one is rare.
        if table is None or (_may_have_blank_rows(table) and self._has_blank_row(block)):
            table = self._split(self._tidy(block), columns)
        return RawChunk(table.num_rows, dict(zip(columns, table.columns, strict=True)), spelling)

    def _has_blank_row(self, block: bytes) -> bool:
        blank = rf'[\r\n][ \t"\x{{{ord(self.dialect.delimiter):x}}}]+[\r\n]'
        text = pa.array([b"\n" + block + b"\n"], pa.large_binary())
        return bool(pc.match_substring_regex(text, blank)[0].as_py())

    def _split(self, block: bytes, columns: Sequence[str]) -> Any:
        names = self.dialect.names
        wanted = [str(names.index(name)) for name in columns]
        if not block.strip():
            return pa.table({name: pa.array([], pa.string()) for name in wanted})
        return pyarrow.csv.read_csv(
            pa.py_buffer(block),
            pyarrow.csv.ReadOptions(
                column_names=[str(k) for k in range(len(names))],
                block_size=len(block) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()),
                include_columns=wanted,
                check_utf8=False,
            ),
        )

    def _tidy(self, block: bytes) -> bytes:
        """The slow path: drop blank rows and spare empty cells, and refuse other ragged rows."""
        delimiter, width = self.dialect.delimiter, len(self.dialect.names)
        named = max(
            k for k, name in enumerate(self.dialect.names, 1) if k == 1 or name != f"column_{k}"
        )
        tidied = io.StringIO()
        writer = csv.writer(tidied, delimiter=delimiter)
        for row in split_rows(block.decode(), delimiter):
            if not "".join(row).strip():
                continue
            if len(row) < named or "".join(row[width:]).strip():
                if self.start and b'"' in block:
                    raise SplitInsideQuotes
                shown = _shown(delimiter.join(row).encode())
                raise DataError(
                    f"A row of {self.name} has {counted(len(row), 'cell')}, but the "
                    f"header has {named}: {shown}. Correct the row, or set data.footer_rows for "
                    "notes below the table, data.header_row for notes above it, or data.delimiter."
                )
            writer.writerow(row[:width] + [""] * (width - len(row)))
        return tidied.getvalue().encode()


def _may_have_blank_rows(table: Any) -> bool:
    while table.num_columns:
        column = table.column(0)
        blank = pc.or_(pc.equal(pc.binary_length(column), 0), pc.ascii_is_space(column))
        if not pc.any(blank).as_py():
            return False
        table = table.filter(blank).remove_column(0)
    return True


def _shown(row: bytes) -> str:
    return repr(row.lstrip()[:80].decode(errors="replace").splitlines()[0])


class TextLayout(Layout):
    def __init__(self, file: DataFile, options: Data, first: Layout | None) -> None:
        self.file = file
        with file.open_decompressed("text") as (handle, stored):
            start = b"".join(_reads(handle, SAMPLE_BYTES, SAMPLE_BYTES))
            while 0 < len(start) < limits.MAX_ROW_BYTES and max(map(start.count, b"\r\n")) < 20:
                if not (more := handle.read(len(start))):
                    break
                start += more
            whole = not handle.read(1)
            self.compressed = handle is not stored
        encoding = find_encoding(start, options.encoding)
        content = (
            b"".join(_as_utf8(iter([start]), encoding, file.name, whole=whole))
            if encoding
            else start
        )
        sample = content if whole else content[: last_line_end(content, len(content))]
        text = decode(sample, "utf-8" if encoding else None, file.name).removeprefix("\ufeff")
        self.columns, self.rows, self.widths = [], 0, {}
        if not text.strip():
            return
        inherited = first.dialect.spelling if isinstance(first, TextLayout) and first.rows else None
        self.dialect: Dialect
        self.dialect, rows = find_dialect(text, encoding, file.name, options, inherited)
        self.columns, self.notes = list(self.dialect.names), self.dialect.notes
        self.widths = text_widths(self.columns, rows)
        lines = max(text.count("\n"), text.count("\r"), 1)
        self.line_bytes = len(start) / lines
        self.quoted_breaks = any("\n" in c or "\r" in c for row in rows[:200] for c in row)
        size = (
            len(start) if whole else file.size * (self._expansion(start) if self.compressed else 1)
        )
        self.rows = 0 if whole and not rows else max(int(size / self.line_bytes), lines)
        if encoding is None and text.encode() != sample:
            told = not isinstance(first, TextLayout) or bool(first.rows and first.dialect.recoded)
            self.dialect = replace(self.dialect, recoded=told)
            self.notes = [
                *self.notes,
                f"{file.name} is not UTF-8, so it is read as Windows-1252. "
                "If its accented letters look wrong, set data.encoding.",
            ]

    @staticmethod
    def _expansion(start: bytes) -> float:
        """About how many times larger the content is than the compressed file."""
        import zlib

        return len(start) / len(zlib.compress(start, 6))

    def segments(self, request: Request) -> list[Segment]:
        size = self.file.size
        step = max(int((request.rows or self.rows) * self.line_bytes * 0.95), _SMALLEST_SEGMENT)
        splittable = request.split_text and not (
            self.compressed
            or self.quoted_breaks
            or self.dialect.footer_rows
            or _is_wide(self.dialect.encoding)
        )
        # The first segment takes in the header and whatever is above it.
        first = max(
            step,
            int(4 * self.line_bytes * self.dialect.header_lines),
            SAMPLE_BYTES * (self.dialect.header_lines > 1),
        )
        cuts = list(range(first, size - step // 20, step)) if splittable and request.rows else []
        return [
            _Lines(
                name=self.file.name,
                key=(self.file.name, start, stop),
                rows=self.rows * ((stop or size) - start) // max(size, 1) if cuts else self.rows,
                stored_bytes=(stop or size) - start,
                file=self.file,
                dialect=self.dialect,
                start=start,
                stop=stop,
                block_bytes=min(max(step, 2**16), _BLOCK_BYTES),
            )
            for start, stop in zip([0, *cuts], [*cuts, None], strict=True)
        ]
