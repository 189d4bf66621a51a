"""Correlation structures with their values. `tau` is always the within-period ICC."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal, Self, TypeVar

from ..core.covariance import structures
from ..core.covariance.random_terms import RandomTerms
from ..core.covariance.structures import STRUCTURES, Structure
from ..messages.errors import CLOSED_CORRELATION, CORRELATION, Range, SwjaxError, check_choice, check_number
from ..messages.report import assignments
from ..model.truth import autocorrelations, laid_over, without_autocorrelations

Kind = TypeVar("Kind", bound="Correlation")


@dataclass(frozen=True)
class Correlation:
    _structure: ClassVar[Structure]
    _autocorrelations: ClassVar[dict[str, float]] = {}
    """Any `cac` and `iac` that were given, and so stay as they are while tau moves. An instance has its own."""

    def __post_init__(self) -> None:
        for name, allowed in self._ranges.items():
            object.__setattr__(self, name, check_number(name, getattr(self, name), allowed))

    @property
    def structure(self) -> Structure:
        """The structure as `swjax.core` knows it."""
        return self._structure

    @property
    def parameters(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.structure.parameters}

    @property
    def inputs(self) -> dict[str, float]:
        """The parameters in the terms in which they were given, with `cac` and `iac` in their places."""
        given = {
            autocorrelations(self.structure)[name]: (name, value) for name, value in self._autocorrelations.items()
        }
        return dict(given.get(name, (name, value)) for name, value in self.parameters.items())

    @property
    def _ranges(self) -> dict[str, Range]:
        return dict.fromkeys(self.structure.parameters, CORRELATION)

    def to_dict(self) -> dict[str, Any]:
        return {"structure": self.structure.name, **self.parameters}

    def __str__(self) -> str:
        given = f" ({assignments(self._autocorrelations)})" * bool(self._autocorrelations)
        return f"{self.structure}, {assignments(self.parameters)}{given}" if self.parameters else str(self.structure)


def input_ranges(correlation: Correlation) -> dict[str, Range]:
    """Of every name under which one of its values can be given."""
    ranges = correlation._ranges | ({"individual_rho": CORRELATION} if type(correlation) is ProportionalDecay else {})
    for name, parameter in autocorrelations(correlation.structure).items():
        ranges[name] = ranges[parameter] if parameter.endswith("rho") else CLOSED_CORRELATION
    return ranges


def with_inputs(correlation: Kind, values: Mapping[str, Any]) -> Kind:
    """This checks them."""
    ranges = input_ranges(correlation)
    values = {
        name: None if v is None and name.endswith(("_sd", "_rho")) else check_number(name, v, ranges[name])
        for name, v in values.items()
    }
    inputs = laid_over(correlation.structure, correlation.inputs, values)
    changed = replace(correlation, **without_autocorrelations(inputs))
    if held := {name: inputs[name] for name in autocorrelations(correlation.structure) if name in inputs}:
        object.__setattr__(changed, "_autocorrelations", held)
    return changed


def input_value(correlation: Correlation, name: str) -> float:
    """Its own value of any of its `input_ranges`. A random effect that it lacks is 0."""
    values = correlation.parameters | correlation.inputs
    parameter = name if name in values else autocorrelations(correlation.structure).get(name, name)
    if parameter.endswith("rho"):
        return values.get(parameter, values.get("rho", 1.0))
    if name == "cac" and name not in values:
        return values["between_period"] / values["tau"] if values["tau"] else 0.0
    if name == "iac" and name not in values:
        return (values["within_individual"] - values["between_period"]) / (1 - values["tau"])
    return values.get(name, 0.0)


@dataclass(frozen=True)
class ProportionalDecay(Correlation):
    """A cohort in which correlation decays. Periods d apart correlate rho^d in a person, and tau rho^d in two people.

    Args:
        tau: The correlation of two people in the same period (the within-period ICC).
        rho: The share of a correlation that is kept from one period to the next.
        individual_rho: That share for a person's own deviation, if it differs from the cluster's. It can be planned
            and simulated, but not fitted.

    Examples:
        >>> import swjax as sw
        >>> print(sw.ProportionalDecay(tau=0.03, rho=0.2))
        proportional decay, tau = 0.03, rho = 0.2
    """

    tau: float
    rho: float
    _: KW_ONLY
    individual_rho: float | None = None

    @property
    def structure(self) -> Structure:
        return structures.PROPORTIONAL_DECAY if self.individual_rho is None else structures.SEPARATE_DECAY

    @classmethod
    def from_icc(cls, icc: float, cac: float, iac: float | None = None) -> Self:
        """From the ICC, and the cluster and individual autocorrelations: `tau`, `rho` and `individual_rho`."""
        return cls(icc, cac, individual_rho=None if iac == cac else iac)


@dataclass(frozen=True)
class BlockExchangeable(Correlation):
    """A cohort in which any two periods are equally correlated.

    Args:
        tau: The correlation of two people in the same period (the within-period ICC).
        between_period: The correlation of two people in different periods.
        within_individual: The correlation of one person's outcomes in different periods.

    Examples:
        >>> import swjax as sw
        >>> sw.BlockExchangeable.from_icc(icc=0.05, cac=0.5, iac=0.5)
        BlockExchangeable(tau=0.05, between_period=0.025, within_individual=0.5)
    """

    tau: float
    between_period: float
    within_individual: float
    _structure = structures.BLOCK_EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float, cac: float, iac: float) -> Self:
        """From the ICC, and the cluster and individual autocorrelations.

        `between_period` is icc x cac, and `within_individual` is that plus iac x (1 - icc). Wherever tau is varied,
        `cac` and `iac` are held.
        """
        return with_inputs(cls(check_number("icc", icc, CORRELATION), 0, 0), {"cac": cac, "iac": iac})


@dataclass(frozen=True)
class ExponentialDecay(Correlation):
    """New people in each period. Two people who are measured d periods apart correlate tau rho^d.

    Args:
        tau: The correlation of two people in the same period (the within-period ICC).
        rho: The share of that correlation that is kept from one period to the next.

    Examples:
        >>> import swjax as sw
        >>> print(sw.ExponentialDecay(tau=0.05, rho=0.8))
        exponential decay, tau = 0.05, rho = 0.8
    """

    tau: float
    rho: float
    _structure = structures.EXPONENTIAL_DECAY

    @property
    def _ranges(self) -> dict[str, Range]:
        return {"tau": CORRELATION, "rho": CLOSED_CORRELATION}

    @classmethod
    def from_icc(cls, icc: float, cac: float) -> Self:
        """From the ICC, and the cluster autocorrelation of neighbouring periods, which is `rho`."""
        return cls(icc, cac)


@dataclass(frozen=True)
class NestedExchangeable(Correlation):
    """New people in each period, with one correlation within a period and another between periods.

    Args:
        tau: The correlation of two people in the same period (the within-period ICC).
        between_period: The correlation of two people in different periods.

    Examples:
        >>> import swjax as sw
        >>> sw.NestedExchangeable.from_icc(icc=0.05, cac=0.5)
        NestedExchangeable(tau=0.05, between_period=0.025)
    """

    tau: float
    between_period: float
    _structure = structures.NESTED_EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float, cac: float) -> Self:
        """From the ICC and the cluster autocorrelation. `between_period` is their product.

        Wherever tau is varied, `cac` is held.
        """
        return with_inputs(cls(check_number("icc", icc, CORRELATION), 0), {"cac": cac})


@dataclass(frozen=True)
class Exchangeable(Correlation):
    """New people in each period, and one correlation for any two in a cluster, as in the model of Hussey and Hughes.

    Args:
        tau: That correlation (the ICC).

    Examples:
        >>> import swjax as sw
        >>> print(sw.Exchangeable(0.05))
        exchangeable, tau = 0.05
    """

    tau: float
    _structure = structures.EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float) -> Self:
        """From the ICC."""
        return cls(icc)


@dataclass(frozen=True)
class Independence(Correlation):
    """New people in each period, and no correlation.

    Examples:
        >>> import swjax as sw
        >>> print(sw.Independence())
        independence
    """

    _structure = structures.INDEPENDENCE


_KINDS = ProportionalDecay, BlockExchangeable, ExponentialDecay, NestedExchangeable, Exchangeable, Independence
CORRELATIONS: dict[str, Any] = dict(zip(STRUCTURES, _KINDS, strict=True))
StructureName = Literal[
    "proportional_decay",
    "block_exchangeable",
    "exponential_decay",
    "nested_exchangeable",
    "exchangeable",
    "independence",
]
StructureLike = StructureName | Correlation | type[Correlation]


KNOWN = "known"
"""In place of a working structure: the analysis is given the true covariance."""


def fitted_structure(option: str, given: StructureLike) -> Structure:
    """The structure that an analysis estimates, from its name, its class or an instance."""
    if isinstance(given, Correlation):
        if isinstance(given.structure, RandomTerms):
            raise SwjaxError(
                f"RandomEffects describes the truth, and cannot be {option}=. To fit such effects, name them with "
                f"random={list(given.structure.terms)}."
            )
        if given.structure is structures.SEPARATE_DECAY:
            raise SwjaxError(
                f"individual_rho can describe the truth, but cannot be estimated. Leave it out of {option}=."
            )
        return given.structure
    if isinstance(given, str) and given == KNOWN:
        raise SwjaxError(
            f"{option}={KNOWN!r} is for the formula alone, since no real analysis knows the true covariance. Leave it "
            "out, or name a structure to estimate."
        )
    name = next((name for name, kind in CORRELATIONS.items() if kind is given), given)
    check_choice(option, name, STRUCTURES)
    return STRUCTURES[str(name)]
