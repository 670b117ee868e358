"""Errors that the user can mend. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class ShardstrapError(Exception):
    """Base class of every error that the user can mend."""

    #: What the command line exits with: 2 for bad usage, config or data, 1 for a failed run.
    exit_status = 2


class OptionError(ShardstrapError, ValueError):
    """An option, config key, formula or filter is not valid."""


class DataError(ShardstrapError, ValueError):
    """The data cannot be read, or do not suit the analysis."""


class FitError(DataError):
    """A model has no estimate on these data."""


class PlanError(ShardstrapError):
    """The analysis does not fit the compute settings."""


class StorageError(ShardstrapError):
    """A file, folder or bucket cannot be read or written."""


class RunError(ShardstrapError):
    """The run started and could not finish."""

    exit_status = 1


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `name`, or "" if none is near."""
    by_folded = {str(candidate).strip().casefold(): candidate for candidate in known}
    nearest = get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
