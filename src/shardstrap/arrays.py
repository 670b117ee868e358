"""The array types that all layers share, and the one form in which kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that cannot be written, as arrays from an object store cannot."""
    view = array.view()
    view.flags.writeable = False
    return view


def frozen_floats(array: Any) -> Floats:
    """A read-only, C-ordered float64 view or copy: the one kind that kernels are compiled for."""
    return read_only(np.ascontiguousarray(array, np.float64))


def dense(matrix: Any) -> NDArray[Any]:
    """A sparse matrix as an array. An array is returned as it is."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
