import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from shardstrap.engine.weights import read_only
from shardstrap.kernels.isotonic import add_corrections, project_curves


@pytest.mark.parametrize("points", [1, 2, 19, 150])
def test_projection_equals_scipys(points):
    rng = np.random.default_rng(points)
    curves = rng.normal(size=(50, points)).round(1) + np.linspace(0, 3, points)
    spacing = rng.uniform(0.1, 2, points)
    expected = [isotonic_regression(row, weights=spacing).x for row in curves]
    project_curves(curves, read_only(spacing))
    np.testing.assert_allclose(curves, expected, atol=1e-13)
    assert (np.diff(curves) >= 0).all()


def test_a_rising_curve_is_left_exactly_as_it_is():
    curves = np.sort(np.random.default_rng(0).normal(size=(20, 19)).round(1))
    projected = curves.copy()
    project_curves(projected, read_only(np.full(19, 1 / 19)))
    assert (projected == curves).all()


@pytest.mark.parametrize(
    ("points", "groups", "noise"),
    [(1, 5, 1), (2, 3, 9), (19, 300, 0.3), (19, 300, 9), (99, 70, 1), (200, 70, 1)],
)
def test_corrections_are_the_regression_of_what_the_projection_adds(points, groups, noise):
    rng = np.random.default_rng(1)
    fitted = np.arange(points)[:, None] + 100 * rng.normal(size=groups)
    shifts = noise * rng.normal(size=(3, points, groups))
    spacing, levers = rng.uniform(0.1, 2, points), rng.normal(size=(groups, 4))
    total = np.zeros((3, points, 4))
    add_corrections(total, shifts.copy(), *map(read_only, (fitted, spacing, levers)))
    for shift, found in zip(shifts, total, strict=True):
        changes = [isotonic_regression(c, weights=spacing).x - c for c in (fitted + shift).T]
        np.testing.assert_allclose(found, np.transpose(changes) @ levers, atol=1e-10)
