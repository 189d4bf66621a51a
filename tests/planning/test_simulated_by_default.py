"""The power that the verbs return is that of the analysis which `fit` runs, and is simulated where need be."""

import json

import pytest
from cases import PAPER, aep, core_trial, paper_table
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.files.scenarios import read_scenarios

pytestmark = pytest.mark.many_trials

GIANTS = sw.Trial(
    sw.stepped_wedge([2] * 4, size=[400, *[20] * 6, 400]), sw.NestedExchangeable(0.02, 0.01), sw.Continuous(0.3)
)
STRATA = sw.Trial(
    sw.stepped_wedge([2] * 4, size=50, strata=list("AAAABBBB")), sw.Exchangeable(0.02), sw.Continuous(0.35)
)
RANDOMISED = sw.Analysis(test="randomisation")


def counted(trial, analysis=None):
    """With other trials, and without the smoothing that a verb uses."""
    return sw.simulate_power(trial, analysis=analysis, replicates=20_000, seed=5).power


def test_the_papers_trials_keep_the_formula():
    trials = [each.trial for each in read_scenarios(paper_table("power").iloc[:, :6])]
    for found in map(sw.power, [aep(), core_trial(), *trials]):
        assert found.mc_error is None and found.power == found.formula and not found.warnings


def test_the_default_is_the_analysis_that_fit_runs():
    trial = sw.Trial(aep().design, sw.ProportionalDecay(0.05, 0.9, individual_rho=0.2), sw.Continuous(0.3))
    found, known = sw.power(trial), sw.power(trial, working="known")
    assert (found.formula, known.formula) == (approx(0.726, abs=5e-4), approx(0.830, abs=5e-4))
    assert found.power == approx(counted(trial), abs=0.02) and not found.warnings
    assert sw.power_grid(trial, size=[22])["power"][0] == approx(found.formula) == float(sw.pure(trial).power())


@pytest.mark.long
@pytest.mark.parametrize("inputs", [{"churn": 0.5, "rho": 0.8, "effect": 0.2}, {"effect_sd": 0.2}])
def test_churn_and_a_varying_effect_are_planned_as_they_are_fitted(inputs):
    trial = aep(**inputs)
    found = sw.power(trial)
    assert found.formula == approx(sw.simulate_power(trial, replicates=64).predicted)
    assert found.power == approx(counted(trial), abs=0.02) and not found.warnings
    assert found.variance != approx(sw.power(trial, working="known").variance, rel=1e-3)


def test_a_known_covariance_is_for_the_formula_alone():
    known = sw.Analysis(working="known")
    for call in (
        lambda: sw.simulate_power(aep(), analysis=known),
        lambda: sw.power(aep(), analysis=known, simulate=True),
        lambda: sw.protocol(aep(), analysis=known),
        lambda: sw.fit(sw.simulate(aep(), seed=1), analysis=known),
    ):
        with pytest.raises(sw.SwjaxError, match="'known' is for the formula alone"):
            call()


@pytest.mark.long
@pytest.mark.in_ci
def test_the_randomisation_test_within_strata():
    found = sw.power(STRATA, analysis=RANDOMISED)
    assert found.formula == approx(0.961, abs=5e-4) and found.power == approx(0.706, abs=0.015)
    assert 0 < found.mc_error <= 0.005 and not found.warnings
    assert "96.1%, which may be too high" in str(found) and found.to_dict()["mc_error"] == found.mc_error
    assert f"the power is {found.power:.1%} in 10,000 simulated trials" in sw.protocol(STRATA, analysis=RANDOMISED).text


@pytest.mark.long
def test_a_test_that_cannot_reject_has_no_power():
    trial = sw.Trial(sw.parallel(3, size=50), sw.Exchangeable(0.01), sw.Continuous(1))
    with pytest.warns(sw.SwjaxWarning, match="true power is 0"):
        assert sw.power(trial, analysis=RANDOMISED).power == 0


def test_simulate_says_always_or_never():
    always = sw.power(aep(), simulate=True)
    assert always.mc_error > 0 and always.power == approx(0.8056, abs=4 * always.mc_error)
    assert always.power == sw.power(aep(), simulate=True).power
    with pytest.warns(sw.SwjaxWarning, match="may be too low.*Simulate"):
        assert sw.power(GIANTS, simulate=False).mc_error is None
    with pytest.raises(sw.SwjaxError, match="simulate must be True, False or None"):
        sw.power(aep(), simulate="no")


