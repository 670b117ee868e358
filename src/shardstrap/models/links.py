"""The linear index, and the mean response of each model with its derivatives."""

from math import prod
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from shardstrap.engine.weights import read_only
from shardstrap.kernels.links import DENSITY_AT_ZERO, LOGIT, OLS, PROBIT, fill_probabilities
from shardstrap.kernels.products import Entries, aligned_empty, multiply_rows

Floats = NDArray[np.float64]
Model = Literal["ols", "logit", "probit"]

MODEL_CODES = {"ols": OLS, "logit": LOGIT, "probit": PROBIT}
_NO_INDICES = read_only(np.empty(0, np.int32))


def frozen_floats(array: Any) -> Floats:
    """A read-only, C-ordered float64 view or copy: the one kind that kernels are compiled for."""
    return read_only(np.ascontiguousarray(array, np.float64))


def entries(x: Any) -> Entries:
    """A dense or CSR design as the kernels take it."""
    if isinstance(x, np.ndarray):
        return frozen_floats(x).reshape(-1), _NO_INDICES, _NO_INDICES
    return frozen_floats(x.data), read_only(x.indices), read_only(x.indptr)


def linear_index(x: Any, coefficients: Floats) -> Floats:
    """`x @ coefficients`, with the same bits for the same row whatever surrounds it.

    BLAS sums a row in an order that depends on its position, which would break ties between
    identical rows differently from one chunk to the next.

    Parameters
    ----------
    x
        (rows, p), dense or CSR.
    coefficients
        (p, R), or (p,) for a result of shape (rows,).
    """
    rows, width = x.shape
    if len(coefficients) != width:
        raise ValueError(f"The design has {width} columns, not {len(coefficients)}.")
    shape = (rows, *coefficients.shape[1:])
    index = aligned_empty(prod(shape)).reshape(shape)
    if index.size:
        columns = frozen_floats(coefficients).reshape(width, index.size // rows)
        multiply_rows(entries(x), 0, rows, columns, index.reshape(-1))
    return index


def mean_response(model: str, index: Floats) -> Floats:
    """E[y | x] at these values of the linear index."""
    if model == "ols":
        return index
    mean = np.empty(np.shape(index))
    fill_probabilities(MODEL_CODES[model], frozen_floats(index).reshape(-1), mean.reshape(-1))
    return mean


def response_slope(model: str, index: Floats) -> Floats:
    """The first derivative of the mean response in the index."""
    if model == "ols":
        return np.ones_like(index)
    if model == "probit":
        return np.asarray(DENSITY_AT_ZERO * np.exp(-0.5 * index * index))
    smaller = mean_response(model, -np.abs(index))
    return smaller * (1.0 - smaller)


def response_curvature(model: str, index: Floats) -> Floats:
    """The second derivative of the mean response in the index."""
    if model == "ols":
        return np.zeros_like(index)
    decay = index if model == "probit" else np.tanh(0.5 * index)
    return -decay * response_slope(model, index)


def score(model: str, index: Floats, y: NDArray[Any]) -> Floats:
    """The derivative of a row's log-likelihood in its index. `y` broadcasts against `index`.

    It is y minus the mean for OLS and logit, and the generalised residual for probit.
    """
    if model == "ols":
        return np.asarray(y - index, np.float64)
    sign = 2.0 * np.asarray(y, np.float64) - 1.0
    if model == "logit":
        return sign * mean_response(model, -sign * index)
    from scipy.special import erfcx

    return np.asarray(sign * 2.0 * DENSITY_AT_ZERO / erfcx(-sign * index / np.sqrt(2.0)))
