"""Data that would give a wrong answer draw a message that names the cause, and clean data draw none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import INPUTS, SHARED, TREATMENT, assert_same_trial, confirmed, first, read, trial

from swjax import SwjaxError, SwjaxWarning
from swjax.files.overview import records_overview, schedule_overview

CLEAN = pd.read_csv(INPUTS / "trial.csv")
EVENTS = {"individual": None, "trials": "n", "family": "binomial"}
REDCAP = {"outcome": "score", "individual": "record_id", "cluster": "redcap_data_access_group", "treatment": "tx"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("trial_transition_letter", {}, "'T' in line 3.*transition"),
        ("events_with_totals", EVENTS, "'Total' in line 38"),
        ("trial_wide", {}, r"outcome=\['y_1', 'y_2', 'y_3', 'y_4'\].*crossover='first_treated'"),
        ("trial_crossover_date", {}, "crossover='crossover_date'"),
        ("trial_redcap", REDCAP | {"period": "redcap_event_name", "covariates": "age"}, "'age'.*only in.*baseline"),
    ],
)
def test_refused_files(name, options, message):
    with pytest.raises(SwjaxError, match=message):
        read(INPUTS / f"{name}.csv", **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("trial_quarters_over_new_year", "return to control. In the order 'Q3', 'Q4', 'Q1', 'Q2', none does"),
        ("trial_missing_999", r"'y' has 999 in line 5 and 12 more.*missing=\[999\]"),
        ("trial_cluster_minus_99", "-99 in line 7.*a cluster of its own"),
        ("trial_own_dates", "28 different values.*period_bins="),
    ],
)
def test_doubted_files(name, message):
    confirmed(message, read, INPUTS / f"{name}.csv")


@pytest.mark.parametrize(
    "path",
    [*sorted((INPUTS.parent / "simulated").glob("*.csv")), *sorted((SHARED / "trials").glob("*.csv"))],
    ids=lambda path: path.stem,
)
def test_reference_data_draw_no_warning(path):
    frame = pd.read_csv(path)
    options = EVENTS | {"outcome": "events"} if "events" in frame else {}
    options["covariates"] = frame.columns.intersection(["age", "stratum", "shandong"])
    options["treatments"] = frame.columns.intersection(["treatment_a", "treatment_b"])
    options["as_written"] = ["period"] * (11 in frame["period"].values and 10 not in frame["period"].values)  # A gap.
    for individual in {None, "individual" if "individual" in frame else None}:
        assert len(read(path, **options | {"individual": individual}).outcome) == len(frame)


@pytest.mark.parametrize("codes", [("0", "T", "1"), ("0", "N", "1"), ("C", "T", "I"), ("control", "T", "treated")])
def test_a_letter_among_other_codes_is_not_guessed(codes):
    with pytest.raises(SwjaxError, match=f"'{codes[1]}' in row 1.*another coding"):
        read(trial(treatment=list(codes) * 4))


@pytest.mark.parametrize("codes", [("F", "T"), ("n", "Y"), ("C", "I"), ("C", "T"), ("No", "Y"), ("0%", "100%")])
def test_one_coding_throughout_is_read(codes):
    assert_array_equal(read(trial(treatment=np.array(codes)[TREATMENT])).treatment, TREATMENT)


@pytest.mark.parametrize(
    "labels",
    [
        (11, 12, 1, 2),
        (3, 4, 1, 2),
        ("2023.8", "2023.9", "2023.10", "2023.11"),
        ("2023.9", "2023.10", "2024.1", "2024.2"),
    ],
)
def test_periods_in_the_wrong_order(labels):
    frame = CLEAN.assign(period=np.array(labels)[CLEAN["period"] - 1])
    confirmed(f"In the order {', '.join(map(repr, labels))}, none does", read, frame.sample(frac=1, random_state=0))
    assert_same_trial(read(frame, period_order=labels), read(CLEAN))


def test_quarters_over_a_new_year_without_any_return():
    frame = CLEAN.assign(period=np.array(["Q3", "Q4", "Q1", "Q2"])[CLEAN["period"] - 1], treatment=CLEAN["cluster"] % 2)
    confirmed("rows are in the order 'Q3', 'Q4', 'Q1', 'Q2'", read, frame)


def test_crossovers_may_return_to_control():
    assert read(CLEAN.assign(treatment=(CLEAN["cluster"] + CLEAN["period"]) % 2)).period_labels == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("values", "code", "rows"),
    [
        (CLEAN["y"], -99, 1),
        (CLEAN["y"], 9999, 1),
        (CLEAN["y"], 999.9, 1),
        (CLEAN["y"], 99, 5),
        (CLEAN["y"], -1, 5),
        (CLEAN["y"] * 41.3, 999, 30),
        (CLEAN["y"] ** 3, -9, 1),
        (CLEAN["individual"] % 5 + 1, 9, 3),
    ],
)
@pytest.mark.parametrize("column", ["y", "x"])
def test_codes_for_missing_values(values, code, rows, column):
    frame = CLEAN.assign(x=CLEAN["y"]).assign(**{column: values.astype(float).mask(CLEAN.index < rows, code)})
    confirmed(f"'{column}' has {code} in row 0", read, frame, covariates="x")


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_values_are_not_taken_for_codes(seed):
    draw, rows = np.random.default_rng(seed), len(CLEAN)
    columns = {
        "count": draw.poisson(3, rows),
        "score": draw.binomial(100, 0.9, rows),
        "change": draw.normal(0, 3, rows).round(),
        "age": draw.integers(18, 100, rows),
        "cost": draw.lognormal(5, 1, rows).round(),
        "sign": draw.choice([-1, 1], rows),
    }
    assert read(CLEAN.assign(**columns), covariates=columns).covariate_names == list(columns)


@pytest.mark.parametrize(
    ("column", "label"), [("cluster", 999), ("cluster", -1), ("cluster", "unknown"), ("period", 99)]
)
def test_codes_among_labels(column, label):
    frame = CLEAN.assign(**{column: CLEAN[column].astype(object).mask(CLEAN.index == 0, label)})
    confirmed(f"{label}'? in row 0, which would count as a {column}", read, frame)


def test_own_days_and_real_daily_periods():
    own = pd.read_csv(INPUTS / "trial_own_dates.csv")
    for individual in ("individual", None):
        confirmed("own dates", read, own.assign(period=own["period"].str[-2:].astype(int)), individual=individual)
    assert len(read(own, period_times="values").period_labels) == 28
    days = pd.date_range("2024-01-01", periods=12)
    diary = pd.MultiIndex.from_product([[1, 2], [1, 2], days], names=["cluster", "individual", "period"])
    assert len(read(pd.DataFrame({"treatment": 0, "y": 1}, diary)).period_labels) == 12


@pytest.mark.parametrize("label", ["Mean", "TOTAL:", "Leeds Total", "All sites", "Overall"])
@pytest.mark.parametrize("column", ["cluster", "period", "individual"])
def test_rows_of_totals(column, label):
    frame = trial().astype({column: object})
    frame.loc[11, column] = label
    with pytest.raises(SwjaxError, match=f"{label!r} in row 11.*summary"):
        read(frame)


def test_totals_in_other_forms():
    confirmed(
        "'Gesamt' is the sum of all the others",
        read,
        pd.read_csv(INPUTS / "events_with_totals.csv").replace("Total", "Gesamt"),
        **EVENTS,
    )
    foot = pd.DataFrame({"cluster": ["Total"], "treatment": [6], "y": [66]})
    with pytest.warns(SwjaxWarning, match="Dropped 1 of 13"):
        assert_same_trial(read(pd.concat([trial(), foot])), read(trial()))
    assert read(trial(cluster=np.repeat(["ALL", "BOS"], 6))).cluster_labels == ["ALL", "BOS"]


def test_a_value_recorded_when_each_person_joined():
    frame = trial(age=[30, None, None, None, 40, None] * 2)
    with pytest.warns(SwjaxWarning, match="Dropped 8"):
        confirmed("'age' is filled in only on one row of each person", read, frame, covariates="age")


def test_overview_of_a_trial():
    frame = CLEAN.assign(
        treatment=np.array(["no", "yes"])[CLEAN["treatment"]], y=CLEAN["y"].mask(CLEAN["cluster"] == 5)
    )
    with pytest.warns(SwjaxWarning, match="No row is left of the clusters 5"):
        overview = records_overview(read(frame))
    assert overview == [
        ("schedule", "4 periods (1, 2, 3, 4); 0 is control, 1 is treated"),
        ("", "0 1 1 1   3 clusters: 1, 2, 3"),
        ("", "0 0 1 1   2 clusters: 4, 6"),
        ("", "0 0 0 1   3 clusters: 7, 8, 9"),
        ("treatment", "'no' is 0, 'yes' is 1"),
        ("outcome", f"from {frame['y'].min():g} to {frame['y'].max():g}"),
        ("lost", "1 cluster without a usable row: 5"),
    ]
    assert ("outcome", "events from 0 to 11, out of 20 to 30 trials") in records_overview(
        read(trial(n=first(20, 30)), **EVENTS)
    )


def test_a_large_schedule_stays_compact():
    wedge = np.repeat(np.arange(72) >= np.array([[24], [48]]), 20, axis=0).astype(float)
    wedge[np.arange(1, 20), np.arange(1, 20)] = np.nan
    assert [line for _, line in schedule_overview(wedge)[1:]] == [
        "0 x24, 1 x48   20 clusters (19 more cells not measured)",
        "0 x48, 1 x24   20 clusters",
    ]
    assert schedule_overview(np.tri(20).T)[-1] == ("", "and 8 more sequences, with 8 clusters")
