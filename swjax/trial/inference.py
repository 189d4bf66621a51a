"""The Wald test that a trial will use, and the estimator behind it."""

from typing import Any, NamedTuple

from ..core.fitting.sandwich import VARIANCES
from ..core.planning.wald import critical_value
from ..support.checks import PROBABILITY, Range, check_number
from ..support.errors import SwjaxError, check_choice, warn
from .design import Design

Dof = float | str | None

METHODS = ("maqls", "qls")
_DOF_RANGE = Range(0, 1e7, includes_high=True, meaning='For endless degrees of freedom use test="z".')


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
        kind = "z test" if self.dof is None else f"t test on {self.dof:g} degrees of freedom{rule}"
        return f"two-sided {kind}, alpha = {self.alpha:g}"


def spent_dof(dof: str | None, periods: int, parameters: int) -> tuple[str, int]:
    """A rule's name, and how many degrees of freedom it takes from the number of clusters."""
    rules = {"I - 2": 2, "I - (T + 1)": periods + 1, "I - p": parameters}
    spellings = {rule.replace(" ", "").lower(): rule for rule in rules} | {"i-t-1": "I - (T + 1)"}
    rule = spellings.get(("I-2" if dof is None else dof).replace(" ", "").lower())
    if rule is None:
        raise SwjaxError(f"dof must be a number, or one of the rules {', '.join(map(repr, rules))}; not {dof!r}.")
    return rule, rules[rule]


def wald_test(alpha: float, test: str, dof: Dof, *, clusters: int, periods: int, parameters: int) -> WaldTest:
    alpha = check_number("alpha", alpha, PROBABILITY)
    check_choice("test", test, ("t", "z"))
    if test == "z":
        if dof is not None:
            warn("The z test has no degrees of freedom, so dof= is ignored.")
        return WaldTest(alpha, None)
    if dof is not None and not isinstance(dof, str):
        number = check_number("dof (the degrees of freedom)", dof, _DOF_RANGE)
        return WaldTest(alpha, int(number) if number.is_integer() else number)
    rule, spent = spent_dof(dof, periods, parameters)
    if clusters <= spent:
        raise SwjaxError(
            f"The t test has no degrees of freedom: {rule} is {clusters - spent} with {clusters} clusters. "
            f"Use at least {spent + 1} clusters, another dof=, or the z test."
        )
    return WaldTest(alpha, clusters - spent, rule)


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
