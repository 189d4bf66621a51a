import dataclasses
import pickle

import numpy as np
import pytest
from cases import aep
from numpy.testing import assert_array_equal
from pytest import approx

import swjax as sw

pytestmark = pytest.mark.usefixtures("by_formula")

N = np.nan
DESIGN, DECAY, OUTCOME = aep().design, aep().correlation, aep().outcome


@pytest.mark.parametrize(
    ("design", "schedule"),
    [
        (sw.stepped_wedge([1, 2], size=3), [[0, 1, 1], [0, 0, 1], [0, 0, 1]]),
        (sw.stepped_wedge([1, 1], size=3, baseline=0, periods_per_step=2), [[1, 1, 1, 1], [0, 0, 1, 1]]),
        (sw.stepped_wedge([1, 1, 1], size=3, transition=1), [[0, N, 1, 1], [0, 0, N, 1], [0, 0, 0, N]]),
        (sw.parallel([1, 2], size=3, periods=2, baseline=1), [[0, 0, 0], [0, 1, 1], [0, 1, 1]]),
        (sw.crossover(1, size=3, periods=3), [[0, 1, 0], [1, 0, 1]]),
        (sw.staircase([1, 1], size=3, before=2), [[0, 0, 1, N], [N, 0, 0, 1]]),
    ],
)
def test_builders(design, schedule):
    assert_array_equal(design.schedule, schedule)


def test_other_parametrisations():
    assert sw.BlockExchangeable.from_icc(0.1, 0.8, 0.5).parameters == approx(
        {"tau": 0.1, "between_period": 0.08, "within_individual": 0.53}
    )
    assert sw.NestedExchangeable.from_icc(0.1, 0.5) == sw.NestedExchangeable(0.1, 0.05)
    assert sw.ProportionalDecay.from_icc(0.1, 0.8, 0.5) == sw.ProportionalDecay(0.1, 0.8, individual_rho=0.5)
    assert sw.Binary.from_means(0.2, 0.5).effect == approx(np.log(4))
    assert sw.Binary.from_means(0.2, 0.5, link="identity").effect == approx(0.3)
    assert sw.Count.from_means(2, 3, dispersion=2).effect == approx(np.log(1.5))


