"""What research code can add to the core from outside, and what it may rely on."""

from functools import partial

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_trials import dof_of, quick_jit, stacked_errors
from numpy.testing import assert_allclose
from scipy import optimize

import swjax as sw
from swjax import core
from swjax.core.solvers.problem import region_of
from swjax.core.solvers.tuned import fit_tuned

pytestmark = pytest.mark.usefixtures("x64")

SCHEDULE = sw.stepped_wedge([3, 3, 2], size=1).schedule
SIZE, PERIODS = 6, 4
EXCHANGEABLE = core.STRUCTURES["exchangeable"]


def outcomes(seed, shared=0.6):
    random = np.random.default_rng(seed)
    return random.normal(size=(8, SIZE, PERIODS)) + shared * random.normal(size=(8, 1, 1)) + 0.4 * SCHEDULE[:, None]


def least_squares(y, x, tau):
    """GLS person by person, for columns x (I, T, p): the coefficients, their covariance over phi, the residuals."""
    rows, y = np.tile(x, (1, SIZE, 1)), y.reshape(8, -1)
    weighted = np.linalg.solve((1 - tau) * np.eye(y.shape[1]) + tau, rows)
    covariance = np.linalg.inv(np.einsum("inp,inq->pq", rows, weighted))
    theta = covariance @ np.einsum("inp,in->p", weighted, y)
    return theta, covariance, y - rows @ theta


def test_a_mean_model_of_ones_own():
    """A seasonal trend, a known drift, and an effect that grows, reported for the second treated period."""
    y, angle, exposure = outcomes(1), np.arange(PERIODS) * np.pi / 2, SCHEDULE.cumsum(axis=1)
    season = np.column_stack([np.full(PERIODS, 2.0), np.sin(angle)])
    columns, contrast = np.stack([SCHEDULE, exposure], axis=2), np.array([0.0, 0, 1, 2])
    drift = 0.1 * np.arange(PERIODS) ** 2
    mean = core.MeanModel(columns[:, None], contrast, season, drift[None, None])
    found = quick_jit(partial(core.fit_groups, structure=EXCHANGEABLE))(core.complete_groups(y, SCHEDULE), mean=mean)

    x = np.concatenate([np.tile(season, (8, 1, 1)), columns], axis=2)
    theta, covariance, _ = least_squares(y - drift, x, float(found.correlation[0]))
    assert found.status == core.Status.CONVERGED and found.correlation[0] > 0.05
    assert_allclose(found.coefficients, theta, atol=1e-9)
    assert_allclose(found.effect, contrast @ theta, atol=1e-9)
    assert_allclose(found.standard_errors["mb"] ** 2, found.dispersion * contrast @ covariance @ contrast)


def by_moments(problem, estimate, information, memory):
    """Liang and Zeger's estimator: the mean product of two residuals of a cluster, over their mean square."""
    form, squares = problem.residual_sums(estimate.theta)
    zero, each = jnp.zeros_like(estimate.gamma), SIZE * PERIODS
    tau = -jax.grad(form)(zero) / (squares * (each - 1))
    return estimate._replace(alpha=tau, gamma=tau, dispersion=squares / (8 * each)), memory


def test_a_method_of_ones_own():
    y, x = outcomes(2), np.concatenate([np.tile(np.eye(PERIODS), (8, 1, 1)), SCHEDULE[:, :, None]], axis=2)
    fit = partial(core.fit_groups, structure=EXCHANGEABLE, method=core.Method(by_moments))
    found = quick_jit(fit)(core.complete_groups(y, SCHEDULE))

    def moment(tau):
        residuals = least_squares(y, x, tau)[2]
        return (np.sum(residuals.sum(axis=1) ** 2) / np.sum(residuals**2) - 1) / (SIZE * PERIODS - 1)

    tau = float(optimize.fixed_point(moment, 0.1, xtol=1e-12))
    assert_allclose(found.correlation, [tau], atol=1e-9)
    assert_allclose(found.effect, least_squares(y, x, tau)[0][-1], atol=1e-9)


