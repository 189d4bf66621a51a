"""What would take hours, or too much memory, is refused before any work."""

import pytest
from cases import aep

import swjax as sw


def test_a_million_clusters_over_a_hundred_periods():
    with pytest.raises(sw.SwjaxError, match=r"too much memory.*power_grid"):
        sw.stepped_wedge([10_000] * 100, size=10)
    with pytest.raises(sw.SwjaxError, match="too much memory"):
        sw.parallel(500_000, size=10, periods=100)


@pytest.mark.parametrize("members", [{"dropout": 0.1}, {"churn": 0.1}])
def test_a_huge_cohort_that_is_drawn_person_by_person(members, calls):
    trial = aep(size=10**8, **members)
    for run in (sw.simulate_power, lambda trial: sw.sweep([aep(), trial], replicates=10, seed=0)):
        with pytest.raises(sw.SwjaxError, match=r"person by person.*hours"):
            run(trial)
    with pytest.raises(sw.SwjaxError, match=r"rows|memory"):
        sw.simulate(trial, seed=0)
    assert not calls
