"""Notes on the scores, and cautions for the cases that the theory does not cover."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from shardstrap.engine.sample import Chunk, Sample
from shardstrap.inference.cautions import caution
from shardstrap.methods.roc.evidence import Evidence
from shardstrap.methods.roc.options import RocOptions
from shardstrap.methods.roc.scores import Score
from shardstrap.methods.roc.segments import BOTH, Segment
from shardstrap.models.glm.basis import listed
from shardstrap.models.glm.index import linear_index
from shardstrap.models.glm.separation import at_limit

Tables = Mapping[str, pd.DataFrame]

_DISCRETE_TIES = 0.02
_FEW_ROWS = 15
_FEW_FLAGGED = 3
#: From this many standard errors of optimism, a 95% interval that ignores it covers under 91%.
_OVERFITTED = 0.6
#: Under this p-value the added terms clearly matter, and the other tests are not degenerate.
_CLEARLY_ADDED = 0.001
_PROMISED_ERROR = 0.02
_AREA_TABLES = ("auc", "comparisons", "segment_differences", "partial_auc", "partial_comparisons")


def roc_notes(evidence: Evidence, options: RocOptions, tables: Tables) -> list[str]:
    """Every note that applies."""
    notes = [
        *_nested(evidence, tables),
        *_scores(evidence, tables),
        *_discrete(evidence, options, tables),
        *_thin_tail(evidence, options, tables),
        *_cutoffs(tables),
        *(note for segment in evidence.segments for note in _few_units(segment)),
        *_histograms(tables),
    ]
    if options.train is not None and not options.segments:
        notes.append(
            "The scores are judged on all rows, those of `train` among them. To judge them on "
            "other rows only, name those in `segments`."
        )
    if evidence.lacks_metrics:
        notes.append(
            "The checkpoint holds no draws of KS and the average precision, so their errors are "
            "the conventional ones. Run without the checkpoint to draw them."
        )
    return notes


def discrete_scores(evidence: Evidence) -> dict[str, float]:
    """The scores with too many ties to have a density, each with its share of tied pairs.

    That share is the mean height of the curve's steps. It is too high from that of 50 equally
    likely values, or, in a large sample, from about two standard errors.
    """
    return {
        score.name: ranking.tied_pairs
        for score, ranking in zip(evidence.scores, evidence.rankings, strict=True)
        if ranking.tied_pairs > min(_DISCRETE_TIES, score.segment.classes.effective[1] ** -0.5)
    }


def _count_unidentified(chunk: Chunk, score: Score) -> int:
    """Rows whose score depends on a coefficient that the training rows leave open."""
    assert score.fit is not None
    x, free = chunk[score.array], score.fit.null_space
    moved = np.abs(linear_index(x, free)) > 1e-6 * linear_index(abs(x), np.abs(free))
    doubtful = moved.any(axis=1) & ~at_limit(score.values(chunk)[:, 0])
    return int(np.count_nonzero(chunk.weights[doubtful]))


def unidentified(sample: Sample, score: Score) -> list[str]:
    """A caution if the training rows do not determine the score of some rows that are judged."""
    if score.fit is None or not score.fit.null_space.size:
        return []
    if not (rows := score.segment.of(sample).fold(_count_unidentified, score)):
        return []
    cause = (
        f"For {rows:,} rows, {score.label} needs a coefficient that `train` cannot estimate, as "
        "for a level that it lacks. That coefficient is taken as zero."
    )
    remedy = "Merge the level with another, or leave those rows out with `where`."
    return [caution(cause, [], remedy, what="estimates and intervals")]


def _present(tables: Tables, *names: str) -> list[str]:
    return [name for name in names if name in tables]


def _nested(evidence: Evidence, tables: Tables) -> Iterator[str]:
    paired = _present(tables, "comparisons", "partial_comparisons", "differences")
    what = "intervals and the AUC and dominance tests"
    for nesting, test in evidence.nestings:
        small, large = nesting.small.name, nesting.large.name
        if not test.wald_df:
            cause = (
                f"{small!r} and {large!r} are nested in each other: they use the same columns, so "
                "their curves can agree exactly, and their difference is then degenerate."
            )
            yield caution(cause, paired, "Keep one of the two.", what=what)
            continue
        added = listed(nesting.added)
        outcome = (
            "cannot be computed, as the terms are too many for the clusters"
            if np.isnan(test.p_wald)
            else f"gives p_wald = {test.p_wald:.3g}"
        )
        cause = f"{small!r} is nested in {large!r}. A test of the added terms ({added}) {outcome}."
        if test.p_wald < _CLEARLY_ADDED:
            yield cause
        else:
            cause += (
                " If they do not matter, the two curves agree and their difference is degenerate."
            )
            yield caution(cause, paired, "Judge this pair by p_wald.", what=what)


def _scores(evidence: Evidence, tables: Tables) -> Iterator[str]:
    estimates, errors = (tables["auc"][key].to_numpy() for key in ("estimate", "std_error"))
    for k, score in enumerate(evidence.scores):
        auc, error, bias = estimates[k], errors[k], evidence.optimism[k]
        if evidence.rankings[k].tied_pairs > 1 - 1e-12:
            yield f"{score.label} is the same in every row, so it tells nothing apart."
        elif min(auc, 1 - auc) < 1e-12:
            cause = f"{score.label} orders the two classes without overlap: its AUC is {auc:.0f}."
            remedy = "Check that it does not contain the outcome."
            yield caution(cause, [], remedy, what="standard errors")
        elif score.fit is None and auc + 2 * error < 0.5:
            yield (
                f"{score.label} has an AUC under 0.5. A higher score is always read as more "
                "likely positive: negate it if it runs the other way."
            )
        elif score.fit is not None and auc - 0.5 < 3 * error and evidence.in_sample[k]:
            cause = (
                f"{score.label} is close to uninformative, with an AUC of {auc:.3f}, and a fitted "
                "score's AUC exceeds 0.5 by chance alone."
            )
            yield caution(cause, [], "To test for any information, test the coefficients.")
        if bias > _OVERFITTED * error > 0:
            cause = (
                f"{score.label} is overfitted: fitting on the same rows raises its AUC by about "
                f"{bias:.2g}, or {bias / error:.1f} standard errors. Only the AUC's and the "
                "Gini's intervals allow for that."
            )
            others = [name for name in tables if name not in ("auc", "covariance")]
            remedy = "Use fewer terms, or judge it on other rows with `train` and `segments`."
            yield caution(cause, others, remedy, what="estimates and intervals")


def _discrete(evidence: Evidence, options: RocOptions, tables: Tables) -> Iterator[str]:
    kind, remedy = f"{options.inference} inference", "Use inference='refit'."
    if options.inference == "refit":
        kind, remedy = "linear draws", "Leave linear out."
    for name, ties in discrete_scores(evidence).items() if evidence.smoothed else ():
        cause = (
            f"{name!r} is discrete ({100 * ties:.3g}% of negative-positive pairs tie), so the "
            f"density assumption behind {kind} fails."
        )
        doubtful = [] if name in (options.formulas or ()) else ["curve", "differences"]
        yield caution(cause, _present(tables, *doubtful), remedy)


def _thin_tail(evidence: Evidence, options: RocOptions, tables: Tables) -> Iterator[str]:
    """A curve's own limits allow for few flagged negatives, but those of a difference cannot."""
    negatives = min(score.segment.classes.effective[0] for score in evidence.scores)
    rate = min(rate for rate in options.grid if rate >= options.band_range[0])
    if evidence.smoothed and "differences" in tables and rate * negatives < _FEW_FLAGGED:
        cause = (
            f"A false positive rate of {rate:g} flags only {rate * negatives:.1f} negatives, too "
            "few for the influence function."
        )
        remedy = f"Start band_range above {_FEW_FLAGGED / negatives:.2g}, or use exact refits."
        what = "bands and dominance tests"
        yield caution(cause, ["differences", "comparisons"], remedy, what=what)


