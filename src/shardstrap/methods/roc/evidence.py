"""From fitted scores to estimates, covariances and draws, for each kind of inference."""

from dataclasses import dataclass

import numpy as np

from shardstrap.arrays import Floats
from shardstrap.engine.replicates import Draws
from shardstrap.engine.session import Session
from shardstrap.methods.roc import influence
from shardstrap.methods.roc.inquiry import ByKind, Inquiry
from shardstrap.methods.roc.nesting import AddedTerms, Nesting
from shardstrap.methods.roc.options import RocOptions
from shardstrap.methods.roc.ranking import Ranking, Targets
from shardstrap.methods.roc.scores import Score, segments_behind
from shardstrap.methods.roc.segments import BOTH, Segment


@dataclass(frozen=True)
class Evidence:
    """All that the tables need. Each kind of statistic lists one score's, then the next's.

    Attributes
    ----------
    scores
        All scores in the first segment, then in the next.
    estimates
        "curve": the grid points. "summary": the AUC, any partial AUC, KS and average precision.
        "rate": TP, FP and TP - FP at each cutoff.
    draws
        (B, statistics) by kind. Analytic inference has them for the curve only.
    left_out
        Like `draws`, for the jackknife's replicates. It is None unless the units are few.
    audit
        For linear draws, exact refits of the first few.
    smoothed
        Whether the errors come from the influence function, and so from a kernel estimate.
    analytic, conventional
        Covariance matrices by kind, with the estimation effect (for analytic inference only)
        and without it.
    error_bounds
        Bounds on what the histograms cost each summary, over the estimate and all its draws.
    in_sample, optimism
        For each score, the share of its segment that it was fitted on, and what that adds to its
        AUC.
    """

    scores: tuple[Score, ...]
    training: Segment
    targets: Targets
    estimates: ByKind
    draws: ByKind
    left_out: Draws | None
    audit: Draws | None
    smoothed: bool
    analytic: ByKind
    conventional: ByKind
    error_bounds: Floats
    rankings: list[Ranking]
    in_sample: list[float]
    optimism: Floats
    nestings: list[tuple[Nesting, AddedTerms]]

    @property
    def segments(self) -> list[Segment]:
        """The training rows and those that are judged, each once."""
        return segments_behind(self.scores, self.training)

    @property
    def lacks_metrics(self) -> bool:
        """Whether some replicates come from shards that hold only the areas."""
        missing = np.isnan(self.draws.get("summary", np.zeros((1, 1))))
        return bool((missing[:, -1] & ~missing[:, 0]).any())

    def degrees_of_freedom(self, score: Score) -> Floats:
        """(3,) for what rests on the negatives, on the positives and on both."""
        fitting = np.inf if score.fit is None else self.training.dof[BOTH]
        return np.minimum(score.segment.dof, fitting)


def gather_evidence(
    session: Session, scores: tuple[Score, ...], training: Segment, options: RocOptions
) -> Evidence:
    """Estimate, linearise and resample."""
    inquiry = Inquiry(session, scores, training, options)
    estimates, targets = inquiry.estimates(), inquiry.targets
    bounds = np.zeros(len(estimates["summary"]))
    if not inquiry.exact:
        bounds = np.concatenate([own.error_bounds(targets.spans) for own in inquiry.rankings])

    analytic: ByKind = {}
    audit = None
    if session.resampling.linear:
        draws, audit = inquiry.linear_draws(estimates)
    elif options.inference == "refit":
        draws = inquiry.refit_draws()
        bounds = np.fmax(bounds, np.fmax.reduce(draws.pop("error_bound")))
    elif options.inference == "analytic":
        analytic = influence.covariances(inquiry.loadings, inquiry.covariance)
        process, resampling = (estimates["curve"], analytic["curve"]), session.resampling
        draws = {"curve": influence.gaussian_draws(*process, resampling.draws, resampling.seed)}
    else:
        draws = inquiry.multiplier_draws(estimates)
    aucs = estimates["summary"][:: targets.summaries]
    in_sample = [inquiry.in_sample(score) for score in scores]
    return Evidence(
        scores=scores,
        training=training,
        targets=targets,
        estimates=estimates,
        draws=draws,
        left_out=inquiry.leave_out(),
        audit=audit,
        smoothed=inquiry.smoothing,
        analytic=analytic,
        conventional=inquiry.conventional,
        error_bounds=bounds,
        rankings=inquiry.rankings,
        in_sample=in_sample,
        optimism=np.array(list(map(inquiry.optimism, scores, aucs, in_sample))),
        nestings=inquiry.nestings(),
    )
