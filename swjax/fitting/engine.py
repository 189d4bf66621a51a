"""Running the core on one data set, and again without each cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..core.covariance.random_terms import Nesting
from ..core.covariance.structures import INDEPENDENCE
from ..core.data.groups import Groups
from ..core.inference.randomisation import CellScores, cell_scores, without_varying_effect
from ..core.means.families import Family
from ..core.means.mean_model import MeanModel
from ..core.numerics.lanes import select
from ..core.solvers.iteration import MAX_ITERATIONS, begin, default_tolerance, ended, starting_estimate
from ..core.solvers.problem import Equations, Estimate, Problem, State, Status
from ..core.solvers.solution import Solution, conclude
from ..core.solvers.solver import METHODS, fixed_point
from ..messages.errors import NoEstimateError
from ..runtime.batches import in_batches, worker_threads
from ..runtime.bridge import Work, numpy_kernel
from ..trial.outcomes import find_family

_SMALL_WORK = 6e6
_JACKKNIFE_WORK = 4e8
_JACKKNIFE_SETS = 20
_JACKKNIFE_TOLERANCE = 1e-5
_EARLY_PASSES = 6  # Enough to find the correlation roughly, before an iteration without a root starts to wander.


def _iterate(problem: Problem, start: Estimate, fresh: Array, *settings: Array) -> State:
    """One compilation serves both a fit that starts afresh, and a refit that starts from another."""
    return fixed_point(problem, select(fresh, starting_estimate(problem), start), *settings)


def _unfitted(problem: Problem) -> State:
    return ended(problem, begin(problem, starting_estimate(problem)))


def estimates_correlation(estimator: Equations) -> bool:
    """Whether any parameter of the correlation is free."""
    return bool(estimator.structure.parameters) and (estimator.fixed is None or bool(np.isnan(estimator.fixed).any()))


class Refits(NamedTuple):
    correlations: np.ndarray
    """One row for each refit that converged."""
    attempted: int
    """Fewer than the clusters when sets of clusters were left out together."""


@dataclass(frozen=True, eq=False)
class Engine:
    estimator: Equations
    groups: Groups
    mean: MeanModel
    max_iterations: int
    nesting: Nesting | None = None

    def with_mean(self, **fields: Any) -> Self:
        return replace(self, mean=self.mean._replace(**fields))

    def with_estimator(self, **fields: Any) -> Self:
        return replace(self, estimator=replace(self.estimator, **fields))

    def under_independence(self, family: Family) -> Self:
        ordinary = self.with_estimator(structure=INDEPENDENCE, family=family, method=METHODS["qls"], fixed=None)
        return replace(ordinary, max_iterations=MAX_ITERATIONS, nesting=None)

    @property
    def clusters(self) -> int:
        """The others of the groups are padding."""
        return int(np.count_nonzero(self.groups.weight))

    @cached_property
    def _jackknife_work(self) -> float:
        """Roughly the multiplications in one pass without each cluster in turn."""
        clusters, parameters = len(self.groups.weight), len(self.mean.contrast)
        return clusters * (self.groups.mean.size * parameters + len(self.groups.cluster) * parameters**3)

    @property
    def _work(self) -> Work:
        return "small" if self._jackknife_work < _SMALL_WORK else "ordinary"

    @property
    def problem(self) -> Problem:
        return Problem(self.estimator, self.groups, self.mean, self.nesting)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A function of the core, with the problem as its first argument."""
        return numpy_kernel(function, work=self._work)(self.problem, *arguments)

    def run(self, start: Estimate | None = None, tolerance: float | None = None) -> State:
        tolerance = tolerance or default_tolerance(self.groups.mean)
        return self.call(_iterate, start or self._blank.estimate, start is None, tolerance, self.max_iterations)

    @cached_property
    def _blank(self) -> State:
        """Zeros in the shapes of a state."""
        with jax.enable_x64(True):
            return jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), jax.eval_shape(_unfitted, self.problem))

    @cached_property
    def state(self) -> State:
        return self.run()

    def finds_separation(self) -> bool:
        """The core looks at one column at a time. Ordinary regression, by running away, tries them together."""
        family = self.estimator.family
        if family.continuous or (self.mean.columns.shape[-1] == 1 and self.mean.time_basis is None):
            return False
        return bool(self.under_independence(find_family(family.name, None)).state.status == Status.SEPARATION)

    def null_scores(self, coefficients: np.ndarray) -> CellScores:
        """Of the fit without treatment, with these coefficients of the treatment columns in its offset.

        Any estimate keeps a randomisation test exact, if it does not depend on the allocation. So each starts afresh.
        """
        columns: Any = self.mean.columns
        offset = self.mean.offset + columns[..., : len(coefficients)] @ coefficients
        # Columns of zeros drop out of a fit, and let it share the compilation of the full one.
        null = self.with_mean(columns=columns * (np.arange(columns.shape[3]) >= len(coefficients)), offset=offset)
        null = replace(null, estimator=without_varying_effect(null.problem).estimator)
        estimate, status = null.state.estimate, Status(int(null.state.status))
        if (
            status > Status.BOUNDARY
        ):  # Under a wrong effect the equations may have no root. Ordinary regression has one.
            ordinary = null.under_independence(self.estimator.family).state
            estimate = replace(null, max_iterations=_EARLY_PASSES).state.estimate._replace(
                theta=ordinary.estimate.theta
            )
            if ordinary.status > Status.BOUNDARY or not np.isfinite(estimate.gamma).all():
                raise NoEstimateError(
                    f"The test needs the fit without the treatment, which failed. {status.message} {status.remedy}"
                )
        scores = null.call(cell_scores, estimate)
        return scores._replace(**{name: getattr(scores, name)[: self.clusters] for name in scores._fields[:3]})

    def solution(self) -> Solution:
        with worker_threads(1) as pool:
            if self._work == "small":  # Such a fit is all compilation, so both parts compile at once.
                pool.submit(self.call, conclude, self._blank)
            return self.call(conclude, self.state)

    def solution_for(self, contrast: np.ndarray) -> Solution:
        """The same fit, with another contrast as its effect."""
        return self.with_mean(contrast=contrast).call(conclude, self.state)

    @cached_property
    def refits(self) -> Refits:
        """Without each cluster, or, where that would take minutes, without each of 20 sets of clusters."""
        return self.refit(
            self.clusters if self._jackknife_work < _JACKKNIFE_WORK else min(self.clusters, _JACKKNIFE_SETS)
        )

    def refit(self, sets: int) -> Refits:
        with jax.enable_x64(True):
            groups, mean = jax.device_put((self.groups, self.mean))
        membership, start = np.arange(len(groups.weight)) % sets, self.state.estimate

        def without(left_out: int) -> State:
            weight: Any = (membership != left_out) * self.groups.weight
            return replace(self, groups=groups._replace(weight=weight), mean=mean).run(start, _JACKKNIFE_TOLERANCE)

        states = in_batches(without, range(sets), "jackknife refits", threads=1 if groups.mean.size > 2e5 else None)
        found = [self.call(Problem.reported, state.estimate) for state in states if state.status <= Status.BOUNDARY]
        return Refits(np.reshape(found, (len(found), len(start.gamma))), sets)
