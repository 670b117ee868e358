"""Nights on which a monitor must not stay green, and the test of change."""

import numpy as np
import pandas as pd
import pytest

import shardstrap as ss
from shardstrap.runs.changes import Comparison
from support.command_line import Project

MONITOR = """
[data]
path = "loans.csv"
[resampling]
draws = 200
[[analysis]]
name = "level"
method = "estimate"
statistics = "mean(x)"
where = "day >= '{date-1y}'"
"""


def book(shift=0.0, first=0, rows=400):
    ids = np.arange(first, first + rows)
    values = np.random.default_rng(0).normal(size=2000)[ids]
    return pd.DataFrame({"id": ids, "x": values + shift, "day": "2025-01-15"})


@pytest.fixture
def night(tmp_path, monkeypatch):
    """Runs the monitor on a day's book, and returns the statuses of its checks."""
    monkeypatch.setattr("shardstrap.runs.folder.figure_views", lambda result: {})
    monkeypatch.setattr("shardstrap.runs.report.page._chart", lambda *_: [])
    project = Project(tmp_path)

    def run(day, data, extra, *options, config=MONITOR):
        project.write_config(config + extra)
        data.to_csv(tmp_path / "loans.csv", index=False)
        project.run("--history", project.history, "--date", f"2025-03-{day:02}", *options)
        return [check["status"] for check in project.read("summary.json")["checks"]]

    run.read = project.read
    return run


def test_no_rerun_of_a_date_clears_its_alarm(night):
    check = "[[check]]\nmax_drop = 0.2\n[[check]]\nmax_rise = 0.2"
    assert night(1, book(), check) == ["skipped"] * 2
    assert night(2, book(-1), check) == ["failed", "passed"]
    assert "Options changed" not in night.read("summary.md")
    assert night(2, book(-1, rows=401), check, "--draws", 50) == ["failed", "passed"]


def test_no_rerun_of_a_date_passes_a_check_that_could_not_be_evaluated(night):
    check, renamed = "[[check]]\nmax_drop = 0.2", MONITOR.replace("(x)", "(x + 0)")
    night(1, book(), check)
    for _ in range(2):
        assert night(2, book(-1), check, config=renamed) == ["skipped"]
        assert night.read("summary.json")["message"] == "The check could not be evaluated."


def test_an_analysis_that_always_fails_leaves_the_others_their_baseline(night):
    extra = '[[analysis]]\nmethod = "estimate"\nstatistics = "mean(gone)"\n'
    extra += '[[check]]\nanalysis = "level"\nmax_change = 0.2\n'
    extra += '[[check]]\nanalysis = "estimate"\nmin = 0\nrequired = true'
    assert night(1, book(), extra) == ["skipped", "failed"]
    assert night(2, book(1), extra) == ["failed", "failed"]


def test_a_renamed_row_is_not_a_pass_and_a_slide_shows_against_a_fixed_date(night):
    check = (
        "[[check]]\nmin = -9\nmax_change = 0.15\n[[check]]\nmax_change = 0.15\nagainst = 2025-03-01"
    )
    night(1, book(), check)
    assert night(2, book(0.1), check) == ["passed", "passed"]
    assert night(3, book(0.2), check) == ["passed", "failed"]
    assert night(4, book(5), check, config=MONITOR.replace("(x)", "(x + 0)")) == ["skipped"] * 2
    assert "The earlier run lacks this row" in night.read("summary.md")


