import numpy as np
import pytest
from scipy import stats

from shardstrap.inference.bands import bias_corrected, column_quantiles, curve_band
from shardstrap.inference.pvalues import bootstrap_p_value, joint_p_values, step_down_p_values

RNG = np.random.default_rng(0)
SCALES = np.array([1e-9, 0.5, 1, 2, 1e6])
DRAWS = RNG.normal(size=(40_000, 5)) * SCALES


@pytest.mark.parametrize("scale", ["iqr", "sd"])
def test_independent_normal_draws_give_sidaks_critical_value(scale):
    band = curve_band(np.zeros(5), DRAWS, 0.9, scale=scale)
    np.testing.assert_allclose(band.std_error, SCALES, rtol=0.02)
    critical = band.band_upper / band.std_error
    assert critical == pytest.approx(stats.norm.ppf((1 + 0.9**0.2) / 2), abs=0.03)
    np.testing.assert_allclose(band.upper, stats.norm.ppf(0.95) * band.std_error)


def test_a_one_sided_band_leaves_its_other_end_at_the_bound():
    band = curve_band(np.zeros(5), DRAWS, 0.9, side="lower", bounds=(-np.inf, 7))
    assert -band.band_lower / band.std_error == pytest.approx(stats.norm.ppf(0.9**0.2), abs=0.03)
    assert (band.band_upper == 7).all()
    np.testing.assert_allclose(band.lower, stats.norm.ppf(0.1) * band.std_error)


def test_points_without_spread_get_a_finite_band_and_stay_out_of_the_supremum():
    rounding = 1 + 1e-16 * RNG.integers(0, 9, (len(DRAWS), 1))
    draws = np.hstack([DRAWS, np.zeros((len(DRAWS), 1)), rounding])
    band = curve_band(np.array([0, 0, 0, 0, 0, 0, 1.0]), draws, 0.9)
    assert band.band_upper[:5].tolist() == curve_band(np.zeros(5), DRAWS, 0.9).band_upper.tolist()
    assert band.band_lower[5:].tolist() == band.band_upper[5:].tolist() == [0, 1]


def test_mostly_tied_draws_still_have_an_error():
    draws = (np.arange(100) < 10).astype(float)[:, None]
    assert curve_band(np.zeros(1), draws, 0.9).std_error[0] == pytest.approx(draws.std(ddof=1))


def test_failed_replicates_are_left_out():
    with_failures = np.vstack([DRAWS[:200], np.full((9, 5), np.nan)])
    ours, plain = (curve_band(np.zeros(5), d, 0.9) for d in (with_failures, DRAWS[:200]))
    np.testing.assert_array_equal(ours.band_upper, plain.band_upper)
    np.testing.assert_allclose(bias_corrected(np.ones(5), with_failures), 2 - DRAWS[:200].mean(0))


def test_a_band_is_monotone_within_bounds_and_never_inside_the_pointwise_one():
    estimate = np.linspace(0, 1, 30)
    draws = estimate + RNG.uniform(-1, 1, (50, 1)) * RNG.uniform(0, 0.4, 30)
    band = curve_band(estimate, draws, 0.95, bounds=(0, 1), monotone=True)
    ends = np.array([np.zeros(30), band.band_lower, band.lower, band.upper, band.band_upper])
    assert (np.diff(ends, axis=0) >= 0).all()
    assert (np.diff(ends, axis=1) >= 0).all()
    assert band.band_upper.max() == 1


def test_column_quantiles_are_numpys():
    draws = np.where(RNG.random((37, 5)) < 0.2, np.nan, DRAWS[:37])
    expected = np.nanquantile(draws, [0, 0.25, 1], axis=0)
    np.testing.assert_allclose(column_quantiles(draws, [0, 0.25, 1]), expected)


def test_a_p_value_is_never_zero():
    assert bootstrap_p_value(99.0, np.append(np.arange(9.0), np.nan)) == 0.1


def test_adjusted_p_values_of_independent_tests_are_sidaks_and_holm_sidaks():
    from statsmodels.stats.multitest import multipletests

    observed, null = np.array([1.0, 2.6, 0.2, 2.2, 2.1]), np.abs(DRAWS / SCALES)
    single = 2 * stats.norm.sf(observed)
    for ours, name in (joint_p_values, "sidak"), (step_down_p_values, "holm-sidak"):
        expected = multipletests(single, method=name)[1]
        np.testing.assert_allclose(ours(observed, null), expected, atol=0.006)
