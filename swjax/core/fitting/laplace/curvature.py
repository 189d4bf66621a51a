"""The Laplace likelihood at its maximum, and the Hessian of all its parameters, whose inverse glmer and glmmTMB print.

A variance at its bound, and a rate that it leaves without meaning, count as known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.lanes import derivatives, pad_axes, select, weighted_sum
from ...numerics.linalg import diagonal, identity, masked_inverse, matvec, quadratic_form, transpose
from ..problem import Likelihood, Problem
from ..reml import spread_of
from ..term_region import TermRegion
from .working_model import ConditionalEstimate, LinearisedModel

_VARIANCE_TOLERANCE = 1e-5


class _Hessian(NamedTuple):
    """Of minus the log-likelihood, in the coefficients and then the coordinates of a `Frame`."""

    times: Callable[[Array], Array]
    free: Array
    roughly_solve: Callable[[Array], Array]


def _hessian(problem: Problem, estimate: ConditionalEstimate) -> _Hessian:
    model, region, split = LinearisedModel(problem, estimate), problem.region, len(estimate.theta)
    assert isinstance(region, TermRegion)
    directions, bread, frame = None, model.information.bread, region.frame(estimate.gamma)
    free, spread, point = jnp.broadcast_to(diagonal(bread) > 0, estimate.theta.shape), None, frame.own(estimate.gamma)
    if varies := len(point) > 0:
        directions = model.directions(model.solved, frame)
        average = model.average_information(directions)[0]
        inside = region.box.inside(point) & (diagonal(average) > 0)
        free, spread = jnp.concatenate([free, inside]), masked_inverse(average * (1 + 1e-3 * identity(average)), inside)

    def scores(theta: Array, own: Array, predictor: Array) -> Array:
        at = LinearisedModel(problem, estimate._replace(theta=theta, gamma=frame.linear(own), predictor=predictor))
        of_mean, gain = weighted_sum(at.groups.weight, at.information.score), at.gain(at.solved)
        return jnp.concatenate([of_mean, derivatives(lambda x: gain(frame.linear(x)), own)[1]]) if varies else of_mean

    slopes = jax.linearize(scores, estimate.theta, point, estimate.predictor)[1]

    def times(vector: Array) -> Array:
        theta, own = jnp.split(jnp.where(free, vector, 0), [split])
        moved = model.moved_by(theta)
        if directions is not None:
            moved += jnp.sum(own[:, None, None, None] * directions, axis=0)
        return jnp.where(free, -slopes(theta, own, model.response(moved)), 0)

    def roughly_solve(vector: Array) -> Array:
        of_mean = matvec(bread, vector[:split])
        return of_mean if spread is None else jnp.concatenate([of_mean, matvec(spread, vector[split:])])

    return _Hessian(times, free, roughly_solve)


def _covariance(problem: Problem, estimate: ConditionalEstimate) -> Array:
    times, free, _ = _hessian(problem, estimate)
    units = pad_axes(jnp.eye(len(free), dtype=estimate.theta.dtype), free.ndim + 1)
    matrix = jax.lax.map(lambda unit: times(jnp.broadcast_to(unit, free.shape)), units)
    return spread_of((matrix + transpose(matrix)) / 2, free)[: len(estimate.theta), : len(estimate.theta)]


def _by_conjugate_gradients(hessian: _Hessian, contrast: Array) -> Array:
    """c' H^-1 c. The information is so near H that two or three products with H are enough."""

    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=0)

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[1] > _VARIANCE_TOLERANCE * carry[0]) & (carry[4] <= len(contrast))

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        value, size, left, direction, count = carry
        pushed = hessian.times(direction)
        length = size / dot(direction, pushed)
        left -= length[None] * pushed
        solved = hessian.roughly_solve(left)
        now = dot(left, solved)
        return select(
            going(carry), (value + length * size, now, left, solved + (now / size)[None] * direction, count + 1), carry
        )

    solved = hessian.roughly_solve(contrast)
    size = dot(contrast, solved)
    start: tuple[Array, ...] = jnp.zeros_like(size), size, contrast, solved, jnp.zeros(size.shape, jnp.int32)
    return jax.lax.while_loop(lambda carry: going(carry).any(), refine, start)[0]


def laplace_variance(problem: Problem, estimate: ConditionalEstimate) -> Array:
    contrast = jnp.broadcast_to(problem.mean.contrast, estimate.theta.shape)
    if not problem.estimator.rough_curvature:  # Unlike the loop, this can be differentiated.
        return quadratic_form(_covariance(problem, estimate), contrast)
    padded = jnp.concatenate([contrast, jnp.zeros_like(estimate.gamma)])
    return _by_conjugate_gradients(_hessian(problem, estimate), padded)


def laplace_likelihood(problem: Problem, estimate: ConditionalEstimate) -> Likelihood:
    """Its value leaves out the terms that depend on the outcomes alone."""
    model, eta, groups = LinearisedModel(problem, estimate), estimate.predictor, problem.groups
    each = problem.estimator.family.distribution.log_likelihood(groups.mean, model.fitted)
    # At the mode, the random effects times the residuals are their quadratic form.
    rows = groups.counts * each - (eta - model.fixed_part) * model.surplus / 2
    variances = model.terms.named_variances(estimate.gamma, estimate.dispersion)
    return Likelihood(
        value=weighted_sum(groups.bundle_weight, rows.sum(axis=(1, 2))) - model.covariance.log_determinant / 2,
        components={name: value for name, value in variances.items() if name != "residual"},
        covariance=_covariance(problem, estimate),
        dof=lambda contrast: jnp.full(contrast.shape[1:], jnp.inf, contrast.dtype),
    )
