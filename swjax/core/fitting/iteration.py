"""One pass of the joint iteration: a scoring step for the mean, and then the method's step for the correlation."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.families import GAUSSIAN
from ..model.groups import Groups, seen_cells
from ..model.mean import predictors
from ..model.region import Region
from ..numerics.lanes import stored
from ..numerics.linalg import inverse, matmul, matvec, transpose
from .equations import marginal_mean, observations, over_people, overall_mean
from .problem import Estimate, Memory, Problem
from .separation import is_separated
from .status import Status

MAX_ITERATIONS = 200
_LONGEST_LOG_STEP = 2.5
_LARGEST_VARIANCE = 1e3
_LAST_PASS_TOLERANCE = 1e-5  # A slow iteration that has come so near has solved its equations for any use.


class State(NamedTuple):
    estimate: Estimate
    memory: Memory
    iterations: Array
    status: Array
    """`NOT_CONVERGED` until the iteration ends some other way."""


def default_tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def starting_estimate(problem: Problem) -> Estimate:
    """The overall mean in every period, no effects, and a mild correlation."""
    groups, mean, family = problem.groups, problem.mean, problem.estimator.family

    level = family.link(overall_mean(family, groups))
    if mean.offset is not None:
        level -= over_people(groups, mean.offset) / observations(groups)
    time = jnp.broadcast_to(level[None], (len(groups.lags), *level.shape))
    if mean.time_basis is not None:
        basis = transpose(mean.time_basis)
        time = matvec(inverse(matmul(basis, mean.time_basis)), matvec(basis, time))
    theta = jnp.concatenate([time, jnp.zeros((mean.columns.shape[3], *level.shape), level.dtype)])
    alpha = problem.region.start(level, first_stage=problem.estimator.method.likelihood is None)
    usual = Estimate(theta, alpha, problem.region.start(level), jnp.ones_like(level))
    return problem.solver.start(problem, usual) if problem.solver else usual


def fresh_memory(problem: Problem, estimate: Estimate) -> Memory:
    still, theta = jnp.zeros_like(estimate.alpha), estimate.theta
    shifts = jnp.zeros((1 if problem.solver else len(problem.data.weight), *theta.shape), theta.dtype)
    keeps_shifts = problem.solver or problem.estimator.leverage_series is not None
    return Memory(still, estimate.gamma, still, shifts if keeps_shifts else None)


def begin(problem: Problem, estimate: Estimate) -> State:
    lanes = estimate.dispersion.shape
    separated = is_separated(problem.estimator.family, problem.groups, problem.mean)
    status = jnp.where(separated, int(Status.SEPARATION), jnp.full(lanes, int(Status.NOT_CONVERGED), jnp.int32))
    return State(estimate, fresh_memory(problem, estimate), jnp.zeros(lanes, jnp.int32), status)


def _largest(groups: Groups, values: Array) -> Array:
    """The maximum over the cells that are seen."""
    seen = seen_cells(groups)
    return jnp.max(stored(jnp.where(seen, values, -jnp.inf)), axis=(0, 1, 2))


def _damping(problem: Problem, theta: Array, move: Array) -> Array:
    """The share of a scoring step to take, so that the means stay in range and do not overshoot."""
    family, groups = problem.estimator.family, problem.groups
    overshoot = jnp.abs(move) / (math.inf if family.link_name == "identity" else _LONGEST_LOG_STEP)
    for bound in filter(math.isfinite, family.predictor_range):
        gap = jnp.where(groups.counts > 0, bound - predictors(problem.mean, theta), 1)
        overshoot = jnp.maximum(overshoot, move / (0.9 * gap))
    return 1 / jnp.maximum(_largest(groups, overshoot), 1)


def update(problem: Problem, estimate: Estimate, memory: Memory) -> tuple[Estimate, Memory, Array]:
    """The next estimate and memory, and the full scoring step of the linear predictors. A fit is a fixed point."""
    if problem.solver:
        return problem.solver.update(problem, estimate, memory)
    theta, information = estimate.theta, problem.information(estimate.theta, estimate.gamma)
    step = information.step
    move = predictors(problem.mean._replace(offset=None), step)
    theta += step if problem.estimator.family == GAUSSIAN else step * _damping(problem, theta, move)[None]
    # The scores after the step sum to zero, which the matrix adjustment needs where a leverage is 1.
    score = information.score - information.times(jnp.broadcast_to(step[None], information.score.shape))
    method = problem.estimator.method
    estimate, memory = method.update(problem, estimate._replace(theta=theta), information._replace(score=score), memory)
    return estimate, memory, move


def judge(region: Region, alpha: Array, gamma: Array, changes: Array, tolerance: ArrayLike) -> Array:
    """The status after a pass that moved the estimates by `changes`."""
    at_edge = region.on_boundary(alpha) | region.on_boundary(gamma) | region.held_at_zero(gamma)
    status = jnp.where(at_edge, int(Status.BOUNDARY), int(Status.CONVERGED))
    status = jnp.where(jnp.abs(changes).max(axis=0) > tolerance, int(Status.NOT_CONVERGED), status)
    return jnp.where(jnp.isfinite(changes).all(axis=0), status, int(Status.SINGULAR)).astype(jnp.int32)


def advance(problem: Problem, tolerance: ArrayLike, max_iterations: ArrayLike, state: State) -> State:
    """Update, and judge whether the iteration has ended."""
    family, groups, old = problem.estimator.family, problem.groups, state.estimate
    new, memory, move = update(problem, old, state.memory)
    if family == GAUSSIAN:
        mean_change = _largest(groups, jnp.abs(move)) / jnp.sqrt(jnp.abs(new.dispersion))
        separated = jnp.asarray(False)
    else:
        variances = family.variance(marginal_mean(family, predictors(problem.mean, new.theta), groups.counts))
        # Under the identity link a mean can creep to its bound in ever smaller steps.
        relative = move / variances if family.link_name == "identity" else move
        mean_change = _largest(groups, jnp.abs(relative))
        separated = -_largest(groups, -variances) < (1e-10 if move.dtype == jnp.float64 else 1e-6)
        if problem.solver:  # The random effects themselves can predict the outcomes exactly.
            separated |= new.gamma.max(axis=0, initial=0) > _LARGEST_VARIANCE
    region = problem.region
    moves = [mean_change, region.distance(old.alpha, new.alpha), region.distance(old.gamma, new.gamma)]
    # An estimate that is held at an edge would hide a root that still moves.
    changes = jnp.concatenate([jnp.stack(moves), memory.root - state.memory.root])
    last = state.iterations + 1 >= jnp.asarray(max_iterations, jnp.int32)
    tolerance = jnp.where(last, jnp.maximum(tolerance, _LAST_PASS_TOLERANCE), tolerance)
    status = judge(region, new.alpha, new.gamma, changes, tolerance)
    return State(new, memory, state.iterations + 1, jnp.where(separated, int(Status.SEPARATION), status))


def unfinished(state: State, max_iterations: ArrayLike) -> Array:
    return (state.status == int(Status.NOT_CONVERGED)) & (state.iterations < jnp.asarray(max_iterations, jnp.int32))
