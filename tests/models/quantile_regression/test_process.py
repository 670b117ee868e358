import pickle
import threading

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from shardstrap.engine.executors import interrupt
from shardstrap.models.quantile_regression import (
    bands,
    fit_quantile_process,
    quantile_cost,
)
from support.quantile_reference import (
    KINDS,
    awkward_problem,
    check_loss,
    least_loss,
    solve_quantiles,
)
from support.samples import sample_of, split, weights_of

TAUS = np.array([0.01, 0.25, 0.5, 0.52, 0.9])

NARROW = "lnw ~ female*(ms + region + educ + occ + ind + exp1 + exp2 + exp3 + exp4)"
WIDE = (
    "lnw ~ female*(ms + region + (educ + occ + ind)*(exp1 + exp2 + exp3 + exp4)"
    " + educ:occ + educ:ind)"
)
# Weighted mean check losses at tau = 0.02, 0.1, 0.5 and 0.9, from R's quantreg 5.94.
WAGE_LOSSES = {
    NARROW: [0.025595342235, 0.086487610469, 0.19024055842, 0.091537085392],
    WIDE: [0.023804373618, 0.083617150842, 0.18644887015, 0.088506790657],
}


def fitted(sample, taus=TAUS, *, in_bands=False):
    """With `in_bands`, the budget is too small to gather every row."""
    terms = [f"x{j}" for j in range(sample.rows.partition["x"].shape[1])]
    memory = 300 * sample.n if in_bands else None
    return fit_quantile_process(sample, taus, terms=terms, memory=memory)


both_ways = pytest.mark.parametrize("in_bands", [False, True])


@pytest.mark.parametrize(
    ("formula", "rank", "in_bands"), [(NARROW, 62, False), (NARROW, 62, True), (WIDE, 332, False)]
)
def test_wage_losses_match_quantreg(shared_data, formula, rank, in_bands):
    wages = pd.read_csv(shared_data("wage2015.csv.gz"))
    x = sparse.csr_array(formulaic.model_matrix(formula, wages, output="sparse").rhs.__wrapped__)
    y, weights = wages["lnw"].to_numpy(), wages["weight"].to_numpy()
    fit = fitted(sample_of(weights, x=x, y=y), [0.02, 0.1, 0.5, 0.9], in_bands=in_bands)
    losses = [
        check_loss(x, y, weights, *at) for at in zip(fit.taus, fit.coefficients.T, strict=True)
    ]
    np.testing.assert_allclose(losses, WAGE_LOSSES[formula], rtol=1e-10)
    assert fit.kept.sum() == rank
    assert not fit.coefficients[~fit.kept].any()


