"""One pass that counts the rows which an option cannot use, and spots stored transformations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shardstrap.arrays import Floats, Integers, dense
from shardstrap.data.formulas.design import Design
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.methods.sorted_effects.classification import TRAITS, Trait
from shardstrap.methods.sorted_effects.populations import Population, counted_rows

_SPECIMENS = 256
# A stored column may have been rounded, so a fit this close to its spread counts as exact.
_EXACT = 1e-3
_HIGHEST_POWER = 4


@dataclass(frozen=True, eq=False)
class _Specimens:
    """A few rows, spread over the sample. An exact relation between columns holds in any rows."""

    values: Floats

    def merge(self, other: "_Specimens") -> "_Specimens":
        values = np.vstack([self.values, other.values])
        return _Specimens(values[:: 1 + len(values) // (4 * _SPECIMENS)])


class Census(NamedTuple):
    """Counts of rows with weight: all, (P,) those that each filter cannot judge, and (P, traits)
    those of each population that lack each trait."""

    rows: int
    #: The people that the rows stand for, who are more under frequency weights.
    people: float
    unjudged: Integers
    missing: Integers
    specimens: _Specimens
    weight: float
    #: The count and the summed logarithm of the outcomes that are not zero.
    outcomes: Floats

    @property
    def outcome_size(self) -> float:
        """The geometric mean, so that one wild value cannot make real effects pass for noise."""
        return float(np.exp(self.outcomes[1] / max(self.outcomes[0], 1)))


def unjudged(mask: str) -> str:
    """The name of the array that marks the rows which a population's filter cannot judge."""
    return f"{mask}_unjudged"


def take_census(sample: Sample, design: Design, populations: Sequence[Population]) -> Census:
    """Count, in one fold."""
    columns = list(_plain_columns(design).values())
    stride = max(sample.n // _SPECIMENS, 1)
    return sample.fold(_count, tuple(p.mask for p in populations), columns, stride)


def _plain_columns(design: Design) -> dict[str, int]:
    """The design's columns that are numeric columns of the data, as they are stored."""
    names = {f.name: f.node.value for f in design.formula.factors if f.node.op == "column"}
    return {names[term]: j for j, term in enumerate(design.terms) if term in names}


def _count(chunk: Chunk, masks: Sequence[str | None], columns: list[int], stride: int) -> Census:
    used = chunk.sampling > 0
    absent = np.isnan(chunk[TRAITS]) if TRAITS in chunk else np.empty((chunk.rows, 0), bool)
    rows = chunk["x"][np.flatnonzero(used)[::stride]][:, columns]
    sizes = np.abs(chunk["y"][chunk["y"] != 0])
    return Census(
        int(np.count_nonzero(used)),
        float(chunk[PEOPLE][used].sum() if PEOPLE in chunk else used.sum()),
        np.array([0 if m is None else np.count_nonzero(used & chunk[unjudged(m)]) for m in masks]),
        np.array([absent[counted_rows(chunk.partition, m)].sum(axis=0) for m in masks]),
        _Specimens(dense(rows)),
        float(chunk.sampling.sum()),
        np.array([len(sizes), np.log(sizes).sum()]),
    )


def count_notes(
    census: Census, populations: Sequence[Population], traits: Sequence[Trait]
) -> Iterator[str]:
    """Say which rows a population's filter cannot judge, and which lack a column of `classify`."""
    for population, count, missing in zip(
        populations, census.unjudged, census.missing, strict=True
    ):
        if count:
            yield (
                f"The filter of {population.phrase} cannot be judged in {count:,} of the "
                f"{census.rows:,} rows, where a value that it needs is missing. They are left out "
                "of its effects, and still take part in the fit."
            )
        if gaps := [f"{t.column.name} in {n:,}" for t, n in zip(traits, missing, strict=True) if n]:
            yield (
                f"Columns of classify are missing in some rows of {population.phrase}: "
                f"{', '.join(gaps)}. Those rows take part in the fit and in the groups, and are "
                "left out only of that column's means and distribution."
            )


def stored_term_notes(census: Census, design: Design, variables: Sequence[str]) -> Iterator[str]:
    """Say so if a column was computed from a changed variable, since it then stays as it is."""
    values = dict(zip(_plain_columns(design), census.specimens.values.T, strict=True))
    for variable in (name for name in variables if name in values):
        own = values[variable]
        others = {name: column for name, column in values.items() if name != variable}
        for name, column in others.items():
            if _is_curve(own, column) or _is_curve(column, own):
                what, example = f"a function of {variable!r}", f"I({variable}^2) or log({variable})"
            elif partner := _partner(own, column, {n: c for n, c in others.items() if n != name}):
                what, example = f"{variable!r} times {partner!r}", f"{variable}:{partner}"
            else:
                continue
            yield (
                f"Column {name!r} appears to be {what}, but it is stored, so it is held fixed "
                f"while {variable!r} changes and the effect leaves out its part. Write it in the "
                f"formula instead, as in {example}."
            )


def _is_curve(x: Floats, y: Floats) -> bool:
    """Whether y is a low polynomial in x or a logarithm of it."""
    distinct = len(np.unique(x))
    if distinct < 4 or len(x) < 20 or len(np.unique(y)) < 3:
        return False
    powers = np.vander((x - x.mean()) / x.std(), min(_HIGHEST_POWER, distinct - 2) + 1)
    with np.errstate(all="ignore"):
        logs = [np.c_[np.ones(len(x)), log] for log in (np.log(x), np.log1p(x))]

    # Percentiles keep one wild row, which any curve can pass through, from deciding.
    centred, limit = y - y.mean(), _EXACT * np.ptp(np.sort(y)[[len(y) // 20, -1 - len(y) // 20]])
    return any(
        np.abs(centred - basis @ np.linalg.lstsq(basis, centred, rcond=None)[0]).max() <= limit
        for basis in (powers, *logs)
        if np.isfinite(basis).all()
    )


def _partner(own: Floats, column: Floats, others: dict[str, Floats]) -> str | None:
    """The name of the column that, times `own`, gives `column`."""
    if np.count_nonzero(column) < 10:
        return None
    limit = 1e-5 * np.abs(column)
    return next((n for n, c in others.items() if (np.abs(own * c - column) <= limit).all()), None)
