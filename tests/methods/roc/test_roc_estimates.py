"""Point estimates and refit draws, against pROC, statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import shardstrap as ss
from support import roc_reference as reference
from support.roc_reference import MORTGAGE, loans

GRID = [0.0, 0.05, 0.1, 0.25, 0.5, 0.9, 1.0]
FEW = ss.Resampling(draws=3)


def test_mortgage_values_match_proc(shared_data):
    """From R's pROC 1.18.0, and from NumPy for the true positive rates."""
    result = ss.roc(
        shared_data("mortgage.csv"),
        MORTGAGE,
        scores=["p_irat", "ccred"],
        grid=[0.05, 0.1, 0.25, 0.5],
        inference="analytic",
    )
    auc, delong = result.tables["auc"], [0.0145230204, 0.0198114852, 0.0167018410]
    assert_allclose(auc["estimate"], [0.8314114642, 0.6494510740, 0.6953389440], atol=1e-9)
    assert_allclose(auc["conventional_std_error"], delong, atol=1e-9)
    assert_allclose(auc["std_error"][1:], delong[1:], atol=1e-9)
    pair = result.tables["comparisons"].set_index(["first", "second"]).loc["p_irat", "ccred"]
    assert pair["estimate"] / pair["std_error"] == pytest.approx(-1.79241119, abs=1e-7)
    assert pair["p_value"] == pytest.approx(0.07306712, abs=1e-7)
    rates = result.tables["curve"]["estimate"][:4]
    assert_allclose(rates, [0.49473684, 0.60701754, 0.75789474, 0.89122807], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [("logit", "exponential"), ("probit", "multinomial"), ("ols", "two_point")],
)
def test_each_draw_is_a_refit_then_a_weighted_curve(model, scheme):
    frame, resampling = loans(), ss.Resampling(draws=3, seed=5, scheme=scheme)
    result = ss.roc(
        frame,
        {"both": "y ~ a + b", "cells": "y ~ rating"},
        scores=["rating"],
        model=model,
        weights="w",
        grid=GRID,
        cutoffs=[0.0, 0.3],
        partial_auc=(0.05, 0.3),
        resampling=resampling,
    )
    y = frame["y"].to_numpy()
    for draw, multiplier in enumerate([*resampling.matrix(len(frame)), 1.0]):
        w = frame["w"].to_numpy() * multiplier
        scores = [
            reference.fitted(frame, columns, model, w) for columns in (["a", "b"], ["rating"])
        ]
        scores.append(frame["rating"].to_numpy())
        areas = [roc_auc_score(y, score, sample_weight=w) for score in scores]
        curves = [reference.curve(y, score, w, GRID) for score in scores]
        pairs = [(0, 1), (0, 2), (1, 2)]
        expected = {
            "auc": areas,
            "curve": curves,
            "partial_auc": [reference.area(y, score, w, 0.05, 0.3) for score in scores],
            "cutoffs": [reference.rates(y, score, w, [0.0, 0.3]) for score in scores],
            "comparisons": [areas[i] - areas[j] for i, j in pairs],
            "differences": [curves[i] - curves[j] for i, j in pairs],
        }
        for name, values in expected.items():
            found = result.draws[name][draw] if draw < 3 else result.tables[name]["estimate"]
            assert_allclose(found, np.ravel(values), atol=1e-10, err_msg=name)


def test_rows_of_a_cluster_share_their_weight():
    frame, resampling = loans(), ss.Resampling(draws=2, cluster="branch", scheme="multinomial")
    result = ss.roc(frame, "y ~ a + b", resampling=resampling)
    for counts, auc in zip(resampling.matrix(40), result.draws["auc"][:, 0], strict=True):
        drawn = frame.loc[frame.index.repeat(counts[frame["branch"]].astype(int))]
        score = reference.fitted(drawn, ["a", "b"], "logit", np.ones(len(drawn)))
        assert auc == pytest.approx(roc_auc_score(drawn["y"], score), abs=1e-10)


def test_integer_weights_repeat_rows_and_zero_deletes_them():
    frame = loans().assign(w=np.random.default_rng(1).integers(3, size=400))
    options = {"scores": ["rating"], "cutoffs": [0.3], "partial_auc": (0, 0.2), "resampling": FEW}
    weighted = ss.roc(frame, "y ~ a + b", weights="w", **options)
    repeated = ss.roc(frame.loc[frame.index.repeat(frame["w"])], "y ~ a + b", **options)
    for name in ("auc", "partial_auc", "curve", "cutoffs"):
        assert_allclose(weighted.tables[name]["estimate"], repeated.tables[name]["estimate"])


def test_a_backward_score_is_reported_as_it_is():
    frame = loans().assign(backward=lambda rows: -rows["a"])
    result = ss.roc(frame, outcome="y", scores=["a", "backward"], inference="analytic")
    forward, backward = result.tables["auc"]["estimate"]
    assert backward == pytest.approx(1 - forward)
    assert any("'backward' has an AUC under 0.5" in note for note in result.notes)


def test_probabilities_that_round_to_one_keep_their_order():
    far = pd.DataFrame({"a": [90.0, 80.0], "y": [1, 0], "w": 1e-6})
    frame = pd.concat([loans()[["a", "y", "w"]], far], ignore_index=True)
    result = ss.roc(frame, "y ~ a", scores=["a"], weights="w", grid=[0.0], resampling=FEW)
    fitted, fixed = result.tables["curve"]["estimate"]
    assert fitted == pytest.approx(fixed, rel=1e-9)
    assert fixed > 0


def test_a_replicate_that_loses_a_class_is_counted_as_failed():
    frame = pd.DataFrame({"s": np.arange(30.0), "y": np.isin(np.arange(30), [11, 25])})
    resampling = ss.Resampling(draws=40, scheme="two_point", max_failed=0.9)
    result = ss.roc(frame, outcome="y", scores="s", cutoffs=[20], resampling=resampling)
    lost = resampling.matrix(30)[:, [11, 25]].sum(axis=1) == 0
    assert lost.any()
    assert sorted(result.failures) == np.flatnonzero(lost).tolist()
    assert np.isnan(result.draws["curve"][lost]).all()
    assert np.isfinite(result.tables["cutoffs"]["std_error"]).all()
    assert np.isfinite(result.tables["curve"]["band_lower"]).all()
