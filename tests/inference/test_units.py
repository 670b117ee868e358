"""Effective units, the jackknife and t critical values, against theory and statsmodels."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import shardstrap as ss
from shardstrap.engine.sample import resident_sample
from shardstrap.engine.weights.blocks import pool_of
from shardstrap.inference.bands import curve_band, normal_score
from shardstrap.inference.pvalues import t_p_value
from shardstrap.inference.shares import share_limits
from shardstrap.inference.units import count_units, jackknife_errors
from shardstrap.methods.analysis import analyse
from support import moments

STATE = np.repeat(np.arange(50), 4)


def difference_loadings(treated):
    arm = treated > STATE
    return np.where(arm, 1 / arm.sum(), -1 / (~arm).sum())[:, None]


def units_of(loadings, clusters=None, weights=None):
    sample = resident_sample({"c": loadings}, units=clusters, sampling=weights)
    return count_units(sample, lambda chunk: chunk["c"])


@pytest.mark.parametrize("treated", [1, 2, 5, 25])
def test_few_treated_clusters_are_few_units(treated):
    units = units_of(difference_loadings(treated), STATE)
    others = 50 - treated
    expected = (1 / treated + 1 / others) ** 2 / (treated**-3.0 + others**-3.0)
    np.testing.assert_allclose(units.effective, expected)
    assert units.few == (treated < 25)
    assert bool(units.cautions(["the effect"], ["average"])) == (treated <= 2)


def test_weights_scale_the_loadings_and_units_without_weight_do_not_count():
    weights = np.where(STATE < 10, 0.0, 1.0 + STATE % 3)
    folded = units_of(difference_loadings(15), STATE, weights)
    direct = units_of(difference_loadings(15)[40:] * weights[40:, None], STATE[40:] - 10)
    np.testing.assert_allclose(folded.effective, direct.effective)
    assert (folded.groups()[:10] == -1).all()


def test_one_huge_weight_among_many_rows_is_left_out_alone():
    weights = np.ones(10_000)
    weights[7_777] = 1e4
    units = units_of(weights[:, None])
    assert units.effective[0] == pytest.approx(1, abs=0.01)
    groups = units.groups()
    assert np.flatnonzero(groups == 0).tolist() == pool_of(np.array([7_777]), len(groups)).tolist()
    assert groups.max() == 63


class Jackknifed(moments.Moments):
    def run(self, session, build):
        result, statistic = super().run(session, build), partial(moments.statistic, self.options)
        left_out = session.leave_out(statistic, count_units(session.sample).groups())
        estimate = result.tables["moments"]["estimate"].to_numpy()
        result.arrays["errors"] = jackknife_errors(estimate, left_out, "moments")
        return result


@pytest.mark.parametrize("compute", [None, moments.partitioned()])
def test_the_jackknife_equals_a_loop_over_clusters_and_few_clusters_get_a_caution(
    compute, tmp_path
):
    frame = moments.sample_frame(300).assign(g=lambda f: f.g % 9, w=lambda f: f.w * (f.g != 3))
    analysis = Jackknifed(moments.MomentOptions(weights="w"), ss.Resampling(4, cluster="g"))
    result = analyse(analysis, frame, compute=compute)
    weights = [frame.w * (frame.g != g) for g in range(9) if g != 3]
    moved = moments.plain_moments(frame.x, weights) - moments.plain_moments(frame.x, [frame.w])
    np.testing.assert_allclose(result.arrays["errors"], np.sqrt((moved**2).sum(axis=0) * 7 / 8))
    assert result.provenance["replicates"]["computed"] == 4
    (caution,) = result.cautions
    assert type(caution) is str
    assert caution.startswith("There are only 8 clusters.")
    assert caution in result.notes


def test_intervals_and_p_values_follow_the_t_distribution():
    draws = np.random.default_rng(0).normal(size=(200, 2))
    dof, estimate = np.array([4.0, np.inf]), np.array([3.0, 1e-15])
    band = curve_band(estimate, draws + estimate, 0.95, dof=dof, least_error=2.0, noise=1e-11)
    np.testing.assert_allclose(band.upper, [3 + 2 * stats.t.isf(0.025, 4), 2 * 1.959963985])
    np.testing.assert_allclose(band.lower + band.upper, [6, 0], atol=1e-14)
    assert (band.band_upper > band.upper).all()
    np.testing.assert_allclose(
        t_p_value(np.array([3.0, -3.0]), np.ones(2), dof),
        [2 * stats.t.sf(3, 4), 2 * stats.norm.sf(3)],
    )
    assert normal_score(np.array(-stats.t.isf(0.025, 4)), 4.0) == pytest.approx(-1.959963985)


def test_rounding_error_is_never_significant():
    draws = 1e-15 + 1e-17 * np.random.default_rng(0).normal(size=(50, 1))
    band = curve_band(np.array([1e-15]), draws, 0.95, noise=1e-11)
    assert band.lower == band.upper == band.band_lower == band.std_error == 0


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_share_limits_are_clopper_and_pearsons_in_a_simple_sample(hits):
    share = np.array([hits / 20])
    limits = share_limits(share, np.sqrt(share * (1 - share) / 20), stats.norm.isf(0.025), 20)
    np.testing.assert_allclose(np.ravel(limits), stats.binomtest(hits, 20).proportion_ci())
