"""Fitted distributions at given covariates, from what a stored result holds.

The estimate is the projection of the IV-weighted curve (equation 4). Its band is the unprojected
curve's sup-t band (Theorems 2 and 3) with both ends projected. Projection keeps order, so a band
that held a true quantile function still holds it. A prediction is a weighted sum over the groups as
a coefficient is, and gets the same correction for few clusters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from shardstrap.arrays import Floats, Integers
from shardstrap.data.formulas.columns import level_name
from shardstrap.engine.sample import WHOLE, resident_sample
from shardstrap.engine.weights.designs import Design, Independent
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import DataError, FitError
from shardstrap.inference.bands import (
    pointwise_critical_value,
    rounding_noise,
    sidak_critical_value,
    standard_errors,
    sup_t_critical_value,
    t_critical_value,
    without_noise,
)
from shardstrap.methods.iv_frechet.covariates import (
    as_frame,
    baseline_of,
    factors_of,
    regressors_of,
)
from shardstrap.methods.iv_frechet.estimator import Estimate, grid_spacing, projected
from shardstrap.methods.iv_frechet.group_sizes import SizeBias
from shardstrap.methods.iv_frechet.groups import Groups
from shardstrap.methods.iv_frechet.leverage import Leverage
from shardstrap.methods.iv_frechet.options import IVFrechetOptions
from shardstrap.methods.iv_frechet.statistic import multiply_scores
from shardstrap.methods.iv_frechet.two_stage import Clusters
from shardstrap.methods.iv_frechet.variables import Roles, Variable
from shardstrap.models.fixed_effects.arrays import FixedEffects
from shardstrap.results.tables import keyed_table

# Values in the largest temporary array.
_CELLS = 2**22
_ENDS = ("lower", "upper", "band_lower", "band_upper")


def prediction_state(
    groups: Groups,
    fit: Estimate,
    roles: Roles,
    options: IVFrechetOptions,
    resampling: Resampling,
    design: Design,
) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The arrays and the JSON values that `Predictor` needs, beside the draws."""

    def names(variable: Variable, codes: NDArray[Any]) -> NDArray[Any]:
        levels = variable.levels[codes.astype(np.int64)]
        return np.array([level_name(level) for level in levels], dtype=object)

    regressors = fit.design.terms.values
    arrays = {
        "grid": np.array(options.levels),
        "coefficients": fit.unprojected,
        "means": groups.weights @ regressors,
        "group_residuals": fit.residuals,
        "group_weights": groups.weights,
        "group_clusters": fit.clusters.codes,
        "group_influence": fit.design.influence,
        "group_basis": fit.design.basis,
    }
    if groups.baseline is not None:
        arrays["baseline"] = groups.weights @ groups.baseline
    assert isinstance(design, Independent)
    if design.names is not None:
        arrays["unit_names"] = design.names
    if groups.bias is not None:
        arrays |= {"group_sizes": groups.bias.sizes, "group_shapes": groups.bias.shapes}
    if fit.mean_errors is not None:
        arrays["mean_errors"] = fit.mean_errors
    if fit.factors:
        # Draws of every fixed effect would be far larger than what they are made from.
        arrays |= {
            "group_quantiles": groups.quantiles,
            "group_regressors": regressors,
            "group_factors": np.array(fit.factors),
        }
        for index, (variable, codes) in enumerate(zip(roles.absorb, fit.levels, strict=True)):
            arrays[f"levels_{index}"] = names(variable, codes)
    columns = {
        v.name: names(v, np.unique(groups.values[v.key])).tolist() if v.coded else None
        for v in (*roles.endog, *roles.exog)
    }
    details = {
        "terms": fit.terms[1:],
        "regressors": [[name, levels] for name, levels in columns.items()],
        "absorb": list(options.absorb),
        "baseline_columns": options.baseline_columns,
        "level": options.level,
        "error_factor": fit.clusters.factor,
        "multipliers": [resampling.scheme, resampling.seed],
        "interpolate": options.interpolate,
        "buckets": design.buckets,
        "projected": groups.project,
        "intercept_dof": min(float(fit.correction.dof[0]), 1e6),
        "parameters": fit.design.parameters,
    }
    return arrays, details


