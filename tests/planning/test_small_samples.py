"""Power under Satterthwaite's rule, the average error and the randomisation test."""

import dense_plans
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PAPER, aep, core_trial
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax import core
from swjax.core.formula import forecast

pytestmark = pytest.mark.usefixtures("by_formula")

SMALL = sw.Analysis.small_sample()
SIZES = np.array([40, 4, 3, 5, 6, 30])


def unequal(copies=1, **inputs):
    design = sw.stepped_wedge([2 * copies] * 3, size=np.repeat(SIZES, copies))
    return sw.Trial(design, sw.NestedExchangeable(0.02, 0.01), sw.Continuous(0.7)).replace(**inputs)


def test_a_wrong_correlation_makes_the_sandwiches_too_small():
    trial, working = unequal(), sw.Exchangeable(0.015)
    expected = dense_plans.plan(trial, working)
    assert dense_plans.sandwich(expected, 0.5).true_mean < 0.95 * expected.variance
    found = sw.power(trial, analysis=SMALL, working=working)
    assert found.power == approx(dense_plans.small_sample_power(expected), rel=1e-9)


def test_the_formula_against_the_dense_plan():
    expected, result = dense_plans.plan(unequal()), sw.power(unequal(), analysis=SMALL)
    assert result.dof == approx(dense_plans.sandwich(expected, 0.5).dof, rel=1e-9)
    assert result.power == approx(dense_plans.small_sample_power(expected), rel=1e-9)
    assert f"t test on {result.dof:.3g} degrees of freedom (Satterthwaite)" in str(result)
    bc2 = sw.power(unequal(), analysis=sw.Analysis(variance="bc2"), dof="satterthwaite")
    assert bc2.dof == approx(dense_plans.sandwich(expected, 1).dof, rel=1e-9)


@pytest.mark.long
def test_each_variance_is_planned_with_its_own_bias():
    mb, bc0, bc1, bc2, bc3 = (sw.power(aep(), analysis=sw.Analysis(variance=name)).power for name in core.VARIANCES)
    assert bc0 > mb == bc1 == sw.power(aep()).power > bc2 and bc3 == approx(bc1, abs=0.005)
    for verb, inputs in ((sw.power, {}), (sw.power_grid, {"tau": [0.03]}), (sw.assurance, {"tau": [0.03]})):
        with pytest.warns(sw.SwjaxWarning, match="model-based standard error is only"):
            verb(aep(tau=0.1, rho=0.1), analysis=sw.Analysis(variance="mb", working="exchangeable"), **inputs)


@pytest.mark.long
def test_derivatives_pass_through_the_degrees_of_freedom():
    result = sw.sensitivity(unequal(), analysis=SMALL)

    def difference(name, value, direction=1):
        up, down = (unequal(**{name: value + step * direction}) for step in (1e-6, -1e-6))
        return (sw.power(up, analysis=SMALL).power - sw.power(down, analysis=SMALL).power) / 2e-6

    for name, value in {"tau": 0.02, "between_period": 0.01, "effect": 0.7}.items():
        assert result.gradient[name] == approx(difference(name, value), abs=1e-6), name
    assert_allclose(result.size_by_cluster, [difference("size", SIZES, unit) for unit in np.eye(6)], atol=1e-7)


def test_the_critical_value_and_its_derivative(x64):
    alpha, dof = (axis.ravel() for axis in np.meshgrid([1e-6, 0.05, 0.9], [1, 2.5, 17, 3000]))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(core.critical_value, argnums=1)))(jnp.array(alpha), dof)
    assert_allclose(values, stats.t.isf(alpha / 2, dof), rtol=1e-9)
    up, down = (stats.t.isf(alpha / 2, dof * factor) for factor in (1 + 1e-5, 1 - 1e-5))
    assert_allclose(slopes, (up - down) / (2e-5 * dof), rtol=1e-4)


@pytest.mark.long
def test_searches_follow_the_degrees_of_freedom():
    # The starting design holds each cluster twice, so the search also looks at half of it.
    powers = sw.power_grid(unequal(2, effect=0.5), analysis=SMALL, clusters=[3, 6, 12])
    assert 0 < powers["power"][0] < powers["power"][1] and 1 <= powers["dof"][0] < powers["dof"][1]
    each = [sw.power(unequal(copies, effect=0.5), analysis=SMALL) for copies in (1, 2)]
    assert_allclose(powers[["power", "dof"]][1:], [[result.power, result.dof] for result in each], rtol=1e-9)
    for target, clusters in ((each[0].power - 1e-6, 6), (each[0].power + 1e-6, 12)):
        found = sw.sample_size(unequal(2, effect=0.5), analysis=SMALL, power=target, solve_for="clusters")
        assert found.clusters == clusters
    worst = sw.worst_case(unequal(2, effect=0.5), analysis=SMALL, effect=(0.5, 5))
    assert worst.power == approx(each[1].power)