def test_a_simulated_power_counts_the_same_tails_as_the_formula():
    one, both = (sw.power(aep(effect=-0.01), simulate=True, both_tails=tails) for tails in (False, True))
    assert (one.power, both.power) == (approx(one.formula, abs=0.005), approx(both.formula, abs=0.007))


@pytest.mark.long
def test_given_values_of_the_working_correlation_are_held_in_the_simulation():
    trial = sw.Trial(sw.stepped_wedge([10] * 4, size=30), sw.ExponentialDecay(0.1, 0.5), sw.Continuous(0.25))
    held = sw.power(trial, working=sw.ExponentialDecay(0.001, 0.5), simulate=True)
    assert held.power == approx(held.formula, abs=0.02) and held.formula < sw.power(trial).formula - 0.05


def test_a_trial_that_cannot_be_simulated_says_so():
    trial = GIANTS.replace(size=GIANTS.design.size + 0.5)
    with pytest.warns(sw.SwjaxWarning, match="may be too low.*not simulated.*whole people"):
        assert sw.power(trial).mc_error is None
    with pytest.raises(sw.SwjaxError, match="whole people"):
        sw.power(trial, simulate=True)


@pytest.mark.long
@pytest.mark.in_ci
def test_the_searches_go_on_by_simulation():
    found = sw.sample_size(GIANTS, attrition=0.1)
    assert found.mc_error and found.power == sw.power(found.analysed.trial).power >= 0.8 > found.formula
    assert counted(found.analysed.trial) == approx(0.8, abs=0.015)
    effect = sw.detectable_effect(GIANTS)
    assert counted(GIANTS.replace(effect=effect)) == approx(0.8, abs=0.012)
    assert effect < sw.detectable_effect(GIANTS, simulate=False)


@pytest.mark.long
def test_a_search_for_clusters_by_the_randomisation_test():
    trial = sw.Trial(sw.parallel(4, size=100), sw.Exchangeable(0.02), sw.Continuous(0.42))
    found = sw.sample_size(trial, analysis=RANDOMISED, solve_for="clusters")
    fewer = sw.Trial(sw.parallel(found.clusters // 2 - 1, size=100), trial.correlation, trial.outcome)
    assert counted(found.trial, RANDOMISED) > 0.8 > counted(fewer, RANDOMISED)


@pytest.mark.long
def test_verbs_that_scan_keep_the_formula_and_simulate_the_point_that_they_return():
    worst = sw.worst_case(GIANTS, tau=(0.015, 0.02))
    with pytest.warns(sw.SwjaxWarning, match="the formula's at every point"):
        assert worst.formula == approx(sw.power_grid(GIANTS, tau=[0.015, 0.02])["power"].min())
    assert worst.power == approx(counted(worst.trial), abs=0.015) and "by the formula" in str(worst)
    slopes = sw.sensitivity(GIANTS)
    assert (slopes.power, slopes.formula) == (sw.power(GIANTS).power, sw.power(GIANTS).formula)
    assert "the formula's slopes" in str(slopes) and "Monte Carlo error" in str(slopes)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize(
    "fields", [{"variance": "bc0"}, {"variance": "bc2"}, {"variance": "mb", "working": "exchangeable"}]
)
def test_the_formula_has_the_mean_of_each_standard_error(fields):
    trial = sw.Trial(sw.stepped_wedge([4] * 4, size=30), sw.ExponentialDecay(0.1, 0.7), sw.Continuous(0.31))
    found = sw.power(trial, analysis=sw.Analysis(**fields), simulate=False)
    assert found.formula == approx(counted(trial, found.analysis), abs=0.015)
    unbiased = sw.power(trial, analysis=PAPER, working=fields.get("working"), simulate=False)
    assert abs(found.formula - unbiased.formula) > 0.025


@pytest.mark.parametrize(
    ("command", "simulated"),
    [
        ("power", False),
        ("power --simulate", True),
        ("size --simulate --attrition 0.1", True),
        ("size --no-simulate", False),
    ],
)
def test_the_command_line(command, simulated, capsys):
    assert main(f"{command} --steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325 --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["mc_error"] is not None) == simulated and found["formula"] == approx(0.805, abs=0.015)
