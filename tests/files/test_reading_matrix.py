"""A schedule's rows and columns are never confused with its header and labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from swjax.files.schedules import read_design_files
from swjax.support.errors import SwjaxError, SwjaxWarning

SCHEDULE = np.array([[0, 1, 1], [0, 0.5, 1], [np.nan, 0, 0]])


def read_matrix(path):
    return read_design_files(path, None).arrays["schedule"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        (tmp_path / "schedule.csv").write_text(content, encoding="utf-8")
        return read_matrix(tmp_path / "schedule.csv")

    return write_and_read


@pytest.mark.parametrize("header", [False, True, ["V1", "V2", "V3"], [1, 2, 3], [0, 6, 12]])
@pytest.mark.parametrize("index", [None, [0, 1, 2], [1, 2, 3], ["E", "F", "G"], [101, 205, 310]])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}])
def test_as_pandas_writes_it(read, header, index, style):
    text = pd.DataFrame(SCHEDULE, index=index).to_csv(header=header, index=index is not None, **style)
    assert_array_equal(read(text), SCHEDULE)


@pytest.mark.parametrize(
    "text",
    [
        '"V1" "V2" "V3"\n"1" 0 1 1\n"2" 0 0.5 1\n"3" NA 0 0\n',
        "  0  1    1\n  0  0.5  1 \n  .  0    0\n",
        "Roll-out plan, final\n\ncluster,1,2,3\n7,0,1,1\n3,0,0.5,1\n5,,0,0\n",
        ",Period,,\n,1,2,3\nA,0,1,1\nB,0,0.5,1\nC,,0,0\n",
        "N,Y,Y\nN,0.5,Y\nNA,N,N\n",
    ],
)
def test_as_people_write_it(read, text):
    assert_array_equal(read(text), SCHEDULE)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_binary_formats(tmp_path, suffix):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}[suffix])
    frame, path = pd.DataFrame(SCHEDULE), tmp_path / f"schedule.{suffix}"
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path)
    assert_array_equal(read_matrix(path), SCHEDULE)


def test_two_periods(read):
    expected = [[0, 1], [0, 0], [1, 0]]
    assert_array_equal(read(pd.DataFrame(expected).to_csv()), expected)
    with pytest.warns(SwjaxWarning, match="first row.*read as a cluster"):
        assert_array_equal(read("0,1\n0,0\n1,0\n"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,x,1\n0,0,1\n", "'x' in line 1, column 2"),
        ("0,1,11\n0,0,1\n", "'11' in line 1"),
        ("O,1,1\n0,0,1\n0,0,0\n", "'O' in line 1"),
        ("P1,P2,P3\n0,1,2\n0,0,1\n", "'2' in line 2"),
        ("0,1,1\n0,0\n0,0,0\n", "Line 2 has 2 cells"),
        ("clusters,P1,P2\n4,0,1\n5,0,0\n", "count"),
        ("site,P1,P2\nA,0,1\nB,0,0\nTotal,0,1\n", "not a cluster"),
        ("P1,P2\n", "no schedule"),
    ],
)
def test_mistakes_are_not_taken_for_headings(read, text, message):
    with pytest.raises(SwjaxError, match=message):
        read(text)
