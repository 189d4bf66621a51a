"""Choosing between working correlations."""

from dataclasses import replace

from jax import Array

from ..model.structures import INDEPENDENCE
from ..numerics.linalg import inner
from .problem import Estimate, Problem


def correlation_information(problem: Problem, estimate: Estimate, covariance: Array, dispersion: Array) -> Array:
    """The CIC of Hin and Wang (2009): the trace of a sandwich covariance times the information under independence."""
    independent = problem._replace(estimator=replace(problem.estimator, structure=INDEPENDENCE))
    return inner(independent.information(estimate.theta, estimate.gamma[:0]).total, covariance) / dispersion
