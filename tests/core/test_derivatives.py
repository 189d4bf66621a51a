"""The first and second derivatives of every public function of the core, against central differences."""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_trials import quick_jit
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core

pytestmark = pytest.mark.usefixtures("x64")

SCHEDULE = sw.stepped_wedge([3, 3, 2], size=1).schedule
_noise = np.random.default_rng(4).normal
Y = _noise(size=(8, 6, 4)) + 0.6 * _noise(size=(8, 1, 1)) + 0.5 * _noise(size=(8, 1, 4)) + 0.5 * _noise(size=(8, 6, 1))
TURN, TILT = _noise(size=Y.shape), _noise(size=8)
DECAY, BLOCK, EXPONENTIAL, NESTED, EXCHANGEABLE, _ = core.STRUCTURES.values()


def fitted(x, structure, held=None, **options):
    """In the data, the weights, the sizes and a held value."""
    groups = core.complete_groups(Y + x[0] * TURN + 6 * ("family" in options), SCHEDULE)
    groups = groups._replace(weight=1 + x[1] * TILT, counts=groups.counts + x[2])
    found = core.fit_groups(groups, structure, fixed={held: x[3]} if held else None, tolerance=1e-13, **options)
    return jnp.r_[found.effect, found.effect_errors, found.effect_dof[1:], found.correlation, found.dispersion]


def tuned(x):
    found = core.fit_cohorts(core.cohort_statistics(Y + x[0] * TURN, SCHEDULE), tolerance=1e-13)
    return jnp.r_[found.effect, found.effect_errors, found.correlation]


def planned(x, working=None, **outcome):
    plan = core.make_plan(
        SCHEDULE[::3], 20 * x[2] * np.array([0.5, 1, 2]), weight=x[3] * np.array([3, 3, 2]), dropout=x[4]
    )
    return 100 * core.effect_variance(
        plan, DECAY, x[:2], working=working and core.Working(working), effect=x[4], **outcome
    )


def varying(x):
    plan = core.make_plan(SCHEDULE, 20 * x[2], churn=x[3], size_cv=x[4])
    return 100 * core.effect_variance(plan, DECAY, x[:2], working=core.Working(DECAY, x[:2] / 2))


PLAN, CONSTANTS = [0.1, 0.5, 1, 1, 0.2], core.design_constants(SCHEDULE)
CASES = {
    "critical_value": (lambda x: jnp.r_[core.critical_value(x[0], 9 * x[1]), core.critical_value(x[0])], [0.05, 1]),
    "student_cdf": (lambda x: core.student_cdf(x[0] * np.array([-2, 0, 0.5]), x[1] * np.array([3, 9, 40])), [1, 1]),
    "wald_power": (lambda x: core.wald_power(*x[:3], 9 * x[3], both_tails=True), [2, 0.9, 2.2, 1]),
    "design_constants": (lambda x: jnp.r_[core.design_constants(x[0] * SCHEDULE)[1:]], [1]),
    "stepped_wedge_variance": (lambda x: core.stepped_wedge_variance(CONSTANTS, *x), [3, 0.1, 0.5]),
    "limiting_variance": (lambda x: core.limiting_variance(CONSTANTS, *x), [0.1, 0.5]),
    "stepped_design_effect": (lambda x: core.stepped_design_effect(*x), [3, 1, 3, 0.1, 0.5]),
    "standard_variance": (lambda x: core.standard_variance(*x), [3, 4, 3, 0.1, 0.5]),
    "peak_rho": (lambda x: core.peak_rho(*x), [3, 1]),
    "block_exchangeable_variance": (lambda x: core.block_exchangeable_variance(*x), [3, 4, 3, 0.1, 0.05, 0.3]),
    "variance_ratio": (lambda x: core.variance_ratio(*x), [4, 3, 0.1, 0.5, 0.05, 0.3]),
    "equal_variance_line": (lambda x: core.equal_variance_line(*x).heights, [4, 22, 0.03, 0.5]),
    "cohort_statistics fit_cohorts": (tuned, [0]),
    "make_plan effect_variance": (partial(planned, family=core.FAMILIES["binomial", "logit"]), PLAN),
    "effect_variance, given working values": (varying, [0.1, 0.5, 1, 0.3, 0.4]),
    "effect_variance, an estimated exchangeable": (partial(planned, working=EXCHANGEABLE), PLAN),
    "effect_variance, an estimated decay": (partial(planned, working=EXPONENTIAL), PLAN),
    "complete_groups fit_groups": (partial(fitted, structure=EXCHANGEABLE, held="tau"), [0, 0, 0, 0.2]),
    "fit_groups, decay": (partial(fitted, structure=DECAY), [0, 0, 0]),
    "fit_groups, a held tau": (partial(fitted, structure=DECAY, held="tau"), [0, 0, 0, 0.2]),
    "fit_groups, a held rho": (
        partial(fitted, structure=EXPONENTIAL, held="rho", family=core.FAMILIES["poisson", "log"]),
        [0, 0, 0, 0.6],
    ),
    "fit_groups, REML": (
        partial(fitted, structure=NESTED, held="between_period", method=core.METHODS["reml"]),
        [0, 0, 0, 0.1],
    ),
}


def test_every_public_function_is_a_case():
    functions = {name for name in core.__all__ if inspect.isroutine(getattr(core, name)) or name == "student_cdf"}
    assert functions - {"period_lags"} <= {word for name in CASES for word in name.split()}


@pytest.mark.mostly_long(quick=3)
@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    """Along each input alone, and along all at once, which has the mixed derivatives."""
    function, point = CASES[name][0], np.array(CASES[name][1], float)

    @quick_jit
    def along(at, direction):
        def first(x):
            return jax.jvp(function, (x,), (direction,))

        (value, slope), (_, curvature) = jax.jvp(first, (at,), (direction,))
        return value, slope, curvature

    for direction in (*np.eye(len(point)), np.linspace(1, 2, len(point))):
        (_, slope, curvature), above, below = (along(point + step * direction, direction) for step in (0, 1e-5, -1e-5))
        assert np.any(slope) and np.isfinite(curvature).all()
        assert_allclose(slope, (above[0] - below[0]) / 2e-5, rtol=1e-5, atol=1e-6)
        assert_allclose(curvature, (above[1] - below[1]) / 2e-5, rtol=1e-4, atol=1e-5)


@pytest.mark.long
def test_reverse_mode_to_the_third_order():
    def value(alpha):
        return core.critical_value(alpha, 7.0)

    second = quick_jit(jax.grad(jax.grad(value)))
    assert quick_jit(jax.grad(second.__wrapped__))(0.05) == pytest.approx(
        (second(0.05 + 1e-6) - second(0.05 - 1e-6)) / 2e-6
    )


@pytest.mark.long
def test_a_fit_that_has_not_converged_has_no_derivative():
    def effect(y):
        return core.fit_groups(core.complete_groups(y, SCHEDULE), EXCHANGEABLE, max_iterations=1).effect

    assert np.isnan(quick_jit(jax.grad(effect))(Y)).all()
