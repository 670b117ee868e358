"""Buckets, keys, strata, counts, crossed clusters and replicate weights, against their formulas."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shardstrap as ss
from shardstrap.engine.linear import add_rows
from shardstrap.engine.replicates import Replicates
from shardstrap.engine.weights.keys import KeySketch, hash_labels
from shardstrap.inference.units import count_units
from shardstrap.methods.analysis import analyse
from shardstrap.results.tables import audit_table
from support import moments


def total(sample):
    return Replicates({"total": sample.fold(lambda chunk: chunk["x"] @ chunk.weights)[:, None]})


def add_total(sums, chunk, slots):
    add_rows(sums["x"], slots, chunk.weights[:, 0], chunk["x"][:, None])


class Total(moments.Moments):
    no_linear_form = None

    def run(self, session, build):
        estimate = total(session.sample).values["total"][0]
        result = moments.MomentResult({}, {}, session.profile.n, arrays={"estimate": estimate})
        result.arrays["dof"] = count_units(session.sample).dof
        if not self.resampling.linear:
            result.draws["total"] = session.bootstrap(total)["total"][:, 0]
            return result
        sums = session.slot_sums({"x": (1,)}, add_total)
        linear = session.linear({"total": estimate}, {"total": sums["x"]}, total)
        result.draws["total"] = linear.draws["total"][:, 0]
        tables, result.notes = audit_table({"total": linear.pair("total")})
        result.tables["audit"] = tables["audit"].frame
        return result


def totals(frame, compute=None, where=None, weights=None, draws=2000, **design):
    options = moments.MomentOptions(where=where, weights=weights)
    return analyse(Total(options, ss.Resampling(draws, **design)), frame, compute=compute)


def error(result):
    return result.draws["total"].std(ddof=1)


@pytest.fixture(scope="module")
def survey():
    rng, n = np.random.default_rng(1), 900
    stratum = rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1])
    frame = pd.DataFrame({"s": stratum, "psu": rng.integers(0, 4, n), "in": rng.random(n) < 0.5})
    frame["w"] = frame.s.map({"a": 1.0, "b": 3.0, "c": 9.0})
    frame["N"] = frame.s.map({"a": 600, "b": 900, "c": 5000})
    frame["x"] = 10 * frame.w + rng.normal(size=n) + 0.3 * frame.psu
    return frame.assign(id=[f"row {k}" for k in range(n)], half=frame["in"] * 1)


def textbook_error(frame, unit, fpc=None):
    variance = 0.0
    for _, rows in frame.groupby("s"):
        sums = (rows.w * rows.x).groupby(rows[unit]).sum()
        variance += len(sums) * sums.var() * (1 - len(sums) / rows[fpc].iloc[0] if fpc else 1)
    return np.sqrt(variance)


@pytest.mark.parametrize("where", [None, "half == 1"])
@pytest.mark.parametrize(
    "design", [{}, {"fpc": "N"}, {"cluster": "psu"}, {"linear": True, "fpc": "N"}], ids=str
)
def test_a_stratified_total_has_the_textbook_error_in_both_layouts(survey, design, where):
    run = partial(totals, survey, weights="w", where=where, strata="s", **design)
    result, kept = run(), survey.assign(x=survey.x * (survey.half if where else 1))
    expected = textbook_error(kept, design.get("cluster", "id"), design.get("fpc"))
    assert error(result) == pytest.approx(expected, rel=0.06)
    assert result.draws["total"].mean() == pytest.approx(kept.w @ kept.x, abs=0.1 * expected)
    partitioned = run(compute=moments.partitioned(), draws=9)
    np.testing.assert_allclose(partitioned.draws["total"], result.draws["total"][:9], rtol=1e-11)
    assert "cluster" not in design or 1 <= result.arrays["dof"] <= 9


def test_buckets_within_strata_add_no_noise_to_a_strata_weight():
    rng, n = np.random.default_rng(2), 20_000
    frame = pd.DataFrame({"s": rng.integers(0, 3, n), "w": 1.0, "id": np.arange(n)})
    frame["x"] = 100.0 * frame.s + rng.normal(size=n)
    exact, linear = (
        totals(frame, strata="s", buckets=900, linear=on, draws=500) for on in (False, True)
    )
    assert error(linear) == pytest.approx(textbook_error(frame, "id"), rel=0.12)
    np.testing.assert_allclose(linear.draws["total"], exact.draws["total"], rtol=1e-12)
    assert linear.tables["audit"]["gap"].item() < 1e-6


def test_a_stratum_of_one_unit_is_an_error_until_it_is_settled(survey):
    frame = survey.assign(s=survey.s.where(survey.index != 5, "lonely"))
    run = partial(totals, frame, weights="w", strata="s")
    with pytest.raises(ss.DataError, match=r"stratum 'lonely' has only one row.*single_unit"):
        run()
    with pytest.raises(ss.DataError, match="no other stratum"):
        totals(survey.assign(s="a", c=1), strata="s", cluster="c", single_unit="merge")
    certain, merged = run(single_unit="certainty"), run(single_unit="merge")
    assert error(certain) == pytest.approx(textbook_error(survey.drop(5), "id"), rel=0.06)
    pooled = frame.assign(s=frame.s.replace("lonely", "c"))
    assert error(merged) == pytest.approx(textbook_error(pooled, "id"), rel=0.06)
    assert "'c', 'lonely' count as one stratum" in merged.notes[0]


@pytest.mark.parametrize(("fpc", "message"), [("half", "runs from 0 to 1"), ("w", "it is 1 for")])
def test_an_impossible_fpc_is_refused(survey, fpc, message):
    with pytest.raises(ss.DataError, match=message):
        totals(survey, strata="s", fpc=fpc)


@pytest.mark.parametrize("compute", [None, moments.partitioned()])
def test_replicate_weights_give_their_own_formula_exactly(survey, compute):
    factors = np.random.default_rng(3).choice([0.3, 1.7], (len(survey), 20))
    frame = survey.join(pd.DataFrame(survey.w.to_numpy()[:, None] * factors).add_prefix("w"))
    result = totals(
        frame, compute, "half == 1", "w", replicate_weights="w[0-9]*", replicate_scale=0.2
    )
    values = (survey.w * survey.x * survey.half).to_numpy()
    assert error(result) == pytest.approx(
        np.sqrt(0.2 * np.sum((values @ (factors - 1)) ** 2)), rel=1e-10
    )
    assert result.draws["total"].mean() == pytest.approx(values.sum(), rel=1e-12)
    assert result.arrays["dof"] == 19


@pytest.mark.parametrize("people", [1, 2, 40])
def test_a_row_of_counts_gets_the_sum_of_its_peoples_weights(people):
    frame = pd.DataFrame({"x": [1.0, 0.0, 5.0], "n": [people, 3, 0]})
    result = totals(frame, counts="n")
    assert result.arrays["estimate"] == people
    assert stats.kstest(result.draws["total"], stats.gamma(people).cdf).pvalue > 0.01
    assert result.arrays["dof"] == pytest.approx(people + 2)
    with pytest.raises(ss.DataError, match=r"cannot be 0\.5"):
        totals(frame.assign(n=0.5), counts="n")


@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_count_of_zero_deletes_a_row_that_has_a_sampling_weight(cluster):
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame({"x": rng.normal(3, size=n), "w": rng.uniform(1, 2, n), "id": range(n)})
    frame["n"] = rng.integers(0, 4, n)
    resampling = ss.Resampling(2000, counts="n", cluster=cluster)
    result = ss.estimate(frame, "total(x)", weights="w", resampling=resampling)
    kept = frame[frame.n > 0]
    units = kept.x * kept.w * kept.n if cluster else np.repeat(kept.x * kept.w, kept.n)
    row = result.tables["estimates"].iloc[0]
    assert result.n == len(kept)
    assert row.estimate == pytest.approx(units.sum())
    assert row.std_error == pytest.approx(np.sqrt(len(units)) * units.std(), rel=0.06)


def test_crossed_clusters_add_both_variances(survey):
    rng = np.random.default_rng(4)
    frame = survey.assign(a=rng.integers(0, 30, len(survey)), b=rng.integers(0, 25, len(survey)))
    frame["x"] = rng.normal(size=30)[frame.a] + rng.normal(size=25)[frame.b]
    variance = sum(
        (frame.x.groupby([frame[k] for k in keys]).sum() ** 2).sum() for keys in ("a", "b", "ab")
    )
    result = totals(frame, cluster=["a", "b"])
    assert error(result) == pytest.approx(np.sqrt(variance), rel=0.06)
    partitioned = totals(frame, moments.partitioned(), cluster=["a", "b"], draws=5)
    np.testing.assert_allclose(partitioned.draws["total"], result.draws["total"][:5])


@pytest.mark.parametrize("scheme", ["exponential", "multinomial", "poisson", "two_point"])
def test_buckets_and_linear_draws_use_the_rows_of_the_matrix(survey, scheme):
    design = {"buckets": 50, "scheme": scheme, "draws": 12}
    matrix = ss.Resampling(**design).matrix(len(survey))
    assert np.unique(matrix, axis=1).shape[1] <= 50
    for linear, compute in (False, None), (True, moments.partitioned()):
        found = totals(survey, compute, linear=linear, **design)
        np.testing.assert_allclose(found.draws["total"], matrix @ survey.x)


@pytest.mark.parametrize("design", [{}, {"buckets": 64}, {"cluster": "id"}], ids=str)
def test_a_keyed_row_keeps_its_weight_in_another_snapshot(survey, design):
    run = partial(totals, key="id", draws=6, **design)
    today = survey.assign(x=survey.x * (survey.index >= 90))
    tomorrow = survey[90:].sample(frac=1, random_state=0)
    first, second = run(today), run(tomorrow, moments.partitioned())
    np.testing.assert_allclose(first.draws["total"], second.draws["total"])
    sketches = [KeySketch(result.arrays["key_sketch"]) for result in (first, second)]
    assert sketches[0].overlap(sketches[1]) == 1


def test_a_key_is_its_text_and_must_be_a_rows_own(survey):
    spellings = (np.array([7, -30]), np.array([7.0, -30.0]), np.array(["7", "-30"], object))
    assert len({tuple(hash_labels(labels)) for labels in spellings}) == 1
    with pytest.raises(ss.DataError, match="repeat another row's key in 'psu'"):
        totals(survey, key="psu")


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_a_weight_of_zero_moves_no_other_rows_weight(survey, cluster):
    frame, design = survey.assign(w=1.0 * (survey.psu != 1)), {"scheme": "multinomial", "draws": 5}
    matrix = ss.Resampling(**design).matrix(4 if cluster else len(frame))
    expected = (matrix[:, frame.psu] if cluster else matrix) @ (frame.w * frame.x)
    for linear in False, True:
        found = totals(frame, weights="w", cluster=cluster, linear=linear, **design)
        np.testing.assert_allclose(found.draws["total"], expected)


@pytest.mark.parametrize(
    "design",
    [
        {"cluster": ["a", "b"], "strata": "s"},
        {"cluster": ["a", "b", "c"]},
        {"replicate_weights": "w*"},
        {"replicate_weights": "w*", "replicate_scale": 1, "cluster": "a"},
        {"counts": "n", "linear": True},
        {"key": "id", "scheme": "multinomial"},
        {"strata": "s", "scheme": "exponential"},
    ],
    ids=str,
)
def test_a_combination_with_no_theory_is_refused(design):
    with pytest.raises(ss.OptionError):
        ss.Resampling(**design)
