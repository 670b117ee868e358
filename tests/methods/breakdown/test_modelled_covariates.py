import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import shardstrap as ss
from shardstrap.methods.breakdown.modelled import QUANTILE_STEPS
from support.breakdown_reference import SIDES, assert_same_results, column, run
from support.quantile_reference import solve_quantiles

C = [0, 0.07, 0.3, 0.6, 1]


def study(n=120):
    generator = np.random.default_rng(0)
    age, town = generator.normal(size=n), generator.choice(["a", "b", "c"], n)
    x = (generator.logistic(size=n) < 0.7 * age).astype(int)
    y = 1.5 * x + age + (town == "b") + generator.exponential(size=n)
    return pd.DataFrame({"y": y, "x": x, "age": age, "town": town, "w": generator.uniform(1, 2, n)})


def plain_bounds(frame, weights, interactions):
    """Integrate each row's quantile function at the shifted ranks, on a fine grid."""
    design = np.column_stack([np.ones(len(frame)), frame.age, frame.town == "b", frame.town == "c"])
    propensity = (
        sm.GLM(frame.x, design, sm.families.Binomial(), var_weights=weights).fit().predict()
    )
    nodes = (np.arange(QUANTILE_STEPS) + 0.5) / QUANTILE_STEPS
    crossed = design if interactions else design[:, :1]
    both = np.column_stack([design, crossed * frame.x.to_numpy()[:, None]])
    fits = solve_quantiles(both, frame.y.to_numpy(), weights, nodes)
    tau = (np.arange(4000) + 0.5) / 4000

    def means(arm, c, sign):
        p = (propensity if arm else 1 - propensity)[:, None]
        rank = np.clip(tau + sign * c / p * np.minimum(tau, 1 - tau), 1 - (1 - tau) / p, tau / p)
        node = np.clip(rank * QUANTILE_STEPS, 0, QUANTILE_STEPS - 1).astype(int)
        return np.take_along_axis(np.hstack([design, arm * crossed]) @ fits, node, axis=1).mean(
            axis=1
        )

    observed = np.where(frame.x, means(1, 0, 1), means(0, 0, 1))
    ate, att = np.empty((2, len(C), 2))
    for k, c in enumerate(C):
        for side, sign in enumerate((-1, 1)):
            untreated = means(0, c, -sign)
            ate[k, side] = np.average(means(1, c, sign) - untreated, weights=weights)
            att[k, side] = weights @ (observed - untreated) / (weights @ frame.x)
    return ate, att


@pytest.mark.parametrize("interactions", [False, True])
def test_the_estimate_and_a_draw_match_a_plain_integral(interactions):
    frame = study()
    result = run(frame, covariates=["age", "town"], interactions=interactions, c=C, draws=2)
    bootstrap = ss.Resampling(draws=2).matrix(len(frame))[1]
    estimates, drawn = (
        plain_bounds(frame, frame.w.to_numpy() * w, interactions) for w in (1, bootstrap)
    )
    for name, estimate, draw in zip(("ate", "att"), estimates, drawn, strict=True):
        assert_allclose(column(result, name), estimate, atol=1e-3)
        assert_allclose(result.draws[name][1], draw.ravel(), atol=1e-3)
    assert set(result.tables) == {"breakdown_point", "ate", "att", "benchmarks"}
    assert any("the ATT equals the ATE" in note for note in result.notes) != interactions


@pytest.mark.parametrize("formula", ["y ~ x + age + town", "y ~ x * (age + town)"])
def test_a_binary_outcome_has_a_logit_and_the_bounds_of_a_chance(formula):
    frame = study(400).assign(y=lambda rows: 1 * (rows.y > 2))
    options = {"covariates": ["age", "town"], "interactions": "*" in formula, "c": C, "draws": 2}
    result = run(frame, **options)
    fit, propensity = (
        smf.glm(model, frame, family=sm.families.Binomial(), var_weights=frame.w).fit()
        for model in (formula, "x ~ age + town")
    )
    chances = [fit.predict(frame.assign(x=arm)) for arm in (0, 1)]

    def mean(arm, c, bound):
        p = propensity.predict() if arm else 1 - propensity.predict()
        return np.average(
            [bound(f, q, c) for f, q in zip(chances[arm], p, strict=True)], None, frame.w
        )

    ate = [[mean(1, c, zero) - mean(0, c, one) for one, zero in SIDES] for c in C]
    assert_allclose(column(result, "ate"), ate, atol=1e-7)
    att = np.average(chances[1] - chances[0], weights=frame.w * frame.x)
    assert_allclose(column(result, "att")[0], att, atol=1e-7)
    recoded = run(frame.assign(y=2 + 10 * frame.y), **options)
    assert_allclose(column(recoded, "ate"), 10 * column(result, "ate"))
    compute = ss.Compute(layout="partitioned", partition_rows=137)
    assert_same_results(result, run(frame, compute=compute, **options))


