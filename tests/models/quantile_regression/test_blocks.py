import numpy as np
import pytest
from scipy import sparse

from shardstrap.models.quantile_regression.blocks import find_blocks
from support.quantile_reference import check_loss, dummies, least_loss, solve_quantiles

N = 600


def interacted(levels=2, redundant_in=None):
    """A design whose every column is crossed with a factor, the factor, and an outcome."""
    rng = np.random.default_rng(levels)
    group, kind, age = rng.integers(levels, size=N), rng.integers(3, size=N), rng.random(N)
    powers = np.vander(age, 5, True)
    common = np.hstack([powers, *(powers * d[:, None] for d in dummies(kind, 3).T)])
    crossed = [common * d[:, None] for d in dummies(group, levels).T]
    if redundant_in is not None:  # Its own interaction would be dropped as collinear.
        extra = np.where(group == redundant_in, 0.3 - 2 * age, rng.normal(size=N))
        common = np.column_stack([common, extra])
    return np.hstack([common, *crossed]), group, np.round(age + group + rng.normal(size=N), 1)


@pytest.mark.parametrize(("levels", "redundant_in"), [(2, None), (3, None), (2, 0), (2, 1)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_crossed_design_splits_into_regressions_with_the_same_fit(levels, redundant_in, form):
    x, group, y = interacted(levels, redundant_in)
    blocks, mixing = find_blocks(form(x))
    assert len(blocks) >= levels
    assert sorted(np.concatenate([block.rows(x) for block in blocks])) == list(range(N))
    assert sorted(np.concatenate([block.columns for block in blocks])) == list(range(x.shape[1]))
    coefficients = np.random.default_rng(0).normal(size=x.shape[1])
    for block in blocks:
        rows = block.rows(x)
        assert len(set(group[rows])) == 1 or redundant_in is not None
        own = x[np.ix_(rows, block.columns)] @ (mixing @ coefficients)[block.columns]
        np.testing.assert_allclose(own, x[rows] @ coefficients, atol=1e-11)
    weights = np.ones(N)
    loss = check_loss(x, y, weights, 0.3, solve_quantiles(form(x), y, None, [0.3])[:, 0])
    assert loss == pytest.approx(least_loss(x, y, weights, 0.3), rel=1e-9)


def test_one_shared_column_keeps_a_design_whole():
    x, _, y = interacted()
    x = np.column_stack([x, np.random.default_rng(1).normal(size=N)])
    assert len(find_blocks(x)[0]) == 1
    weights = np.ones(N)
    loss = check_loss(x, y, weights, 0.8, solve_quantiles(x, y, None, [0.8])[:, 0])
    assert loss == pytest.approx(least_loss(x, y, weights, 0.8), rel=1e-9)
