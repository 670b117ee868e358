"""Coefficients, errors, draws and bands against the authors' code, linearmodels and the paper."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import shardstrap as ss
from support.grouped import (
    COLUMNS,
    GRID,
    MODEL,
    Plain,
    as_labels,
    assert_same_results,
    curve,
    diagnostic,
    group_frame,
    matrix,
)

QUANTILES = list(COLUMNS.values())


def fit(frame, cluster=None, draws=40, scheme="gaussian", **options):
    resampling = ss.Resampling(draws=draws, seed=3, cluster=cluster, scheme=scheme)
    options = {"quantile_columns": COLUMNS, **MODEL, **options}
    return ss.iv_frechet(frame, resampling=resampling, **options)


def plain(frame, **options):
    return Plain(
        frame[["x", "control"]], frame[["z1", "z2", "control"]], frame[QUANTILES], **options
    )


def test_reference_coefficients_errors_and_critical_value(shared_data):
    """grouped_iv_expected.csv and 2.63 come from the authors' R code, given our quantiles."""
    resampling = ss.Resampling(draws=20_000, cluster="state")
    result = ss.iv_frechet(
        shared_data("grouped_iv.csv"),
        outcome="y",
        group="group",
        weights="pop",
        resampling=resampling,
        **MODEL,
    )
    expected = pd.read_csv(Path(__file__).with_name("grouped_iv_expected.csv"))
    assert list(expected.term.unique()) == list(result.tables["average"].term)
    for name, found in {
        "unprojected": matrix(result, "unprojected"),
        "projected": matrix(result, "projected"),
        "unprojected_std_error": matrix(result, "unprojected", "std_error"),
    }.items():
        np.testing.assert_allclose(found.ravel(), expected[name], rtol=0, atol=1e-10)
    slopes = result.draws["coefficients"].reshape(20_000, 2, 3, -1)[:, 1, 1] - curve(result, "x")
    largest = np.abs(slopes / curve(result, "x", column="std_error")).max(axis=1)
    # Two independent runs of 20,000 draws differ with a standard deviation of about 0.017.
    assert np.quantile(largest, 0.95) == pytest.approx(2.63, abs=0.05)


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize(
    ("endog", "instruments"),
    [([], []), (["x"], ["z1"]), (["x"], ["z1", "z2"]), (["x", "x2"], ["z1", "z2", "z3"])],
)
def test_unprojected_results_equal_linearmodels_at_each_quantile(endog, instruments, cluster):
    frame = group_frame().assign(Intercept=1.0)
    result = fit(frame, cluster, endog=endog, instruments=instruments, weights="pop")
    settings = {"cov_type": "clustered", "clusters": frame.state} if cluster else {}
    factor = np.sqrt(12 / 11) if cluster else 1
    regressors = [*endog, "control"]
    frame[regressors] -= np.average(frame[regressors], axis=0, weights=frame["pop"])
    for point, column in enumerate(QUANTILES):
        given = [frame[endog], frame[instruments]] if endog else [None, None]
        model = IV2SLS(frame[column], frame[["Intercept", "control"]], *given, weights=frame["pop"])
        peer = model.fit(**settings)
        for term in ["Intercept", *regressors]:
            assert curve(result, term)[point] == pytest.approx(peer.params[term], abs=1e-10)
            error = curve(result, term, column="std_error")[point]
            assert error == pytest.approx(factor * peer.std_errors[term], abs=1e-10)


