"""Each option of the analysis, by simulation."""

import warnings

import jax
import numpy as np
import pytest
from cases import PAPER, aep
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.simulation.simulation import simulation_of
from swjax.studies import calls, steps
from swjax.studies.shapes import cpu_shape

EXACT = sw.Analysis(test="randomisation", permutations=199)
GIANTS = sw.Trial(
    sw.stepped_wedge([2] * 4, size=[400, *[20] * 6, 400]), sw.NestedExchangeable(0.02, 0.01), sw.Continuous(0)
)
KENNY = sw.Trial(sw.stepped_wedge([3] * 4, size=19), sw.Exchangeable(0.05), sw.Continuous(1))


def test_the_readmes_main_command_runs_on_the_tuned_path(monkeypatch):
    used, call = [], calls.kernel_call
    monkeypatch.setattr(calls, "kernel_call", lambda *given: used.append(call(*given)[0].__name__) or call(*given))
    command = "simulate --steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325 --replicates 100"
    assert main(command.split()) == 0
    asked_for_its_memory = jax.default_backend() != "cpu" and len(used) == 2
    assert used == ["tuned_call"] * (1 + asked_for_its_memory)


@pytest.mark.parametrize(
    ("trial", "analysis"),
    [
        (aep(), sw.Analysis(trend="linear")),
        (aep(), sw.Analysis(estimand="average")),
        (aep(), sw.Analysis(fixed={"rho": 0.2})),
        (aep(), sw.Analysis(test="randomisation")),
        (aep(), sw.Analysis(variance="bc3", dof="satterthwaite")),
        (sw.Trial(aep().design, aep().correlation, sw.Continuous(0.3, ramp=(0.5, 1))), sw.Analysis()),
    ],
)
def test_the_tuned_path_takes_only_what_it_can_fit(trial, analysis):
    assert not simulation_of(trial, analysis, 10, 0, "float64").tuned


@pytest.mark.long
def test_intervals_that_cover_too_seldom_draw_a_warning():
    """Two giant clusters fit themselves, so the paper's test rejects far too often."""
    with pytest.warns(sw.SwjaxWarning, match=r"of the 95% intervals.*type I error is inflated.*small_sample"):
        assert sw.simulate_power(GIANTS, analysis=PAPER, replicates=4096).power > 0.15
    assert 0.03 < sw.simulate_power(GIANTS, analysis=sw.Analysis.small_sample(), replicates=4096).power < 0.06


@pytest.mark.long
@pytest.mark.many_trials
def test_the_randomisation_test_holds_its_level_where_the_papers_test_does_not():
    null = sw.simulate_power(GIANTS, analysis=EXACT, replicates=8192)
    assert null.power == approx(0.05, abs=3 * null.mc_error)
    assert null.rejection_rate("bc1", "t") > 0.1
    assert np.histogram(null.estimates()["p_value"], np.linspace(0.001, 1.001, 6))[0] / 8192 == approx(0.2, abs=0.015)
    assert "199 sampled allocations" in str(null)


@pytest.mark.long
def test_the_randomisation_test_covers_the_true_effect():
    trial = GIANTS.replace(size=np.arange(20, 60, 5), effect=0.3)
    result = sw.simulate_power(trial, analysis=EXACT, replicates=4096)
    assert result.coverage() == approx(0.95, abs=0.01)
    with pytest.warns(sw.SwjaxWarning, match=r"may be too high or too low.*power of a t test.*Simulate"):
        assert (
            sw.power(trial, analysis=EXACT, simulate=False).power == approx(result.predicted) == approx(0.707, abs=5e-4)
        )
    assert result.power == approx(0.779, abs=3 * result.mc_error)


