"""Judging a correlation: the likelihood with a part of it held, and the criterion that chooses between structures."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.random_terms import random_terms
from ..covariance.structures import INDEPENDENCE
from ..data.groups import Groups
from ..means.mean_model import predictors
from ..numerics.linalg import inner, outer
from .equations import inverse_sd, marginal_mean, overall_mean
from .iteration import starting_estimate
from .problem import Estimate, Problem
from .solver import fixed_point


class Maximum(NamedTuple):
    log_likelihood: Array
    gamma: Array
    reported: Array


def maximum(problem: Problem, tolerance: Array, max_iterations: Array) -> Maximum:
    """Over all that the problem does not hold."""
    estimate = fixed_point(problem, starting_estimate(problem), tolerance, max_iterations).estimate
    return Maximum(problem.solver.log_likelihood(problem, estimate), estimate.gamma, problem.reported(estimate))


def standardised_residuals(problem: Problem, estimate: Estimate) -> Groups:
    """As the outcomes. They have the correlation of the data, so a normal likelihood can stand in for a GEE's."""
    family, groups = problem.at(estimate).estimator.family, problem.groups
    fitted = marginal_mean(family, predictors(problem.mean, estimate.theta), groups.counts)
    scale = inverse_sd(family, fitted, groups.counts) * jnp.ones_like(fitted)
    scatter = None if groups.scatter is None else groups.scatter * jax.vmap(jax.vmap(outer))(scale, scale)
    return groups._replace(mean=(groups.mean - fitted) * scale, scatter=scatter)


def squared_skewness(problem: Problem, estimate: Estimate) -> Array:
    """Of one outcome at the overall mean. It is large if events are rare."""
    family = problem.at(estimate).estimator.family
    variance, slope = jax.value_and_grad(family.variance)(overall_mean(family, problem.groups))
    return slope**2 / variance


def correlation_information(problem: Problem, estimate: Estimate, covariance: Array, dispersion: Array) -> Array:
    """The CIC of Hin and Wang (2009): the trace of a sandwich covariance times the information under independence."""
    structure, nothing = random_terms(()) if problem.solver.conditional else INDEPENDENCE, estimate.gamma[:0]
    independent = problem._replace(estimator=replace(problem.estimator, structure=structure), nesting=None)
    information = independent.information_at(estimate._replace(alpha=nothing, gamma=nothing))
    return inner(information.total, covariance) / dispersion
