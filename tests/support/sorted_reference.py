"""Sorted effects the plain, slow way, and data to try them on."""

import numpy as np
import pandas as pd

MORTGAGE = (
    "deny ~ black + p_irat + hse_inc + ccred + mcred + pubrec + ltv_med + ltv_high + denpmi"
    " + selfemp + single + hischl"
)
WIDE_WAGE = (
    "lnw ~ female*(ms + region + (educ + occ + ind)*(exp1 + exp2 + exp3 + exp4)"
    " + educ:occ + educ:ind)"
)
GRID = np.arange(2, 99) / 100


def simulate(n=400, seed=0):
    """Binary `t` and `s`, positive `dose`, text `arm` and `region`; outcomes `y` and `event`."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "t": rng.integers(0, 2, n),
            "s": rng.integers(0, 2, n),
            "w": rng.normal(size=n),
            "v": rng.uniform(size=n),
            "dose": rng.uniform(0.5, 3.0, n),
            "arm": rng.choice(["a", "b", "c"], n),
            "region": rng.choice(["north", "south", "west"], n),
            "weight": rng.uniform(0.5, 2.0, n),
            "firm": rng.integers(0, 40, n),
        }
    )
    index = frame.t * (0.5 + 0.8 * frame.w) + 0.4 * frame.dose * frame.v - 0.5
    frame["y"] = index + rng.normal(size=n)
    frame["event"] = (index + rng.logistic(size=n) > 0).astype(int)
    return frame


def quantiles(values, weights, probabilities):
    """The smallest values whose share of the weight reaches each probability."""
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    order = np.argsort(values[weights > 0])
    shares = np.cumsum(weights[weights > 0][order]) / weights.sum()
    return values[weights > 0][order][np.searchsorted(shares, np.asarray(probabilities) - 1e-12)]


def fit(frame, formula, model, weights=None):
    """A statsmodels fit, whose `predict` rebuilds the design from a changed frame."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    weights = np.ones(len(frame)) if weights is None else np.asarray(weights)
    frame, weights = frame[weights > 0], weights[weights > 0]
    if model == "ols":
        return smf.wls(formula, frame, weights=weights).fit()
    link = sm.families.links.Logit() if model == "logit" else sm.families.links.Probit()
    family = sm.families.Binomial(link)
    return smf.glm(formula, frame, family=family, freq_weights=weights).fit(method="newton")


def predict(fitted, frame, **changes):
    return np.asarray(fitted.predict(frame.assign(**changes)))


def groups(effects, weights, tail):
    """Whether each unit is in the lowest group, and whether in the highest."""
    low, high = quantiles(effects, weights, [tail, 1 - tail])
    return effects <= low, effects > high
