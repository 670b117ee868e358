"""The likelihood's limit, against a linear programme and a fit to the rows that remain."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, sparse

from shardstrap.errors import FitError
from shardstrap.models.glm.families import FAMILIES
from shardstrap.models.glm.fit import fit_model
from shardstrap.models.glm.separation import at_limit
from support.samples import sample_of, split, weights_of

PEERS = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
LEVELS = {"g": list("abcd"), "h": list("uvw")}


def table(n=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.choice(labels, n) for name, labels in LEVELS.items()})
    frame = frame.assign(x=rng.normal(size=n), d=rng.integers(0, 2, n))
    return frame.assign(y=1.0 * (frame.x / 2 + rng.logistic(size=n) > 0))


def fitted(frame, formula, model, layout=np.asarray):
    design = formulaic.model_matrix(formula, frame)
    x, y = design.to_numpy(float), frame.y.to_numpy()
    sample = split(sample_of(x=layout(x), y=y), 110)
    return x, y, sample, fit_model(sample, FAMILIES[model], terms=list(design), levels=LEVELS)


def levels_named(fit):
    return re.findall(r"(?:where|;) (.+?) \(\d+ rows?, always", fit.limit.note)


def separable(x, side):
    """The rows that some direction moves towards their outcome, while it moves none away."""
    n, p = x.shape
    solved = optimize.linprog(
        np.r_[np.zeros(p), -np.ones(n)],
        A_ub=sparse.hstack([-side[:, None] * x, sparse.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=sparse.hstack([x[side == 0], sparse.csr_array(((side == 0).sum(), n))]),
        b_eq=np.zeros((side == 0).sum()),
        bounds=[(None, None)] * p + [(0, 1)] * n,
    )
    return solved.x[p:] > 0.5


def check_limit(model, x, y, weights, coefficients):
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    family, index = FAMILIES[model], x @ coefficients
    exact = separable(x, family.side(y))
    assert (at_limit(index) == exact).all()
    assert (family.mean(index[exact]) == y[exact]).all()
    assert not family.score(index[exact], y[exact]).any()
    peer = sm.GLM(y[~exact], linalg.orth(x[~exact]), PEERS[model], freq_weights=weights[~exact])
    np.testing.assert_allclose(family.mean(index[~exact]), peer.fit(tol=1e-13).mu, atol=2e-7)


@pytest.mark.parametrize(
    ("model", "layout"),
    [("logit", sparse.csr_array), ("probit", np.asarray), ("poisson", np.asarray)],
)
@pytest.mark.parametrize(
    ("formula", "where", "named"),
    [
        ("x + g + h", "g == 'c'", ["g = c"]),
        ("x * g", "g == 'a'", ["g = a"]),
        ("x + g + h", "g == 'a' or h == 'w'", ["g = a", "h = w"]),
        ("x + g * h", "g == 'a' and h == 'u'", ["g = a and h = u"]),
        ("x + d * g", "g == 'b' and d == 0", ["d = 0 and g = b"]),
        ("x + I(d + 2019) + h", "d == 1", ["I(d + 2019) = 2020"]),
        ("I(x + 2020) + I((x + 2020)**2) + h", "h == 'u'", ["h = u"]),
    ],
)
def test_a_level_without_events_is_predicted_exactly_and_named(
    model, layout, formula, where, named
):
    frame = table()
    frame.loc[frame.eval(where), "y"] = 0
    x, y, sample, fit = fitted(frame, formula, model, layout)
    assert levels_named(fit) == named
    assert fit.limit.rows == frame.eval(where).sum()
    assert fit.diverging.any()
    assert "always 0" in fit.notes[-1]
    check_limit(model, x, y, np.ones(len(y)), fit.coefficients)
    block = sample.resampled("exponential", 0, range(3))
    refit = fit.refit(block)
    assert (refit.failures, refit.lost) == ([None] * 3, {})
    check_limit(model, x, y, weights_of(block)[:, 2], refit.coefficients[:, 2])


def test_only_the_coefficients_that_single_a_level_out_diverge():
    frame = table()
    frame.loc[frame.g == "a", "y"] = 1
    frame.loc[(frame.h == "v") & (frame.g != "a"), "y"] = 0
    x, y, _, fit = fitted(frame, "x + g + h", "logit")
    check_limit("logit", x, y, np.ones(len(y)), fit.coefficients)
    assert fit.diverging.tolist() == [True, False, True, True, True, True, False]
    assert levels_named(fit)[:2] == ["g = a", "g = b and h = v"]
    assert f"g = a ({(frame.g == 'a').sum()} rows, always 1)" in fit.notes[0]


@pytest.mark.parametrize("model", PEERS)
def test_replicates_reach_limits_of_their_own_whatever_their_block(model):
    frame = table(120, seed=2)
    frame.loc[frame.g == "b", "y"] = 0
    x, y, sample, fit = fitted(frame, "x + g * h", model)
    block = sample.resampled("multinomial", 1, range(10))
    refit = fit.refit(block)
    assert refit.failures == [None] * 10
    assert len(refit.lost) >= 2
    for weights, coefficients in zip(weights_of(block).T, refit.coefficients.T, strict=True):
        check_limit(model, x, y, weights, coefficients)
    r = min(refit.lost)
    alone = fit.refit(sample.resampled("multinomial", 1, [r])).coefficients[:, 0]
    np.testing.assert_allclose(alone, refit.coefficients[:, r], atol=1e-8)


def test_a_huge_value_inside_the_level_is_still_predicted_exactly():
    frame = table()
    frame.loc[frame.g == "c", "y"] = 0
    frame.loc[frame.g.eq("c").idxmax(), "x"] = 1e6
    x, y, _, fit = fitted(frame, "x + g", "logit")
    check_limit("logit", x, y, np.ones(len(y)), fit.coefficients)


def test_a_level_does_not_hide_separation_by_a_continuous_column():
    frame = table()
    frame["y"] = 1.0 * ((frame.x > 0) & (frame.g != "c"))
    with pytest.raises(FitError, match=r"'x'.* predicts the outcome"):
        fitted(frame, "x + g", "logit")
