"""Exact weighted quantile regression, for a whole grid of taus at once."""

from shardstrap.models.quantile_regression.arrays import solve_grouped_quantiles
from shardstrap.models.quantile_regression.cost import quantile_cost
from shardstrap.models.quantile_regression.process import QuantileFit, fit_quantile_process

__all__ = [
    "QuantileFit",
    "fit_quantile_process",
    "quantile_cost",
    "solve_grouped_quantiles",
]
