"""The observed and the fitted mean of each cluster and each sequence, period by period."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.fitting.equations import marginal_mean
from ..core.fitting.problem import Estimate, Problem
from ..core.model.mean import predictors
from ..numpy_maths.allocations import find_sequences
from .marginal_effect import average_means
from .result import Fit


class FittedMeans(NamedTuple):
    """The arrays are (I, T). With person-time, the means are rates."""

    observed: np.ndarray
    """NaN where a cell is not measured, as in `fitted` and `treatment`."""
    fitted: np.ndarray
    weight: np.ndarray
    """The people, or the person-time, of each cell."""
    treatment: np.ndarray
    sequence: np.ndarray
    """(I,): 0 for the sequence that is treated most."""
    period_labels: list[Any]
    quantity: str


def _cell_totals(problem: Problem, estimate: Estimate) -> list[Array]:
    """The sums of the outcomes, of their fitted means, and of the time for which each person counts."""
    groups, offset = problem.groups, problem.mean.offset
    assert offset is not None
    predictor = predictors(problem.mean, estimate.theta)
    fitted = marginal_mean(problem.estimator.family, predictor, groups.counts)
    if problem.solver.conditional and problem.nesting and problem.nesting.treatment is not None:
        fitted = average_means(problem, estimate, predictor, groups.per_bundle(problem.nesting.treatment)[:, None])
    return [
        groups.sum_by_cluster(jnp.sum(groups.counts * each, axis=1)) for each in (groups.mean, fitted, jnp.exp(offset))
    ]


def fitted_means(fit: Fit) -> FittedMeans:
    estimates, described = fit._estimates, fit._described
    engine, schedule = estimates.engine, estimates.terms.schedule
    *totals, weight = (each[: engine.clusters] for each in engine.call(_cell_totals, engine.state.estimate))
    means = [total / np.where(weight > 0, weight, np.nan) for total in totals]
    family = engine.estimator.family
    observed, fitted = (m + estimates.level if family.continuous else m * np.exp(estimates.level) for m in means)

    sequences = find_sequences(schedule[:, :, None], ~np.isnan(schedule))
    rank = np.argsort(np.argsort(-sequences.columns.sum(axis=(1, 2)), kind="stable"))
    quantity = "Events per unit of person-time" if described.timed else family.distribution.mean_title
    return FittedMeans(observed, fitted, weight, schedule, rank[sequences.observed], described.period_labels, quantity)
