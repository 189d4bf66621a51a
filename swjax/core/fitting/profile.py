"""The likelihood of a fit whose correlation is partly held, from which its intervals come."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.groups import Groups
from ..model.mean import predictors
from ..numerics.linalg import outer
from .equations import inverse_sd, marginal_mean, overall_mean
from .iteration import starting_estimate
from .problem import Problem
from .solver import fixed_point


class Maximum(NamedTuple):
    log_likelihood: Array
    gamma: Array
    reported: Array


def maximum(problem: Problem, tolerance: Array, max_iterations: Array) -> Maximum:
    """Over all that the problem does not hold."""
    estimate = (state := fixed_point(problem, starting_estimate(problem), tolerance, max_iterations)).estimate
    likelihood = problem.solver.conclude(problem, state, problem.information_at(estimate), whole=True).likelihood
    assert likelihood is not None
    return Maximum(likelihood.value, estimate.gamma, problem.reported(estimate))


def standardised_residuals(problem: Problem, theta: Array) -> Groups:
    """As the outcomes. They have the correlation of the data, so a normal likelihood can stand in for a GEE's."""
    family, groups = problem.estimator.family, problem.groups
    fitted = marginal_mean(family, predictors(problem.mean, theta), groups.counts)
    scale = inverse_sd(family, fitted, groups.counts) * jnp.ones_like(fitted)
    scatter = None if groups.scatter is None else groups.scatter * jax.vmap(jax.vmap(outer))(scale, scale)
    return groups._replace(mean=(groups.mean - fitted) * scale, scatter=scatter)


def squared_skewness(problem: Problem) -> Array:
    """Of one outcome at the overall mean. It is large if events are rare."""
    family = problem.estimator.family
    variance, slope = jax.value_and_grad(family.variance)(overall_mean(family, problem.groups))
    return slope**2 / variance
