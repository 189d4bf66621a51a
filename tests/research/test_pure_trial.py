"""`pure(trial)` against the verbs, and its derivatives against differences of the verbs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from array_trials import quick_jit
from cases import as_rows
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import swjax as sw
from swjax import core

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning"),
    pytest.mark.usefixtures("by_formula"),
]

KEY, SIZES = jax.random.key(3), [6, 9, 7, 12, 8, 10]
COHORTS = sw.Trial(sw.stepped_wedge([2, 2, 2], size=SIZES), sw.ProportionalDecay(0.1, 0.6), sw.Continuous(0.8, 2, 5))
CELLS = sw.Trial(sw.stepped_wedge([2, 2, 2], size=SIZES), sw.NestedExchangeable(0.1, 0.05), sw.Binary(0.8, 0.4))
FULL = sw.Trial(
    sw.stepped_wedge([2, 2, 2], size=9, dropout=0.1, churn=0.2),
    sw.BlockExchangeable(0.1, 0.05, 0.3),
    sw.Continuous(0.9, 1.5, [1, 1.2, 1.1, 1.5], ramp=[0.5, 1], effect_sd=0.4, effect_correlation=0.3),
)


def differences(function, parameters, step=1e-5):
    def along(name, index):
        unit = np.zeros(parameters[name].shape)
        unit[index] = step
        up, down = (function({name: (parameters[name] + sign * unit).tolist()}) for sign in (1, -1))
        return (up - down) / (2 * step)

    return {n: np.reshape([along(n, k) for k in np.ndindex(v.shape)], v.shape) for n, v in parameters.items()}


@pytest.mark.long
@pytest.mark.parametrize(
    ("trial", "analysis"),
    [
        (COHORTS.replace(ramp=[0.6, 1]), sw.Analysis()),
        (FULL, sw.Analysis.small_sample(working="block_exchangeable", estimand="average", trend="linear")),
        (FULL, sw.Analysis(test="z", alternative="greater", margin=-0.2)),
        (CELLS.replace(size=20, size_cv=0.4), sw.Analysis(working="exchangeable", variance="average")),
    ],
)
def test_power_and_its_gradient_are_those_of_the_verb(trial, analysis):
    model = sw.pure(trial, analysis=analysis)
    power, gradient = quick_jit(jax.value_and_grad(model.power))(model.parameters)
    assert power == approx(sw.power(trial, analysis=analysis).power, abs=1e-8) == model.power()
    if trial.design.size_cv:
        del gradient["size"]  # Random sizes have one mean.
    moved = {name: model.parameters[name] for name in gradient}
    for name, slope in differences(lambda at: sw.power(trial.replace(**at), analysis=analysis).power, moved).items():
        assert_allclose(gradient[name], slope, atol=2e-6, err_msg=name)


@pytest.mark.long
def test_power_under_vmap_and_where_values_are_impossible():
    model = sw.pure(COHORTS, analysis=sw.Analysis(nonnegative=True))
    found = jax.vmap(lambda tau: model.power({"tau": tau}))(jnp.array([0.02, 0.3, -0.01, -0.5, 1.2]))
    assert_allclose(
        found[:2], [sw.power(COHORTS.replace(tau=tau), analysis=model.analysis).power for tau in (0.02, 0.3)]
    )
    assert np.isnan(found[2:]).all() and np.isnan(jax.grad(model.power)({"tau": 1.2})["tau"])
    assert model.power({"tau": -0.01}) == sw.power(COHORTS.replace(tau=-0.01), analysis=model.analysis).power
    assert (
        jax.jit(lambda: model.power({"rho": 0.3}))()
        == sw.power(COHORTS.replace(rho=0.3), analysis=model.analysis).power
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.power({"tau": -0.5}), "outside the valid region"),
        (lambda model: model.power({"taus": 0.1}), "not a parameter.*tau"),
        (lambda model: model.power({"dropout": 0.1}), "a trial that uses it"),
        (lambda model: model.power({"size": [1, 2]}), r"shape \(6,\)"),
        (lambda model: model.power([0.1]), "must be a dict"),
        (lambda model: model.draw(7), "one random key"),
        (lambda model: model.draw(jax.random.split(KEY)), "one random key"),
        (lambda model: model.draw(KEY, {"size": 7.5}), "whole people"),
        (lambda model: model.draw(KEY, {"schedule": np.ones((6, 4))}), "schedule differs"),
        (lambda model: model.fit(np.zeros((6, 4))), r"\(6, people, 4\)"),
        (lambda model: model.fit(pd.DataFrame({"y": [1]})), r"\(6, people, 4\)"),
        (lambda model: model.fit(core.CellTable(*np.ones((4, 6, 4)))), "how a person's outcomes are related"),
        (lambda model: model.fit(np.zeros((6, 3, 4)), weight=[1, 1]), "each of the 6 clusters"),
        (lambda model: model.fit(np.zeros((6, 3, 4)), weight=-np.ones(6)), "0 or more"),
        (lambda model: model.fit(np.zeros((6, 3, 4)), mean=core.MeanModel(np.ones((6, 4)), np.ones(5))), "columns"),
        (lambda model: sw.pure(CELLS).fit(np.full((6, 3, 4), 2)), "binomial outcome cannot have"),
        (lambda model: sw.pure(CELLS).simulated_power(KEY), "continuous outcome"),
        (lambda model: jax.grad(lambda at: sw.pure(CELLS).draw(KEY, at).sum())({"tau": 0.1}), "move in steps"),
        (lambda model: sw.pure(model), "Expected a Trial"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sw.SwjaxError, match=message):
        call(sw.pure(COHORTS))


def moments(outcomes, cluster):
    """The means, one person's covariance, and that of two people."""
    first, second = (pd.DataFrame(np.asarray(outcomes[:, cluster, person])) for person in (0, 1))
    both = pd.concat([first, second], axis=1).cov().to_numpy()
    return first.mean().to_numpy(), both[:4, :4], both[:4, 4:]


