"""The options of `bootstrap`."""

import re
from typing import Any, Literal

from pydantic import field_serializer, field_validator

from shardstrap.errors import OptionError
from shardstrap.methods.bootstrap.code import name_of
from shardstrap.methods.bootstrap.folds import Folds
from shardstrap.methods.options import Names, Options

_IMPORT_PATH = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


class BootstrapOptions(Options):
    """See `shardstrap.bootstrap`."""

    statistic: Any
    interval: Literal["percentile", "basic", "bca"] = "percentile"
    columns: Names | None = None

    @field_validator("statistic")
    @classmethod
    def _is_code(cls, value: Any) -> Any:
        named = isinstance(value, str) and _IMPORT_PATH.fullmatch(value)
        if not (named or callable(value) or isinstance(value, Folds)):
            given = repr(value) if isinstance(value, str) else f"of type {type(value).__name__}"
            raise OptionError(
                f"The statistic cannot be {given}. Give a function statistic(frame, weights), or "
                "name one as 'package.module:function'."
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
        return value if isinstance(value, str) else name_of(value)
