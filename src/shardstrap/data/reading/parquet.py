"""Parquet. Only the columns and row groups needed are read."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shardstrap.data.reading.base import saved_categoricals, typed_spelling
from shardstrap.data.reading.cells import Spelling
from shardstrap.data.reading.columnar import describe
from shardstrap.data.reading.layout import Layout, Request
from shardstrap.data.reading.options import Data
from shardstrap.data.reading.segments import RawChunk, Segment
from shardstrap.data.reading.stores.data_file import DataFile
from shardstrap.storage import PinnedFile, StoredFile

# Pages are fetched through a buffer of this size for each column, so that a row group larger than
# memory can be read.
_PAGE_BUFFER = 2**21
# From remote storage, smaller row groups are fetched together up to this size, and a gap between
# two of their columns is fetched too if that costs less than another request.
_FETCH_BYTES = 2**24
_GAP_BYTES = 2**16
# Spark's INT96 timestamps reach the year 9999, and nanoseconds would wrap around in 2262.
_INT96 = {"coerce_int96_timestamp_unit": "us"}

# The footer that this process read last. A file of many row groups has a large one.
_last_footer: dict[StoredFile, Any] = {}


def _footer(file: DataFile, handle: PinnedFile, size: int | None = None) -> Any:
    """The file's metadata. Knowing its `size` saves the guess that pyarrow makes."""
    if (metadata := _last_footer.get(file.stored)) is None or size is None:
        source: Any = handle
        if size is not None:
            handle.seek(-size - 8, 2)
            source = pa.BufferReader(b"PAR1" + handle.read())
        metadata = pq.ParquetFile(source, **_INT96).metadata
        _last_footer.clear()
        _last_footer[file.stored] = metadata
    return metadata


def _paths(metadata: Any) -> list[str]:
    """The name of each column chunk in a row group."""
    return [metadata.schema.column(k).path for k in range(metadata.num_columns)]


