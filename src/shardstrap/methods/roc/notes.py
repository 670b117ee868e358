"""Warnings for the cases that the theory does not cover."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from shardstrap.methods.roc.evidence import Evidence
from shardstrap.methods.roc.options import RocOptions

_DISCRETE_TIES = 0.02
_FEW_ROWS = 20
_FEW_CLUSTERS = 30
# With 250 rows in each class, a 90% band from the influence function covers 81% of the time.
_FEW_ROWS_FOR_INFLUENCE = 500
_PROMISED_ERROR = 0.02
_AREA_TABLES = ("auc", "comparisons", "partial_auc", "partial_comparisons")


def roc_notes(
    evidence: Evidence,
    options: RocOptions,
    tables: Mapping[str, pd.DataFrame],
    clusters: int | None,
) -> list[str]:
    """Every note that applies."""
    return [
        *_nested(evidence),
        *_scores(evidence, options, tables["auc"]),
        *_cutoffs(tables),
        *_small_sample(evidence, options, clusters),
        *_histograms(tables),
    ]


def discrete_scores(evidence: Evidence) -> list[str]:
    """The scores with too many ties to have a density.

    The share of tied pairs is the mean height of the curve's steps. It is too high from that of
    50 equally likely values, or, in a large sample, from about two standard errors.
    """
    most = min(_DISCRETE_TIES, float(evidence.classes.effective[1]) ** -0.5)
    ties = zip(evidence.scores, evidence.tied_pairs, strict=True)
    return [score.name for score, share in ties if share > most]


def _nested(evidence: Evidence) -> Iterator[str]:
    for nesting, (statistic, count, p_value) in evidence.nestings:
        small, large = (evidence.scores[k].name for k in (nesting.small, nesting.large))
        if not count:
            yield (
                f"{small!r} and {large!r} are nested in each other: they use the same columns. "
                "Their curves can agree exactly, and then the tests of their difference are "
                "degenerate and their p-values unreliable."
            )
            continue
        added = ", ".join(nesting.added[:6]) + (", ..." if len(nesting.added) > 6 else "")
        outcome = (
            "cannot be computed, as their covariance is singular"
            if np.isnan(statistic)
            else f"gives chi-squared({count}) = {statistic:.4g}, p = {p_value:.3g}"
        )
        yield (
            f"{small!r} is nested in {large!r}. If the added terms do not matter, the two curves "
            "agree, the AUC and dominance tests are degenerate and their p-values unreliable. "
            f"Use the Wald test of the added terms ({added}), which {outcome}."
        )


def _scores(evidence: Evidence, options: RocOptions, areas: pd.DataFrame) -> Iterator[str]:
    estimates, errors = areas["estimate"].to_numpy(), areas["std_error"].to_numpy()
    discrete = discrete_scores(evidence)
    for k, score in enumerate(evidence.scores):
        auc, error, ties = estimates[k], errors[k], evidence.tied_pairs[k]
        if ties > 1 - 1e-12:
            yield f"{score.name!r} is the same in every row, so it tells nothing apart."
        elif min(auc, 1 - auc) < 1e-12:
            yield (
                f"{score.name!r} orders the two classes without overlap, so its standard errors "
                "are no guide. Check that it does not contain the outcome."
            )
        elif score.fit is None and auc + 2 * error < 0.5:
            yield (
                f"{score.name!r} has an AUC under 0.5. A higher score is always read as more "
                "likely positive: negate it if it runs the other way."
            )
        elif score.fit is not None and auc - 0.5 < 3 * error:
            yield (
                f"{score.name!r} is close to uninformative. A fitted score's AUC exceeds 0.5 by "
                "chance alone, so its interval is no test of AUC = 0.5: test the coefficients."
            )
        if score.name in discrete and options.inference != "refit":
            yield (
                f"{score.name!r} is discrete ({100 * ties:.3g}% of negative-positive pairs tie), "
                f"so the density assumption behind {options.inference} inference fails for its "
                f"curve{'' if score.fit is None else ' and its estimation effect'}. "
                "Use inference='refit'."
            )
        if score.fit is not None and options.inference == "refit":
            draws = evidence.draws["area"][:, k * evidence.draws["area"].shape[1] // len(areas)]
            if np.isfinite(draws).sum() >= 100 and (bias := np.nanmean(draws) - auc) > 0.5 * error:
                yield (
                    f"{score.name!r} is overfitted: refitting raises its AUC by {bias:.2g} on "
                    f"average, {bias / error:.1f} standard errors. The estimate is too high by "
                    "about as much, and the intervals do not correct that. Use fewer terms."
                )


def _cutoffs(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    if "cutoffs" not in tables:
        return
    table = tables["cutoffs"]
    rates = table["estimate"].to_numpy().reshape(-1, 3)[:, :2]
    idle = 3 * np.flatnonzero((rates == 0).all(axis=1) | (rates == 1).all(axis=1))
    if len(idle):
        listed = [f"{table['cutoff'][k]:g} for {table['score'][k]!r}" for k in idle[:4]]
        yield (
            f"Some cutoffs flag every row or none: {', '.join(listed)}"
            f"{', ...' if len(idle) > 4 else ''}. A fitted score's cutoffs are probabilities, "
            "and a fixed score's are in its own units: cutoffs={name: [...]} sets them by score."
        )


def _small_sample(evidence: Evidence, options: RocOptions, clusters: int | None) -> Iterator[str]:
    for rows, name in zip(evidence.classes.rows, ("negatives", "positives"), strict=True):
        if rows < _FEW_ROWS:
            yield f"There are only {rows:.0f} {name}, so the intervals may be too narrow."
    fewest = min(evidence.classes.rows)
    if options.inference != "refit" and _FEW_ROWS <= fewest < _FEW_ROWS_FOR_INFLUENCE:
        yield (
            f"With {fewest:.0f} rows in the smaller class, the uniform bands of "
            f"{options.inference} inference tend to be too narrow. For bands, use "
            "inference='refit'."
        )
    # The engine says so itself whenever it resamples.
    if evidence.analytic and clusters is not None and clusters < _FEW_CLUSTERS:
        yield (
            f"There are only {clusters} clusters. With so few, intervals and bands tend to be "
            "too narrow."
        )


def _histograms(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    if "error_bound" not in tables["auc"]:
        return
    columns = ["error_bound", "std_error"]
    bound, error = np.vstack([tables[n][columns].to_numpy() for n in _AREA_TABLES if n in tables]).T
    share = np.max(bound[error > 0] / error[error > 0], initial=0.0)
    remedy = " For exact areas use the resident layout." if share > _PROMISED_ERROR else ""
    yield (
        f"The areas come from a fine grid of scores. Each is within {bound.max():.1e} of its exact "
        f"value (column error_bound), at most {share:.1%} of its standard error. The curve and "
        f"the cutoffs are exact.{remedy}"
    )
