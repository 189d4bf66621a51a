import re

import numpy as np
import pytest
from cases import aep, core_trial
from hypothesis import given
from hypothesis import strategies as st

import swjax as sw
from swjax.planning.searches import smallest


def with_steps(trial, steps):
    return sw.Trial(sw.stepped_wedge(steps, size=trial.design.size), trial.correlation, trial.outcome)


def test_the_papers_sizes():
    result = sw.sample_size(aep(size=500))
    assert (result.size, result.clusters, result.trial) == (22, 15, aep())
    assert result.power == sw.power(aep()).power
    assert sw.sample_size(core_trial(size=1)).size == 9


@given(st.integers(1, 90), st.integers(0, 120), st.integers(0, 200))
def test_the_search_finds_the_first_from_any_guess(low, first, guess):
    assert smallest(lambda n: n >= first, low, 100, guess) == (max(first, low) if first <= 100 else None)


@given(st.floats(0.1, 1.5), st.floats(0.5, 0.99))
def test_fewest_clusters_in_the_designs_proportions(effect, target):
    trial = with_steps(aep(effect=effect), [4, 2, 4])
    result = sw.sample_size(trial, power=target, solve_for="clusters")
    copies = result.clusters // 5
    assert result.trial.design.clusters_per_sequence == (2 * copies, copies, 2 * copies)
    assert result.power == sw.power(result.trial).power >= target
    assert copies == 1 or sw.power(with_steps(trial, [2 * (copies - 1), copies - 1, 2 * (copies - 1)])).power < target


def test_nearest_proportions_allow_any_number_of_clusters():
    exact = sw.sample_size(core_trial(size=8), solve_for="clusters")
    assert exact.clusters == 22
    assert "multiples of 11" in str(exact)
    nearest = sw.sample_size(core_trial(size=8), solve_for="clusters", proportions="nearest")
    assert nearest.trial.design.clusters_per_sequence == (5, 4, 3)
    assert nearest.power == sw.power(nearest.trial).power >= 0.8 > sw.power(core_trial(size=8)).power
    assert sw.sample_size(core_trial(), solve_for="clusters", proportions="nearest", attrition=0.05).clusters == 12
    assert sw.sample_size(core_trial(effect=9), solve_for="clusters", proportions="nearest").clusters == 3


def test_a_search_over_clusters_compiles_nothing(compilations):
    sw.power(aep())
    compilations.clear()
    assert sw.sample_size(aep(effect=0.03), solve_for="clusters").clusters > 1000
    assert not compilations


def test_unequal_sizes_keep_their_ratios():
    result = sw.sample_size(aep(size=[10, 20, 30, 20, 20] * 3))
    assert np.abs(result.trial.design.size - round(result.size) * np.array([0.5, 1, 1.5, 1, 1] * 3)).max() <= 0.5
    assert result.size == result.trial.design.size.mean() > 22
    assert result.power >= 0.8


def test_attrition_inflates_what_is_solved_for():
    result = sw.sample_size(aep(), attrition=0.12)
    assert (result.size, result.trial.people, result.analysed.trial) == (25, 375, aep())
    assert sw.sample_size(aep(), solve_for="clusters", attrition=0.25).clusters == 21
    assert "12% attrition" in str(result)


def test_an_unreachable_target_gives_the_ceiling_and_the_clusters_that_would_do():
    trial = aep(effect=0.15)
    with pytest.raises(sw.SwjaxError) as error:
        sw.sample_size(trial)
    assert f"ceiling on power is {sw.power(trial.replace(size=1e9)).power:.1%}" in str(error.value)
    clusters, size = map(int, re.search(r"(\d+) clusters would do, at size (\d+)", str(error.value)).groups())
    assert sw.power(with_steps(trial.replace(size=size), [clusters // 3] * 3)).power >= 0.8
    assert sw.power(with_steps(trial.replace(size=1e9), [clusters // 3 - 1] * 3)).power < 0.8


def test_a_negative_tau_limits_the_search_rather_than_ending_it():
    result = sw.sample_size(aep(tau=-0.01))
    assert result.power >= 0.8 > sw.power(aep(tau=-0.01, size=result.size - 1)).power


def test_sizing_for_the_worst_case():
    ranges = {"tau": (0.03, 0.05), "rho": (0, 0.9)}
    result = sw.sample_size(aep(), **ranges)
    assert result.power == sw.worst_case(result.trial, **ranges).power >= 0.8
    assert sw.worst_case(aep(size=result.size - 1), **ranges).power < 0.8


@pytest.mark.parametrize("per_cluster", [0, 300, 20_000])
def test_the_cheapest_design_equals_enumeration(per_cluster):
    grid = sw.power_grid(aep(), clusters=np.arange(3, 400, 3), size=np.arange(1, 400)).query("power >= 0.8")
    result = sw.cheapest_design(aep(), cost_per_cluster=per_cluster, cost_per_measurement=10)
    assert result.cost == (grid["clusters"] * (per_cluster + 40 * grid["size"])).min()
    assert result.cost == result.clusters * (per_cluster + 40 * result.size)
    assert sw.power(result.trial).power >= 0.8


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (aep(effect=0), {}, "effect is 0"),
        (aep(), {"power": 80}, "not a percentage"),
        (aep(), {"power": 0.01}, "above alpha"),
        (aep(), {"solve_for": "cluster"}, "Did you mean 'clusters'"),
        (aep(), {"rho": 0.4}, r"range \(low, high\)"),
        (aep(effect=1e-5), {"solve_for": "clusters"}, "A million clusters"),
    ],
)
def test_bad_requests(trial, options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.sample_size(trial, **options)
