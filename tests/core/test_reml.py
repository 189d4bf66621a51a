"""REML on cells and lanes, against a likelihood that is written out with a matrix for each cluster."""

from types import SimpleNamespace

import dense
import jax
import numpy as np
import pytest
from array_trials import PERIODS, as_cells, dof_of, draw, quick_jit
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import swjax as sw
from swjax import core
from swjax.core.solvers.inverses import past_for
from swjax.core.solvers.problem import Equations, Problem
from swjax.core.solvers.replicates import solve_replicates
from swjax.core.solvers.solution import conclude_effect

pytestmark = pytest.mark.usefixtures("x64")

SCHEDULE = sw.stepped_wedge([2, 2, 2, 0], size=1, transition=1).schedule
BASIS = np.vander(np.arange(PERIODS * 1.0), 2, increasing=True)
GAUSSIAN, REML, FREE = core.FAMILIES["gaussian", "identity"], core.METHODS["reml"], np.nan


@quick_jit
def _fit(problem):
    state = solve_replicates(problem, tolerance=1e-10, lanes=2)
    information = problem.information(state.estimate.theta, state.estimate.gamma)
    return conclude_effect(problem, state, dof_of("mb"), 1e-10), REML.likelihood(
        problem, state.estimate, information
    ).value


def fit(name, cells, fixed=(FREE, FREE), *, adjusted=False, nonnegative=False):
    """For a list of `Cells`: the fits, and their log-likelihoods."""
    cells = jax.tree.map(lambda *each: np.stack(each, -1), *cells)
    cells = cells._replace(gap=None if cells.gap is None else cells.gap[..., :1])
    mean = core.MeanModel(np.nan_to_num(SCHEDULE)[:, None, :, None, None], np.eye(3)[:, 2:], BASIS[..., None])
    held = np.array(fixed, float)
    estimator = Equations(core.STRUCTURES[name], GAUSSIAN, REML, nonnegative, held, kenward_roger=adjusted)
    return jax.device_get(_fit(Problem(estimator, cells, mean)))


def dense_fit(name, y, values, dispersion=None):
    """Generalised least squares at these values. The dispersion is profiled out unless it is given."""
    cluster, person, period = np.nonzero(~np.isnan(y))
    x, y = np.column_stack([BASIS[period], SCHEDULE[cluster, period]]), y[cluster, person, period]
    blocks = [dense.correlation_matrix(name, values, person[cluster == c], period[cluster == c]) for c in range(6)]
    inverse = linalg.block_diag(*map(np.linalg.inv, blocks))
    bread = np.linalg.inv(x.T @ inverse @ x)
    theta, dof = bread @ x.T @ inverse @ y, len(y) - 3
    squares = (y - x @ theta) @ inverse @ (y - x @ theta)
    dispersion = dispersion or squares / dof
    deviance = sum(np.linalg.slogdet(block)[1] for block in blocks) - np.linalg.slogdet(bread)[1]
    deviance += squares / dispersion + dof * np.log(2 * np.pi * dispersion)
    covariance, matrix = dispersion * bread, linalg.block_diag(*blocks)
    return SimpleNamespace(
        deviance=deviance, effect=theta[2], covariance=covariance, dispersion=dispersion, x=x, matrix=matrix
    )


def differences(function, point):
    return np.array([function(point + step) - function(point - step) for step in 1e-4 * np.eye(len(point))]) / 2e-4


def trials(name, seed=4):
    random, cohort = np.random.default_rng(seed), core.STRUCTURES[name].cohort
    outcomes = [draw(random, SCHEDULE, cohort, binary=False) for _ in range(4)]
    return outcomes, [as_cells(y, SCHEDULE, past_for(core.STRUCTURES[name], True)) for y in outcomes]


@pytest.mark.long
@pytest.mark.parametrize("name", ["proportional_decay", "exponential_decay"])
def test_the_maximum_and_satterthwaites_rule(name):
    outcomes, cells = trials(name)
    found, likelihood = fit(name, cells)
    y, values = outcomes[0], found.correlation[:, 0]
    expected = dense_fit(name, y, values)
    assert found.status[0] == core.Status.CONVERGED
    assert_allclose([found.effect[0], -2 * likelihood[0]], [expected.effect, expected.deviance], atol=1e-8)
    assert_allclose(found.errors["mb"][0] ** 2, expected.covariance[2, 2], atol=1e-10)

    def slope(at):
        return differences(lambda point: dense_fit(name, y, point[:2], point[2]).deviance, at)

    point = np.r_[values, expected.dispersion]
    curvature = differences(slope, point)
    assert np.abs(np.linalg.solve(curvature, slope(point))).max() < 1e-6 < np.linalg.eigvalsh(curvature).min()
    moves = differences(lambda at: np.log(dense_fit(name, y, at[:2], at[2]).covariance[2, 2]), point)
    assert found.dof[0] == pytest.approx(1 / (moves @ np.linalg.solve(curvature, moves)), rel=1e-4)


