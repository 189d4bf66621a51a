"""However a trial was kept, read_data gives fit the same trial."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import INPUTS, PERIOD, TREATMENT, assert_same_trial, confirmed, first, read, trial

import swjax as sw
from swjax import SwjaxError, SwjaxWarning

WEEKS = pd.date_range("2024-01-01", periods=5, freq="7D")
WIDE = {"outcome": ["y_1", "y_2", "y_3", "y_4"], "crossover": "first_treated"}


def crossing(periods, starts, **options):
    frame = trial(periods, start=np.repeat(np.array(starts, object), 6)).drop(columns="treatment")
    return sw.read_data(frame, crossover="start", **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("trial", {}),
        ("trial_wide", WIDE),
        ("trial_crossover_date", {"crossover": "crossover_date"}),
        ("trial_quarters_over_new_year", {"period_order": ["Q3", "Q4", "Q1", "Q2"]}),
        ("trial_own_dates", {"period_bins": "week"}),
        ("trial_own_dates", {"period_bins": WEEKS}),
        ("trial_own_dates", {"period_bins": [str(week.date()) for week in WEEKS]}),
    ],
)
def test_the_same_trial(name, options):
    data = sw.read_data(INPUTS / f"{name}.csv", **options)
    assert list(data)[:5] == ["cluster", "individual", "period", "treatment", "y"]
    assert list(data.index) == list(range(432))
    assert_same_trial(read(data), read(INPUTS / "trial.csv"))


def test_the_result_goes_into_fit():
    assert sw.fit(sw.read_data(INPUTS / "trial_wide.csv", **WIDE)).effect == pytest.approx(5.259, abs=5e-4)


def test_options_have_the_defaults_of_fit():
    ours, theirs = inspect.signature(sw.read_data).parameters, inspect.signature(sw.fit).parameters
    assert all(ours[name].default == theirs[name].default for name in ours.keys() & theirs.keys())


def test_missing_codes_are_dropped_and_counted_by_fit():
    with pytest.warns(SwjaxWarning, match="13 with missing y"):
        records, expected = (
            read(sw.read_data(INPUTS / "trial_missing_999.csv", missing=[999])),
            read(INPUTS / "trial_missing_na.csv"),
        )
    assert_same_trial(records, expected)
    assert records.rows_read == 432
    assert sw.read_data(INPUTS / "trial_cluster_minus_99.csv", missing=-99)["cluster"].nunique() == 9
    assert sw.read_data(INPUTS / "trial_transition_letter.csv", missing="t")["treatment"].isna().sum() == 270


def test_a_code_does_not_remove_a_numbered_cluster():
    frame = trial(cluster=np.repeat([8, 9], 6), age=first(9, 30))
    assert sw.read_data(frame, missing=[9]).isna().sum().loc[lambda count: count > 0].to_dict() == {"y": 1, "age": 1}
    assert sw.read_data(frame, missing={"age": 9})["y"].notna().all()
    assert frame["age"].iloc[0] == 9


@pytest.mark.parametrize(
    ("codes", "options"),
    [
        ("AB", {"treated": "B"}),
        ("AB", {"control": "a"}),
        ((2, 1), {"treated": "1", "control": 2}),
        (("yes", "no"), {"treated": "no"}),
    ],
)
def test_labels_of_the_conditions(codes, options):
    records = read(sw.read_data(trial(treatment=np.array(list(codes))[TREATMENT]), **options))
    assert_array_equal(records.treatment, TREATMENT)
    assert records.treatment_coding == {str(codes[0]): 0, str(codes[1]): 1}


@pytest.mark.parametrize(
    ("periods", "starts", "options", "exposure"),
    [
        ((1, 2, 3), (2, 3), {}, [0, 1, 2, 0, 0, 1]),
        ((1, 2, 3), (1, "never"), {}, [1, 2, 3, 0, 0, 0]),
        ((1, 2, 3), (3, 7), {}, [0, 0, 1, 0, 0, 0]),
        ((3, 4, 5), (1, 5), {}, [3, 4, 5, 0, 0, 1]),
        ((1, 2, 4), (2, 3), {}, [0, 1, 3, 0, 0, 2]),
        (("P1", "P2", "P3"), (2, 3), {}, [0, 1, 2, 0, 0, 1]),
        (("Jan 2024", "Feb 2024", "Apr 2024"), ("2023-12-01", "2024-03-01"), {}, [2, 3, 5, 0, 0, 2]),
        (("01/11/2023", "01/12/2023", "01/01/2024"), ("01/12/2023", "01/01/2024"), {"period_order": True}, None),
        (("pre", "mid", "post"), ("Mid", "post"), {"period_order": True}, None),
        (("pre", "mid", "post"), (2, 3), {"period_order": True}, None),
        ((12, 1, 2), (1, 2), {"period_order": True}, None),
        (("13/01/2024", "20/02/2024", "05/03/2024"), ("01/02/2024", "01/03/2024"), {"period_bins": "month"}, None),
    ],
)
def test_crossover(periods, starts, options, exposure):
    options = {name: periods if value is True else value for name, value in options.items()}
    expected = np.repeat(np.reshape(exposure or [0, 1, 2, 0, 0, 1], (2, 3)), 2, axis=0).ravel()
    records = read(crossing(periods, starts, as_written="period", **options))
    assert_array_equal(records.exposure, expected)
    assert_array_equal(records.treatment, expected > 0)


def test_exposure_outlasts_an_unmeasured_first_period_but_not_a_new_treatment(tmp_path):
    data = crossing((1, 2, 3), (2, 3))
    data.drop([1, 4]).to_csv(tmp_path / "saved.csv")
    assert_array_equal(read(tmp_path / "saved.csv").exposure[:2], [0, 2])
    assert read(data.assign(treatment=PERIOD == 2)).exposure is None


def test_doubtful_crossovers():
    assert confirmed("blank for the clusters '2'", crossing, (1, 2, 3), (2, None))["treatment"].sum() == 4
    data = confirmed(
        "clusters '1' falls after the start",
        crossing,
        ("2024-01-01", "2024-02-01", "2024-03-01"),
        ("2024-01-20", "2024-03-01"),
    )
    assert_array_equal(data["treatment"], TREATMENT)
    for periods, starts, message in [
        ((1, 2, 3), (2, 0), "never or from the start"),
        ((1, 2, 3), (2, "soon"), "'soon', which is not one of the periods"),
        (("Q4", "Q1", "Q2"), ("Q1", "Q2"), "rows are in the order 'Q4', 'Q1', 'Q2'"),
    ]:
        with pytest.raises(SwjaxError, match=message):
            crossing(periods, starts)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["y10", "y11", "y12"], [10, 11, 12]),
        (["m0_pain", "m6_pain", "m12_pain"], [0, 6, 12]),
        (["pain_pre", "pain_mid", "pain_post"], ["pre", "mid", "post"]),
    ],
)
def test_wide_files(names, labels):
    wide = pd.DataFrame(np.arange(12).reshape(4, 3), columns=names).assign(cluster=[1, 1, 2, 2], age=[3, 4, 5, 6])
    wide[["a", "b", "c"]] = TREATMENT.reshape(4, 3)
    expected = read(trial(age=np.repeat([3, 4, 5, 6], 3)), covariates="age")
    for options in ({"treatment": list("abc")}, {"crossover": "start"}):
        data = sw.read_data(wide.assign(start=np.repeat(names[1:], 2)), outcome=names, **options)
        assert_same_trial(records := read(data, covariates="age"), expected)
        assert records.period_labels == labels


def test_wide_events_out_of_n():
    wide = pd.DataFrame({"cluster": [1, 2], "treatment": [0, 1], "e1": [1, 2], "e2": [3, 4], "n1": 10, "n2": 20})
    data = sw.read_data(wide, outcome=["e1", "e2"], trials=["n1", "n2"])
    assert data[["y", "trials"]].values.tolist() == [[1, 10], [3, 20], [2, 10], [4, 20]]


def test_bins_of_numbers_and_dates_beyond_the_last():
    frame = trial((3, 7, 20.5))
    assert sw.read_data(frame, period_bins=[0, 7, 14, 21])["period"].tolist() == [0, 7, 14] * 4
    with pytest.raises(SwjaxError, match="4 rows from 14 on"):
        sw.read_data(frame, period_bins="0,7,14")


def test_order_times_and_types_reach_fit(tmp_path):
    frame = trial(("pre", "mid", "post"), dose=1.234, code=[10, 2] * 6, note="007").rename(columns={"y": "score"})
    frame.assign(y="other").to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    times = {"pre": 0, "mid": 3, "post": 12}
    data = sw.read_data(tmp_path / "trial.csv", outcome="score", period_times=times, decimal=",", categorical="code")
    assert data[["dose", "note", "y_source"]].iloc[0].tolist() == [1.234, "007", "other"]
    data.attrs.clear()
    records = read(data.iloc[::-1], covariates="code")
    assert (records.period_labels, records.times.tolist()) == (list(times), [0, 3, 12])
    assert records.covariate_names == ["code[10]"]


def test_fit_names_the_line_of_the_file_while_the_rows_are_unchanged():
    data = sw.read_data(INPUTS / "trial_missing_999.csv")
    confirmed("999 in line 5", read, data)
    confirmed("999 in row 3", read, data.iloc[1:])


def test_covariates_that_fit_was_not_given():
    (note,) = read(sw.read_data(trial(age=range(12)), covariates="age")).notes
    assert "covariates=['age'], but this fit was not" in note


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"treatment": list("ATB") * 4}, {"treated": "B"}, "neither.*'A', 'T'"),
        ({}, {"treated": "B"}, "treated= has 'B', but column 'treatment' has only '0', '1'"),
        ({}, {"treated": 1, "control": [0, 1]}, "in both"),
        ({"start": 2}, {"crossover": "start"}, "row 7, which contradicts the treatment"),
        ({"start": first(2, 3)}, {"crossover": "start"}, "one value for each cluster"),
        ({"start": 2}, {"crossover": "start", "treatment": None, "treated": 1}, "Name it with treatment="),
        ({}, {"individual": "id"}, "no column 'id'"),
        ({}, {"outcome": []}, "outcome= must name"),
        ({}, {"outcome": ["y", "y"]}, "twice"),
        ({"z": 1}, {"outcome": ["y", "z"], "period_bins": "week"}, "wide file"),
        ({"z": "x"}, {"outcome": ["y", "z"]}, "Column 'z' has 'x' in row 0"),
        ({}, {"period_bins": [2, 3, 4]}, "'1' in row 0, which is before 2"),
        ({}, {"period_bins": [3, 2]}, "increasing"),
        ({}, {"period_bins": "month"}, "needs dates"),
        ({"period": ["01/02/2024", "02/03/2024", "03/04/2024"] * 4}, {"period_bins": "month"}, "several ways"),
        ({}, {"missing": {"age": 9}}, "no column 'age'"),
    ],
)
def test_faults(columns, options, message):
    with pytest.raises(SwjaxError, match=message):
        sw.read_data(trial(**columns), **options)
