"""Merging the summaries that a fold's kernel returns."""

from functools import reduce
from numbers import Number
from typing import Any

import numpy as np


def merge(first: Any, second: Any) -> Any:
    """The summary of two runs of rows, `first` being the earlier.

    Arrays and numbers add (booleans, by "or"), lists concatenate, tuples and dicts merge by
    field, None is neutral, and any other object has a `merge` method that returns the result.
    """
    if first is None or second is None:
        return second if first is None else first
    if hasattr(first, "merge"):
        return first.merge(second)
    if isinstance(first, bool):
        return first or bool(second)
    if isinstance(first, np.ndarray | np.generic | Number | list) or hasattr(first, "nnz"):
        return first + second
    if isinstance(first, tuple):
        fields = [merge(a, b) for a, b in zip(first, second, strict=True)]
        return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)
    if isinstance(first, dict):
        return {key: merge(first.get(key), second.get(key)) for key in {**first, **second}}
    raise TypeError(
        f"A fold cannot merge summaries of type {type(first).__name__}. Return arrays, numbers, "
        "lists, tuples or dicts of them, or an object with a merge(other) method."
    )


def merge_all(*summaries: Any) -> Any:
    """Merge summaries in order: one node of the merge tree."""
    return reduce(merge, summaries, None)
