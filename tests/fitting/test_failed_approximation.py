"""The Laplace approximation can fail for people with few binary visits, and every verb says so."""

import pytest
from cases import data_path

import swjax as sw

ANALYSIS = sw.Analysis(method="laplace", random=["cluster", "individual"], variance="mb", test="z")
DIAGNOSIS = r"Laplace approximation (failed|can fail).*GEE.*method='maqls'"


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("name", ["false_separation", "no_convergence"])
@pytest.mark.parametrize("passes", [None, 5000])
def test_fit_names_the_cause_and_the_remedy(name, passes):
    with pytest.raises(sw.SwjaxError, match=DIAGNOSIS):
        sw.fit(
            data_path(f"inputs/binary_cohort_{name}.csv"), family="binomial", analysis=ANALYSIS, max_iterations=passes
        )


def test_the_remedy_works():
    analysis = sw.Analysis(method="maqls", working="block_exchangeable")
    fit = sw.fit(data_path("inputs/binary_cohort_false_separation.csv"), family="binomial", analysis=analysis)
    assert fit.effect == pytest.approx(0.772, abs=1e-3)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize(("periods", "sd"), [(1, 1.5), (2, 2.5)])
def test_simulation_and_planning_say_the_same(periods, sd):
    design = sw.parallel(5, size=20, baseline=1, periods=periods)
    trial = sw.Trial(design, sw.RandomEffects(cluster_sd=0.3, individual_sd=sd), sw.Binary(0.9, 0.05))
    with pytest.warns(sw.SwjaxWarning, match=DIAGNOSIS):
        result = sw.simulate_power(trial, analysis=ANALYSIS, replicates=256)
    assert (result.estimates()["status"] == "laplace_failed").sum() > max(0.9 * result.failures, 25)
    with pytest.warns(sw.SwjaxWarning, match=DIAGNOSIS):
        sw.power(trial, analysis=ANALYSIS, simulate=False)
    assert sw.simulate_power(trial.replace(control_mean=0.4), analysis=ANALYSIS, replicates=256).failures == 0
