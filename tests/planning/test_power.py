import json

import dense
import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES, aep, core_trial, paper_table, reference_cases
from pytest import approx
from scipy import stats

import swjax as sw
from swjax import core
from swjax.trial.correlations import CORRELATIONS as CLASSES

pytestmark = pytest.mark.usefixtures("by_formula")


@pytest.mark.parametrize("case", reference_cases("power"), ids=lambda case: case["id"])
def test_peers(case):
    values = dict(case["correlation"])
    correlation = CLASSES[values.pop("structure")](**values)
    if case["family"] == "gaussian":
        outcome = sw.Continuous(case["effect"], case["total_variance"] ** 0.5)
    elif case["family"] == "binomial":
        outcome = sw.Binary(case["effect"], case["control_means"], case["link"])
    else:
        outcome = sw.Count(case["effect"], case["control_means"], case["link"], case["dispersion"])
    trial = sw.Trial(sw.Design(case["schedule"], case["size"], churn=case["churn"]), correlation, outcome)
    result = sw.power(trial, working="known", **{name: case[name] for name in ("alpha", "test", "dof", "both_tails")})
    for name, tolerance in (("variance", 1e-9), ("power", 1e-7)):
        if case["expected"][name] is not None:
            assert getattr(result, name) == approx(case["expected"][name], rel=tolerance)


def test_the_papers_trials():
    assert [round(sw.power(aep(size=size)).power, 3) for size in (21, 22)] == [0.794, 0.805]
    assert [round(sw.power(core_trial(size=size)).power, 2) for size in (8, 9)] == [0.79, 0.81]
    assert [round(sw.design_effect(aep(size=size)), 2) for size in (21, 22)] == [0.92, 0.94]