def _leaves(paths: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions of the column chunks that hold these columns, nested ones included."""
    wanted = set(names)
    nested = tuple(f"{name}." for name in wanted.difference(paths))
    return [k for k, path in enumerate(paths) if path in wanted or path.startswith(nested)]


def _fetches(
    metadata: Any, groups: range, leaves: Sequence[int], gap: int
) -> Iterator[tuple[list[int], list[tuple[int, int]]]]:
    """Runs of row groups to fetch together, each with its ranges of bytes."""
    run: list[int] = []
    ranges: list[tuple[int, int]] = []
    total = 0
    for index in groups:
        chunks = list(map(metadata.row_group(index).column, leaves))
        if run and total + sum(chunk.total_compressed_size for chunk in chunks) > _FETCH_BYTES:
            yield run, ranges
            run, ranges, total = [], [], 0
        run.append(index)
        for chunk in chunks:
            start = min(
                filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0
            )
            stop = start + chunk.total_compressed_size
            if ranges and 0 <= start - ranges[-1][1] <= gap:
                start, earlier = ranges.pop()
                total -= earlier - start
            ranges.append((start, stop))
            total += stop - start
    yield run, ranges


def _size(ranges: Sequence[tuple[int, int]]) -> int:
    return sum(stop - start for start, stop in ranges)


@dataclass(frozen=True, kw_only=True)
class _RowGroups(Segment):
    """`deleted` counts from the first row of these groups, and `rows` leaves those out."""

    file: DataFile
    groups: range
    all_rows: bool
    footer_bytes: int
    deleted: Any
    chunk_rows: int
    stored_names: Mapping[str, str]
    labels: frozenset[str]
    factors: frozenset[str]
    unordered: frozenset[str]
    spelling: Spelling

    def chunks(self, columns: Sequence[str]) -> Generator[RawChunk, None, None]:
        names, position = [self.stored_names[name] for name in columns], 0
        with self.file.open_columnar("Parquet", all_rows=self.all_rows) as handle:
            for chunk in self._decoded(handle, names):
                start, position = position, position + chunk.num_rows
                stored = {name: self._column(chunk, name) for name in columns}
                rows = chunk.num_rows
                if self.deleted is not None:
                    first, last = np.searchsorted(self.deleted, (start, position))
                    kept = np.delete(np.arange(rows), self.deleted[first:last] - start)
                    rows, stored = len(kept), {name: raw.take(kept) for name, raw in stored.items()}
                yield RawChunk(rows, stored, self.spelling, self.factors)

    def _decoded(self, handle: PinnedFile, names: list[str]) -> Iterator[Any]:
        metadata = _footer(self.file, handle, self.footer_bytes)
        reader = pq.ParquetFile(
            handle,
            metadata=metadata,
            buffer_size=_PAGE_BUFFER,
            pre_buffer=False,
            read_dictionary=[name for name in names if name in self.labels],
            page_checksum_verification=True,
            **_INT96,
        )
        fetches: Any = [(list(self.groups), [])]
        if not self.file.location.is_local:
            leaves = _leaves(_paths(metadata), names)
            fetches = _fetches(metadata, self.groups, leaves, _GAP_BYTES)
        for groups, ranges in fetches:
            handle.hold(ranges if _size(ranges) <= 2 * _FETCH_BYTES else [])
            yield from reader.iter_batches(self.chunk_rows, groups, names, use_threads=False)

    def _column(self, chunk: Any, name: str) -> Any:
        raw = chunk.column(self.stored_names[name])
        if name in self.unordered and pa.types.is_dictionary(raw.type):
            return pa.DictionaryArray.from_arrays(raw.indices, raw.dictionary)
        return raw


def _range(chunk: Any) -> tuple[Any, Any] | None:
    """The smallest and largest value in a column chunk with no gaps, if they can be trusted.

    Those of text cannot: cells are trimmed, and may be read as numbers, before they are compared.
    """
    statistics = chunk.statistics
    if not (statistics and statistics.has_min_max and statistics.null_count == 0):
        return None
    ends = statistics.min, statistics.max
    if type(ends[0]) is date:
        return tuple(datetime(end.year, end.month, end.day) for end in ends)  # type: ignore[return-value]
    if isinstance(ends[0], datetime):
        return ends if ends[0].tzinfo is None else None
    return ends if isinstance(ends[0], int | float) and ends[0] <= ends[1] else None


class ParquetLayout(Layout):
    def __init__(self, file: DataFile, options: Data) -> None:
        self.file = file
        self.spelling = typed_spelling(options)
        self.declared = frozenset(options.text)
        with file.open_columnar("Parquet", all_rows=False) as handle:
            self.metadata = _footer(file, handle)
            self.schema = pq.ParquetFile(handle, metadata=self.metadata, **_INT96).schema_arrow
            names, widths, self.factors = describe(self.schema)
        self.places = {path: k for k, path in enumerate(_paths(self.metadata))}
        self.columns, self.stored_names = names, {name: name for name in names}
        if file.snapshot is not None:
            self.stored_names = file.snapshot.stored_names(self.schema, file.name)
            self.columns = list(self.stored_names)
        self.widths = {n: widths[s] for n, s in self.stored_names.items() if s in widths}
        self.rows = self.metadata.num_rows - (0 if file.deleted is None else len(file.deleted))
        self.unordered = self._lost_orders()
        self.notes = [
            f"{name!r} was saved as an ordered categorical, but {file.name} does not hold its "
            "order, so its levels are sorted like any labels. Save it as a column of the file, "
            "with dictionary encoding."
            for name in sorted(self.unordered)
        ]

    def _chunks(self, name: str) -> Iterator[Any]:
        for index in range(self.metadata.num_row_groups):
            yield self.metadata.row_group(index).column(self.places[name])

    def _lost_orders(self) -> frozenset[str]:
        """Only a dictionary page holds an order. Without one, pyarrow makes up that of the rows."""
        saved = saved_categoricals(self.schema)
        in_folders = {c["name"] for c in saved if (c.get("metadata") or {}).get("ordered")}
        return frozenset(in_folders & set(self.file.keys) - set(self.columns)) | {
            field.name
            for field in self.schema
            if getattr(field.type, "ordered", False)
            and any(c.num_values and not c.has_dictionary_page for c in self._chunks(field.name))
        }

    def _labels(self, names: Sequence[str]) -> frozenset[str]:
        """The columns of text that pyarrow can read as a dictionary, which is faster."""
        text = {f.name for f in self.schema if f.type in (pa.string(), pa.large_string())}
        return frozenset(
            name
            for name in text.intersection(names)
            if not any("DELTA" in "".join(chunk.encodings) for chunk in self._chunks(name))
        )

    def _runs(self, request: Request) -> list[tuple[range, range, bool]]:
        """Runs of row groups, each with its rows and whether the filter rules them all out."""
        places, where = self.places, request.where
        tested = {
            name: places[self.stored_names[name]]
            for name in (where.columns if where else ())
            if self.stored_names.get(name) in places and name not in self.declared
        }
        runs: list[tuple[range, range, bool]] = []
        for index in range(self.metadata.num_row_groups):
            group = self.metadata.row_group(index)
            ranges = {name: ends for name, k in tested.items() if (ends := _range(group.column(k)))}
            skipped = where is not None and where.excludes(ranges)
            first, start = index, runs[-1][1].stop if runs else 0
            stop = start + group.num_rows
            if (
                runs
                and runs[-1][2] == skipped
                and stop - runs[-1][1].start <= (request.rows or stop)
            ):
                groups, rows, _ = runs.pop()
                first, start = groups.start, rows.start
            runs.append((range(first, index + 1), range(start, stop), skipped))
        return runs

    def segments(self, request: Request) -> list[Segment]:
        names = [self.stored_names[name] for name in request.columns]
        leaves, labels = _leaves(_paths(self.metadata), names), self._labels(names)
        gap = 0 if self.file.location.is_local else _GAP_BYTES
        file, runs = replace(self.file, snapshot=None, deleted=None), self._runs(request)
        segments: list[Segment] = []
        for groups, rows, skipped in runs:
            deleted = self.file.deleted
            if deleted is not None:
                deleted = deleted[slice(*np.searchsorted(deleted, (rows.start, rows.stop)))]
            fetches = _fetches(self.metadata, groups, leaves, gap)
            segments.append(
                _RowGroups(
                    name=file.name,
                    key=(file.name, groups),
                    rows=len(rows) - (0 if deleted is None else len(deleted)),
                    stored_bytes=sum(_size(ranges) for _, ranges in fetches),
                    skipped=skipped,
                    file=file,
                    groups=groups,
                    all_rows=len(runs) == 1,
                    footer_bytes=self.metadata.serialized_size,
                    deleted=None if deleted is None else deleted - rows.start,
                    chunk_rows=request.chunk_rows,
                    stored_names=self.stored_names,
                    labels=labels,
                    factors=self.factors,
                    unordered=self.unordered,
                    spelling=self.spelling,
                )
            )
        return segments
