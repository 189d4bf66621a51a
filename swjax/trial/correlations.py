"""Correlation structures with their values. `tau` is always the within-period ICC."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal, Self

from ..core.model import structures
from ..core.model.random_terms import RandomTerms
from ..core.model.structures import STRUCTURES, Structure
from ..support.checks import CLOSED_CORRELATION, CORRELATION, Range, check_number
from ..support.errors import SwjaxError, check_choice
from ..support.report import assignments


@dataclass(frozen=True)
class Correlation:
    _structure: ClassVar[Structure]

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
    def _ranges(self) -> dict[str, Range]:
        return dict.fromkeys(self.structure.parameters, CORRELATION)

    def to_dict(self) -> dict[str, Any]:
        return {"structure": self.structure.name, **self.parameters}

    def __str__(self) -> str:
        return f"{self.structure}, {assignments(self.parameters)}" if self.parameters else str(self.structure)


def _autocorrelation(name: str, value: float) -> float:
    return check_number(name, value, CLOSED_CORRELATION)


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

        `between_period` is icc x cac, and `within_individual` is that plus iac x (1 - icc).
        """
        between = NestedExchangeable.from_icc(icc, cac).between_period
        return cls(icc, between, between + _autocorrelation("iac", iac) * (1 - icc))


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
        """From the ICC and the cluster autocorrelation. `between_period` is their product."""
        return cls(icc, check_number("icc", icc, CORRELATION) * _autocorrelation("cac", cac))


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
    name = next((name for name, kind in CORRELATIONS.items() if kind is given), given)
    check_choice(option, name, STRUCTURES)
    return STRUCTURES[str(name)]
