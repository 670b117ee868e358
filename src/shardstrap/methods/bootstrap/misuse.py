"""Whether a statistic uses its weights as the bootstrap needs, found by trying it.

Two things hold of a statistic of the weighted distribution. Giving rows no weight is the same as
deleting them, and doubling all weights changes nothing. A value that breaks the first ignores its
weights somewhere. One that doubles with them is a total, whose draws need rescaling.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from shardstrap.arrays import Flags, Floats, Integers
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.engine.weights.blocks import derive_seed, draw_weights
from shardstrap.engine.weights.designs import PEOPLE
from shardstrap.inference.bands import rounding_noise
from shardstrap.inference.cautions import caution
from shardstrap.methods.bootstrap.statistic import Evaluator
from shardstrap.methods.bootstrap.values import NamedValues

TABLES = ("statistic",)
# A half of the units moves a statistic by about one standard error. A gap over the first share of
# that calls for more halves, and one over the second is a part of the error that the draws miss.
_SUSPECT, _HARMFUL = 0.02, 0.4
_FIRST_HALVES, _HALVES = 2, 8


@dataclass(frozen=True)
class Usage:
    """How the G values of a statistic use their weights.

    Attributes
    ----------
    totals : (G,)
        Those that are proportional to the weights.
    draws : (B, G)
        The draws to make intervals from, in which totals have a fixed number of units.
    """

    totals: Flags
    draws: Floats
    notes: list[str]


def examine(
    session: Session,
    evaluator: Evaluator,
    estimate: NamedValues,
    draws: Floats,
    errors: Floats,
    where: str | None,
) -> Usage:
    """Try the statistic on halves of the sample and on doubled weights; `errors` are the draws'."""
    sample, resampling, numbers = session.sample, session.resampling, estimate.numbers
    noise = rounding_noise(numbers)
    gaps = _deletion_gaps(sample, evaluator, estimate, resampling.seed, _SUSPECT * errors + noise)
    growth = evaluator.tried(estimate, sample, 1, _doubled)[0] - estimate.defined
    totals = (np.abs(growth - numbers) <= 1e-6 * np.abs(numbers)) & (numbers != 0)
    ignoring = gaps > _HARMFUL * errors + noise
    # A survey's weights give any function of totals its right error.
    surveyed = resampling.surveyed
    # Elsewhere the draws' total weight varies by one part in the root of the number of units.
    scaling = ~totals & (np.abs(growth) > _HARMFUL * errors * np.sqrt(sample.unit_count) + noise)
    scaling &= not surveyed
    if resampling.scheme == "multinomial" and not (sample.clustered or surveyed):
        ignoring &= ~totals  # Dividing by the number of rows is then right.
        where = None if (gaps > _HARMFUL * errors + noise)[totals].all() else where
    totals &= ~ignoring & (not surveyed)

    still = errors == 0
    notes = _ignoring_notes(estimate, ignoring | (still & np.isnan(gaps)), still, gaps, errors)
    if (scaling := scaling & ~ignoring).any():
        cause = (
            f"Doubling all weights moves {estimate.named(scaling)} by up to "
            f"{np.abs(growth[scaling]).max():.3g}, as neither a mean nor a total would move."
        )
        remedy = "Divide by weights.sum(), or return the total itself and transform its interval."
        notes.append(caution(cause, TABLES, remedy))
    if totals.any() and where is not None:
        cause = (
            f"{estimate.named(totals)}: a total over the {sample.n:,} rows that `where` keeps. How "
            "many it keeps is part of its error, and the draws cannot see the other rows."
        )
        remedy = "Remove `where`, and multiply by the condition inside the statistic."
        notes.append(caution(cause, TABLES, remedy))
    elif totals.any() and not np.allclose(means := _mean_weights(session), 1, rtol=1e-9, atol=0):
        draws = np.where(totals, draws / means[:, None], draws)
        notes.append(
            f"{estimate.named(totals)}: a total. Its errors hold the number of "
            f"{'clusters' if sample.clustered else 'rows'} fixed, as survey software does, by "
            "dividing each draw by its mean bootstrap weight. `draws` are as the statistic gave "
            "them."
        )
    return Usage(totals, draws, notes)


