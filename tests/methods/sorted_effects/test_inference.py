"""Bands, classification and confidence sets against the paper's algorithms, written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import shardstrap as ss
from shardstrap.methods.sorted_effects.tables import _p_values
from support.sorted_reference import groups, quantiles, simulate

FRAME = simulate(1500, seed=1)
RESAMPLING = ss.Resampling(draws=200, seed=2)
OPTIONS = {"treatment": "t", "weights": "weight", "level": 0.9, "tail": 0.2}


@pytest.fixture(scope="module")
def result():
    return ss.sorted_effects(
        FRAME,
        "y ~ t * (w + v)",
        classify=["w", "s", "region", "firm"],
        sets=True,
        resampling=RESAMPLING,
        **OPTIONS,
    )


@pytest.fixture(scope="module")
def refits():
    """Weights and effects, (1 + draws, rows) each; the first row is the full sample's."""
    weights = (
        np.vstack([np.ones(len(FRAME)), RESAMPLING.matrix(len(FRAME))]) * FRAME.weight.to_numpy()
    )
    controls = np.c_[np.ones(len(FRAME)), FRAME.w, FRAME.v]
    x = np.c_[controls, controls * FRAME[["t"]].to_numpy()]
    fits = [np.linalg.solve(x.T * w @ x, x.T * w @ FRAME.y.to_numpy()) for w in weights]
    return weights, np.array(fits)[:, 3:] @ controls.T


def iqr_error(draws):
    return np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0)) / (2 * norm.ppf(0.75))


@pytest.mark.parametrize("bias_correct", [True, False])
def test_the_band_follows_algorithm_2_1(bias_correct):
    result = ss.sorted_effects(
        FRAME, "y ~ t * w", bias_correct=bias_correct, resampling=RESAMPLING, **OPTIONS
    )
    table, draws = result.tables["sorted"], result.draws["sorted"]
    estimate, error = table["estimate"].to_numpy(), iqr_error(draws)
    critical = np.sort((np.abs(draws - estimate) / error).max(axis=1))[179]
    centre = 2 * estimate - draws.mean(axis=0) if bias_correct else estimate
    assert ("corrected" in table) == bias_correct
    assert_allclose(table["std_error"], error)
    assert_allclose(table["band_lower"], np.sort(centre - critical * error))
    assert_allclose(table["band_upper"], np.sort(centre + critical * error))
    assert_allclose(table["upper"], np.sort(centre + norm.ppf(0.95) * error))


def test_draws_line_up_with_their_tables(result):
    for name, draws in result.draws.items():
        assert draws.shape == (200, len(result.tables[name]))
    for name in ("sorted", "distributions"):
        ends = result.tables[name][["band_lower", "lower", "corrected", "upper", "band_upper"]]
        assert (np.diff(ends, axis=1) >= 0).all()


def test_group_means_and_distributions_are_recomputed_in_every_draw(result, refits):
    dummies = [FRAME.region == level for level in ("north", "south", "west")]
    traits = np.column_stack([FRAME.w, FRAME.s, *dummies, FRAME.firm])
    table, functions = result.tables["classification"], result.tables["distributions"]
    labels = ["w", "s", "region[north]", "region[south]", "region[west]", "firm"]
    assert table["variable"].unique().tolist() == labels
    assert functions["variable"].unique().tolist() == ["w", "firm"]
    means = np.vstack([table["estimate"], result.draws["classification"]])
    shares = np.vstack([functions["estimate"], result.draws["distributions"]])
    for b in (0, 1, 200):
        weights, effects = refits[0][b], refits[1][b]
        inside = dict(zip(("lowest", "highest"), groups(effects, weights, 0.2), strict=True))
        low, high = (np.average(traits, axis=0, weights=weights * m) for m in inside.values())
        assert_allclose(means[b], np.c_[low, high, high - low].ravel(), atol=1e-10)
        expected = [
            np.average(FRAME[row.variable] <= row.value, weights=weights * inside[row.group])
            for row in functions.itertuples()
        ]
        assert_allclose(shares[b], expected, atol=1e-10)


