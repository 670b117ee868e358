import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import shardstrap as ss
from shardstrap.data.formulas.dates import read_dates
from shardstrap.errors import DataError

MOMENTS = pd.date_range("2022-10-05 01:02:03", periods=40, freq="250h")


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        ("%Y-%m-%d %H:%M:%S", "s"),
        ("%Y-%m-%dT%H:%M:%S.000000000Z", "s"),
        ("%Y-%m-%d %H:%M:%S.000 -0800", "s"),  # Snowflake
        ("%Y-%m-%d %H:%M:%S+01", "s"),  # Postgres
        ("%Y-%m-%d %H:%M:%S UTC", "s"),  # BigQuery
        ("%Y-%m-%d %I:%M %p America/New_York", "min"),
        ("%d%b%Y %H:%M:%S", "s"),  # Stata
        ("%d%^b%y:%H:%M:%S", "s"),  # SAS
        ("%-d-%b-%y", "D"),
        ("%A, %B %-d, %Y", "D"),
        ("%-m/%-d/%Y %-I:%M:%S %p", "s"),
        ("%d.%m.%Y", "D"),
        ("%b-%y", "M"),
        ("%Y-%m", "M"),
        ("%Ym%-m", "M"),
        ("%^b%Y", "M"),
    ],
)
def test_dates_are_compared_in_time_however_they_are_spelled(read, write, spelling, unit):
    cells = ["", *(moment.strftime(spelling) for moment in MOMENTS.to_pydatetime()[1:])]
    path = write(pd.DataFrame({"y": range(40), "t": cells}).to_csv(index=False))
    found = read(path, "y ~ month(t) + year(t)", where="t >= '2023-02-03 12:00'")
    kept = MOMENTS[MOMENTS.to_period(unit).start_time >= "2023-02-03 12:00"]
    np.testing.assert_array_equal(found.matrix[:, 1:], np.column_stack([kept.month, kept.year]))
    assert "Left out 1 row" in found.notes
    assert ("between 1969 and 2068" in found.notes) == ("%y" in spelling)
    if "%y" not in spelling and unit != "M":
        found = read(path, columns=["t"], as_given=True)
        given = found.profile.given["t"]
        seen = given.restore(np.concatenate(found.profile.map(given.values)))
        assert list(seen) == list(MOMENTS[1:].floor(unit))


def test_periods_have_a_start_and_an_end():
    spans = {
        "2020q2": ("2020-04-01", "2020-07-01"),
        "Q4 2020": ("2020-10-01", "2021-01-01"),
        "2020-S2": ("2020-07-01", "2021-01-01"),
        "2020-M02": ("2020-02-01", "2020-03-01"),
        "2021-W01": ("2021-01-04", "2021-01-11"),
        "2020-W01": ("2019-12-30", "2020-01-06"),
        "2021w2": ("2021-01-08", "2021-01-15"),
        "2020": ("2020-01-01", "2021-01-01"),
        "31dec9999": ("9999-12-31", "NaT"),
        **dict.fromkeys(["2023-02-29", "2020-13", "1/2/2020", "1jan2020 25:00"], ("NaT", "NaT")),
    }
    found = read_dates(pa.array(spans))
    expected = np.array(list(spans.values()), "datetime64[us]")
    np.testing.assert_array_equal(np.column_stack([found.start, found.end]), expected)


@pytest.mark.parametrize(
    ("cells", "where", "kept"),
    [
        (["2020m9", "2020m10", "2020m11"], "t > '2020m9'", [1, 2]),
        (["2020-01", "2020-02", "2020-03"], "t >= '2020-02-01'", [1, 2]),
        (["2020-02-01", "2020-02-29", "2020-03-01"], "t <= '2020-02'", [0, 1]),
        (["2020-02-01", "2020-04-29", "2021-03-01"], "t in ['2020Q2', '2021']", [1, 2]),
        (["2010-11", "2019-20", "2020-21"], "t >= '2019-20'", [1, 2]),
        (["01feb2020 00:00:00", "02feb2020 00:00:00"], "t != '2020-02-01'", [1]),
        (["31/01/2024", "29/02/2024", "01/03/2024"], "t != '2024-02'", [0, 2]),
        (["2024-03-31 23:59:59 UTC", "2024-04-01 00:00:00 UTC"], "t == '2024Q1'", [0]),
        (["31dec2023 12:00:00", "01jan2024 12:00:00"], "t not in ['2022', '2023']", [1]),
        (["13/01/2024", "05/01/2024"], "t != '05jan2024'", [0]),
        (["Jan-24", "Feb-24"], "t != '2024-02'", [0]),
        (["2020", "2020-Q1", "2020-01"], "t == '2020'", [0]),
        (["2010-11", "2019-20"], "t == '2010-11'", [0]),
        (["01/01/2024", "01/02/2024"], "t == '01/01/2024'", [0]),
        (pd.period_range("2019Q4", periods=3, freq="Q"), "'2020-01-01' <= t", [1, 2]),
    ],
)
def test_periods_in_filters(read, tmp_path, cells, where, kept):
    frame = pd.DataFrame({"t": cells})
    frame.to_parquet(tmp_path / "t.parquet")
    for data in (frame, tmp_path / "t.parquet"):
        assert read(data, where=where).frame.index.tolist() == kept


