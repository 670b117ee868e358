"""Gram matrices and their factors against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from shardstrap.kernels.cholesky import factorise
from shardstrap.models.gram import GramSum, pack, unpack
from support.samples import sample_of, split, weights_of


def grams(sample):
    sums = sample.fold_into(GramSum, lambda s, chunk: s.add(chunk["x"], chunk.weights))
    return unpack(sums.packed())


def plain(x, sample):
    return [x.T @ (x * w[:, None]) for w in weights_of(sample).T]


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("width", "replicates"), [(1, 3), (9, 1), (17, 43), (50, 8)])
def test_gram_matrices_equal_plain_products(width, replicates, layout):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(900, width)) * (rng.random((900, width)) < 0.3)
    block = sample_of(x=layout(x)).resampled("poisson", 0, range(replicates))
    assert_allclose(grams(split(block, 500)), plain(x, block), atol=1e-10)


@pytest.mark.parametrize("width", [3, 8, 9, 37])
def test_factors_equal_numpy_s_on_the_columns_that_are_not_skipped(width):
    x = np.random.default_rng(width).normal(size=(2, 80, width))
    x[0, :, 2] = x[0, :, 0] - x[0, :, 1]
    usable = np.ones((2, width), bool)
    usable[1, width // 2] = False
    packed = np.array([pack(each.T @ each) for each in x])
    factorise(packed, usable, np.zeros(width), 1e-13, 1e-5)
    for each, factor, skipped in zip(
        x, unpack(packed, symmetric=False), (2, width // 2), strict=True
    ):
        kept = np.delete(np.arange(width), skipped)
        expected = np.linalg.cholesky(each[:, kept].T @ each[:, kept])
        assert_allclose(factor[np.ix_(kept, kept)], expected, atol=1e-11)
        assert not factor[:, skipped].any()
