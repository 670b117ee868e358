"""Solving with every row at hand."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from shardstrap.arrays import Floats, Indices, dense
from shardstrap.models.quantile_regression.blocks import Block, find_blocks
from shardstrap.models.quantile_regression.kernels.packed_rows import (
    conjugate_directions,
    gram_matrix,
)
from shardstrap.models.quantile_regression.kernels.state import Problem, pose, weighted_sums
from shardstrap.models.quantile_regression.scaling import jitter_for, pack, pack_runs, run_order
from shardstrap.models.quantile_regression.walking import Solution, walk_taus


class _Factors(NamedTuple):
    is_sparse: bool
    in_runs: int  # how many of the block's first columns form runs of four
    gram: Floats
    conjugate: Floats


def _block_design(x: Any, block: Block, rows: Indices, *, is_sparse: bool) -> Any:
    if block.markers:
        x = x[rows]
    if not np.array_equal(block.columns, np.arange(x.shape[1])):
        x = x[:, block.columns]
    if is_sparse:
        return sparse.csr_array(x)
    return dense(x)


@dataclass(frozen=True)
class Structure:
    """What is worked out once about a scaled design of full rank. It holds no rows."""

    blocks: list[Block]
    factors: list[_Factors]
    mixing: Floats  # (p, p) from the design's coefficients to the blocks'
    unmixing: Floats

    @classmethod
    def of(cls, x: Any, weights: Floats) -> "Structure":
        """Study `x` (n, p) under `weights` (n,)."""
        blocks, mixing = find_blocks(x)
        factors = []
        for position, block in enumerate(blocks):
            rows = block.rows(x)
            design = _block_design(x, block, rows, is_sparse=sparse.issparse(x))
            longest = (design != 0).sum(axis=1).max()
            # A dense row is all runs, which take about a third of the time per entry.
            is_sparse = bool(3 * longest <= len(block.columns))
            design = _block_design(x, block, rows, is_sparse=is_sparse)
            order, in_runs = run_order(design)
            blocks[position] = replace(block, columns=block.columns[order])
            gram = gram_matrix(*pack(design), weights[rows] / weights[rows].mean(), len(order))
            gram = np.array(gram[np.ix_(order, order)], order="C")
            factors.append(_Factors(is_sparse, in_runs, gram, conjugate_directions(gram)))
        return cls(blocks, factors, mixing, np.asarray(np.linalg.inv(mixing), float))

    def regression(self, x: Any, y: Floats, tilt: Floats) -> "Regression":
        """Lay out the rows that this structure came from. `tilt` is `Scaling.tilt`."""
        jitter, tilted = jitter_for(y), x @ tilt
        pieces = []
        for block, factors in zip(self.blocks, self.factors, strict=True):
            rows = block.rows(x)
            design = _block_design(x, block, rows, is_sparse=factors.is_sparse)
            packed = pack_runs(design, factors.in_runs)
            # Copies, since arrays that come from another process may be read-only.
            gram, conjugate = factors.gram.copy(), factors.conjugate.copy()
            problem = pose(*packed, y[rows], jitter[rows], tilted[rows], gram, conjugate)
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
            part, _ = walk_taus(problem, own, weighted_sums(problem, own), taus, start)
            coefficients[block.columns] = part.coefficients
            lost.append(structure.unmixing[:, block.columns] @ part.lost)
            solved &= part.solved
        return Solution(structure.unmixing @ coefficients, np.hstack(lost), solved)
