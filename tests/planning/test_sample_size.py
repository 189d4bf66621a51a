import re

import numpy as np
import pytest
from cases import CORRELATIONS, PAPER, aep, core_trial
from hypothesis import given
from hypothesis import strategies as st

import swjax as sw
from swjax.planning.resized_designs import first_to_reach, highest, smallest

pytestmark = pytest.mark.usefixtures("by_formula")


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
    result = sw.sample_size(trial, analysis=PAPER, power=target, solve_for="clusters")
    copies = result.clusters // 5
    assert result.trial.design.clusters_per_sequence == (2 * copies, copies, 2 * copies)
    assert result.power == sw.power(result.trial, analysis=PAPER).power >= target
    assert (
        copies == 1
        or sw.power(with_steps(trial, [2 * (copies - 1), copies - 1, 2 * (copies - 1)]), analysis=PAPER).power < target
    )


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
    sw.sample_size(with_steps(aep(), [2, 2, 0, 0, 0, 0, 0, 0]), solve_for="clusters")
    assert compilations, "A new shape must compile, or the check above could not fail."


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


@given(st.integers(1, 3000), st.floats(0, 1.01), st.integers(1, 4000))
def test_the_search_finds_a_narrow_peak(peak, target, high):
    def value(number):
        return 1 / (1 + np.log(number / peak) ** 2)

    reached = np.flatnonzero(value(np.arange(1, high + 1)) >= target) + 1
    assert first_to_reach(value, target, high) == (reached[0] if len(reached) else None)
    assert highest(value, high) == min(peak, high)


def scanned_powers(trial, sizes, **options):
    return np.array([sw.power(trial.replace(size=size), **options).power for size in sizes])


def losing_power():
    return sw.Trial(sw.parallel(10, size=20, baseline=1), sw.NestedExchangeable(0.07, 0), sw.Continuous(0.469))


@pytest.mark.long
def test_power_that_falls_with_size():
    powers = scanned_powers(losing_power(), range(2, 120), working="exchangeable", test="t")
    assert powers[47 - 2] >= 0.8 > sw.power(losing_power().replace(size=1e6), working="exchangeable", test="t").power
    assert sw.sample_size(losing_power(), working="exchangeable", test="t").size == 2 + np.argmax(powers >= 0.8)
    with pytest.raises(sw.SwjaxError, match=f"ceiling on power is {powers.max():.1%}, at size {2 + powers.argmax()}"):
        sw.sample_size(losing_power(), power=0.81, working="exchangeable", test="t")


@pytest.mark.long
@pytest.mark.parametrize("per_cluster", [100, 100_000])
def test_the_cheapest_design_where_power_falls_with_size(per_cluster):
    axes = {"clusters": np.arange(4, 200, 2), "size": np.arange(1, 200)}
    grid = sw.power_grid(losing_power(), working="exchangeable", **axes).query("power >= 0.8")
    costs = {"cost_per_cluster": per_cluster, "cost_per_measurement": 10}
    result = sw.cheapest_design(losing_power(), working="exchangeable", **costs)
    assert result.cost == (grid["clusters"] * (per_cluster + 20 * grid["size"])).min()


@pytest.mark.long
def test_a_size_at_which_the_working_structure_cannot_be_estimated_is_passed_over():
    trial = sw.Trial(sw.stepped_wedge([3] * 5, size=1), sw.ExponentialDecay(0.05, 0.5), sw.Continuous(0.3))
    assert sw.sample_size(trial, working="nested_exchangeable", test="t").size == 20
    with pytest.raises(sw.SwjaxError, match="No cluster has two people in one period"):
        sw.power(trial, working="nested_exchangeable")


PAIRS = [
    (truth, working)
    for truth in CORRELATIONS
    for working in CORRELATIONS
    if CORRELATIONS[truth].structure.cohort >= CORRELATIONS[working].structure.cohort
]


@pytest.mark.mostly_long(quick=2)
@pytest.mark.parametrize(("truth", "working"), PAIRS)
def test_every_pair_of_structures_against_a_scan(truth, working):
    trial = sw.Trial(losing_power().design, CORRELATIONS[truth], sw.Continuous(0.4))
    powers = scanned_powers(trial, range(2, 41), working=working)
    for target in (powers[3], powers.max() - 1e-9):
        assert sw.sample_size(trial, power=target, working=working).size == 2 + np.argmax(powers >= target)


def test_attrition_in_exact_proportions_names_the_number_that_would_do():
    result = sw.sample_size(core_trial(), solve_for="clusters", attrition=0.05)
    assert result.clusters == 22
    assert "12 clusters would leave the 11 needed" in str(result)
