"""Cases in which two options together once gave a wrong number, with their neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PAPER, aep, core_trial, sample
from pytest import approx

import swjax as sw
from swjax import core
from swjax.core.covariance.region import Region
from swjax.core.covariance.structures import Extent

LARGE = [60, 90, 120, 150, 200, 500, 80, 110, 140, 70, 250, 100]


def wedge(size, correlation, effect=0.25, **design):
    return sw.Trial(sw.stepped_wedge([3] * 4, size=size, **design), correlation, sw.Continuous(effect))


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_simulation_with_a_held_value_leaves_its_start(dtype):
    trial, held = wedge(LARGE, sw.NestedExchangeable(0.06, 0.05), 0.2), {"between_period": 0.05}
    run = {"analysis": sw.Analysis.small_sample(fixed=held), "replicates": 4096, "dtype": dtype}
    found, null = sw.simulate_power(trial, **run), sw.simulate_power(trial.replace(effect=0), **run)
    assert found.mean["tau"] == approx(0.06, abs=0.001) and found.sd["tau"] > 0.002 and not found.failures
    assert (found.power, null.power) == approx((found.predicted, 0.042), abs=0.012)
    assert [each.rejection_rate("bc1", "t") for each in (found, null)] == approx([0.84, 0.05], abs=0.012)


@pytest.mark.long
def test_planning_with_a_held_value():
    varying = wedge(50, sw.NestedExchangeable(0.05, 0.04), size_cv=0.3)
    assert sw.power(varying, analysis=sw.Analysis(fixed={"between_period": 0.04}, test="z")).power == approx(
        0.895, abs=5e-4
    )
    trial = wedge(50, sw.NestedExchangeable(0.05, 0.025))
    for method in ("maqls", "reml"):
        for held in ({"between_period": 0.025}, {"tau": 0.05}):
            analysis = sw.Analysis(fixed=held, method=method)
            assert sw.variance_limit(trial, analysis=analysis) == approx(0.005, rel=1e-6)
            for size in (3, 40_000, 10**7):
                large = trial.replace(size=size)
                assert sw.power(large, analysis=analysis).variance == approx(sw.power(large).variance, rel=1e-7)


@pytest.mark.parametrize("first_stage", [False, True])
@pytest.mark.parametrize(
    ("name", "fixed"),
    [
        ("nested_exchangeable", (np.nan, 0.05)),
        ("nested_exchangeable", (np.nan, -0.005)),
        ("nested_exchangeable", (0.001, np.nan)),
        ("block_exchangeable", (np.nan, 0.3, np.nan)),
        ("block_exchangeable", (0.05, np.nan, 0.01)),
        ("block_exchangeable", (np.nan, np.nan, 0.4)),
        ("exponential_decay", (np.nan, 0.9)),
    ],
)
def test_the_start_is_well_inside_the_region_at_any_size(name, fixed, first_stage, x64):
    sizes = jnp.array([2.0, 100, 5000, 1e8])
    extent, held = Extent(sizes, jnp.full(4, 5.0)), jnp.array(fixed)[:, None]
    region = Region(core.STRUCTURES[name], core.period_lags(5)[..., None], extent, fixed=held)
    start = jax.jit(lambda: region.start(sizes, first_stage=first_stage))()
    assert np.min(region.margins(start)) > 0.45
    assert np.all((start == held) | np.isnan(held))


def test_a_small_step_near_the_edge_is_not_convergence(x64):
    """It starts where the usual start once ended, with an eigenvalue of 0.001 and steps of a millionth."""
    random, schedule = np.random.default_rng(0), sw.stepped_wedge([3] * 4, size=1).schedule
    y = random.normal(size=(12, 500, 5)) + 0.22 * random.normal(size=(12, 1, 1)) + 0.1 * random.normal(size=(12, 1, 5))
    edge = jnp.array([0.05 - 0.949 / 499, 0.05])

    @jax.jit
    def tau(correlation):
        structure, start = (
            core.STRUCTURES["nested_exchangeable"],
            (jnp.zeros(6), correlation, correlation, jnp.ones(())),
        )
        groups, held = core.complete_groups(y, schedule), {"between_period": 0.05}
        return core.fit_groups(groups, structure, fixed=held, start=start, tolerance=1e-5).correlation[0]

    from_inside = float(tau(jnp.array([0.06, 0.05])))
    assert float(tau(edge)) == approx(from_inside, abs=1e-5) and from_inside == approx(0.06, abs=0.006)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_mirror_images_tie_only_if_the_trend_follows_their_mean():
    trial = sw.Trial(sw.stepped_wedge([3, 3], size=30), sw.NestedExchangeable(0.02, 0.01), sw.Continuous(0.8))
    by_trend = {
        trend: sw.Analysis(working="nested_exchangeable", test="randomisation", trend=trend)
        for trend in ("none", "linear", "period")
    }
    too_few = {trend: "too few" in str(sw.power(trial, analysis=analysis)) for trend, analysis in by_trend.items()}
    assert too_few == {"none": False, "linear": True, "period": True}  # The sequences' mean is 0, 1/2, 1.
    fits = {trend: sw.fit(sw.simulate(trial, seed=1), analysis=by_trend[trend]) for trend in ("none", "linear")}
    assert fits["none"].p_value == approx(0.05) and "too few" not in str(fits["none"].warnings)
    assert fits["none"].interval[0] > 0
    assert fits["linear"].p_value == approx(0.1) and "too few" in str(fits["linear"].warnings)


def test_four_sequences_that_pair_off_tie_too():
    rows = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0]]
    trial = sw.Trial(sw.Design(rows, 20), sw.Independence(), sw.Continuous(0.5))
    with pytest.warns(sw.SwjaxWarning, match=r"smallest p-value is 0\.0833"):
        sw.power(trial, test="randomisation")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_randomisation_test_does_not_depend_on_the_units(unit):
    data, analysis = sample("balanced"), sw.Analysis(test="randomisation", permutations=499)
    fit, scaled = sw.fit(data, analysis=analysis), sw.fit(data.assign(y=data["y"] * unit), analysis=analysis)
    assert scaled.p_value == fit.p_value < 0.01
    assert np.array(scaled.interval) / unit == approx(fit.interval, rel=1e-4)


def test_counts_that_disagree_with_their_masks_are_a_failure(x64):
    schedule = sw.stepped_wedge([3, 3], size=1).schedule
    groups = core.complete_groups(np.random.default_rng(0).normal(size=(6, 5, 3)), schedule)
    status = jax.jit(lambda groups: core.fit_groups(groups).status)
    assert status(groups) <= core.Status.BOUNDARY
    assert status(groups._replace(masks=np.array([[True, False, True]]))) == core.Status.SINGULAR
    assert status(groups._replace(counts=groups.counts.at[0, 0, 2].set(0))) == core.Status.SINGULAR


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_true_times_give_one_estimand_whatever_the_labels():
    times, average = [0, 3, 6, 12, 18], sw.Analysis(estimand="average", working="exchangeable")
    data = sw.simulate(wedge(10, sw.Exchangeable(0.05)), seed=1)
    relabelled = data.assign(period=data["period"].map(dict(enumerate(times, 1))))
    fits = [sw.fit(each, analysis=average, period_times=times, as_written="treatment") for each in (data, relabelled)]
    assert fits[0].effect == approx(fits[1].effect) and list(fits[0].coefficients) == approx(list(fits[1].coefficients))


def test_an_effect_that_rests_on_one_cluster_draws_the_warning_in_planning():
    trial = sw.Trial(sw.stepped_wedge([1, 5], size=20), sw.Exchangeable(0.05), sw.Continuous(0.5))
    with pytest.warns(sw.SwjaxWarning) as caught:
        sw.power(trial, analysis=PAPER)
    assert any("Cluster 1 has leverage 1" in str(each.message) for each in caught)


GIANTS = sw.stepped_wedge([3] * 3, size=[30, 300, 28, 35, 25, 32, 500, 30, 27])


def test_ordinary_trials_draw_no_such_caution():
    for trial in (aep(), core_trial(), wedge(40, sw.NestedExchangeable(0.05, 0.025))):
        assert sw.power(trial).warnings == sw.power(trial, analysis=sw.Analysis.small_sample()).warnings == ()
