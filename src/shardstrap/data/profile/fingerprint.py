"""A digest of rows that does not depend on how they are split into partitions.

Each row is mixed into one 64-bit word, and the words are the coefficients of a polynomial that is
evaluated at two fixed points. A partition can do that without knowing where it starts. The digest
notices changed data; it is no defence against data made to collide.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from shardstrap.arrays import Integers
from shardstrap.data.formulas.values import WIDE, column_values, kind_of

Digest = tuple[int, ...]
_POINTS = (0x9E3779B97F4A7C15, 0xD1342543DE82EF95)
_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_STRETCH = 2**14
_SAMPLED_ROWS = 256
_MODULUS = 2**64


@cache
def _powers() -> NDArray[np.uint64]:
    points = np.repeat(np.array(_POINTS, dtype=np.uint64)[:, None], _STRETCH, 1)
    return np.cumprod(points, axis=1, dtype=np.uint64)


def _words(values: Any) -> NDArray[np.uint64]:
    """One word for each value, the same whether a whole number is stored as integer or float."""
    if values.dtype.kind in "Mu":
        return np.asarray(values.view(np.uint64))
    floats = np.asarray(values, dtype=np.float64)
    if values.dtype.kind != "i" or max(-floats.min(initial=0), floats.max(initial=0)) < WIDE:
        return floats.view(np.uint64)
    with np.errstate(invalid="ignore"):
        rounding = values - floats.astype(np.int64)  # Not zero only beyond 2^53.
    return np.asarray(floats.view(np.uint64) + rounding.view(np.uint64) * _MULTIPLIER)


def _hashable(frame: pd.DataFrame, name: str, may_be_missing: bool) -> Any:
    values = column_values(frame, name)
    missing = np.asarray(pd.isna(values)) if may_be_missing else None
    if kind_of(values) == "text":
        codes, labels = pd.factorize(values, use_na_sentinel=False)
        values = pd.util.hash_array(np.asarray(labels, dtype=object), categorize=False)[codes]
    if missing is None or not missing.any():
        return values
    return np.where(missing, _MULTIPLIER, _words(values))


def digest_rows(frame: pd.DataFrame, complete: Mapping[str, bool]) -> tuple[Digest, Integers]:
    """Digest some columns of one partition. `complete` says which have no missing values.

    Also returns the `smallest` of the rows' words.
    """
    columns = [_hashable(frame, name, not complete[name]) for name in sorted(complete)]
    parts, sample = [], np.empty(0, np.int64)
    for start in range(0, len(frame), _STRETCH):
        mixed = np.ones(min(_STRETCH, len(frame) - start), dtype=np.uint64)
        shifted = np.empty_like(mixed)
        stretches: list[Any] = [_words(values[start : start + _STRETCH]) for values in columns]
        for words in [*stretches, _MULTIPLIER]:
            mixed ^= words
            mixed *= _MULTIPLIER
            mixed ^= np.right_shift(mixed, np.uint64(32), out=shifted)
        parts.append((len(mixed), tuple((_powers()[:, : len(mixed)] @ mixed).tolist())))
        signed = mixed.view(np.int64)
        fresh = signed if len(sample) < _SAMPLED_ROWS else signed[signed < sample[-1]]
        sample = smallest([sample, fresh])
    return join_digests(parts), sample


def smallest(words: Sequence[Integers]) -> Integers:
    """The least distinct words: a sample of rows that any other sample with those rows shares."""
    return np.sort(pd.unique(np.concatenate(words)))[:_SAMPLED_ROWS].copy()


def join_digests(parts: Sequence[tuple[int, Digest]]) -> Digest:
    """The digest of consecutive partitions, each given as (rows, digest)."""
    totals, start = [0] * len(_POINTS), 0
    for rows, digest in parts:
        for k, point in enumerate(_POINTS):
            totals[k] = (totals[k] + digest[k] * pow(point, start, _MODULUS)) % _MODULUS
        start += rows
    return tuple(totals)


def fingerprint(parts: Sequence[tuple[int, Digest]], kinds: Mapping[str, str]) -> str:
    """The fingerprint of a sample, from its partitions' digests and columns' names and kinds."""
    content = [sum(rows for rows, _ in parts), join_digests(parts), sorted(kinds.items())]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]
