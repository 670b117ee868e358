"""No row of a text file is lost to a quote, a long cell or a guess at the header."""

import pandas as pd
import pytest

from shardstrap.data.reading.options import Data
from shardstrap.data.reading.source import open_source
from shardstrap.errors import DataError, OptionError


def lines(odd, delimiter, rows=40, last=False):
    cells = [("name", "y", "x"), *((odd.get(k, "plain"), str(k), "0.125") for k in range(rows))]
    return "".join(delimiter.join(row[::-1] if last else row) + "\n" for row in cells)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    ("odd", "delimiter"),
    [
        ({5: '"Big Co', 15: '5" disk'}, "\t"),
        ({5: '"Big Co', 6: 'disk 5"'}, "\t"),
        ({0: '"', 1: '"', 39: '"open'}, "\t"),
        ({5: '"Big Co', 15: '5"disk'}, ","),
        ({5: '"Big Co', 15: '5" disk'}, ","),
    ],
)
def test_a_stray_quote_is_a_character(read, write, odd, delimiter, last):
    found = read(write(lines(odd, delimiter, last=last)), every_column=True)
    assert found.frame.y.tolist() == list(range(40))
    assert found.frame.name[list(odd)].tolist() == list(odd.values())


def test_stray_quotes_far_into_a_file(read, write):
    odd = {k: '"Big' if k % 2 else '"two\nlines"' for k in range(25_001, 30_000, 333)}
    path = write(lines(odd, "\t", 30_000))
    rows = read.keywords["partition_rows"] and 4000
    found = read(path, numeric=["y"], partition_rows=rows)
    assert found.frame.y.tolist() == list(range(30_000))


def test_lines_that_may_be_rows_or_one_cell_are_left_to_the_user(read, write):
    path = write(lines({5: '"', 7: '"'}, ","))
    with pytest.raises(DataError, match=r"data\.multiline"):
        read(path, numeric=["y"])
    assert read(Data(path, multiline=False), numeric=["y"]).profile.n == 40
    assert read(Data(path, multiline=True), numeric=["y"]).profile.n == 38


@pytest.mark.parametrize(
    "cell", ["w" * 300_000, '"' + "a, b\n" * 60_000 + '"'], ids=["word", "lines"]
)
def test_a_very_long_cell(read, write, cell):
    write(lines({0: cell}, ",") + ",,\n", "t/a.csv")
    folder = write(lines({}, ","), "t/b.csv").parent
    assert read(folder, numeric=["y"]).frame.y.tolist() == 2 * list(range(40))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0,a\n2.5,1,a\n3.5,0,b\n",
        "ann,31,2.5\nbob,45,3.5\ncy,28,1.5\n",
        "2024-01-31;u;v\n2024-02-01;w;x\n2024-02-02;u;x\n",
        "a\tyes\tu\nb\tyes\tu\na\tno\tv\n",
        "\ufeff1,,3\n4,5,6\n7,8,9\n",
    ],
)
def test_a_file_with_no_header_needs_names(read, write, text):
    path = write(text)
    with pytest.raises(DataError, match=r"data\.names"):
        read(path, every_column=True)
    assert read(Data(path, names=["a", "b", "c"]), columns=["a"]).profile.n == 3
    with pytest.raises(DataError, match=r"2 names, but .* has \d"):
        read(Data(path, names=["a", "b"]), every_column=True)


def test_numbers_may_name_the_columns_of_a_wide_table(read, write):
    assert not read(write("geo,2020,2021\nAT,1,2\nBE,3,4\n"), numeric=["2020"]).notes
    found = read(write("geo,0.25,0.5\nAT,1,2\nBE,3,4\n"), numeric=["0.5"])
    assert "is taken for the column names" in found.notes


def test_names_replace_a_header_and_name_a_sheet(read, write, tmp_path):
    for text, options in (("A,B\n1,2\n", {}), ("title\nu,v\n1,2\n", {"header_row": 2})):
        data = Data(write(text), names=["a", "b"], **options)
        assert read(data, every_column=True).frame.to_dict("list") == {"a": [1], "b": [2]}
    frame = pd.DataFrame({"a": [1.5, 2.5], "b": ["u", "u"]})
    frame.to_excel(tmp_path / "t.xlsx", header=False, index=False, startrow=1, startcol=1)
    found = read(Data(tmp_path / "t.xlsx", names=["a", "b"]), every_column=True)
    assert found.frame.to_dict("list") == frame.to_dict("list")
    with pytest.raises(OptionError, match="names its own columns"):
        read(Data(frame, names=["c", "d"]))


def test_eurostat(read, write):
    text = "freq,geo\\TIME_PERIOD\t2020 \t2021 \r\nA,AT\t1.234 p\t: c\r\nA,BE\t: \t-2 bep\r\n"
    found = read(write(text, "t.tsv"), every_column=True)
    expected = {"freq": "A", "geo": ["AT", "BE"], "2020": [1.234, None], "2021": [None, -2.0]}
    pd.testing.assert_frame_equal(found.frame, pd.DataFrame(expected), check_column_type=False)
    assert "flags are ignored" in found.notes


def test_a_blank_row_is_left_out_of_a_file_of_a_thousand_columns(write):
    names = [f"x{k}" for k in range(1100)]
    rows = [names, ["1"] * 1100, [""] * 1100, ["2"] * 1100]
    source = open_source(write("\n".join(map(",".join, rows))))
    (segment,) = source.segments(names, None, None, None)
    (chunk,) = segment.chunks(names)
    assert chunk.columns["x1099"].to_pylist() == ["1", "2"]
