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


class Inverse(Protocol):
    """A structure's R^-1 on one data set."""

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation: ...

    def residual_sums(self, family: Family, mean: MeanModel, theta: Array, shifts: Array) -> ResidualSums: ...

    def log_determinant(self, parameters: Array) -> Array:
        """sum log|R|."""

    def trace_coefficients(self, parameters: Array) -> Any:
        """All that sum tr(R^-1(parameters) R*) needs of R^-1. The trace is linear in them."""

    def trace(self, coefficients: Any, parameters: Array) -> Array:
        """That trace, for R* = R(parameters)."""
