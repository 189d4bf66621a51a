"""The simulations that are compiled. Each call draws and fits a fixed number of replicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.fitting.iteration import State
from ...core.fitting.problem import Equations, Problem
from ...core.fitting.replicates import fit_replicates, map_replicates, solve_replicates
from ...core.fitting.solution import EffectFit
from ...core.fitting.status import Status
from ...core.fitting.tuned import fit_tuned
from ...core.hypothesis_tests.randomisation import randomisation_p_value, scores_with_trend
from ...core.model.groups import Groups
from ...core.model.mean import MeanModel
from ...core.numerics.random import Stream
from ...core.sampling.cohorts import draw_cohort_statistics, draw_tuned_trials
from ...core.sampling.population import Population
from ...core.sampling.trials import draw_trials

# The last step's size. The error left is a tenth of that or less, and far below any Monte Carlo error.
_TUNED_TOLERANCE = {"float64": 1e-7, "float32": 1e-4}
_GENERAL_TOLERANCE = {"float64": 1e-5, "float32": 1e-4}
_ALLOCATION_BRANCH = 2  # The samplers use the first two.


class TunedInputs(NamedTuple):
    trial: tuple[Any, ...]
    """The arguments of `draw_cohort_statistics`."""
    options: dict[str, Any]
    """The keywords of `fit_tuned`."""


class Randomisation(NamedTuple):
    """One list of P allocations. Each replicate takes a random one as its own, so the test is exact with any list."""

    allocations: Any
    """(P, I): each cluster's sequence."""
    clusters: Any
    """(P, I): the cluster that each row of the schedule is dealt."""
    rows: Any
    """(P, I): each cluster's row of the schedule."""
    sequences: Any
    """(S, T, k): each sequence's treatment columns."""
    weights: Any
    """(k,): their weights in the effect."""
    true_offset: Any
    """(I, T): the part of the predictor that the test of the true effect subtracts."""


class GeneralInputs(NamedTuple):
    population: Population
    tuned_correlation: Any
    """The true tau and rho, if the trials are to be those that the tuned path draws."""
    estimator: Equations
    mean: MeanModel
    """With a row for each cluster."""
    dof_of: Any
    randomisation: Randomisation | None


def tuned_call(
    size: int, lanes: int, accelerated: bool, key: Array, first: Array, count: Array, inputs: TunedInputs
) -> tuple[EffectFit, None]:
    """Replicates `first` onwards. Only `count` are worked on, and the rest are left at zero."""
    dtype = inputs.trial[0].dtype

    def fill(index: Array, results: Any) -> Any:
        stream = Stream(key, first + index * lanes + jnp.arange(lanes, dtype=jnp.uint32), accelerated)
        data = draw_cohort_statistics(stream, *inputs.trial)
        fit = fit_tuned(data, tolerance=_TUNED_TOLERANCE[dtype.name], **inputs.options)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, index * lanes, whole.ndim - 1),
            results,
            fit._replace(reliance=None, settled=None),  # type: ignore[arg-type]
        )

    zeros = [jnp.zeros((*rows, size), dtype) for rows in ((), (5,), (), (2,))]
    empty = EffectFit._make([*zeros, jnp.zeros(size, jnp.int32), None, None])
    return jax.lax.fori_loop(jnp.uint32(0), (count + lanes - 1) // lanes, fill, empty), None


def _randomisation_p_values(problem: Problem, test: Randomisation, member: Array, lanes: int) -> Array:
    """(2, replicates): for no effect, and for the true one. NaN where the fit without treatment fails."""
    mean, replicates = problem.mean, len(member)
    true_offset = test.true_offset[problem.groups.cluster][:, None, :, None]
    no_treatment = mean._replace(columns=mean.columns[:, :, :, :0], contrast=mean.contrast[: mean.time_parameters])

    def p_value(part: Problem, state: State, own: Array) -> Array:
        information, rows = part.period_information(state.estimate), test.rows[own].T
        present = part.data.weight[:, None]
        precision = jnp.take_along_axis(information.own * present[:, None], rows[:, None, None], axis=0)
        score = jnp.take_along_axis(information.score * present, rows[:, None], axis=0)
        scores, observed = scores_with_trend(precision, score, mean.time_basis), test.allocations[own].T
        found = randomisation_p_value(scores, test.sequences, test.weights, observed, test.allocations, sampled=False)
        return jnp.where(state.status <= int(Status.BOUNDARY), found, jnp.nan)

    def test_at(share: Array, p_values: Array) -> Array:
        null = problem._replace(mean=no_treatment._replace(offset=share.astype(true_offset.dtype) * true_offset))
        state = solve_replicates(null, tolerance=_GENERAL_TOLERANCE[true_offset.dtype.name], lanes=lanes)
        found = map_replicates(p_value, null, state, lanes, member)
        return jnp.where(jnp.arange(2)[:, None] >= share, found[None], p_values)

    # With no true effect the two tests are one.
    return jax.lax.fori_loop(0, 1 + true_offset.any(), test_at, jnp.zeros((2, replicates), true_offset.dtype))


def general_call(lanes: int, key: Array, replicates: Array, inputs: GeneralInputs) -> tuple[EffectFit, Array | None]:
    """The fits of the replicates with these numbers, and the p-values of any randomisation test."""
    population, tuned_correlation, estimator, mean, dof_of, test = inputs
    stream, order = Stream(key, replicates), None
    if test is not None:
        member = stream.branch(_ALLOCATION_BRANCH).bits(())[0] % jnp.uint32(len(test.allocations))
        order = test.clusters[member].T if population.dealt else None
    if tuned_correlation is None:
        data = draw_trials(stream, population, estimator.structure, order=order)
    else:
        data = draw_tuned_trials(stream, population, estimator.structure, tuned_correlation)
    if isinstance(data, Groups):
        mean = mean._replace(columns=mean.columns[data.cluster])
    problem = Problem(estimator, data, jax.tree.map(stream.with_lanes, mean))
    fit = fit_replicates(problem, tolerance=_GENERAL_TOLERANCE[data.mean.dtype.name], lanes=lanes, dof_of=dof_of)
    return fit, None if test is None else _randomisation_p_values(problem, test, member, lanes)
