"""Tests of several contrasts at once, and the effect of each of several treatments."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from ..core.inference.wald import joint_test
from ..core.solvers.problem import Problem, State
from ..core.solvers.sandwich import MODEL_BASED
from ..hypothesis_tests.wald import above_zero
from ..trial.analysis import Analysis, resolve
from .estimates import Contrast, Estimates, contrast_row, p_text


class JointTest(NamedTuple):
    statistic: float
    dof: tuple[int, float]
    p_value: float

    def __str__(self) -> str:
        dof = f"{self.dof[0]} and {self.dof[1]:.3g} degrees of freedom"
        return f"F = {self.statistic:.3g} on {dof}, {p_text(self.p_value)}"

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"dof": [each if each < math.inf else None for each in self.dof]}


def joint_test_of(estimates: Estimates, contrasts: np.ndarray) -> JointTest:
    """That all of them are 0."""
    statistic, dof = map(float, estimates.engine.call(joint_test, estimates.engine.state.estimate, contrasts))
    return JointTest(statistic, (len(contrasts), dof), above_zero(special.fdtrc(len(contrasts), dof, statistic)))


def _moments(problem: Problem, state: State, contrasts: Array) -> tuple[Array, Array]:
    found = problem.solver.conclude(problem, state, problem.information_at(state.estimate), whole=True)
    assert found.likelihood and found.likelihood.joint_moments
    return found.likelihood.joint_moments(contrasts)


def _kenward_roger(count: int, first: float, second: float) -> tuple[float, float]:
    """The factor for Wald's F and its degrees of freedom, from A1 and A2 of Kenward and Roger (1997)."""
    b, g = (first + 6 * second) / (2 * count), ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
    c1, c2, c3 = np.array([g, count - g, count + 2 - g]) * b / (3 * count + 2 * (1 - g))
    mean = 1 / (1 - second / count)
    dof = 4 + (count + 2) / ((1 + c1) / ((1 - c2) ** 2 * (1 - c3)) / mean**2 - 1)
    return dof / (mean * (dof - 2)), dof


def _model_based_test(estimates: Estimates, contrasts: np.ndarray, analysis: Analysis) -> JointTest:
    """Satterthwaite's rule joins the t tests of the principal contrasts, as in Fai and Cornelius (1996)."""
    estimator, count = resolve(analysis).estimator, len(contrasts)
    axes = np.linalg.eigh(contrasts @ estimates.covariance(MODEL_BASED) @ contrasts.T)[1].T @ contrasts
    parts = [estimates.contrast(estimates.linear(axis), analysis) for axis in axes]
    statistic = float(np.mean([(each.effect / each.standard_error) ** 2 for each in parts]))
    dofs = np.array([each.dof or math.inf for each in parts])
    if np.isinf(dofs).all():
        return JointTest(statistic, (count, math.inf), above_zero(special.chdtrc(count, count * statistic)))
    dof = 2.0 if np.min(dofs) <= 2 else 2 + 1 / float(np.mean(1 / (dofs - 2)))
    if estimator.adjusts_error:
        factor, adjusted = _kenward_roger(count, *estimates.engine.call(_moments, estimates.engine.state, contrasts))
        statistic, dof = (float(factor * statistic), float(adjusted)) if min(factor, adjusted) > 0 else (statistic, dof)
    return JointTest(statistic, (count, dof), above_zero(special.fdtrc(count, dof, statistic)))


def treatment_effects(estimates: Estimates, analysis: Analysis) -> dict[str, Contrast]:
    terms = estimates.terms
    contrasts = {name: estimates.linear(terms.weighing(own)) for name, own in terms.mean.by_treatment.items()}
    return {name: estimates.contrast(each, analysis) for name, each in contrasts.items()}


def treatments_test(estimates: Estimates, analysis: Analysis) -> JointTest:
    """That no treatment has an effect."""
    contrasts = np.array([*map(estimates.terms.weighing, estimates.terms.mean.by_treatment.values())])
    if resolve(analysis).estimator.trusts_model:
        return _model_based_test(estimates, contrasts, analysis)
    return joint_test_of(estimates, contrasts)


def treatments_record(estimates: Estimates, analysis: Analysis) -> dict[str, Any]:
    """For `Fit.to_dict`, if there are several."""
    if not estimates.terms.treatments.several:
        return {}
    effects = {name: contrast_row(each) for name, each in treatment_effects(estimates, analysis).items()}
    return {"treatments": effects, "joint_test": treatments_test(estimates, analysis).to_dict()}