@pytest.mark.long
@pytest.mark.parametrize("outcome", [sw.Continuous(0.8, 2, 5), sw.Binary(0.5, 0.4), sw.Count(0.3, 2.0, dispersion=1.5)])
def test_draws_have_the_moments_of_the_parameters_that_are_traced(outcome):
    model, values = sw.pure(sw.Trial(COHORTS.design, COHORTS.correlation, outcome)), {"tau": 0.16, "effect": 0.4}
    keys = jax.random.split(KEY, 20_000)
    outcomes = jax.jit(jax.vmap(model.draw, (0, None)))(keys, values)
    assert_array_equal(np.sum(~np.isnan(outcomes[0]), axis=1), np.transpose([SIZES] * 4))
    family, (mean, own, shared) = outcome.family, moments(outcomes, 3)
    expected = family.mean(family.link(outcome.control_mean) + 0.4 * jnp.array([0, 0, 1, 1]))
    sd = np.sqrt(family.variance(expected) * {"gaussian": 4, "binomial": 1, "poisson": 1.5}[family.name])
    decay = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    assert_allclose((mean - expected) / sd, 0, atol=0.025)
    assert_allclose([own, shared] / np.outer(sd, sd), [decay, 0.16 * decay], atol=0.035)
    assert_allclose(model.draw(keys[1], values), outcomes[1], atol=1e-12)


@pytest.mark.long
def test_a_draw_follows_the_membership_and_has_a_gradient():
    model = sw.pure(FULL)
    outcomes = jax.vmap(model.draw)(jax.random.split(KEY, 2000))
    assert_allclose(np.sum(~np.isnan(outcomes), axis=2).mean(axis=(0, 1)), 9 * 0.9 ** np.arange(4), atol=0.05)
    assert_allclose(np.nanmean(outcomes[:, 0], axis=(0, 1)), [1, 1.65, 2, 2.4], atol=0.07)

    def squares(values):
        return jnp.sum(jnp.nan_to_num(model.draw(KEY, values)) ** 2)

    gradient = jax.grad(squares)(model.parameters)
    assert not any(gradient.pop(name).any() for name in ("size", "dropout", "churn"))
    for name, slope in differences(jax.jit(squares), {name: model.parameters[name] for name in gradient}).items():
        assert_allclose(gradient[name], slope, rtol=1e-5, err_msg=name)
    assert all(np.isnan(jax.jit(model.draw)(KEY, {"size": size})).all() for size in (40.0, 7.5))


def assert_same_fit(found, fit, rel=1e-7):
    assert found.status <= core.Status.BOUNDARY
    assert [*map(float, found[:4])] == approx([fit.effect, fit.standard_error, fit.dof or 4, fit.p_value], rel)


@pytest.mark.long
def test_one_trial_a_batch_and_a_table_are_fitted_as_fit_does():
    analysis = sw.Analysis.small_sample(working="nested_exchangeable")
    model = sw.pure(CELLS, analysis=analysis)
    outcomes = jax.vmap(model.draw)(jax.random.split(KEY, 1100))
    batch, counts, mean = model.fit(outcomes), np.sum(~np.isnan(outcomes), axis=2), np.nanmean(outcomes, axis=2)
    tables = model.fit(core.CellTable(counts[0], mean, counts * mean * (1 - mean), CELLS.design.schedule))
    assert_allclose(tables[:4], batch[:4], rtol=1e-6, atol=1e-9)
    for k in (0, 1099):
        fit = sw.fit(as_rows(outcomes[k], CELLS), analysis=analysis, family="binomial")
        assert_same_fit(model.fit(outcomes[k]), fit)
        assert_same_fit(jax.tree.map(lambda each, k=k: each[k], batch), fit, 1e-4)
    failed = model.fit(jnp.zeros_like(outcomes[0]))
    assert failed.status == core.Status.SEPARATION and np.isnan(failed[:4]).all()


