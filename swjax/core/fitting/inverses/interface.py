"""What the solver asks of R^-1."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from ...model.families import Family
from ...model.mean import MeanModel
from ..information import ClusterInformation


class ResidualSums(NamedTuple):
    """For standardised residuals r, and r~ = r + D_i shift_i."""

    form: Callable[[Array], Array]
    """sum r' R^-1 r~, as a function of the correlation parameters."""
    squares: Array
    """sum r' r~."""


class LocalDeviance(NamedTuple):
    """Functions of the parameters that are right to the second order about some point."""

    scalars: Callable[[Array], tuple[Array, ...]]
    """sum log|R| and sum r' R^-1 r."""
    information: Callable[[Array], ClusterInformation]


class Inverse(Protocol):
    """A structure's R^-1 on one data set."""

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation: ...

    def residual_sums(self, family: Family, mean: MeanModel, theta: Array, shifts: Array) -> ResidualSums: ...

    @property
    def log_determinant(self) -> Callable[[Array], Array]:
        """sum log|R|, as a function of the parameters."""

    def trace_slopes(self, parameters: Array) -> Any:
        """sum tr(R^-1(parameters) R*) is linear in a few coefficients of R^-1. These are their derivatives."""

    def trace(self, coefficients: Any, parameters: Array) -> Array:
        """That trace from its coefficients, for R* = R(parameters)."""
