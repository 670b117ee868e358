"""How a fit will be done, and what it takes: figures for the solver and for the planner."""

from math import ceil, sqrt

from shardstrap.models.fits import Cost

#: What the solver may hold when its caller names no budget.
DEFAULT_MEMORY = 2**30
#: Standard errors of the fit that a band of uncertain rows reaches to each side.
BAND_REACH = 5.0
#: Up to this many rows, sorting out the uncertain ones saves nothing.
_FEW_ROWS = 100_000


def held_row_bytes(entries: float) -> int:
    """Bytes for a gathered row with so many entries, counting the copies made on the way."""
    return int(48 * entries) + 160


def band_rows(spread: float, variance: float, columns: int) -> float:
    """Rows whose side of the fit is in doubt when each row's score has this variance.

    `spread` is the sum of the square roots of the leverages, at most sqrt(n p).
    """
    return 2 * BAND_REACH * spread * sqrt(variance) + 20 * columns


def takes_every_row(n: int, columns: int, entries: float, taus: int, memory: int) -> bool:
    """Whether to gather all rows: they must be few, or mostly uncertain at some tau, and fit."""
    uncertain = taus * band_rows(sqrt(n * columns), 0.2, columns)
    return (n <= _FEW_ROWS or uncertain >= n) and n * held_row_bytes(entries) <= memory // 2


def quantile_cost(n: int, columns: int, taus: int, *, row_bytes: float | None = None) -> Cost:
    """Project the memory and passes of the process and its refits, under `DEFAULT_MEMORY`.

    Parameters
    ----------
    n, columns, taus
        The numbers of rows, design columns and taus.
    row_bytes
        Bytes in a row of the design, if it is sparse.

    Examples
    --------
    >>> quantile_cost(10_000_000, 10, 3).passes
    2
    """
    entries = columns if row_bytes is None else min(columns, row_bytes / 8)
    matrices, fits = 64 * columns**2, 32 * columns * taus
    if takes_every_row(n, columns, entries, taus, DEFAULT_MEMORY):
        # About a second of work a block hides its set-up and keeps the workers evenly loaded.
        work = (taus + 4) * (n * entries + 10 * columns**3)
        block = max(4, min(32, int(1e10 // max(work, 1))))
        return Cost(16 * n + fits, n * held_row_bytes(entries) + matrices, 1, 3, block)
    block = 32
    band = min(n, band_rows(sqrt(n * columns), 0.25, columns))
    band_bytes = band * (held_row_bytes(entries) + 24 * block)
    at_once = max(1, min(taus, int(DEFAULT_MEMORY / 2 // band_bytes)))
    held, batches = int(min(n, at_once * band)), ceil(taus / at_once)
    fixed = held * held_row_bytes(entries) + matrices
    return Cost(24 * held + 2 * fits, fixed, batches + 1, 8 + 3 * batches, block)
