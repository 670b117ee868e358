import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import shardstrap as ss
from support.breakdown_reference import assert_same_results, column, run

SMALL = {"c": [0, 0.01, 0.1], "t": [0, 1], "taus": [0.5], "draws": 100, "weights": None}
PARTITIONED = ss.Compute(layout="partitioned", partition_rows=333)


def study(n, effect, seed=0, **columns):
    noise, frame = np.random.default_rng(seed).normal(size=n), pd.DataFrame({"row": np.arange(n)})
    frame = frame.assign(**{"x": frame.row % 2, "cell": 0, **columns})
    return frame.assign(y=noise + frame.x * (effect(noise) if callable(effect) else effect))


@pytest.mark.parametrize(
    "options",
    [{}, {"direction": "at_most"}, {"ranks": "conditional"}, {"band": "smooth", "draws": 40}],
)
def test_no_share_is_certified_when_the_arms_are_alike(options):
    frames = (study(400, 0, seed, cell=np.arange(400) // 200) for seed in range(12))
    results = [run(frame, **SMALL | options) for frame in frames]
    assert sum(column(result, "frontier").any() for result in results) >= 8
    assert sum(column(result, "frontier", "band_lower").any() for result in results) <= 1
    shares = [result.tables["benefit"].iloc[0] for result in results]
    assert sum(share.lower > 0 or share.upper < 1 for share in shares) <= 2
    assert any("too close to show" in note for note in results[0].notes)


def test_only_those_who_gain_are_certified():
    frame, options = study(4000, lambda noise: noise > 0, seed=3), {"shares": [0.4, 0.55]}
    result = run(frame, **SMALL, **options)
    assert column(result, "benefit")[0, 0, 0] > 0.6
    assert 0.4 < column(result, "benefit", "lower")[0, 0, 0] < 0.5
    assert (column(result, "frontier", "band_lower")[:, 0] > 0).tolist() == [True, False]
    assert_same_results(result, run(frame, **SMALL, **options, compute=PARTITIONED))


@pytest.mark.parametrize(("sign", "end"), [(1, "lower"), (-1, "upper")])
def test_the_band_of_the_share_who_gain_gives_each_side_half_of_the_risk(sign, end):
    # Half gain, or half lose, and the rest are level: so what is certified sets this end.
    frame = study(4000, lambda noise: noise > 0).eval(f"y = {sign} * y")
    share, strict = (
        run(frame, level=level, **SMALL).tables["benefit"].iloc[0] for level in (0.9, 0.95)
    )
    assert share[f"band_{end}"] == pytest.approx(strict[end])
    assert 0.1 > sign * (0.5 - share[f"band_{end}"]) > sign * (0.5 - share[end]) > 0


@pytest.mark.parametrize("controls", [{"cells": None}, {"covariates": ["row"]}])
def test_an_effect_of_rounding_error_is_zero(controls):
    x = np.arange(200) % 2
    y = np.where(x, 0.1 + 0.2, 0.3) + 1e-16 * (np.arange(200) % 3)
    result = run(pd.DataFrame({"y": y, "x": x, "row": np.arange(200)}), weights=None, **controls)
    for name in {"breakdown_point", "ate", "att", "qte", "benefit"} & set(result.tables):
        assert not result.tables[name][["estimate", "std_error", "lower"]].any(axis=None), name


def test_few_treated_clusters_get_the_jackknifes_error_and_a_t_quantile():
    state = np.arange(1000) // 20
    frame = study(1000, 1, state=state, x=1 * (state < 5))
    frame["y"] += np.random.default_rng(1).normal(size=50)[state]
    means = frame.groupby(["x", "state"]).y.mean()
    result = run(frame, cluster="state", **SMALL)
    ate = result.tables["ate"].iloc[0]
    # Leaving out one of G equal clusters moves their mean by its residual over G - 1.
    squares = sum(means[arm].var() / (len(means[arm]) - 1) for arm in (0, 1))
    assert ate.std_error == pytest.approx(np.sqrt(squares), rel=0.02)
    units = (1 / 5 + 1 / 45) ** 2 / (1 / 5**3 + 1 / 45**3)
    assert (ate.upper - ate.estimate) / ate.std_error == pytest.approx(
        student.ppf(0.975, units - 1)
    )
    assert not result.cautions
    assert_same_results(result, run(frame, cluster="state", compute=PARTITIONED, **SMALL))


def test_few_units_lower_the_breakdown_points_bound_below_the_draws_percentile():
    result = run(study(400, 1.5, school=np.arange(400) % 16), cluster="school", **SMALL)
    point, percentile = (
        result.tables["breakdown_point"],
        np.sort(result.draws["breakdown_point"], 0),
    )
    assert point.estimate[0] - point.lower[0] > 1.05 * (point.estimate[0] - percentile[5, 0]) > 0


ROW = np.arange(1200)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"x": 1 * (ROW < 30), "g": ROW // 30}, {"cluster": "g"}, "clusters behind the AT"),
        ({"w": np.where(ROW == 1, 1e3, 1)}, {"weights": "w"}, "rows behind the AT"),
        ({"cell": ROW // 8}, {}, "typically has only 4.0 effective rows"),
        (
            {"cell": ROW // 40, "g": ROW // 20, "x": ROW // 20 % 2},
            {"cluster": "g"},
            "typically has only 1.0 effective clusters",
        ),
        ({"cell": ROW // 60}, {}, "of the 20 cells have outcomes too alike"),
    ],
)
def test_a_design_that_cannot_bear_its_intervals_is_cautioned(columns, options, message):
    result = run(study(1200, 0.5, **columns), **SMALL | options)
    assert any(message in caution for caution in result.cautions), result.cautions


@pytest.mark.parametrize(("cells", "each"), [(512, 3), (128, 16)])
def test_a_cells_clusters_are_counted_however_regularly_they_are_numbered(cells, each):
    row = np.arange(2 * cells * each)
    result = run(study(len(row), 0.5, cell=row // 2 % cells), cluster="row", **SMALL)
    said = [caution for caution in result.cautions if "typically has only" in caution]
    assert [f"only {each:.1f} effective clusters" in text for text in said] == [True] * (each < 8)


def test_many_cells_are_harmless_if_they_differ_unless_ranks_are_kept_within_them():
    frame = study(2400, 0.5, cell=np.arange(2400) // 120).eval("y = y + cell")
    assert not run(frame, **SMALL).cautions
    assert "within 20 cells" in run(frame, ranks="conditional", **SMALL).cautions[0]


def test_small_cells_move_the_intervals_outwards():
    result = run(study(4800, 0.5, cell=np.arange(4800) // 24), **SMALL | {"c": [0, 0.2]})
    assert "narrows the bounds on the ATE" in result.cautions[0]
    middle = (column(result, "ate", "lower") + column(result, "ate", "upper")) / 2
    shift = (middle - column(result, "ate")) / column(result, "ate", "std_error")
    assert_allclose(shift[0], 0, atol=1e-9)
    assert shift[1, 0] < -0.5 < 0.5 < shift[1, 1]


def test_a_healthy_design_keeps_its_plain_intervals():
    frame = study(2000, 1, school=np.arange(2000) // 10)
    result = run(frame, cells=None, cluster="school", **SMALL)
    assert not result.cautions
    assert not any("too close" in note for note in result.notes)
    ate = result.tables["ate"]
    assert_allclose(ate.upper - ate.estimate, 1.959964 * result.draws["ate"].std(axis=0, ddof=1))


def test_a_breakdown_point_that_rests_on_the_extremes_seen_is_cautioned():
    frame = study(400, 100)
    assert "Give support" in run(frame, **SMALL).cautions[0]
    assert "if no outcome lies beyond those seen" in run(frame, **SMALL).sentence()
    assert not run(frame, support=(-1000, 1000), **SMALL).cautions