@pytest.mark.parametrize(("cluster", "scheme"), [(None, "gaussian"), ("state", "rademacher")])
def test_draws_equal_section_4_3_done_by_hand_and_bands_hold_its_bands(cluster, scheme):
    frame = group_frame()
    result = fit(frame, cluster, scheme=scheme, weights="pop")
    paper = plain(frame, weights=frame["pop"], clusters=frame[cluster] if cluster else None)
    multipliers = ss.Resampling(draws=40, seed=3, scheme=scheme).matrix(len(paper.members))
    draws = paper.draws(multipliers)
    assert np.abs(paper.projected - paper.unprojected).max() > 1e-3
    np.testing.assert_allclose(result.draws["coefficients"], draws.reshape(40, -1), atol=1e-10)
    for index, name in enumerate(["projected", "unprojected"]):
        estimate = getattr(paper, name)
        errors = paper.errors(estimate)
        largest = (np.abs(draws[:, index] - estimate) / errors).max(axis=2)
        critical = np.maximum(np.sort(largest, axis=0)[37], 1.959963984540054)[:, None]
        np.testing.assert_allclose(matrix(result, name), estimate, atol=1e-10)
        np.testing.assert_allclose(matrix(result, name, "std_error"), errors, atol=1e-10)
        assert (matrix(result, name, "upper") > estimate + 1.959963984540054 * errors).all()
        assert (matrix(result, name, "band_lower") < estimate - critical * errors).all()
    falls = (np.diff(paper.x @ paper.unprojected) < 0).any(axis=1)
    assert diagnostic(result, "non_monotone_share") == falls.mean()


def test_projected_errors_can_come_from_the_draws():
    result = fit(group_frame(), "state", projected_errors="draws")
    spread = result.draws["coefficients"].std(axis=0, ddof=1).reshape(2, 3, -1)[0]
    np.testing.assert_allclose(matrix(result, "projected", "std_error"), spread * np.sqrt(12 / 11))


def test_an_uneven_grid_weighs_each_level_by_its_spacing():
    frame = group_frame()
    levels = [0.02, 0.04, 0.1, 0.5, 0.9]
    result = fit(frame, quantile_columns=dict(zip(levels, QUANTILES, strict=True)))
    spacing = np.array([0.02, 0.04, 0.23, 0.4, 0.4])
    expected = plain(frame, spacing=spacing).projected
    np.testing.assert_allclose(matrix(result, "projected"), expected, atol=1e-10)
    assert np.abs(expected - plain(frame).projected).max() > 1e-3
    np.testing.assert_allclose(result.tables["average"].estimate, expected @ spacing / 1.09)


def test_the_average_is_the_fit_of_the_groups_mean_quantile():
    frame = group_frame()
    frame["mean"] = frame[QUANTILES].mean(axis=1)
    single = fit(frame, "state", quantile_columns={0.5: "mean"})
    result = fit(frame, "state")
    for column in "estimate", "std_error", "lower", "upper":
        expected = matrix(single, "unprojected", column).ravel()
        np.testing.assert_allclose(result.tables["average"][column], expected)
    np.testing.assert_allclose(result.draws["average"], single.draws["coefficients"][:, 3:])


def test_with_a_baseline_the_level_is_what_is_projected():
    frame = group_frame()
    baseline = {u: f"before_{name}" for u, name in COLUMNS.items()}
    start = group_frame(seed=1)[QUANTILES].to_numpy()
    frame[list(baseline.values())] = start
    frame[QUANTILES] -= start
    result = fit(frame, baseline=baseline)
    paper = plain(frame, baseline=start)
    draws = paper.draws(ss.Resampling(draws=40, seed=3, scheme="gaussian").matrix(60))
    np.testing.assert_allclose(matrix(result, "projected"), paper.projected, atol=1e-10)
    np.testing.assert_allclose(result.draws["coefficients"], draws.reshape(40, -1), atol=1e-10)


def test_changes_with_no_baseline_get_the_unprojected_estimator_alone():
    frame = group_frame()
    frame[QUANTILES] -= group_frame(seed=1)[QUANTILES]
    result = fit(frame)
    assert set(result.tables["coefficients"].estimator) == {"unprojected"}
    np.testing.assert_allclose(matrix(result, "unprojected"), plain(frame).unprojected)
    assert "taken for changes" in result.notes[0]
    assert_same_results(result, fit(frame, project=False))
    predicted = result.predict(frame[["x", "control"]].mean())
    np.testing.assert_allclose(predicted.estimate, frame[QUANTILES].mean())
    assert "uniform band" in result.sentence()
    assert result.plot().axes