@pytest.mark.long
def test_the_size_and_the_cheapest_design_for_the_small_sample_test():
    powers = sw.power_grid(aep(), analysis=SMALL, clusters=np.arange(3, 40, 3), size=np.arange(1, 80))
    enough = powers.query("power >= 0.8")
    assert sw.sample_size(aep(), analysis=SMALL).size == enough.query("clusters == 15")["size"].min() > 22
    cheapest = sw.cheapest_design(aep(), analysis=SMALL, cost_per_cluster=1000, cost_per_measurement=10)
    assert cheapest.cost == (enough["clusters"] * (1000 + 40 * enough["size"])).min()


@pytest.mark.long
def test_unknown_sizes_have_the_average_degrees_of_freedom():
    trial = unequal(size=30, size_cv=0.5)
    sizes = np.random.default_rng(0).gamma(4, 7.5, (200, 6))
    known = [sw.power(unequal(size=each), analysis=SMALL).dof for each in sizes]
    assert sw.power(trial, analysis=SMALL).dof == approx(np.mean(known), abs=0.1)
    equal = sw.power(unequal(size=np.full(6, 30)), analysis=SMALL)
    assert sw.power(trial.replace(size_cv=1e-5), analysis=SMALL).power == approx(equal.power, rel=1e-7)


def test_unequal_sizes_draw_a_caution():
    for verb in (sw.power, sw.sample_size):
        with pytest.warns(sw.SwjaxWarning, match=r"such unequal sizes.*on 4 degrees of freedom.*small_sample"):
            assert "caution" in str(verb(unequal(), analysis=PAPER))
    assert "small_sample" in str(sw.power(unequal(size=[11, 42, 20, 35, 15, 50]), analysis=PAPER))
    for quiet in (aep(), core_trial(), unequal(size=[28, 30, 32] * 2), unequal(size=30)):
        assert "caution" not in str(sw.power(quiet, analysis=PAPER))
    assert "such unequal sizes" not in str(sw.power(unequal(), analysis=SMALL))


def test_a_cluster_that_the_effect_rests_on_is_named():
    lone, spread = (
        sw.Trial(sw.stepped_wedge(s, size=9), aep().correlation, aep().outcome) for s in ([5, 1], [1, 4, 1])
    )
    with pytest.warns(sw.SwjaxWarning, match="Cluster 6 has leverage 1"):
        assert "cannot be estimated without it" in str(sw.power(lone, analysis=PAPER))
    assert "leverage" not in str(sw.power(spread, analysis=PAPER))


def test_the_randomisation_test_is_planned_as_the_t_test():
    result = sw.power(aep(), test="randomization")
    assert result.power == sw.power(aep()).power
    assert "approximate" in str(result)
    assert result.to_dict()["test"] == "randomisation"


def test_too_few_allocations():
    trial = sw.Trial(sw.parallel(3, size=20, baseline=1), sw.NestedExchangeable(0.07, 0), sw.Continuous(3))
    with pytest.warns(sw.SwjaxWarning, match="smallest p-value is 0.1. So it never rejects, and its true power is 0"):
        sw.power(trial, test="randomisation")
    assert sw.sample_size(trial, solve_for="clusters", test="randomisation").clusters == 8
    with pytest.warns(sw.SwjaxWarning, match="Raise permutations="):
        sw.power(aep(), analysis=sw.Analysis(test="randomisation", permutations=9))


@pytest.mark.long
def test_the_fewer_sizes_of_a_long_trial_give_nearly_the_power_of_all(monkeypatch):
    trial = sw.Trial(sw.stepped_wedge([1] * 8, size=30, size_cv=0.8), sw.Exchangeable(0.03), sw.Continuous(0.25))
    coarse = sw.power(trial, analysis=SMALL)
    monkeypatch.setattr(forecast, "_PARAMETERS_FOR_FEWER_SIZES", np.inf)
    jax.clear_caches()
    fine = sw.power(trial, analysis=SMALL)
    jax.clear_caches()
    assert coarse.dof != fine.dof == approx(coarse.dof, rel=1e-3)
    assert coarse.power == approx(fine.power, abs=2e-4)
