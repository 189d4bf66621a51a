"""The files of SAS, SPSS, R and old Excel, and archives."""

import datetime
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import INPUTS, SHARED, TREATMENT, assert_same_trial, design_files, read, trial

import swjax as sw
from swjax.files.tables.reading import reading
from swjax.files.tables.sources import read_table

rdata = pytest.importorskip("rdata")
needs_sas_files = pytest.mark.skipif(not (SHARED / "sas").exists(), reason="the SAS files are not beside the clone")
DATES = ["2024-01-01", "2024-02-01", "2024-03-01"]


@needs_sas_files
@pytest.mark.parametrize("name", ["all_rand_normal_with_deleted2", "comp_deleted", "data_page_with_deleted"])
def test_sas_rows_marked_as_deleted_are_left_out(name):
    table, expected = (read_table(SHARED / "sas" / f"{name}.{suffix}") for suffix in ("sas7bdat", "csv"))
    assert table.frame.shape == expected.frame.shape
    for column in expected.frame:
        assert_allclose(table.numbers_and_text(column)[0], expected.numbers_and_text(column)[0], rtol=1e-9)


@needs_sas_files
def test_sas_short_numbers():
    assert_allclose(read_table(SHARED / "sas" / "types.sas7bdat").numbers("vfloat"), [3.14, 7, np.nan], rtol=1e-6)


@pytest.mark.parametrize("format_name", ["DATE9", "MONYY7", "YYMMDDP10"])
def test_sas_dates(tmp_path, format_name):
    days = (pd.to_datetime(DATES) - pd.Timestamp("1960-01-01")).days.astype(float)
    pyreadstat.write_xport(trial(days), str(tmp_path / "a.xpt"), variable_format={"period": format_name})
    assert read(tmp_path / "a.xpt").period_labels == DATES


def test_sas_transport_in_a_code_page(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"site": ["Xvora"]}), str(path), file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"Xvora", b"\xc9vora"))
    with reading() as notes:
        assert read_table(path).text("site") == ["Évora"]
    assert "Windows-1252" in "".join(notes)
    assert read_table(path, encoding="latin-1").text("site") == ["Évora"]
    assert read_table(path, encoding="cp1251").text("site") == ["\u0419vora"]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_labels_dates_and_declared_missing_values(tmp_path, compress):
    frame = trial(map(datetime.date.fromisoformat, DATES), treatment=2 - TREATMENT, cluster=np.repeat(["É", "Ж"], 6))
    labels = {"treatment": {1: "New care", 2: "Old care"}, "y": {11: "refused"}}
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"y": [11]}, compress=compress)
    for treated in ("new care", 1):
        data = sw.read_data(path, treated=treated)
        assert_array_equal(data["treatment"], TREATMENT)
    assert_array_equal(data["y"], [*range(11), np.nan])
    assert (list(data["period"][:3]), set(data["cluster"])) == (DATES, {"É", "Ж"})


def test_spss_portable(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"y": [1.5, 2.0]}), str(tmp_path / "a.por"))
    assert_array_equal(read_table(tmp_path / "a.por").numbers("y"), [1.5, 2])


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_r_files(tmp_path, compression):
    frame = trial(cluster=pd.Categorical(np.repeat(["a", "b"], 6)), age=pd.array([None, *range(11)], "Int32"))
    rdata.write_rds(tmp_path / "a.rds", frame, compression=compression)
    rdata.write_rda(tmp_path / "a.RData", {"notes": frame[["age"]], "trial": frame}, compression=compression)
    for name in ("a.rds", "a.RData"):
        assert_same_trial(read(tmp_path / name), read(trial()))
    assert_array_equal(read_table(tmp_path / "a.RData", sheet="notes").numbers("age"), [np.nan, *range(11)])


