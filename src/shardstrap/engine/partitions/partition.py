"""A run of prepared rows: the arrays that a method built, with each row's unit and weight."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shardstrap.arrays import Floats, Integers, read_only

#: A partition that has this array is sorted by it, and no chunk parts the rows of one code.
TOGETHER = "together"


def _frozen(array: Any) -> Any:
    """One memory layout and one set of flags in every layout, so that Numba compiles once."""
    if not sparse.issparse(array):
        return read_only(np.ascontiguousarray(array))
    matrix = array if isinstance(array, sparse.csr_array) else sparse.csr_array(array)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    indices, starts = (a.astype(index, copy=False) for a in (matrix.indices, matrix.indptr))
    return csr_view(matrix.data, indices, starts, matrix.shape[1])


def csr_view(values: NDArray[Any], indices: NDArray[Any], starts: NDArray[Any], width: int) -> Any:
    """A read-only sparse matrix on arrays in canonical order, which SciPy would check and copy."""
    matrix = sparse.csr_array((len(starts) - 1, width), dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = map(read_only, (values, indices, starts))
    matrix.has_canonical_format = True
    return matrix


def _slice(array: Any, start: int, stop: int) -> Any:
    if isinstance(array, np.ndarray):
        return array[start:stop]
    starts = array.indptr[start : stop + 1]
    entries = slice(starts[0], starts[-1])
    return csr_view(array.data[entries], array.indices[entries], starts - starts[0], array.shape[1])


class Partition:
    """Read-only arrays with one row per observation.

    Attributes
    ----------
    arrays
        Name to NumPy array or CSR matrix, rows first.
    units
        (rows,) what the bootstrap weight hangs on: the row's position, or its cluster's code.
    sampling
        (rows,) sampling weights.
    """

    def __init__(self, arrays: Mapping[str, Any], units: Integers, sampling: Floats) -> None:
        self.arrays = {name: _frozen(array) for name, array in arrays.items()}
        self.units: Integers = _frozen(np.asarray(units, np.int64))
        self.sampling: Floats = _frozen(np.asarray(sampling, np.float64))
        self.rows = len(self.units)
        self._views: dict[int, list[Partition]] = {}
        for name, array in self.arrays.items():
            if array.shape[0] != self.rows:
                raise ValueError(f"Array {name!r} has {array.shape[0]} rows, not {self.rows}.")

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.arrays, self.units, self.sampling)

    def __sizeof__(self) -> int:
        """Dask goes by this when it sends a task to its data, and when it spills to disk."""
        return sum(
            array.nbytes
            if isinstance(array, np.ndarray)
            else array.data.nbytes + array.indices.nbytes + array.indptr.nbytes
            for array in (*self.arrays.values(), self.units, self.sampling)
        )

    def take(self, index: NDArray[Any]) -> "Partition":
        """The rows at these positions, or where this mask is true. Their weights follow them."""
        arrays = {name: array[index] for name, array in self.arrays.items()}
        return Partition(arrays, self.units[index], self.sampling[index])

    def with_arrays(self, **arrays: Any) -> "Partition":
        """The same rows with these arrays added or replaced."""
        return Partition({**self.arrays, **arrays}, self.units, self.sampling)

    def without(self, *names: str) -> "Partition":
        """The same rows without these arrays."""
        kept = {name: array for name, array in self.arrays.items() if name not in names}
        return Partition(kept, self.units, self.sampling)

    def split(self, rows: int) -> list["Partition"]:
        """Views of at most `rows` rows each. They are kept, since every fold asks again."""
        if self.rows <= rows:
            return [self]
        if rows not in self._views:
            starts = np.arange(0, self.rows, rows)
            if TOGETHER in self.arrays:
                starts = np.unique(np.searchsorted(self[TOGETHER], self[TOGETHER][starts]))
            bounds = pairwise([*starts.tolist(), self.rows])
            self._views[rows] = [self._view(start, stop) for start, stop in bounds]
        return self._views[rows]

    def _view(self, start: int, stop: int) -> "Partition":
        view = object.__new__(Partition)  # The slices are frozen already.
        view.arrays = {name: _slice(array, start, stop) for name, array in self.arrays.items()}
        view.units, view.sampling = self.units[start:stop], self.sampling[start:stop]
        view.rows, view._views = len(view.units), {}
        return view


def stack(matrices: list[Any]) -> Any:
    """Dense or CSR matrices, one under the other."""
    if len(matrices) == 1:
        return matrices[0]
    if sparse.issparse(matrices[0]):
        return sparse.vstack(matrices, format="csr")
    return np.concatenate(matrices)


def concatenate(partitions: Sequence[Partition]) -> Partition:
    """One partition with the rows of all, in order."""
    if len(partitions) == 1:
        return partitions[0]
    return Partition(
        {
            name: stack([partition[name] for partition in partitions])
            for name in partitions[0].arrays
        },
        stack([partition.units for partition in partitions]),
        stack([partition.sampling for partition in partitions]),
    )
