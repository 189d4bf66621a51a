"""Correlation structures with their values. `tau` is always the within-period ICC."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal, Self

from ..core.model import structures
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
        name = structure_title(self.structure)
        return f"{name}, {assignments(self.parameters)}" if self.parameters else name


def _autocorrelation(name: str, value: float) -> float:
    return check_number(name, value, CLOSED_CORRELATION)


@dataclass(frozen=True)
class ProportionalDecay(Correlation):
    """A cohort. Periods d apart correlate rho^d within a person, and tau rho^d between two people.

    `individual_rho` gives a person's own deviation another rate than the cluster's. A fit does not estimate it.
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
        """From the ICC, and the cluster and individual autocorrelations of neighbouring periods."""
        return cls(icc, cac, individual_rho=None if iac == cac else iac)


@dataclass(frozen=True)
class BlockExchangeable(Correlation):
    """A cohort. Any two periods correlate `within_individual` in a person, and `between_period` across people."""

    tau: float
    between_period: float
    within_individual: float
    _structure = structures.BLOCK_EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float, cac: float, iac: float) -> Self:
        """From the ICC, and the cluster and individual autocorrelations."""
        between = NestedExchangeable.from_icc(icc, cac).between_period
        return cls(icc, between, between + _autocorrelation("iac", iac) * (1 - icc))


@dataclass(frozen=True)
class ExponentialDecay(Correlation):
    """Cross-sectional. Two people measured d periods apart correlate tau rho^d."""

    tau: float
    rho: float
    _structure = structures.EXPONENTIAL_DECAY

    @property
    def _ranges(self) -> dict[str, Range]:
        return {"tau": CORRELATION, "rho": CLOSED_CORRELATION}

    @classmethod
    def from_icc(cls, icc: float, cac: float) -> Self:
        """From the ICC, and the cluster autocorrelation of neighbouring periods."""
        return cls(icc, cac)


@dataclass(frozen=True)
class NestedExchangeable(Correlation):
    """Cross-sectional. Two people measured in different periods correlate `between_period`."""

    tau: float
    between_period: float
    _structure = structures.NESTED_EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float, cac: float) -> Self:
        """From the ICC and the cluster autocorrelation."""
        return cls(icc, check_number("icc", icc, CORRELATION) * _autocorrelation("cac", cac))


@dataclass(frozen=True)
class Exchangeable(Correlation):
    """Cross-sectional. Any two people of a cluster correlate tau, as in Hussey and Hughes's model."""

    tau: float
    _structure = structures.EXCHANGEABLE

    @classmethod
    def from_icc(cls, icc: float) -> Self:
        return cls(icc)


@dataclass(frozen=True)
class Independence(Correlation):
    """No correlation."""

    _structure = structures.INDEPENDENCE


CORRELATIONS: dict[str, Any] = {
    "proportional_decay": ProportionalDecay,
    "block_exchangeable": BlockExchangeable,
    "exponential_decay": ExponentialDecay,
    "nested_exchangeable": NestedExchangeable,
    "exchangeable": Exchangeable,
    "independence": Independence,
}

StructureName = Literal[
    "proportional_decay",
    "block_exchangeable",
    "exponential_decay",
    "nested_exchangeable",
    "exchangeable",
    "independence",
]
StructureLike = StructureName | Correlation | type[Correlation]


def structure_title(structure: Structure) -> str:
    return structure.name.replace("_", " ")


def fitted_structure(option: str, given: StructureLike) -> Structure:
    """The structure that an analysis estimates, from its name, its class or an instance."""
    if isinstance(given, Correlation):
        if given.structure is structures.SEPARATE_DECAY:
            raise SwjaxError(
                f"individual_rho can describe the truth, but cannot be estimated. Leave it out of {option}=."
            )
        return given.structure
    name = next((name for name, kind in CORRELATIONS.items() if kind is given), given)
    check_choice(option, name, STRUCTURES)
    return STRUCTURES[str(name)]