@pytest.mark.parametrize("absorb", [["state"], ["year", "state", "kind"]])
@pytest.mark.parametrize("cluster", [None, "state"])
def test_absorbing_equals_dummies_in_every_column_and_draw(absorb, cluster):
    frame = as_labels(group_frame(90), "state", "year")
    absorbed = fit(frame, cluster, absorb=absorb, weights="pop")
    dummies = fit(frame, cluster, exog=["control", *absorb], weights="pop")
    table = dummies.tables["coefficients"]
    shared = table.term.isin(["Intercept", "x", "control"]).to_numpy()
    assert diagnostic(absorbed, "non_monotone_share") > 0.1
    pd.testing.assert_frame_equal(
        absorbed.tables["coefficients"], table[shared].reset_index(drop=True), rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(
        absorbed.draws["coefficients"], dummies.draws["coefficients"][:, shared], atol=1e-9
    )
    assert_same_results(absorbed, dummies, ["diagnostics"])


@pytest.mark.parametrize("seed", range(12))
def test_fitted_curves_rise_and_theorem_1_holds_in_every_sample(seed):
    rng = np.random.default_rng(seed)
    frame = group_frame(int(rng.integers(8, 50)), seed, strength=rng.uniform(0, 0.5))
    levels = np.sort(rng.uniform(0.01, 0.99, 5))
    columns = dict(zip(levels, QUANTILES, strict=True))
    result = fit(frame, draws=8, weights="pop", quantile_columns=columns)
    assert (np.diff(result.predict(frame).estimate.to_numpy().reshape(-1, 5)) >= 0).all()
    paper = plain(frame, weights=frame["pop"])
    for _ in range(20):
        # Any coefficients whose curves rise in every group, however far from the truth.
        target = matrix(result, "unprojected") + rng.exponential() * rng.normal(size=(3, 5))
        target[0, 1:] -= np.minimum(np.diff(paper.x @ target).min(axis=0), 0).cumsum()
        projected, unprojected = (
            paper.w @ (paper.x @ (matrix(result, name) - target)) ** 2 @ np.gradient(levels)
            for name in ("projected", "unprojected")
        )
        assert projected <= unprojected * (1 + 1e-12)


def test_rescaled_regressors_and_weights_give_the_same_answer():
    frame = group_frame()
    scaled = frame.assign(
        x=frame.x * 1e9,
        control=frame.control * 1e-7 + 1e-4,
        z1=frame.z1 * 1e12,
        pop=frame["pop"] / 1e9,
    )
    first, second = (fit(data, weights="pop", absorb=["year"]) for data in (frame, scaled))
    for column in "estimate", "band_upper":
        found = matrix(second, "projected", column) * [[1], [1e9], [1e-7]]
        np.testing.assert_allclose(found, matrix(first, "projected", column), atol=1e-9)


def test_a_group_weight_repeats_the_group_and_zero_deletes_it():
    frame = group_frame()
    frame.loc[frame.state == 3, "pop"] = 0
    weighted = fit(frame, "state", weights="pop")
    repeated = fit(frame.loc[frame.index.repeat(frame["pop"])], "state")
    assert_same_results(weighted, repeated, ["coefficients", "average"])
    assert "Dropped 5 groups of weight zero." in weighted.notes


def test_ranges_are_the_runs_where_the_band_excludes_zero():
    frame = group_frame(300)
    frame["treated"] = frame.index % 2
    effects = np.array([-3, -3, 0, 3, 0])
    noise = np.repeat(np.random.default_rng(0).normal(size=(150, 5)), 2, axis=0)
    frame[QUANTILES] = 100 * GRID + frame.treated.to_numpy()[:, None] * effects + noise
    result = fit(frame, endog=[], instruments=[], exog=["treated"])
    runs = [["treated", 0.1, 0.3, -1], ["treated", 0.7, 0.7, 1]]
    expected = [[name, *run] for name in ("projected", "unprojected") for run in runs]
    assert result.tables["ranges"].to_numpy().tolist() == expected
    assert "excludes zero from u = 0.1 to 0.3 and at u = 0.7" in result.sentence()


def test_a_quantile_shared_by_all_groups_does_not_blow_up_the_band():
    frame = group_frame(400)
    frame[QUANTILES] = np.maximum(frame[QUANTILES] - 5, 0).assign(q10=0.0)
    result = fit(frame, draws=200)
    assert (curve(result, "x", column="std_error")[0], curve(result, "x")[0]) == (0, 0)
    projected, unprojected = (
        curve(result, "x", name, "band_upper") - curve(result, "x", name)
        for name in ("projected", "unprojected")
    )
    assert (projected[1:] < 1.5 * unprojected[1:]).all()
    assert any("At u = 0.1 the groups' quantiles barely differ" in note for note in result.notes)


def test_fixed_effects_of_the_clusters_leave_the_intercept_no_error_and_say_so():
    frame = as_labels(group_frame(90), "state")
    for model in {"absorb": ["state"]}, {"exog": ["control", "state"]}:
        result = fit(frame, "state", **model)
        for estimator in "projected", "unprojected":
            assert not curve(result, "Intercept", estimator, "std_error").any()
        assert any("the Intercept's error is zero" in note for note in result.notes)
        assert not any("barely differ" in note for note in result.notes)
    assert not any("Intercept" in note for note in fit(frame, "state", absorb=["year"]).notes)


def test_first_stage_statistics_equal_linearmodels():
    frame = group_frame(80, strength=0.2).assign(constant=1.0)
    result = fit(frame, "state", weights="pop")
    regressors = frame[["constant", "control", "z1", "z2"]]
    model = IV2SLS(frame.x, regressors, None, None, weights=frame["pop"])
    plain_fit = model.fit(cov_type="unadjusted", debiased=True)
    robust = model.fit(cov_type="clustered", clusters=frame.state)
    loadings = robust.params.to_numpy()[2:]
    homoskedastic, sandwich = (
        plain_fit.cov.to_numpy()[2:, 2:],
        robust.cov.to_numpy()[2:, 2:] * 12 / 11,
    )
    precision = np.linalg.inv(homoskedastic)
    expected = {
        "conventional": loadings @ precision @ loadings / 2,
        "robust": loadings @ np.linalg.solve(sandwich, loadings) / 2,
        "effective": loadings @ precision @ loadings / np.trace(sandwich @ precision),
    }
    for kind, value in expected.items():
        assert diagnostic(result, f"first_stage_f_{kind}", "x") == pytest.approx(value)
    assert any("Weak instruments for 'x': the effective" in note for note in result.notes)
    assert not any("Weak" in note for note in fit(group_frame(200, strength=2)).notes)


def test_the_conditional_f_sees_that_two_regressors_share_one_strong_instrument():
    frame = group_frame(300, strength=0).assign(constant=1.0)
    frame[["x", "x2"]] += 3 * frame[["z1"]].to_numpy()
    instruments = ["z1", "z2", "z3"]
    result = fit(frame, endog=["x", "x2"], instruments=instruments)
    controls = frame[["constant", "control"]]
    own = IV2SLS(frame.x, controls, frame[["x2"]], frame[instruments]).fit().resids
    second = IV2SLS(own, controls.join(frame[instruments]), None, None).fit()
    wald = second.wald_test(np.eye(5)[2:], np.zeros(3)).stat
    assert diagnostic(result, "first_stage_f_conditional", "x") == pytest.approx(wald / 2)
    assert diagnostic(result, "first_stage_f_robust", "x") > 100
    assert any("Weak instruments for 'x2': the conditional" in note for note in result.notes)


def test_a_regressor_that_instruments_itself_gives_frechet_regression():
    frame = group_frame()
    own = fit(frame, instruments=["x"])
    assert_same_results(
        own, fit(frame, endog=[], instruments=[], exog=["x", "control"]), ["coefficients"]
    )
    assert diagnostic(own, "first_stage_f_effective", "x") == np.inf


def test_the_finding_names_each_level_of_a_treatment():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame({"arm": np.tile(["control", "placebo", "real"], 40)})
    groups["median"] = 5.0 * (groups.arm == "real") + rng.normal(size=120)
    sentence = ss.iv_frechet(groups, quantile_columns={0.5: "median"}, exog="arm").sentence()
    placebo, real = sentence.split("The coefficient of ")[1:]
    assert "placebo" in placebo and "includes zero" in placebo
    assert "real" in real and "excludes zero" in real
