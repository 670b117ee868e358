"""Running the command in this process, on a small data set with a known effect."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shardstrap.cli.main import main

CONFIG = """
[data]
path = "loans.csv"

[resampling]
draws = 24
seed = 1

[[analysis]]
name = "gap"
method = "sorted_effects"
formula = "y ~ d * x"
treatment = "d"
grid = [0.1, 0.3, 0.5, 0.9]
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def shardstrap(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(argument) for argument in arguments])
    assert "Traceback" not in err.getvalue()
    return Outcome(status, out.getvalue(), err.getvalue())


def loans(effect=1.0, rows=240):
    """The effect of d is `effect` + x / 2."""
    generator = np.random.default_rng(5)
    x, d = generator.normal(size=rows), generator.integers(2, size=rows)
    noise = generator.normal(scale=0.3, size=rows)
    return pd.DataFrame({"y": x + d * (effect + x / 2) + noise, "d": d, "x": x})


class Project:
    """A folder with loans.csv and run.toml."""

    def __init__(self, folder, extra=""):
        self.folder, self.config = folder, folder / "run.toml"
        self.out, self.history = folder / "out", folder / "history"
        self.write_config(CONFIG + extra)
        self.write_data()

    def write_config(self, text):
        self.config.write_text(text, encoding="utf-8")

    def write_data(self, effect=1.0, rows=240, name="loans.csv"):
        loans(effect, rows).to_csv(self.folder / name, index=False)

    def run(self, *options):
        return shardstrap("run", self.config, "--out", self.out, *options)

    def night(self, day):
        return self.run("--history", self.history, "--date", f"2025-03-{day:02}")

    def read(self, name):
        text = (self.out / name).read_text(encoding="utf-8")
        return json.loads(text) if name.endswith(".json") else text

    def variant(self, index=0):
        return self.read("manifest.json")["analyses"][0]["variants"][index]

    def files(self):
        paths = (path for path in self.out.rglob("*") if "checkpoints" not in path.parts)
        return {path: path.read_bytes() for path in paths if path.is_file()}
