"""Rows as the solver wants them: scaled, packed, and carrying what breaks ties."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from shardstrap.arrays import Floats, Indices
from shardstrap.models.glm.basis import WorkingDesign
from shardstrap.models.quantile_regression.kernels.fours import RUN
from shardstrap.models.quantile_regression.kernels.packed_rows import Columns

#: The size of the jitter beside the outcome's: far above rounding, far below any real gap.
JITTER = 1e-9


def power_of_two(size: Floats) -> Floats:
    """The next power of two above `size` (one for zero). Dividing by it rounds nothing."""
    return np.ldexp(1.0, np.frexp(size)[1])


def column_sizes(x: Any) -> Floats:
    """The largest absolute value in each column, (p,)."""
    if not sparse.issparse(x):
        return np.asarray(np.maximum(x.max(axis=0, initial=0.0), -x.min(axis=0, initial=0.0)))
    sizes = np.zeros(x.shape[1])
    np.maximum.at(sizes, x.indices, np.abs(x.data))
    return sizes


def tilt_coefficients(sizes: Floats) -> Floats:
    """Coefficients in no rational relation to each other, whatever units the columns are in."""
    width = sizes.shape[-1]
    arbitrary = (2.0 + np.sin(np.arange(1.0, width + 1) ** 2)) / (3 * width)
    return np.asarray(arbitrary / np.where(sizes > 0, sizes, np.inf))


def jitter_for(y: Floats, uniform: Floats | None = None) -> Floats:
    """Jitter for a scaled outcome, from numbers in [0, 1) or else from the rows' positions."""
    if uniform is None:
        uniform = np.random.default_rng(0).random(len(y))
    return JITTER * (1.0 + np.abs(y)) * (2.0 * uniform - 1.0)


def pack(x: Any) -> tuple[Columns, Floats]:
    """The packed rows of a dense or CSR matrix. They may share a dense matrix's memory."""
    n, width = x.shape
    if not sparse.issparse(x):
        return np.tile(np.arange(width, dtype=np.uint16), (n, 1)), np.ascontiguousarray(x)
    lengths = np.diff(x.indptr)
    filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    columns, values = np.zeros(filled.shape, np.uint16), np.zeros(filled.shape)
    columns[filled], values[filled] = x.indices, x.data
    return columns, values


def run_order(x: Any) -> tuple[Indices, int]:
    """An order of the columns that starts with fours that are nonzero in the same rows.

    Returns it with the number of columns in such fours. A dummy times a quartic gives one.
    """
    width = x.shape[1]
    if not sparse.issparse(x):
        return np.arange(width), width - width % RUN
    marks = np.repeat(np.random.default_rng(0).random(x.shape[0]), np.diff(x.indptr))
    _, kinds = np.unique(np.bincount(x.indices, marks, width), return_inverse=True)
    order = np.argsort(kinds, kind="stable")
    sizes = np.bincount(kinds)
    rank = np.arange(width) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    in_run = rank < np.repeat(sizes - sizes % RUN, sizes)
    return np.concatenate([order[in_run], order[~in_run]]), int(in_run.sum())


def pack_runs(x: Any, leading: int) -> tuple[Columns, Floats, int]:
    """The packed rows and their number of runs, for columns in `run_order`."""
    if not sparse.issparse(x):
        return *pack(x), leading // RUN
    if leading == 0:
        return *pack(x), 0
    x.sort_indices()
    # Padding points at the first columns, which exist, and multiplies them by zero.
    fours, rest = pack(x[:, :leading]), pack(x[:, leading:])
    columns = np.hstack([fours[0], rest[0] + np.uint16(leading) * (rest[1] != 0)])
    return columns, np.hstack([fours[1], rest[1]]), fours[0].shape[1] // RUN


@dataclass(frozen=True)
class Extent:
    """The sizes of the data. It merges exactly, so no split of the rows changes the scaling."""

    sizes: Floats  # (p,)
    exponents: int  # the sum of the binary exponents of the nonzero outcomes
    nonzero: int
    longest: int  # entries in the longest row

    @classmethod
    def of(cls, x: Any, y: Floats) -> "Extent":
        """The extent of these rows."""
        longest = np.diff(x.indptr).max(initial=1) if sparse.issparse(x) else x.shape[1]
        exponents = int(np.frexp(y)[1].sum(dtype=np.int64))
        return cls(column_sizes(x), exponents, int(np.count_nonzero(y)), int(longest))

    def merge(self, other: "Extent") -> "Extent":
        """The extent of both sets of rows."""
        return Extent(
            np.maximum(self.sizes, other.sizes),
            self.exponents + other.exponents,
            self.nonzero + other.nonzero,
            max(self.longest, other.longest),
        )


@dataclass(frozen=True)
class Scaling:
    """From the data to the solver's columns and back.

    Those are the usable columns of the working design, in which residuals stand in for
    ill-conditioned columns. Powers of two bring them within one, and the outcome near one.
    """

    working: WorkingDesign
    columns: Floats
    outcome: float
    tilt: Floats  # coefficients on the scaled columns

    @classmethod
    def of(cls, working: WorkingDesign, extent: Extent) -> "Scaling":
        """The scaling for a working design of this extent."""
        scales = power_of_two(extent.sizes)
        # The geometric mean is the outcome's typical size even when it has wild outliers.
        outcome = 2.0 ** (extent.exponents // max(extent.nonzero, 1))
        tilt = tilt_coefficients(extent.sizes) * scales
        return cls(working, scales[working.usable], outcome, tilt[working.usable])

    def design(self, x: Any) -> Any:
        """The solver's columns from rows of the working design, in new memory."""
        if not self.working.usable.all():
            x = x[:, np.flatnonzero(self.working.usable)]
        if not sparse.issparse(x):
            return np.multiply(x, 1.0 / self.columns, order="C")
        entries = (x.data / self.columns[x.indices], x.indices.copy(), x.indptr.copy())
        scaled = sparse.csr_array(entries, shape=x.shape)
        scaled.eliminate_zeros()
        return scaled

    def in_working_terms(self, scaled: Floats) -> Floats:
        """The working design's coefficients (q, k) from the solver's."""
        flat = np.zeros((self.working.width, scaled.shape[1]))
        flat[self.working.usable] = scaled * (self.outcome / self.columns)[:, None]
        return flat

    def restore(self, scaled: Floats) -> Floats:
        """The design's coefficients (p, ...) from the solver's, with zeros at dropped columns."""
        flat = self.in_working_terms(scaled.reshape(len(scaled), -1))
        return self.working.in_design_terms(flat).reshape(-1, *scaled.shape[1:])
