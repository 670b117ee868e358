"""Polars frames, lazy or not. Only the columns used are computed and converted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa

from shardstrap.data.reading.base import NUMBER_BYTES, TEXT_BYTES
from shardstrap.data.reading.frames import MemorySource
from shardstrap.data.reading.options import Data


class PolarsSource(MemorySource):
    def __init__(self, frame: Any, options: Data) -> None:
        schema = frame.collect_schema()
        fixed = {name: t.is_numeric() or t.is_temporal() for name, t in schema.items()}
        widths = {name: NUMBER_BYTES if plain else TEXT_BYTES for name, plain in fixed.items()}
        super().__init__(frame.lazy(), "the Polars frame", options, list(widths.items()))

    @cached_property
    def estimated_rows(self) -> int:
        import polars

        return int(self.table.select(polars.len()).collect().item())

    def narrowed(self, columns: Sequence[str]) -> Any:
        import polars

        chosen = polars.nth([self.columns.index(name) for name in columns])
        frame = self.table.select(chosen).collect()
        return pa.table({column.name: _as_arrow(column) for column in frame})


def _as_arrow(column: Any) -> Any:
    kind = str(column.dtype)
    if kind in ("Int128", "UInt128"):  # Arrow has no such type, and digits are read exactly.
        return column.cast(str).to_arrow()
    if kind == "Object":
        return pa.array([None if cell is None else str(cell) for cell in column], pa.string())
    return column.to_arrow()
