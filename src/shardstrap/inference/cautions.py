"""Cautions: the notes which say that an interval, band or test should not be trusted."""

from collections.abc import Iterable, Sequence

from shardstrap.phrases import joined


class Caution(str):
    """A note that also goes into `Result.cautions`. Changing its text gives a plain note."""

    __slots__ = ()


def caution(cause: str, tables: Sequence[str], remedy: str, *, what: str = "intervals") -> Caution:
    """A caution in the one form that they all have.

    Parameters
    ----------
    cause
        A sentence with the figure that shows the problem.
    tables
        The tables concerned. An empty list stands for all.
    what
        What is in doubt in them, such as "bands" or "p-values".
    """
    where = joined([repr(name) for name in tables] or ["any table"])
    return Caution(f"{cause} Do not rely on the {what} in {where}. {remedy}")


def cautions_among(notes: Iterable[str]) -> list[str]:
    """The notes that are cautions, as plain text."""
    return list(dict.fromkeys(str(note) for note in notes if isinstance(note, Caution)))