def test_a_level_without_events_is_predicted_exactly():
    frame = study(400).assign(y=lambda rows: 1 * ((rows.y > 2) & (rows.town != "a")), w=1.0)
    options = {"covariates": ["age", "town"], "c": [0]}
    result, rest = run(frame, **options), frame[frame.town != "a"]
    effect = column(run(rest, **options), "ate") * len(rest) / len(frame)
    assert_allclose(column(result, "ate"), effect, atol=1e-8)
    assert any("outcome model" in note and "town" in note for note in result.notes)


def test_a_level_with_one_arm_is_noted_and_cannot_have_its_own_effect():
    frame = study().assign(x=lambda rows: rows.x * (rows.town != "c"))
    result = run(frame, covariates=["age", "town"], c=C, draws=2)
    assert np.isfinite(column(result, "ate")).all()
    assert any("propensity within 0.01 of 0 or 1" in note for note in result.notes)
    with pytest.raises(ss.ShardstrapError, match=r"x:town\[c\].*one arm only"):
        run(frame, covariates=["age", "town"], interactions=True)


def test_quantiles_that_fit_a_heaped_outcome_badly_are_cautioned():
    frame = study(300).assign(y=lambda rows: np.digitize(rows.y, [3.5, 6]))
    assert "Linear quantiles fit 'y' badly" in run(frame, covariates=["age"]).cautions[0]


@pytest.mark.parametrize("binary", [False, True])
def test_shifting_rescaling_or_renaming_a_covariate_changes_nothing(binary):
    frame = study(200).assign(y=lambda rows: rows.y > 2 if binary else rows.y)
    towns = pd.Categorical(frame.town, ["c", "a", "b"], ordered=True)
    moved = frame.assign(age=1e9 + 1e3 * frame.age, town=towns).rename(columns={"age": "self"})
    options = {"interactions": True, "c": C, "draws": 2}
    first = run(frame, covariates=["age", "town"], **options)
    second = run(moved, covariates=["self", "town"], **options)
    second.tables["benchmarks"]["covariate"] = first.tables["benchmarks"].covariate
    assert_same_results(first, second, 1e-6)


@pytest.mark.parametrize(
    ("direction", "threshold", "side"), [("at_least", 1, 0), ("at_most", 2, 1)]
)
def test_the_bound_meets_the_threshold_at_the_breakdown_point(direction, threshold, side):
    options = {"covariates": ["age", "town"], "direction": direction, "ate_threshold": threshold}
    point = run(study(), **options).tables["breakdown_point"].iloc[0]
    assert 0 < point.lower <= point.estimate < 1
    there = run(study(), c=[point.estimate], **options)
    assert column(there, "ate")[0, side] == pytest.approx(threshold, abs=1e-3)


def test_a_covariate_that_gives_the_treatment_away_is_named():
    frame = study().assign(tell=lambda rows: rows.x * 2.0 + 0.01 * rows.age)
    with pytest.raises(ss.ShardstrapError, match=r"propensity model of 'x'.*tell"):
        run(frame, covariates=["town", "tell"])


def test_a_redundant_covariate_is_dropped_with_a_note():
    frame = study().assign(months=lambda rows: 12 * rows.age)
    both, one = (run(frame, covariates=names) for names in (["age", "months"], ["age"]))
    assert any("months" in note for note in both.notes)
    assert_allclose(column(both, "ate"), column(one, "ate"), atol=1e-8)
