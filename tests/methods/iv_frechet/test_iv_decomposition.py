"""The decomposition against linear programs, stacked 2SLS and a known truth."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy.optimize import linprog

import shardstrap as ss
from support.grouped import assert_same_results, curve, people_frame

GRID = [0.27, 0.63]
COVARIATES = ["age", "skill"]


def fit(people, **options):
    options = {"individual": COVARIATES, "grid": GRID, "exog": ["control"], **options}
    options = {"resampling": ss.Resampling(draws=8), **options}
    return ss.iv_frechet(people, outcome="y", group="group", endog="x", instruments="z1", **options)


def part(result, name, column="estimate"):
    table = result.tables["decomposition"]
    return table[table.part == name][column].to_numpy()


def quantile_regression(rows, u):
    x, eye = np.column_stack([np.ones(len(rows)), rows[COVARIATES]]), np.eye(len(rows))
    costs = np.concatenate([np.zeros(3), np.full(len(rows), u), np.full(len(rows), 1 - u)])
    bounds = [(None, None)] * 3 + [(0, None)] * (2 * len(rows))
    return linprog(costs, A_eq=np.hstack([x, eye, -eye]), b_eq=rows.y, bounds=bounds).x[:3]


@pytest.fixture(scope="module")
def first_stage():
    """The people, and each one's group's coefficients at the first level, from HiGHS."""
    people = people_frame(30).assign(constant=1.0)
    fits = {group: quantile_regression(rows, GRID[0]) for group, rows in people.groupby("group")}
    return people, np.array([fits[group] for group in people.group])


def test_the_intercepts_estimator_is_2sls_of_the_groups_intercepts(first_stage):
    people, coefficients = first_stage
    groups = people.assign(intercept=coefficients[:, 0]).groupby("group").first()
    peer = IV2SLS(
        groups.intercept,
        groups[["constant", "control"]],
        groups.x,
        groups.z1,
        weights=groups["pop"],
    ).fit()
    result = fit(people, direct="intercepts", weights="pop")
    assert part(result, "direct")[0] == pytest.approx(peer.params["x"], abs=1e-8)
    assert part(result, "direct", "std_error")[0] == pytest.approx(peer.std_errors["x"], abs=1e-8)


def test_minimum_distance_is_2sls_of_individuals_fitted_quantiles(first_stage):
    """Melly and Pons's second stage on the stacked rows, with errors clustered as ours are."""
    people, coefficients = first_stage
    fitted = (people[["constant", *COVARIATES]] * coefficients).sum(axis=1)
    within = people[COVARIATES] - people.groupby("group")[COVARIATES].transform("mean")
    people = people.assign(size=people.groupby("group").y.transform("size"))
    instruments = within.add_prefix("within_").join(people.z1)
    model = IV2SLS(fitted, people[["constant", "control"]], people[["x", *COVARIATES]], instruments)
    peer = model.fit(cov_type="clustered", clusters=people.state)
    result = fit(people, weights="size", resampling=ss.Resampling(draws=8, cluster="state"))
    assert part(result, "direct")[0] == pytest.approx(peer.params["x"], abs=1e-8)
    error = peer.std_errors["x"] * np.sqrt(12 / 11)
    assert part(result, "direct", "std_error")[0] == pytest.approx(error, abs=1e-8)


def test_reranking_is_2sls_of_the_gap_to_the_mean_conditional_quantile(first_stage):
    people, coefficients = first_stage
    fitted = (people[["constant", *COVARIATES]] * coefficients).sum(axis=1)
    groups = people.groupby("group").first()
    realised = people.groupby("group").y.agg(np.quantile, GRID[0], method="inverted_cdf")
    gap = realised - fitted.groupby(people.group).mean()
    peer = IV2SLS(gap, groups[["constant", "control"]], groups.x, groups.z1).fit()
    result = fit(people)
    assert part(result, "reranking")[0] == pytest.approx(peer.params["x"], abs=1e-8)
    assert part(result, "reranking", "std_error")[0] == pytest.approx(
        peer.std_errors["x"], abs=1e-8
    )


@pytest.mark.parametrize("direct", ["minimum_distance", "intercepts"])
def test_the_parts_sum_to_the_unprojected_total_in_every_draw(direct):
    people = people_frame()
    result = fit(people, direct=direct, absorb=["year"], weights="pop")
    np.testing.assert_allclose(part(result, "total"), curve(result, "x"))
    summed = sum(part(result, name) for name in ("direct", "composition", "reranking"))
    np.testing.assert_allclose(summed, curve(result, "x"))
    draws = result.draws["decomposition"].reshape(8, 4, 2)
    np.testing.assert_allclose(draws[:, 1:].sum(axis=1), draws[:, 0])
    alone = fit(people, individual=[], absorb=["year"], weights="pop")
    assert_same_results(alone, result)


@pytest.mark.parametrize("direct", ["minimum_distance", "intercepts"])
def test_a_known_direct_effect_and_sorting_are_recovered(direct):
    """x adds 1 to y directly, and 0.5 to age, whose coefficient is 1; its spread grows with x."""
    result = fit(people_frame(600, sizes=(60, 61)), direct=direct, grid=[0.5])
    for name, truth in {"direct": 1.0, "composition": 0.5, "reranking": 0.0}.items():
        error = part(result, name, "std_error")
        assert error < 0.1
        assert abs(part(result, name) - truth) < 3 * error


def test_text_and_collinear_covariates_equal_their_independent_dummies():
    people = people_frame()
    people["band"] = pd.cut(people.skill, [-9, -0.4, 0.4, 9], labels=["a", "b", "c"]).astype(str)
    people = people.join(pd.get_dummies(people.band))
    text, full = fit(people, individual=["band"]), fit(people, individual=["b", "c", "a"])
    assert_same_results(text, full)
    assert "Dropped collinear individual covariates: a." in full.notes


def test_a_group_without_an_intercept_is_dropped_only_by_the_estimator_that_needs_it():
    people = people_frame()
    people["married"] = (people.skill > 0) | (people.group == 0)
    people.loc[people.group == 1, "married"] = False
    options = {"individual": ["age", "married"]}
    result = fit(people, direct="intercepts", **options)
    expected = fit(people[people.group != 0], direct="intercepts", **options)
    assert_same_results(result, expected, ["coefficients", "decomposition"])
    assert result.notes[0].startswith("Dropped 1 group (")
    assert fit(people, **options).n == len(people)


def test_individual_weights_repeat_rows_in_the_decomposition():
    people = people_frame()
    repeated = fit(people.loc[people.index.repeat(people.survey)])
    assert_same_results(fit(people, individual_weights="survey"), repeated, ["decomposition"])
