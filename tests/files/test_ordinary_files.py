"""Ordinary files are read without a false alarm, and what is wrong in them is named."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from reading import INPUTS, PERIOD, assert_same_trial, confirmed, design_files, first, read, trial

import swjax as sw
from swjax import SwjaxError, SwjaxWarning
from swjax.files.scenarios import read_scenarios
from swjax.files.tables.sources import read_table

CLEAN = pd.read_csv(INPUTS / "trial.csv")
EVENTS = pd.read_csv(INPUTS / "events.csv")


def schedule(path):
    return design_files(path, None).arrays["schedule"]


@pytest.mark.parametrize("name", ["first_of_month", "excel_months", "site_99"])
def test_clean_trials(name):
    assert_same_trial(read(INPUTS / f"trial_{name}.csv"), read(CLEAN))


@pytest.mark.parametrize(
    ("periods", "days"),
    [
        (("01/11/2023", "01/12/2023", "01/01/2024"), [0, 30, 61]),
        (("11/05/23", "12/05/23", "01/05/24"), [0, 30, 61]),
        (("30/11/23", "31/12/23", "31/01/24"), [0, 31, 62]),
        (("Oct-23", "Jan-24", "Apr-24"), [0, 92, 183]),
        (("23-Dec", "24-Jan", "24-Feb"), [0, 31, 62]),
        (("Jan 05", "Jan 12", "Jan 19"), None),
    ],
)
def test_months_as_spreadsheets_write_them(periods, days):
    assert_array_equal(read(trial(periods)).period, PERIOD)
    if days:
        assert read(trial(periods), period_times="values").times.tolist() == days


def test_values_are_advised_only_where_they_are_taken():
    confirmed(r"unevenly.*period_times=\. If", read, trial(("01/01/2024", "01/02/2024", "01/05/2024")))


def test_periods_named_by_their_last_day():
    assert_same_trial(read(sw.read_data(INPUTS / "trial_month_ends.csv", crossover="go_live")), read(CLEAN))

    def exposure(periods, *starts, **options):
        frame = trial(periods, start=np.repeat(starts, 6)).drop(columns="treatment")
        return sw.read_data(frame, crossover="start", **options)["periods_exposed"].tolist()[3:9]

    months, quarters = ("2024-01-31", "2024-02-29", "2024-03-31"), ("2024-03-31", "2024-06-30", "2024-09-30")
    assert exposure(months, "2024-01-01", "2024-03-31") == [1, 2, 3, 0, 0, 1]
    assert exposure(quarters, "2023-10-01", "2024-04-01") == [2, 3, 4, 0, 1, 2]
    assert confirmed(
        "clusters '1' falls after the start.*later label", exposure, quarters, "2024-05-01", "2024-07-01"
    ) == [0, 1, 2, 0, 0, 1]


@pytest.mark.parametrize(
    ("data", "options", "found"),
    [
        (INPUTS / "events_n_999.csv", {"trials": "n", "family": "binomial"}, "'n' has 999 in line 5"),
        (INPUTS / "events_n_999.csv", {"people": "n"}, "'n' has 999 in line 5"),
        (INPUTS / "wards_days_9999.csv", {"person_time": "days", "family": "poisson"}, "'days' has 9999 in line 5"),
        (trial(x=[99, 2, *[1] * 10]), {"covariates": "x", "categorical": "x"}, "'x' has 99"),
        (trial(x=["-9", *"ababababbab"]), {"covariates": "x"}, "'x' has -9"),
        (CLEAN.assign(x=(CLEAN["cluster"] % 2).mask(CLEAN["cluster"] == 1, 99)), {"strata": "x"}, "'x' has 99"),
        (trial(individual=[999, 1, 1, 2, 2, 2] * 2), {"individual": "individual"}, "'individual' has 999"),
        (trial(individual=["?", *"aabbb"] * 2), {"individual": "individual"}, r"'individual' has '\?'"),
    ],
)
def test_codes_in_every_column_that_is_used(data, options, found):
    confirmed(f"{found}.*missing=", read, data, **{"individual": None} | options)


def test_codes_in_a_crossover_and_in_a_refused_cell():
    confirmed(
        "'start' has 99.*missing=",
        sw.read_data,
        trial(start=np.repeat([2, 99], 6)).drop(columns="treatment"),
        crossover="start",
    )
    with pytest.raises(SwjaxError, match=r"missing=\[-99\]"):
        read(trial(n=first(-99, 20)), people="n")


def test_ordinary_sizes_and_sites_are_not_codes():
    for size in (9, 77, 88):
        sizes = EVENTS["n"].mask(EVENTS["cluster"] == 1, size)
        assert size in read(EVENTS.assign(n=sizes), individual=None, people="n").people
    sites = pd.read_csv(INPUTS / "trial_site_99.csv").assign(site=lambda data: data["cluster"])
    assert "site[99]" in read(sites, covariates="site", categorical="site").covariate_names


def test_sizes_with_one_column_a_period():
    wide = pd.DataFrame({"cluster": [1, 2], "start": [2, 3], "y1": 1, "y2": 2, "n1": [3, 4], "n2": [5, 6]})
    data = sw.read_data(wide, outcome=["y1", "y2"], crossover="start").iloc[::-1]
    records = read(data, individual=None, person_time=["n1", "n2"], people=["n2", "n1"], family="poisson")
    assert (records.person_time.tolist(), records.people.tolist()) == ([6, 4, 5, 3], [4, 6, 3, 5])
    with pytest.raises(SwjaxError, match="as many as"):
        read(data, people=["n1", "n2", "start"])


@pytest.mark.parametrize("name", ["integer64.rds", "unused_infinite_date.rds", "workspace.RData", "strict_format.xlsx"])
def test_unusual_columns_and_objects(name):
    assert sw.read_data(INPUTS / name)["y"].tolist() == list(range(24))


def test_two_columns_of_one_name_in_r():
    with pytest.raises(SwjaxError, match="2 columns match 'y'"):
        sw.read_data(INPUTS / "two_y_columns.rds")


def test_a_bad_column_matters_only_when_it_is_used(tmp_path):
    import pyarrow as pa
    from pyarrow import parquet

    dates = pa.array([2**30] * 12, pa.date32())
    parquet.write_table(pa.table(trial()).append_column("x", dates), tmp_path / "a.parquet")
    trial(x="=1+1").to_excel(tmp_path / "a.xlsx", index=False, engine="openpyxl")
    pyreadstat.write_xport(trial(x=first(1e12)), str(tmp_path / "a.xpt"), variable_format={"x": "DATE9"})
    for name, message in {"parquet": "cannot be read", "xlsx": "no stored value", "xpt": "'x' has"}.items():
        for source in (tmp_path / f"a.{name}", sw.read_data(tmp_path / f"a.{name}", missing=99)):
            assert_same_trial(read(source), read(trial()))
            with pytest.raises(SwjaxError, match=message):
                read(source, outcome="x")


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1251", "Омск"), ("EUC-JP", "東京"), ("EUC-KR", "서울"), ("macintosh", "Éire")],
)
@pytest.mark.parametrize("form", ["xpt", 114, 118])
def test_encodings_of_stata_and_sas(tmp_path, encoding, word, form):
    frame, path = pd.DataFrame({"site": ["XXXX"]}), tmp_path / ("a.xpt" if form == "xpt" else "a.dta")
    if form == "xpt":
        pyreadstat.write_xport(frame, str(path))
    else:
        frame.to_stata(path, version=form)
    path.write_bytes(path.read_bytes().replace(b"XXXX", word.encode(encoding)))
    assert read_table(path, encoding=encoding).text("site") == [word]


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm", "tq", "th", "ty"])
def test_stata_dates(tmp_path, unit):
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-11-19 08:30", None, "1959-08-01 00:00"])})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"day": unit})
    expected = read_table(pd.read_stata(tmp_path / "a.dta")).text("day")
    assert read_table(tmp_path / "a.dta").text("day") == expected


def test_schedules_that_are_valid():
    assert_array_equal(schedule(INPUTS / "schedule_with_footnote.xlsx"), schedule(INPUTS / "schedule.csv"))
    assert_array_equal(
        schedule(INPUTS / "schedule_batches.csv"), pd.read_csv(INPUTS / "schedule_batches.csv", header=None)
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("schedule_formulas.xlsx", "Row 3, column 3.*formula with no stored value"),
        ("schedule_as_steps.csv", "each cluster's step.*steps="),
        ("site,start\nA,2\nB,3\nC,3\n", "each cluster's step"),
        ("site,go live\nA,2024-01-01\nB,2024-02-01\n", "step|no schedule"),
        ("schedule_blank_control.csv", "no 0.*blank or NA is not measured"),
        ("site,period,tx\nA,1,1\nA,2,1\nB,2,1\n", "no 0"),
        ("site,P1,P2\nA,0,\nB,0,0\n", "no 1"),
        ("site,P1,P2\nA,0,1\nB,0,0\nDraft,,\n", "no measured period in line 4"),
    ],
)
def test_schedules_that_are_refused(tmp_path, source, message):
    (tmp_path / "a.csv").write_text(source)
    with pytest.raises(SwjaxError, match=message):
        schedule(tmp_path / "a.csv" if "\n" in source else INPUTS / source)


def test_a_schedule_shifted_by_one_period(tmp_path):
    (tmp_path / "a.csv").write_text("1,1,1,1\n0,1,1,1\n0,0,1,1\n\n0 = control, 1 = treated\n")
    files = confirmed("treated from the start", design_files, tmp_path / "a.csv", None)
    assert files.arrays["schedule"].shape == (3, 4) and "taken as written" in dict(files.overview)["note"]


def test_what_programs_store_for_a_formula(tmp_path):
    def with_cells(new):
        with (
            zipfile.ZipFile(INPUTS / "schedule_formulas.xlsx") as old,
            zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book,
        ):
            for name in old.namelist():
                book.writestr(name, new(old.read(name)))
        return schedule(tmp_path / "a.xlsx")

    assert with_cells(lambda xml: xml.replace(b"<v />", b"<v>1</v>"))[2, 2] == 1
    assert np.isnan(with_cells(lambda xml: xml.replace(b'"><f>', b'" t="str"><f>'))[2, 2])
    with pytest.raises(SwjaxError, match="no stored value"):
        with_cells(lambda xml: xml.replace(b"<v />", b"<v>0</v>"))


def test_scenarios():
    assert [row.trial.correlation.tau for row in read_scenarios(INPUTS / "scenarios_from_r.csv")] == [0.03, 0.05]
    filled, blank = read_scenarios(INPUTS / "scenarios_blank_sd.csv")
    assert filled.trial.outcome.sd == 10 and "'sd' is blank" in str(blank.trial) and blank.where == "line 3"
    table = pd.read_csv(INPUTS / "scenarios_blank_sd.csv").assign(sd=10)
    for name, cells in {"dropout": [0.1, None], "alpha": [0.01, None], "sd": [None, 10]}.items():
        assert f"'{name}' is blank" in str(read_scenarios(table.assign(**{name: cells}))[cells.index(None)].trial)
    mixed = table.assign(family=["gaussian", "binomial"], sd=[10, None], control_mean=[None, 0.3], effect=0.2)
    assert isinstance(read_scenarios(mixed)[1].trial.outcome, sw.Binary)
    assert read_scenarios(table.assign(sd=[1, None]))[1].trial.outcome.sd == 1


def test_the_advice_for_summed_counts_is_one_that_poisson_takes():
    wards = pd.read_csv(INPUTS / "ward_counts.csv")
    options = {"family": "poisson", "person_time": "days", "correlation": "nested_exchangeable"}
    with pytest.raises(SwjaxError, match=r"people=.*mixed model needs no head count") as refusal:
        sw.fit(wards, **options)
    assert "trials=" not in str(refusal.value)


def test_a_coefficient_for_each_cluster_is_named_as_such():
    data = pd.read_csv(INPUTS / "cluster_fixed_effects.csv").astype({"site": "category"})
    with pytest.warns(SwjaxWarning, match=r"Each cluster has its own coefficient.*correlation='exchangeable'"):
        sw.fit(data, correlation="independence", covariates="site")
