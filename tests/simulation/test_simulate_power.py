import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import PAPER, aep
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.trial.analysis import resolve

RARE = sw.Trial(sw.stepped_wedge([4, 4], size=10), sw.Exchangeable(0.03), sw.Binary(0.5, 0.04))


@pytest.mark.many_trials
def test_the_report_is_what_the_replicates_say():
    result = sw.simulate_power(aep(sd=2, effect=0.65), replicates=20_001, seed=5)
    each = result.estimates()
    assert len(each) == 20_001
    for variance, test, dof, critical in (
        ("bc1", "t", None, stats.t.isf(0.025, 13)),
        ("mb", "z", None, stats.norm.isf(0.025)),
        ("bc3", "t", "I-(T+1)", stats.t.isf(0.025, 10)),
        ("bc0", "t", 3.5, stats.t.isf(0.025, 3.5)),
    ):
        reach = critical * each[f"se_{variance}"]
        assert result.rejection_rate(variance, test, dof) == np.mean(each["effect"].abs() > reach)
        assert result.coverage(variance, test, dof) == np.mean((each["effect"] - 0.65).abs() <= reach)
    assert result.power == result.rejection_rate() == approx(result.predicted, abs=0.01)
    assert result.predicted == approx(sw.power(aep()).power)
    assert result.mc_error == approx(np.sqrt(result.power * (1 - result.power) / 20_001))
    assert result.mean == approx(dict(each[["effect", "tau", "rho"]].mean()))
    assert result.sd == approx(dict(each[["effect", "tau", "rho"]].std()))
    assert json.loads(json.dumps(result.to_dict()))["failures"] == 0


def test_rates_without_arguments_are_those_of_the_planned_test():
    result = sw.simulate_power(aep(), analysis=sw.Analysis(variance="bc0", test="z"), variance="bc2")
    each, critical = result.estimates(), stats.norm.isf(0.025)
    assert result.power == result.rejection_rate() == np.mean(each["effect"].abs() > critical * each["se_bc2"])
    assert result.coverage() == np.mean((each["effect"] - 0.325).abs() <= critical * each["se_bc2"])
    assert result.rejection_rate("bc3") == result.rejection_rate("bc3", "z") > result.rejection_rate("bc3", dof=4)


@pytest.mark.long
def test_the_small_sample_test_gives_each_replicate_its_own_degrees_of_freedom():
    trial = aep(size=np.arange(5, 80, 5), tau=0.01)
    result = sw.simulate_power(trial, analysis=sw.Analysis.small_sample(), replicates=5000)
    each = result.estimates()
    reach = stats.t.isf(0.025, each["dof"]) * (each["se_bc1"] + each["se_bc2"]) / 2
    assert result.power == np.mean(each["effect"].abs() > reach) == approx(result.predicted, abs=0.035)
    assert result.coverage() == np.mean((each["effect"] - 0.325).abs() <= reach)
    assert result.to_dict()["dof"] == approx(stats.hmean(each["dof"]))
    assert each["dof"].nunique() > 1000
    assert each["tau"].min() == 0
    assert result.rejection_rate("bc1", "t") == np.mean(each["effect"].abs() > stats.t.isf(0.025, 13) * each["se_bc1"])
    assert "t(Satterthwaite)" in str(result)


def test_bounds_on_the_critical_value_decide_as_the_value_does():
    random = np.random.default_rng(0)
    dof = np.concatenate([np.exp(random.uniform(-1, 12, 4000)), [1, 2, 512, np.inf]])
    statistics = stats.t.isf(0.005, dof) * np.exp(random.normal(0, [[1e-6], [1e-3], [1]], (3, len(dof))))
    test = resolve(sw.Analysis.small_sample(alpha=0.01)).test
    assert np.array_equal(test.beyond_critical(statistics, dof), statistics > stats.t.isf(0.005, dof))


def test_estimates_are_written_by_the_run_itself(tmp_path, calls):
    result = sw.simulate_power(aep(), replicates=100, estimates=tmp_path / "each.csv")
    assert calls == [(0, 100)]
    assert pd.read_csv(tmp_path / "each.csv")["effect"].mean() == approx(result.mean["effect"])


def test_a_cluster_of_leverage_one_draws_a_warning_as_in_fit():
    trial = sw.Trial(sw.stepped_wedge([1, 5], size=20), aep().correlation, sw.Continuous(0))
    with pytest.warns(sw.SwjaxWarning):
        result = sw.simulate_power(trial, analysis=PAPER)
    assert re.search("Cluster 1 has leverage 1.*variance='mb'.*type I error is inflated", " ".join(result.warnings))
    assert result.power > 0.2
    assert sw.simulate_power(trial, variance="mb").power < 0.065


def test_two_clusters_need_no_sandwich():
    trial = sw.Trial(sw.stepped_wedge([1, 1], size=30), sw.ProportionalDecay(0.001, 0.2), sw.Continuous(0.5))
    with pytest.warns(sw.SwjaxWarning, match="power is inflated"):
        result = sw.simulate_power(trial, variance="mb", test="z", replicates=2000)
    each = result.estimates()
    assert result.failures < 20
    assert result.power == approx(np.mean(each["effect"].abs() > stats.norm.isf(0.025) * each["se_mb"]), abs=0.01)
    with pytest.warns(sw.SwjaxWarning, match="failed|leverage 1"):
        by_sandwich = sw.simulate_power(trial, test="z", replicates=2000)
    assert "failed" in by_sandwich.warnings[0]
    assert by_sandwich.rejection_rate("mb") == result.power


