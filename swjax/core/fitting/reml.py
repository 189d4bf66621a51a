"""Restricted maximum likelihood, for a Gaussian outcome.

With n observations, p coefficients and the dispersion profiled out, the deviance is, up to a constant,

    sum log|R_i| + log|O| + (n - p) log sum r_i' R_i^-1 r_i.

Autodiff differentiates R^-1 and log|R|. Newton's method and both rules for the degrees of freedom need no more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.components import component_box, variance_components
from ..model.families import GAUSSIAN
from ..numerics.lanes import derivatives, near, stored, weighted_sum
from ..numerics.linalg import congruence, diagonal, identity, inner, log_pivots, masked_inverse, matmul, matvec, outer
from .component_steps import chart_at
from .equations import residual_dof
from .information import ClusterInformation
from .problem import Estimate, Likelihood, Memory, Problem


class _Series(NamedTuple):
    """A value, and its first and second derivatives in k coordinates."""

    value: Array
    slope: Array
    curvature: Array


class _Deviance(NamedTuple):
    dof: Array
    """n - p."""
    determinants: _Series
    """sum log|R_i| + log|O|."""
    squares: _Series
    """The log of sum r' R^-1 r, with the coefficients refitted."""
    information: _Series
    """O."""

    @property
    def slope(self) -> Array:
        return self.determinants.slope + self.dof[None] * self.squares.slope

    @property
    def curvature(self) -> Array:
        return self.determinants.curvature + self.dof[None, None] * self.squares.curvature

    @property
    def dispersion(self) -> Array:
        return jnp.exp(self.squares.value) / self.dof


def _deviance(
    problem: Problem,
    theta: Array,
    information: ClusterInformation,
    parameters_at: Callable[[Array], Array],
    point: Array,
    exact: bool = True,
) -> _Deviance:
    """At coefficients that solve their equations, and in the coordinates that `parameters_at` takes.

    Unless it is `exact`, the curvature of log|O| is left out. That is most of the work.
    """
    if problem.estimator.family != GAUSSIAN:
        raise ValueError(f"REML is for the Gaussian family, not {problem.estimator.family.name}. Use MAQLS.")
    bread, functions = information.bread, (problem.inverse.log_determinant, problem.residual_sums(theta).form)
    log_determinant, form = (near(function, parameters_at(point)) for function in functions)

    def scalars(at: Array) -> tuple[Array, ...]:
        parameters = parameters_at(at)
        return log_determinant(parameters), form(parameters)

    def of_the_mean(at: Array) -> tuple[Array, ...]:
        moved = problem.information(theta, parameters_at(at))
        return moved.total, weighted_sum(moved.weight, moved.score)

    def series(function: Callable[[Array], tuple[Array, ...]], order: int) -> list[_Series]:
        if order == 1:
            values, slopes = derivatives(function, point)
            return [
                _Series(value, slope, jnp.zeros_like(slope[:1, None]))
                for value, slope in zip(values, slopes, strict=True)
            ]
        (values, slopes), (_, curvatures) = derivatives(lambda at: derivatives(function, at), point)
        return [*map(_Series, values, slopes, curvatures)]

    (cluster, squares), (total, score) = series(scalars, 2), series(of_the_mean, 1 + exact)
    bending = cluster.curvature
    if exact:
        turned = jax.vmap(matmul, (None, 0))(bread, total.slope)
        bending += jnp.sum(bread[None, None] * total.curvature, axis=(2, 3))
        bending -= jnp.sum(turned[:, None] * jnp.swapaxes(turned, 1, 2)[None], axis=(2, 3))
    determinants = _Series(
        cluster.value + log_pivots(total.value, diagonal(total.value) > 0).sum(axis=0),
        cluster.slope + stored(jnp.sum(bread[None] * stored(total.slope), axis=(1, 2))),
        bending,
    )
    slope = squares.slope / squares.value[None]
    curvature = (squares.curvature - 2 * congruence(score.slope, bread)) / squares.value[None, None]
    log_squares = _Series(jnp.log(squares.value), slope, curvature - outer(slope, slope))
    return _Deviance(residual_dof(problem.groups, information.total), determinants, log_squares, total)