class _Allowances(NamedTuple):
    """What the intervals of K predictions allow for beyond their draws.

    Attributes
    ----------
    errors : (K, T)
        From the residuals, corrected for leverage.
    unseen : (K, T)
        The errors from clusters whose residuals cannot show them, and which no draw has.
    biases : (K, T)
        From the groups' sample quantiles.
    dof : (K,)
    """

    errors: Floats
    unseen: Floats
    biases: Floats
    dof: Floats


@dataclass(frozen=True)
class Predictor:
    """A fit ready to predict. `moves`, (B, 1 + p, T), are the unprojected draws' deviations."""

    arrays: Mapping[str, NDArray[Any]]
    details: Mapping[str, Any]
    moves: Floats

    def predict(self, rows: Any) -> pd.DataFrame:
        """See `IVFrechetResult.predict`."""
        frame, grid = as_frame(rows), self.arrays["grid"]
        state = (frame, self.arrays, self.details)
        given = [regressors_of(frame, self.details), factors_of(*state), baseline_of(*state)]
        # Microdata repeat each group's covariates many times.
        _, first, copies = np.unique(
            np.hstack(given), axis=0, return_index=True, return_inverse=True
        )
        x, factors, baseline = (values[first] for values in given)
        groups = len(self.arrays.get("group_weights", ()))
        step = max(1, _CELLS // (len(grid) * max(groups, len(self.moves))))
        chunks = [
            self._columns(x[at], factors[at].astype(np.int64), baseline[at])
            for at in (slice(start, start + step) for start in range(0, len(x), step))
        ]
        columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
        if self.details.get("projected", True):
            for name in ("estimate", *_ENDS):
                columns[name] = projected(columns[name], grid_spacing(grid))
        keys = {"row": frame.index.to_flat_index(), "u": grid}
        return keyed_table(keys, {name: v[copies.ravel()] for name, v in columns.items()}).frame

    def _columns(self, x: Floats, factors: Integers, baseline: Floats) -> dict[str, Floats]:
        """The (K, T) columns of K rows, before projection."""
        arrays, level = self.arrays, self.details["level"]
        centres, curves, moves = arrays["means"], arrays["coefficients"][0], self.moves[:, :1]
        shares = None
        if (factors >= 0).any():
            shares = _group_shares(self._effects, factors, self.details["absorb"])
            centres = shares.T @ arrays["group_regressors"]
            curves, moves = shares.T @ arrays["group_quantiles"], self._moves_of(shares)
        distances = x - centres
        curves = curves + distances @ arrays["coefficients"][1:] + baseline
        moves = moves + distances @ self.moves[:, 1:]
        spread = standard_errors(moves, "sd")
        spread[spread <= rounding_noise(curves) / 100] = 0
        errors = self.details["error_factor"] * spread
        more = self._allowances(shares, distances, errors)
        corrected = np.hypot(more.errors, more.unseen)
        uniform = [
            sidak_critical_value(len(unseen), level)
            if unseen.any()
            else sup_t_critical_value(moves[:, row], spread[row], level, dof=more.dof[row])
            for row, unseen in enumerate(more.unseen)
        ]
        columns = {"estimate": curves, "std_error": errors}
        for prefix, normal in ("", [pointwise_critical_value(level)] * len(x)), ("band_", uniform):
            multiples = np.array(list(map(t_critical_value, normal, more.dof)))[:, None]
            columns[f"{prefix}lower"] = curves - multiples * corrected - np.maximum(more.biases, 0)
            columns[f"{prefix}upper"] = curves + multiples * corrected - np.minimum(more.biases, 0)
        return columns

    @cached_property
    def _effects(self) -> FixedEffects:
        factors = self.arrays.get("group_factors", ())
        return FixedEffects(list(factors), self.arrays["group_weights"])

    @cached_property
    def _clusters(self) -> Clusters:
        codes = self.arrays["group_clusters"]
        return Clusters(codes, int(codes.max()) + 1, self.details["error_factor"] > 1)

    @cached_property
    def _biases(self) -> Floats:
        arrays = self.arrays
        if "group_sizes" not in arrays:
            return np.zeros_like(arrays["group_residuals"])
        groups = arrays["group_sizes"], arrays["group_shapes"]
        return SizeBias(*groups, arrays["grid"], self.details["interpolate"]).of_groups()

    def _moves_of(self, shares: Floats) -> Floats:
        """(B, K, T) draws of weighted sums over the groups, with the coefficients' multipliers."""
        scheme, seed = self.details["multipliers"]
        scores = self._clusters.scores(shares, self.arrays["group_residuals"])
        design = Independent(self.details.get("buckets"), names=self.arrays.get("unit_names"))
        sample = replace(resident_sample({"moves": scores}), design=design)
        step, everyone = max(1, _CELLS // len(scores)), range(len(self.moves))
        blocks = (
            sample.resampled(scheme, seed, everyone[at : at + step]) for at in everyone[::step]
        )
        sums = (block.fold(multiply_scores, chunk_rows=WHOLE)[0] for block in blocks)
        return np.concatenate([some["moves"] for some in sums])

    def _allowances(self, shares: Floats | None, distances: Floats, drawn: Floats) -> _Allowances:
        """For the predictions at `distances`, (K, p), from the groups averaged by `shares`."""
        arrays, none = self.arrays, np.zeros_like(drawn)
        if "group_basis" not in arrays:  # A result of format 1 may hold only its draws.
            return _Allowances(drawn, none, none, np.full(len(none), np.inf))
        clusters, residuals = self._clusters, arrays["group_residuals"]
        weights = arrays["group_weights"][:, None]
        loadings = (weights if shares is None else shares) + arrays["group_influence"] @ distances.T
        biases = loadings.T @ self._biases
        variances = (residuals**2).sum(axis=0) / (len(residuals) - self.details["parameters"])
        unseen, dof = none, np.inf
        if "mean_errors" in arrays:
            # The part that averages whole clusters has no scores. Beyond the overall mean's error,
            # we take the groups of a cluster to be independent given its fixed effect.
            means = (clusters.sums(loadings) / clusters.sums(weights))[clusters.codes] * weights
            loadings = without_noise(loadings - means, 1e-9 * np.abs(loadings).max(axis=0))
            unseen = np.outer(((means - weights) ** 2).sum(axis=0), variances)
            unseen, dof = unseen + arrays["mean_errors"] ** 2, self.details["intercept_dof"]
        correction = Leverage(arrays["group_basis"], self._effects, clusters).correction(loadings)
        # A prediction from one cluster alone gets the other groups' variance.
        alone = correction.units.variances.sum(axis=0) * ~correction.factors.any(axis=0)
        scores = clusters.scores(loadings, residuals)
        return _Allowances(
            np.maximum(correction.errors(scores), clusters.errors(scores)),
            np.sqrt(unseen + np.outer(alone, variances)),
            biases,
            np.minimum(correction.dof, dof),
        )


def _group_shares(effects: FixedEffects, factors: Integers, names: Sequence[str]) -> Floats:
    """(G, rows) weights with which the groups make up each row's sum of fixed effects."""
    wanted = np.tile((effects.dummies.T @ effects.weights)[:, None], len(factors))
    for index in np.flatnonzero(factors[0] >= 0):
        wanted[effects.starts[index] : effects.starts[index + 1]] = 0
        wanted[effects.starts[index] + factors[:, index], np.arange(len(factors))] = 1
    try:
        shares: Floats = effects.weights[:, None] * (effects.dummies @ effects.solve(wanted))
        if np.allclose(effects.dummies.T @ shares, wanted, rtol=0, atol=1e-6):
            return shares
    except FitError:  # Conjugate gradients cannot solve a system that has no solution.
        pass
    raise DataError(
        f"The data do not identify the sum of fixed effects that rows asks for. Give all of "
        f"{', '.join(map(repr, names))} in a combination that the groups connect, or none of them."
    )