@pytest.mark.long
@pytest.mark.parametrize("transformed", [False, True])
def test_people_who_return_and_clusters_without_data(transformed):
    model = sw.pure(COHORTS)
    outcomes = np.array(jax.vmap(model.draw)(jax.random.split(KEY, 3)))
    outcomes[1, 2, :2, 1] = outcomes[1, 0, 3, 0] = outcomes[2, 4] = np.nan
    expected = [sw.fit(as_rows(each, COHORTS)) for each in outcomes]
    for found in (quick_jit(model.fit), jax.vmap(model.fit)) if transformed else (model.fit,):
        for k, row in enumerate(zip(*(found := found(outcomes)), strict=True)):
            assert_same_fit(found._make(row), expected[k], 1e-7 if transformed else 1e-4)


@pytest.mark.long
def test_the_gradient_of_a_batch_is_that_of_each_trial():
    model = sw.pure(sw.Trial(CELLS.design, CELLS.correlation, COHORTS.outcome))
    outcomes = jax.vmap(model.draw)(jax.random.split(KEY, 150))
    influences = quick_jit(jax.grad(lambda each: model.fit(each).effect.sum()))(outcomes)
    assert_allclose(jnp.sum(influences * CELLS.design.schedule[None, :, None], axis=(1, 2, 3)), 1, rtol=1e-6)
    assert not influences[np.isnan(outcomes)].any()


@pytest.mark.long
def test_the_gradient_of_a_fit_of_a_draw():
    model = sw.pure(COHORTS.replace(dropout=0.1))

    def p_value(values):
        return model.fit(model.draw(KEY, values)).p_value

    moving = {name: model.parameters[name] for name in ("effect", "tau", "rho", "sd")}
    gradient = quick_jit(jax.grad(p_value))(moving)
    for name, slope in differences(p_value, moving).items():
        assert gradient[name] == approx(float(slope), rel=1e-4), name


@pytest.mark.long
def test_weights_and_a_mean_model_of_ones_own():
    model = sw.pure(COHORTS)
    outcomes = model.draw(KEY)
    rows = as_rows(outcomes, COHORTS)
    twice = pd.concat(
        [rows[rows.cluster != 0], rows[rows.cluster == 5].assign(cluster=6), rows[rows.cluster == 3].assign(cluster=7)]
    )
    assert_same_fit(model.fit(outcomes, weight=[0, 1, 1, 2, 1, 2]), sw.fit(twice))
    urban = np.array([0, 1, 1, 0, 1, 0.0])
    columns = np.stack(np.broadcast_arrays(COHORTS.design.schedule, urban[:, None]), axis=2)[:, None]
    mean = core.MeanModel(columns, np.eye(4)[2], np.vander(np.arange(4.0), 2, increasing=True))
    fit = sw.fit(rows.assign(urban=urban[rows.cluster]), covariates="urban", analysis=sw.Analysis(trend="linear"))
    assert_same_fit(model.fit(outcomes, mean=mean), fit)


@pytest.mark.long
@pytest.mark.parametrize("permutations", [None, 30])
def test_the_randomisation_test_of_given_outcomes(permutations):
    analysis = sw.Analysis(test="randomisation", permutations=permutations, alternative="greater", margin=-0.3)
    model = sw.pure(COHORTS, analysis=analysis)
    outcomes = model.draw(KEY)
    assert_same_fit(model.fit(outcomes), sw.fit(as_rows(outcomes, COHORTS), analysis=analysis))
    with pytest.raises(sw.SwjaxError, match="counts each cluster once"):
        model.fit(outcomes, weight=np.ones(6))


@pytest.mark.long
def test_a_model_can_be_pickled_and_works_in_float32():
    model = sw.pure(COHORTS)
    exact = model.fit(model.draw(KEY))
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(model))
        single = copy.fit(copy.draw(KEY, copy.parameters))
        assert jax.jit(copy.power)(copy.parameters) == approx(sw.power(COHORTS).power, abs=1e-5)
    assert copy == model and single.effect.dtype == "float32"
    assert_allclose(single[:4], exact[:4], rtol=2e-3)
