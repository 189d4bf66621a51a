"""`pure(fit)` against `fit` on the changed data."""

import jax
import numpy as np
import pytest
from array_trials import quick_jit
from cases import messy_trial
from pytest import approx

import swjax as sw

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")]


def summed(family):
    cells = messy_trial(1, family).groupby(["cluster", "period", "treatment", "sex"])["y"]
    return cells.agg(y="sum" if family == "binomial" else "mean", n="size", s="std").reset_index().fillna(0)


CASES = {
    "cohort": (messy_trial(1, "gaussian"), {"covariates": "sex"}),
    "totals": (summed("binomial"), {"trials": "n", "family": "binomial", "correlation": "exchangeable"}),
    "means": (summed("gaussian"), {"people": "n", "outcome_sd": "s", "correlation": "nested_exchangeable"}),
    "own covariates": (messy_trial(1, "poisson"), {"covariates": "dose", "family": "poisson", "person_time": "years"}),
    "mixed": (
        messy_trial(1, "gaussian"),
        {"correlation": "block_exchangeable", "method": "reml", "variance": "mb"} | {"dof": "kenward-roger"},
    ),
    "strata": (messy_trial(1, "gaussian"), {"test": "randomisation", "strata": "urban", "covariates": "sex"}),
}


def numbers(fit):
    return [float(fit.effect), float(fit.standard_error), float(fit.p_value)]


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_other_outcomes_and_weights_give_the_fit_of_those_data(case):
    data, options = CASES[case]
    model = sw.pure(sw.fit(data, **options))
    assert np.array_equal(model.outcomes, data["y"])
    changed = data.assign(y=np.where(data["cluster"] == 3, data["y"] // 2, data["y"]))
    assert numbers(model.fit(changed["y"])) == approx(numbers(sw.fit(changed, **options)), rel=1e-6)
    if case != "strata":
        found, fit = model.fit(model.outcomes, weight=np.arange(8) != 5), sw.fit(data[data["cluster"] != 5], **options)
        assert [*numbers(found), found.dof] == approx([*numbers(fit), fit.dof], rel=1e-6)


@pytest.mark.long
def test_gradients_are_influences():
    data, options = CASES["cohort"]
    data = data.assign(y=data["y"].mask(np.arange(len(data)) == 4))
    model, used, weight = sw.pure(sw.fit(data, **options)), data.dropna(), np.ones(8)

    def results(outcomes, weight):
        return model.fit(outcomes, weight=weight)[:4]

    by_outcome, by_weight = zip(*quick_jit(jax.jacrev(results, (0, 1)))(model.outcomes, weight), strict=True)
    assert by_outcome[0] @ used["treatment"].to_numpy() == approx(1)
    up, down = (sw.fit(used.assign(y=used["y"] + h * (np.arange(len(used)) == 9)), **options) for h in (1e-4, -1e-4))
    assert [by_outcome[k][9] for k in (0, 1, 3)] == approx(np.subtract(numbers(up), numbers(down)) / 2e-4, rel=1e-4)
    up, down = (results(model.outcomes, weight + h * np.eye(8)[2]) for h in (1e-5, -1e-5))
    assert [each[2] for each in by_weight] == approx(np.subtract(up, down) / 2e-5, rel=1e-4)


def test_refusals():
    data, options = CASES["totals"]
    model = sw.pure(fit := sw.fit(data, **options))
    for outcomes, message in (
        (data["y"][1:], "used 6. rows"),
        (data["y"] * np.nan, "finite"),
        (data["y"] + 9, "cannot have"),
    ):
        with pytest.raises(sw.SwjaxError, match=message):
            model.fit(outcomes)
    with pytest.raises(sw.SwjaxError, match="has its own analysis"):
        sw.pure(fit, analysis=sw.Analysis())
