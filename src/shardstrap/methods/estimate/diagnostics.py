"""What each statistic's values are like, how many units lie behind them, and what to warn of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from shardstrap.arrays import Flags, Floats, frozen_floats
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.errors import DataError
from shardstrap.inference.cautions import caution
from shardstrap.inference.units import Units, count_units
from shardstrap.methods.estimate.groups import Cells
from shardstrap.methods.estimate.kernels import cells as kernels
from shardstrap.methods.estimate.options import Request
from shardstrap.methods.estimate.ordering import zeros
from shardstrap.methods.estimate.statistic import NONE, arguments

# With fewer effective rows than this beyond it, a quantile's draws cannot reach the truth.
_LEAST_IN_A_TAIL = 5.0
# So few values make up an estimate's variance only if its tail is too heavy for the sample.
_LEAST_LARGE_VALUES = 12.0
_NORMAL_KURTOSIS = 3.0


@dataclass(frozen=True)
class Description:
    """By statistic and cell, each (requests, cells).

    Attributes
    ----------
    centres
        The mean of the argument, or for a ratio the ratio.
    sizes
        Its mean absolute value, which sets the size of rounding error.
    rows
        Kish's effective number of rows.
    binary
        (requests,) whether it is a mean of zeros and ones.
    """

    centres: Floats
    sizes: Floats
    rows: Floats
    binary: Flags
    notes: list[str]
    #: The most rows that any statistic leaves out.
    incomplete: int


def _add_description(
    sums: tuple[Floats, ...], chunk: Chunk, requests: tuple[Request, ...], cells: Cells
) -> None:
    people = chunk.partition.arrays.get(PEOPLE, NONE)
    for request, own, counts in zip(requests, *sums, strict=True):
        x, y = arguments(request, cells, chunk)
        kernels.add_description(own, counts, chunk["cell"], x, y, chunk.sampling, people)


def describe(sample: Sample, requests: tuple[Request, ...], cells: Cells) -> Description:
    """Check each statistic's values in one fold."""
    start = partial(zeros, (len(requests), len(cells), 5), (len(requests), 4))
    sums, counts = sample.fold_into(start, _add_description, requests, cells)
    notes = []
    for request, (missing, infinite, _, negative) in zip(requests, counts.astype(int), strict=True):
        if infinite or missing == sample.n:
            fault = f"is infinite in {infinite:,} rows" if infinite else "is missing in every row"
            raise DataError(
                f"What {request.name!r} is computed from {fault}. Correct the data or the "
                "expression, or leave such rows out with `where`."
            )
        if missing:
            notes.append(
                f"{request.name!r} leaves out the {missing:,} of {sample.n:,} rows that lack "
                "its value."
            )
        if negative and request.kind == "gini":
            notes.append(f"{request.name!r} has negative values, so it may exceed 1.")
    weight, divisor, total, size, squares = np.moveaxis(sums, 2, 0)
    means = np.array([request.kind == "mean" for request in requests])
    rows = _over(weight**2, squares)
    return Description(
        _over(total, divisor),
        _over(size, weight),
        rows,
        means & (counts[:, 2] == 0),
        notes,
        int(counts[:, 0].max()),
    )


def _over(total: Floats, weight: Floats) -> Floats:
    return np.divide(total, weight, out=np.zeros_like(total), where=weight != 0)


def _loadings(requests: tuple[Request, ...], cells: Cells, centres: Floats, chunk: Chunk) -> Floats:
    """For each statistic whether a row takes part, and then how far it pulls the estimate."""
    loadings = np.empty((chunk.rows, 2, len(requests)))
    for at, (request, own) in enumerate(zip(requests, centres, strict=True)):
        power = 0 if request.shares else 1 + (request.kind == "sd")
        x, y = arguments(request, cells, chunk)
        kernels.fill_loadings(loadings, at, power, chunk["cell"], x, y, frozen_floats(own))
    return loadings.reshape(chunk.rows, -1)


@dataclass(frozen=True)
class Support:
    """The units behind each cell's statistics, in that order.

    `large` is like their effective number, but counts a unit by how far its values pull.
    """

    units: Units
    large: Floats

    @classmethod
    def of(
        cls, sample: Sample, requests: tuple[Request, ...], cells: Cells, centres: Floats
    ) -> Support:
        loadings = partial(_loadings, requests, cells, centres)
        both = count_units(sample, loadings, groups=("cell", len(cells), 2 * len(requests)))
        columns = np.arange(both.variances.shape[1]).reshape(len(cells), 2, -1)
        return cls(both.select(columns[:, 0].ravel()), both.effective[columns[:, 1].ravel()])

    def cautions(
        self, requests: tuple[Request, ...], cells: Cells, binary: Flags, tables: list[str]
    ) -> list[str]:
        """The cautions about few units, heavy tails and extreme quantiles."""
        effective, count = self.units.effective, len(requests)

        def subject(at: int) -> str:
            return f"{requests[at % count].name!r}{cells.name(at // count)}"

        def others(marked: Flags) -> str:
            return f", and {marked.sum() - 1:,} more estimates are alike" * int(marked.sum() > 1)

        remedy = "Merge the small groups, or trim the largest weights."
        notes: list[str] = [*self.units.cautions(subject, tables, remedy)]
        unit = "clusters" if self.units.clustered else "rows"
        heavy = np.tile(~binary, len(cells)) & (self.large < _LEAST_LARGE_VALUES)
        heavy &= 4 * _NORMAL_KURTOSIS * self.large < effective
        if heavy.any():
            worst = int(np.where(heavy, self.large, np.inf).astype(np.float32).argmin())
            cause = (
                f"About {self.large[worst]:.0f} {unit} with extreme values make up the variance of "
                f"{subject(worst)}{others(heavy)}."
            )
            remedy = (
                "The sample misses larger ones. Use a quantile or cap the values, "
                "or see how often the interval covers with ss.calibrate."
            )
            notes.append(caution(cause, tables, remedy))
        tails = [min(r.shares[0], 1 - r.shares[-1]) if r.shares else np.inf for r in requests]
        rows = effective if not self.units.clustered else np.full(len(effective), np.inf)
        beyond = np.tile(tails, len(cells)) * rows
        if (thin := beyond < _LEAST_IN_A_TAIL - 1e-9).any():
            worst = int(beyond.astype(np.float32).argmin())
            cause = (
                f"Only {beyond[worst]:.1f} effective rows lie beyond the outermost quantile of "
                f"{subject(worst)}{others(thin)}."
            )
            notes.append(
                caution(cause, tables, "Use quantiles nearer the middle, or larger groups.")
            )
        return notes
