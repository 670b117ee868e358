"""The options that all methods take, and how any method's options are checked."""

from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from shardstrap.errors import OptionError, ShardstrapError, suggestion
from shardstrap.limits import MAX_GRID_POINTS


def _plain(value: Any) -> Any:
    """NumPy and pandas values as the Python ones that a config file would give."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    return value


def _one_or_many(value: Any) -> Any:
    return (value,) if isinstance(value, str | int | float) else value


def _short(value: Any) -> Any:
    if hasattr(value, "__len__") and not isinstance(value, str) and len(value) > MAX_GRID_POINTS:
        raise ValueError(f"it has {len(value):,} points, and the limit is {MAX_GRID_POINTS:,}")
    return _one_or_many(value)


def _rising(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values:
        raise ValueError("it needs at least one value")
    return tuple(sorted(set(values)))


#: Column names. One name may be given without a list.
Names = Annotated[tuple[str, ...], BeforeValidator(_one_or_many)]
#: Finite numbers, sorted and without repeats. One may be given without a list.
Grid = Annotated[tuple[float, ...], BeforeValidator(_short), AfterValidator(_rising)]
#: A grid strictly between 0 and 1.
OpenUnitGrid = Annotated[
    tuple[Annotated[float, Field(gt=0, lt=1)], ...],
    BeforeValidator(_short),
    AfterValidator(_rising),
]
#: A grid from 0 to 1, ends included.
UnitGrid = Annotated[
    tuple[Annotated[float, Field(ge=0, le=1)], ...],
    BeforeValidator(_short),
    AfterValidator(_rising),
]


class Options(BaseModel):
    """A method's options. Their names are both the Python keywords and the config keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    where: str | None = None
    weights: str | None = None
    level: float = Field(default=0.95, gt=0, lt=1)

    @classmethod
    def parse(cls, /, **values: Any) -> Self:
        """Check the options, and raise one `OptionError` that lists what is wrong."""
        try:
            return cls(**{name: _plain(value) for name, value in values.items()})
        except ValidationError as error:
            # A union reports once for each of its members; the first is enough.
            problems: dict[object, str] = {}
            for detail in error.errors():
                problems.setdefault(detail["loc"][:1], cls._explain(dict(detail), values))
            raise OptionError("\n".join(problems.values())) from None

    def at_default(self) -> set[str]:
        """The names of the options that have their default value, given or not."""
        return {
            name
            for name, field in type(self).model_fields.items()
            if not field.is_required()
            and getattr(self, name) == field.get_default(call_default_factory=True)
        }

    @classmethod
    def _explain(cls, detail: dict[str, Any], values: dict[str, Any]) -> str:
        name = str(detail["loc"][0]) if detail["loc"] else ""
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, ShardstrapError) or (cause is not None and not name):
            return str(cause)
        if detail["type"] == "extra_forbidden":
            hint = (
                suggestion(name, cls.model_fields) or f" Choose from {', '.join(cls.model_fields)}."
            )
            return f"There is no option {name!r}.{hint}"
        if detail["type"] == "missing":
            return f"The option {name!r} is missing, or lacks a part. Add it."
        if isinstance(values.get(name), pd.Series) and detail["type"] == "string_type":
            return f"The option {name!r} cannot be a Series. Give the name of a column of the data."
        given, kind = repr(detail["input"]), type(values.get(name, detail["input"])).__name__
        given = given if len(given) <= 60 and "\n" not in given else f"this {kind}"
        reason = str(cause or detail["msg"].replace("Input should", "it should")).rstrip(".")
        hint = ""
        if detail["type"] == "literal_error":
            hint = suggestion(str(detail["input"]), detail["ctx"]["expected"].split("'")[1::2])
        elif name == "weights":
            hint = " Give the name of the column that holds the weights."
        elif name == "level":
            hint = " For 95% confidence, write 0.95."
        return f"The option {name!r} cannot be {given}: {reason}.{hint}"