def test_a_longer_run_extends_a_shorter_one():
    short, long = (sw.simulate_power(aep(), replicates=count, seed=1).estimates() for count in (70, 17_000))
    assert short.equals(long[:70])
    assert long["effect"].is_unique


def test_fixed_working_values_that_the_simulation_does_not_use_draw_a_warning():
    with pytest.warns(sw.SwjaxWarning, match=r"tau = 0.5, rho = 0.9 are not used.*fixed="):
        result = sw.simulate_power(aep(), replicates=10, working=sw.ProportionalDecay(0.5, 0.9))
    assert result.predicted == sw.power(aep()).formula


def test_qls_underestimates_tau_and_maqls_does_not():
    qls, maqls = (sw.simulate_power(aep(), method=method).bias["tau"] / 0.03 for method in ("qls", "maqls"))
    assert qls < -0.1
    assert abs(maqls) < 0.02


def test_failed_fits_are_counted_and_do_not_reject():
    with pytest.warns(sw.SwjaxWarning, match=r"failed \(.* separation\); a failed fit counts as not rejecting"):
        result = sw.simulate_power(RARE, analysis=PAPER, replicates=1000)
    each = result.estimates()
    usable = each[each["status"].isin(["converged", "boundary"])]
    assert result.failures == 1000 - len(usable) > 100
    assert result.power == np.sum(usable["effect"].abs() > stats.t.isf(0.025, 6) * usable["se_bc1"]) / 1000
    assert result.mean["effect"] == approx(usable["effect"].mean())


def test_a_hopeless_scenario_keeps_its_row():
    with pytest.warns(sw.SwjaxWarning, match="Scenario 1: Of 50 simulated fits, 50 failed"):
        table = sw.sweep([RARE.replace(control_mean=1e-6)], replicates=50, seed=0)
    assert table.loc[0, ["power", "failures"]].tolist() == [0, 50]


@pytest.mark.parametrize("trial", [aep(), RARE], ids=["tuned", "general"])
def test_new_values_compile_nothing(trial, compilations):
    trial = trial.replace(control_mean=0.4)
    sw.simulate_power(trial, replicates=10)
    compilations.clear()
    changed = trial.replace(size=37, effect=0.1, **{name: 0.11 for name in trial.correlation.parameters})
    sw.simulate_power(changed, replicates=3000, seed=99, method="qls")
    assert not compilations


def test_another_shape_does_compile(compilations):
    """Otherwise the test above could not fail."""
    trial = sw.Trial(sw.stepped_wedge([45, 45], size=5), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.3))
    sw.power(trial)
    compilations.clear()
    sw.simulate_power(trial, replicates=10)
    assert compilations


@pytest.mark.long
@pytest.mark.parametrize(
    "trial", [aep(size=np.arange(5, 20), rho=0.8), RARE.replace(control_mean=0.4)], ids=["tuned", "general"]
)
def test_float32_against_float64(trial):
    single, double = (sw.simulate_power(trial, replicates=3000, dtype=dtype) for dtype in ("float32", "float64"))
    assert single.failures == double.failures == 0
    assert single.power == approx(double.power, abs=0.001)
    columns = ["effect", "se_mb", "se_bc1", "se_bc2", "se_bc3", "tau"]
    assert_allclose(single.estimates()[columns], double.estimates()[columns], rtol=2e-3, atol=2e-4)


MEMORY = """
import re, swjax as sw
trial = sw.Trial(sw.stepped_wedge([3, 3], size=9), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.3))
for replicates in (300_000, 9_000_000):
    sw.simulate_power(trial, replicates=replicates, progress=True)
    print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_memory_does_not_grow_with_the_replicates_and_progress_goes_to_stderr():
    run = subprocess.run([sys.executable, "-c", MEMORY], capture_output=True, text=True, check=True)
    few, many = map(int, run.stdout.split())
    assert many < min(1.1 * few, 1.5e9)
    assert "/9.00M" in run.stderr


@pytest.mark.parametrize("solve_for", ["size", "clusters"])
def test_sample_size_by_simulation(solve_for):
    options = {"replicates": 4000, "seed": 3, "variance": "bc2"}
    result = sw.simulate_sample_size(aep(), solve_for=solve_for, **options)
    smaller = aep(size=result.size - 1)
    if solve_for == "clusters":
        smaller = sw.Trial(
            sw.stepped_wedge([result.clusters // 3 - 1] * 3, size=22), smaller.correlation, smaller.outcome
        )
    options["smooth"] = True
    assert result.trial.people > aep().people  # BC2 is conservative, which the formula does not know.
    assert (
        result.power
        == sw.simulate_power(result.trial, **options).power
        >= 0.8
        > sw.simulate_power(smaller, **options).power
    )
    assert result.type_one_error == sw.simulate_power(result.trial.replace(effect=0), **options).power < 0.05
    assert "type I error" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"checkpoint": 5}, "must be a path"),
        ({"method": "gee"}, "method must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"client": "tcp://scheduler"}, "must be a Dask client"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.simulate_power(aep(), **options)
