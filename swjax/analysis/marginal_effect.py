"""The marginal effect that a fitted mixed model implies."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.fitting.problem import Estimate, Problem
from ..core.model.averaging import average_mean
from ..core.model.mean import predictors
from ..core.model.random_terms import RandomTerms


def average_means(problem: Problem, estimate: Estimate, predictor: Array, treatment: Array | float) -> Array:
    """Each row's mean, over the fitted random effects."""
    terms = problem.estimator.structure
    assert isinstance(terms, RandomTerms)
    variance = terms.components(estimate.gamma).under(jnp.asarray(treatment))
    return average_mean(problem.estimator.family, jnp.where(problem.groups.counts > 0, predictor, 0), variance)


def marginal_effect(problem: Problem, estimate: Estimate, is_treatment: Array, places: Array) -> Array:
    """The difference on the link's scale, if all rows had an effect and if none had, on average over the periods.

    The estimand weighs those of its coefficients, which are at `places`.
    """
    counts = problem.groups.counts * problem.groups.bundle_weight[:, None, None]
    untreated = predictors(problem.mean, jnp.where(is_treatment, 0, estimate.theta))

    def overall(effect: Array | float, treatment: float) -> Array:
        means = average_means(problem, estimate, untreated + effect, treatment)
        people = counts.sum(axis=(0, 1))
        return problem.estimator.family.link(jnp.sum(counts * means, axis=(0, 1)) / people).mean(where=people > 0)

    treated = jax.lax.map(lambda effect: overall(effect, 1.0), estimate.theta[places])
    return problem.mean.contrast[places] @ (treated - overall(0.0, 0.0))
