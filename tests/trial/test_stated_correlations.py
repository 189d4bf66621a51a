"""A correlation keeps the terms in which it was given, and a cohort is never assumed by accident."""

import jax
import pandas as pd
import pytest
from cases import AEP_FLAGS, PAPER, aep
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.files.scenarios import read_scenarios

pytestmark = pytest.mark.usefixtures("by_formula")

NESTED = sw.Trial(
    sw.stepped_wedge([5] * 10, size=45), sw.NestedExchangeable.from_icc(0.015, 0.9), sw.Binary.from_means(0.23, 0.203)
)
BLOCK = sw.Trial(aep().design, sw.BlockExchangeable.from_icc(0.05, 0.8, 0.4), sw.Continuous(0.25))


def block(tau=0.05, cac=0.8, iac=0.4):
    """By the parameters themselves."""
    correlation = sw.BlockExchangeable(tau, tau * cac, tau * cac + iac * (1 - tau))
    return sw.Trial(BLOCK.design, correlation, BLOCK.outcome)


def test_a_given_cac_is_held_over_a_range_of_tau():
    assert sw.sample_size(NESTED, analysis=PAPER, power=0.9, tau=(0.008, 0.022)).size == 60


@pytest.mark.parametrize("change", [{"tau": 0.1}, {"cac": 0.3}, {"iac": 0.7}, {"tau": 0.02, "cac": 1}])
def test_each_input_moves_alone(change):
    assert BLOCK.replace(**change).correlation.parameters == approx(block(**change).correlation.parameters)
    grid = sw.power_grid(BLOCK, analysis=PAPER, **{name: [value] for name, value in change.items()})
    assert grid["power"][0] == approx(sw.power(block(**change), analysis=PAPER).power)


def test_the_latest_terms_are_the_ones_that_are_held():
    plain = NESTED.replace(between_period=0.01).replace(tau=0.03)
    assert plain.correlation.inputs == {"tau": 0.03, "between_period": 0.01}
    assert plain.replace(cac=0.5).replace(tau=0).replace(tau=0.04).correlation.between_period == 0.02
    assert aep(cac=0.5, iac=0.7) == aep(rho=0.5, individual_rho=0.7)
    with pytest.raises(sw.SwjaxError, match="only one of them"):
        NESTED.replace(cac=0.5, between_period=0.01)
    with pytest.raises(sw.SwjaxError, match="cac must"):
        sw.power_grid(NESTED, cac=[0.5, 1.69])


def test_slopes_are_in_the_given_terms(x64):
    model, slopes = sw.pure(BLOCK, analysis=PAPER), sw.sensitivity(BLOCK, analysis=PAPER).gradient
    by_autodiff = jax.grad(model.power)(model.parameters)
    for name, value in BLOCK.correlation.inputs.items():
        low, high = (sw.power(block(**{name: value + step}), analysis=PAPER).power for step in (-1e-6, 1e-6))
        assert [slopes[name], by_autodiff[name]] == approx([(high - low) / 2e-6] * 2, rel=1e-5)
    assert model.power(block(cac=0.3).correlation.parameters) == approx(sw.power(block(cac=0.3), analysis=PAPER).power)


def test_the_command_line_holds_and_varies_the_cac(capsys):
    flags = "--steps 5,5,5,5,5,5,5,5,5,5 --family binomial --control-mean 0.23 --treated-mean 0.203 --power 0.9"
    flags += " --correlation nested_exchangeable --icc 0.015"
    for more in ("--cac 0.9 --range icc=0.008,0.022", "--cac 0.95 --range icc=0.008,0.022 --range cac=0.9,1"):
        assert main(f"size {flags} {more}".split()) == 0
        assert "50 clusters of size 60 " in capsys.readouterr().out


@pytest.mark.parametrize("flags", ["--icc 0.04 --rho 0.8", "--icc 0.04", "--tau 0.04", "--tau 0.04 --cac 0.8", ""])
def test_a_cohort_is_not_assumed(flags, capsys):
    assert main(f"size --steps 37,37,36 --effect 0.1 {flags}".split()) == 2
    assert "Are the same people measured again" in capsys.readouterr().err
    row = dict(zip((flag[2:] for flag in flags.split()[::2]), map(float, flags.split()[1::2]), strict=True))
    (scenario,) = read_scenarios(pd.DataFrame([{"steps": "5 5 5", "size": 9, "effect": 0.1, **row}]))
    assert "Are the same people measured again" in str(scenario.trial)


@pytest.mark.parametrize(
    ("flags", "implied"),
    [
        (AEP_FLAGS, True),
        (AEP_FLAGS.replace("--tau", "--icc").replace("--size", "--cohort-size"), True),
        (f"{AEP_FLAGS} --correlation proportional_decay", False),
    ],
)
def test_the_first_line_says_when_a_cohort_was_implied(flags, implied, capsys):
    assert main(f"power {flags}".split()) == 0
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith("Power 80.5%") and ("for a cohort" in first) == implied


@pytest.mark.parametrize(("column", "cells"), [("structure", "exponential decay"), ("droput", 0.1)])
def test_an_input_under_a_wrong_name_is_not_taken_for_a_label(column, cells):
    row = {"steps": "5 5 5", "size": 9, "effect": 0.1, "tau": 0.03, "rho": 0.2, column: cells}
    with pytest.raises(sw.SwjaxError, match=f"Column '{column}' is not an input. If it stands for"):
        read_scenarios(pd.DataFrame([row]))


def test_cross_sectional_data_need_no_option():
    trial = sw.Trial(sw.stepped_wedge([2] * 4, size=30), sw.NestedExchangeable(0.05, 0.03), sw.Continuous(0.3))
    data = sw.simulate(trial, seed=1).drop(columns="individual", errors="ignore")
    expected = sw.fit(data, correlation="nested_exchangeable")
    some_unknown = pd.Series(range(len(data))).mask(data.index < 5)
    for frame in (data, data.assign(individual=range(len(data))), data.assign(individual=some_unknown)):
        found = sw.fit(frame)
        assert (found.effect, found.correlation) == (expected.effect, expected.correlation)
    assert isinstance(sw.fit(data.query("period == 3")).correlation, sw.Exchangeable)
    with pytest.raises(sw.SwjaxError, match="no column 'patient'"):
        sw.fit(data, individual="patient")
