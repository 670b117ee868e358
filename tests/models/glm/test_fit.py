"""Every family against statsmodels under the same weights."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

from shardstrap.errors import FitError
from shardstrap.models.glm.families import FAMILIES
from shardstrap.models.glm.fit import fit_model
from shardstrap.models.glm.index import linear_index
from support.samples import sample_of, split, weights_of

MODELS = ["ols", "logit", "probit"]
LAYOUTS = [np.asarray, sparse.csr_array]


def reference(model, x, y, weights, offset=None):
    offset = np.zeros(len(y)) if offset is None else offset
    x, y, offset, weights = (array[weights > 0] for array in (x, y, offset, weights))
    if model == "ols":
        return sm.WLS(y - offset, x, weights).fit()
    link = sm.families.links.Logit() if model == "logit" else sm.families.links.Probit()
    family = sm.families.Poisson() if model == "poisson" else sm.families.Binomial(link)
    glm = sm.GLM(y, x, family, offset=offset, freq_weights=weights)
    return glm.fit(glm.fit().params, method="newton", tol=1e-12, disp=False)


def inverse_information(fit):
    return fit.working.in_design_terms(fit.working.in_design_terms(fit.working_inverse).T)


def simulate(n=400, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, columns - 1)), rng.random(n) < 0.3])
    y = x[:, :3] @ [-0.4, 0.8, -0.5] + rng.logistic(size=n) > 0
    return x, y.astype(float)


def fit(model, x, y, **options):
    sample = sample_of(x=x, y=y, **options)
    terms = ["Intercept", *(f"x{j}" for j in range(1, x.shape[1]))]
    return sample, fit_model(sample, FAMILIES[model], terms=terms)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_the_fit_and_its_information_equal_statsmodels(model, layout):
    x, y = simulate()
    sampling = np.random.default_rng(1).gamma(2.0, size=len(y))
    _, ours = fit(model, layout(x), y, sampling=sampling)
    theirs = reference(model, x, y, sampling)
    np.testing.assert_allclose(ours.coefficients, theirs.params, atol=1e-11)
    inverse = theirs.normalized_cov_params if model == "ols" else theirs.cov_params()
    np.testing.assert_allclose(inverse_information(ours), inverse, rtol=1e-6)
    assert ours.notes == []


@pytest.mark.parametrize("scheme", ["exponential", "multinomial"])
@pytest.mark.parametrize(("n", "columns"), [(300, 3), (12_000, 9), (1_500, 50)])
@pytest.mark.parametrize("model", MODELS)
def test_every_refit_equals_statsmodels(model, n, columns, scheme):
    x, y = simulate(n, columns)
    sample, full = fit(model, x, y)
    block = sample.resampled(scheme, 3, range(11))
    refit, weights = full.refit(block), weights_of(block)
    assert refit.failures == [None] * 11
    assert refit.lost == {}
    for r in (0, 10):
        expected = reference(model, x, y, weights[:, r]).params
        np.testing.assert_allclose(refit.coefficients[:, r], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("n", [500, 20_000])
@pytest.mark.parametrize("model", MODELS)
def test_refits_do_not_depend_on_blocks_parts_or_sparsity(model, n):
    x, y = simulate(n)
    sample, full = fit(model, x, y)
    together = full.refit(sample.resampled("poisson", 1, range(43))).coefficients
    alone = [full.refit(sample.resampled("poisson", 1, [r])).coefficients[:, 0] for r in (2, 42)]
    np.testing.assert_allclose(np.transpose(alone), together[:, [2, 42]], atol=1e-13, rtol=0)
    sample, full = fit(model, sparse.csr_array(x), y)
    parts = split(sample.resampled("poisson", 1, range(43)), n // 3 - 1)
    np.testing.assert_allclose(full.refit(parts).coefficients, together, atol=1e-13, rtol=0)


def test_a_large_sample_refits_in_few_folds():
    x, y = simulate(100_000)
    for model, most in [("ols", 1), ("logit", 5)]:
        sample, full = fit(model, x, y)
        block = split(sample.resampled("exponential", 0, range(8)), 50_000)
        full.refit(block)
        assert len(block.rows.summaries) <= most


@pytest.mark.parametrize("hidden", [None, "level", "outlier"])
def test_a_start_from_a_subsample_saves_folds_and_changes_no_answer(hidden, monkeypatch):
    x, y = simulate(9_000)
    if hidden == "level":  # Rows that the subsample misses.
        x = np.column_stack([x, np.isin(np.arange(9_000), [1, 2, 3])])
        y[1:4] = 0, 1, 1
    elif hidden == "outlier":
        x[1, 1], y[1] = 1e9, 0
    samples = [split(sample_of(x=x, y=y), 9_000) for _ in range(2)]
    terms = list("abcde")[: x.shape[1]]
    plain = fit_model(samples[0], FAMILIES["logit"], terms=terms)
    monkeypatch.setattr("shardstrap.models.glm.fit._SUBSAMPLE_ROWS", 1_000)
    quick = fit_model(samples[1], FAMILIES["logit"], terms=terms)
    np.testing.assert_allclose(quick.coefficients, plain.coefficients, atol=1e-9)
    assert hidden or len(samples[1].rows.summaries) < len(samples[0].rows.summaries)


def test_a_cluster_drawn_twice_counts_as_repeated_rows():
    x, y = simulate()
    sample, full = fit("logit", x, y, units=np.arange(len(y)) // 10)
    block = sample.resampled("multinomial", 5, [0])
    rows = np.repeat(np.arange(len(y)), weights_of(block)[:, 0].astype(int))
    expected = sm.Logit(y[rows], x[rows]).fit(disp=False).params
    np.testing.assert_allclose(full.refit(block).coefficients[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_scales_and_raw_powers_give_the_fit_of_a_centred_design(model, layout):
    rng = np.random.default_rng(2)
    age, year = rng.integers(18, 66, 900) * 1.0, rng.integers(2000, 2021, 900) * 1.0
    income, tiny = rng.lognormal(size=900), rng.normal(size=900)
    y = (0.03 * (age - 40) + 0.3 * tiny + rng.logistic(size=900) > 0).astype(float)

    def design(age, year, income, tiny):
        return np.column_stack([*(age**k for k in range(5)), year, year**2, income, tiny])

    raw = design(age, year, income * 1e12, tiny * 1e-12)
    centred = design((age - 40) / 10, (year - 2010) / 5, income, tiny)
    sample, full = fit(model, layout(raw), y, sampling=np.full(900, 1e-7))
    assert full.kept.all()
    block = sample.resampled("exponential", 0, range(4))
    ours = linear_index(raw, np.column_stack([full.coefficients, full.refit(block).coefficients]))
    for column, weights in [(0, np.ones(900)), (4, weights_of(block)[:, 3] * 1e7)]:
        expected = centred @ reference(model, centred, y, weights).params
        np.testing.assert_allclose(ours[:, column], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("model", MODELS)
def test_float32_is_accumulated_in_64_bits(model):
    x, y = simulate(5_000)
    x = (x + np.array([0, 1000, 0, 0])).astype(np.float32)
    _, ours = fit(model, x, y.astype(np.float32))
    expected = reference(model, x.astype(float), y, np.ones(len(y))).params
    np.testing.assert_allclose(ours.coefficients, expected, rtol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_collinear_columns_get_zero_and_change_nothing_else(model, layout):
    x, y = simulate()
    wide = np.column_stack([x[:, :2], 2 * x[:, 1] - 1, x[:, 2:], 1 - x[:, 3]])
    (sample, narrow), (wide_sample, ours) = fit(model, x, y), fit(model, layout(wide), y)
    assert ours.kept.tolist() == [True, True, False, True, True, False]
    assert "'x2', 'x5'" in ours.notes[0]
    refit = ours.refit(wide_sample.resampled("exponential", 0, range(3)))
    expected = narrow.refit(sample.resampled("exponential", 0, range(3)))
    np.testing.assert_allclose(refit.coefficients[ours.kept], expected.coefficients, atol=1e-10)
    assert not refit.coefficients[~ours.kept].any()
    assert not inverse_information(ours)[~ours.kept].any()


@pytest.mark.parametrize("huge", [1e7, 1e12, 3.4e38])
@pytest.mark.parametrize("model", ["logit", "probit"])
def test_one_huge_value_is_not_mistaken_for_separation(model, huge):
    x, y = simulate()
    x[0, 1], y[0] = huge, 1
    sample, ours = fit(model, x, y)
    block = sample.resampled("multinomial", 0, range(4))
    fitted = np.column_stack([ours.coefficients, ours.refit(block).coefficients])
    for got, weights in zip(fitted.T, [np.ones(400), *weights_of(block).T], strict=True):
        np.testing.assert_allclose(got, reference(model, x[1:], y[1:], weights[1:]).params, 1e-6)
    y[0] = 0  # Against the other rows, it pins its coefficient to zero.
    expected = reference(model, np.delete(x[1:], 1, axis=1), y[1:], np.ones(399)).params
    np.testing.assert_allclose(
        fit(model, x, y)[1].coefficients, np.insert(expected, 1, 0), 0, 20 / huge + 1e-9
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("model", "scale"),
    [("poisson", 1e-9), ("poisson", 1e9), ("logit", 1), ("probit", 1), ("ols", 1)],
)
def test_amounts_and_shares_with_an_offset_equal_statsmodels(model, scale, layout):
    (x, events), rng = simulate(), np.random.default_rng(3)
    y, offset = np.minimum(events * rng.gamma(2, 0.4, 400), 1) * scale, rng.normal(size=400) / 2
    sample = sample_of(x=layout(x), y=y, o=offset)
    full = fit_model(sample, FAMILIES[model], terms=list("abcd"), offset="o")
    block = sample.resampled("poisson", 0, range(3))
    fitted = np.column_stack([full.coefficients, full.refit(block).coefficients])
    fitted[0] -= np.log(scale)
    for got, weights in zip(fitted.T, [np.ones(400), *weights_of(block).T], strict=True):
        expected = reference(model, x, y / scale, weights, offset)
        np.testing.assert_allclose(got, expected.params, atol=1e-9)
    if model != "ols":
        expected = reference(model, x, y / scale, np.ones(400), offset).cov_params()
        np.testing.assert_allclose(inverse_information(full) * scale, expected, rtol=1e-6)


@pytest.mark.parametrize("model", ["logit", "probit"])
def test_refits_far_from_the_full_fit_converge(model):
    x, y = simulate(25, seed=4)
    sample, full = fit(model, x, y)
    block = sample.resampled("exponential", 0, range(400))
    refit = full.refit(block)
    assert refit.failures == [None] * 400
    gradients = x.T @ (
        weights_of(block) * FAMILIES[model].score(x @ refit.coefficients, y[:, None])
    )
    assert np.abs(gradients).max() < 1e-8


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", ["logit", "probit"])
class TestSeparation:
    def test_complete(self, model, layout):
        x, _ = simulate()
        with pytest.raises(FitError, match=r"Column 'x2' predicts the outcome perfectly \(sep"):
            fit(model, layout(x), 1.0 * (x[:, 2] > 0.3))

    def test_in_part_by_an_amount(self, model, layout):
        x, y = simulate()
        x[:, 3] *= np.exp(x[:, 2])
        with pytest.raises(FitError, match="Column 'x3' predicts the outcome perfectly in some"):
            fit(model, layout(x), np.maximum(y, x[:, 3] > 0))

    def test_complete_by_a_dummy(self, model, layout):
        x, _ = simulate()
        with pytest.raises(FitError, match=r"Column 'x3' predicts the outcome perfectly \(sep"):
            fit(model, layout(x), x[:, 3])

    def test_by_a_combination(self, model, layout):
        x, _ = simulate()
        with pytest.raises(FitError, match="combination of the columns 'x1', 'x2'"):
            fit(model, layout(x), 1.0 * (x[:, 1] > x[:, 2]))


@pytest.mark.parametrize("base", [False, True])
@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize("model", MODELS)
def test_replicates_that_lose_a_level_or_its_events_fit_the_rest(model, n, base):
    x, y = simulate(n)
    rare = np.arange(n) < 2
    y[:2] = 0, 1
    x = np.column_stack([x, ~rare if base else rare])
    sample, full = fit(model, x, y)
    block = sample.resampled("multinomial", 2, range(24))
    refit, weights = full.refit(block), weights_of(block)
    drawn = np.count_nonzero(weights[:2], axis=0)
    assert set(drawn) == {0, 1, 2}
    separated = (drawn == 1) & (model != "ols")
    assert sorted(refit.lost) == np.flatnonzero((drawn == 0) | separated).tolist()
    assert refit.failures == [None] * 24
    for r in np.flatnonzero(separated):
        assert (full.family.mean(x[:2] @ refit.coefficients[:, r]) == (weights[1, r] > 0)).all()
    r = np.flatnonzero(separated if separated.any() else drawn == 0)[0]
    directions = refit.lost[r]
    np.testing.assert_allclose(x @ directions[:, 0], -1.0 * rare if base else rare, atol=1e-9)
    expected = x[2:, :4] @ reference(model, x[2:, :4], y[2:], weights[2:, r]).params
    np.testing.assert_allclose(x[2:] @ refit.coefficients[:, r], expected, atol=1e-8)


def test_a_replicate_that_loses_a_class_fails():
    x, y = np.ones((6, 1)), np.array([1.0, 0, 0, 0, 0, 0])
    sample, full = fit("logit", x, y)
    block = sample.resampled("two_point", 0, range(200))
    weights, failures = weights_of(block), full.refit(block).failures
    for w, reason in zip(weights.T, failures, strict=True):
        if not w.any():
            assert reason == "no row has weight"
        else:
            assert reason == (None if w[0] and w[1:].any() else "the outcome has only one class")


@pytest.mark.parametrize("outcome", [0.0, 3.0])
def test_a_constant_outcome_is_fitted_exactly_by_ols(outcome):
    x, y = simulate()
    sample, full = fit("ols", x, np.full(len(y), outcome))
    refit = full.refit(sample.resampled("exponential", 0, range(2)))
    np.testing.assert_allclose(refit.coefficients[:, 1], [outcome, 0, 0, 0], atol=1e-13)


@pytest.mark.parametrize("model", [*MODELS, "poisson"])
def test_a_row_without_weight_trips_no_guard(model):
    x, y = simulate()
    expected = fit(model, x[1:], y[1:])[1].coefficients
    x[0, 1], y[0] = 1e30, -7
    ours = fit(model, x, y, sampling=np.r_[0, np.ones(399)])[1]
    np.testing.assert_allclose(ours.coefficients, expected, atol=1e-12)


def test_unusable_input_is_named():
    x, y = simulate()
    with pytest.raises(FitError, match="only one class: all of the 400"):
        fit("logit", x, np.ones(400))
    with pytest.raises(FitError, match=r"outcome of 0 or 1.*`positive`"):
        fit("probit", x, y + 1)
    with pytest.raises(FitError, match="The outcome has values that are infinite"):
        fit("ols", x, np.r_[np.inf, y[1:]])
    with pytest.raises(FitError, match="zero or more, but 1 rows"):
        fit("poisson", x, np.r_[-1, y[1:]])
    with pytest.raises(FitError, match="zero in all 400"):
        fit("poisson", x, 0 * y)
    with pytest.raises(FitError, match="nothing to fit"):
        fit("ols", x, y, sampling=np.zeros(400))
    x[5, 2] = np.inf
    with pytest.raises(FitError, match="Column 'x2' has values that are infinite"):
        fit("ols", x, y)
