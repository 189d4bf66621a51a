"""What the solver asks of R^-1, and the equations for the mean on cells, given the precision W of the period means.

D_i is the slope of the mean in each cell times X_i, so it is applied without being formed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.structures import Structure
from ...data.cells import Cells
from ...means.families import Family
from ...means.mean_model import MeanModel, linear_predictor, predictors
from ...numerics.lanes import derivatives, elementwise_slope, stored, weighted_sum
from ...numerics.linalg import matmul, observed_inverse, outer, transpose
from ..equations import ClusterInformation, inverse_sd, marginal_mean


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


class MeanPrecision(NamedTuple):
    matrices: Array
    """W, (I, T, T)."""
    times: Callable[[Array], Array]
    """W v for vectors (I, T)."""
    weigh: Callable[[Cells], Array]
    """R^-1 r for the residuals of these cells, summed over each cell's people: (I, T)."""


class CellInverse(ABC):
    def __init__(self, structure: Structure, cells: Cells) -> None:
        self.structure, self.cells = structure, cells

    @abstractmethod
    def precision(self, parameters: Array) -> MeanPrecision: ...

    @abstractmethod
    def form(self, residuals: Cells, moved: Array) -> Callable[[Array], Array]:
        """sum r' R^-1 (r + moved), as a function of the parameters."""

    def trace_coefficients(self, parameters: Array) -> Any:
        raise NotImplementedError

    def trace_slopes(self, parameters: Array) -> Any:
        return derivatives(self.trace_coefficients, parameters)[1]

    def linearised(self, family: Family, mean: MeanModel, theta: Array) -> tuple[Cells, Array]:
        """The standardised residuals, and the slope of the mean in the predictor over the outcome's SD."""
        counts, predictor = self.cells.counts, predictors(mean, theta)[:, 0]
        fitted, slope = elementwise_slope(lambda at: marginal_mean(family, at, counts), predictor)
        scale = stored(inverse_sd(family, stored(fitted), counts))
        return self.cells.standardised(fitted, scale), stored(slope * scale)

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        (residuals, slope), precision = self.linearised(family, mean, theta), self.precision(parameters)
        return cell_information(
            mean,
            precision.matrices * jax.vmap(outer)(slope, slope),
            lambda values: slope * precision.times(stored(slope * values)),
            slope * precision.weigh(residuals),
            self.cells.weight,
        )

    def residual_sums(self, family: Family, mean: MeanModel, theta: Array, shifts: Array) -> ResidualSums:
        residuals, slope = self.linearised(family, mean, theta)
        moved = stored(slope * _applied(mean, shifts))
        squares = residuals.squares + residuals.counts * residuals.mean * (residuals.mean + moved)
        return ResidualSums(self.form(residuals, moved), weighted_sum(residuals.weight, stored(squares).sum(axis=1)))


def cell_information(
    mean: MeanModel, time: Array, weighted: Callable[[Array], Array], scores: Array, weight: Array
) -> ClusterInformation:
    """From each cluster's information on its cells' predictors, its product with vectors, and the cells' scores."""
    columns = mean.columns[:, 0]
    cross = stored(jax.vmap(weighted, 2, 2)(columns))
    corner = jnp.sum(columns[:, :, :, None] * cross[:, :, None], axis=1)
    total = assembled(mean, *(weighted_sum(weight, block) for block in (time, cross, corner)))
    return ClusterInformation(
        own=jax.vmap(lambda *blocks: assembled(mean, *blocks))(time, cross, corner),
        total=total,
        bread=observed_inverse(total),
        score=_transposed(mean, scores),
        weight=weight,
        times=lambda vectors: _transposed(mean, weighted(_applied(mean, vectors))),
    )


def _applied(mean: MeanModel, vectors: Array) -> Array:
    """X_i v_i: (I, T)."""
    return jax.vmap(linear_predictor, (None, 0, 0))(mean.time_basis, vectors, mean.columns)[:, 0]


def _transposed(mean: MeanModel, values: Array) -> Array:
    """X_i' u_i: (I, p)."""
    values = stored(values)
    time = values if mean.time_basis is None else matmul(values, mean.time_basis)
    return stored(jnp.concatenate([time, stored(jnp.sum(mean.columns[:, 0] * values[:, :, None], axis=1))], axis=1))


def assembled(mean: MeanModel, time: Array, cross: Array, corner: Array) -> Array:
    """X' M X, from M, M C and C' M C, where C holds the columns."""
    if mean.time_basis is not None:
        basis = transpose(mean.time_basis)
        time, cross = matmul(matmul(basis, time), mean.time_basis), matmul(basis, cross)
    top, bottom = jnp.concatenate([time, cross], axis=1), jnp.concatenate([transpose(cross), corner], axis=1)
    return stored(jnp.concatenate([top, bottom]))
