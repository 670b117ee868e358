"""The papers' two studies: race and mortgage denials, and the gender wage gap."""

import os
from pathlib import Path

import pandas as pd

from shardstrap.errors import DataError
from shardstrap.methods.examples import Example, r_dataset

_WAGE_FILE = "wage2015.csv.gz"


def mortgage_data() -> pd.DataFrame:
    """Boston mortgage applications in 1990 (Munnell et al. 1996), under the paper's names."""
    raw = r_dataset("AER", "HMDA")
    indicators = {
        "deny": "deny",
        "black": "afam",
        "pubrec": "phist",
        "denpmi": "insurance",
        "selfemp": "selfemp",
        "single": "single",
        "hischl": "hschool",
    }
    numbers = {
        "p_irat": "pirat",
        "hse_inc": "hirat",
        "loan_val": "lvrat",
        "ccred": "chist",
        "mcred": "mhist",
    }
    return pd.DataFrame(
        {
            **{name: (raw[source] == "yes").astype(int) for name, source in indicators.items()},
            **{name: raw[source] for name, source in numbers.items()},
            "ltv_med": raw["lvrat"].between(0.8, 0.95).astype(int),
            "ltv_high": (raw["lvrat"] > 0.95).astype(int),
        }
    )


def wage_data() -> pd.DataFrame:
    """The paper's extract of the March 2015 Current Population Survey."""
    folder = os.environ.get("SHARDSTRAP_DATA")
    if not folder or not (path := Path(folder) / _WAGE_FILE).is_file():
        raise DataError(
            f"The wage example needs {_WAGE_FILE} in the folder named by the variable "
            f"SHARDSTRAP_DATA, which {'has no such file' if folder else 'is not set'}. The data "
            "come with the R package SortedEffects. In R, run: install.packages('SortedEffects'); "
            "data(wage2015, package = 'SortedEffects'); "
            f"write.csv(wage2015, gzfile('{_WAGE_FILE}'), row.names = FALSE)"
        )
    return pd.read_csv(path)


_MORTGAGE = '''\
# Are black applicants more likely to be denied a mortgage, and which of them most?
# Boston, 1990. After Chernozhukov, Fernandez-Val and Luo, "The Sorted Effects Method" (2016).

[data]
path = "mortgage.csv"

[resampling]
draws = 500
seed = 1

[[analysis]]
name = "race"
method = "sorted_effects"
formula = """deny ~ black + p_irat + hse_inc + ccred + mcred + pubrec + ltv_med + ltv_high \\
    + denpmi + selfemp + single + hischl"""
treatment = "black"
model = "logit"
level = 0.9
tail = 0.05
sets = true
# The confidence sets are plotted for the first of these against the next two.
classify = [
    "p_irat", "ccred", "loan_val", "hse_inc", "deny", "black", "mcred", "pubrec", "ltv_med",
    "ltv_high", "denpmi", "selfemp", "single", "hischl",
]
'''

_WIDE = '''formula = """lnw ~ female * (ms + region \\
    + (educ + occ + ind) * (exp1 + exp2 + exp3 + exp4) + educ:occ + educ:ind)"""'''

_WAGE_OPTIONS = """\
method = "sorted_effects"
treatment = "female"
weights = "weight"
level = 0.9"""

_WAGE = f"""\
# The gender wage gap among women, United States, 2015. Figures and tables are numbered as in
# Chernozhukov, Fernandez-Val and Luo, "The Sorted Effects Method", Econometrica 86 (2018).
# The gap is negative, so the paper's "most affected" are the group called lowest here.
# "quantiles" solves 97 regressions with 332 columns in every draw: try --draws 50 first.

[data]
path = "wage.csv"

[resampling]
draws = 500
seed = 1

# Figure 1, left.
[[analysis]]
name = "mean"
{_WAGE_OPTIONS}
{_WIDE}
population = "female == 1"

# Figure 1, right; Figures 2 and 4; Tables 2 and 3. The three populations share their refits.
[[analysis]]
name = "quantiles"
{_WAGE_OPTIONS}
{_WIDE}
model = "quantile"
classify = ["exp1", "lnw", "ms", "educ", "region", "occ", "ind"]

[analysis.population]
women = "female == 1"
married = "female == 1 and ms == 'married'"
"never married" = "female == 1 and ms == 'nevermarried'"

# Figure 3: the gap at three unobserved ranks.
[[analysis]]
name = "ranks"
{_WAGE_OPTIONS}
{_WIDE}
model = "quantile"
vary = {{ taus = [0.1, 0.5, 0.9] }}

[analysis.population]
married = "female == 1 and ms == 'married'"
"never married" = "female == 1 and ms == 'nevermarried'"

# Figure 5, which uses the model without interactions among the controls.
[[analysis]]
name = "sets"
{_WAGE_OPTIONS}
formula = "lnw ~ female * (ms + region + educ + occ + ind + exp1 + exp2 + exp3 + exp4)"
population = "female == 1"
classify = ["exp1", "lnw", "ms"]
sets = true
"""

EXAMPLES = {
    "mortgage": Example(
        "Sorted effects of race on mortgage denial, Boston 1990", mortgage_data, _MORTGAGE
    ),
    "wage": Example(
        "Sorted effects of gender on wages, CPS 2015 (needs SHARDSTRAP_DATA)", wage_data, _WAGE
    ),
}