def test_p_values_follow_algorithm_2_2_and_romano_wolf(result):
    table = result.tables["classification"]
    rows = (table["group"] == "difference").to_numpy()
    tests, draws = table[rows], result.draws["classification"][:, rows]
    estimate, error = tests["estimate"].to_numpy(), iqr_error(draws)
    observed = np.abs(2 * estimate - draws.mean(axis=0)) / error
    null = np.abs(draws - estimate) / error

    def p(j, family):
        return (1 + (null[:, family].max(axis=1) >= observed[j]).sum()) / 201

    categories = [[0], [1], [2, 3, 4], [2, 3, 4], [2, 3, 4], [5]]
    assert_allclose(tests["p_value"], [p(j, [j]) for j in range(6)])
    assert_allclose(tests["p_category"], [p(j, categories[j]) for j in range(6)])
    assert_allclose(tests["p_joint"], [p(j, range(6)) for j in range(6)])
    order = np.argsort(-observed)
    steps = np.maximum.accumulate([p(j, order[rank:]) for rank, j in enumerate(order)])
    assert_allclose(tests["p_stepdown"].to_numpy()[order], steps)
    assert tests["p_joint"].iloc[0] == 1 / 201  # The effect is mostly a function of w.
    assert table.loc[~rows, "p_value"].isna().all()


def test_confidence_sets_follow_section_2_6_with_the_documented_boundary(result, refits):
    weights, effects = refits
    members, table = result.membership(), result.tables["sets"].set_index(["group", "set"])
    assert_array_equal(members["row"], np.arange(len(FRAME)))
    assert_allclose(members["effect"], effects[0], atol=1e-10)
    for group, u, sign in (("lowest", 0.2, 1), ("highest", 0.8, -1)):
        cuts = np.array([quantiles(e, w, [u]) for e, w in zip(effects, weights, strict=True)])
        gaps = sign * (effects - cuts)
        error = gaps[1:].std(axis=0, ddof=1)
        near = np.abs(gaps[0]) <= error
        shifts = ((gaps[1:] - gaps[0]) / error)[:, near]
        outer, inner = (np.sort((side * shifts).max(axis=1))[179] for side in (1, -1))
        assert table.loc[(group, "outer"), "critical_value"] == pytest.approx(outer)
        assert_array_equal(members[f"{group}_outer"], gaps[0] <= outer * error)
        assert_array_equal(members[f"{group}_inner"], gaps[0] <= -inner * error)
        assert_array_equal(members[group], groups(effects[0], weights[0], 0.2)[sign < 0])
        share = np.average(members[f"{group}_outer"], weights=weights[0])
        assert table.loc[(group, "outer"), "estimate"] == pytest.approx(share)
        assert (np.diff(table.loc[group, "rows"]) > 0).all()


def test_membership_rows_point_into_the_source_and_skip_dropped_rows():
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.index % 7 == 0), weight=FRAME.weight * FRAME.s)
    frame.index = frame.index[::-1]
    options = {"where": "v < 0.9", "population": "t == 1", "sets": True}
    result = ss.sorted_effects(frame, "y ~ t * w", resampling=RESAMPLING, **OPTIONS, **options)
    used = frame.w.notna() & (frame.v < 0.9) & (frame.t == 1) & (frame.s == 1)
    assert_array_equal(result.membership()["row"], np.flatnonzero(used))


def test_a_quantile_model_gives_each_row_its_share_of_taus():
    options = {"model": "quantile", "taus": [0.25, 0.5, 0.75], "sets": True}
    result = ss.sorted_effects(
        FRAME, "y ~ t * w", resampling=ss.Resampling(draws=30), **OPTIONS, **options
    )
    members = result.membership()
    assert set((3 * members["lowest"]).round(9)) == {0, 1, 2, 3}
    assert np.average(members["lowest"], weights=FRAME.weight) == pytest.approx(0.2, abs=0.002)
    assert (np.diff(members[["highest_inner", "highest", "highest_outer"]], axis=1) >= 0).all()


def test_a_distribution_band_covers_beyond_a_groups_last_row():
    """z is uniform and unrelated to the effect, so its distribution is z in both groups."""
    covered = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.uniform(size=(600, 2)), columns=["w", "z"])
        frame["t"] = rng.integers(0, 2, 600)
        frame["y"] = frame.t * frame.w + rng.normal(scale=0.1, size=600)
        table = ss.sorted_effects(
            frame, "y ~ t * w", treatment="t", classify=["z"], resampling=ss.Resampling(200, seed)
        ).tables["distributions"]
        assert (table.band_lower < table.band_upper).all()
        covered.append(table.eval("band_lower <= value <= band_upper").all())
    assert np.mean(covered) >= 0.8


@pytest.mark.parametrize("undefined", [0, 200])
def test_a_p_value_from_percentiles_leaves_out_the_draws_with_an_empty_group(undefined):
    known = np.r_[np.full(8, -0.1), np.linspace(0.9, 1.1, 192)]
    draws = np.r_[known, np.full(undefined, np.nan)][:, None]
    error = np.array([0.1])
    columns = {"estimate": np.ones(1), "std_error": error}
    tests = _p_values(columns, draws, error, np.array([True]), np.inf, [1])
    assert tests["p_value"] == pytest.approx(2 * (known <= 0).mean())
