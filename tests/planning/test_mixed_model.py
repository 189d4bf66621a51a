"""Planning for an analysis by REML."""

import dense_plans
import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES, aep
from pytest import approx
from scipy import stats

import swjax as sw

pytestmark = pytest.mark.usefixtures("by_formula")

LMER = sw.Analysis(method="reml", variance="mb", dof="satterthwaite")


def test_under_the_true_structure_it_is_least_squares():
    assert sw.power(aep(), analysis=sw.Analysis(method="reml", variance="mb")).power == sw.power(aep()).power


def test_a_balanced_parallel_trial_has_the_degrees_of_freedom_of_its_analysis_of_variance():
    trial = sw.Trial(sw.parallel(6, size=30), sw.Exchangeable(0.04), sw.Continuous(0.4))
    analysis = sw.Analysis(method="reml", variance="mb", dof="kenward-roger")
    assert sw.power(trial, analysis=analysis).dof == approx(10)
    assert sw.power_grid(trial, analysis=analysis, clusters=[8, 12], tau=[0.01])["dof"].tolist() == approx([6, 10])


@pytest.mark.long
def test_degrees_of_freedom_under_decay_against_the_dense_information():
    trial = sw.Trial(sw.stepped_wedge([2, 2], size=[3, 7, 4, 5]), CORRELATIONS["proportional_decay"], sw.Continuous(1))
    expected = dense_plans.mixed_model_dof(dense_plans.plan(trial), trial.correlation)
    assert sw.power(trial, analysis=LMER).dof == approx(expected, rel=1e-8)


@pytest.mark.long
def test_a_wrong_structure_has_the_likelihoods_own_limit_and_too_small_an_error():
    trial = sw.Trial(sw.stepped_wedge([2, 2], size=[3, 17, 4, 9]), sw.ExponentialDecay(0.3, 0.2), sw.Continuous(1, 2))
    with pytest.warns(sw.SwjaxWarning, match="model-based standard error is only"):
        result = sw.power(trial, analysis=LMER, working="exchangeable")
    expected = dense_plans.plan(trial, sw.Exchangeable(0.1), estimate="likelihood")
    assert result.variance == approx(expected.variance, rel=1e-6)
    dof = dense_plans.mixed_model_dof(expected, sw.Exchangeable(0.1))
    squares = sum(np.trace(np.linalg.solve(c.v, c.covariance)) for c in expected.clusters)
    error = (squares / trial.people * expected.bread[-1, -1]) ** 0.5
    power = stats.t.cdf((1 - stats.t.isf(0.025, dof) * error) / expected.variance**0.5, dof)
    assert (result.dof, result.power) == approx((dof, power), rel=1e-5)


def test_what_cannot_be_planned():
    with pytest.raises(sw.SwjaxError, match="REML is for continuous outcomes"):
        sw.power(sw.Trial(aep().design, aep().correlation, OUTCOMES["binomial"]), analysis=LMER)
    with pytest.raises(sw.SwjaxError, match="not linear in rho"):
        sw.power(aep(), analysis=LMER, dof="kenward-roger")
    with pytest.raises(sw.SwjaxError, match="cannot have working='known'"):
        sw.power(aep(effect_sd=0.1), analysis=LMER, working="known")
