"""Quantile regression as a linear program for HiGHS, and awkward problems to try it on."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from shardstrap.engine.sample import resident_sample
from shardstrap.models.quantile_regression import fit_quantile_process

KINDS = ["smooth", "rounded", "discrete", "mass point", "rare levels", "interacted", "heavy tails"]


def check_loss(x, y, weights, tau, coefficients):
    """The weighted mean check loss."""
    residuals = y - x @ coefficients
    return np.average(residuals * (tau - (residuals < 0)), weights=weights)


def least_loss(x, y, weights, tau):
    """The smallest weighted mean check loss: the value of the dual program."""
    weights = weights / weights.mean()
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    result = linprog(-y, A_eq=sparse.csr_array(x.T), b_eq=np.zeros(x.shape[1]), bounds=bounds)
    assert result.success
    return -result.fun / len(y)


def dummies(codes, levels):
    """Indicators of all levels but the first."""
    return (codes[:, None] == np.arange(1, levels)).astype(float)


def awkward_problem(kind, n, seed):
    """A design and an outcome of one of the `KINDS`."""
    rng = np.random.default_rng(seed)
    one, z, noise = np.ones(n), rng.normal(size=(n, 3)), rng.normal(size=n)
    cells = [dummies(rng.integers(levels, size=n), levels) for levels in (3, 4)]
    x = np.column_stack([one, z])
    y = z.sum(axis=1) + noise * np.exp(z[:, 0] / 2)
    if kind == "rounded":
        x, y = np.round(x), np.round(y)
    elif kind == "discrete":
        x = np.column_stack([one, *cells])
        y = rng.poisson(1 + x[:, 1]).astype(float)
    elif kind == "mass point":
        y = 1000 * np.maximum(y, 0)
    elif kind == "rare levels":
        codes = np.zeros(n, int)
        codes[rng.choice(n, 6, replace=False)] = [1, 2, 2, 3, 3, 3]
        x = np.column_stack([x, dummies(codes, 4)])
        y = np.round(y, 1)
    elif kind == "interacted":
        common = np.column_stack([one, z[:, 0], *cells])
        x = np.column_stack([common, common * (z[:, 1:2] > 0)])
        y = np.round(y, 1)
    elif kind == "heavy tails":
        x = np.column_stack([one, rng.standard_cauchy((n, 2))])
        y = x[:, 1] + rng.standard_cauchy(n)
    return x, y


def solve_quantiles(x, y, weights, taus):
    """Our own solver on arrays: the (p, T) coefficients."""
    x = sparse.csr_array(x, dtype=float) if sparse.issparse(x) else np.asarray(x, float)
    sampling = np.ones(x.shape[0]) if weights is None else np.asarray(weights) / np.max(weights)
    sample = resident_sample({"x": x, "y": np.asarray(y, float)}, sampling=sampling)
    terms = [f"x[:, {column}]" for column in range(x.shape[1])]
    return fit_quantile_process(sample, taus, terms=terms).coefficients
