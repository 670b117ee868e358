"""Checks that `Resampling` and `Compute` share."""

from collections.abc import Sequence
from numbers import Integral

from shardstrap.errors import OptionError, suggestion


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or say why it is not one from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise OptionError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise OptionError(
            f"{name} must be one of {listed}, not {value!r}.{suggestion(str(value), choices)}"
        )
