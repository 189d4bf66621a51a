"""Exposure-time effects, smooth trends, held correlations and effects that vary by cluster."""

import dense_plans
import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES, PAPER, aep, reference_cases
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.trial.correlations import CORRELATIONS as CLASSES
from swjax.trial.planned_trial import PlannedTrial

pytestmark = pytest.mark.usefixtures("by_formula")

AVERAGE = sw.Analysis(estimand="average")
BIASED = "ignore:The analysis does not estimate the true effect"


@pytest.mark.mostly_long(quick=5)
@pytest.mark.parametrize("case", reference_cases("power_effects"), ids=lambda case: case["id"])
def test_peers(case):
    values, components = dict(case["correlation"]), case["variance_components"]
    outcome = sw.Continuous(
        case["effect"],
        case["total_variance"] ** 0.5,
        effect_sd=components["cluster_treatment"] ** 0.5,
        effect_correlation=components["cluster_treatment_correlation"],
    )
    trial = sw.Trial(sw.Design(case["schedule"], case["size"]), CLASSES[values.pop("structure")](**values), outcome)
    trend = case["period_trend"].replace("factor", "period")
    analysis = sw.Analysis(estimand=case["weights"] or "constant", trend=trend, test=case["test"])
    result = sw.power(trial, analysis=analysis, both_tails=case["both_tails"], working="known")
    assert result.variance == approx(case["expected"]["variance"], rel=1e-9)
    assert result.power == approx(case["expected"]["power"], rel=1e-7)


@pytest.mark.filterwarnings(BIASED)
def test_kennys_weights():
    correlation = sw.Exchangeable(1 / 11)  # Means of ten people then correlate 0.5.
    trials = [sw.Trial(sw.stepped_wedge([3] * 4, size=10), correlation, sw.Continuous(1, ramp=r)) for r in np.eye(4)]
    weights = [sw.power(trial, working=correlation).expected_effect for trial in trials]
    assert_allclose(weights, [0.9, 0.3, -0.05, -0.15], atol=1e-12)


@pytest.mark.mostly_long(quick=1)
@pytest.mark.filterwarnings(BIASED)
@pytest.mark.parametrize(("seed", "structure"), list(enumerate(CORRELATIONS)))
def test_random_trials_against_the_dense_plan(seed, structure):
    """The truth has a ramp and period effects, which the model follows only in part."""
    random, correlation = np.random.default_rng(seed), CORRELATIONS[structure]
    outcome = list(OUTCOMES.values())[seed % 3]
    schedule = sw.stepped_wedge([2, 2, 2], size=1).schedule.copy()
    schedule[0, 2], schedule[2, 2], schedule[5, 0] = np.nan, 0.5, np.nan
    for _ in range(3):
        size = random.integers(2, 8, 6 if correlation.structure.cohort else (6, 4))
        means = (outcome.control_mean or 1) * random.uniform(0.9, 1.1, 4)
        trial = sw.Trial(sw.Design(schedule, size), correlation, outcome)
        trial = trial.replace(control_mean=means, ramp=random.uniform(0.2, 1.2, 3))
        first = random.uniform()
        options = {"estimand": [first, 1 - first], "pool_after": 2, "trend": "linear", "working": correlation}
        result = sw.power(trial, analysis=sw.Analysis.small_sample(**options))
        expected = dense_plans.plan(trial, correlation, weights=[first, 1 - first], degree=1)
        assert (result.expected_effect, result.variance) == approx((expected.effect, expected.variance), rel=1e-8)
        assert result.dof == approx(dense_plans.sandwich(expected, 0.5).dof, rel=1e-8)
        assert result.power == approx(dense_plans.small_sample_power(expected), rel=1e-7)


def building_up(**inputs):
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2], size=6), sw.Exchangeable(0.2), sw.Continuous(1, ramp=(0, 0, 1)))
    return trial.replace(**inputs)


@pytest.mark.long
def test_a_constant_effect_under_a_ramp_is_the_fit_to_the_expected_groups():
    with pytest.warns(sw.SwjaxWarning, match="true average effect is 0.333, which has the opposite sign.*'average'"):
        result = sw.power(building_up(), analysis=PAPER)
    expected = dense_plans.plan(building_up(), sw.Exchangeable(0.2), estimate="qls")
    assert (result.expected_effect, result.variance) == approx((expected.effect, expected.variance), rel=1e-7)
    error = (expected.variance + dense_plans.sandwich(expected, 0.5).misfit) ** 0.5
    shift = (abs(expected.effect) - stats.t.isf(0.025, 4) * error) / expected.variance**0.5
    assert result.power == approx(stats.t.cdf(shift, 4), rel=1e-6)
    assert f"tends to {expected.effect:.4g}; the true average over exposure times is 0.3333" in str(result)
    assert result.to_dict()["true_effect"] == result.true_effect == approx(1 / 3)


@pytest.mark.long
@pytest.mark.filterwarnings(BIASED)
def test_derivatives_pass_through_a_wrong_mean():
    trial = building_up(ramp=(0.5, 0.8, 1))
    gradient = sw.sensitivity(trial).gradient
    for name, value in {"tau": 0.2, "effect": 1, "sd": 1, "size": 6}.items():
        up, down = (sw.power(trial.replace(**{name: value + step})).power for step in (1e-5, -1e-5))
        assert gradient[name] == approx((up - down) / 2e-5, abs=1e-6), name


