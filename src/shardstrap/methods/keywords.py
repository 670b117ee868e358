"""Advice for a call whose arguments are misspelt, out of order, or belong in its settings."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import ParamSpec, TypeVar

from shardstrap.engine.compute import Compute
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import OptionError, suggestion

Parameters = ParamSpec("Parameters")
T = TypeVar("T")


class KeywordError(OptionError, TypeError):
    """A function cannot take these arguments. It is a TypeError too, like Python's own."""


def advising(function: Callable[Parameters, T]) -> Callable[Parameters, T]:
    """Decorate a method's public function."""
    signature = inspect.signature(function)
    known = signature.parameters
    positional = [name for name, each in known.items() if each.kind < each.VAR_POSITIONAL]
    required = [f"{name}=..." for name, each in known.items() if _is_required_keyword(each)]
    usage = f"Call it as ss.{function.__name__}({', '.join(positional + required)}, option=...)."

    @wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> T:
        for name in keywords:
            if name not in known:
                advice = _owner(name) or suggestion(name, known)
                advice = advice or f" Choose from {', '.join(known)}."
                raise KeywordError(f"{function.__name__}() has no option {name!r}.{advice}")
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise KeywordError(f"{function.__name__}(): {error}. {usage}") from None
        if len(arguments) > 1 and isinstance(arguments[0], str) and _is_table(arguments[1]):
            raise KeywordError(f"{function.__name__}() takes the data first. {usage}")
        return function(*arguments, **keywords)

    return checked


def _is_required_keyword(parameter: inspect.Parameter) -> bool:
    return parameter.kind == parameter.KEYWORD_ONLY and parameter.default is parameter.empty


def _is_table(value: object) -> bool:
    return hasattr(type(value), "columns")


def _owner(name: str) -> str:
    for settings in Resampling, Compute:
        if name in {field.name for field in fields(settings)}:
            return f" Pass it as {settings.__name__.lower()}=ss.{settings.__name__}({name}=...)."
    return ""