def test_lost_rows_and_stale_data_reach_both_summaries_and_checks(night):
    columns = {"dropped_share": "max = 0.1", "days_unchanged": "max = 1", "rows": "max_drop = 50"}
    checks = "".join(
        f'[[check]]\ntable = "data"\ncolumn = "{c}"\n{r}\n' for c, r in columns.items()
    )
    holed = book().assign(x=lambda frame: frame.x.where(frame.id % 5 > 2))
    night(1, book(), checks)
    assert night(2, holed, checks) == ["failed", "passed", "passed"]
    assert night(3, holed, checks)[1] == "passed"
    assert night(4, holed, checks)[1] == "failed"
    variant = night.read("summary.json")["analyses"][0]
    assert (variant["dropped_share"], variant["days_unchanged"]) == (0.6, 2)
    for text in "60.0% of the rows are left out", "the same as in the run of 2025-03-02":
        assert text in " ".join(variant["warnings"])
        assert text in night.read("summary.md").replace("\\", "").partition("## Findings")[0]
        assert text in night.read("report.html").partition("<h2>Findings")[0]


def test_a_change_is_tested_if_draws_are_paired_or_rows_are_new(night):
    check, keyed = "[[check]]\nsignificant = true", MONITOR.replace("draws", 'key = "id"\ndraws')

    def test():
        return night.read("summary.json")["analyses"][0]["change"]["test"]

    night(1, book(), check)
    assert (night(2, book(first=40), check), test()) == (["skipped"], None)
    assert "has no key" in night.read("summary.md")
    assert (night(3, book(first=500), check), test()) == (["passed"], "independent")
    night(4, book(first=500), check, config=keyed)
    assert (night(5, book(first=540), check, config=keyed), test()) == (["passed"], "paired")
    # This is well inside the earlier interval, but the same rows have all moved.
    assert night(6, book(0.02, first=540), check, config=keyed) == ["failed"]


def test_rows_with_new_values_and_no_key_are_not_called_independent_in_silence(night):
    check, keyed = "[[check]]\nsignificant = true", MONITOR.replace("draws", 'key = "id"\ndraws')
    night(1, book(), check)
    night(2, book(0.02), check)
    summary = night.read("summary.json")
    assumption = summary["analyses"][0]["change"]["assumption"]
    assert "set key" in assumption
    assert assumption in summary["checks"][0]["detail"]
    assert assumption in night.read("summary.md").replace("\\", "")
    night(3, book(), check, config=keyed)
    night(4, book(first=500), check, config=keyed.replace("draws", "seed = 7\ndraws"))
    change = night.read("summary.json")["analyses"][0]["change"]
    assert (change["test"], change["assumption"]) == ("independent", "")


def test_the_same_rows_are_not_called_independent_when_another_column_is_read(night):
    night(1, book(), "")
    night(2, book(), "", config=MONITOR.replace("draws", 'key = "id"\ndraws'))
    change = night.read("summary.json")["analyses"][0]["change"]
    assert change["test"] is None and "may share rows" in change["untested"]


@pytest.mark.parametrize("first", [40, 400])
def test_a_changes_interval_counts_only_the_rows_that_left_or_came(first):
    resampling = ss.Resampling(3000, key="id")
    now, before = (ss.estimate(book(first=k), "mean(x)", resampling=resampling) for k in (first, 0))
    moved = pd.concat([book().x[:first], book(first=first).x[-first:]])
    expected = 1.96 * np.sqrt(((moved - moved.mean()) ** 2).sum()) / 400
    assert Comparison(now, before).reach("estimates").item() == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_change_is_judged_alike_in_any_unit(night, unit):
    check, keyed = "[[check]]\nsignificant = true", MONITOR.replace("draws", 'key = "id"\ndraws')

    def run(day, shift):
        data = book(shift).assign(x=lambda frame: unit * frame.x)
        return night(day, data, check, config=keyed), night.read("summary.md")

    run(1, 0)
    verdicts, summary = run(2, 1e-13)  # Rounding error.
    assert verdicts == ["passed"]
    assert "which is not significant" in summary
    verdicts, summary = run(3, 1)  # Twenty standard errors.
    assert verdicts == ["failed"]
    assert "which is significant" in summary
    grown = pd.concat([book(1), book(3, first=400)])
    for day, data in (4, book(1)), (5, grown):  # With shared rows and no key there is no test.
        night(day, data.assign(x=unit * data.x), check)
    assert "outside the earlier interval" in night.read("summary.md")