@pytest.mark.long
def test_a_trend_that_the_means_do_not_follow():
    trial = building_up(ramp=None, control_mean=(0, 0.4, 0.8, 1.2))
    assert sw.power(trial, analysis=sw.Analysis(trend="linear")).expected_effect == approx(1)
    with pytest.warns(sw.SwjaxWarning, match="Use trend='period'"):
        result = sw.power(trial, analysis=sw.Analysis(trend="none"), working="independence")
    # Least squares compares the mean period of the treated cells, 7 / 3, with that of the others, 2 / 3.
    assert result.expected_effect == approx(1 + 0.4 * 5 / 3)
    with pytest.raises(sw.SwjaxError, match="With an effect of 0, this analysis already rejects"):
        sw.detectable_effect(
            trial.replace(sd=0.01), power=0.06, analysis=sw.Analysis(trend="none", test="z"), working="independence"
        )


def test_every_verb_takes_the_estimand():
    trial = aep(ramp=(0.5, 1), effect=0.6)
    result = sw.power(trial, analysis=AVERAGE)
    assert result.expected_effect == result.true_effect == approx(0.5)
    assert result.variance > sw.power(aep()).variance
    assert sw.power(trial, analysis=sw.Analysis(estimand=1)).expected_effect == approx(0.3)
    assert sw.design_effect(trial, analysis=AVERAGE) == approx(result.variance * 330 / 4)
    effect = sw.detectable_effect(trial, analysis=AVERAGE)
    assert sw.power(trial.replace(effect=effect), analysis=AVERAGE).power == approx(0.8)
    size = sw.sample_size(trial, analysis=AVERAGE).size
    grid = sw.power_grid(trial, analysis=AVERAGE, size=[size - 1, size, 22])
    assert grid["power"][0] < 0.8 <= grid["power"][1]
    assert grid.loc[2, ["power", "expected_effect", "true_effect"]].tolist() == approx([result.power, 0.5, 0.5])
    assert sw.worst_case(trial, analysis=AVERAGE, size=(22, 30)).power == approx(result.power)
    assert sw.assurance(trial, analysis=AVERAGE, size=[22]).power == approx(result.power)


def test_information_content_when_a_removal_loses_an_exposure_time():
    trial = sw.Trial(sw.stepped_wedge([1, 2, 2], size=3), aep().correlation, aep().outcome)
    first, average = (sw.information_content(trial, analysis=sw.Analysis(estimand=e)) for e in (1, "average"))
    assert average.cells[0, 3] == average.clusters[0] == np.inf
    # That cell alone measures exposure time 3, so it says nothing about time 1.
    assert first.cells[0, 3] == approx(1)
    cells = [[(j, t) for t in range(4) for j in range(3) if (i, t) != (1, 2)] for i in range(5)]
    without, whole = (dense_plans.plan(trial, weights=[1, 0, 0], cells=each).variance for each in (cells, None))
    assert first.cells[1, 2] == approx(without / whole)


def test_estimands_that_cannot_be_planned():
    with pytest.raises(sw.SwjaxError, match="Exposure time 4 is never measured"):
        sw.power(aep(), analysis=sw.Analysis(estimand=4))
    with pytest.raises(sw.SwjaxError, match="The estimand is 0 in this trial"):
        sw.sample_size(aep(), analysis=sw.Analysis(estimand=[-1, 1]))


@pytest.mark.long
def test_held_and_non_negative_parameters_are_a_working_correlation():
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2], size=6), sw.NestedExchangeable(0.2, -0.02), sw.Continuous(1))
    expected = dense_plans.plan(trial, sw.NestedExchangeable(0.2, 0)).variance
    for analysis in (sw.Analysis.paper(fixed={"between_period": 0}), sw.Analysis(nonnegative=True)):
        assert sw.power(trial, analysis=analysis).variance == approx(expected, rel=1e-9)
    assert expected > 1.01 * sw.power(trial, analysis=PAPER).variance
    with pytest.raises(sw.SwjaxError, match="fixed= gives rho"):
        sw.power(trial, analysis=sw.Analysis.paper(fixed={"rho": 0.5}))
    with pytest.raises(sw.SwjaxError, match="not positive definite"):
        sw.power(trial, analysis=sw.Analysis.paper(fixed={"tau": -0.5}))


@pytest.mark.long
def test_a_varying_effect_under_the_structure_that_is_fitted():
    trial = building_up(ramp=None, sd=1.5, effect_sd=0.6, effect_correlation=-0.4)
    assert sw.power(trial, working="known").variance == approx(dense_plans.plan(trial).variance, rel=1e-10)
    expected = dense_plans.plan(trial, sw.Exchangeable(0.2), estimate="qls").variance
    assert sw.power(trial, working="exchangeable").variance == approx(expected, rel=1e-7)
    assert sw.power(trial).variance == approx(expected, rel=1e-7)
    gradient = sw.sensitivity(trial).gradient
    for name, value in {"effect_sd": 0.6, "effect_correlation": -0.4, "sd": 1.5, "tau": 0.2}.items():
        up, down = (sw.power(trial.replace(**{name: value + step})).power for step in (1e-5, -1e-5))
        assert gradient[name] == approx((up - down) / 2e-5, abs=1e-6), name


def test_a_fit_that_follows_people_gains_under_churn():
    design = sw.stepped_wedge([1, 1], size=8, churn=0.5, dropout=0.5)
    trial = sw.Trial(design, sw.ProportionalDecay(0.1, 0.8), sw.Continuous(1))
    people = [(j, t) for t in range(3) for j in [*range(4 >> t), *range(10 * t + 10, 10 * t + 10 + (4 >> t))]]
    fitted = PlannedTrial(trial, PAPER).variance
    assert fitted == approx(dense_plans.plan(trial, cells=[people] * 2).variance, rel=1e-10)
    assert fitted < PlannedTrial(trial, sw.Analysis.paper(working="known")).variance