def test_descriptions_are_immutable_values():
    schedule = np.array([[0.0, 1], [0, 0]])
    design = sw.Design(schedule, 5)
    schedule[0, 1] = 0
    assert design.schedule[0, 1] == 1
    with pytest.raises(ValueError, match="read-only"):
        design.schedule[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.size = 3
    assert len({aep(), aep(), pickle.loads(pickle.dumps(aep())), aep(size=23)}) == 2


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: aep(tau=1.2), "tau must be above -1 and below 1"),
        (lambda: aep(tau=-0.05), r"-1 / \(N - 1\) = -0.04762"),
        (lambda: aep(rho=1), "rho must be"),
        (lambda: aep(rho=N), "rho must be"),
        (lambda: aep(rho="0.5"), "must be a number"),
        (lambda: aep(size=0.5), "size must be at least 1"),
        (lambda: aep(size=[5, 5, 5]), "each of the 15 clusters"),
        (lambda: aep(size=np.full((15, 4), 9)), "by cell, but proportional decay follows one cohort"),
        (lambda: aep(sd=0), "sd must be above 0"),
        (lambda: aep(dropout=10), "as a proportion"),
        (lambda: aep(control_mean=[1, 2]), "2 values, but the design has 4 periods"),
        (lambda: aep(roh=0.3), "Did you mean 'rho'"),
        (lambda: aep(tau=-0.001, size_cv=0.5), "clusters of any size"),
        (lambda: sw.stepped_wedge([6], size=5), "confounded with time"),
        (lambda: sw.stepped_wedge([2.5, 3], size=5), "whole number"),
        (lambda: sw.stepped_wedge(6, size=5), r"such as \[5, 5, 5\]"),
        (lambda: sw.Design([[0, 2], [0, 0]], 5), "2 for cluster 1 in period 2"),
        (lambda: sw.Design([[0, 1], [0]], 5), "regular array"),
        (lambda: sw.Design([[0, 1], [0, 0], [N, N]], 5), "Cluster 3 .* never measured"),
        (lambda: sw.Trial(DESIGN, sw.NestedExchangeable(0.02, 0.3), OUTCOME), "Lower between_period"),
        (lambda: sw.Trial(DESIGN, sw.ExponentialDecay(-0.03, 0.9), OUTCOME), "not positive definite"),
        (lambda: sw.Trial(aep(dropout=0.1).design, sw.Exchangeable(0.1), OUTCOME), "describe a cohort"),
        (lambda: sw.Trial(DESIGN, OUTCOME, DECAY), "correlation must be such as"),
        (lambda: sw.Binary(0.5, 30), "not a percentage"),
        (lambda: sw.Count(0.5, 3, "logit"), "link must be one of log, identity"),
        (lambda: sw.Trial(DESIGN, DECAY, sw.Binary(0.3, 0.8, "identity")), "period 2 is 1.1, but it must be"),
        (lambda: sw.Trial(DESIGN, DECAY, sw.Count(-3, 2, "identity")), "is -1, but it must be above 0"),
        (lambda: sw.Trial(DESIGN, sw.ProportionalDecay(0.03, 0.8), sw.Binary(2, 0.1)), "Frechet bound is 0.368"),
        (lambda: sw.power(sw.Trial(sw.parallel(1, size=9), DECAY, OUTCOME), test="t"), "no degrees of freedom"),
        (lambda: sw.power(aep(), dof=0), "degrees of freedom"),
        (lambda: sw.power(aep(), dof="I-3"), "one of the rules"),
        (lambda: aep(sd=1e200), "sd must be"),
        (lambda: aep(size=10**400), "size must be"),
        (lambda: sw.detectable_effect(aep(), rho=(0, 1)), "Each option must be one of alpha"),
        (lambda: sw.power(aep(), alpha=5), "alpha must be"),
        (lambda: sw.power(aep(), working=sw.Exchangeable(-0.5)), "working correlation"),
        (lambda: sw.power(sw.Trial(DESIGN, sw.Exchangeable(0.1), OUTCOME), working=DECAY), "nobody is measured twice"),
    ],
)
def test_impossible_input_names_its_cause(attempt, message):
    with pytest.raises(sw.SwjaxError, match=message):
        attempt()


def test_the_true_effect_is_in_the_dict_only_when_it_is_given():
    plain = sw.Continuous(0.3)
    assert plain.to_dict().keys() == {"family", "link", "effect", "sd", "control_mean"}
    varying = sw.Continuous(0.3, ramp=[0.5, 1], effect_sd=0.1)
    assert varying.to_dict() == plain.to_dict() | {"ramp": [0.5, 1], "effect_sd": 0.1}
    assert hash(varying) == hash(sw.Continuous(0.3, ramp=(0.5, 1.0), effect_sd=0.1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sw.Binary(0.3, 0.2, ramp=(30, 70, 100)), "not a percentage"),
        (lambda: sw.Count(0.3, 2, ramp=0.5), "ramp must list"),
        (lambda: sw.Continuous(0.3, ramp=()), "ramp must list"),
        (lambda: sw.Continuous(0.3, effect_sd=-1), "effect_sd must be at least 0"),
        (lambda: aep(effect_sd=0.1, effect_correlation=0.5), "under proportional decay there is none"),
        (lambda: sw.power_grid(aep(), ramp=[0.5, 1]), "ramp is a list"),
        (lambda: sw.Trial(aep().design, sw.Independence(), sw.Binary(0.3, 0.5, "identity", ramp=(2, 1))), "is 1.1"),
    ],
)
def test_bad_true_effects(make, message):
    with pytest.raises(sw.SwjaxError, match=message):
        make()
