import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from support.breakdown_reference import Plain, column, lower_cdf, random_study, run, upper_cdf

C = [0, 0.03, 0.2, 0.35, 0.5, 0.8, 1]
T, TAUS, SHARES = [0, 0.4, 1], [0.1, 0.5, 0.77], [0, 0.2, 0.5, 0.8, 1]
STUDIES = [
    (seed, cells, ties, ranks)
    for seed, (cells, ranks) in enumerate([(1, "marginal"), (3, "marginal"), (4, "conditional")])
    for ties in (False, True)
]


@pytest.mark.parametrize(("seed", "cells", "ties", "ranks"), STUDIES)
def test_every_bound_matches_the_plain_formulas(seed, cells, ties, ranks):
    frame, z = random_study(seed, cells=cells, ties=ties), 0.5 * seed - 0.5
    plain = Plain(frame)
    result = run(frame, c=C, t=T, taus=TAUS, shares=SHARES, z=z, ranks=ranks)
    outcomes = result.tables["cdf"].y.unique()
    expected = {
        "ate": [plain.ate(c) for c in C],
        "att": [plain.att(c) for c in C],
        "qte": [plain.qte(c, TAUS) for c in C],
        "benefit": [[plain.benefit(c, t, z, ranks) for t in T] for c in C],
        "frontier": [[plain.frontier(c, share, z, ranks) for c in C] for share in SHARES],
        "cdf": [
            [
                np.transpose([plain.cdf(outcomes, arm, c, side) for side in (lower_cdf, upper_cdf)])
                for arm in (0, 1)
            ]
            for c in C
        ],
    }
    for name, values in expected.items():
        assert_allclose(column(result, name), values, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("seed", "cells", "ties", "ranks"), STUDIES)
def test_gains_match_on_a_grid_of_c_that_spans_several_vectors(seed, cells, ties, ranks):
    # Steps that add nothing at one vector's first c are skipped for all later ones.
    frame, grid = random_study(seed, cells=cells, ties=ties), np.linspace(0, 1, 27) ** 2
    plain, result = Plain(frame), run(frame, c=grid, t=[0, 1], ranks=ranks)
    expected = [[plain.benefit(c, t, 0, ranks) for t in (0, 1)] for c in grid]
    assert_allclose(column(result, "benefit"), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_are_nested_and_collapse_at_zero_and_the_band_stays_under(seed):
    frame = random_study(seed, rows=30 + 20 * seed, cells=1 + seed % 3, ties=seed % 4 == 0)
    result = run(
        frame,
        draws=40,
        ranks=["marginal", "conditional"][seed % 2],
        band=["min_area", "constant", "smooth"][seed // 4],
    )
    for name in ("ate", "att", "qte", "benefit", "cdf"):
        widening = np.diff(column(result, name), axis=0) * [-1, 1]
        assert widening.min() > -1e-10, name
    benefit = column(result, "benefit")
    assert (np.diff(benefit, axis=1) * [-1, 1]).min() > -1e-10
    for at_zero in (
        *(column(result, name)[0] for name in ("ate", "att", "qte", "cdf")),
        benefit[0, 0],
    ):
        assert_allclose(at_zero[..., 0], at_zero[..., 1], atol=1e-10)
    frontier, band = column(result, "frontier"), column(result, "frontier", "band_lower")
    assert ((band >= 0) & (band <= frontier) & (frontier <= 1)).all()
    assert np.diff(frontier).max() < 1e-9
    assert np.diff(band).max() < 1e-9
    area = result.tables["area"]
    assert (area.lower <= area.estimate + 1e-12).all()


@pytest.mark.parametrize("decimals", [0, 9])
def test_free_ranks_give_makarovs_bounds_which_the_best_and_worst_matchings_attain(decimals):
    generator = np.random.default_rng(3)
    untreated, treated = generator.normal([[0], [0.8]], [[1], [2]], (2, 40)).round(decimals)
    frame = pd.DataFrame({"y": [*untreated, *treated], "x": np.repeat([0, 1], 40)})
    result = run(frame, cells=None, weights=None, c=[0], t=[1])
    gains = treated[:, None] > untreated
    matched = [gains[linear_sum_assignment(gains, maximize=most)].mean() for most in (False, True)]
    assert_allclose(result.tables["benefit"].estimate, matched, atol=1e-12)


def test_c_of_one_gives_manskis_worst_case_bounds():
    frame = random_study(0, cells=1)
    treated, untreated = frame[frame.x == 1], frame[frame.x == 0]
    filled = [
        np.where(frame.x == 1, frame.y - other, own - frame.y)
        for own, other in (
            (treated.y.min(), untreated.y.max()),
            (treated.y.max(), untreated.y.min()),
        )
    ]
    expected = np.average(filled, axis=1, weights=frame.w)
    assert_allclose(run(frame, c=[1]).tables["ate"].estimate, expected)


@pytest.mark.parametrize(
    ("direction", "threshold", "side"), [("at_least", 0.5, 0), ("at_most", 3, 1)]
)
def test_the_ate_bound_meets_the_threshold_at_the_breakdown_point(direction, threshold, side):
    frame = random_study(1)
    point = run(frame, c=[0], direction=direction, ate_threshold=threshold).tables[
        "breakdown_point"
    ]
    assert 0 < point.lower[0] <= point.estimate[0] < 1
    assert Plain(frame).ate(point.estimate[0])[side] == pytest.approx(threshold, abs=1e-9)


def test_conclusions_in_the_other_direction_and_between_two_shares():
    frame, shares = random_study(4), [0.2, 0.6, 0.9]
    plain = Plain(frame)
    at_most = [[plain.frontier(c, p, z=2, at_least=False) for c in C] for p in [*shares, 0.95]]
    assert 0 < np.mean(at_most) < 1
    result = run(frame, c=C, z=2, shares=shares, direction="at_most")
    assert_allclose(column(result, "frontier"), at_most[:3], atol=1e-9)
    between = run(frame, c=C, z=2, shares=shares, max_share=0.95)
    at_least = [[plain.frontier(c, p, z=2) for c in C] for p in shares]
    assert_allclose(column(between, "frontier"), np.minimum(at_least, at_most[3]), atol=1e-9)


def test_integer_weights_repeat_rows_and_zero_deletes_them():
    frame = random_study(5)
    frame.loc[[frame.y.idxmax(), frame.y.idxmin()], "w"] = 0
    repeated = frame.loc[frame.index.repeat(frame.w)]
    weighted, plain = run(frame.assign(w=frame.w * 1e-3)), run(repeated, weights=None)
    for name, table in weighted.tables.items():
        assert_allclose(table.estimate, plain.tables[name].estimate, atol=1e-9, err_msg=name)


def test_an_outcome_far_from_zero_gives_the_same_effects():
    frame = random_study(5, ties=True)
    shifted = run(frame.assign(y=frame.y + 1e12))
    assert_allclose(column(shifted, "ate"), column(run(frame), "ate"), atol=1e-9)


def test_benchmarks_are_the_largest_leave_one_out_change_in_the_propensity():
    frame = random_study(6, rows=300).assign(side=np.tile(["left", "left", "right", "up"], 75))

    def propensity(names):
        sums = frame.assign(wx=frame.w * frame.x).groupby(names)[["wx", "w"]].transform("sum")
        return sums.wx / sums.w

    both = propensity(["cell", "side"])
    table = run(frame, cells=["cell", "side"]).tables["benchmarks"]
    assert table.covariate.tolist() == ["cell", "side"]
    assert_allclose(
        table.estimate, [(both - propensity([k])).abs().max() for k in ("side", "cell")]
    )
