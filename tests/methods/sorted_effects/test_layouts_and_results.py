"""The layout changes nothing, and a result prints, plots and survives saving."""

import tomllib
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import shardstrap as ss
from shardstrap.methods.sorted_effects import ANALYSIS, EXAMPLES
from support.sorted_reference import simulate

FRAME = simulate(500, seed=3).sort_values("region", ignore_index=True)
FRAME.loc[FRAME.region == "west", "t"] = 0  # Whole partitions then have no identified effect.
PARTITIONED = {"layout": "partitioned", "partition_rows": 137}
MODELS = {
    "ols": ("y ~ t * (w + region) + C(firm)", {}),
    "logit": ("event ~ t + w + v", {}),
    "probit": ("event ~ dose * w", {"treatment": "dose"}),
    "quantile": ("y ~ t * (w + v)", {"taus": [0.25, 0.5, 0.75]}),
}


def run(model, compute=None, storage_options=None, draws=12):
    formula, options = MODELS[model]
    return ss.sorted_effects(
        FRAME,
        formula,
        **{"treatment": "t", **options},
        model=model,
        weights="weight",
        population={"north": "region == 'north'", "most": "v > 0.1"},
        classify=["w", "y", "arm", "s"],
        sets=True,
        resampling=ss.Resampling(draws=draws),
        compute=compute,
        storage_options=storage_options,
    )


def assert_same(first, second):
    assert first.notes == second.notes
    for name, draws in first.draws.items():
        assert_allclose(second.draws[name], draws, atol=1e-8, rtol=0)
    for name in first.tables.keys() - {"membership"}:
        pd.testing.assert_frame_equal(second.tables[name], first.tables[name], atol=1e-7, rtol=1e-7)
    pd.testing.assert_frame_equal(second.membership(), first.membership(), atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_partitioned_equals_resident(model, tmp_path):
    partitioned = run(model, ss.Compute(**PARTITIONED, block=5, checkpoint=tmp_path))
    assert_same(run(model), partitioned)
    assert "membership" not in partitioned.tables
    files = pd.read_parquet(partitioned.attachments["membership"].url)
    assert len(files) == len(partitioned.membership())


@pytest.mark.parametrize(
    ("model", "formula", "scheme"),
    [
        ("ols", "y ~ t * (region + s)", "multinomial"),  # Eight distinct effects: heavy ties.
        ("logit", "event ~ t + w + region", "exponential"),
        ("quantile", "y ~ t * (w + region)", "exponential"),
    ],
)
def test_uneven_and_empty_files_with_a_level_only_in_the_last(model, formula, scheme, tmp_path):
    frame = simulate(900, seed=4)
    frame.loc[800:, "region"] = "a last level"
    for k, (start, stop) in enumerate(pairwise([0, 0, 1, 520, 520, 533, 800, 900])):
        frame[start:stop].to_parquet(tmp_path / f"part-{k}.parquet", index=False)
    call = partial(
        ss.sorted_effects,
        formula=formula,
        treatment="t",
        model=model,
        taus=[0.3, 0.6] if model == "quantile" else None,
        weights="weight",
        where="v > 0.05",
        classify=["w", "region"],
        tail=0.3,
        sets=True,
        resampling=ss.Resampling(draws=9, scheme=scheme, cluster="firm"),
    )
    partitioned = call(tmp_path, compute=ss.Compute(layout="partitioned", partition_rows=211))
    assert partitioned.provenance["plan"]["partitions"] > 3
    assert "region[a last level]" in partitioned.tables["classification"]["variable"].tolist()
    assert_same(call(frame), partitioned)


def test_a_run_resumes_from_the_other_layout_s_shards(tmp_path):
    first = run("logit", ss.Compute(checkpoint=tmp_path), draws=5)
    resumed = run("logit", ss.Compute(**PARTITIONED, checkpoint=tmp_path))
    assert resumed.provenance["replicates"] == {"computed": 7, "resumed": 5}
    assert_allclose(resumed.draws["sorted"][:5], first.draws["sorted"], atol=0, rtol=0)
    assert_same(run("logit"), resumed)


def test_dask_workers_write_the_membership_to_object_storage(dask_address, s3):
    compute = ss.Compute(executor="dask", address=dask_address, checkpoint=s3.url, **PARTITIONED)
    result = run("ols", compute, s3.options)
    assert result.attachments["membership"].url.startswith("s3://")
    assert_same(run("ols"), result)


@pytest.mark.parametrize("layout", [{}, PARTITIONED], ids=["resident", "partitioned"])
def test_a_saved_result_keeps_its_tables_membership_and_plots(layout, tmp_path):
    result = run("logit", ss.Compute(**layout))
    result.save(tmp_path / "saved")
    loaded = ss.load(tmp_path / "saved")
    assert_same(result, loaded)
    assert loaded.sentence() == result.sentence()
    assert "effect of t from 0 to 1 on P(event = 1)" in loaded.summary()
    axes = loaded.plot_sets("y", "arm", kind="estimated", population="most").axes[0]
    members = loaded.membership().query("population == 'most' and lowest")
    assert_allclose(axes.collections[0].get_offsets()[:, 0], FRAME.y[members["row"]])
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b", "c"]
    with pytest.raises(ss.ShardstrapError, match="add it to classify"):
        loaded.plot_sets("w", "dose")


def test_the_main_figure_draws_the_curve_of_each_population():
    result = run("ols")
    table = result.tables["sorted"]
    for axes, name in zip(result.plot().axes, ["north", "most"], strict=True):
        assert_allclose(axes.lines[0].get_ydata(), table[table["population"] == name]["corrected"])


def test_the_sentence_gives_the_corrected_range_where_noise_spreads_the_effects():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1000, 31))).add_prefix("x")
    frame["t"] = rng.integers(0, 2, 1000)
    frame["y"] = frame.t * frame.x1 / 2 + frame.pop("x0")
    fit = partial(ss.sorted_effects, frame, treatment="t", resampling=ss.Resampling(draws=100))
    noisy = f"y ~ t * ({' + '.join(frame.filter(like='x'))})"
    result = fit(noisy)
    low, high = result.tables["sorted"]["corrected"].iloc[[0, -1]]
    assert result.sentence().endswith(f"98 (bias-corrected: {low:.3g} to {high:.3g}).")
    assert fit(noisy, bias_correct=False).sentence().endswith("at percentile 98.")
    assert fit("y ~ t * x1").sentence().endswith("at percentile 98.")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_configs_hold_valid_options(name):
    config = tomllib.loads(EXAMPLES[name].config)
    assert config["data"]["path"] == f"{name}.csv"
    for analysis in config["analysis"]:
        options = {k: v for k, v in analysis.items() if k not in ("name", "method", "vary")}
        assert ANALYSIS.options_type.parse(**options).level == 0.9