def test_the_papers_forty_predictions():
    for row in paper_table("power").itertuples():
        steps = row.periods - 1
        design = sw.stepped_wedge([row.clusters // steps] * steps, size=row.cohort_size)
        trial = sw.Trial(design, sw.ProportionalDecay(row.tau, row.rho), sw.Continuous(row.effect))
        assert round(100 * sw.power(trial, test="z").power, 1) == row.z_predicted
        assert round(100 * sw.power(trial).power, 1) == row.t_predicted


def test_degrees_of_freedom():
    assert [sw.power(aep(), dof=dof).dof for dof in (None, "I-2", "I - (T + 1)", 7.5)] == [13, 13, 10, 7.5]
    result = sw.power(aep(), dof=7.5, alpha=0.01, both_tails=True)
    shift, critical = 0.325 / result.standard_error, stats.t.isf(0.005, 7.5)
    assert result.power == approx(stats.t.cdf(shift - critical, 7.5) + stats.t.cdf(-shift - critical, 7.5), rel=1e-10)


INCOMPLETE = [[0, np.nan, 1, 1], [0, 0, 0.5, 1], [np.nan, 0, 0, 1], [0, 0, 0, np.nan], [0, 1, 1, 1]]


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("truth", "working", "outcome"),
    [
        (CORRELATIONS["proportional_decay"], sw.BlockExchangeable(0.1, 0.02, 0.3), "binomial"),
        (CORRELATIONS["block_exchangeable"], sw.Exchangeable(0.03), "gaussian"),
        (CORRELATIONS["exponential_decay"], sw.Independence(), "poisson"),
        (sw.ProportionalDecay(0.1, 0.8, individual_rho=0.3), None, "gaussian"),
    ],
)
def test_working_correlations_against_a_dense_sandwich(truth, working, outcome):
    size = [3, 7, 4, 5, 2] if truth.structure.cohort else np.arange(1, 21).reshape(5, 4)
    trial = sw.Trial(sw.Design(INCOMPLETE, size), truth, OUTCOMES[outcome])
    assert sw.power(trial, working=working or "known").variance == approx(
        dense.planned_variance(trial, working=working), rel=1e-10
    )


@pytest.mark.parametrize("working", [None, sw.NestedExchangeable(0.1, 0.05)])
def test_dropout_is_the_trial_with_the_expected_leavers(working):
    trial = sw.Trial(sw.Design(INCOMPLETE, 8, dropout=0.5), CORRELATIONS["proportional_decay"], OUTCOMES["binomial"])
    cells = [
        [(j, t) for t in np.flatnonzero(row) for j in range(8 >> (t - row.argmax()))] for row in trial.design.measured
    ]
    assert sw.power(trial, working=working).variance == approx(dense.planned_variance(trial, cells, working), rel=1e-10)


def test_a_working_structure_by_name_takes_the_values_that_its_estimates_tend_to():
    trial = aep(tau=0.1, rho=0.6)
    # With equal sizes, the exchangeable estimate tends to the mean correlation of all pairs.
    matrix = dense.correlation_matrix("proportional_decay", [0.1, 0.6], *np.indices((22, 4)).reshape(2, -1))
    limit = sw.Exchangeable((matrix.sum() - 88) / (88 * 87))
    assert sw.power(trial, working="exchangeable").variance == approx(sw.power(trial, working=limit).variance, rel=1e-8)
    assert sw.power(trial, working="proportional_decay").variance == sw.power(trial).variance
    assert sw.power(trial, working=limit).variance > sw.power(trial).variance


@pytest.mark.parametrize("cv", [0.05, 0.6, 1.5])
def test_size_cv_averages_the_information_over_gamma_sizes(cv):
    sizes = stats.gamma(1 / cv**2, scale=22 * cv**2)
    expected = sizes.expect(lambda n: n / (1 + (n - 1) * 0.03)) / (22 / (1 + 21 * 0.03))
    assert sw.relative_efficiency(aep(size_cv=cv)) == approx(expected, rel=1e-4)


def test_relative_efficiency_of_given_sizes():
    trial = aep(size=[2, 3, 4, 5, 11] * 3)
    assert sw.relative_efficiency(trial) == approx(dense.planned_variance(aep(size=5)) / dense.planned_variance(trial))


def test_variance_limit():
    expected = float(core.limiting_variance(core.design_constants(aep().design.schedule), 0.03, 0.2))
    assert sw.variance_limit(aep()) == approx(expected, rel=1e-6)
    assert sw.variance_limit(aep(tau=0)) == 0
    assert sw.variance_limit(sw.Trial(aep().design, sw.Exchangeable(0.05), aep().outcome)) == 0
    parallel = sw.Trial(sw.parallel(5, size=9, periods=3), sw.Exchangeable(0.05), aep().outcome)
    assert sw.variance_limit(parallel) == approx(0.05 * 2 / 5, rel=1e-6)


def test_a_cohort_with_full_churn_is_cross_sectional():
    cohort = sw.Trial(aep(churn=1).design, sw.BlockExchangeable(0.1, 0.05, 0.5), aep().outcome)
    sectional = sw.Trial(aep().design, sw.NestedExchangeable(0.1, 0.05), aep().outcome)
    assert cohort.people == sectional.people
    assert sw.design_effect(cohort) == approx(sw.design_effect(sectional))


def test_design_effect_of_a_parallel_trial_is_the_textbook_one():
    trial = sw.Trial(sw.parallel(6, size=30), sw.Exchangeable(0.04), OUTCOMES["binomial"])
    assert sw.design_effect(trial) == approx(1 + 29 * 0.04)


@pytest.mark.parametrize("outcome", [sw.Continuous(1, 50), sw.Binary(-1, 0.3)])
def test_detectable_effect(outcome):
    trial = sw.Trial(aep().design, aep().correlation, outcome)
    effect = sw.detectable_effect(trial, power=0.9, alpha=0.01)
    assert effect * outcome.effect > 0
    assert sw.power(trial.replace(effect=effect), alpha=0.01).power == approx(0.9, abs=1e-9)


def test_an_effect_that_cannot_be_large_enough():
    trial = sw.Trial(aep(size=2).design, aep().correlation, sw.Binary(0.1, 0.95))
    with pytest.raises(sw.SwjaxError, match="No effect of this sign has power 80%"):
        sw.detectable_effect(trial)


def test_size_and_other_values_cost_no_compilation(compilations):
    sw.power(aep())
    compilations.clear()
    huge = sw.power(aep(size=1_000_000, tau=0.05, rho=-0.3, effect=2, sd=3), alpha=0.1, dof=4)
    assert not compilations
    sw.power(sw.Trial(sw.stepped_wedge([2, 2], size=5, baseline=9), aep().correlation, aep().outcome))
    assert compilations, "A new shape must compile, or the check above could not fail."
    assert huge.variance == approx(9 * core.standard_variance(15, 4, 1e6, 0.05, -0.3), rel=1e-12)


def test_the_report_could_go_in_a_protocol():
    result = sw.power(aep())
    for fact in ("80.5%", "t test on 13 degrees of freedom", "one tail", "proportional decay", "330 in total", "0.05"):
        assert fact in str(result)
    assert json.loads(json.dumps(result.to_dict()))["power"] == result.power
    assert result.to_frame().loc[0, ["power", "tau", "people"]].tolist() == [result.power, 0.03, 330]
