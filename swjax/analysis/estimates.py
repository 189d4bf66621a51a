"""What a fit estimates, in the user's units, whichever test is then chosen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core.fitting.sandwich import VARIANCES, dof_index, jackknife_errors, named_errors
from ..core.fitting.solution import Solution
from ..core.fitting.status import Status
from ..core.hypothesis_tests.wald import critical_value
from ..core.model.structures import Structure
from ..support.bridge import numpy_kernel
from ..support.errors import SwjaxError, warn
from ..trial.analysis import ESTIMATED_DOF, Analysis
from ..trial.correlations import CORRELATIONS, Correlation
from ..trial.inference import WaldTest, estimator_for, planned_test
from .components import has_negative_variance, is_nonnegative
from .contrast import Contrast, contrast_row, wald_contrast
from .engine import Engine, Refits, estimates_correlation
from .terms import Terms

SOME_RELIANCE = 1e-6

_jackknife_errors = numpy_kernel(jackknife_errors, work="small")


def wald_test(analysis: Analysis, terms: Terms, estimated_dof: float | None) -> WaldTest:
    clusters, periods = terms.schedule.shape
    return planned_test(
        analysis, clusters=clusters, periods=periods, parameters=len(terms.labels), estimated_dof=estimated_dof
    )


@dataclass(frozen=True, eq=False)
class Estimates:
    engine: Engine
    terms: Terms
    level: float
    """What the engine's linear predictor leaves out."""
    time_unit: float | None
    """The typical gap between periods, when their true times were given."""
    means_alone: int | None
    """The number of rows, if they are means without SDs and the dispersion is estimated from them."""

    @property
    def structure(self) -> Structure:
        return self.engine.estimator.structure

    @cached_property
    def solution(self) -> Solution:
        found: Any = self.engine.solution()
        if self.means_alone is not None:  # Only the rows, and not their people, have residuals.
            groups, parameters = self.engine.groups, len(self.terms.labels)
            people = np.broadcast_to(groups.counts, groups.mean.shape).sum()
            scale = (people - parameters) / max(self.means_alone - parameters, 1)
            covariances = np.concatenate([found.covariances[:1] * scale, found.covariances[1:]])
            found = found._replace(dispersion=found.dispersion * scale, covariances=covariances)
        return found._replace(coefficients=found.coefficients + self.level * self.terms.constant)

    @property
    def converged(self) -> bool:
        return bool(self.solution.status <= Status.BOUNDARY)

    @cached_property
    def without_negatives(self) -> Self:
        """The fit under `nonnegative=True`."""
        values = np.asarray(self.solution.correlation)
        if (values >= 0).all() and not has_negative_variance(self.structure, values):
            return self
        return replace(self, engine=self.engine.with_estimator(nonnegative=True))

    def for_analysis(self, analysis: Analysis) -> Self:
        """Kenward and Roger's rule is part of the estimator, since it changes the model-based covariance."""
        method = estimator_for(analysis, self.structure, self.engine.estimator.family).method
        same = method == self.engine.estimator.method
        return self if same else replace(self, engine=self.engine.with_estimator(method=method))

    @property
    def mixed_model(self) -> dict[str, Any]:
        """What REML gives beside the correlations, and None for each under another method."""
        solution: Any = self.solution
        if solution.components is None:
            return {"variance_components": None, "log_likelihood": None}
        components = {name: float(value) for name, value in solution.components.items()}
        return {"variance_components": components, "log_likelihood": float(solution.log_likelihood)}

    def contrast(self, weights: np.ndarray, analysis: Analysis) -> Contrast:
        """By the Wald test, even if the analysis has the randomisation test."""
        covariances, dof = np.asarray(self.solution.covariances), None
        errors: Any = np.sqrt(np.maximum(covariances @ weights @ weights, 0))
        if analysis.dof in ESTIMATED_DOF:
            dof = float(self._dof(weights)[dof_index(analysis.variance)])
        effect, error = float(weights @ self.solution.coefficients), float(named_errors(errors)[analysis.variance])
        return wald_contrast(effect, error, analysis.variance, wald_test(analysis, self.terms, dof))

    def _dof(self, weights: np.ndarray) -> Any:
        solution: Any = self.solution
        if np.count_nonzero(weights) == 1:
            return solution.coefficient_dof[:, np.flatnonzero(weights)[0]]
        return self._solution_for(weights).effect_dof

    def _solution_for(self, weights: np.ndarray) -> Solution:
        return self.solution if np.array_equal(weights, self.terms.contrast) else self.engine.solution_for(weights)

    def reliance(self, weights: np.ndarray) -> float:
        """The share of a contrast's variance that rests on clusters of leverage 1."""
        if np.max(self.solution.reliance) < SOME_RELIANCE:
            return 0.0
        return float(np.sum(np.asarray(self._solution_for(weights).effect_reliance)))

    def coefficient_table(self, analysis: Analysis) -> pd.DataFrame:
        rows = [contrast_row(self.contrast(weights, analysis)) for weights in np.eye(len(self.terms.labels))]
        return pd.DataFrame(rows, self.terms.labels).rename(columns={"effect": "estimate"})

    @property
    def standard_errors(self) -> pd.DataFrame:
        variances = np.diagonal(self.solution.covariances, axis1=1, axis2=2)
        return pd.DataFrame(np.sqrt(variances).T, self.terms.labels, list(VARIANCES))

    def covariance(self, variance: str) -> np.ndarray:
        named = dict(zip(VARIANCES, np.asarray(self.solution.covariances), strict=True))
        if variance != "average":
            return named[variance]
        pooled, errors = named["bc1"] + named["bc2"], named_errors(self.standard_errors.to_numpy().T)["average"]
        scale = errors / np.sqrt(np.maximum(np.diag(pooled), np.finfo(float).tiny))
        return pooled * np.outer(scale, scale)

    def per_unit_time(self, parameters: Any) -> np.ndarray:
        parameters = np.array(parameters)
        if self.time_unit is not None and self.structure.decay_rates:
            parameters[..., -1] **= 1 / self.time_unit
        return parameters

    @property
    def correlation(self) -> Correlation:
        return CORRELATIONS[self.structure.name](*self.per_unit_time(self.solution.correlation))

    def correlation_intervals(self, alpha: float, *, exact: bool = False) -> pd.DataFrame:
        names, estimates = list(self.structure.parameters), self.per_unit_time(self.solution.correlation)
        clusters = len(self.terms.schedule)
        found, attempted = Refits(np.tile(self.solution.correlation, (clusters, 1)), clusters)
        if estimates_correlation(self.engine.estimator):
            found, attempted = self.engine.refit(clusters) if exact else self.engine.refits
        if len(found) < 2:
            raise SwjaxError("The jackknife failed: the model cannot be fitted without each cluster.")
        if len(found) < attempted:
            warn(f"{attempted - len(found)} of {attempted} jackknife refits failed; the intervals use the others.")
        errors = _jackknife_errors(self.per_unit_time(found) - estimates)
        half = critical_value(alpha, len(found) - 1) * errors
        lowest = [0 if is_nonnegative(self.engine.estimator, name) else -1 for name in names]
        ends = {"lower": np.maximum(estimates - half, lowest), "upper": np.minimum(estimates + half, 1)}
        return pd.DataFrame({"estimate": estimates, "standard_error": errors, **ends, "refits": len(found)}, names)
