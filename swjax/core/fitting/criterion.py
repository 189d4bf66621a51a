"""Choosing between working correlations."""

from dataclasses import replace

from jax import Array

from ..model.random_terms import random_terms
from ..model.structures import INDEPENDENCE
from ..numerics.linalg import inner
from .problem import Estimate, Problem


def correlation_information(problem: Problem, estimate: Estimate, covariance: Array, dispersion: Array) -> Array:
    """The CIC of Hin and Wang (2009): the trace of a sandwich covariance times the information under independence."""
    structure, nothing = random_terms(()) if problem.solver.conditional else INDEPENDENCE, estimate.gamma[:0]
    independent = problem._replace(estimator=replace(problem.estimator, structure=structure), nesting=None)
    information = independent.information_at(estimate._replace(alpha=nothing, gamma=nothing))
    return inner(information.total, covariance) / dispersion
