"""The core called directly, as research code calls it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_trials import dof_of, fit_replicates, quick_jit, stacked_errors
from cases import CORRELATIONS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core
from swjax.core.data.cells import as_groups
from swjax.core.means.mean_model import constant_effect
from swjax.core.numerics import linalg
from swjax.core.numerics.random import Stream
from swjax.core.sampling.trials import draw_trials
from swjax.core.solvers.problem import Equations, Problem
from swjax.core.solvers.tuned import CohortStatistics, three_sums
from swjax.studies.population import population_of
from swjax.trial.trial import truth_of

pytestmark = pytest.mark.usefixtures("x64")

SCHEDULE = sw.stepped_wedge([3, 3, 2], size=1).schedule
DECAY = core.STRUCTURES["proportional_decay"]
general_fit = quick_jit(lambda groups, adjust: core.fit_groups(groups, adjust=adjust, zeta=0.2))
tuned_fit = quick_jit(lambda data, adjust: core.fit_cohorts(data, adjust=adjust, zeta=0.2))


def outcomes(seed, rho=0.5, size=6):
    random, factor = np.random.default_rng(seed), np.linalg.cholesky(rho ** core.period_lags(4))
    noise = random.normal(size=(8, size, 4)) + 0.6 * random.normal(size=(8, 1, 4))
    return noise @ factor.T + 0.4 * SCHEDULE[:, None]


@given(st.integers(0, 10**6), st.floats(-0.8, 0.95), st.lists(st.integers(2, 6), min_size=8, max_size=8), st.booleans())
def test_tuned_path_agrees_with_the_engine(seed, rho, sizes, adjust):
    present = (np.arange(6) < np.array(sizes)[:, None])[..., None]
    y, size = outcomes(seed, rho), np.array(sizes, float)
    means = (y * present).sum(axis=1) / size[:, None]
    deviations = (y - means[:, None]) * present
    groups = core.complete_groups(jnp.asarray(y), SCHEDULE)._replace(
        counts=np.broadcast_to(size[:, None, None], (8, 1, 4)),
        mean=means[:, None],
        scatter=np.einsum("int,ins->its", deviations, deviations)[:, None],
    )
    # With two clusters and three periods of padding.
    flat, padding = deviations.reshape(-1, 4).T, [(0, 3), (0, 2)]
    within = jax.tree.map(jnp.sum, three_sums(flat, flat, 4))
    data = CohortStatistics(np.pad(SCHEDULE.T, padding), np.pad(size, (0, 2)), np.pad(means.T, padding), 4, within)
    expected, found = general_fit(groups, adjust), tuned_fit(data, adjust)
    assert found.status == expected.status <= core.Status.BOUNDARY
    for name in ("effect", "effect_errors", "correlation"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-8)


@given(st.integers(0, 10**6), st.booleans())
def test_tuned_path_agrees_with_the_engine_for_equal_sizes(seed, adjust):
    y = jnp.asarray(outcomes(seed))
    expected = general_fit(core.complete_groups(y, SCHEDULE), adjust)
    found = tuned_fit(core.cohort_statistics(y, SCHEDULE), adjust)
    for name in ("effect", "effect_errors", "correlation"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-8)


@pytest.mark.long
def test_replicates_in_lanes_equal_single_fits():
    """With dropout, so that every replicate has its own counts, and more replicates than lanes."""
    design = sw.stepped_wedge([4, 4], size=8, dropout=0.2)
    population = population_of(truth_of(sw.Trial(design, CORRELATIONS["proportional_decay"], sw.Continuous(0.4))))
    key, estimator = (
        np.array([1, 2], np.uint32),
        Equations(DECAY, core.FAMILIES["gaussian", "identity"], core.METHODS["maqls"]),
    )

    def together():
        stream = Stream(key, jnp.arange(6, dtype=jnp.uint32))
        foreign = core.STRUCTURES["block_exchangeable"]._replace(name="foreign")  # It gets whole scatter matrices.
        groups = as_groups(draw_trials(stream, jax.tree.map(jnp.asarray, population), foreign))
        groups = groups._replace(design=jnp.asarray(design.schedule)[groups.cluster][:, None, :, None, None])
        return groups, fit_replicates(
            Problem(estimator, groups, constant_effect(groups.design)), tolerance=1e-10, lanes=2, dof_of=dof_of("bc1")
        )

    groups, solutions = quick_jit(together)()
    single = quick_jit(core.fit_groups)
    for replicate in range(6):
        one = jax.tree.map(lambda a, r=replicate: a[..., r % a.shape[-1]], groups)
        expected = single(one._replace(cluster=groups.cluster, pattern=groups.pattern))
        assert_allclose(stacked_errors(solutions)[:, replicate], expected.effect_errors, atol=1e-9)
        assert_allclose(solutions.effect[replicate], expected.effect, atol=1e-9)
        assert_allclose(solutions.dof[replicate], expected.effect_dof[2], atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("structure", "family"),
    [("proportional_decay", ("gaussian", "identity")), ("exponential_decay", ("poisson", "log"))],
)
def test_derivatives_through_a_fit_match_central_differences(structure, family):
    y = jnp.asarray(outcomes(3) + 5 * (family[0] == "poisson"))

    def summary(y):
        solution = core.fit_groups(core.complete_groups(y, SCHEDULE), core.STRUCTURES[structure], core.FAMILIES[family])
        return jnp.concatenate([solution.effect[None], solution.effect_errors, solution.correlation])

    direction, value = np.random.default_rng(0).normal(size=y.shape), quick_jit(summary)
    numeric = (value(y + 1e-4 * direction) - value(y - 1e-4 * direction)) / 2e-4
    assert np.abs(numeric).min() > 1e-4
    assert_allclose(np.tensordot(quick_jit(jax.jacrev(summary))(y), direction, 3), numeric, atol=1e-6)


def test_whole_outcomes_do_not_round_the_schedule():
    whole, schedule = np.round(3 * outcomes(1)).astype(int), SCHEDULE / 2
    expected = general_fit(core.complete_groups(whole * 1.0, schedule), True).effect
    assert general_fit(core.complete_groups(whole, schedule), True).effect == expected
    assert_allclose(tuned_fit(core.cohort_statistics(whole, schedule), True).effect, expected, atol=1e-8)


@pytest.mark.long
def test_failure_is_a_status_that_survives_vmap_in_float32():
    y = np.stack([outcomes(1), outcomes(2), np.full((8, 6, 4), np.nan)]).astype(np.float32)
    solutions = quick_jit(jax.vmap(lambda y: core.fit_groups(core.complete_groups(y, SCHEDULE))))(y)
    assert solutions.status.tolist() == [core.Status.CONVERGED, core.Status.CONVERGED, core.Status.SINGULAR]
    assert solutions.covariances.dtype == solutions.correlation.dtype == np.float32
    expected = general_fit(core.complete_groups(jnp.asarray(outcomes(2)), SCHEDULE), True)
    assert_allclose(solutions.effect_errors[1, :4], expected.effect_errors[:4], rtol=1e-3)


def test_the_program_and_its_shapes_do_not_depend_on_the_cohort_size():
    def program(size):
        groups = core.complete_groups(jnp.asarray(outcomes(0, size=size)), SCHEDULE)
        return jax.jit(core.fit_groups).lower(groups).as_text()

    assert program(5) == program(500)


@given(st.integers(0, 10**6), st.booleans())
def test_small_matrix_algebra_matches_numpy(seed, lanes):
    roots = np.random.default_rng(seed).normal(size=(3, 5, 8))
    matrices = roots @ roots.swapaxes(1, 2)
    given_matrix = jnp.asarray(np.moveaxis(matrices, 0, -1) if lanes else matrices[0])
    found = _algebra(given_matrix)
    factor = np.linalg.cholesky(matrices[0])
    for ours, expected in zip(found, (np.linalg.inv(matrices[0]), factor, np.linalg.inv(factor)), strict=True):
        assert_allclose(ours[..., 0] if lanes else ours, expected, atol=1e-10)


_algebra = quick_jit(lambda matrix: (linalg.inverse(matrix), *linalg.cholesky(matrix)))


def test_a_structure_of_ones_own_needs_no_solver_code():
    """Proportional decay with tau on another scale must give the same fit."""
    halved = DECAY._replace(
        name="halved",
        blocks=lambda values, lags: DECAY.blocks(values * jnp.array([0.5, 1]), lags),
        margins=lambda values, lags, extent: DECAY.margins(values * jnp.array([0.5, 1]), lags, extent),
    )
    groups = core.complete_groups(jnp.asarray(outcomes(4)), SCHEDULE)
    found, expected = quick_jit(partial(core.fit_groups, structure=halved))(groups), general_fit(groups, True)
    assert_allclose(found.correlation, expected.correlation * np.array([2, 1]), atol=1e-8)
