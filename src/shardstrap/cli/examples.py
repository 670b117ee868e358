"""``shardstrap example``: data and a config to start from."""

from __future__ import annotations

import re
import shlex
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shardstrap.engine.weights.resampling import Resampling
from shardstrap.errors import OptionError, StorageError, suggestion
from shardstrap.methods.examples import Example, r_dataset
from shardstrap.methods.registry import examples
from shardstrap.methods.regression import regression
from shardstrap.storage import Location

if TYPE_CHECKING:
    from pathlib import Path


def _scored_loans() -> pd.DataFrame:
    raw = r_dataset("modeldata", "lending_club")
    loans = raw[["int_rate", "inq_last_6mths", "open_il_12m", "all_util"]].assign(
        loan=raw.index + 1,
        sample=np.where(raw.index % 2, "holdout", "development"),
        term=raw["term"].str.removeprefix("term_").astype(int),
        default=(raw["Class"] == "bad").astype(int),
    )
    fit = regression(
        loans,
        "default ~ int_rate + inq_last_6mths + term",
        model="logit",
        where="sample == 'development'",
        resampling=Resampling(draws=2),
    )
    slopes = fit.tables["coefficients"].set_index("term")["estimate"]
    index = slopes.iloc[0] + loans[slopes.index[1:]] @ slopes.iloc[1:]
    return loans.assign(pd=(1 / (1 + np.exp(-index))).round(6))


def all_examples() -> dict[str, Example]:
    """Return the examples by name. The folder configs/ has a copy of each one's config."""
    nightly = resources.files("shardstrap.cli").joinpath("nightly.toml").read_text("utf-8")
    description = "A credit score's ranking and calibration, with alarms, to run every night"
    return examples() | {"nightly": Example(description, _scored_loans, nightly)}


def list_examples() -> str:
    """Return the examples' names and descriptions."""
    described = {name: example.description for name, example in all_examples().items()}
    width = max(map(len, described))
    lines = [f"{name:{width}}  {description}" for name, description in described.items()]
    return "\n".join([*lines, "", "Write one with: shardstrap example NAME DIR"])


def write_example(name: str, folder: Path, *, force: bool) -> str:
    """Write an example's files, and return what to tell the user."""
    known = all_examples()
    if name not in known:
        raise OptionError(
            f"There is no example {name!r}.{suggestion(name, known)} "
            f"Choose from {', '.join(known)}."
        )
    config = known[name].config
    (data,) = set(re.findall(r'^path = "(.+)"', config, re.MULTILINE))
    files = {folder / data: known[name].data().to_csv(index=False, lineterminator="\n")}
    files[folder / f"{name}.toml"] = config
    for path, text in files.items():
        target = Location(path)
        if not force and target.exists() and target.read_bytes() != text.encode():
            raise StorageError(
                f"{path} exists and differs from the example's, so nothing was written. "
                "Choose another folder, or pass --force to replace it."
            )
    for path, text in files.items():
        Location(path).write_bytes(text.encode())
    command = ["shardstrap", "run", str(folder / f"{name}.toml"), "--out", str(folder / "results")]
    if name == "nightly":
        command += ["--history", str(folder / "history")]
    return f"Wrote {', '.join(map(str, files))}. Run it with:\n\n  {shlex.join(command)}"
