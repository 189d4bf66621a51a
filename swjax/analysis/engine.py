"""Running the core on one data set, and again without each cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.fitting.iteration import MAX_ITERATIONS, State, default_tolerance, starting_estimate
from ..core.fitting.methods import METHODS
from ..core.fitting.problem import Estimate, Estimator, Memory, Problem
from ..core.fitting.solution import Solution, conclude
from ..core.fitting.solver import fixed_point
from ..core.fitting.status import Status
from ..core.model.families import GAUSSIAN, Family
from ..core.model.groups import Groups
from ..core.model.mean import constant_effect
from ..core.model.structures import INDEPENDENCE, Structure
from ..core.numerics.lanes import select
from ..support.bridge import Work, numpy_kernel, worker_threads
from ..trial.outcomes import find_family

_SMALL_WORK = 3e6
_JACKKNIFE_WORK = 4e8
_JACKKNIFE_SETS = 20
_JACKKNIFE_TOLERANCE = 1e-5


class Model(NamedTuple):
    structure: Structure
    family: Family


def _iterate(model: Model, groups: Groups, start: Estimate, fresh: Array, method: Any, *settings: Array) -> State:
    """One compilation serves both the fit, which starts afresh, and the jackknife, which starts from the fit."""
    problem = Problem(Estimator(*model, method), groups, constant_effect(groups.design))
    return fixed_point(problem, select(fresh, starting_estimate(problem), start), *settings)


def _conclude(model: Model, groups: Groups, state: State, estimate_dispersion: Array, zeta: Array) -> Solution:
    estimator = Estimator(*model, METHODS["qls"], estimate_dispersion=estimate_dispersion, zeta=zeta)
    return conclude(Problem(estimator, groups, constant_effect(groups.design)), state)


class Refits(NamedTuple):
    correlations: np.ndarray
    """One row for each refit that converged."""
    attempted: int
    """Fewer than the clusters when sets of clusters were left out together."""


@dataclass(frozen=True, eq=False)
class Engine:
    model: Model
    groups: Groups
    adjust: bool
    max_iterations: int

    @cached_property
    def _jackknife_work(self) -> float:
        """Roughly the multiplications in one pass without each cluster in turn."""
        clusters, (periods, columns) = len(self.groups.weight), self.groups.design.shape[2:]
        parameters = periods + columns
        return clusters * (self.groups.mean.size * parameters + len(self.groups.cluster) * parameters**3)

    @property
    def _work(self) -> Work:
        return "small" if self._jackknife_work < _SMALL_WORK else "ordinary"

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return numpy_kernel(function, static=1, work=self._work)(self.model, *arguments)

    def _run(self, groups: Groups, start: Any, fresh: bool, tolerance: float) -> State:
        return self._call(
            _iterate, groups, start, fresh, METHODS["maqls" if self.adjust else "qls"], tolerance, self.max_iterations
        )

    @property
    def _blank(self) -> State:
        rates, count = np.zeros(len(self.model.structure.parameters)), np.zeros((), np.int32)
        estimate = Estimate._make([np.zeros(sum(self.groups.design.shape[2:])), rates, rates, np.zeros(())])
        return State._make([estimate, Memory._make([rates, rates, rates, None]), count, count])

    @cached_property
    def state(self) -> State:
        return self._run(self.groups, self._blank.estimate, True, default_tolerance(self.groups.mean))

    def finds_separation(self) -> bool:
        """The core looks at one column at a time. Ordinary regression, by running away, tries them together."""
        if self.model.family == GAUSSIAN or self.groups.design.shape[-1] == 1:
            return False
        ordinary = Model(INDEPENDENCE, find_family(self.model.family.name, None))
        return bool(Engine(ordinary, self.groups, False, MAX_ITERATIONS).state.status == Status.SEPARATION)

    def solution(self, estimate_dispersion: bool, zeta: float) -> Solution:
        def concluded(state: State) -> Solution:
            return self._call(_conclude, self.groups, state, estimate_dispersion, zeta)

        with worker_threads(1) as pool:
            if self._work == "small":  # Such a fit is all compilation, so both parts compile at once.
                pool.submit(concluded, self._blank)
            return concluded(self.state)

    @cached_property
    def refits(self) -> Refits:
        """Without each cluster, or, where that would take minutes, without each of 20 sets of clusters."""
        clusters = len(self.groups.weight)
        return self.refit(clusters if self._jackknife_work < _JACKKNIFE_WORK else min(clusters, _JACKKNIFE_SETS))

    def refit(self, sets: int) -> Refits:
        with jax.enable_x64(True):
            groups = jax.tree.map(jnp.asarray, self.groups)
        membership, start = np.arange(len(groups.weight)) % sets, self.state.estimate

        def without(left_out: int) -> State:
            weight: Any = (membership != left_out).astype(float)
            return self._run(groups._replace(weight=weight), start, False, _JACKKNIFE_TOLERANCE)

        with worker_threads(most=1 if groups.mean.size > 2e5 else None) as pool:
            states = list(pool.map(without, range(sets)))
        found = [state.estimate.gamma for state in states if state.status <= Status.BOUNDARY]
        return Refits(np.reshape(found, (len(found), len(start.gamma))), sets)
