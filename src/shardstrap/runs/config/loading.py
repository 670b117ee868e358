"""From a config's values to calls. All that can be checked without the data is checked here."""

from __future__ import annotations

import inspect
import os
import re
import unicodedata
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shardstrap import limits
from shardstrap.data.reading.source import Data
from shardstrap.engine.compute import Compute
from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import OptionError, ShardstrapError, suggestion
from shardstrap.methods.calibrate.analysis import Calibration
from shardstrap.methods.registry import analysis_type
from shardstrap.runs.checks import Check
from shardstrap.runs.config.dates import fill_dates, parse_date
from shardstrap.runs.config.model import Config, Overrides, Variant
from shardstrap.runs.config.text import read_toml
from shardstrap.runs.config.variants import SECTIONS, Choice, expand
from shardstrap.runs.health import DATA_TABLE
from shardstrap.runs.manifest import RESERVED_NAMES
from shardstrap.storage import redact

if TYPE_CHECKING:
    import datetime as dt
    from collections.abc import Callable, Collection, Iterator

_TOP_LEVEL = ("title", "data", "resampling", "compute", "storage_options", "analysis", "check")
_ANALYSIS_KEYS = ("name", "method", "vary", *SECTIONS)
_FILTERS = ("where", "population", "train", "segments", "statistics")
_SETTINGS: dict[str, Callable[..., object]] = {
    "data": Data,
    "resampling": Resampling,
    "compute": Compute,
}
_NAME = re.compile(r"\w([\w .-]{0,78}\w)?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_DEEPEST = 8


def load_config(path: str | os.PathLike[str], overrides: Overrides | None = None) -> Config:
    """Read and check a config file."""
    values, notes = read_toml(Path(path))
    return build_config(values, Path(path), overrides or Overrides(), notes)


def load_storage_options(path: Path) -> dict[str, Any]:
    """Read only the [storage_options] of a config file."""
    return _table(read_toml(path)[0], "storage_options")


def build_config(
    values: dict[str, Any], path: Path, overrides: Overrides, notes: Collection[str] = ()
) -> Config:
    """Check a config's values. Relative paths in them start at the folder of ``path``."""
    date, folder = parse_date(overrides.date), path.absolute().parent
    if overrides.draws is not None:
        Resampling(draws=overrides.draws)  # Its error is no fault of the file's.
    with _within(path.name):
        _check_depth(values)
        _check_keys(values, _TOP_LEVEL)
        storage_options = _table(values, "storage_options")
        title = values.get("title", path.stem)
        if not isinstance(title, str):
            raise OptionError("title must be text.")
    try:
        shared = {name: _settings(values, name) for name in SECTIONS}
        with _within("[resampling]"):
            Resampling(**_unset(shared["resampling"]))
        variants = _variants(values, shared, folder, date, overrides)
        compute = _compute(_settings(values, "compute"), folder, date, overrides)
        checks = _checks(values, variants, date)
        if (count := overrides.simulations) is not None:
            variants = [replace(v, analysis=Calibration(v.analysis, count)) for v in variants]
            checks = []  # They judge the analyses' own tables.
    except ShardstrapError as error:
        raise OptionError(redact(f"{path.name}: {error}", storage_options)) from None
    public = {key: value for key, value in values.items() if key != "storage_options"}
    return Config(
        path=path,
        title=title.strip() or path.stem,
        date=date,
        variants=variants,
        checks=checks,
        compute=compute,
        storage_options=storage_options,
        overrides=overrides,
        shown=_map_text(public, lambda text: redact(text, storage_options)),
        notes=list(notes),
    )


def _variants(
    values: dict[str, Any],
    shared: dict[str, dict[str, Any]],
    folder: Path,
    date: dt.date,
    overrides: Overrides,
) -> list[Variant]:
    entries = _entries(values, "analysis")
    if not entries:
        raise OptionError(
            "There is no [[analysis]]. Add one, or see a config that works: "
            "shardstrap example mortgage DIR"
        )
    variants: list[Variant] = []
    names: set[str] = set()
    shared_path_used = False
    for number, entry in enumerate(entries, 1):
        with _within(f"analysis {entry.get('name', number)!r}"):
            method = _method(entry)
            name = _name(entry.get("name", method), names)
            choices = expand(entry.get("vary", {}))
            if len(variants) + len(choices) > limits.MAX_VARIANTS:
                raise OptionError(
                    f"The config has over {limits.MAX_VARIANTS:,} analyses and variants, which "
                    "is the limit. Split it in two."
                )
            for choice in choices:
                with _within(choice.label and f"variant {choice.label}"):
                    options, own = _apply(entry, choice)
                    shared_path_used |= "path" not in own["data"]
                    data = _data(shared["data"], own["data"], folder, date, overrides)
                    resampling = _unset(shared["resampling"] | own["resampling"])
                    if overrides.draws is not None:
                        resampling["draws"] = overrides.draws
                    kind = analysis_type(method)
                    parsed = kind.options_type.parse(**_options(options, method, date))
                    analysis = kind(parsed, Resampling(**resampling))
                variants.append(
                    Variant(name, choice.label, choice.slug, choice.names, analysis, data, options)
                )
    if overrides.data is not None and not shared_path_used:
        raise OptionError(
            "--data replaces the path in [data], but every analysis has a path of its own. "
            "Leave --data out, or edit the config."
        )
    return variants


def _method(entry: dict[str, Any]) -> str:
    method = entry.get("method")
    if not isinstance(method, str):
        typo = next((key for key in entry if key != "method" and suggestion(key, ["method"])), None)
        hint = f" Is {typo!r} a slip for it?" if typo else ""
        raise OptionError(f'It needs a method, as in method = "sorted_effects".{hint}')
    if method == "bootstrap":
        raise OptionError(
            "The method 'bootstrap' takes a Python function, and a config never runs code. "
            "Call shardstrap.bootstrap from Python; for data larger than memory, write the "
            "statistic as shardstrap.Folds (docs/methods/bootstrap.md)."
        )
    if method == "calibrate":
        raise OptionError("Name the method to be calibrated, and run: shardstrap calibrate CONFIG")
    analysis_type(method)
    return method


def _name(name: object, taken: set[str]) -> str:
    name = _composed(name)
    if not isinstance(name, str) or not _NAME.fullmatch(name) or len(name.encode()) > 200:
        raise OptionError(
            "Its name becomes a folder, so it must be up to 80 letters, digits and underscores, "
            "with spaces, dots or hyphens only between them."
        )
    if name.casefold() in RESERVED_NAMES or _WINDOWS_DEVICE.fullmatch(name):
        raise OptionError(f"The name {name!r} is kept for another file. Choose another.")
    if name.casefold() in taken:  # Case alone does not tell folders apart on Windows and macOS.
        raise OptionError(f"Two analyses are named {name!r}. Give each a name of its own.")
    taken.add(name.casefold())
    return name


def _composed(name: object) -> object:
    """An accent may be typed as a character of its own, as macOS does in names."""
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def _apply(
    entry: dict[str, Any], choice: Choice
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return a variant's method options, and what it overrides in [data] and [resampling]."""
    options = {key: value for key, value in entry.items() if key not in _ANALYSIS_KEYS}
    own = {section: _settings(entry, section) for section in SECTIONS}
    for key, value in choice.values.items():
        section, dot, inner = key.partition(".")
        if dot and section in SECTIONS:
            own[section] |= _settings({section: {inner: value}}, section)
        else:
            options[key] = value
    return options, own


def options_on(variant: Variant, date: dt.date) -> dict[str, Any]:
    """Return a variant's options as a manifest holds them, with another date in placeholders."""
    analysis = variant.analysis
    if isinstance(analysis, Calibration):
        return analysis.identity()
    options = _options(variant.written, analysis.result_type.method, date)
    return type(analysis)(analysis.options_type.parse(**options), analysis.resampling).identity()


def _options(options: dict[str, Any], method: str, date: dt.date) -> dict[str, Any]:
    known = analysis_type(method).options_type.model_fields
    _check_keys(options, [*known, *_ANALYSIS_KEYS])
    return {
        key: _map_text(value, lambda text: fill_dates(text, date)) if key in _FILTERS else value
        for key, value in _unset(options).items()
    }


def _data(
    shared: dict[str, Any], own: dict[str, Any], folder: Path, date: dt.date, overrides: Overrides
) -> Data:
    settings = shared | own
    if overrides.data is not None and "path" not in own:
        settings["path"], folder = overrides.data, Path.cwd()
    if "path" not in settings:
        raise OptionError('It has no data. Add path = "..." under [data], or pass --data.')
    if isinstance(path := settings.pop("path"), list):
        return Data([_resolve("path", each, folder, date) for each in path], **settings)
    return Data(_resolve("path", path, folder, date), **settings)


def _compute(
    settings: dict[str, Any], folder: Path, date: dt.date, overrides: Overrides
) -> Compute:
    given = {
        key: value
        for key, value in asdict(overrides).items()
        if value is not None and key in _keys("compute")
    }
    if given.get("executor", settings.get("executor")) != settings.get("executor"):
        settings.pop("address", None)  # It is the address of another kind of cluster.
    for key in {"checkpoint", "scratch"} & set(settings):
        settings[key] = _resolve(key, settings[key], folder, date)
    return Compute(**settings | given)


def _checks(values: dict[str, Any], variants: list[Variant], date: dt.date) -> list[Check]:
    entries = _entries(values, "check")
    if len(entries) > limits.MAX_CHECKS:
        raise OptionError(f"It has {len(entries):,} checks; the limit is {limits.MAX_CHECKS:,}.")
    result_types = {variant.name: variant.analysis.result_type for variant in variants}
    checks = []
    for number, entry in enumerate(entries, 1):
        with _within(f"check {number}"):
            _check_keys(entry, inspect.signature(Check).parameters)
            only = variants[0].name if len(result_types) == 1 else None
            name = _composed(entry.get("analysis", only))
            if not isinstance(name, str) or name not in result_types:
                problem = "It names no analysis" if name is None else f"{name!r} is no analysis"
                raise OptionError(
                    f"{problem}.{suggestion(str(name), result_types)} "
                    f"Set analysis to one of: {', '.join(result_types)}."
                )
            filled = {"table": result_types[name].headline_table, **entry, "analysis": name}
            for key in "where", "against":
                if isinstance(entry.get(key), str):
                    filled[key] = fill_dates(entry[key], date)
            check = Check(**filled)
            if check.table not in (tables := [*result_types[name].keys, DATA_TABLE]):
                raise OptionError(
                    f"{name!r} has no table {check.table!r}.{suggestion(check.table, tables)} "
                    f"Choose from {', '.join(tables)}."
                )
            checks.append(check)
    return checks


def _resolve(key: str, path: object, folder: Path, date: dt.date) -> str:
    if not isinstance(path, str) or not path.strip():
        raise OptionError(f"{key} must be a path or URL in quotes.")
    if not path.replace("\u00a0", " ").isprintable():
        raise OptionError(
            f"{key} has a control character: in double quotes, \\n and \\t are escapes. "
            "Write the path with / or in 'single quotes'."
        )
    path = fill_dates(path, date)
    if "://" in path:
        return path
    if os.sep == "/" and not os.path.lexists(folder / path):
        path = path.replace("\\", "/")  # The config was written on Windows.
    return os.path.join(folder, os.path.expanduser(path))


def _settings(values: dict[str, Any], section: str) -> dict[str, Any]:
    """Return a copy of [data], [resampling] or [compute], its keys checked."""
    if section == "data" and isinstance(values.get(section), str):
        return {"path": values[section]}
    settings = _table(values, section)
    with _within(f"[{section}]"):
        _check_keys(settings, _keys(section))
    return settings


def _keys(section: str) -> list[str]:
    return list(inspect.signature(_SETTINGS[section]).parameters)


def _check_keys(table: dict[str, Any], known: Collection[str]) -> None:
    homes = {key: f"under [{section}]" for section in _SETTINGS for key in _keys(section)}
    homes |= dict.fromkeys(("where", "weights", "level", "method"), "in an [[analysis]]")
    homes |= {"storage_options": "in a table of its own, [storage_options]"}
    homes |= {"title": "at the top of the file, before any table"}
    for key in table:
        if key not in known:
            hint = f" It belongs {homes[key]}." if key in homes else suggestion(key, known)
            hint = hint or f" Choose from {', '.join(known)}."
            raise OptionError(f"There is no key {key!r} here.{hint}")


def _table(values: dict[str, Any], name: str) -> dict[str, Any]:
    table = values.get(name, {})
    if not isinstance(table, dict):
        raise OptionError(f"{name} must be a table: write [{name}], and its keys below it.")
    return dict(table)


def _entries(values: dict[str, Any], name: str) -> list[dict[str, Any]]:
    entries = values.get(name, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise OptionError(f"Start each {name} with double brackets: [[{name}]].")
    return entries


def _unset(values: dict[str, Any]) -> dict[str, Any]:
    """TOML has no null, so an empty string stands for an option left at its default."""
    return {key: value for key, value in values.items() if value != ""}


def _check_depth(value: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise OptionError(f"A value is nested over {_DEEPEST} deep, which no option needs.")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, depth + 1)


def _map_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _map_text(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_text(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Say in which part of the config an error arose."""
    try:
        yield
    except ShardstrapError as error:
        raise OptionError(f"{place}: {error}" if place else str(error)) from None
