"""One pass of the joint iteration: the mean, the matrix adjustment, stage one and stage two."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups, extent
from ..model.region import Region
from ..model.structures import Structure
from ..numerics.lanes import over_rows, pad_axes, weighted_sum
from ..numerics.linalg import matvec
from .equations import (
    contributions,
    linear_predictor,
    marginal_mean,
    matrix_adjustment,
    pearson_dispersion,
    residual_sums,
)
from .precision import invert, observed_inverse
from .separation import is_separated
from .stages import stage_one_step, stage_two
from .status import Status

_LONGEST_LOG_STEP = 2.5


class Model(NamedTuple):
    """The static part of a fit."""

    structure: Structure
    family: Family


class Estimate(NamedTuple):
    theta: Array
    """Period effects, the treatment effect, covariates."""
    alpha: Array
    """The first-stage correlation parameters."""
    gamma: Array
    """The second-stage ones, which are consistent."""
    dispersion: Array
    """The Pearson estimate."""


class State(NamedTuple):
    estimate: Estimate
    alpha_step: Array
    iterations: Array
    status: Array
    """`NOT_CONVERGED` until the iteration ends some other way."""


def default_tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def region_of(structure: Structure, groups: Groups) -> Region:
    return Region(structure, groups.lags, extent(structure, groups))


def starting_estimate(model: Model, groups: Groups) -> Estimate:
    """The overall mean in every period, no effects, and a mild correlation."""
    periods, columns = groups.design.shape[2:4]
    total = weighted_sum(groups.bundle_weight, jnp.sum(groups.counts * groups.mean, axis=(1, 2)))
    people = weighted_sum(groups.bundle_weight, groups.counts.sum(axis=(1, 2)))
    # Half an event keeps the mean inside its range when no event is seen.
    level = total / people if model.family == GAUSSIAN else model.family.link((total + 0.5) / (people + 1))
    is_period = pad_axes(jnp.arange(periods + columns) < periods, level.ndim + 1)
    start = pad_axes(jnp.asarray(model.structure.start, level.dtype), level.ndim + 1)
    alpha = start * jnp.ones_like(level)[None]
    return Estimate(jnp.where(is_period, level[None], 0), alpha, alpha, jnp.ones_like(level))


def begin(family: Family, groups: Groups, estimate: Estimate) -> State:
    lanes = estimate.dispersion.shape
    status = jnp.where(is_separated(family, groups), Status.SEPARATION, Status.NOT_CONVERGED).astype(jnp.int32)
    return State(estimate, jnp.zeros_like(estimate.alpha), jnp.zeros(lanes, jnp.int32), status)


def _predictors(groups: Groups, theta: Array) -> Array:
    return over_rows(lambda design: linear_predictor(theta, design), groups.design)


def _largest(groups: Groups, values: Array) -> Array:
    """The maximum over the cells that are seen."""
    seen = (groups.counts > 0) & (groups.bundle_weight > 0)[:, None, None]
    return jnp.max(jnp.where(seen, values, -jnp.inf), axis=(0, 1, 2))


def _damping(family: Family, groups: Groups, theta: Array, move: Array) -> Array:
    """The share of a scoring step to take, so that the means stay in range and do not overshoot."""
    low, high = family.predictor_range
    overshoot = jnp.abs(move) / (math.inf if family.link_name == "identity" else _LONGEST_LOG_STEP)
    for bound in filter(math.isfinite, (low, high)):
        gap = jnp.where(groups.counts > 0, bound - _predictors(groups, theta), 1)
        overshoot = jnp.maximum(overshoot, move / (0.9 * gap))
    return 1 / jnp.maximum(_largest(groups, overshoot), 1)


def update(
    model: Model, groups: Groups, adjust: ArrayLike, estimate: Estimate, alpha_step: Array
) -> tuple[Estimate, Array]:
    """The next estimate, and the full scoring step of the linear predictors. A fit is a fixed point."""
    structure, family = model
    theta, alpha, gamma, _ = estimate
    own, score = contributions(family, groups, invert(groups, structure.blocks(gamma, groups.lags)), theta)
    total = weighted_sum(groups.weight, own)
    step = matvec(observed_inverse(total), weighted_sum(groups.weight, score))
    move = _predictors(groups, step)
    theta = theta + (step if family == GAUSSIAN else step * _damping(family, groups, theta, move)[None])

    # The scores after the step sum to zero, which the adjustment needs where a leverage is 1.
    shifts = jax.vmap(lambda o, u, w: matrix_adjustment(total, o, u - matvec(o, step), w))(own, score, groups.weight)
    objective, squares = residual_sums(family, groups, theta, jnp.where(adjust, shifts, 0))
    if structure.parameters:
        region = region_of(structure, groups)
        alpha = stage_one_step(region, groups, objective, alpha, alpha_step)
        gamma = stage_two(region, groups, alpha)
    return Estimate(theta, alpha, gamma, pearson_dispersion(groups, squares, total)), move


def judge(region: Region, alpha: Array, gamma: Array, changes: Array, tolerance: ArrayLike) -> Array:
    """The status after a pass that moved the estimates by `changes`."""
    at_edge = region.on_boundary(alpha) | region.on_boundary(gamma)
    status = jnp.where(jnp.abs(changes).max(axis=0) > tolerance, Status.NOT_CONVERGED, at_edge * Status.BOUNDARY)
    return jnp.where(jnp.isfinite(changes).all(axis=0), status, Status.SINGULAR).astype(jnp.int32)


def advance(model: Model, groups: Groups, adjust: ArrayLike, tolerance: ArrayLike, state: State) -> State:
    """Update, and judge whether the iteration has ended."""
    family, old = model.family, state.estimate
    new, move = update(model, groups, adjust, old, state.alpha_step)
    if family == GAUSSIAN:
        mean_change = _largest(groups, jnp.abs(move)) / jnp.sqrt(jnp.abs(new.dispersion))
        separated = jnp.asarray(False)
    else:
        means = over_rows(lambda *rows: marginal_mean(family, new.theta, *rows), groups.counts, groups.design)
        variances = family.variance(means)
        # Under the identity link a mean can creep to its bound in ever smaller steps.
        relative = move / variances if family.link_name == "identity" else move
        mean_change = _largest(groups, jnp.abs(relative))
        separated = -_largest(groups, -variances) < (1e-10 if means.dtype == jnp.float64 else 1e-6)
    changes = jnp.concatenate([mean_change[None], new.alpha - old.alpha, new.gamma - old.gamma])
    status = judge(region_of(model.structure, groups), new.alpha, new.gamma, changes, tolerance)
    return State(new, new.alpha - old.alpha, state.iterations + 1, jnp.where(separated, int(Status.SEPARATION), status))


def unfinished(state: State, max_iterations: ArrayLike) -> Array:
    return (state.status == Status.NOT_CONVERGED) & (state.iterations < max_iterations)
