"""A schedule's rows and columns are never confused with its header and labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import INPUTS, design_files

from swjax.messages.errors import SwjaxError

SCHEDULE = np.array([[0, 1, 1], [0, 0.5, 1], [np.nan, 0, 0]])


def read_matrix(path):
    return design_files(path, None).arrays["schedule"]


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
        "site,A,B,C\nC,C,I,I\nI,C,50%,I\nT,,C,C\n",
        "P1,P2,P3,cluster,Remarks\n0,1,1,A,late start\n0,0.5,1,B,\n,0,0,C,\n",
        "period,1,2,3\nA,0,1,1\nB,0,0.5,1\nC,,0,0\n",
        "cluster,baseline,step 1,step 2\nA,0,1,1\nB,0,0.5,1\nC,,0,0\n",
        "intervention,0,1,1\nintervention,0,0.5,1\ncontrol,,0,0\n",
        "wave,site,time,tx\n1,A,10,1\n1,A,9,1\n1,A,8,0\n1,B,8,0\n1,B,9,0.5\n1,B,10,1\n2,C,9,0\n2,C,10,0\n",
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
    with pytest.raises(SwjaxError, match=r"first row.*read as a cluster"):
        read("0,1\n0,0\n1,0\n")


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
        ("0,N,1\n0,0,1\n", "'N' in line 1.*another coding"),
        ("C,T,I\nC,C,T\n", "'T' in line 1.*another coding"),
        ("site,P1,P2,Mean\nA,0,1,0.5\nB,0,0,0\n", "'Mean' is not a period"),
        ("site,Jan,Feb,large\nA,0,1,0\nB,0,0,1\n", "'large' does not look like a period"),
        (",Site 1,Site 2\n1,0,1\n2,0,1\n", "one row for each period"),
        (",a,b,c\nJan,0,0,0\nFeb,1,0,0\nMar,1,1,0\n", "one row for each period"),
        ("site,period,tx\nA,1,0\nA,1,1\n", "another value"),
    ],
)
def test_mistakes_are_not_taken_for_headings(read, text, message):
    with pytest.raises(SwjaxError, match=message):
        read(text)


@pytest.mark.parametrize("name", ["treatment", "1"])
def test_the_header_of_one_period(read, name):
    assert_array_equal(read(f"cluster,{name}\nA,1\nB,0\n"), [[1], [0]])


@pytest.mark.parametrize("text", ["1,0,0,0\n1,1,0,0\n1,1,1,0\n", "1,0,1,0\n0,1,0,1\n", "0,1,1,0\n0,0,1,0\n"])
def test_other_designs_draw_no_warning(read, text):
    assert read(text).shape[1] == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0,0\n1,0,0\n1,1,0\n1,1,1\n", "one row for each period"),
        ("1,0,1,1\n0,0,1,1\n1,0,0,1\n0,0,0,1\n", "column 1 is a period"),
        ("site,large,P1,P2\nA,1,1,1\nB,0,0,0\n", "'large' would be read as a period"),
        ("0,1,1\n0,1,1\n0,0,1\n0,0.67,1\n", "last row is the mean"),
        ("site,P10,P8,P9\nA,1,0,1\nB,1,0,0\n", "move the columns"),
        ("site,quarter,tx\nA,Q4,0\nA,Q1,1\nA,Q2,1\nA,Q3,1\nB,Q4,0\nB,Q1,0\nB,Q2,1\n", "'Q4', 'Q1', 'Q2', 'Q3', none"),
    ],
)
def test_doubtful_schedules(read, text, message):
    with pytest.raises(SwjaxError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("letters", [[0, 1, 1], [0, 0, 1]]),
        ("percent", [[0, 0.5, 1], [0, 0, 0.5]]),
        ("long", [[0, 1, 1], [0, 1, 1], [0, 0, 1], [0, 0, 1]]),
        ("transition_letter", "'T' in line 2"),
        ("with_stratum", "'urban'"),
        ("transposed", "one row for each period"),
        ("with_mean_row", "'Mean' is not a cluster"),
    ],
)
def test_ordinary_files(name, expected):
    if isinstance(expected, str):
        with pytest.raises(SwjaxError, match=expected):
            read_matrix(INPUTS / f"schedule_{name}.csv")
    else:
        assert_array_equal(read_matrix(INPUTS / f"schedule_{name}.csv"), expected)


@pytest.fixture
def sizes(tmp_path):
    def write_and_read(content, schedule="cluster,P1,P2\nS9,0,1\nS10,0,0\nS11,0,0\n"):
        (tmp_path / "sizes.csv").write_text(content, encoding="utf-8")
        (tmp_path / "schedule.csv").write_text(schedule, encoding="utf-8")
        return design_files(tmp_path / "schedule.csv", tmp_path / "sizes.csv").arrays["sizes"]

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        "5\n6\n7\n",
        "5,6,7\n",
        "1,5\n2,6\n3,7\n",
        ",0\n0,5\n1,6\n2,7\n",
        '"x"\n"1" 5\n"2" 6\n"3" 7\n',
        "S10,6\nS11,7\nS9,5\n",
        "S10,S11,S9\n6,7,5\n",
        "n,cluster\n6,s10\n7,s11\n5.000E+00,s09\n",
        ",cluster,beds,n\n1,S10,40,6\n2,S11,50,7\n3,S9,60,5\n",
    ],
)
def test_sizes_by_cluster(sizes, text):
    assert_array_equal(sizes(text), [[5], [6], [7]])


@pytest.mark.parametrize(
    "text",
    [
        "cluster,P2,P1\nS11,6,5\nS10,4,3\nS9,2,1\n",
        "cluster,period,n\nS11,P2,6\nS11,P1,5\nS10,P2,4\nS10,P1,3\nS9,P2,2\nS9,P1,1\n",
        '"","V1","V2"\n"1",1,2\n"2",3,4\n"3",5,6\n',
    ],
)
def test_sizes_by_cell(sizes, text):
    assert_array_equal(sizes(text), [[1, 2], [3, 4], [5, 6]])


@pytest.mark.parametrize("start", ["cluster,n\nS9,\n", "S9,NA\n"])
def test_a_first_cluster_without_a_size_is_not_a_heading(sizes, start):
    assert_array_equal(sizes(f"{start}S10,6\nS11,7\n"), [[np.nan], [6], [7]])


def test_ordinary_sizes():
    for name in ("sizes", "sizes_sorted_as_text"):
        read = design_files(INPUTS / "schedule.csv", INPUTS / f"{name}.csv")
        assert_array_equal(read.arrays["sizes"].ravel(), np.repeat([5, 100, 60], 4))
    assert read.overview[1] == ("", "0 1 1 1   4 clusters: S1, S2, S3, S4")
    assert_array_equal(design_files(None, INPUTS / "sizes_numbered_by_r.csv").arrays["sizes"], [[50]] * 12)


def test_sizes_that_cannot_be_matched(sizes):
    for text, message in [
        ("S9,5\nS10,6\nS12,7\n", "no row for the schedule's 'S11'"),
        ("S9,5\nS10,6\nS11,7\nS12,8\n", "'S12', which the schedule does not have"),
        ("S9,5\nS10,6\nS11,7\nS9,8\n", "'S9' more than once"),
        ("cluster,n\nS9,about 5\nS10,6\nS11,7\n", "'about 5' in line 2"),
        ("S9;5\nS10;1,000\nS11;7\n", "'1,000' in line 2"),
    ]:
        with pytest.raises(SwjaxError, match=message):
            sizes(text)
    with pytest.raises(SwjaxError, match=r"other labels.*row by row"):
        sizes("Bath,5\nHull,6\nYork,7\n")
    with pytest.raises(SwjaxError, match="sorted as text"):
        sizes("S10,6\nS11,7\nS9,5\n", schedule="0,1,1\n0,0,1\n0,0,0\n")
