"""Solving with every row at hand."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from shardstrap.kernels.packed_rows import Floats, conjugate_directions, gram_matrix
from shardstrap.kernels.quantile_walk import Problem, pose, weighted_sums
from shardstrap.models.quantile.blocks import Block, Indices, find_blocks
from shardstrap.models.quantile.scaling import jitter_for, pack
from shardstrap.models.quantile.walking import Solution, walk_taus


class _Factors(NamedTuple):
    gram: Floats
    conjugate: Floats


def _block_design(x: Any, block: Block, rows: Indices) -> Any:
    if block.markers:
        x = x[rows][:, block.columns]
    if not sparse.issparse(x) and 2 * np.count_nonzero(x, axis=1).max(initial=0) <= x.shape[1]:
        return sparse.csr_array(x)
    return x


@dataclass(frozen=True)
class Structure:
    """What is worked out once about a scaled design of full rank. It holds no rows."""

    blocks: list[Block]
    factors: list[_Factors]
    mixing: Floats  # (p, p) from the design's coefficients to the blocks'
    unmixing: Floats

    @classmethod
    def of(cls, x: Any, weights: Floats) -> "Structure":
        """Study `x` (n, p) under positive `weights` (n,)."""
        blocks, mixing = find_blocks(x)
        factors = []
        for block in blocks:
            rows = block.rows(x)
            columns, values = pack(_block_design(x, block, rows))
            typical = weights[rows] / weights[rows].mean()
            gram = gram_matrix(columns, values, typical, len(block.columns))
            factors.append(_Factors(gram, conjugate_directions(gram, -np.inf)))
        return cls(blocks, factors, mixing, np.linalg.inv(mixing))

    def regression(self, x: Any, y: Floats, tilt: Floats) -> "Regression":
        """Lay out the rows that this structure came from. `tilt` is `Scaling.tilt`."""
        jitter, tilted = jitter_for(y), x @ tilt
        pieces = []
        for block, factors in zip(self.blocks, self.factors, strict=True):
            rows = block.rows(x)
            columns, values = pack(_block_design(x, block, rows))
            # Copies, since arrays that come from another process may be read-only.
            gram, conjugate = factors.gram.copy(), factors.conjugate.copy()
            problem = pose(columns, values, y[rows], jitter[rows], tilted[rows], gram, conjugate)
            pieces.append((rows, problem))
        return Regression(self, pieces)


@dataclass(frozen=True)
class Regression:
    """A scaled sample, ready to be solved under any weights."""

    structure: Structure
    pieces: list[tuple[Indices, Problem]]

    def solve(self, weights: Floats, taus: Floats, guesses: Floats | None = None) -> Solution:
        """The fits at ascending `taus` under `weights` (n,), starting near `guesses` (p, T)."""
        structure = self.structure
        width = len(structure.mixing)
        mixed = None if guesses is None else structure.mixing @ guesses
        coefficients, lost, solved = np.zeros((width, len(taus))), [], True
        for block, (rows, problem) in zip(structure.blocks, self.pieces, strict=True):
            own = weights[rows]
            own /= own.mean() or 1.0
            start = None if mixed is None else mixed[block.columns]
            part, _ = walk_taus(problem, own, weighted_sums(problem, own), np.array(taus), start)
            coefficients[block.columns] = part.coefficients
            lost.append(structure.unmixing[:, block.columns] @ part.lost)
            solved &= part.solved
        return Solution(structure.unmixing @ coefficients, np.hstack(lost), solved)