@pytest.mark.long
def test_strict_dtype_promotion_in_float32():
    """Tracing is enough to meet every promotion."""
    y, schedule = (jnp.asarray(array, jnp.float32) for array in (outcomes(0) > 0, SCHEDULE))

    def everything(y):
        groups, values = core.complete_groups(y, schedule), jnp.array([0.05, 0.5], y.dtype)
        decay, logit = core.STRUCTURES["exponential_decay"], core.FAMILIES["binomial", "logit"]
        nested = core.STRUCTURES["nested_exchangeable"]
        plan = core.make_plan(schedule, y.sum(), dropout=0.1)
        variance = core.effect_variance(
            plan, core.STRUCTURES["proportional_decay"], values, working=core.Working(nested)
        )
        return (
            *(core.fit_groups(groups, method=method).effect_errors for method in core.METHODS.values()),
            core.fit_groups(groups, decay, logit).effect_dof,
            core.fit_groups(groups, nested, nonnegative=True, fixed={"between_period": 0}).effect,
            core.fit_cohorts(core.cohort_statistics(y, schedule)).effect_errors,
            core.wald_power(0.3, variance, 2.0, 6.0),
        )

    with jax.numpy_dtype_promotion("strict"):
        assert {result.dtype.name for result in jax.eval_shape(everything, y)} == {"float32"}


def test_each_status_has_a_message_and_a_remedy_of_its_own():
    assert len({status.message for status in core.Status}) == len({status.remedy for status in core.Status}) == 6
    assert "predicted exactly" in core.Status.SEPARATION.message


def test_the_tuned_path_has_the_small_sample_test_of_the_engine():
    general = quick_jit(partial(core.fit_groups, nonnegative=True))
    tuned = quick_jit(lambda data, flags: fit_tuned(data, nonnegative=True, dof_of=flags))
    held = []
    for seed in range(6):
        y, sizes = outcomes(seed, shared=0.15), np.array([60.0, 6, 6, 9, 6, 20, 6, 6])
        groups = core.complete_groups(y, SCHEDULE)._replace(counts=np.broadcast_to(sizes[:, None, None], (8, 1, 4)))
        shrunk = groups.mean[:, 0] * np.sqrt(SIZE / sizes)[:, None]
        spread = np.sum(sizes - 1) / (8 * (SIZE - 1))
        data = core.cohort_statistics(y * spread**0.5, SCHEDULE)._replace(size=sizes, means=shrunk.T)
        expected = general(groups._replace(mean=shrunk[:, None], scatter=groups.scatter * spread))
        held.append(bool(expected.correlation.min() == 0))
        for variance in (1, 2, 3):
            found = tuned(data, dof_of(core.VARIANCES[variance]))
            assert_allclose(found.dof, expected.effect_dof[variance], atol=1e-7)
        assert found.status == expected.status
        assert_allclose(stacked_errors(found), expected.effect_errors, atol=1e-8)
    assert any(held) and not all(held)


@pytest.mark.parametrize(
    "fixed", [(0.8, np.nan, 0.3), (0.05, np.nan, 0.3), (np.nan, 0.3, np.nan), (0.9, np.nan, np.nan)]
)
def test_a_fit_with_held_parameters_starts_in_the_valid_region(fixed):
    structure, groups = core.STRUCTURES["block_exchangeable"], core.complete_groups(outcomes(0), SCHEDULE)
    start = np.asarray(region_of(structure, groups, fixed=fixed).start(jnp.zeros(())))
    person, period = np.indices((SIZE, PERIODS)).reshape(2, -1)
    assert_allclose(np.where(np.isnan(fixed), np.nan, start), fixed)
    assert np.linalg.eigvalsh(dense.correlation_matrix(structure.name, start, person, period)).min() > 9e-4
