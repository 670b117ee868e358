"""The tidy tables of an ROC result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from shardstrap.arrays import Floats, Integers
from shardstrap.inference.bands import pointwise_critical_value, usable, without_noise
from shardstrap.inference.pvalues import t_p_value
from shardstrap.methods.roc import intervals
from shardstrap.methods.roc.evidence import Evidence
from shardstrap.methods.roc.intervals import ROUNDING, Statistics, select
from shardstrap.methods.roc.nesting import AddedTerms
from shardstrap.methods.roc.optimism import ks_optimism
from shardstrap.methods.roc.options import RocOptions
from shardstrap.methods.roc.ranking import METRICS
from shardstrap.methods.roc.segments import BOTH, NEGATIVES, POSITIVES
from shardstrap.results.tables import Table, audit_table, keyed_table, split

Columns = dict[str, Any]
#: The scores behind a table's rows: one list, or two for differences.
Subjects = Sequence[Integers]

RATES = ("tpr", "fpr", "youden")
#: The paper's epsilon, the least error that bands and tests divide by, in positives. Where the
#: sample misses no positive the draws do not vary, though the population may well miss some.
_FLOOR_POSITIVES = 2.0
#: An area's error may be that of a share among this power of the events, and no less. A sample
#: that lacks the few badly ranked events has both a high area and too small an error.
_AREA_EVENTS = 1.5
_DOMINANCE = ("p_dominance", "p_dominance_recentred", "p_reverse", "p_reverse_recentred")
# Pairs of scores and their cutoffs are no product of keys, so the keys come as flat columns too.
_table = partial(keyed_table, {})


class RocTables:
    """Says which statistics each table holds. `tables` and `critical_values` are the outcome."""

    def __init__(self, evidence: Evidence, options: RocOptions, units: int) -> None:
        self.evidence, self.options, self.units = evidence, options, units
        scores = evidence.scores
        self.names = np.array([score.name for score in scores], object)
        self.segments = np.array([score.segment.name for score in scores], object)
        self.events = np.array([score.segment.classes.effective for score in scores])
        self.dof = np.array([evidence.degrees_of_freedom(score) for score in scores])
        self.grid, self.widths = evidence.targets.grid, np.diff(evidence.targets.spans)[:, 0]
        low, high = options.band_range
        self.in_band = (self.grid >= low - 1e-12) & (self.grid <= high + 1e-12)
        self.critical = pointwise_critical_value(options.level)
        self.critical_values: dict[str, list[float]] = {}
        self.arrays: dict[str, Floats] = {}

        each, pairs = [np.arange(len(scores))], self._pairs_with_equal(self.segments)
        tables = self.tables = {"auc": self._areas(each, 0)}
        if pairs:
            tables["comparisons"] = self._comparisons(pairs, 0, self._tests(pairs))
        if periods := self._pairs_with_equal(self.names):
            tables["segment_differences"] = self._segment_differences(periods)
        tables["metrics"] = self._metrics(each)
        if options.partial_auc:
            tables["partial_auc"] = self._areas(each, 1)
            if pairs:
                tables["partial_comparisons"] = self._comparisons(pairs, 1, {})
        if len(evidence.estimates["rate"]):
            tables["cutoffs"], tables["covariance"] = self._cutoffs()
        tables["curve"] = self._curves("curve", each)
        if pairs:
            tables["differences"] = self._curves("differences", pairs)

    def audit(self) -> tuple[dict[str, Table], list[str]]:
        """Compare each table's linear draws, if they are linear, with those of exact refits."""
        if (refits := self.evidence.audit) is None:
            return {}, []
        linear = split(self.tables)[1]
        exact = {name: draws[:0] for name, draws in linear.items()}
        if refits.count:
            refitted = replace(self.evidence, draws=refits.values)
            exact = split(RocTables(refitted, self.options, self.units).tables)[1]
        # KS is a maximum, which no linear form follows draw by draw, though it has its variance.
        regular = (self.tables["metrics"].frame["metric"] != "ks").to_numpy()
        for draws in linear, exact:
            draws["metrics"] = draws["metrics"][:, regular]
        return audit_table({name: (linear[name], exact[name]) for name in linear}, ROUNDING)

    @staticmethod
    def _pairs_with_equal(labels: Any) -> Subjects:
        pairs = [(i, j) for i, j in combinations(range(len(labels)), 2) if labels[i] == labels[j]]
        return list(np.transpose(pairs))

    def _keys(self, subjects: Subjects, repeats: Any = 1) -> Columns:
        keys = {"segment": self.segments[subjects[0]]} if self.options.segments else {}
        roles = ("score",) if len(subjects) == 1 else ("first", "second")
        keys |= {role: self.names[own] for role, own in zip(roles, subjects, strict=True)}
        return {key: labels.repeat(repeats) for key, labels in keys.items()}

    def _summary(self, subjects: Subjects, which: int) -> Statistics:
        dof = self.dof[np.array(subjects), BOTH].min(axis=0)
        return select(self.evidence, "summary", dof, *self._positions(subjects, which))

    def _positions(self, subjects: Subjects, which: int) -> list[Integers]:
        summaries = self.evidence.targets.summaries
        return [which % summaries + summaries * own for own in subjects]

    def _error_bound(self, subjects: Subjects, which: int) -> Columns:
        bounds = self.evidence.error_bounds
        own = bounds[np.array(self._positions(subjects, which))].sum(axis=0)
        return {"error_bound": own} if bounds.any() else {}

    def _area_keys(self, subjects: Subjects, area: int) -> Columns:
        low, high = np.tile(self.evidence.targets.spans[area], (len(subjects[0]), 1)).T
        return self._keys(subjects) | ({"fpr_from": low, "fpr_to": high} if area else {})

    def _summary_limits(
        self, found: Statistics, bias: Any = 0.0, power: float = _AREA_EVENTS
    ) -> Floats:
        lower, upper = found.as_shares(self.critical, self.events.min(axis=1) ** power)
        return np.array([lower - found.beyond_harmless(bias), upper])

    def _areas(self, each: Subjects, area: int) -> Table:
        found, width = self._summary(each, area), self.widths[area]
        bias = 0.0 if area else self.evidence.optimism
        lower, upper = width * self._summary_limits(found.scaled(1 / width), bias)
        columns = found.columns((lower, upper), 0.0, width)
        columns |= found.conventional(self.critical, 0.0, width) | self._error_bound(each, area)
        return _table(self._area_keys(each, area) | columns, found.draws)

    def _metrics(self, each: Subjects) -> Table:
        ks, precision = self._summary(each, -2), self._summary(each, -1)
        classes = (score.segment.classes for score in self.evidence.scores)
        bias = np.array([ks_optimism(*own) for own in zip(ks.estimate, classes, strict=True)])
        auc = self._summary(each, 0)
        metrics = (
            (auc.scaled(2, -1), 2 * self._summary_limits(auc, self.evidence.optimism) - 1, -1),
            (ks, self._summary_limits(ks, bias, power=1.0), 0),
            (precision, self._summary_limits(precision), 0),
        )
        named = [found.columns(limits, low, 1) for found, limits, low in metrics]
        for own, which, factor in zip(named, (0, -2, -1), (2, 1, 1), strict=True):
            own |= {key: factor * bound for key, bound in self._error_bound(each, which).items()}
        columns = {key: np.column_stack([own[key] for own in named]).ravel() for key in named[0]}
        keys = self._keys(each, 3) | {"metric": ["gini", *METRICS] * len(self.names)}
        drawn = [found.draws for found, _, _ in metrics if found.draws is not None]
        draws = np.stack(drawn, axis=2).reshape(len(drawn[0]), -1) if drawn else None
        return _table(keys | columns, draws)

    def _difference(self, found: Statistics, pairs: Subjects, area: int, tests: Columns) -> Columns:
        first, second = self.evidence.optimism[np.array(pairs)] * (area == 0)
        bias, width = found.beyond_harmless(first - second), self.widths[area]
        lower, upper = found.symmetric(self.critical)
        below, above = np.maximum(bias, 0.0), -np.minimum(bias, 0.0)
        # What is left of the estimate once the bias has explained all that it can.
        rest = np.clip(0.0, found.estimate - below, found.estimate + above)
        assert found.conventional_error is not None
        return {
            **found.columns((lower - below, upper + above), -width, width),
            "p_value": t_p_value(without_noise(rest, ROUNDING), found.std_error, found.dof),
            **tests,
            "conventional_std_error": found.conventional_error,
            "conventional_p_value": t_p_value(
                without_noise(found.estimate, ROUNDING), found.conventional_error
            ),
            **self._error_bound(pairs, area),
        }

    def _comparisons(self, pairs: Subjects, area: int, tests: Columns) -> Table:
        found = self._summary(pairs, area)
        columns = self._difference(found, pairs, area, tests)
        return _table(self._area_keys(pairs, area) | columns, found.draws)

    def _segment_differences(self, pairs: Subjects) -> Table:
        found = self._summary(pairs, 0)
        variances = np.array([self._summary([own], 0).std_error ** 2 for own in pairs])
        rows = np.array([score.segment.classes.rows.sum() for score in self.evidence.scores])
        # Welch's degrees of freedom, as in the usual test of two unpaired curves.
        with np.errstate(invalid="ignore"):
            welch = variances.sum(axis=0) ** 2 / (variances**2 / (rows[np.array(pairs)] - 1)).sum(0)
        found = replace(found, dof=np.fmin(found.dof, welch))
        first, second = self.segments[np.array(pairs)]
        keys = {"score": self.names[pairs[0]], "first": first, "second": second}
        return _table(keys | self._difference(found, pairs, 0, {}), found.draws)

    def _curve(self, scores: Sequence[int]) -> tuple[Statistics, float]:
        """A score's curve or the difference of two, and the floor of its errors."""
        points = (k * len(self.grid) + np.arange(len(self.grid)) for k in scores)
        found = select(self.evidence, "curve", self.dof[list(scores), BOTH].min(), *points)
        return found, _FLOOR_POSITIVES / self.events[scores[0], POSITIVES]

    def _tests(self, pairs: Subjects) -> Columns:
        dominance = [
            intervals.dominance_p_values(*self._curve(pair), self.in_band, self.units)
            for pair in zip(*pairs, strict=True)
        ]
        tests: Columns = dict(zip(_DOMINANCE, np.transpose(dominance), strict=True))
        nested = {frozenset((n.small.name, n.large.name)): t for n, t in self.evidence.nestings}
        if nested:
            absent = (np.nan,) * len(AddedTerms._fields)
            rows = [nested.get(frozenset(pair), absent) for pair in self.names[np.transpose(pairs)]]
            tests |= dict(zip(AddedTerms._fields, np.transpose(rows), strict=True))
        return tests

    def _cutoffs(self) -> tuple[Table, Table]:
        evidence = self.evidence
        owners = np.repeat(np.arange(len(self.names)), [len(s.cutoffs) for s in evidence.scores])
        cutoffs = np.array([c for score in evidence.scores for c in score.cutoffs], np.float64)
        dof = self.dof[owners][:, [POSITIVES, NEGATIVES, BOTH]].ravel()
        found = select(evidence, "rate", dof, np.arange(3 * len(cutoffs)))
        events = self.events[owners][:, [POSITIVES, NEGATIVES, POSITIVES]].ravel()
        lower, upper = found.as_shares(self.critical, events)
        lower[2::3], upper[2::3] = intervals.difference_limits(found, (lower, upper))
        low = np.tile([0.0, 0.0, -1.0], len(cutoffs))
        rates: Columns = self._keys([owners], 3) | {
            "cutoff": cutoffs.repeat(3),
            "rate": RATES * len(cutoffs),
        }
        rates |= found.columns((lower, upper), low, 1.0) | found.conventional(self.critical, low, 1)

        if found.draws is None:
            joint = evidence.analytic["rate"]
        else:
            kept = usable(found.draws)
            joint = np.cov(kept.T) if len(kept) > 1 else np.full((len(kept.T),) * 2, np.nan)
        inflation = np.where(found.spread > 0, found.std_error / (found.spread + 1e-300), 1.0)
        self.arrays["cutoff_covariance"] = joint = joint * np.outer(inflation, inflation)
        true = 3 * np.arange(len(cutoffs))
        covariance = self._keys([owners]) | {
            "cutoff": cutoffs,
            "tpr_variance": joint[true, true],
            "fpr_variance": joint[true + 1, true + 1],
            "covariance": joint[true, true + 1],
        }
        return _table(rates, found.draws), _table(covariance)

    def _band(self, name: str, scores: Sequence[int]) -> tuple[Columns, Floats]:
        (found, floor), side, level = self._curve(scores), self.options.side, self.options.level
        # No sample can move the curve off 1 at a false positive rate of 1.
        moves = self.grid < 1
        uniform = intervals.band_critical_value(found, floor, self.in_band & moves, level, side)
        self.critical_values.setdefault(name, []).append(uniform)
        critical, single = pointwise_critical_value(level, side), len(scores) == 1
        band = found.symmetric(uniform, np.maximum(found.std_error, floor))
        if single:
            negatives, positives = self.events[scores[0]]
            if self.evidence.smoothed:  # Such an error shrinks when the curve is too high.
                band = found.as_shares(uniform, positives)
            tail = self.evidence.rankings[scores[0]], self.grid, negatives
            limits = intervals.with_thin_tail(found.as_shares(critical, positives), *tail, critical)
            band = intervals.with_thin_tail(band, *tail, uniform)
        else:
            limits = found.symmetric(critical)
        ends = np.array([*limits, np.minimum(band[0], limits[0]), np.maximum(band[1], limits[1])])
        ends = np.where(moves, np.clip(ends, 0.0 if single else -1.0, 1.0), found.estimate)
        ends[2:, ~self.in_band] = np.nan
        columns = {"fpr": self.grid, "estimate": found.estimate, "std_error": found.std_error}
        for key, end in zip(("lower", "upper", "band_lower", "band_upper"), ends, strict=True):
            if side == "both" or key.endswith(side):
                columns[key] = end
        assert found.draws is not None
        return columns, found.draws

    def _curves(self, name: str, subjects: Subjects) -> Table:
        bands, draws = zip(
            *(self._band(name, own) for own in zip(*subjects, strict=True)), strict=True
        )
        columns = {key: np.concatenate([band[key] for band in bands]) for key in bands[0]}
        return _table(self._keys(subjects, len(self.grid)) | columns, np.hstack(draws))
