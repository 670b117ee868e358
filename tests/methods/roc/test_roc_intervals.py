"""Intervals with few events or clusters, and the cautions where nothing mends them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import roc_auc_score

import shardstrap as ss
from support.roc_reference import loans

FIXED = {"outcome": "y", "scores": "a", "grid": [0.5], "inference": "analytic"}


def test_a_fixed_scores_rates_get_clopper_and_pearsons_limits():
    frame = loans(80)
    events = frame["a"][frame["y"] == 1]
    cutoffs = [events.min() - 0.01, 0.0]
    table = ss.roc(frame, cutoffs=cutoffs, **FIXED).tables["cutoffs"]
    for cutoff, (_, row) in zip(cutoffs, table[table["rate"] == "tpr"].iterrows(), strict=True):
        expected = stats.binomtest((events > cutoff).sum(), len(events)).proportion_ci()
        assert_allclose([row["lower"], row["upper"]], expected, atol=1e-9)
    # Newcombe's limit for the difference of two independent rates.
    true, false, gap = (row for _, row in table[3:].iterrows())
    reach = np.hypot(true["estimate"] - true["lower"], false["upper"] - false["estimate"])
    assert gap["lower"] == pytest.approx(gap["estimate"] - reach)


@pytest.mark.parametrize("layout", ["resident", "partitioned"])
def test_a_dominant_cluster_gets_the_jackknifes_error_and_a_t_interval(layout):
    frame = loans().assign(branch=lambda rows: np.minimum(rows["branch"], 12))
    frame["a"] += frame["y"] * (frame["branch"] == 12)
    compute = ss.Compute(layout=layout, partition_rows=150 if layout == "partitioned" else None)
    result = ss.roc(frame, resampling=ss.Resampling(cluster="branch"), compute=compute, **FIXED)
    row = result.tables["auc"].iloc[0]
    without = [frame[frame["branch"] != k] for k in range(13)]
    moves = np.array([roc_auc_score(rows["y"], rows["a"]) for rows in without]) - row["estimate"]
    assert row["std_error"] == pytest.approx(np.sqrt(moves @ moves * 12 / 13))
    assert row["upper"] - row["lower"] > 2 * 2.5 * row["std_error"]
    assert any("clusters behind the" in caution for caution in result.cautions)


def test_events_in_two_clusters_get_a_caution_and_healthy_clusters_none():
    frame, resampling = loans(2000), ss.Resampling(cluster="branch", draws=50)
    assert ss.roc(frame, "y ~ a + b", resampling=resampling).cautions == []
    frame["branch"] = frame["branch"].mask(frame["y"] == 1, frame["branch"] % 2)
    (caution,) = ss.roc(frame, resampling=resampling, **FIXED).cautions
    assert "clusters behind the positives is 2.0" in caution


@pytest.mark.parametrize("inference", ["refit", "analytic"])
def test_an_overfitted_scores_interval_reaches_down_by_its_optimism(inference):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 25))).add_prefix("n")
    frame, formula = loans().join(noise), "y ~ a + " + " + ".join(noise)
    options = {"scores": "a", "inference": inference, "resampling": ss.Resampling(draws=60)}
    result = ss.roc(frame, formula, **options)
    assert any("overfitted" in caution for caution in result.cautions)
    row = result.tables["auc"].iloc[0]
    assert row["lower"] < row["estimate"] - 3 * row["std_error"]
    assert result.tables["comparisons"]["p_value"].item() > 0.05

    held_out = {"train": "branch < 20", "segments": {"new": "branch >= 20"}}
    assert "overfitted" not in str(ss.roc(frame, formula, **options, **held_out).notes)


def test_the_curve_has_no_firm_lower_limit_where_no_negative_may_lie_beyond():
    frame = pd.DataFrame({"y": np.repeat([0, 1], [30, 200])})
    frame["a"] = stats.norm.ppf(np.append(np.arange(0.5, 30) / 30, np.arange(0.5, 200) / 200))
    frame["a"] += 2 * frame["y"]
    curve = ss.roc(frame, **FIXED | {"grid": [0.001, 0.01]}).tables["curve"]
    # The highest of 30 negatives stands in for both cutoffs, so the estimate is far too high.
    truth = stats.norm.cdf(2 + stats.norm.ppf(curve["fpr"]))
    assert curve["estimate"][0] > truth[0] + 4 * curve["std_error"][0]
    assert (curve["lower"] < truth).all()


def test_a_one_sided_limit_at_level_one_half_is_the_median_of_its_beta():
    frame = loans()
    options = FIXED | {"inference": "refit", "level": 0.5, "side": "lower"}
    row = ss.roc(frame, resampling=ss.Resampling(draws=50), **options).tables["curve"].iloc[0]
    share = row["estimate"]
    events = min(share * (1 - share) / row["std_error"] ** 2, frame["y"].sum())
    assert row["lower"] == pytest.approx(
        stats.beta.median(share * events, (1 - share) * events + 1)
    )
    assert row["band_lower"] <= row["lower"]
