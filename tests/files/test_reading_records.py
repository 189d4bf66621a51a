"""Trial data become the right arrays, however they are coded."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import PERIOD, TREATMENT, assert_same_trial, confirmed, first, read, trial

from swjax.messages.errors import SwjaxError, SwjaxWarning

SIMULATED = Path(__file__).parents[1] / "reference" / "simulated"


def test_file_and_shuffled_frame_agree():
    path = SIMULATED / "dropout_covariate.csv"
    frame = pd.read_csv(path)
    order = np.random.default_rng(0).permutation(len(frame))
    records, shuffled = read(path, covariates="age"), read(frame.iloc[order], covariates="age")
    assert_array_equal(records.outcome, frame["y"])
    assert_array_equal(records.covariates, frame[["age"]])
    assert_array_equal(np.array(records.cluster_labels)[records.cluster], frame["cluster"])
    for name in ("cluster", "person", "period", "treatment", "outcome", "covariates"):
        assert_array_equal(getattr(shuffled, name), getattr(records, name)[order])
    assert (records.rows_read, records.dropped, records.times, records.trials) == (520, {}, None, None)


def test_text_identifiers_and_restarting_person_numbers(tmp_path):
    frame = trial(cluster=np.repeat(["site 10", "site 2"], 6), individual=np.repeat(["1.1", "1.10"] * 2, 3))
    frame.to_csv(tmp_path / "trial.csv", index=False)
    records = read(tmp_path / "trial.csv")
    assert records.cluster_labels == ["site 2", "site 10"]
    assert_array_equal(records.person, np.repeat([2, 3, 0, 1], 3))


def test_cross_sectional_data_need_no_individual():
    assert read(trial().drop(columns="individual"), individual=None).person is None


def test_columns_may_be_in_the_index():
    assert_array_equal(read(trial().set_index(["cluster", "period"])).period, PERIOD)


@pytest.mark.parametrize("words", [("no", "Yes"), ("FALSE", "TRUE"), (False, True), ("Control", "intervention")])
def test_words_for_zero_and_one(words):
    coded = np.array(words)[TREATMENT]
    records = read(trial(treatment=coded, y=coded), family="binomial")
    assert_array_equal(records.treatment, TREATMENT)
    assert_array_equal(records.outcome, TREATMENT)


def test_stata_value_labels(tmp_path):
    labels = {
        "period": {1: "start", 2: "middle", 3: "end"},
        "treatment": {0: "Old care", 1: "New care"},
        "y": {1: "No", 2: "Yes"},
        "ward": {1: "surgical", 2: "medical"},
    }
    frame = trial(y=TREATMENT + 1, ward=np.repeat([1, 2], 6))
    frame.to_stata(tmp_path / "trial.dta", value_labels=labels)
    records = read(tmp_path / "trial.dta", family="binomial", covariates="ward")
    assert (records.period_labels, records.covariate_names) == (["start", "middle", "end"], ["ward[medical]"])
    assert_array_equal(records.treatment, TREATMENT)
    assert_array_equal(records.outcome, TREATMENT)


def test_missing_rows_are_counted_once_in_one_warning():
    frame = trial(y=[np.nan, np.nan, *range(10)], sex=["NA", "f", ".", *"fmfmfmfmf"])
    with pytest.warns(SwjaxWarning, match="3 of 12 rows: 2 with missing y, 1 with missing sex") as caught:
        records = read(frame, covariates=["sex"])
    assert (len(caught), records.dropped) == (1, {"missing y": 2, "missing sex": 1})
    assert_array_equal(records.outcome, range(1, 10))
    assert_array_equal(records.person, np.repeat([0, 1, 2], 3))


def test_events_out_of_n():
    records = read(trial(n=first(0, 20)), individual=None, trials="n", family="binomial")
    assert records.dropped == {"zero trials": 1}
    assert_array_equal(records.outcome, range(1, 12))
    assert_array_equal(records.trials, [20] * 11)


def test_categorical_covariates():
    frame = trial(site=list("CAB") * 4, code=[10, 2] * 6, size=pd.Categorical(list("SL") * 6, list("XSL")))
    records = read(frame, covariates=["site", "code", "size"], categorical="code")
    assert records.covariate_names == ["site[B]", "site[C]", "code[10]", "size[L]"]
    assert_array_equal(records.covariates[:3], [[0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 1, 0]])


@pytest.mark.parametrize(
    ("usual", "stray"),
    [("Leeds", "leeds"), ("St Mary", "ST  MARY"), ("H1", "h1"), ("Ward 3", "Ward3"), ("McKay", "Mckay")],
)
@pytest.mark.parametrize("role", ["cluster", "individual", "subcluster", "covariates", "strata"])
def test_one_name_in_two_spellings_is_read_as_one(role, usual, stray):
    clean = trial(
        x=np.repeat([usual, "York"], 6 if role != "individual" else 3).tolist() * (1 + (role == "individual"))
    )
    records, expected = (read(frame, **{role: "x"}) for frame in (clean.assign(x=[stray, *clean["x"][1:]]), clean))
    assert_same_trial(records, expected)
    assert_array_equal(records.subcluster, expected.subcluster)
    assert_array_equal(records.strata, expected.strata)
    assert records.notes == (f"Column 'x' was read with {stray!r} as {usual!r}.",)


@pytest.mark.parametrize("labels", [("aa", "Aa"), ("a", "A"), ("01", "1"), ("aB3x", "Ab3X"), ("A 1 11", "A 11 1")])
def test_labels_that_may_be_two_codes_are_a_doubt(labels):
    assert len(confirmed("count as different", read, trial(cluster=np.repeat(labels, 6))).cluster_labels) == 2


def test_the_order_of_the_periods_is_only_a_note_where_the_model_does_not_use_it():
    (note,) = read(trial((0, 3, 12)), timed_mean=False, decays=False).notes
    assert "unevenly" in note and "cannot change the result" in note
    for uses in ({"timed_mean": False}, {"decays": False}):
        confirmed("unevenly", read, trial((0, 3, 12)), **uses)


@pytest.mark.parametrize(
    "periods",
    [
        ("P9", "P10", "P11"),
        ("week -1", "week 0", "week 1"),
        ("1 month", "2 months", "3 months"),
        ("Q4 2023", "Q1 2024", "Q2 2024"),
        ("15/12/2023", "15/01/2024", "15/02/2024"),
        ("12/15/2023", "1/15/2024", "2/15/2024"),
        ("01/01/2024", "01/02/2024", "01/03/2024"),
        ("Dec 2023", "Jan 2024", "Feb 2024"),
        ("12.2023", "01.2024", "02.2024"),
        (202312, 202401, 202402),
        pd.date_range("2023-12-01", periods=3, freq="MS"),
        pd.period_range("2023-12", periods=3, freq="M"),
    ],
)
def test_periods_in_natural_order(periods):
    records = read(trial(periods).iloc[::-1])
    assert_array_equal(records.period[::-1], PERIOD)
    assert records.times is None


@pytest.mark.parametrize(
    "periods",
    [("baseline", "mid", "end"), ("02/01/2024", "01/02/2024", "03/02/2024"), ("2024.1", "2024.2", "2024.10")],
)
def test_ambiguous_order_must_be_given(periods):
    with pytest.raises(SwjaxError, match="period_order="):
        read(trial(periods))
    assert_array_equal(read(trial(periods), period_order=periods, period_times=[1, 2, 3]).period, PERIOD)


def test_ordered_categories_give_the_order():
    words = ["baseline", "mid", "end"]
    assert read(trial(period=pd.Categorical(words * 4, words, ordered=True))).period_labels == words
    confirmed(
        "not the order of their labels", read, trial(period=pd.Categorical(["P9", "P10", "P11"] * 4, ordered=True))
    )


@pytest.mark.parametrize(
    ("periods", "times"),
    [
        ((0, 3, 12), [0, 3, 12]),
        (("P1", "P2", "P5"), [1, 2, 5]),
        (("2024-01-01", "2024-01-08", "2024-02-01"), [0, 7, 31]),
    ],
)
def test_uneven_periods(periods, times):
    assert confirmed("unevenly.*period_times=", read, trial(periods)).times is None
    assert_array_equal(read(trial(periods), period_times="values").times, times)


@pytest.mark.parametrize(
    "options",
    [
        {"period_times": [0, 1, 4]},
        {"period_times": "0,1,4"},
        {"period_times": {"3": "4", "1": "0", "2.0": "1"}},
        {"period_times": pd.Series({3: 4, 1: 0, 2: 1})},
        {"period_times": ["3=4", "1=0", "2=1"]},
        {"period_order": ["1", "2", "unused", "3"], "period_times": [0, 1, 2, 4]},
    ],
)
def test_ways_to_give_times(options):
    records = read(trial(), **options)
    assert_array_equal(records.times, [0, 1, 4])
    assert records.period_labels == [1, 2, 3]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"treatment": "treatmnt"}, "Did you mean 'treatment'.*treatment="),
        ({}, {"individual": "id"}, "cross-sectional"),
        ({}, {"covariates": ["Period"]}, "in period= and in covariates="),
        ({}, {"categorical": ["y"]}, "must be in covariates="),
        ({"individual": 7}, {}, "'7' twice in cluster 1, period 1: row 0 and row 3"),
        ({"treatment": first(1)}, {}, "varies within cluster 1, period 1: it is 1 in row 0 and 0 in row 3"),
        ({"treatment": TREATMENT + 1}, {}, "'2' in row 1, which is not between 0 and 1"),
        ({"treatment": first("A", "B")}, {}, "'A' in row 0"),
        ({}, {"family": "binomial"}, "'2' in row 2.*trials="),
        ({"y": first(-1)}, {"family": "poisson"}, "whole number"),
        ({"y": first(0.5)}, {"family": "poisson"}, "whole number"),
        ({"y": first(np.inf)}, {}, "not finite"),
        ({"y": first("no", 3)}, {}, "'no' in row 0, which is not a number"),
        ({"y": np.nan}, {}, "No row can be used"),
        ({"n": 5}, {"trials": "n", "family": "binomial"}, "'6' in row 6.*5 trials"),
        ({"n": 50}, {"trials": "n"}, "family='binomial'.*people="),
        ({"n": 50, "y": 0.5}, {"trials": "n", "family": "binomial"}, "people= instead of trials="),
        ({"n": 50}, {"people": "n", "family": "binomial"}, "'2' in row 2.*proportion"),
        ({"n": 50, "m": 50}, {"people": "n", "trials": "m"}, "not both"),
        ({"n": 2.5}, {"people": "n"}, "whole number"),
        ({"sd": 1}, {"outcome_sd": "sd"}, "needs people="),
        ({"n": 5, "sd": 1}, {"people": "n", "outcome_sd": "sd", "family": "poisson"}, "people= alone"),
        ({"n": 5, "sd": first(np.nan, 1)}, {"people": "n", "outcome_sd": "sd"}, "row 0.*needs its SD"),
        ({"n": 1, "sd": 1}, {"people": "n", "outcome_sd": "sd"}, "one person"),
        ({"days": 5}, {"person_time": "days"}, "family='poisson'"),
        ({"days": 0}, {"person_time": "days", "family": "poisson"}, "row 1.*has events"),
        ({"urban": first(1)}, {"strata": "urban"}, "'0' in row 1, but '1' in row 0"),
        ({"urban": first(1, None)}, {"strata": "urban"}, "missing for cluster '2'"),
        ({"age": first("unknown", 40)}, {"covariates": "age"}, "'unknown' in row 0.*categorical="),
        ({"sex": "f"}, {"covariates": "sex"}, "every row"),
        ({"individual": first("1.2E+17", "5")}, {}, "spreadsheet"),
        ({}, {"period_order": [1, 2]}, "period '3' exactly once"),
        ({}, {"period_times": [1, 2]}, "2 times, but 3 periods"),
        ({}, {"period_times": [1, 3, 2]}, "must increase"),
        ({}, {"period_times": "value"}, "takes 'values'"),
    ],
)
def test_faults_name_the_column_and_row(columns, options, message):
    with pytest.raises(SwjaxError, match=message):
        read(trial(**columns), **options)


def test_an_identifier_in_the_wrong_role_is_refused():
    frame = pd.concat([trial()] * 30, ignore_index=True).assign(id=range(360))
    with pytest.raises(SwjaxError, match=r"200 periods.*identifier"):
        read(frame, individual=None, period="id")
    with pytest.raises(SwjaxError, match=r"363 mean parameters.*identifier"):
        read(frame, individual=None, covariates="id", categorical="id")


def test_cell_means_and_person_time():
    frame = trial(n=[0, 1, *[5] * 10], sd=[None, None, *[2] * 10], days=first(0, 30))
    records = read(frame, people="n", outcome_sd="sd")
    assert records.dropped == {"zero people": 1}
    assert_array_equal(records.people, [1] + [5] * 10)
    assert_array_equal(records.outcome_sd, [0] + [2] * 10)
    records = read(frame, person_time="days", family="poisson")
    assert (records.dropped, records.person_time.tolist()) == ({"zero person-time": 1}, [30] * 11)


def test_strata_are_by_cluster_and_may_be_a_covariate():
    records = read(trial(area=np.repeat(["urban", "rural"], 6)).iloc[::-1], strata="area", covariates="Area")
    assert_array_equal(records.strata, [1, 0])
    assert (records.covariate_names, records.covariate_sources) == (["area[urban]"], ("Area",))


@pytest.mark.parametrize(
    ("periods", "options", "calendar"),
    [
        ((1, 2, 4), {}, [0, 1, 3]),
        (("Jan 2024", "Feb 2024", "May 2024"), {}, [0, 1, 4]),
        ((0, 2, 5), {}, [0, 1, 2]),
        ("abd", {"period_order": list("abcd")}, [0, 1, 3]),
    ],
)
def test_the_calendar_leaves_room_for_absent_periods(periods, options, calendar):
    assert_array_equal(read(trial(periods), as_written="period", **options).calendar, calendar)


def test_people_are_counted_without_being_followed():
    counted = {"individual": None, "counted_individual": "individual"}
    assert read(trial(), **counted).individuals == 4
    assert read(trial().drop(columns="individual"), **counted).individuals is None
