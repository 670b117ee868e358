"""A small result that needs no fitting, for tests of storage, display and reports."""

import numpy as np
import pandas as pd

from shardstrap.results.figures import add_legend, draw_band, new_figure
from shardstrap.results.result import Curve, Result

KEYS = {"average": ("term",), "sorted": ("u",)}


class ToyResult(Result):
    method = "toy"
    title = "Toy effects"
    keys = KEYS
    headline_table = "average"
    curve = Curve("sorted", "u")

    def sentence(self):
        row = self.tables["average"].iloc[0]
        return f"The effect of {row['term']} is {row['estimate']:.2f}."

    def figures(self):
        return {}


class DrawnResult(ToyResult):
    def figures(self):
        term = self.tables["average"]["term"].iloc[0]
        figure, axes = new_figure(title=term, xlabel=term, ylabel=term)
        draw_band(axes, self.tables["sorted"], "u", label=term, level=0.9)
        add_legend(figure)
        return {"sorted": figure}


def toy_result(shift=0.0, *, term="x", kind=ToyResult, **fields):
    u = np.arange(1, 10) * 0.1
    curve = pd.DataFrame({"u": u, "estimate": u + shift, "std_error": 0.05})
    curve = curve.assign(
        lower=u + shift - 0.1,
        upper=u + shift + 0.1,
        band_lower=u + shift - 0.2,
        band_upper=u + shift + 0.2,
    )
    average = pd.DataFrame(
        {
            "term": [term],
            "estimate": [0.5 + shift],
            "std_error": [0.05],
            "lower": [0.4 + shift],
            "upper": [0.6 + shift],
        }
    )
    defaults = {
        "tables": {"average": average, "sorted": curve},
        "draws": {"sorted": np.random.default_rng(0).normal(u + shift, size=(20, 9))},
        "n": 1200,
    }
    return kind(**defaults | fields)
