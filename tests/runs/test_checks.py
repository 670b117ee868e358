import numpy as np
import pytest

from shardstrap.errors import OptionError
from shardstrap.runs.changes import Comparison, compare
from shardstrap.runs.checks import Check
from shardstrap.runs.manifest import RunReference, VariantRecord
from support.toy_result import toy_result


def verdict(result=None, previous=None, table="sorted", **rule):
    return Check("toy", table, **rule).apply(result or toy_result(), previous)


def test_a_value_on_the_limit_passes_and_one_beyond_it_shows_enough_digits():
    assert verdict(table="average", min=0.5, max=0.5) == ("passed", "It is 0.5.")
    assert verdict(toy_result(1e-7), table="average", max=0.5) == (
        "failed",
        "It is 0.5000001, above 0.5.",
    )


def test_every_chosen_row_must_pass_and_the_worst_is_named():
    assert verdict(column="band_lower", min=0.15) == (
        "failed",
        "The lowest is -0.1 at u = 0.1, below 0.15; 3 of 9 rows are below it.",
    )
    assert verdict(column="band_lower", min=0.15, where="u > 0.3")[0] == "passed"


def test_a_grid_point_matches_despite_float_noise():
    assert toy_result().tables["sorted"]["u"][2] != 0.3
    assert verdict(where="u == 0.3", max=0.31) == ("passed", "It is 0.3.")


def test_a_check_never_passes_for_want_of_a_value():
    result = toy_result()
    result.tables["sorted"].loc[4, "estimate"] = np.nan
    assert verdict(result, min=-9) == ("failed", "The value is missing at u = 0.5.")
    assert verdict(where="u > 2", min=-9)[0] == "failed"


@pytest.mark.parametrize("rule", [{"column": "lowr"}, {"where": "lowr > 0"}])
def test_a_misspelt_column_makes_the_check_invalid(rule):
    status, detail = verdict(min=0, **rule)
    assert status == "invalid"
    assert "Did you mean 'lower'" in detail


def test_only_an_estimates_move_can_be_significant():
    with pytest.raises(OptionError, match="'p_value' is none"):
        verdict(column="p_value", significant=True)


def test_max_change_matches_rows_by_key_and_looks_both_ways():
    previous = toy_result()
    previous.tables["sorted"] = previous.tables["sorted"].iloc[:0:-1]
    assert verdict(toy_result(), previous, max_change=0) == (
        "skipped",
        "1 new row could not be compared, first at u = 0.1. It did not move.",
    )
    assert verdict(toy_result(-0.2), previous, max_change=0.25, where="u > 0.1")[0] == "passed"
    assert verdict(toy_result(-0.3), previous, max_change=0.25)[0] == "failed"


def test_a_check_that_is_not_wholly_evaluated_never_passes():
    assert verdict(max_change=0)[0] == "skipped"
    assert verdict(max_change=0, min=0)[0] == "skipped"
    assert verdict(max_change=0, min=0, required=True)[0] == "failed"
    assert verdict(max_change=0, min=1)[0] == "failed"


@pytest.mark.parametrize(("shift", "outside"), [(0.0, 0), (0.15, 0), (-0.25, 9)])
def test_the_curve_is_held_against_the_previous_uniform_band(shift, outside):
    record = VariantRecord(label="", folder="toy", data="", options={}, resampling={})
    run = RunReference(id="earlier", date="2025-03-01")
    curve = compare(Comparison(toy_result(shift), toy_result()), record, record, run, {}).curve
    assert (curve.points, curve.outside, curve.largest) == (9, outside, pytest.approx(abs(shift)))
