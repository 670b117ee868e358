"""Weighted quantiles against a sort of every replicate."""

import pickle

import numpy as np
import pytest

from shardstrap.models.weighted_quantiles import search as quantiles
from shardstrap.models.weighted_quantiles.search import weighted_quantiles, weighted_summaries
from support.samples import sample_of, split, weights_of

GRID = np.r_[0.5, 1.0, 0.0, np.arange(2, 99) / 100]
N = 3000
_rng = np.random.default_rng(0)
_normal = _rng.normal(size=(N, 5))
SHAPES = {
    "normal": _normal,
    "skewed": np.exp(3 * _normal),
    "negative": -np.exp(3 * _normal),
    "600 orders of magnitude": np.sign(_normal) * 10 ** _rng.uniform(-300, 300, (N, 5)),
    "few values": np.round(_normal),
    "an atom": np.maximum(_normal, 0.0),
    "constant": np.full((N, 5), 0.1),
    "adjacent doubles": 1 + np.round(3 * _normal) * 2.0**-52,
    "subnormal": np.round(30 * _normal) * 5e-324,
    "infinite": np.where(np.abs(_normal) > 1.5, np.inf * _normal, _normal),
    "sorted": np.sort(_normal, axis=0),
    "shared": _normal[:, :1],
}


def by_sorting(values, weights, grid=GRID):
    rows = []
    for v, w in zip(np.broadcast_to(values, weights.shape).T, weights.T, strict=True):
        order = np.argsort(v[w > 0])
        shares = np.cumsum(w[w > 0][order]) / w.sum()
        rows.append(v[w > 0][order][np.searchsorted(shares, np.asarray(grid) - 1e-12)])
    return np.array(rows)


def values(chunk):
    return chunk["v"]


@pytest.mark.parametrize("collected", [2**16, 20])
@pytest.mark.parametrize("guess", ["none", "good", "wrong"])
@pytest.mark.parametrize("shape", SHAPES)
def test_quantiles_are_exact(shape, guess, collected, monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_COLLECTED", collected)
    v = SHAPES[shape]
    block = sample_of(v=v).resampled("multinomial" if guess == "good" else "poisson", 1, range(5))
    expected = by_sorting(v, weights_of(block))
    hint = {"none": None, "good": expected[0], "wrong": [1e6, 1e6 + 1]}[guess]
    parts = split(block, 1100)
    (found,) = weighted_summaries(parts, [values], GRID, guesses=[hint])
    np.testing.assert_array_equal(found.quantiles, expected)
    assert len(parts.rows.summaries) <= 8


def test_a_share_that_equals_u_counts_at_any_scale_of_the_weights():
    for weight in (1.0, 0.1, 1e-200, 3e150):
        sample = sample_of(v=np.arange(100.0, 0, -1), sampling=np.full(100, weight))
        found = weighted_quantiles(sample, values, np.arange(1, 101) / 100)
        np.testing.assert_array_equal(found[0], np.arange(1, 101))


def test_summaries_stop_growing_and_folds_stay_few(monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_COLLECTED", 1000)
    v = np.random.default_rng(1).normal(size=600_000)
    v[::3] = 0.25
    parts = split(sample_of(v=v), 200_000)
    expected = by_sorting(v[:, None], np.ones((len(v), 1)))
    found = weighted_summaries(parts, [values], GRID, guesses=[expected[0] + 0.01])[0].quantiles
    np.testing.assert_array_equal(found, expected)
    assert len(parts.rows.summaries) == 3
    assert max(len(pickle.dumps(summary)) for summary in parts.rows.summaries) < 600_000


@pytest.mark.parametrize(("shape", "folds"), [("even", 3), ("spike", 3), ("lattice", 5)])
def test_aiming_the_fine_bins_saves_a_fold_and_is_exact_when_it_misses(shape, folds, monkeypatch):
    # Even fine bins would hold 156 values each, where 100 may be collected, and take four folds.
    monkeypatch.setattr(quantiles, "_MOST_COARSE_BINS", 130)
    monkeypatch.setattr(quantiles, "_FINE_BINS", 64 * 5)
    monkeypatch.setattr(quantiles, "MOST_COLLECTED", 100 * 5)
    grid, v = [0.1, 0.3, 0.5, 0.7, 0.9], np.random.default_rng(2).random(1_000_000)
    if shape == "spike":  # As an effect's density does near its maximum.
        grid, v = [0.1, 0.3, 0.5, 0.7, 0.8], 1 - v**2
    if shape == "lattice":  # As even from one coarse bin to the next, but lumpy inside each.
        v = np.floor(v * 300) / 300 + v * 1e-9
    block = sample_of(v=v).resampled("exponential", 3, range(2))
    parts = split(block, 400_000)
    found = weighted_summaries(parts, [values], grid, guesses=[[0, 1]])[0].quantiles
    np.testing.assert_array_equal(found, by_sorting(v[:, None], weights_of(block), grid))
    assert len(parts.rows.summaries) == folds


def test_slabs_are_pooled_and_populations_share_their_folds():
    v, inside = _normal, _normal[:, 0] > 0.5
    block = sample_of(v=v, inside=inside).resampled("exponential", 2, range(5))
    weights = weights_of(block)

    def slabs(chunk):
        return (chunk["v"] + shift for shift in (0, 1, 5))

    def population(chunk):
        yield chunk["v"][chunk["inside"]], chunk.weights[chunk["inside"]]

    parts = split(block, 700)
    pooled, some = weighted_summaries(parts, [slabs, population], GRID, guesses=[[-2, 7], [-2, 2]])
    assert len(parts.rows.summaries) == 2
    stacked = np.vstack([v, v + 1, v + 5]), np.vstack([weights] * 3)
    np.testing.assert_array_equal(pooled.quantiles, by_sorting(*stacked))
    np.testing.assert_array_equal(some.quantiles, by_sorting(v[inside], weights[inside]))
    np.testing.assert_allclose(some.total, weights[inside].sum(axis=0))
    mean = np.average(v[inside], axis=0, weights=weights[inside])
    np.testing.assert_allclose(some.mean, mean)


def test_a_replicate_without_weight_or_with_a_missing_value_is_nan_alone():
    v = np.tile([[1.0], [2.0], [np.nan]], 40)
    block = sample_of(v=v).resampled("two_point", 0, range(40))
    weights = weights_of(block)
    defined = weights.any(axis=0) & (weights[2] == 0)
    (found,) = weighted_summaries(block, [values], [0.5])
    assert 0 < defined.sum() < 40
    assert np.isnan(found.mean).tolist() == (~defined).tolist()
    assert np.isnan(found.quantiles[~defined]).all()
    expected = by_sorting(v[:, defined], weights[:, defined], [0.5])
    np.testing.assert_array_equal(found.quantiles[defined], expected)
    assert np.isnan(weighted_quantiles(block, lambda chunk: [], [0.5])).all()
