"""A fitted trial."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.fitting.sandwich import VARIANCES, jackknife_errors
from ..core.fitting.solution import Solution
from ..core.fitting.status import Status
from ..core.planning.wald import critical_value, p_value
from ..support.bridge import numpy_kernel
from ..support.errors import SwjaxError, warn
from ..support.report import Result
from ..trial.correlations import CORRELATIONS, Correlation
from ..trial.inference import Dof, WaldTest, variance_index, wald_test
from ..trial.outcomes import RATIO_NAMES
from .engine import Engine, Refits
from .summary import fit_report

_p_values = numpy_kernel(p_value, work="small")
_jackknife_errors = numpy_kernel(jackknife_errors, work="small")


class DataRead(NamedTuple):
    clusters: int
    periods: int
    people: int
    observations: int
    rows_read: int
    rows_dropped: dict[str, int]
    """By reason."""


class Choices(NamedTuple):
    variance: str
    test: str
    dof: Dof
    alpha: float


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    data: DataRead
    warnings: tuple[str, ...]
    _labels: list[Any]
    _solution: Solution
    _engine: Engine
    _time_unit: float | None
    """The typical gap between periods, when their true times were given."""
    _choices: Choices
    _wald: WaldTest

    @property
    def effect(self) -> float:
        return float(self._solution.effect)

    @property
    def coefficients(self) -> pd.Series:
        """Period effects under their own labels, then "treatment", then the covariates."""
        return pd.Series(self._solution.coefficients, self._labels, name="estimate")

    @property
    def standard_errors(self) -> pd.DataFrame:
        variances = np.diagonal(self._solution.covariances, axis1=1, axis2=2)
        return pd.DataFrame(np.sqrt(variances).T, self._labels, list(VARIANCES))

    def covariance(self, variance: str | None = None) -> pd.DataFrame:
        index = variance_index(variance or self.variance)
        return pd.DataFrame(self._solution.covariances[index], self._labels, self._labels)

    @property
    def correlation(self) -> Correlation:
        """The second-stage estimate, ready for a `Trial`."""
        return CORRELATIONS[self._engine.model.structure.name](*self._per_unit_time(self._solution.correlation))

    @property
    def first_stage(self) -> dict[str, float]:
        values = self._per_unit_time(self._solution.first_stage).tolist()
        return dict(zip(self._engine.model.structure.parameters, values, strict=True))

    def _per_unit_time(self, parameters: Any) -> np.ndarray:
        parameters = np.array(parameters)
        if self._time_unit is not None and self._engine.model.structure.decay_rates:
            parameters[..., -1] **= 1 / self._time_unit
        return parameters

    @property
    def dispersion(self) -> float:
        return float(self._solution.dispersion)

    @property
    def method(self) -> str:
        return "maqls" if self._engine.adjust else "qls"

    @property
    def converged(self) -> bool:
        return bool(self._solution.status <= Status.BOUNDARY)

    @property
    def on_boundary(self) -> bool:
        return bool(self._solution.status == Status.BOUNDARY)

    @property
    def variance(self) -> str:
        """The name of the variance behind `standard_error`, `interval` and `p_value`."""
        return self._choices.variance

    @property
    def dof(self) -> float | None:
        return self._wald.dof

    @property
    def standard_error(self) -> float:
        return float(self._solution.effect_errors[variance_index(self.variance)])

    @property
    def interval(self) -> tuple[float, float]:
        half = self._wald.critical * self.standard_error
        return self.effect - half, self.effect + half

    @property
    def p_value(self) -> float:
        return float(self.to_frame()["p_value"].iloc[self.data.periods])

    @property
    def ratio(self) -> dict[str, Any] | None:
        """The odds, risk or rate ratio with its interval, where the link gives one."""
        family = self._engine.model.family
        name = RATIO_NAMES.get((family.name, family.link_name))
        if name is None:
            return None
        estimate, *interval = np.exp([self.effect, *self.interval]).tolist()
        return {"name": name, "estimate": estimate, "interval": interval}

    def using(
        self,
        *,
        variance: str | None = None,
        test: str | None = None,
        dof: Dof = None,
        alpha: float | None = None,
    ) -> "Fit":
        """The same fit with another variance or test. What is not given stays as it is."""
        given = {"variance": variance, "test": test, "dof": dof, "alpha": alpha}
        if all(value is None for value in given.values()):
            return self
        choices = self._choices._replace(dof=None) if test == "z" or self._choices.test == "z" else self._choices
        choices = choices._replace(**{name: value for name, value in given.items() if value is not None})  # type: ignore[arg-type]
        check_variance(choices.variance, self._solution, self.data.periods)
        return replace(self, _choices=choices, _wald=chosen_test(choices, self.data, len(self._labels)))

    def correlation_intervals(self, *, exact: bool = False) -> pd.DataFrame:
        """Leave-one-cluster-out jackknife intervals for the correlations.

        Where that would take minutes, 20 sets of clusters are left out in turn instead, unless `exact`.
        """
        names = list(self.correlation.parameters)
        estimates = np.array(list(self.correlation.parameters.values()))
        found, attempted = Refits(np.zeros((2, 0)), 2)
        if names:
            found, attempted = self._engine.refit(self.data.clusters) if exact else self._engine.refits
        if len(found) < 2:
            raise SwjaxError("The jackknife failed: the model cannot be fitted without each cluster.")
        if len(found) < attempted:
            warn(f"{attempted - len(found)} of {attempted} jackknife refits failed; the intervals use the others.")
        errors = _jackknife_errors(self._per_unit_time(found))
        half = critical_value(self._choices.alpha, len(found) - 1) * errors
        ends = {"lower": np.maximum(estimates - half, -1), "upper": np.minimum(estimates + half, 1)}
        return pd.DataFrame({"estimate": estimates, "standard_error": errors, **ends, "refits": len(found)}, names)

    def summary(self, *, jackknife: bool = True, **choices: Any) -> str:
        """The report. It takes the arguments of `using`."""
        return fit_report(self.using(**choices), jackknife)

    def to_frame(self) -> pd.DataFrame:
        """One row a coefficient, with its interval, its p-value and all five standard errors."""
        estimates, errors = self.coefficients, self.standard_errors
        error = errors[self.variance]
        half, dof = self._wald.critical * error, None if self.dof is None else float(self.dof)
        p = _p_values((estimates / error.clip(lower=np.finfo(float).tiny ** 0.25)).to_numpy(), dof)
        chosen = {
            "estimate": estimates,
            "standard_error": error,
            "lower": estimates - half,
            "upper": estimates + half,
        }
        return pd.DataFrame({**chosen, "p_value": p, **dict(errors.items())})

    def to_dict(self) -> dict[str, Any]:
        family, names = self._engine.model.family, list(map(str, self._labels))
        return {
            "effect": self.effect,
            "standard_error": self.standard_error,
            "interval": list(self.interval),
            "p_value": self.p_value,
            "ratio": self.ratio,
            "variance": self.variance,
            **self._wald.to_dict(),
            "coefficients": self.coefficients.set_axis(names).to_dict(),
            "standard_errors": self.standard_errors.set_axis(names).to_dict(),
            "correlation": self.correlation.to_dict(),
            "dispersion": self.dispersion,
            "method": self.method,
            "family": family.name,
            "link": family.link_name,
            "converged": self.converged,
            "on_boundary": self.on_boundary,
            "data": self.data._asdict(),
            "warnings": list(self.warnings),
        }


def chosen_test(choices: Choices, data: DataRead, parameters: int) -> WaldTest:
    variance_index(choices.variance)
    _, test, dof, alpha = choices
    return wald_test(alpha, test, dof, clusters=data.clusters, periods=data.periods, parameters=parameters)


def check_variance(variance: str, solution: Solution, periods: int) -> None:
    if variance != "mb" and solution.reliance[:, periods].sum() > 0.99:
        raise SwjaxError(
            "The effect rests on clusters of leverage 1, which leave no residuals for a sandwich variance. "
            "Use variance='mb', or more clusters."
        )
