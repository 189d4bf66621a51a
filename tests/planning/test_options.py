"""Every verb takes an analysis, checks it, and refuses at once what is too large."""

import inspect
import pickle

import jax
import numpy as np
import pytest
from cases import PAPER, aep
from pytest import approx

import swjax as sw
from swjax import core
from swjax.core.formula.forecast import forecast
from swjax.planning import allocation
from swjax.trial.planned_trial import PlannedTrial

pytestmark = pytest.mark.usefixtures("by_formula")

VERBS = {
    "power": {},
    "sample_size": {},
    "cheapest_design": {"cost_per_cluster": 1, "cost_per_measurement": 1},
    "detectable_effect": {},
    "design_effect": {},
    "relative_efficiency": {},
    "variance_limit": {},
    "sensitivity": {},
    "power_grid": {"rho": [0.1]},
    "worst_case": {"rho": (0, 1)},
    "assurance": {"rho": (0, 0.5)},
    "optimal_allocation": {},
}


@pytest.mark.parametrize("name", VERBS)
def test_every_option_is_in_the_signature_and_is_checked(name):
    verb = getattr(sw, name)
    bad = {"analysis": "z", "alpha": 7, "test": "banana", "dof": -1, "both_tails": "yes", "working": "banana"}
    assert bad.keys() <= inspect.signature(verb).parameters.keys()
    for option, value in bad.items():
        with pytest.raises(sw.SwjaxError, match=option):
            verb(aep(), **VERBS[name], **{option: value})
    with pytest.raises(sw.SwjaxError, match="fixed= gives between_period"):
        verb(aep(), **VERBS[name], analysis=sw.Analysis(fixed={"between_period": 0}))


def test_keywords_override_the_analysis():
    analysis = sw.Analysis(alpha=0.01, dof=5)
    assert sw.power(aep(), analysis=analysis).to_dict() == sw.power(aep(), alpha=0.01, dof=5).to_dict()
    assert sw.power(aep(), analysis=analysis, test="z").power == sw.power(aep(), alpha=0.01, test="z").power
    assert sw.power(aep(), analysis=sw.Analysis(estimand="average", trend="linear", dof="I-p")).dof == 15 - 2 - 3


def test_results_have_public_types_and_can_be_pickled():
    results = {sw.Power: sw.power(aep()), sw.SampleSize: sw.sample_size(aep()), sw.Sensitivity: sw.sensitivity(aep())}
    for kind, result in results.items():
        assert isinstance(result, kind)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_two_listed_values_are_not_a_range_for_assurance():
    with pytest.warns(sw.SwjaxWarning, match=r"give a tuple: rho=\(0, 0.8\)"):
        assert len(sw.assurance(aep(), rho=[0, 0.8]).powers) == 2


def test_too_much_work_is_refused():
    with pytest.raises(sw.SwjaxError, match="draws must be a whole number, at least 1 and at most 50,000,000"):
        sw.assurance(aep(), draws=10**10, rho=(0, 0.8))
    trial = sw.Trial(sw.stepped_wedge([25] * 199, size=10), sw.Exchangeable(0.05), sw.Continuous(0.01))
    with pytest.raises(sw.SwjaxError, match="could take hours"):
        sw.information_content(trial)
    with pytest.raises(sw.SwjaxError, match="could take hours"):
        sw.optimal_allocation(trial)


def test_information_content_works_once_on_clusters_that_are_alike():
    many, few = (
        sw.Trial(
            sw.stepped_wedge([n, n, n], size=np.full(3 * n, 22) if n == 1700 else 22), aep().correlation, aep().outcome
        )
        for n in (1700, 5)
    )
    assert sw.information_content(many).periods == approx(sw.information_content(few).periods)


def test_screened_moves_find_the_best_allocation(monkeypatch):
    trial = sw.Trial(sw.stepped_wedge([1, 48, 1], size=22), aep().correlation, sw.Continuous(0.1))
    best = sw.optimal_allocation(trial, analysis=PAPER, minimum=1)
    monkeypatch.setattr(allocation, "_OPERATIONS_PER_ROUND", 0)
    counts, merit = allocation.climb(
        PlannedTrial(trial, analysis=PAPER), np.array([[1, 48, 1]]), {}, np.zeros(3, int), 1
    )
    assert counts.sum() == 50
    assert merit == approx(0.1 / best.analysed.standard_error, rel=1e-10)


def test_huge_clusters_with_dropout_keep_their_precision():
    assert sw.power(aep(size=1e8, dropout=0.2)).variance == approx(sw.variance_limit(aep()), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_core_needs_no_implicit_promotion(dtype, x64):
    design = sw.stepped_wedge([2, 2], size=9, dropout=0.1, churn=0.2, size_cv=0.3)
    trial = sw.Trial(design, sw.BlockExchangeable(0.1, 0.05, 0.3), sw.Continuous(0.3, ramp=(0.5, 1), effect_sd=0.1))
    planned = PlannedTrial(trial, sw.Analysis.small_sample(working="exchangeable", fixed={"tau": 0.1}))
    inputs = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype == float else leaf, planned.formula.arguments[1:]
    )

    def answers(trial, model):
        found = forecast(planned.options, trial, model)
        tau, rho = trial.correlation[:2]
        plan = core.make_plan(trial.plan.schedule, 9, dropout=0.1)
        return [
            core.wald_power(found.effect, found.variance, core.critical_value(0.05, found.dof), found.dof),
            core.effect_variance(
                plan, core.STRUCTURES["proportional_decay"], [tau, rho], family=core.FAMILIES["binomial", "logit"]
            ),
            core.stepped_wedge_variance(core.design_constants(trial.plan.schedule), 9, tau, rho),
        ]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert {answer.dtype for answer in jax.eval_shape(answers, *inputs)} == {np.dtype(dtype)}
