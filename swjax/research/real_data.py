"""The fit of real data as a function of its outcomes and of its clusters' weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.data.groups import RowPlaces, with_outcomes
from ..core.numerics.random import Stream
from ..core.sampling.steps import Results
from ..core.solvers.iteration import default_tolerance, starting_estimate
from ..core.solvers.problem import Problem
from ..core.solvers.solution import conclude_effect
from ..core.solvers.solver import fixed_point
from ..fitting.result import Fit
from ..messages.errors import SwjaxError
from ..runtime.bridge import is_traced, outside_any_trace, traceable_kernel
from ..studies.decisions import Decision, Tested
from ..studies.given_trials import check_outcome_range
from ..studies.steps import in_precision
from ..trial.analysis import resolve


def _refit(
    decision: Decision, problem: Problem, rows: RowPlaces, settings: Any, outcomes: Array, weight: Array
) -> Tested:
    """It starts afresh, so it reaches the root that `fit` would reach on these outcomes."""
    dof_of, most_passes, resampling = settings
    groups = with_outcomes(problem.groups, rows, outcomes, problem.estimator.family)
    groups = groups._replace(weight=jnp.pad(weight, (0, len(groups.weight) - len(weight))))
    problem, tolerance, shares = problem._replace(data=groups), jnp.asarray(default_tolerance(outcomes)), None
    state = fixed_point(problem, starting_estimate(problem), tolerance, most_passes)
    if resampling is not None:
        data, mean = jax.tree.map(lambda array: array[..., None], (groups, problem.mean))
        nesting = problem.nesting and problem.nesting._replace(treatment=jnp.expand_dims(problem.nesting.treatment, -1))  # type: ignore[arg-type]
        laned = Problem(problem.estimator, data._replace(cluster=groups.cluster, pattern=groups.pattern), mean, nesting)
        shares = resampling.p_values(Stream(jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.uint32)), laned, 1, None)[:, 0]
    found = Results(conclude_effect(problem, state, dof_of, tolerance, decision.error.parts), shares)
    return decision.tested(found, weight.sum() - len(weight))


_refit_kernel = traceable_kernel(_refit, static=1)


@dataclass(frozen=True, eq=False, repr=False)
class PureFit:
    """A fit of real data, as `pure` returns it."""

    _fit: Fit

    @property
    def outcomes(self) -> Array:
        """One for each row that the fit used, in the order of the data."""
        return jnp.asarray(self._fit._estimates.rows.outcome, float)

    @cached_property
    def _settings(self) -> Any:
        estimates, (estimator, test) = self._fit._estimates, resolve(self._fit._inference.analysis)
        with outside_any_trace():
            resampling = test.on_data(estimates.allocations, estimates.seed)
        return estimator.dof_flags, np.int32(estimates.engine.max_iterations), resampling

    def fit(self, outcomes: Any, *, weight: Array | None = None) -> Tested:
        """Fit the same model to other outcomes. The gradient in an outcome or a weight is its influence.

        Args:
            outcomes: In place of `outcomes`.
            weight: How many times each cluster counts, in the order of the clusters' sorted labels.

        Returns:
            What the `fit` of a trial's model gives.
        """
        estimates, analysis = self._fit._estimates, self._fit._inference.analysis
        rows, problem, (estimator, test) = estimates.rows, estimates.engine.problem, resolve(analysis)
        outcomes = jnp.asarray(outcomes) if is_traced(outcomes) else np.asarray(outcomes)
        if outcomes.shape != rows.outcome.shape:
            raise SwjaxError(
                f"This fit used {len(rows.outcome):,} rows, but the outcomes have the shape {outcomes.shape}. Give one "
                "for each row. For many sets of outcomes, use jax.vmap."
            )
        if not is_traced(outcomes):
            if not np.isfinite(outcomes).all():
                raise SwjaxError("Every outcome must be finite. To leave rows out, drop them and call swjax.fit again.")
            check_outcome_range("These are", outcomes * rows.to_mean, problem.estimator.family)
        decision = Decision(estimator.error, estimates.terms.sized(test, None))
        weight, dtype = decision.checked_weight(weight, estimates.engine.clusters), jnp.result_type(outcomes, float)
        arrays = in_precision((problem, rows._replace(outcome=None), self._settings), dtype)
        found = _refit_kernel(decision, *arrays, jnp.asarray(outcomes, dtype), jnp.asarray(weight, dtype))
        return found.having(
            coefficients=found.coefficients + (estimates.level * estimates.terms.constant).astype(dtype)
        )
