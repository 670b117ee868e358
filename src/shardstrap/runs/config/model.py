"""A checked config: the calls that it stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from shardstrap.errors import OptionError
from shardstrap.runs.config.dates import fill_dates
from shardstrap.storage import Location

if TYPE_CHECKING:
    import datetime as dt
    from pathlib import Path

    from shardstrap.data.reading.source import Data
    from shardstrap.engine.compute import Compute
    from shardstrap.methods.analysis import Analysis
    from shardstrap.runs.checks import Check


@dataclass(frozen=True)
class Overrides:
    """What the command line puts in place of the file's settings. None leaves one as it is."""

    data: str | None = None
    draws: int | None = None
    executor: str | None = None
    address: str | None = None
    workers: int | None = None
    memory: str | None = None
    layout: str | None = None
    date: str | None = None
    #: If set, each analysis is calibrated with this many simulations in place of being run.
    simulations: int | None = None


@dataclass(frozen=True)
class Variant:
    """One call of a method. Without ``vary``, its `label`, `slug` and `vary` are empty."""

    name: str
    label: str
    slug: str
    vary: dict[str, str]
    analysis: Analysis[Any, Any]
    data: Data
    #: The method's options as the file has them, placeholders and all.
    written: dict[str, Any]

    @property
    def folder(self) -> str:
        """Where its result goes, relative to the output folder."""
        return f"{self.name}/variants/{self.slug}" if self.slug else self.name

    def __str__(self) -> str:
        return f"{self.name} ({self.label})" if self.label else self.name


@dataclass(frozen=True, repr=False)  # A repr would show the storage options.
class Config:
    """Everything that a run needs.

    Attributes
    ----------
    variants
        In the file's order, those of one analysis together.
    shown
        The file's values without secrets, for the manifest and the report.
    notes
        Warnings about how the file was read.
    """

    path: Path
    title: str
    date: dt.date
    variants: list[Variant]
    checks: list[Check]
    compute: Compute
    storage_options: dict[str, Any]
    overrides: Overrides
    shown: dict[str, Any]
    notes: list[str]

    def locate(self, url: str) -> Location:
        """Return the folder that --out or --history names on the run's date."""
        if not url:  # An unset shell variable must not mean "this folder".
            raise OptionError("--out and --history need a folder or URL, and one of them is empty.")
        return Location(fill_dates(url, self.date), self.storage_options)