def _ignoring_notes(
    estimate: NamedValues, ignoring: Flags, still: Flags, gaps: Floats, errors: Floats
) -> list[str]:
    remedy = (
        "Check that the statistic uses its weights in every step: they are all that changes from "
        "one draw to the next, and they are not row numbers as in R's boot."
    )
    if still[np.isfinite(estimate.numbers)].all():
        return [caution("Every draw equals the estimate, so the errors are 0.", TABLES, remedy)]
    notes: list[str] = []
    if (frozen := ignoring & still).any():
        cause = f"No draw moves {estimate.named(frozen)}, whose error is therefore 0."
        notes.append(caution(cause, TABLES, remedy))
    if (partly := ignoring & ~still).any():
        cause = (
            f"Deleting half of the sample and giving that half no weight should agree, but for "
            f"{estimate.named(partly)} they differ by up to "
            f"{(gaps[partly] / errors[partly]).max():.1f} standard errors."
        )
        notes.append(caution(cause, TABLES, remedy, what="estimates or intervals"))
    if (constant := still & ~ignoring).any():
        notes.append(f"The same in every draw, and so with no error: {estimate.named(constant)}.")
    return notes


def _deletion_gaps(
    sample: Sample, evaluator: Evaluator, estimate: NamedValues, seed: int, slack: Floats
) -> Floats:
    """(G,) the typical gap between deleting a half and giving it no weight; NaN if unknown."""

    def gaps(halves: range) -> Floats:
        weigh = partial(_halved, derive_seed(seed, "halves"), halves, sample.unit_count)
        zeroed = evaluator.tried(estimate, sample, len(halves), weigh)
        return zeroed - evaluator.tried(estimate, sample, len(halves), weigh, delete=True)

    found = gaps(range(_FIRST_HALVES))
    # A value with no spread, such as an unweighted median, may agree on a half by chance.
    still = (slack <= rounding_noise(estimate.numbers)) & (estimate.numbers % 1 != 0)
    if (~(np.abs(found) <= slack).all(axis=0) | still)[np.isfinite(estimate.numbers)].any():
        found = np.vstack([found, gaps(range(_FIRST_HALVES, _HALVES))])
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.nansum(found**2, axis=0) / np.isfinite(found).sum(axis=0)))


def _halved(seed: int, halves: range, count: int, chunk: Chunk, which: list[int]) -> Floats:
    coins = draw_weights("two_point", seed, [halves[at] for at in which], chunk.units, count)
    return np.asarray(chunk.sampling[:, None] * (coins > 0))


def _doubled(chunk: Chunk, which: list[int]) -> Floats:
    return np.asarray(2 * chunk.sampling[:, None])


def _mean_weights(session: Session) -> Floats:
    """(B,) each draw's bootstrap weight, averaged over the units."""
    sample = session.sample
    sizes = sample.fold(_cluster_sizes, sample.unit_count) if sample.clustered else None
    statistic = partial(_summed_weights, sizes)
    sums = session.bootstrap(statistic, stage="total_weights", aside=True)["sum"]
    return np.where(sums > 0, sums / sample.fold(_sum_units, sizes), 1.0)


def _cluster_sizes(chunk: Chunk, count: int) -> Integers:
    return np.bincount(chunk.units, minlength=count)


def _summed_weights(sizes: Integers | None, sample: Sample) -> Replicates:
    return Replicates({"sum": sample.fold(_sum_units, sizes)})


def _sum_units(chunk: Chunk, sizes: Integers | None) -> Floats:
    units = np.ones(chunk.rows) if sizes is None else 1 / sizes[chunk.units]
    if sizes is None and PEOPLE in chunk:
        units = chunk[PEOPLE]
    return np.asarray(units / chunk.sampling @ chunk.weights)