def test_r_dates_tibbles_and_labelled_columns(tmp_path):
    def strings(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attributes(**values):
        return " ".join(f"1026 1 262153 {len(name)} {name} {value}" for name, value in values.items()) + " 254"

    def column(values, **named):
        return f"782 2 {values} {attributes(**named)}"

    columns = [
        column("19723 NA", **{"class": strings("Date")}),
        column("1704151800 NA", **{"class": strings("POSIXct", "POSIXt")}, tzone=strings("Europe/Berlin")),
        column(
            "2 1", labels=f"526 2 1 2 {attributes(names=strings('No', 'Yes'))}", **{"class": strings("haven_labelled")}
        ),
    ]
    tibble = {"class": strings("tbl_df", "tbl", "data.frame"), "row.names": "13 2 NA -2"}
    # R's own text form of a tibble, as saveRDS(ascii = TRUE) writes it.
    text = f"A 2 262914 131840 787 3 {' '.join(columns)} {attributes(names=strings('day', 'time', 'y'), **tibble)} "
    (tmp_path / "a.rds").write_bytes(text.replace(" ", "\n").encode())
    table = read_table(tmp_path / "a.rds")
    assert (table.text("day"), table.text("time")) == (["2024-01-01", None], ["2024-01-02 00:30:00", None])
    assert (table.text("y"), table.numbers("y").tolist()) == (["Yes", "No"], [2, 1])


def test_r_matrix_and_vector_as_a_design(tmp_path):
    schedule = np.array([[0, 1, 1], [0, np.nan, 1]])
    rdata.write_rds(tmp_path / "schedule.rds", schedule)
    rdata.write_rds(tmp_path / "sizes.rds", np.array([5.0, 7.0]))
    arrays = design_files(tmp_path / "schedule.rds", tmp_path / "sizes.rds").arrays
    assert_array_equal(arrays["schedule"], schedule)
    assert_array_equal(arrays["sizes"].ravel(), [5, 7])


def test_r_file_without_a_table(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", {"note": "none"})
    with pytest.raises(sw.SwjaxError, match="no data frame"):
        read_table(tmp_path / "a.rds")
    (tmp_path / "a.rds").write_bytes(b"X\n\x00\x00\x00\x03")
    with pytest.raises(sw.SwjaxError, match=r"R data.*write\.csv"):
        read_table(tmp_path / "a.rds")


def test_archives(tmp_path):
    path, text = tmp_path / "a.zip", trial().to_csv()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {"x/trial.csv": text, "x/README.txt": "Locked.", "__MACOSX/x/._trial.csv": text}.items():
            archive.writestr(name, content)
    assert_same_trial(read(path), read(trial()))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("old.csv", text)
    with pytest.raises(sw.SwjaxError, match=r"'x/trial.csv', 'old.csv'.*sheet="):
        read(path)
    assert_same_trial(read(path, sheet="old.csv"), read(trial()))
    (tmp_path / "a.csv.xz").write_bytes(lzma.compress(text.encode()))
    assert_same_trial(read(tmp_path / "a.csv.xz"), read(trial()))


@pytest.mark.filterwarnings("error")
def test_old_excel():
    pytest.importorskip("python_calamine")
    table = read_table(INPUTS / "old_workbook.xls", expected=["site", "y"])
    assert (table.text("site")[0], table.text("seen")[0], table.row_name(0)) == ("Évora", "2024-01-15", "row 4")
    assert_array_equal(table.numbers("y"), [0.5, np.nan, -1250.25])


def test_r_factors_with_missing_values_beside_a_list_column(tmp_path):
    from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
    from rdata.unparser import unparse_file

    saved = convert_python_to_r_data(pd.DataFrame({"site": pd.Categorical(["b", None, "a"], ["b", "a"]), "x": 0.0}))
    saved.object.value[1] = convert_python_to_r_object([1.0, "two", 3.0])
    unparse_file(tmp_path / "a.rds", saved)
    table = read_table(tmp_path / "a.rds")
    assert (table.text("site"), list(table.series("site").cat.categories)) == (["b", None, "a"], ["b", "a"])
    with pytest.raises(sw.SwjaxError, match=r"'x'.*cannot be read"):
        table.text("x")