def test_kenward_and_rogers_rule_needs_a_fixed_rate():
    name = "proportional_decay"
    outcomes, cells = trials(name)
    assert np.isnan(fit(name, cells, adjusted=True)[0].errors["mb"]).all()
    found = fit(name, cells, (FREE, 0.5), adjusted=True)[0]
    at = dense_fit(name, outcomes[0], found.correlation[:, 0])
    own, both = (dense_fit(name, outcomes[0], (tau, 0.5)).matrix for tau in (0, 0.5))
    inverse, phi = np.linalg.inv(at.dispersion * at.matrix), at.covariance
    parts, solved = [own, both - own], inverse @ at.x
    projection = inverse - solved @ phi @ solved.T
    w = np.linalg.inv([[np.trace(projection @ a @ projection @ b) / 2 for a in parts] for b in parts])
    bias = np.einsum("kl,klpq", w, [[solved.T @ a @ projection @ b @ solved for a in parts] for b in parts])
    moves = np.array([(phi @ solved.T @ part @ solved @ phi)[2, 2] for part in parts])
    assert found.correlation[1, 0] == 0.5
    assert found.errors["mb"][0] ** 2 == pytest.approx((phi + 2 * phi @ bias @ phi)[2, 2], rel=1e-8)
    assert found.dof[0] == pytest.approx(2 * phi[2, 2] ** 2 / (moves @ w @ moves), rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fixed", "bounds"), [((0.02, FREE), (0, 0.02)), ((0.25, FREE), (0, 0.25)), ((FREE, 0.4), (0.4, 0.9))]
)
def test_a_fixed_correlation_bounds_the_other(fixed, bounds):
    name = "nested_exchangeable"
    outcomes, cells = trials(name)
    found = fit(name, cells, fixed)[0]
    for y, values, status in zip(outcomes, found.correlation.T, found.status, strict=True):
        best = optimize.minimize_scalar(
            lambda free, y=y: dense_fit(name, y, np.nan_to_num(fixed, nan=free)).deviance,
            bounds=bounds,
            options={"xatol": 1e-7},
        ).x
        assert_allclose(values, np.nan_to_num(fixed, nan=best), atol=1e-6)
        assert status == (core.Status.BOUNDARY if np.isclose(best, bounds, atol=1e-6).any() else core.Status.CONVERGED)


def test_a_rate_may_be_negative_unless_that_is_ruled_out():
    name, signs = "proportional_decay", (-1) ** np.arange(PERIODS)
    cells = [as_cells(y * signs, SCHEDULE, past_for(core.STRUCTURES[name], True)) for y in trials(name)[0]]
    held = fit(name, cells, nonnegative=True)[0]
    assert np.all(fit(name, cells)[0].correlation[1] < -0.3)
    assert np.all(held.correlation[1] == 0)
    assert np.all(held.status == core.Status.BOUNDARY)


@pytest.mark.long
@pytest.mark.parametrize("truth", [(0.9, 0.97), (0.998, 0.5), (0.01, 0.8), (0, 0.5)])
def test_huge_and_unequal_clusters_reach_the_maximum(truth):
    """It must be at least as high as the likelihood at the truth, and at points close by."""
    random, (tau, rho), name = np.random.default_rng(1), truth, "exponential_decay"
    counts = ~np.isnan(SCHEDULE) * np.array([400.0, 20, 20, 1e6, 30, 5000])[:, None]
    shared = tau * rho ** np.asarray(core.period_lags(PERIODS))
    for _ in range(5):
        means = random.multivariate_normal(np.zeros(PERIODS), shared, (4, 6))
        means += random.normal(size=means.shape) * np.sqrt((1 - tau) / np.maximum(counts, 1))
        squares = (1 - tau) * random.gamma(np.maximum(counts - 1, 0) / 2, 2, means.shape)
        template = trials(name)[1][0]._replace(counts=counts)
        cells = [template._replace(mean=m, squares=s) for m, s in zip(means, squares, strict=True)]
        found, likelihood = fit(name, cells)
        assert np.all(found.status <= core.Status.BOUNDARY)
        assert np.all(found.dof >= 1)
        assert np.all(likelihood >= fit(name, cells, truth)[1] - 1e-6)
        for nearby in found.correlation[:, 0] * np.array([[0.99, 1], [1, 0.99]]):
            assert likelihood[0] >= fit(name, cells, nearby)[1][0] - 1e-6


@pytest.mark.long
def test_derivatives_inside_the_region_and_on_its_boundary():
    schedule, structure = sw.stepped_wedge([3, 3], size=1).schedule, core.STRUCTURES["nested_exchangeable"]

    def results(outcomes):
        solution = core.fit_groups(core.complete_groups(outcomes, schedule), structure, method=REML)
        return solution.effect + solution.components["cluster"] + solution.log_likelihood, solution.status

    with_slope, random = quick_jit(jax.value_and_grad(results, has_aux=True)), np.random.default_rng(0)
    noise, direction = random.normal(size=(2, 6, 5, 3))
    within = noise - 0.9 * noise.mean(axis=1, keepdims=True) + random.normal(size=(6, 1, 1))
    for outcomes, expected in ((within, core.Status.BOUNDARY), (within + random.normal(size=(6, 1, 3)), 0)):
        (_, status), slope = with_slope(outcomes)
        assert status == expected
        change = differences(lambda step, y=outcomes: with_slope(y + step * direction)[0][0], np.zeros(1))
        assert np.sum(slope * direction) == pytest.approx(change[0], rel=1e-6)


def test_other_families_are_refused():
    groups = core.complete_groups(np.ones((6, 2, PERIODS)), np.nan_to_num(SCHEDULE))
    with pytest.raises(ValueError, match="REML is for the Gaussian family"):
        jax.eval_shape(lambda: core.fit_groups(groups, family=core.FAMILIES["poisson", "log"], method=REML))
