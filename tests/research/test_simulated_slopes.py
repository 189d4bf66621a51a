"""The gradient of the simulated power, against counts of rejections."""

import json

import jax
import numpy as np
import pytest
from cases import PAPER
from compiling import OPTIMISED
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.runtime.bridge import accepted_options
from swjax.simulation.runner import run_simulations
from swjax.simulation.simulation import simulation_of
from swjax.studies.counts import Counter

pytestmark = [
    pytest.mark.many_trials,
    pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning"),
    pytest.mark.usefixtures("by_formula"),
]

KEY = jax.random.key(1)
SMALL = sw.Trial(sw.stepped_wedge([2, 2, 2, 2], size=10), sw.ProportionalDecay(0.05, 0.6), sw.Continuous(0.5))
COUNTED = {"tau": -2.29, "rho": 0.858, "effect": 1.484}
"""Differences between counts of two million trials, from an implementation that shares no code with swjax's slopes."""


def verdicts(trial, analysis, replicates):
    """The slopes under test use `Counter.rejections` too, so it must agree with the counts of `simulate_power`."""
    simulation = simulation_of(trial, analysis, replicates, 0, "float64")
    ((counts, estimates),) = run_simulations([simulation], keep_estimates=True)
    rejected = Counter.of(simulation).rejections(estimates, analysis.variance)
    assert rejected.sum() == counts.rejections[simulation.tests[0].key(analysis.variance)]
    return rejected


def counted_slope(trial, name, value, step, replicates, analysis=None):
    """With its Monte Carlo error. The two sides share their random numbers, so few replicates differ in verdict."""
    above, below = (verdicts(trial.replace(**{name: value + h}), analysis or PAPER, replicates) for h in (step, -step))
    slopes = (1.0 * above - below) / (2 * step)
    return slopes.mean(), slopes.std() / np.sqrt(replicates)


@pytest.mark.long
def test_slopes_of_a_small_trial():
    found = sw.sensitivity(SMALL, analysis=PAPER, replicates=4000, seed=2)
    assert found.power == sw.simulate_power(SMALL, analysis=PAPER, replicates=4000, seed=2, smooth=True).power
    assert list(found.mc_error) == list(found.gradient) == list(sw.sensitivity(SMALL, analysis=PAPER).gradient)
    for name, expected in COUNTED.items():
        assert found.gradient[name] == approx(expected, abs=3.5 * found.mc_error[name])
        assert found.mc_error[name] < 0.015 * abs(expected)
    assert found.gradient["sd"] == approx(-0.5 * found.gradient["effect"])
    by_size, error = counted_slope(SMALL, "size", 10, 1, 400_000)
    assert found.gradient["size"] == approx(by_size, abs=3.5 * np.hypot(error, found.mc_error["size"]))
    assert found.gradient["dropout"] == approx(sw.sensitivity(SMALL, analysis=PAPER).gradient["dropout"], rel=0.25)
    assert (
        "Monte Carlo error" in str(found)
        and found.to_frame().set_index("input")["mc_error"].to_dict() == found.mc_error
    )


@pytest.mark.long
def test_slopes_on_the_command_line(capsys):
    flags = ["power", "--steps=2,2,2,2", "--size=10", "--tau=0.05", "--rho=0.6", "--effect=0.5", "--replicates=500"]
    assert main([*flags, "--sensitivity", "--seed=2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["mc_error"] == sw.sensitivity(SMALL, replicates=500, seed=2).mc_error and printed["seed"] == 2
    assert main(flags) != 0 and "needs --sensitivity" in capsys.readouterr().err
    with pytest.raises(sw.SwjaxError, match="Add replicates="):
        sw.sensitivity(SMALL, seed=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("correlation", "outcome", "analysis"),
    [
        (sw.Exchangeable(0.05), sw.Binary(0.8, 0.3), PAPER),
        (
            sw.NestedExchangeable(0.05, 0.04),
            sw.Continuous(0.4),
            sw.Analysis(method="reml", variance="mb", dof="satterthwaite"),
        ),
        (sw.NestedExchangeable(0.05, 0.04), sw.Continuous(0.4), sw.Analysis.small_sample()),
        (sw.ExponentialDecay(0.05, 0.7), sw.Continuous(0.4), PAPER),
        (sw.Exchangeable(0.05), sw.Continuous(0.4), sw.Analysis(test="randomisation", permutations=99)),
    ],
)
def test_slopes_where_autodiff_may_not_serve(correlation, outcome, analysis):
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2, 2], size=20), correlation, outcome)
    found = sw.sensitivity(trial, analysis=analysis, replicates=10_000, seed=5)
    steps = {"tau": (0.05, 0.009, 40_000), "effect": (outcome.effect, 0.04, 50_000), "size": (20, 3, 60_000)}
    for name, step in steps.items():
        expected, error = counted_slope(trial, name, *step, analysis=analysis)
        assert found.gradient[name] == approx(expected, abs=3.5 * np.hypot(error, found.mc_error[name])), name


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_the_pure_simulated_power_and_its_gradient():
    model = sw.pure(SMALL, analysis=PAPER)
    power, gradient = jax.value_and_grad(model.simulated_power, 1)(KEY, model.parameters, replicates=3000)
    assert power == approx(0.8201, abs=0.01) and power == approx(float(model.simulated_power(KEY, replicates=3000)))
    for name in ("tau", "rho", "effect", "sd"):
        up, down = (model.simulated_power(KEY, {name: model.parameters[name] + h}, 3000) for h in (1e-5, -1e-5))
        assert gradient[name] == approx(float(up - down) / 2e-5, rel=1e-4)
    assert gradient["size"].sum() == approx(counted_slope(SMALL, "size", 10, 1, 400_000)[0], rel=0.15)
    with pytest.raises(sw.SwjaxError, match="no second derivative"):
        jax.hessian(lambda tau: model.simulated_power(KEY, {"tau": tau}))(0.05)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.usefixtures("x64")
def test_the_pure_simulated_power_under_the_callers_transformations():
    trial = SMALL.replace(dropout=0.1, sd=2, effect=1, ramp=[0.8, 1], effect_sd=0.3)
    analysis = sw.Analysis.small_sample(alternative="greater", margin=0.1)
    model, taus = sw.pure(trial, analysis=analysis), np.array([0.03, 0.1, 2])

    def power(tau, dropout):
        return model.simulated_power(KEY, {"tau": tau, "dropout": dropout}, replicates=4000)

    slopes = jax.vmap(jax.value_and_grad(power, (0, 1)), (0, None))
    powers, (by_tau, by_dropout) = jax.jit(slopes, compiler_options=accepted_options(OPTIMISED))(taus, 0.1)
    assert np.isnan([powers[2], by_tau[2]]).all()
    for k, tau in enumerate(taus[:2]):
        at = trial.replace(tau=tau)
        assert powers[k] == approx(sw.simulate_power(at, analysis=analysis, replicates=100_000).power, abs=0.015)
        assert by_tau[k] == approx(counted_slope(at, "tau", tau, 0.01, 100_000, analysis=analysis)[0], rel=0.15)
        assert by_dropout[k] == approx(counted_slope(at, "dropout", 0.1, 0.05, 100_000, analysis=analysis)[0], rel=0.25)