def _cutoffs(tables: Tables) -> Iterator[str]:
    if "cutoffs" not in tables:
        return
    table = tables["cutoffs"]
    rates = table["estimate"].to_numpy().reshape(-1, 3)[:, :2]
    idle = 3 * np.flatnonzero((rates == 0).all(axis=1) | (rates == 1).all(axis=1))
    if len(idle):
        named = [f"{table['cutoff'][k]:g} for {table['score'][k]!r}" for k in idle[:4]]
        yield (
            f"Some cutoffs flag every row or none: {', '.join(named)}"
            f"{', ...' if len(idle) > 4 else ''}. A fitted score's cutoffs are probabilities, "
            "and a fixed score's are in its own units: cutoffs={name: [...]} sets them by score."
        )


def _few_units(segment: Segment) -> Iterator[str]:
    where = "" if segment.name is None else f" in {segment.name!r}"
    subjects = [f"the {name}{where}" for name in ("negatives", "positives")]
    if not segment.plain:
        remedy = (
            "Both classes must be spread over more clusters of similar weight."
            if segment.units.clustered
            else "Trim the largest weights."
        )
        yield from segment.units.select(slice(BOTH)).cautions(subjects, [], remedy)
    for rows, subject in zip(segment.classes.rows, subjects, strict=True):
        if rows < _FEW_ROWS:
            cause = f"There are only {rows:.0f} {subject.removeprefix('the ')}."
            yield caution(cause, [], "Pool more data, such as a longer period.")


def _histograms(tables: Tables) -> Iterator[str]:
    if "error_bound" not in tables["auc"]:
        return
    columns = ["error_bound", "std_error"]
    bound, error = np.vstack([tables[n][columns] for n in _present(tables, *_AREA_TABLES)]).T
    share = np.max(bound[error > 0] / error[error > 0], initial=0.0)
    remedy = " For exact areas use the resident layout." if share > _PROMISED_ERROR else ""
    yield (
        f"The areas and metrics come from a fine grid of scores, and the column error_bound says "
        f"how far each can be from its exact value. For the areas that is {bound.max():.1e}, at "
        f"most {share:.1%} of a standard error. The curve and the cutoffs are exact.{remedy}"
    )
