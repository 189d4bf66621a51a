"""Files as people save them give the clean file's table, or a message that points at the fault."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from swjax.files.tables.reading import reading
from swjax.files.tables.sources import read_table
from swjax.messages.errors import SwjaxError

CLEAN = "site,dose,y\nÉvora,1,0.5\nLeeds,2,\nYork,3,-1250.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"site": ["Évora", "Leeds", "York"], "dose": [1, 2, 3], "y": [0.5, np.nan, -1250.25]})


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return write_and_read


def assert_clean(table):
    assert table.text("site") == ["Évora", "Leeds", "York"]
    assert_array_equal(table.numbers("dose"), [1, 2, 3])
    assert_array_equal(table.numbers("y"), [0.5, np.nan, -1250.25])


SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "grouped": SEMICOLONS.replace("1250", "1.250"),
    "typeset": SEMICOLONS.replace("-1250", "\u22121\u00a0250"),
    "title": "Trial data, final\n\n" + CLEAN,
    "padded title": "Trial data,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padded cells": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace("site,dose,y", "Site , DO_SE,Y"),
    "dot for missing": CLEAN.replace("2,", "2,."),
    "NA for missing": CLEAN.replace("2,", "2,NA"),
    "write.table": '"site" "dose" "y"\n"1" "Évora" 1 0.5\n"2" "Leeds" 2 NA\n"3" "York" 3 -1250.25\n',
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("expected", [(), ("site", "dose", "y")])
@pytest.mark.parametrize("form", SAVED_AS)
def test_text_files(read, form, expected):
    assert_clean(read(SAVED_AS[form], expected=expected))


def test_code_page_is_announced_unless_given(read):
    with reading() as notes:
        assert_clean(read(CLEAN.encode("cp1252")))
    assert "read as Windows-1252" in "".join(notes)
    assert_clean(read(CLEAN.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["ÅÄÖ", "ÉÉÉÉÉ", "Köln", "€", "½", "St Mary\u2019s", "Hôpital Saint-Éloi"])
@pytest.mark.parametrize("rows", [1, 3, 300])
def test_no_label_misleads_the_choice_of_encoding(read, encoding, word, rows):
    assert read((f"{word},y\n" + f"{word},1\n" * rows).encode(encoding)).text(word) == [word] * rows


def test_an_unused_column_in_any_code_page_makes_no_difference(read):
    assert read(b"site,note,y\nA,\x81\x8d\xff,1\n").numbers("y") == 1


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_needs_its_name(read, encoding):
    with pytest.raises(SwjaxError, match=r"NUL.*encoding="):
        read(CLEAN.encode(encoding))
    assert_clean(read(CLEAN.encode(encoding), encoding=encoding))


def test_a_name_in_two_encodings_is_not_taken_for_two_names(read):
    table = read("site,y\nÉvora,1\n".encode() + "Évora,2\n".encode("cp1252"))
    with pytest.raises(SwjaxError, match=r"both 'Évora' and .* mixes two encodings"):
        table.text("site")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "xpt"])
def test_binary_formats(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    if suffix == "xpt":
        pytest.importorskip("pyreadstat").write_xport(FRAME, str(path), file_format_version=5)
    elif suffix == "dta":
        FRAME.to_stata(path, version=118)
    else:
        pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}[suffix])
        (FRAME.to_excel if suffix == "xlsx" else FRAME.to_parquet)(path)
    assert_clean(read_table(path))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(SwjaxError):
        read_table(path)


def test_sas_transport_keeps_zeros_and_rows_with_blank_text(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 0.0, 2.0], "note": ["sixteen letters.", "", ""]})
    pytest.importorskip("pyreadstat").write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=5)
    assert_array_equal(read_table(tmp_path / "a.xpt").numbers("y"), [1, 0, 2])


def test_worksheet_is_found_by_its_columns_and_never_guessed(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["locked"]}).to_excel(book, sheet_name="About", index=False)
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    table = read_table(path, expected=["site", "y"])
    assert_clean(table)
    assert table.row_name(0) == "row 4"
    assert_clean(read_table(path, sheet="data"))
    assert_clean(read_table(path))  # the only sheet with numbers
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.to_excel(book, sheet_name="Copy")
    with pytest.raises(SwjaxError, match=r"'Data', 'Copy'.*sheet="):
        read_table(path, expected=["site", "y"])


def test_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(SwjaxError, match=r"\[files\]"):
        read(b"PAR1", "data.parquet")


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [("a;y\n1;1.234\n", 1.234, 1234), ("a;y\n1;1,234\n", 1234, 1.234), ('a,y\n0.5,"1,234"\n', 1234, 1.234)],
)
def test_thousands_or_decimals_takes_an_option(read, content, as_point, as_comma):
    with pytest.raises(SwjaxError, match=r"line 2.*decimal="):
        read(content).numbers("y")
    assert read(content, decimal=".").numbers("y") == as_point
    assert read(content, decimal=",").numbers("y") == as_comma


def test_other_columns_show_a_decimal_mark_but_not_a_thousands_mark(read):
    assert read("a;y\n0,5;1,234\n").numbers("y") == 1.234
    with pytest.raises(SwjaxError, match="decimal="):
        read("a;y\n0,5;1.234\n").numbers("y")


def test_one_scenario_with_a_list_in_a_cell(read):
    table = read('label,tau,clusters\n"base, 007",0.03,"5,5"\n')
    assert (table.text("label"), table.text("clusters"), table.numbers("tau")) == (
        ["base, 007"],
        ["5,5"],
        0.03,
    )
    with pytest.raises(SwjaxError, match="decimal"):
        table.numbers("clusters")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n\n", "empty"),
        ("a,y\n", "no rows"),
        ("a,y\n1,2\n3\n", "Line 3 has 1 cell, but line 1 has 2"),
        ("a,y\n1,2,5\n2,3,5\n", "Line 2 has 3 cells"),
        ("a,y,note\n1,2,\n2,3,5,\n3,4,\n", "Line 3 has 4 cells"),
        ('a,y\n"b,2\nc,3\n"d,4\n', "Line 2.*quotation"),
        ('a,y\nb,2\nc,"3\n', "quotation"),
        ("a,y\n1,2\n3,\x004\n", "Line 3.*NUL"),
        (bytes(range(256)), "not CSV"),
        ("a,y,y\n1,2,3\n", "2 columns match"),
        ("a,yy\n1,2\n", "Did you mean 'yy'.*'a', 'yy'"),
        ('Title\n\na,y\n"two\nlines",1\nb,1_0\n', "'y' has '1_0' in line 6"),
        ("a;y\n1;0,5\n2;0.5\n", "one decimal mark"),
    ],
)
def test_faulty_files(read, content, message):
    with pytest.raises(SwjaxError, match=message):
        read(content, expected=["a", "y"]).numbers("y")


def test_faulty_sources(tmp_path):
    for source, message in [(tmp_path / "a.csv", "no file"), (tmp_path, "directory"), ([1], "DataFrame")]:
        with pytest.raises(SwjaxError, match=message):
            read_table(source)


def test_dataframe_is_left_alone_and_its_rows_keep_their_labels():
    frame = pd.DataFrame({"y": [1.0, 2.0], "Y": [1, "oops"]}, index=["first", "second"])
    table = read_table(frame)
    table.numbers("y")[:] = 0
    assert frame["y"].tolist() == [1, 2]
    with pytest.raises(SwjaxError, match="'oops' in row 'second'"):
        table.numbers("Y")
