"""Labels, crossovers and arms give the treatment that was meant, or a message."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from reading import INPUTS, TREATMENT, assert_same_trial, confirmed, least_squares_effect, read, trial

import swjax as sw
from swjax import SwjaxError

CLEAN = pd.read_csv(INPUTS / "trial.csv")
STEPS = pd.read_csv(INPUTS / "trial_step_numbers.csv")
PARALLEL = INPUTS / "before_after_wide.csv"


def test_control_stored_as_1():
    with pytest.raises(SwjaxError, match=r"'Control'.*no clear meaning.*treated="):
        read(INPUTS / "trial_control_is_1.dta")
    assert_same_trial(read(sw.read_data(INPUTS / "trial_control_is_1.dta", treated="Programme")), read(CLEAN))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(
    ("labels", "is_clear"),
    [
        ({0: "Intervention", 1: "Control"}, True),
        ({0: "100%", 1: "0%"}, True),
        ({1: "Control"}, False),
        ({0: "Treated", 1: "Old care"}, False),
        ({0: "0. Programme", 1: "1. Control group"}, False),
    ],
)
def test_value_labels_outrank_their_numbers(tmp_path, write, labels, is_clear):
    path = tmp_path / "trial"
    write(trial(treatment=1 - TREATMENT), str(path), variable_value_labels={"treatment": labels})
    if is_clear:
        assert_array_equal(read(path).treatment, TREATMENT)
    else:
        with pytest.raises(SwjaxError, match="no clear meaning"):
            read(path)


def test_value_labels_of_a_binary_outcome(tmp_path):
    trial(y=TREATMENT).to_stata(tmp_path / "a.dta", value_labels={"y": {0: "Infected", 1: "No"}})
    with pytest.raises(SwjaxError, match=r"'No'.*no clear meaning"):
        read(tmp_path / "a.dta", family="binomial")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.assign(treatment=1 - CLEAN["treatment"]),
        CLEAN.assign(period=5 - CLEAN["period"]),
        CLEAN.assign(treatment=(1 - CLEAN["treatment"]).mask(CLEAN["cluster"] == 9, 1)),
        sw.read_data(CLEAN, treated=0),
    ],
)
def test_a_wedge_that_runs_backwards(data):
    assert confirmed("from treated to control", read, data).period_labels == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "data",
    [
        sw.read_data(STEPS, crossover="step"),
        sw.read_data(STEPS.replace({"step": {3: "never"}}), crossover="step"),
        STEPS.assign(treatment=STEPS["period"] >= STEPS["step"]),
    ],
)
def test_steps_taken_for_periods(data):
    confirmed("3 of 9 clusters are treated from the start", read, data)


@pytest.mark.parametrize(
    "rows", [["111", "011", "001"], ["111111", "001111", "000011"], ["1111", "0011", "0000"], ["11", "00"]]
)
def test_designs_without_a_baseline_draw_no_warning(rows):
    cells = [(i, t + 1, int(cell), 0.5) for i, row in enumerate(rows) for t, cell in enumerate(row)]
    data = pd.DataFrame(cells, columns=["cluster", "period", "treatment", "y"])
    assert read(data, individual=None).schedule().tolist() == [list(map(int, row)) for row in rows]


def test_a_blank_for_control():
    with pytest.raises(SwjaxError, match=r"'treatment' has no 0.*blank"):
        read(CLEAN.replace({"treatment": {0: np.nan}}))


def test_an_arm_given_as_the_treatment():
    wide = pd.read_csv(PARALLEL).rename(columns={"arm": "treatment", "before": "y1", "after": "y2"})
    long = sw.read_data(wide, outcome=["y1", "y2"])
    plain = pd.DataFrame(long.to_dict("list"))
    for data, options in [
        (sw.read_data(PARALLEL, outcome=["before", "after"], treatment="arm"), {}),
        (long, {}),
        (plain.rename(columns={"treatment": "study_arm"}), {"treatment": "study_arm"}),
        (plain.assign(period=plain["period"].map({1: "baseline", 2: "end"})), {"period_order": "baseline,end"}),
    ]:
        assert least_squares_effect(confirmed("arm=", read, data, **options)) == pytest.approx(0.5, abs=5e-4)


@pytest.mark.parametrize(("baseline", "effect"), [(1, 0.962), (0, 0.5)])
def test_arms_in_a_wide_file(baseline, effect):
    data = sw.read_data(PARALLEL, outcome=["before", "after"], arm="arm", baseline=baseline)
    assert least_squares_effect(read(data)) == pytest.approx(effect, abs=5e-4)


@pytest.mark.parametrize(
    ("arms", "options", "treated_row"),
    [
        (np.repeat(["control", "intervention"], 6), {}, [0, 1, 1]),
        (np.repeat(["A", "B"], 6), {"treated": "B", "baseline": 2}, [0, 0, 1]),
        ([0, *[None] * 10, 1], {}, [0, 1, 1]),
        (np.repeat([0, 1], 6), {"period_order": [0, 1, 2, 3], "baseline": 2}, [0, 1, 1]),
    ],
)
@pytest.mark.parametrize("column", ["group", "treatment"])
def test_arms_in_a_long_file(arms, options, treated_row, column):
    frame = trial().drop(columns="treatment").assign(**{column: arms}).iloc[::-1]
    assert read(sw.read_data(frame, arm=column, **options)).schedule().tolist() == [[0, 0, 0], treated_row]


def test_a_treatment_column_beside_the_arm():
    assert (
        confirmed("'treatment' differs", sw.read_data, trial(arm=np.repeat([0, 1], 6)), arm="arm")["treatment"].sum()
        == 4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arm": "treatment"}, "one value for each cluster"),
        ({"arm": "arm", "baseline": 3}, "no period under treatment"),
        ({"arm": "arm", "baseline": 0.5}, "whole number"),
        ({"arm": "arm", "crossover": "cluster"}, "Leave out"),
        ({"arm": "arm", "treatment": "y"}, "Leave out"),
        ({"arm": "cluster"}, "named twice"),
        ({"arm": "arms"}, "Did you mean 'arm'.*arm="),
        ({"baseline": 2}, "arm="),
    ],
)
def test_faulty_arms(options, message):
    with pytest.raises(SwjaxError, match=message):
        sw.read_data(trial(arm=np.repeat([0, 1], 6)), **options)
