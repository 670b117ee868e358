"""Calibration against a plain loop, and its samples against the designs that they follow."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shardstrap as ss
from shardstrap.engine.weights.blocks import derive_seed
from shardstrap.methods.calibrate.samples import Population, Random
from shardstrap.methods.calibrate.statistic import LEVELS, Claim
from shardstrap.methods.calibrate.tables import coverage_table


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 240
    columns = {"x": rng.normal(size=n), "firm": np.arange(n) // 6, "s": np.arange(n) // 120}
    return pd.DataFrame(columns | {"year": np.arange(n) % 6, "id": np.arange(n), "N": 240})


def mean(rows, weights):
    return weights @ rows.x / weights.sum()


def test_coverage_is_that_of_a_plain_loop_over_the_same_samples(frame, tmp_path):
    options, covered = {"columns": ["x"], "level": 0.5}, []
    result = ss.calibrate(
        ss.bootstrap, frame, mean, simulations=12, resampling=ss.Resampling(40), **options
    )
    for number in range(12):
        seed = derive_seed(0, "calibration", number)
        sample = Population(frame, ss.Resampling(), None).draw(Random(divmod(seed, 2**32)))
        row = (
            ss.bootstrap(sample, mean, resampling=ss.Resampling(40, seed), **options)
            .tables["statistic"]
            .iloc[0]
        )
        covered.append(row.lower <= frame.x.mean() <= row.upper)
    assert 0 < sum(covered) < 12
    assert result.draws["coverage"][:, 0].tolist() == covered
    assert result.tables["coverage"].iloc[0, :3].tolist() == [
        "statistic",
        "pointwise",
        np.mean(covered),
    ]
    result.save(tmp_path / "result")
    assert str(ss.load(tmp_path / "result")) == str(result)


def test_simulations_are_the_same_for_a_seed_and_resume_from_checkpoints(frame, tmp_path):
    def run(simulations, **compute):
        resampling = ss.Resampling(30, cluster="firm")
        return ss.calibrate(
            ss.estimate,
            frame,
            "quantiles(x)",
            grid=[0.3, 0.6],
            level=0.6,
            simulations=simulations,
            resampling=resampling,
            compute=ss.Compute(**compute),
        )

    run(3, checkpoint=tmp_path)
    resumed, whole = run(6, checkpoint=tmp_path, workers=2), run(6, workers=1)
    assert resumed.provenance["replicates"] == {"computed": 3, "resumed": 3}
    assert whole.tables["coverage"]["kind"].tolist() == ["pointwise", "uniform"]
    pd.testing.assert_frame_equal(resumed.tables["coverage"], whole.tables["coverage"])


def test_the_level_needed_undoes_errors_that_are_a_fifth_too_small():
    estimates = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    table = pd.DataFrame({"name": np.arange(2000), "estimate": estimates})
    reach = 0.8 * stats.norm.isf(0.025)
    table = table.assign(lower=estimates - reach, upper=estimates + reach)
    claim = Claim("statistic", "pointwise", ["name"], {(k,): (0.0, 0) for k in range(2000)})
    judged = claim.judge(ss.BootstrapResult({"statistic": table}, {}, 1), 0.95)
    found, curves = coverage_table([claim], np.tile(judged, (2, 1, 1)), 0.95)
    assert found.frame.estimate.item() == pytest.approx(1 - 2 * stats.norm.sf(reach), abs=1e-3)
    assert found.frame.level_needed.item() == pytest.approx(
        1 - 2 * stats.norm.sf(1.96 / 0.8), abs=1e-3
    )
    np.testing.assert_allclose(
        curves[0], 1 - 2 * stats.norm.sf(0.8 * stats.norm.isf((1 - LEVELS) / 2)), atol=2e-3
    )


def draw(frame, group=None, **design):
    return Population(frame, ss.Resampling(**design), group).draw(Random(0))


def test_clusters_are_drawn_whole_within_strata_and_count_twice_if_drawn_twice(frame):
    sample = draw(frame, cluster="firm", strata="s")
    drawn = sample.groupby("firm (as drawn)")
    assert drawn.s.first().value_counts().tolist() == [20, 20]
    assert (drawn.id.nunique() == 6).all() and (drawn.firm.nunique() == 1).all()
    assert sample.firm.nunique() < 40


def test_a_finite_population_is_sampled_without_replacement(frame):
    assert draw(frame, strata="s", fpc="N").id.value_counts().max() == 2
    assert draw(frame.assign(N=120), strata="s", fpc="N").id.tolist() == frame.id.tolist()
    nearly_all = draw(frame.assign(N=130), strata="s", fpc="N")
    assert nearly_all.id.nunique() < len(frame) and set(nearly_all.N) == {240}


def test_individuals_are_drawn_within_their_groups_and_people_among_counts(frame):
    groups = draw(frame.assign(g=frame.firm), "g").groupby("g")
    assert groups.size().tolist() == [6] * 40
    assert (groups.firm.nunique() == 1).all() and groups.id.nunique().min() < 6
    counted = draw(frame.assign(n=3), counts="n")
    assert counted.n.sum() == 720 and counted.n.var() == pytest.approx(3, rel=0.3)


def test_crossed_clusters_stay_crossed(frame):
    sample = draw(frame, cluster=["firm", "year"])
    assert (
        pd.crosstab(sample["firm (as drawn)"], sample["year (as drawn)"]).to_numpy().tolist()
        == [[1] * 6] * 40
    )


def test_failed_simulations_are_counted(frame):
    data = frame.assign(arm=frame.id == 0)
    result = ss.calibrate(
        ss.estimate, data, "mean(x)", compare="arm", simulations=8, resampling=ss.Resampling(20)
    )
    assert 0 < len(result.failures) < 8
    assert result.tables["coverage"]["failed"][0] == len(result.failures) / 8
    assert f"of which {len(result.failures)} failed" in result.sentence()


def test_what_cannot_be_calibrated_is_refused_with_a_way_forward(frame):
    with pytest.raises(ss.PlanError, match="random share of the rows"):
        ss.calibrate(ss.estimate, frame, "mean(x)", compute=ss.Compute(memory="1MB"))
    with pytest.raises(ss.OptionError, match=r"ss\.calibrate\(ss\.bootstrap"):
        ss.calibrate(np.mean, frame)
