"""Restricted maximum likelihood, for a Gaussian outcome.

With n observations, p coefficients and the dispersion profiled out, the deviance is, up to a constant,

    sum log|R_i| + log|O| + (n - p) log sum r_i' R_i^-1 r_i.

Autodiff differentiates R^-1 and log|R|. Newton's method and both rules for the degrees of freedom need no more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import derivatives, stored, weighted_sum
from ..numerics.linalg import (
    cholesky,
    congruence,
    diagonal,
    identity,
    inner,
    masked_inverse,
    matmul,
    matvec,
    observed_log_determinant,
    outer,
)
from .equations import ClusterInformation, residual_dof
from .problem import Estimate, Likelihood, Problem
from .quasi_least_squares import Method
from .term_steps import Before, descent_from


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
    def average_curvature(self) -> Array:
        """The mean of the observed and the expected curvature, for a covariance that is linear in its parameters."""
        return self.dof[None, None] * (self.squares.curvature - outer(self.squares.slope, self.squares.slope)) / 2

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
    if not problem.estimator.family.continuous:
        raise ValueError(f"REML is for the Gaussian family, not {problem.estimator.family.name}. Use MAQLS.")
    bread, local = information.bread, problem.levels.local_deviance(problem.mean, theta, parameters_at(point), exact)

    def scalars(at: Array) -> tuple[Array, ...]:
        return local.scalars(parameters_at(at))

    def of_the_mean(at: Array) -> tuple[Array, ...]:
        moved = local.information(parameters_at(at))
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
        cluster.value + observed_log_determinant(total.value),
        cluster.slope + stored(jnp.sum(bread[None] * stored(total.slope), axis=(1, 2))),
        bending,
    )
    slope = squares.slope / squares.value[None]
    curvature = (squares.curvature - 2 * congruence(score.slope, bread)) / squares.value[None, None]
    log_squares = _Series(jnp.log(squares.value), slope, curvature - outer(slope, slope))
    return _Deviance(residual_dof(problem.groups, information.total), determinants, log_squares, total)


def restricted_update(
    problem: Problem, estimate: Estimate, information: ClusterInformation, before: Before
) -> tuple[Estimate, Before]:
    """One Newton step on the deviance."""
    structure, exact = problem.estimator.structure, not problem.estimator.rough_curvature
    # For random terms, the observed curvature can be negative far from the maximum. A decay rate has no average one.
    observed = bool(structure.decay_rates) or not structure.in_sds
    descent = descent_from(problem.region, estimate.gamma, observed=observed)
    deviance = _deviance(problem, estimate.theta, information, descent.parameters, descent.point, exact)
    if not structure.parameters:
        return estimate._replace(dispersion=deviance.dispersion), before
    curvature = deviance.curvature if observed else deviance.average_curvature
    gamma, step = descent.step(deviance.slope, curvature, before._replace(slope=None) if exact and observed else before)
    return Estimate(estimate.theta, gamma, gamma, deviance.dispersion), Before(step, deviance.slope)


def expected_curvature(slope: Array, curvature: Array, dof: Array) -> tuple[Array, Array]:
    """The means of the slope of the dispersion's log, and of the deviance's curvature, under a linear covariance.

    The arguments are the derivatives of the determinants, and n - p.
    """
    drift = -slope / dof[None]
    return drift, -curvature - dof[None, None] * outer(drift, drift)


def spread_of(curvature: Array, free: Array) -> Array:
    """The inverse of a curvature in the free parameters. One on which nothing depends is left out too."""
    # The ridge matters only where the data cannot tell two components apart.
    ridged = curvature * (1 + 100 * jnp.finfo(curvature.dtype).eps * identity(curvature))
    return masked_inverse(ridged, free & (diagonal(curvature) > 0)) if len(free) else curvature


def delta_method_dof(dof: Array, spread: Array, slope: Array) -> Array:
    """Of a variance whose log has this slope."""
    return jnp.maximum(1 / (1 / dof + inner(spread, outer(slope, slope))), 1)


def _log_likelihood(determinants: Array, dof: Array, dispersion: Array) -> Array:
    return -(determinants + dof * (jnp.log(2 * math.pi * dispersion) + 1)) / 2


def restricted_likelihood(problem: Problem, estimate: Estimate, information: ClusterInformation) -> Likelihood:
    """With Satterthwaite's rule, or Kenward and Roger's.

    Both take the log of a contrast's variance, and give it the variance 2 / dof by the delta method. Satterthwaite's
    uses the observed information, and leaves out a component at its boundary, as lmerTest does. Kenward and Roger's
    uses the expected information, keeps that component, and corrects the covariance, as pbkrtest does. It needs a
    covariance that is linear in its free parameters, and gives NaN otherwise.
    """
    region, bread, adjusted = problem.region, information.bread, problem.estimator.kenward_roger
    structure, gamma = region.structure, estimate.gamma
    box, frame = region.box, region.frame(gamma)
    point = box.point(jnp.where(adjusted, gamma, frame.own(gamma)))

    def parameters_at(at: Array) -> Array:
        return jnp.where(adjusted, parameters := box.parameters(at), frame.linear(parameters))

    deviance = _deviance(problem, estimate.theta, information, parameters_at, point)
    dof, determinants, _, total = deviance
    mean_drift, expected = expected_curvature(determinants.slope, determinants.curvature, dof)
    drift, curvature = (
        jnp.where(adjusted, mean_drift, deviance.squares.slope),
        jnp.where(adjusted, expected, deviance.curvature),
    )
    spread = spread_of(curvature, jnp.where(adjusted, box.free, box.inside(point)))

    def contrast_dof(contrast: Array) -> Array:
        solved = matvec(bread, contrast)
        moved = jax.vmap(inner, (0, None))(total.slope, outer(solved, solved))
        return delta_method_dof(dof, spread, drift - moved / jnp.sum(contrast * solved, axis=0)[None])

    def joint_moments(contrasts: Array) -> tuple[Array, Array]:
        """With M the error in the covariance of orthonormal contrasts: the means of tr(M)^2 and of tr(M^2)."""
        solved = matmul(matmul(cholesky(congruence(contrasts, bread))[1], contrasts), bread)
        unit = jnp.eye(len(contrasts), dtype=solved.dtype)
        slopes = drift[:, None, None] * unit[None] - jax.vmap(congruence, (None, 0))(solved, total.slope)
        first, second = (jnp.einsum(pairs, slopes, spread, slopes) for pairs in ("iaa,ij,jbb", "iab,ij,jab"))
        return 2 * (len(unit) ** 2 / dof + first), 2 * (len(unit) / dof + second)

    # Less the second derivatives of O^-1, weighted by the covariance of the parameters, which is twice `spread`.
    paired = jnp.sum(spread[:, :, None, None] * total.slope[None], axis=1)
    twice = jax.vmap(lambda left, right: matmul(matmul(left, bread), right))(total.slope, paired).sum(axis=0)
    bias = 2 * congruence(bread, jnp.sum(spread[:, :, None, None] * total.curvature, axis=(0, 1)) - 2 * twice)
    bias = jnp.where(box.free[box.region.levels :].any(), jnp.nan, bias)
    return Likelihood(
        value=_log_likelihood(determinants.value, dof, deviance.dispersion),
        components=structure.named_variances(estimate.gamma, estimate.dispersion),
        covariance=bread + jnp.where(adjusted, bias, 0),
        dof=contrast_dof,
        joint_moments=joint_moments,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Descending(Method):
    def init(self, problem: Problem, estimate: Estimate, root: Array | None = None) -> Before:
        return Before(*[jnp.zeros_like(estimate.gamma)] * 2)

    def log_likelihood(self, problem: Problem, estimate: Estimate) -> Array:
        local = problem.levels.local_deviance(problem.mean, estimate.theta, estimate.gamma, True)
        (determinants, squares), total = local.scalars(estimate.gamma), local.information(estimate.gamma).total
        dof = residual_dof(problem.groups, total)
        return _log_likelihood(determinants + observed_log_determinant(total), dof, squares / dof)


RESTRICTED_LIKELIHOOD = _Descending(restricted_update, likelihood=restricted_likelihood)
