"""What every source of rows provides."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.needs import Needs, Role
from shardstrap.data.reading.cells import Spelling
from shardstrap.data.reading.options import Data
from shardstrap.data.reading.segments import Segment
from shardstrap.errors import DataError, OptionError

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
NUMBER_BYTES = 8
TEXT_BYTES = 32


class Source(ABC):
    """Rows with named columns.

    Attributes
    ----------
    description : str
        Names the source in messages and reports, without secrets.
    notes : list of str
        What was guessed or skipped in reading it.
    dtypes : dict
        The pandas types of the columns, if the source is a pandas or Dask DataFrame.
    index_names : list of str
        The names in such a DataFrame's index, which is not read.
    may_change : bool
        Whether two passes could read different rows unnoticed, so that each must be checked.
    provenance : dict
        What a result should record of the source, such as a table's snapshot.
    parsed : dict
        Cells that profiles with ``hold=True`` have read, by segment.
    """

    def __init__(self, columns: list[str], description: str, options: Data) -> None:
        if options.names and list(options.names) != columns[: len(options.names)]:
            raise OptionError(
                f"data.names is for text files and sheets, but {description} names its own columns."
            )
        self.columns = columns
        self.description = description
        self.options = options
        self.dtypes: dict[str, Any] = {}
        self.text_columns = frozenset(options.text)
        self.notes: list[str] = []
        self.index_names: list[str] = []
        self.may_change = True
        self.provenance: dict[str, Any] = {}
        self.parsed: dict[Any, Any] = {}

    def roles(self, needs: Needs) -> dict[str, Role]:
        """The columns that an analysis reads and their uses, or the error for an absent one."""
        if self.index_names:
            known = [*self.columns, *self.index_names]
            for name in replace(needs, every_column=False).columns_to_read(known):
                if name in self.index_names:
                    raise DataError(
                        f"{name!r} is in the index of {self.description}, not among its columns. "
                        "Call reset_index() first."
                    )
        return needs.roles(self.columns)

    @property
    @abstractmethod
    def estimated_rows(self) -> int:
        """About how many rows there are."""

    @abstractmethod
    def row_bytes(self, columns: Sequence[str]) -> int:
        """About what one row of `columns` takes once parsed."""

    def memory_estimate(self, columns: Sequence[str]) -> int:
        """About what all rows of `columns` take once parsed, in bytes."""
        return self.estimated_rows * self.row_bytes(columns)

    @abstractmethod
    def segments(
        self,
        columns: Sequence[str],
        rows: int | None,
        where: Filter | None,
        run: Mapper,
        *,
        split_text: bool = True,
    ) -> list[Segment]:
        """The source in order, in segments of about `rows` rows where it can be split."""


def saved_categoricals(schema: Any) -> list[dict[str, Any]]:
    """What pandas recorded in an Arrow schema of each column that was categorical."""
    saved = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("columns", [])
    return [column for column in saved if column.get("pandas_type") == "categorical"]


def saved_factors(schema: Any) -> frozenset[str]:
    """The names of those columns."""
    return frozenset(column["field_name"] for column in saved_categoricals(schema))


def typed_spelling(options: Data) -> Spelling:
    """How to read the text cells of a format that has types of its own."""
    return Spelling(
        missing=tuple(map(str, options.missing)),
        decimal=options.decimal or ".",
        thousands=options.thousands,
        doubtful="" if options.decimal else ",",
        date_format=options.date_format,
    )
