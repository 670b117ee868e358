"""The table `coverage`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shardstrap.arrays import Floats
from shardstrap.inference.bands import pointwise_critical_value, standard_errors
from shardstrap.inference.shares import share_limits
from shardstrap.methods.calibrate.statistic import LEVELS, Claim
from shardstrap.results.tables import Table

#: The confidence of the intervals for coverage itself.
SIMULATION_LEVEL = 0.95


def coverage_table(claims: list[Claim], covered: Floats, level: float) -> tuple[Table, Floats]:
    """From (simulations, claims, 1 + levels) shares, the table and the coverage at each level."""
    count = (~np.isnan(covered[:, :, 0])).sum(axis=0)
    known = np.where(count > 0, count, np.nan)
    means = np.nansum(covered, axis=0) / known[:, None]
    error = standard_errors(covered[:, :, 0], "sd") / np.sqrt(known)
    reach = pointwise_critical_value(SIMULATION_LEVEL)
    lower, upper = share_limits(means[:, 0], error, reach, known)
    columns = {
        "table": [claim.table for claim in claims],
        "kind": [claim.kind for claim in claims],
        "estimate": means[:, 0],
        "std_error": error,
        "lower": lower,
        "upper": upper,
        "level_needed": [_level_needed(curve, level) for curve in means[:, 1:]],
        "failed": 1 - count / len(covered),
    }
    return Table(pd.DataFrame(columns), covered[:, :, 0]), means[:, 1:]


def _level_needed(coverage: Floats, wanted: float) -> float:
    """The lowest nominal level whose coverage reaches the wanted one, if any does."""
    reached = np.flatnonzero(coverage >= wanted - 1e-12)
    if not reached.size:
        return np.nan
    around = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(wanted, coverage[around], LEVELS[around]))
