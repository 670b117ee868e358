"""The options of `bootstrap`."""

import inspect
from typing import Any, Literal

from pydantic import field_serializer, field_validator

from shardstrap.errors import OptionError
from shardstrap.methods.bootstrap.code import name_of
from shardstrap.methods.bootstrap.folds import Folds, accepts
from shardstrap.methods.options import Names, Options


class BootstrapOptions(Options):
    """See `shardstrap.bootstrap`."""

    statistic: Any
    interval: Literal["percentile", "basic", "bca"] = "percentile"
    columns: Names | None = None

    @field_validator("statistic")
    @classmethod
    def _is_code(cls, value: Any) -> Any:
        if inspect.isgeneratorfunction(value):
            raise OptionError("The statistic is a generator function. Put @ss.Folds above it.")
        if not (isinstance(value, Folds) or (callable(value) and accepts(value, 2))):
            raise OptionError(
                "The statistic must be a function of two arguments, (frame, weights). The rows "
                "are not resampled: each draw passes the same frame with new weights."
            )
        return value

    @field_validator("interval", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @field_validator("columns")
    @classmethod
    def _some(cls, value: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if value == ():
            raise ValueError("it needs at least one column; leave it out to read them all")
        return value and tuple(dict.fromkeys(value))

    @field_serializer("statistic")
    def _by_name(self, value: Any) -> str:
        return name_of(value)