@pytest.mark.parametrize(
    ("cells", "where"),
    [
        (["01/02/2024", "03/02/2024"], "t >= '2024-02-01'"),
        (["01/02/2024", "03/02/2024"], "t == '2024-02-01'"),
        (["13/02/2024", "02/14/2024", "01/02/2024"], "t >= '2024-02-01'"),
        (["01/02/2024", "03/02/2024"], "t != '2024-02'"),
        (["30. Mär 2024", "02. Okt 2024"], "t > '30. Mär 2024'"),
        (["3 de enero de 2024", "12 de abril de 2024"], "t > '3 de enero de 2024'"),
        (["March 3rd, 2024", "April 1st, 2024"], "t > 'March 3rd, 2024'"),
        (["2024年9月1日", "2024年10月1日"], "t > '2024年9月1日'"),
        (["24-Jan", "3-Feb"], "t > '24-Jan'"),
        (["Jan", "Feb"], "t > 'Jan'"),
        (["soon", "Jan-24"], "t > '2023-01-01'"),
    ],
)
def test_dates_with_no_one_reading_are_refused(read, cells, where):
    with pytest.raises(DataError, match="date_format"):
        read(pd.DataFrame({"t": cells}), where=where)


def test_months_still_serve_as_dummies(read):
    frame = pd.DataFrame({"y": [1, 2, 3], "t": ["2020-01", "2020-02", "2020-02"]})
    assert read(frame, "y ~ t").design.terms == ["Intercept", "t[T.2020-02]"]


@pytest.mark.parametrize(
    ("label", "others"),
    [
        ("2020", ["2020-01-15", "2021-01-15"]),
        ("2020", ["15jan2020 12:00:00", "01/02/2020"]),
        ("2020-01", ["2020-01-15", "Jan-20"]),
        ("2020Q1", ["2020-01-15 12:00:00 UTC", "2020Q2"]),
        ("2020-01-15", ["15jan2020", "unknown"]),
        ("2020-01-15", ["2020-02-30", "2020-01-16"]),
    ],
)
def test_labels_that_are_not_all_days_or_all_periods_are_matched_exactly(read, label, others):
    # Each label fills whole partitions, of which some hold nothing but days.
    frame = pd.DataFrame({"y": range(120), "t": np.repeat([*others, label], 40)})
    same = frame.t == label
    for where, kept in ((f"t == '{label}'", same), (f"t not in ['{label}']", ~same)):
        found = read(frame, columns=["y"], where=where)
        assert found.frame.index.tolist() == frame.index[kept].tolist()
        assert "in time" not in found.notes
    found = read(frame, f"y ~ I(t == '{label}')")
    np.testing.assert_array_equal(found.matrix[:, 1], same)


def test_a_note_says_whether_text_was_compared_in_time(read):
    frame = pd.DataFrame({"y": range(40), "t": MOMENTS.strftime("%Y-%m-%d %H:%M:%S UTC")})
    for op, kept in (("==", MOMENTS.year == 2022), ("!=", MOMENTS.year != 2022)):
        found = read(frame, where=f"t {op} '2022'")
        assert found.frame.index.tolist() == frame.index[kept].tolist()
        assert "compared with '2022' in time" in found.notes
        assert "never is" not in found.notes
    assert "'2019', which 't' never is" in read(frame, where="t in ['2019', '2022']").notes
    declared = ss.Data(frame, text=["t"])
    for data in (declared, frame.assign(t=[*frame.t[:-1], "unknown"])):
        found = read(data, where="t != '2022'")
        assert found.profile.n == 40
        assert "'2022' matches only that very label" in found.notes
    formula = "y ~ I(t == '2022')"
    assert read(frame, formula).profile.fingerprint != read(declared, formula).profile.fingerprint
    assert not read(frame.assign(t=MOMENTS.strftime("%Y-%m")), where="t != '2022-10'").notes


@pytest.mark.parametrize("step", [1, -1])
def test_an_ordering_against_a_year_does_not_depend_on_the_first_row(read, step):
    frame = pd.DataFrame({"t": ["2019", "15jan2021", "31dec2020", "2022"][::step] * 10})
    found = read(frame, where="t > '2020'")
    assert found.frame.t.value_counts().to_dict() == {"15jan2021": 10, "2022": 10}
    assert "compared with '2020' in time" in found.notes
    codes = pd.DataFrame({"t": ["1999", "2021", "A100"][::step]})
    assert set(read(codes, where="t > '2020'").frame.t) == {"2021", "A100"}
    years = ss.Data(pd.DataFrame({"t": ["2019", None, "2021"]}), text=["t"])
    assert read(years, where="t > '2020'").frame.index.tolist() == [2]
