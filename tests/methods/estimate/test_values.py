"""Estimates and draws against plain NumPy versions, in every layout and way of drawing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shardstrap as ss
from shardstrap.methods.estimate import ordering

STATISTICS = {
    "mean": "mean(x)",
    "total": "total(x * (arm == 'b'))",
    "ratio": "ratio(x, y)",
    "sd": "sd(x)",
    "gini": "gini(y)",
    "median": "quantile(heaped, 0.5)",
    "curve": "quantiles(x)",
}
GRID = [0.1, 0.5, 0.9]
PARTITIONED = ss.Compute(layout="partitioned", partition_rows=90)


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 400
    columns = {"x": rng.normal(5, 2, n), "y": rng.lognormal(size=n), "w": rng.uniform(0.5, 2, n)}
    frame = pd.DataFrame(columns | {"arm": rng.choice(list("ab"), n), "g": rng.integers(0, 2, n)})
    frame.loc[::11, "x"] = np.nan
    return frame.assign(heaped=frame.y.round(), firm=rng.integers(0, 40, n))


def plain(rows, w, name, u, inflation):
    x, y = rows.x.to_numpy(), rows.y.to_numpy()
    if name == "gini":
        return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))
    if name == "median":
        return np.quantile(rows.heaped, 0.5, weights=w, method="inverted_cdf")
    known = ~np.isnan(x)
    x, y, w, arm = x[known], y[known], w[known], rows.arm.to_numpy()[known]
    if name == "curve":
        return np.quantile(x, u, weights=w, method="inverted_cdf")
    sd = np.sqrt(np.cov(x, aweights=w, ddof=0))
    total = w @ (x * (arm == "b")) / inflation
    return {"mean": w @ x / w.sum(), "total": total, "ratio": w @ x / (w @ y), "sd": sd}[name]


def plain_table(frame, table, factors, inflation=1.0):
    weights = frame.w.to_numpy() * factors
    masks = (((frame.g == row.g) & (frame.arm == row.arm)).to_numpy() for row in table.itertuples())
    return [
        plain(frame[mask], weights[mask], row.statistic, getattr(row, "u", None), inflation)
        for row, mask in zip(table.itertuples(), masks, strict=True)
    ]


@pytest.mark.parametrize("compute", [None, PARTITIONED], ids=["resident", "partitioned"])
@pytest.mark.parametrize("scheme", ["exponential", "multinomial"])
def test_every_estimate_and_draw_is_the_plain_one(frame, compute, scheme, monkeypatch):
    monkeypatch.setattr(ordering, "_LEAST_BIN_ROWS", 7)
    resampling = ss.Resampling(3, scheme=scheme)
    options = {"by": "g", "compare": "arm", "grid": GRID, "weights": "w", "compute": compute}
    result = ss.estimate(frame, STATISTICS, resampling=resampling, **options)
    table = result.tables["estimates"]
    assert list(table)[:5] == ["statistic", "g", "arm", "u", "estimate"]
    np.testing.assert_allclose(table.estimate, plain_table(frame, table, 1.0), rtol=1e-12)
    for draw, factors in zip(result.draws["estimates"], resampling.matrix(400), strict=True):
        expected = plain_table(frame, table, factors, factors.mean())
        np.testing.assert_allclose(draw, expected, rtol=1e-11)
    first, second = (result.draws["estimates"][:, table.arm == arm] for arm in "ba")
    np.testing.assert_allclose(result.draws["differences"], first - second)
    assert "'mean' leaves out the 37 of 400 rows that lack its value." in result.notes


@pytest.mark.parametrize("design", [{"cluster": "firm"}, {"buckets": 30, "linear": True}], ids=str)
def test_draws_from_sums_are_the_refits(frame, design):
    resampling = ss.Resampling(3, **design)
    smooth = {name: STATISTICS[name] for name in ("mean", "total", "ratio", "sd")}
    result = ss.estimate(frame, smooth, by=["g", "arm"], weights="w", resampling=resampling)
    units = frame.firm if "cluster" in design else frame.index
    for draw, own in zip(
        result.draws["estimates"], resampling.matrix(units.max() + 1), strict=True
    ):
        expected = plain_table(frame, result.tables["estimates"], own[units], own.mean())
        np.testing.assert_allclose(draw, expected, rtol=1e-11)


def test_linear_draws_of_order_statistics_are_near_the_refits_and_the_audit_says_how_near():
    rng, n = np.random.default_rng(1), 120_000
    frame = pd.DataFrame({"x": rng.lognormal(0, 0.5, n), "arm": rng.integers(0, 2, n)})
    options = {"statistics": ["gini(x)", "quantiles(x)"], "grid": [0.3, 0.6], "compare": "arm"}
    exact = ss.estimate(frame, resampling=ss.Resampling(8, buckets=500), **options)
    resampling = ss.Resampling(100, buckets=500, linear=True)
    linear = ss.estimate(frame, resampling=resampling, **options)
    gaps = (linear.draws["estimates"][:8] - exact.draws["estimates"]) / linear.tables[
        "estimates"
    ].std_error.to_numpy()
    assert np.abs(gaps[:, :2]).max() < 0.02
    assert linear.tables["audit"].gap[0] == pytest.approx(np.sqrt(np.mean(gaps**2)))
    assert linear.tables["audit"].gap[0] < 0.1
    compute = ss.Compute(layout="partitioned", partition_rows=50_000)
    partitioned = ss.estimate(frame, resampling=resampling, compute=compute, **options)
    np.testing.assert_allclose(partitioned.draws["estimates"], linear.draws["estimates"], rtol=1e-9)
    small = ss.estimate(frame[:300], resampling=resampling, **options)
    assert any("Linear draws" in caution for caution in small.cautions)


def test_a_means_error_and_p_value_are_the_textbook_ones_however_large_the_mean(frame):
    shifted = frame.assign(x=frame.x + 1e11 + 0.3 * (frame.arm == "b")).dropna()
    result = ss.estimate(shifted, "mean(x)", compare="arm", resampling=ss.Resampling(3000))
    a, b = (shifted.x[shifted.arm == arm] - 1e11 for arm in "ab")
    np.testing.assert_allclose(result.tables["estimates"].std_error, [a.sem(), b.sem()], rtol=0.05)
    p_value = stats.ttest_ind(a, b, equal_var=False).pvalue
    assert result.tables["differences"].p_value.item() == pytest.approx(p_value, abs=0.03)
    assert not result.cautions


def test_a_spreads_interval_is_on_the_log_scale_with_half_the_degrees_of_freedom(frame):
    result = ss.estimate(frame[:41], ["mean(y)", "sd(y)"], resampling=ss.Resampling(50))
    mean, sd = result.tables["estimates"].itertuples()
    reach = stats.t.interval(0.95, 40, scale=mean.std_error)
    np.testing.assert_allclose([mean.lower, mean.upper], np.add(mean.estimate, reach))
    reach = stats.t.interval(0.95, 20, scale=sd.std_error / sd.estimate)
    np.testing.assert_allclose([sd.lower, sd.upper], sd.estimate * np.exp(reach))


@pytest.mark.parametrize("compute", [None, PARTITIONED], ids=["resident", "partitioned"])
def test_sums_of_the_one_sorted_column_keep_their_rows_weights(frame, compute):
    statistics = {name: STATISTICS[name] for name in ("mean", "ratio", "curve")}
    resampling = ss.Resampling(2)
    options = {"by": ["g", "arm"], "grid": GRID, "weights": "w", "compute": compute}
    result = ss.estimate(frame, statistics, resampling=resampling, **options)
    expected = plain_table(frame, result.tables["estimates"], resampling.matrix(400)[1])
    np.testing.assert_allclose(result.draws["estimates"][1], expected, rtol=1e-11)


def test_counts_give_the_errors_of_the_expanded_rows():
    table = pd.DataFrame({"x": [0.0, 1.0, 2.0, 7.0], "n": [300, 500, 150, 50]})
    statistics = ["mean(x)", "total(x)", "sd(x)", "gini(x)"]
    counted = ss.estimate(table, statistics, resampling=ss.Resampling(2000, counts="n"))
    rows = table.loc[table.index.repeat(table.n)]
    expanded = ss.estimate(rows, statistics, resampling=ss.Resampling(2000))
    ours, theirs = counted.tables["estimates"], expanded.tables["estimates"]
    np.testing.assert_allclose(ours.estimate, theirs.estimate)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.08)
    assert not counted.cautions


def test_a_share_with_no_events_has_an_interval_and_one_row_has_none():
    frame = pd.DataFrame({"y": np.zeros(41), "g": [0] * 40 + [1]})
    result = ss.estimate(frame, "mean(y == 1)", by="g", resampling=ss.Resampling(50))
    table = result.tables["estimates"]
    assert table.lower[0] == 0
    assert table.upper[0] >= stats.binomtest(0, 40).proportion_ci().high
    assert table.loc[1, ["std_error", "lower", "upper"]].isna().all()
    assert "behind 'mean(y == 1)' where g = 1 is 1.0" in result.cautions[0]


def test_a_heavy_tail_and_an_extreme_quantile_get_cautions():
    frame = pd.DataFrame({"x": np.random.default_rng(2).lognormal(0, 2.5, 2000)})
    result = ss.estimate(frame, ["mean(x)", "quantile(x, 0.999)"], resampling=ss.Resampling(50))
    heavy, extreme = result.cautions
    assert "extreme values make up the variance of 'mean(x)'" in heavy
    assert "Only 2.0 effective rows" in extreme


def test_groups_keep_their_order_and_any_name_and_the_result_is_stored(frame, tmp_path):
    grades = pd.Categorical.from_codes(frame.firm % 3, ["low", "mid", "high"], ordered=True)
    data = frame.assign(estimate=grades, u=frame.g)
    result = ss.estimate(
        data, ["mean(y)", "quantiles(y)"], by="u", compare="estimate", resampling=ss.Resampling(40)
    )
    assert result.tables["estimates"]["estimate_level"][:3].tolist() == ["low", "mid", "high"]
    assert "differences from estimate_level = low" in result.sentence()
    result.save(tmp_path)
    assert (tmp_path / "differences.png").exists()
    assert str(ss.load(tmp_path)) == str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": "median(x)"}, r"Write quantile\(x, 0.5\)"),
        ({"statistics": "mean(x) - mean(y)"}, "must be one call"),
        ({"statistics": "quantile(x, 90)"}, "between 0 and 1"),
        ({"statistics": "mean(arm)"}, "arm"),
        ({"statistics": "mean(log(heaped))"}, "is infinite in"),
        ({"statistics": "mean(x)", "compare": "arm", "reference": "c"}, "Choose from 'a', 'b'"),
    ],
)
def test_bad_requests_name_the_cause(frame, options, message):
    with pytest.raises(ss.ShardstrapError, match=message):
        ss.estimate(frame, **options)
