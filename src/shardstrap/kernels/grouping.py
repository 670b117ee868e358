"""Bringing the rows of each group together."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from shardstrap.kernels.jit import compiled


@compiled
def order_by_group(codes: NDArray[np.int64], cursors: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the stable order that sorts `codes`, (n,), in one pass.

    `cursors[g]` is the number of codes under g on entry, and is overwritten.
    """
    order = np.empty(len(codes), dtype=np.int64)
    for row in range(len(codes)):
        order[cursors[codes[row]]] = row
        cursors[codes[row]] += 1
    return order