@both_ways
@pytest.mark.parametrize("kind", KINDS)
def test_refits_reach_the_loss_that_highs_finds(kind, in_bands):
    x, y = awkward_problem(kind, 900, 1)
    sample = sample_of(np.random.default_rng(1).uniform(1, 9, 900), x=x, y=y)
    block = sample.resampled("multinomial", 1, range(len(TAUS)))
    refit, weights = fitted(sample, in_bands=in_bands).refit(block), weights_of(block)
    assert not any(refit.failures)
    for r, tau in enumerate(TAUS):
        loss = check_loss(x, y, weights[:, r], tau, refit.coefficients[:, r, r])
        assert loss == pytest.approx(least_loss(x, y, weights[:, r], tau), rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_bands_parts_and_blocks_change_nothing(kind, seed):
    n = 8000
    x, y = awkward_problem(kind, n, seed)
    sampling = np.random.default_rng(seed).poisson(2, n).astype(float) if seed else None
    sample = sample_of(sampling, x=sparse.csr_array(x) if seed else x, y=y)
    whole = fitted(sample)
    expected = whole.refit(sample.resampled("multinomial", 2, range(10)))
    for in_bands in False, True:
        fit = pickle.loads(pickle.dumps(fitted(split(sample, 2999), in_bands=in_bands)))
        np.testing.assert_allclose(fit.coefficients, whole.coefficients, rtol=1e-9, atol=1e-9)
        refit = fit.refit(split(sample.resampled("multinomial", 2, [9, 3]), 1777))
        np.testing.assert_allclose(
            refit.coefficients, expected.coefficients[..., [9, 3]], rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("kind", ["smooth", "mass point", "rare levels"])
def test_bands_that_are_far_too_narrow_widen_until_the_fit_is_exact(kind, monkeypatch):
    x, y = awkward_problem(kind, 4000, 3)
    sample = sample_of(x=x, y=y)
    block = sample.resampled("exponential", 3, range(3))
    whole = fitted(sample)
    monkeypatch.setattr(bands, "band_rows", lambda *_: 30)
    fit = fitted(sample, in_bands=True)
    np.testing.assert_allclose(fit.coefficients, whole.coefficients, atol=1e-9)
    np.testing.assert_allclose(
        fit.refit(block).coefficients, whole.refit(block).coefficients, atol=1e-9
    )


@pytest.mark.parametrize("kind", ["rounded", "discrete", "mass point"])
def test_a_large_sample_takes_two_folds_and_gathers_few_rows_even_with_ties(kind):
    n, taus = 150_000, [0.2, 0.7]
    x, y = awkward_problem(kind, n, 4)
    sample = sample_of(x=x, y=y)
    fit = fitted(sample, taus)
    block = split(sample.resampled("exponential", 4, range(4)), 40_000)
    refit = fit.refit(block)
    gathered, _ = block.rows.summaries
    assert quantile_cost(n, x.shape[1], len(taus)).passes == 2
    assert len(gathered.pile.rows().y) < n / 15
    assert len(pickle.dumps(fit)) < 50_000
    # At an optimum the rows below the fit hold at most tau of the weight, and with ties at least.
    weights = weights_of(block)[:, 0]
    residuals = y[:, None] - x @ refit.coefficients[..., 0]
    assert (np.average(residuals < -1e-9, axis=0, weights=weights) <= taus).all()
    assert (np.average(residuals <= 1e-9, axis=0, weights=weights) >= taus).all()


@both_ways
def test_a_level_that_a_replicate_loses_is_reported_and_stays_put(in_bands):
    x, y = awkward_problem("rare levels", 3000, 5)
    sample = sample_of(x=x, y=y)
    fit = fitted(sample, in_bands=in_bands)
    block = sample.resampled("multinomial", 5, range(12))
    refit, weights = fit.refit(block), weights_of(block)
    absent = (x.T != 0) @ weights == 0
    assert set(refit.lost) == set(np.flatnonzero(absent.any(axis=0))) != set()
    for r, directions in refit.lost.items():
        assert np.linalg.matrix_rank(directions) == directions.shape[1] == absent[:, r].sum()
        assert not directions[~absent[:, r]].any()
        expected = solve_quantiles(x, y, weights[:, r], TAUS)
        expected[absent[:, r]] = fit.coefficients[absent[:, r]]
        np.testing.assert_allclose(refit.coefficients[..., r], expected, atol=1e-9)


@both_ways
def test_a_lost_reference_level_is_a_direction_across_columns(in_bands):
    x, y = awkward_problem("smooth", 2000, 6)
    level = np.arange(2000) % 2
    x = np.column_stack([x, level == 0, level == 1]).astype(float)
    x[7, 4:] = 0
    sample = sample_of(x=x, y=y)
    block = sample.resampled("multinomial", 6, range(8))
    refit = fitted(sample, in_bands=in_bands).refit(block)
    assert set(refit.lost) == set(np.flatnonzero(weights_of(block)[7] == 0)) != set()
    for directions in refit.lost.values():
        np.testing.assert_allclose(directions[:, 0] / directions[0, 0], [1, 0, 0, 0, -1, -1])


@both_ways
def test_a_replicate_with_no_weight_fails(in_bands):
    sampling = np.zeros(50)
    sampling[:2] = 1
    sample = sample_of(sampling, x=np.ones((50, 1)), y=np.arange(50.0))
    block = sample.resampled("multinomial", 7, range(24))
    fit = fit_quantile_process(sample, [0.5], terms=["one"], memory=1 if in_bands else None)
    empty = ~weights_of(block).any(axis=0)
    assert empty.any()
    assert fit.refit(block).failures == ["no row has weight" if e else None for e in empty]


@both_ways
def test_a_cluster_drawn_twice_counts_twice(in_bands):
    x, y = awkward_problem("rounded", 3000, 8)
    sample = sample_of(units=np.argsort(np.argsort(y)) // 100, x=x, y=y)
    block = sample.resampled("multinomial", 8, [0])
    rows = np.repeat(np.arange(3000), weights_of(block)[:, 0].astype(int))
    refit = fitted(sample, in_bands=in_bands).refit(block)
    expected = solve_quantiles(x[rows], y[rows], None, TAUS)
    np.testing.assert_allclose(refit.coefficients[..., 0], expected, atol=1e-9)


def test_collinear_columns_are_dropped_and_named():
    x, y = awkward_problem("smooth", 100, 9)
    fit = fitted(sample_of(x=np.column_stack([x, x[:, 1] + x[:, 2]]), y=y))
    assert fit.kept.tolist() == [True] * 4 + [False]
    assert "'x4'" in fit.notes[0]
    np.testing.assert_allclose(fit.null_space[:, 0], [0, -1, -1, 0, 1], atol=1e-10)


def test_a_long_walk_notices_an_interrupt(monkeypatch):
    x, y = awkward_problem("smooth", 30_000, 10)
    stop = threading.Event()

    def stop_and_check():
        stop.set()
        interrupt.check_interrupt()

    monkeypatch.setattr(interrupt._thread, "stopped", stop.is_set, raising=False)
    monkeypatch.setattr(
        "shardstrap.models.quantile_regression.walking.check_interrupt", stop_and_check
    )
    with pytest.raises(interrupt.Cancelled):
        solve_quantiles(x, y, None, np.arange(1, 5000) / 5000)
