"""The loop that every solver runs in: where it starts, and when it has ended."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.groups import largest_seen
from ..model.mean import predictors
from ..model.region import Region
from ..numerics.linalg import inverse, matmul, matvec, transpose
from .equations import marginal_mean, observations, over_people, overall_mean
from .problem import Estimate, Problem, State
from .separation import is_separated
from .status import Status

MAX_ITERATIONS = 200
_LARGEST_VARIANCE = 1e3
_LAST_PASS_TOLERANCE = 1e-5  # A slow iteration that has come so near has solved its equations for any use.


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
    alpha = problem.region.start(level, first_stage=not problem.solver.mixed)
    usual = Estimate(theta, alpha, problem.region.start(level), jnp.ones_like(level))
    return problem.solver.start(problem, usual)


def begin(problem: Problem, estimate: Estimate) -> State:
    lanes = estimate.dispersion.shape
    separated = is_separated(problem.estimator.family, problem.groups, problem.mean)
    status = jnp.where(separated, int(Status.SEPARATION), jnp.full(lanes, int(Status.NOT_CONVERGED), jnp.int32))
    return State(estimate, problem.solver.init(problem, estimate), jnp.zeros(lanes, jnp.int32), status)


def judge(region: Region, alpha: Array, gamma: Array, changes: Array, tolerance: ArrayLike) -> Array:
    """The status after a pass that moved the estimates by `changes`."""
    at_edge = region.on_boundary(alpha) | region.on_boundary(gamma) | region.held_at_zero(gamma)
    status = jnp.where(at_edge, int(Status.BOUNDARY), int(Status.CONVERGED))
    status = jnp.where(jnp.abs(changes).max(axis=0) > tolerance, int(Status.NOT_CONVERGED), status)
    return jnp.where(jnp.isfinite(changes).all(axis=0), status, int(Status.SINGULAR)).astype(jnp.int32)


def advance(problem: Problem, tolerance: ArrayLike, max_iterations: ArrayLike, state: State) -> State:
    """Update, and judge whether the iteration has ended."""
    family, groups, old = problem.estimator.family, problem.groups, state.estimate
    new, memory, move = problem.solver.step(problem, old, state.memory)
    if family.continuous:
        mean_change = largest_seen(groups, jnp.abs(move)) / jnp.sqrt(jnp.abs(new.dispersion))
        separated = jnp.asarray(False)
    else:
        variances = family.variance(marginal_mean(family, predictors(problem.mean, new.theta), groups.counts))
        # Under the identity link a mean can creep to its bound in ever smaller steps.
        relative = move / variances if family.link_name == "identity" else move
        mean_change = largest_seen(groups, jnp.abs(relative))
        separated = -largest_seen(groups, -variances) < (1e-10 if move.dtype == jnp.float64 else 1e-6)
        if problem.solver.conditional:  # The random effects themselves can predict the outcomes exactly.
            separated |= new.gamma.max(axis=0, initial=0) > _LARGEST_VARIANCE
    region = problem.region
    moves = [mean_change, region.distance(old.alpha, new.alpha), region.distance(old.gamma, new.gamma)]
    changes, root = jnp.stack(moves), problem.solver.root(memory)
    if root is not None:  # An estimate that is held at an edge would hide a root that still moves.
        changes = jnp.concatenate([changes, root - jnp.asarray(problem.solver.root(state.memory))])
    last = state.iterations + 1 >= jnp.asarray(max_iterations, jnp.int32)
    tolerance = jnp.where(last, jnp.maximum(tolerance, _LAST_PASS_TOLERANCE), tolerance)
    status = judge(region, new.alpha, new.gamma, changes, tolerance)
    return State(new, memory, state.iterations + 1, jnp.where(separated, int(Status.SEPARATION), status))


def unfinished(state: State, max_iterations: ArrayLike) -> Array:
    return (state.status == int(Status.NOT_CONVERGED)) & (state.iterations < jnp.asarray(max_iterations, jnp.int32))


def ended(problem: Problem, state: State) -> State:
    return state._replace(memory=problem.solver.root(state.memory))
