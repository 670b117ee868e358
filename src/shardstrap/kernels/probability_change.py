"""The change in a choice probability when the index moves between two levels."""

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled
from shardstrap.kernels.links import logistic, normal_cdf

Floats = NDArray[np.float64]


@compiled
def logit_change(index: Floats, start: Floats, stop: Floats) -> None:
    """Overwrite the (rows, R) index with F(index + stop) - F(index + start), given (R,) each."""
    for row in range(index.shape[0]):
        values = index[row]
        for r in range(len(values)):
            values[r] = logistic(values[r] + stop[r]) - logistic(values[r] + start[r])


@compiled
def probit_change(index: Floats, start: Floats, stop: Floats) -> None:
    """As `logit_change`, with the normal distribution function."""
    for row in range(index.shape[0]):
        values = index[row]
        for r in range(len(values)):
            values[r] = normal_cdf(values[r] + stop[r]) - normal_cdf(values[r] + start[r])