def restricted_update(
    problem: Problem, estimate: Estimate, information: ClusterInformation, memory: Memory
) -> tuple[Estimate, Memory]:
    """One Newton step on the deviance, which keeps every variance component at 0 or above."""
    chart = chart_at(component_box(problem.region), estimate.gamma)
    place = chart.place(estimate.gamma)
    deviance = _deviance(
        problem, estimate.theta, information, chart.parameters, place, not problem.estimator.rough_curvature
    )
    if not len(place):
        return estimate._replace(dispersion=deviance.dispersion), memory
    # At a solution the step is 0 whatever the curvature, so a derivative of the fit does not need it.
    gamma, step = chart.descend(place, deviance.slope, jax.lax.stop_gradient(deviance.curvature), memory.alpha_step)
    return Estimate(estimate.theta, gamma, gamma, deviance.dispersion), memory._replace(alpha_step=step)


def restricted_likelihood(problem: Problem, estimate: Estimate, information: ClusterInformation) -> Likelihood:
    """With Satterthwaite's rule, or Kenward and Roger's.

    Both take the log of a contrast's variance, and give it the variance 2 / dof by the delta method. Satterthwaite's
    uses the observed information, and leaves out a component at its boundary, as lmerTest does. Kenward and Roger's
    uses the expected information, keeps that component, and corrects the covariance, as pbkrtest does. It needs a
    covariance that is linear in its free parameters, and gives NaN otherwise.
    """
    box, bread, adjusted = component_box(problem.region), information.bread, problem.estimator.kenward_roger
    point = box.point(estimate.gamma)
    deviance = _deviance(problem, estimate.theta, information, box.parameters, point)
    dof, determinants, _, total = deviance
    # The slope of the log of the dispersion, and the curvature of the deviance. Under linearity these are their means.
    drift = jnp.where(adjusted, -determinants.slope / dof[None], deviance.squares.slope)
    expected = -determinants.curvature - dof[None, None] * outer(drift, drift)
    curvature = jnp.where(adjusted, expected, deviance.curvature)
    free = jnp.where(adjusted, box.free, box.inside(point)) & (diagonal(curvature) > 0)
    # The ridge matters only where the data cannot tell two components apart.
    ridged = curvature * (1 + 100 * jnp.finfo(dof.dtype).eps * identity(curvature))
    spread = masked_inverse(ridged, free) if len(free) else curvature

    def contrast_dof(contrast: Array) -> Array:
        solved = matvec(bread, contrast)
        moved = jax.vmap(inner, (0, None))(total.slope, outer(solved, solved))
        slope = drift - moved / jnp.sum(contrast * solved, axis=0)[None]
        return jnp.maximum(1 / (1 / dof + inner(spread, outer(slope, slope))), 1)

    # Less the second derivatives of O^-1, weighted by the covariance of the parameters, which is twice `spread`.
    paired = jnp.sum(spread[:, :, None, None] * total.slope[None], axis=1)
    twice = jax.vmap(lambda left, right: matmul(matmul(left, bread), right))(total.slope, paired).sum(axis=0)
    bias = 2 * congruence(bread, jnp.sum(spread[:, :, None, None] * total.curvature, axis=(0, 1)) - 2 * twice)
    bias = jnp.where(box.free[box.region.levels :].any(), jnp.nan, bias)
    return Likelihood(
        value=-(determinants.value + dof * (jnp.log(2 * math.pi * deviance.dispersion) + 1)) / 2,
        components=variance_components(problem.estimator.structure, estimate.gamma, estimate.dispersion),
        covariance=bread + jnp.where(adjusted, bias, 0),
        dof=contrast_dof,
    )
