"""The estimator and the Wald test that an analysis stands for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.fitting.methods import METHODS
from ..core.fitting.problem import Equations
from ..core.fitting.solver import fixed_values
from ..core.hypothesis_tests.wald import critical_value
from ..core.model.families import GAUSSIAN, Family
from ..core.model.structures import Structure
from ..support.errors import SwjaxError
from .analysis import ESTIMATED_DOF, Analysis
from .correlations import structure_title
from .design import Design
from .mean_terms import MeanTerms


class WaldTest(NamedTuple):
    alpha: float
    dof: float | None
    """None for the z test."""
    rule: str = ""
    """How the degrees of freedom were found, if by a rule."""

    @property
    def name(self) -> str:
        return "z" if self.dof is None else "t"

    @property
    def critical(self) -> float:
        return critical_value(self.alpha, self.dof)

    def to_dict(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "test": self.name, "dof": self.dof}

    def __str__(self) -> str:
        if self.dof is None:
            return f"two-sided z test, alpha = {self.alpha:g}"
        rule = f" ({self.rule})" if self.rule else ""
        dof = f"{self.dof:.3g}" if self.rule.lower() in ESTIMATED_DOF and self.dof < 999 else f"{self.dof:g}"
        return f"two-sided t test on {dof} degrees of freedom{rule}, alpha = {self.alpha:g}"


def estimator_for(analysis: Analysis, structure: Structure, family: Family, **settings: Any) -> Equations:
    """The analysis as the core takes it. `settings` are further fields of `Equations`."""
    if analysis.method == "reml" and family != GAUSSIAN:
        raise SwjaxError(
            f"REML is for continuous outcomes, and this one is {family.name}. Use method='maqls', which fits a "
            "marginal model to any family."
        )
    _check_fixed(analysis, structure)
    fixed = fixed_values(structure, analysis.fixed)
    held = None if fixed is None else np.array(fixed)
    method = METHODS[analysis.method]
    if analysis.dof == "kenward-roger":
        _check_linear(analysis, structure)
        method = replace(method, options=True)
    return Equations(structure, family, method, analysis.nonnegative, held, **settings)


def _check_linear(analysis: Analysis, structure: Structure) -> None:
    rates = structure.parameters[len(structure.parameters) - structure.decay_rates :]
    if not set(rates) <= set(analysis.fixed or ()):
        raise SwjaxError(
            "The Kenward-Roger rule needs a covariance that is linear in its parameters, and "
            f"{structure_title(structure)} is not linear in rho. Use dof='satterthwaite', or hold rho with fixed=."
        )


def _check_fixed(analysis: Analysis, structure: Structure) -> None:
    fixed, title = analysis.fixed or {}, structure_title(structure)
    for name, value in fixed.items():
        if name not in structure.parameters:
            raise SwjaxError(
                f"fixed= gives {name}, but the working structure, {title}, has "
                f"{' and '.join(structure.parameters) or 'no parameters'}. Change fixed=, or the structure."
            )
        if abs(value) == 1 and (name != "rho" or structure.decay_limit < 1):
            raise SwjaxError(f"Under {title}, {name} cannot be fixed at {value:g}. Keep it between -1 and 1.")
    for positions in structure.ordered if analysis.nonnegative or analysis.method == "reml" else ():
        lower, higher = (structure.parameters[position] for position in positions)
        if fixed.get(lower, -1) > fixed.get(higher, 1):
            raise SwjaxError(
                f"{lower} is fixed above {higher}, which makes a variance component negative, and this analysis "
                f"allows none. Fix {lower} at {higher} or less."
            )


def spent_dof(dof: str | None, periods: int, parameters: int) -> tuple[str, int]:
    """A counting rule's name, and how many degrees of freedom it takes from the number of clusters."""
    rules = {"I-2": ("I - 2", 2), "I-(T+1)": ("I - (T + 1)", periods + 1), "I-p": ("I - p", parameters)}
    return rules[dof or "I-2"]


def planned_test(
    analysis: Analysis, *, clusters: int, periods: int, parameters: int, estimated_dof: float | None = None
) -> WaldTest:
    """`estimated_dof` is needed under Satterthwaite's and Kenward and Roger's rules.

    For a randomisation test, this is the t test that approximates it.
    """
    alpha, dof = analysis.alpha, analysis.dof
    if analysis.test == "z":
        return WaldTest(alpha, None)
    if not isinstance(dof, str | None):
        return WaldTest(alpha, dof)
    if dof in ESTIMATED_DOF:
        assert estimated_dof is not None and dof is not None
        return WaldTest(alpha, float(estimated_dof), dof.title())
    rule, spent = spent_dof(dof, periods, parameters)
    if clusters <= spent:
        raise SwjaxError(
            f"The t test has no degrees of freedom: {rule} is {clusters - spent} with {clusters} clusters. "
            f"Use at least {spent + 1} clusters, another dof=, or the z test."
        )
    return WaldTest(alpha, clusters - spent, rule)


def measured_periods(design: Design) -> int:
    return int(design.measured.any(axis=0).sum())


def counted_terms(design: Design, terms: MeanTerms) -> dict[str, int]:
    """The numbers of periods and of parameters that the rules for degrees of freedom count."""
    periods = measured_periods(design)
    time = periods if terms.time_basis is None else terms.time_parameters
    return {"periods": periods, "parameters": time + len(terms.weights)}
