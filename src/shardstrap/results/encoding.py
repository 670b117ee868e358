"""Tables, arrays and plain values as Parquet and JSON, and back without loss."""

from __future__ import annotations

import datetime as dt
import json
import math
import os
from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import NDArray

# What JSON lacks is stored as a one-key object, such as {"$float": "nan"}.
_TAGS: dict[str, Callable[[str], object]] = {
    "$float": float,
    "$timestamp": pd.Timestamp,
    "$date": dt.date.fromisoformat,
    "$decimal": Decimal,
    "$missing": lambda _: pd.NA,
}


def to_json(value: object) -> bytes:
    """Return strict JSON, which has no bare NaN, so that any language can read it."""
    text = json.dumps(_tagged(value), indent=1, allow_nan=False, ensure_ascii=False)
    # A lone surrogate, as from an undecodable file name, becomes its JSON escape.
    return f"{text}\n".encode(errors="backslashreplace")


def from_json(value: Any) -> Any:
    """Undo the tags in parsed JSON."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1:
        ((tag, text),) = value.items()
        if tag in _TAGS and isinstance(text, str):
            return _TAGS[tag](text)
        if tag.startswith("$$"):
            return {tag[1:]: from_json(text)}
    return {key: from_json(item) for key, item in value.items()}


def encode_table(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    """Return a table's Parquet bytes, and what else is needed to rebuild it exactly."""
    stored = frame.copy(deep=False)
    objects = {}
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        stored[name], objects[str(name)] = _encode_objects(frame[name].to_numpy())
    return _parquet(pa.Table.from_pandas(stored, nthreads=1)), {"object_columns": objects}


def decode_table(payload: bytes, entry: Mapping[str, Any]) -> pd.DataFrame:
    """Rebuild a table from what `encode_table` returned."""
    frame = _read_parquet(payload).to_pandas(use_threads=False)
    for name, encoding in entry["object_columns"].items():
        values = _decode_objects(frame[name].tolist(), encoding)
        frame[name] = pd.Series(values, index=frame.index, dtype=object)
    return frame


def encode_array(array: NDArray[Any]) -> tuple[bytes, dict[str, Any]]:
    """Return an array as one Parquet column in row-major order, with its shape and type."""
    array = np.asarray(array)
    flat = array.reshape(-1)
    entry: dict[str, Any] = {"shape": list(array.shape), "dtype": array.dtype.str}
    if array.dtype.kind == "O":
        flat, entry["objects"] = _encode_objects(flat)
    elif array.dtype.kind in "mM":
        flat = flat.view(np.int64)
    return _parquet(pa.table({"value": pa.array(flat)})), entry


def decode_array(payload: bytes, entry: Mapping[str, Any]) -> NDArray[Any]:
    """Rebuild an array from what `encode_array` returned."""
    column = _read_parquet(payload)["value"]
    if "objects" in entry:
        flat = _decode_objects(column.to_pylist(), entry["objects"])
    else:
        flat = column.to_numpy().astype(np.dtype(entry["dtype"]))
    return flat.reshape(entry["shape"])


def _encode_objects(values: NDArray[Any]) -> tuple[NDArray[Any], str]:
    if all(isinstance(value, str) for value in values):
        return values, "text"
    # Parquet has one type for a column, and levels of several variables may share one.
    return np.array([json.dumps(_tagged(value)) for value in values], dtype=object), "json"


def _decode_objects(texts: list[str], encoding: str) -> NDArray[Any]:
    values = texts if encoding == "text" else (from_json(json.loads(text)) for text in texts)
    return np.fromiter(values, dtype=object, count=len(texts))


def _parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    text_columns = [column.name for column in table.schema if not pa.types.is_floating(column.type)]
    pq.write_table(table, sink, use_dictionary=text_columns)
    return bytes(sink.getvalue())


def _read_parquet(payload: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(payload)).read(use_threads=False)


def _tagged(value: object) -> Any:
    if isinstance(value, Mapping):
        # The user's own name, such as a column "$date", must not be taken for a tag.
        escape = "$" * (len(value) == 1 and str(next(iter(value))).startswith("$"))
        return {f"{escape}{key}": _tagged(item) for key, item in value.items()}
    if isinstance(value, np.datetime64 | dt.datetime):
        return {"$timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, np.ndarray | np.generic):
        return _tagged(value.tolist())
    if isinstance(value, list | tuple):
        return [_tagged(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, dt.date):
        return {"$date": value.isoformat()}
    if isinstance(value, Decimal):
        return {"$decimal": str(value)}
    if value is pd.NA:
        return {"$missing": ""}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A stored result holds data only, and cannot hold a {type(value).__name__}.")