@pytest.mark.long
def test_the_randomisation_test_says_when_it_cannot_reject_or_is_not_exact():
    with pytest.warns(
        sw.SwjaxWarning, match="too few allocations to reach alpha = 0.001: its smallest p-value is 0.005"
    ):
        assert sw.simulate_power(GIANTS.replace(effect=1), analysis=EXACT, alpha=0.001, replicates=64).power == 0
    schedule = GIANTS.design.schedule.copy()
    schedule[:2, 0] = np.nan
    trial = sw.Trial(sw.Design(schedule, GIANTS.design.size), GIANTS.correlation, GIANTS.outcome)
    with pytest.warns(sw.SwjaxWarning, match="not exact for this design, because the periods that are measured differ"):
        sw.simulate_power(trial, analysis=EXACT, replicates=64)


@pytest.mark.long
def test_kennys_weights():
    """The means of a cluster's periods correlate 0.5. The same seed cancels the noise."""
    analysis, means = sw.Analysis(fixed={"tau": 0.05}), []
    for ramp in np.tril(np.ones((4, 4))).T:
        trial = sw.Trial(KENNY.design, KENNY.correlation, sw.Continuous(1, ramp=ramp))
        with warnings.catch_warnings(action="ignore"):
            means.append(sw.simulate_power(trial, analysis=analysis, replicates=256).mean["effect"])
    assert -np.diff([*means, means[0] - 1]) == approx([0.9, 0.3, -0.05, -0.15], abs=1e-6)


@pytest.mark.long
def test_an_effect_that_builds_up():
    trial = sw.Trial(KENNY.design, KENNY.correlation, sw.Continuous(0.8, ramp=(0, 0.5, 1)))
    average = sw.simulate_power(trial, analysis=sw.Analysis.small_sample(estimand="average"), replicates=4096)
    assert average.mean["effect"] == approx(0.5, abs=0.01) == 0.5 + average.bias["effect"]
    assert average.coverage() == approx(0.955, abs=0.015)
    assert average.power == approx(average.predicted, abs=0.035)
    with pytest.warns(sw.SwjaxWarning, match=r"hold the true effect, 0\.5, because the estimate tends to -0\.04\."):
        held = sw.simulate_power(trial, analysis=sw.Analysis(fixed={"tau": 0.05}), replicates=4096)
    assert held.mean["effect"] == approx(held.to_dict()["expected_effect"], abs=0.01)


@pytest.mark.long
def test_a_smooth_trend_meets_the_true_period_effects():
    def simulated(control_mean):
        trial = KENNY.replace(effect=0.3, control_mean=control_mean)
        return sw.simulate_power(trial, analysis=sw.Analysis.small_sample(trend="none"), replicates=4096)

    level = simulated(2.0)
    assert level.power == approx(level.predicted, abs=0.035)
    assert level.bias["effect"] == approx(0, abs=0.005)
    with pytest.warns(sw.SwjaxWarning, match="does not match the truth"):
        rising = simulated([0, 0.1, 0.2, 0.3, 0.4])
    assert rising.mean["effect"] == approx(rising.to_dict()["expected_effect"], abs=0.01)
    assert rising.bias["effect"] > 0.15


@pytest.mark.long
def test_replicates_that_the_leverage_series_cannot_settle_are_fitted_again(monkeypatch):
    design = sw.parallel([2, 3], periods=8, size=[100, 3, 100, 100, 100])
    simulation = simulation_of(
        sw.Trial(design, sw.Exchangeable(0.01), sw.Continuous(0)), sw.Analysis(), 256, 7, "float64"
    )
    monkeypatch.setattr(steps, "_largest_leverage", lambda _: 0.7)
    where, replicates = (cpu_shape(simulation), jax.devices()[0]), np.arange(256, dtype=np.uint32)
    quick, exact = (calls._run(simulation, replicates, *where, attempt)[0] for attempt in (0, 2))
    assert 0 < np.sum(~quick.settled) < 256
    assert calls.estimates_of(simulation, 0, 256, *where)["se_bc2"] == approx(exact.errors["bc2"], rel=1e-3)


@pytest.mark.long
def test_a_short_run_is_the_start_of_a_long_one():
    """Its call stops early, and leaves the other lanes undone."""
    few, many = (sw.simulate_power(KENNY, replicates=count, seed=3).estimates() for count in (70, 1500))
    assert few.equals(many.iloc[:70])
