"""Bands, dominance tests and nested models."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import shardstrap as ss
from support.roc_reference import loans

INFERENCES = ["refit", "multiplier", "analytic"]
DRAWS = ss.Resampling(draws=199)


@pytest.mark.parametrize("inference", INFERENCES)
def test_bands_are_finite_in_range_and_hold_the_pointwise_intervals(inference):
    grid = np.linspace(0, 1, 51)
    result = ss.roc(
        loans(), "y ~ a + b", scores=["rating"], grid=grid, inference=inference, resampling=DRAWS
    )
    order = ["band_lower", "lower", "estimate", "upper", "band_upper"]
    for name, least in (("curve", 0), ("differences", -1)):
        values = result.tables[name][order].to_numpy()
        assert (np.diff(values, axis=1) >= 0).all()
        assert least <= values.min() <= values.max() <= 1
    assert (result.tables["curve"].query("fpr == 1")[order] == 1).all(axis=None)


@pytest.mark.parametrize(("side", "sign"), [("both", None), ("lower", 1), ("upper", -1)])
def test_the_band_is_equations_24_to_27_over_the_chosen_range(side, sign):
    result = ss.roc(loans(), "y ~ a + b", side=side, band_range=(0.1, 0.4), resampling=DRAWS)
    table = result.tables["curve"]
    inside = table["fpr"].between(0.1, 0.4).to_numpy()
    estimate, draws = table["estimate"].to_numpy()[inside], result.draws["curve"][:, inside]
    error = draws.std(axis=0, ddof=1)
    ratios = (draws - estimate) / error
    largest = (np.abs(ratios) if sign is None else sign * ratios).max(axis=1)
    critical = np.sort(largest)[int(np.ceil(0.95 * 199)) - 1]
    for end, direction in (("lower", -1), ("upper", 1)):
        if side in ("both", end):
            expected = np.clip(estimate + direction * critical * error, 0, 1)
            assert_allclose(table[f"band_{end}"][inside], expected)
            assert table[f"band_{end}"][~inside].isna().all()
        else:
            assert not {end, f"band_{end}"} & set(table)


def test_the_band_allows_for_misses_that_the_sample_lacks():
    frame = loans()
    last = ss.roc(frame, outcome="y", scores="a", grid=[0.999], resampling=DRAWS).tables["curve"]
    assert (last["estimate"].item(), last["std_error"].item()) == (1, 0)
    assert last["band_lower"].item() < 1 - 3 / frame["y"].sum()  # The rule of three.


@pytest.mark.parametrize("inference", INFERENCES)
def test_dominance_is_rejected_for_the_worse_score_only(inference):
    scores = ["noise", "a"]
    result = ss.roc(loans(), outcome="y", scores=scores, inference=inference, resampling=DRAWS)
    row = result.tables["comparisons"].iloc[0]
    assert row["p_dominance"] == row["p_dominance_recentred"] == 1 / 200
    assert row["p_reverse"] > 0.5
    assert 0 < row["p_value"] < 1e-4


def test_recentring_sharpens_the_test_when_curves_cross():
    frame = loans(1500, seed=4)
    # Better than `a` overall, but it flags a few random rows first.
    frame["spoiled"] = frame["a"] + 0.6 * frame["b"] + 9 * (frame["noise"] > 2.3)
    row = ss.roc(frame, outcome="y", scores=["spoiled", "a"]).tables["comparisons"].iloc[0]
    assert row["estimate"] > 0
    assert row["p_dominance_recentred"] < row["p_dominance"] < 1


@pytest.mark.parametrize("inference", INFERENCES)
def test_one_score_under_two_names_shows_no_difference(inference):
    frame = loans().assign(copy=lambda rows: rows["a"])
    result = ss.roc(frame, outcome="y", scores=["a", "copy"], inference=inference, resampling=DRAWS)
    row = result.tables["comparisons"].iloc[0]
    assert (row["estimate"], row["std_error"]) == (0, 0)
    assert (row["p_value"], row["p_dominance"], row["p_reverse_recentred"]) == (1, 1, 1)


@pytest.mark.parametrize("cluster", [None, "branch"])
@pytest.mark.parametrize("model", ["logit", "probit", "ols"])
@pytest.mark.parametrize("small", ["y ~ a", "y ~ I(2 * a + 1)"])
def test_nested_models_get_statsmodels_wald_and_likelihood_ratio(model, small, cluster):
    frame, large = loans(), "y ~ noise + a + b"
    result = ss.roc(
        frame,
        {"large": large, "small": small},
        model=model,
        grid=[0.5],
        resampling=ss.Resampling(draws=2, cluster=cluster),
    )
    groups = {"groups": frame["branch"], "use_correction": False}
    errors = {"cov_type": "cluster", "cov_kwds": groups} if cluster else {"cov_type": "HC0"}
    fit = getattr(smf, model)(large, frame).fit(disp=0, **errors)
    expected = fit.wald_test("noise = 0, b = 0", use_f=False, scalar=True)
    row = result.tables["comparisons"].iloc[0]
    assert (row["wald"], row["wald_df"]) == (pytest.approx(expected.statistic, rel=1e-6), 2)
    restricted = getattr(smf, model)(small, frame).fit(disp=0)
    ratio = 2 * (fit.llf - restricted.llf)
    if model == "ols":
        ratio = len(frame) * (restricted.ssr / fit.ssr - 1)
    assert row["likelihood_ratio"] == pytest.approx(ratio, rel=1e-6)
    assert 0.999 * stats.chi2.sf(ratio, 2) <= row["p_wald"] < 0.01
    if cluster:  # Of the 40 clusters, some 30 are effective.
        low, high = (stats.f.sf(row["wald"] * (g - 2) / (2 * g), 2, g - 2) for g in (40, 20))
        assert low < row["p_wald"] < high
    assert any("'small' is nested in 'large'" in n and "('noise', 'b')" in n for n in result.notes)


def test_a_nested_fixed_score_is_refitted_for_the_likelihood_ratio():
    frame = loans()
    result = ss.roc(frame, "y ~ a + noise", scores={"far": "a + 1e6"}, inference="analytic")
    large, small = (smf.logit(text, frame).fit(disp=0) for text in ("y ~ a + noise", "y ~ a"))
    ratio = result.tables["comparisons"]["likelihood_ratio"].item()
    assert ratio == pytest.approx(2 * (large.llf - small.llf), rel=1e-6)
    assert any("degenerate" in caution for caution in result.cautions)


def test_nesting_covers_fixed_scores_and_dummies_but_not_mere_overlap():
    formulas = {"levels": "y ~ 0 + C(rating) + a", "overlapping": "y ~ a + b"}
    result = ss.roc(loans(), formulas, scores=["rating"], inference="analytic")
    assert_allclose(result.tables["comparisons"]["wald_df"], [np.nan, 4, np.nan])
    assert sum("nested" in note for note in result.notes) == 1
