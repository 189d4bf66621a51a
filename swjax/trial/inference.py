"""The Wald test that an analysis makes of a trial of a given shape."""

from typing import Any, NamedTuple

from ..core.fitting.sandwich import VARIANCES
from ..core.planning.wald import critical_value
from ..support.errors import SwjaxError, check_choice
from .analysis import ESTIMATED_DOF, Analysis
from .analysis import Dof as Dof
from .design import Design

METHODS = ("maqls", "qls")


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
        rule = f" ({self.rule})" if self.rule else ""
        dof = f"{self.dof:.3g}" if self.rule.lower() in ESTIMATED_DOF and self.dof < 1000 else f"{self.dof or 0:g}"  # type: ignore[operator]
        kind = "z test" if self.dof is None else f"t test on {dof} degrees of freedom{rule}"
        return f"two-sided {kind}, alpha = {self.alpha:g}"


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


def wald_test(alpha: float, test: Any, dof: Any, *, clusters: int, periods: int, parameters: int) -> WaldTest:
    analysis = Analysis(alpha=alpha, test=test, dof=dof)
    return planned_test(analysis, clusters=clusters, periods=periods, parameters=parameters)


def measured_periods(design: Design) -> int:
    return int(design.measured.any(axis=0).sum())


def design_test(design: Design, alpha: float, test: str, dof: Dof, clusters: int | None = None) -> WaldTest:
    """The test for a design, or for one like it with another number of clusters."""
    periods = measured_periods(design)
    clusters = design.clusters if clusters is None else clusters
    return wald_test(alpha, test, dof, clusters=clusters, periods=periods, parameters=periods + 1)


def variance_index(variance: str) -> int:
    check_choice("variance", variance, VARIANCES)
    return VARIANCES.index(variance)
