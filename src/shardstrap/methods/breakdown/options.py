"""The options of a breakdown analysis."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from shardstrap.errors import OptionError
from shardstrap.limits import MAX_DRAWS
from shardstrap.methods.options import Names, OpenUnitGrid, Options, UnitGrid

# Most conclusions break down at a small c, so the grid is finest there.
DEFAULT_C = tuple(
    thousandths / 1000
    for start, stop, by in ((0, 100, 5), (100, 300, 10), (300, 500, 25), (500, 1001, 100))
    for thousandths in range(start, stop, by)
)
DEFAULT_T = (0.0, 0.25, 0.5, 0.75, 1.0)
DEFAULT_SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
DEFAULT_TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)
DEFAULT_STEP = 2.0
DEFAULT_SIMULATIONS = 500
DEFAULT_SMOOTHING = 200.0
#: The multiples of 1/sqrt(n) that the paper tries.
AUTO_STEPS = (0.5, 1.0, 1.5, 2.0, 4.0, 6.0, 8.0, 10.0)

_NEED_DISTRIBUTIONS = (
    *("t", "taus", "shares", "max_share", "z", "joint", "ranks"),
    *("step", "simulations", "band", "smoothing"),
)


def _step(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value != "auto" and not (is_number and 0.01 <= value <= 1000):
        raise ValueError('it should be "auto" or a multiple of 1/sqrt(n) from 0.01 to 1000, like 2')
    return value


class BreakdownOptions(Options):
    """See `shardstrap.breakdown` for what each option means."""

    outcome: str
    treatment: str
    treated: bool | int | float | str | None = None
    cells: Names | None = None
    covariates: Names | None = None
    interactions: bool = False
    support: tuple[float, float] | None = None
    c: UnitGrid | None = None
    t: UnitGrid = DEFAULT_T
    taus: OpenUnitGrid = DEFAULT_TAUS
    shares: UnitGrid = DEFAULT_SHARES
    max_share: float | None = Field(default=None, gt=0, le=1)
    z: float = 0.0
    ate_threshold: float = 0.0
    direction: Literal["at_least", "at_most"] = "at_least"
    joint: Literal["and", "or"] | None = None
    ranks: Literal["marginal", "conditional"] = "marginal"
    step: Annotated[float | Literal["auto"], BeforeValidator(_step)] = DEFAULT_STEP
    simulations: int = Field(default=DEFAULT_SIMULATIONS, ge=1, le=MAX_DRAWS)
    band: Literal["min_area", "constant", "smooth"] = "min_area"
    smoothing: float = Field(default=DEFAULT_SMOOTHING, ge=1, le=1e9)

    @property
    def grid(self) -> tuple[float, ...]:
        """The values of c."""
        return self.c or DEFAULT_C

    @property
    def controls(self) -> tuple[str, ...]:
        """The columns conditioned on, whether as cells or through a model."""
        return self.cells or self.covariates or ()

    @property
    def at_least(self) -> bool:
        """Whether the conclusions are that the effect and the share are at least something."""
        return self.direction == "at_least"

    @property
    def conditional(self) -> bool:
        """Whether ranks are kept within each cell, and there are cells."""
        return self.ranks == "conditional" and bool(self.cells)

    @property
    def fixed_step(self) -> float:
        """The step of everything but an automatically chosen band."""
        return DEFAULT_STEP if self.step == "auto" else self.step

    @property
    def band_level(self) -> float:
        """The level of each part of the band. A joint conclusion's two parts share the risk."""
        return self.level if self.joint is None else (1 + self.level) / 2

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.cells and self.covariates:
            raise OptionError(
                "Give cells or covariates, not both. Discrete columns may be among the "
                "covariates, which give average effects only; cells also give frontiers."
            )
        columns = [self.outcome, self.treatment, *self.controls]
        for name in columns:
            if columns.count(name) > 1:
                raise OptionError(
                    f"The column {name!r} is named twice among the outcome, the treatment and "
                    "the cells or covariates. Name each column once."
                )
        unchanged = self.at_default()
        unused = [name for name in _NEED_DISTRIBUTIONS if name not in unchanged]
        if self.covariates and unused:
            raise OptionError(
                f"With covariates only the average effects are bounded, so {unused[0]!r} has no "
                "use. Remove it, or group the covariates into a few values and pass them as cells."
            )
        if self.interactions and not self.covariates:
            raise OptionError(
                "interactions applies to covariates only: cells let the effect differ already. "
                "Give covariates, or remove it."
            )
        if self.support is not None and self.support[0] >= self.support[1]:
            raise OptionError(
                "support is the lowest and then the highest outcome possible, such as (0, 100), "
                f"not ({self.support[0]:g}, {self.support[1]:g})."
            )
        if self.max_share is not None and not (self.at_least and self.max_share > self.shares[-1]):
            raise OptionError(
                'max_share is the top of the conclusion "between a share and max_share gain". '
                'It must exceed every one of shares, with direction="at_least".'
            )
        if self.band == "smooth" and self.step == "auto":
            raise OptionError(
                'The smooth band uses the ordinary bootstrap, so step="auto" has nothing to '
                "choose. Remove one of the two options."
            )
        if "smoothing" not in unchanged and self.band != "smooth":
            raise OptionError('smoothing applies to band="smooth" only. Set that, or remove it.')
        if "simulations" not in unchanged and self.step != "auto":
            raise OptionError('simulations applies to step="auto" only. Set that, or remove it.')
        return self
