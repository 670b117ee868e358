"""Counts and lists as messages write them."""

from collections.abc import Sequence


def counted(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun: "1 check", "2 checks"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def joined(items: Sequence[str]) -> str:
    """Return one or more items as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
