import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from shardstrap.errors import DataError, FitError, OptionError
from shardstrap.limits import MAX_QUANTILE_COLUMNS
from shardstrap.models.quantile_regression import solve_grouped_quantiles
from support.quantile_reference import (
    KINDS,
    awkward_problem,
    check_loss,
    least_loss,
    solve_quantiles,
)

TAUS = np.array([0.001, 0.1, 0.25, 0.5, 0.52, 0.75, 0.999])


def some_weights(n, seed):
    """Equal, counts with zeros, or spread over many orders of magnitude."""
    rng = np.random.default_rng(seed)
    return [np.ones(n), rng.poisson(size=n).astype(float), rng.exponential(size=n) ** 3][seed % 3]


def one_group(x, y, weights, taus):
    return solve_grouped_quantiles(x, y, weights, [0, len(y)], taus)[0]


both_solvers = pytest.mark.parametrize("solve", [solve_quantiles, one_group])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_loss_is_the_optimum_that_highs_finds(kind, seed):
    n = (15, 60, 500, 500, 120, 30)[seed]
    x, y = awkward_problem(kind, n, seed)
    weights = some_weights(n, seed)
    fits = solve_quantiles(x, y, weights, TAUS)
    for tau, fit in list(zip(TAUS, fits.T, strict=True))[seed % 2 :: 2]:
        best = least_loss(x, y, weights, tau)
        assert check_loss(x, y, weights, tau, fit) == pytest.approx(best, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_chosen_does_not_depend_on_the_path_to_it(kind, seed):
    x, y = awkward_problem(kind, 400, seed)
    weights = some_weights(400, seed)
    walked = solve_quantiles(x, y, weights, TAUS)
    order = np.random.default_rng(seed).permutation(400)
    shuffled = sparse.csr_array(x[order]), y[order], 0.1 * weights[order]
    alone = np.hstack([solve_quantiles(*shuffled, [tau]) for tau in TAUS])
    np.testing.assert_allclose(alone, walked, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(one_group(x, y, weights, TAUS), walked, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_among_many_optima_the_mean_fit_is_lowest(seed):
    x, _ = awkward_problem("discrete", 24, seed)
    y = np.random.default_rng(seed).normal(size=24)
    n, width = x.shape
    # Variables: the coefficients, then the residuals' positive and negative parts.
    loss = np.concatenate([np.zeros(width), np.full(2 * n, 0.5 / n)])
    mean_fit = np.concatenate([x.mean(axis=0), np.zeros(2 * n)])
    optima = {
        "A_ub": [loss],
        "b_ub": [least_loss(x, y, np.ones(n), 0.5) + 1e-12],
        "A_eq": np.hstack([x, np.eye(n), -np.eye(n)]),
        "b_eq": y,
        "bounds": [(None, None)] * width + [(0, None)] * (2 * n),
    }
    lowest, highest = linprog(mean_fit, **optima).fun, -linprog(-mean_fit, **optima).fun
    assert highest > lowest + 1e-3
    assert (x @ solve_quantiles(x, y, None, [0.5])).mean() == pytest.approx(lowest, abs=1e-7)


@both_solvers
def test_an_intercept_alone_gives_the_smallest_value_whose_share_reaches_tau(solve):
    rng = np.random.default_rng(0)
    y, weights = np.round(rng.normal(size=200), 1), np.tile([0.0, 1.0, 2.0, 1.0], 50)
    taus = np.arange(1, 200) / 200
    expected = np.sort(np.repeat(y, weights.astype(int)))[:199]
    np.testing.assert_allclose(solve(np.ones((200, 1)), y, weights, taus)[0], expected, atol=1e-14)


@both_solvers
@pytest.mark.parametrize("kind", ["discrete", "rounded", "interacted"])
def test_a_whole_weight_is_a_repeated_row_and_zero_a_deleted_one(solve, kind):
    x, y = awkward_problem(kind, 150, 1)
    counts = np.random.default_rng(1).poisson(size=150)
    rows = np.repeat(np.arange(150), counts)
    x[counts == 0], y[counts == 0] = 1e30, -1e30
    np.testing.assert_allclose(
        solve(x, y, counts, TAUS), solve(x[rows], y[rows], None, TAUS), atol=1e-10
    )


@both_solvers
@pytest.mark.parametrize("kind", ["smooth", "discrete"])
def test_units_do_not_matter(solve, kind):
    x, y = awkward_problem(kind, 300, 2)
    units = np.geomspace(3e-9, 7e11, x.shape[1])
    rescaled = solve(x * units, y * 3e-20, np.full(300, 1e40), TAUS) * units[:, None] / 3e-20
    np.testing.assert_allclose(rescaled, solve(x, y, None, TAUS), atol=1e-9)


@both_solvers
def test_powers_of_a_calendar_year_fit_like_centred_ones(solve):
    rng = np.random.default_rng(3)
    year = rng.integers(1980, 2021, 1500).astype(float)
    y = np.sin(year / 9) + rng.normal(size=1500)
    weights = rng.exponential(size=1500)
    raw, centred = np.vander(year, 4, True), np.vander(year - 2000, 4, True)
    np.testing.assert_allclose(
        raw @ solve(raw, y, weights, TAUS), centred @ solve(centred, y, weights, TAUS), atol=1e-6
    )


@both_solvers
def test_a_wild_outlier_or_a_large_offset_costs_no_accuracy(solve):
    x, y = awkward_problem("smooth", 2000, 4)
    y[:2] = 100, -100
    plain = solve(x, y, None, TAUS[1:-1])
    shifted = solve(x, y + 1e6, None, TAUS[1:-1])
    shifted[0] -= 1e6
    np.testing.assert_allclose(shifted, plain, atol=1e-7)
    y[:2] = 1e15, -1e15
    np.testing.assert_allclose(solve(x, y, None, TAUS[1:-1]), plain, atol=1e-10)


@both_solvers
@pytest.mark.parametrize("truth", [[0.0, 0, 0, 0], [3.0, 0, 0, 0], [0.1, -2, 0.3, 7]])
def test_an_exact_fit_is_found_though_every_row_ties(solve, truth):
    x, _ = awkward_problem("smooth", 3000, 5)
    np.testing.assert_allclose(solve(x, x @ truth, None, TAUS).T, [truth] * len(TAUS), atol=1e-11)


@both_solvers
def test_the_most_extreme_taus_give_the_envelopes(solve):
    x, y = awkward_problem("smooth", 1000, 6)
    residuals = y[:, None] - x @ solve(x, y, None, [1e-9, 1 - 1e-9])
    for side, residual in zip((1, -1), residuals.T, strict=True):
        best = linprog(-side * x.mean(axis=0), side * x, side * y, bounds=(None, None)).x
        np.testing.assert_allclose(residual, y - x @ best, atol=1e-8)


@both_solvers
def test_a_column_that_depends_on_earlier_ones_gets_zeros(solve):
    x, y = awkward_problem("smooth", 80, 7)
    padded = np.column_stack([x[:, :2], x[:, 0] - 2 * x[:, 1], np.zeros(80), x[:, 2:]])
    fits = solve(padded, y, None, TAUS)
    assert not fits[2:4].any()
    np.testing.assert_allclose(fits[[0, 1, 4, 5]], solve(x, y, None, TAUS), atol=1e-10)


@both_solvers
def test_taus_keep_their_order_and_repeats(solve):
    x, y = awkward_problem("smooth", 50, 8)
    picks = [5, 0, 3, 3, 1]
    np.testing.assert_allclose(solve(x, y, None, TAUS[picks]), solve(x, y, None, TAUS)[:, picks])


def test_groups_are_solved_apart_whatever_their_size(monkeypatch):
    monkeypatch.setattr("shardstrap.models.quantile_regression.arrays._BATCH_CELLS", 500)
    starts = np.cumsum([0, 0, 1, 3, 40, 0, 10, 300, 25, 0])
    x, y = awkward_problem("rounded", starts[-1], 9)
    weights = np.random.default_rng(9).exponential(size=len(y))
    weights[starts[5] : starts[6]] = 0
    y[starts[7] :] *= 1e12
    fits = solve_grouped_quantiles(sparse.csr_array(x), y, weights, starts, TAUS)
    for fit, start, stop in zip(fits, starts[:-1], starts[1:], strict=True):
        rows = slice(start, stop)
        if weights[rows].any():
            expected = solve_quantiles(x[rows], y[rows], weights[rows], TAUS)
            np.testing.assert_allclose(fit, expected, atol=1e-10 * (1 + np.abs(y[rows]).max()))
        else:
            assert np.isnan(fit).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"taus": [0.5, 1]}, OptionError, "strictly between 0 and 1, but one is 1"),
        ({"taus": [np.nan]}, OptionError, "strictly between"),
        ({"taus": []}, OptionError, "one or more"),
        ({"y": [1, np.nan, np.inf]}, DataError, "y has 2 missing or infinite"),
        ({"weights": [1, -1, 1]}, DataError, "1 weights are negative"),
        ({"x": np.ones(3)}, DataError, "shapes"),
        ({"x": np.ones((3, MAX_QUANTILE_COLUMNS + 1))}, FitError, "the limit is"),
    ],
)
def test_bad_input_is_named(change, error, message):
    problem = {"x": np.ones((3, 1)), "y": [1, 2, 3], "weights": None, "taus": [0.5]}
    with pytest.raises(error, match=message):
        solve_grouped_quantiles(**problem | change, starts=[0, 3])


def test_bad_group_bounds_are_named():
    x, y = np.ones((3, 1)), [1, 2, 3]
    for starts in [0, 2], [1, 3], [0, 2, 1, 3], []:
        with pytest.raises(DataError, match="starts must rise from 0"):
            solve_grouped_quantiles(x, y, None, starts, [0.5])
