"""The options of `iv_frechet`, and the checks that need no data."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from shardstrap.errors import OptionError
from shardstrap.limits import MAX_GRID_POINTS
from shardstrap.methods.options import Names, OpenUnitGrid, Options

DEFAULT_GRID = tuple(step / 20 for step in range(1, 20))
INTERCEPT = "Intercept"

Interpolation = bool | Literal["hazen"]


def _undotted(value: Any) -> Any:
    """TOML reads the bare key in `0.05 = "p5"` as a table "0" with a key "05"."""
    if isinstance(value, dict) and isinstance(value.get("0"), dict):
        rest = {key: column for key, column in value.items() if key != "0"}
        return {**rest, **{f"0.{digits}": column for digits, column in value["0"].items()}}
    return value


def _by_level(columns: dict[float, str]) -> dict[float, str]:
    if not 1 <= len(columns) <= MAX_GRID_POINTS:
        raise ValueError(f"it needs from 1 to {MAX_GRID_POINTS:,} quantile levels")
    return {_tidy(u): column for u, column in sorted(columns.items())}


def _tidy(u: float) -> float:
    """Drop the rounding error of np.arange(0.05, 1, 0.05), so that levels can be looked up."""
    return float(f"{u:.13g}")


def _one_column(value: Any) -> Any:
    if isinstance(value, list | tuple):
        raise ValueError("it is one column. For groups such as county x year, make one of both")
    return value


QuantileColumns = Annotated[
    dict[Annotated[float, Field(gt=0, lt=1)], str],
    BeforeValidator(_undotted),
    AfterValidator(_by_level),
]


class IVFrechetOptions(Options):
    """See `shardstrap.iv_frechet`."""

    outcome: str | None = None
    group: Annotated[str | None, BeforeValidator(_one_column)] = None
    quantile_columns: QuantileColumns | None = None
    endog: Names = ()
    instruments: Names = ()
    exog: Names = ()
    absorb: Names = ()
    grid: OpenUnitGrid | None = None
    min_group_size: int = Field(default=1, ge=1, lt=2**63)
    individual_weights: str | None = None
    interpolate: Interpolation = False
    baseline: QuantileColumns | str | None = None
    individual: Names = ()
    direct: Literal["minimum_distance", "intercepts"] = "minimum_distance"
    projected_errors: Literal["residuals", "draws"] = "residuals"
    project: bool = True

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantile levels u at which everything is computed."""
        if self.grid is not None:
            return tuple(dict.fromkeys(_tidy(u) for u in self.grid))
        return tuple(self.quantile_columns or DEFAULT_GRID)

    @property
    def outcome_columns(self) -> list[str]:
        """The ready-made quantile columns on the grid; none with microdata."""
        return [self.quantile_columns[u] for u in self.levels] if self.quantile_columns else []

    @property
    def baseline_columns(self) -> list[str]:
        """The ready-made baseline columns on the grid, if there are any."""
        return [self.baseline[u] for u in self.levels] if isinstance(self.baseline, dict) else []

    @field_validator("interpolate", mode="before")
    @classmethod
    def _by_name(cls, value: Any) -> Any:
        named = value.lower() if isinstance(value, str) else value
        if isinstance(named, str) and named not in ("hazen", "true", "false"):
            raise ValueError("it should be False, True or 'hazen'")
        return named

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.quantile_columns is None:
            self._check_microdata()
        else:
            self._check_ready_made(self.quantile_columns)
        self._check_roles()
        return self

    def _check_microdata(self) -> None:
        if self.outcome is None or self.group is None:
            raise OptionError(
                "Give outcome and group for data with one row per individual, or "
                "quantile_columns={0.05: 'p5', ...} for data with one row per group."
            )
        if isinstance(self.baseline, dict):
            raise OptionError(
                "With one row per individual, baseline is the name of the column that holds each "
                "individual's starting level, and outcome is the individual's change."
            )
        if self.interpolate and self.individual_weights is not None:
            raise OptionError(
                "Interpolated quantiles have no weighted form in which a weight of 2 equals a "
                "repeated row. Remove interpolate or individual_weights."
            )
        if self.individual and self.baseline is not None:
            raise OptionError(
                "The decomposition is defined for outcomes in levels. Remove baseline or "
                "individual."
            )

    def _check_ready_made(self, columns: dict[float, str]) -> None:
        individual = ("outcome", "group", "min_group_size", "individual_weights", "interpolate")
        for name in (*individual, "individual"):
            if name not in self.at_default():
                raise OptionError(
                    f"{name} needs one row per individual, but quantile_columns says that each "
                    "row is a group. Remove one of the two."
                )
        if isinstance(self.baseline, str):
            raise OptionError(
                "With quantile_columns, baseline maps each level to the column of the starting "
                "quantile, as in baseline={0.05: 'p5_before', ...}."
            )
        for name, given in ("quantile_columns", columns), ("baseline", self.baseline):
            if given is not None and (absent := [u for u in self.levels if u not in given]):
                raise OptionError(
                    f"{name} has no column for the level {absent[0]:g}. Add one, or set grid to "
                    "levels that it has."
                )

    def _check_roles(self) -> None:
        if not self.endog and not self.exog:
            raise OptionError("There is no regressor. Name at least one column in endog or exog.")
        if self.instruments and not self.endog:
            raise OptionError(
                "There are instruments but no endog. Name the regressors that they instrument, or "
                "remove them for a Fréchet regression on exog alone."
            )
        if self.endog and not self.instruments:
            raise OptionError(
                f"There are too few instruments: none for {', '.join(map(repr, self.endog))}. "
                "Give at least one instrument for each endog column, or move it to exog."
            )
        regressors = (*self.endog, *self.exog)
        for roles, names in (
            ("endog and exog", regressors),
            (
                "instruments and exog (exog columns instrument themselves)",
                self.instruments + self.exog,
            ),
            ("endog, exog and individual", regressors + self.individual),
            ("absorb", self.absorb),
        ):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise OptionError(f"{repeated[0]!r} is listed twice in {roles}. List it once.")
        if INTERCEPT in regressors:
            raise OptionError(
                f"The intercept is always included. Remove or rename the column {INTERCEPT!r}."
            )
