"""Any structure on any groups, at a cost of T^3 a bundle. The algebra is in `precision`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.structures import Blocks, Structure
from ...data.groups import Groups
from ...means.families import Family
from ...means.mean_model import MeanModel, bundle_rows
from ...numerics.lanes import derivatives, over_rows, weighted_sum
from ...numerics.linalg import diagonal, outer
from ..equations import ClusterInformation, bundle_mean, from_matrices, inverse_sd, standardised
from ..precision import Precision, gram_matrices, invert, log_determinant, residual_form, trace, trace_coefficients
from .interface import ResidualSums


class GroupInverse(NamedTuple):
    structure: Structure
    groups: Groups

    def precision(self, parameters: Array) -> Precision:
        return invert(self.groups, self.structure.blocks(parameters, self.groups.lags))

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        gram = gram_matrices(
            self.groups,
            self.precision(parameters),
            lambda *rows: standardised(family, mean.time_basis, theta, *rows),
            len(theta) + 1,
            *bundle_rows(mean),
        )
        return from_matrices(gram[:, :-1, :-1], gram[:, :-1, -1], self.groups.weight)

    def residual_sums(self, family: Family, mean: MeanModel, theta: Array, shifts: Array) -> ResidualSums:
        groups = self.groups

        def residuals(shift: Array, count: Array, outcome: Array, *rows: Array) -> tuple[Array, Array, Array]:
            fitted, moved = jax.jvp(
                lambda at: bundle_mean(family, mean.time_basis, at, count, *rows), (theta,), (shift,)
            )
            scale = inverse_sd(family, fitted, count)
            return (outcome - fitted) * scale, (outcome - fitted + moved) * scale, scale

        residual, adjusted, scale = over_rows(
            residuals, groups.per_bundle(shifts), groups.counts, groups.mean, *bundle_rows(mean)
        )
        squares, scatter = jnp.sum(groups.counts * residual * adjusted, axis=(1, 2)), None
        if groups.scatter is not None:
            scatter = jnp.sum(groups.scatter * jax.vmap(jax.vmap(outer))(scale, scale), axis=1)
            squares += jax.vmap(diagonal)(scatter).sum(axis=1)
        form = residual_form(groups, residual, adjusted, scatter)
        return ResidualSums(lambda at: form(self.precision(at)), weighted_sum(groups.bundle_weight, squares))

    def log_determinant(self, parameters: Array) -> Array:
        return log_determinant(self.groups, self.structure.blocks(parameters, self.groups.lags))

    def trace_slopes(self, parameters: Array) -> Blocks:
        return derivatives(lambda at: trace_coefficients(self.groups, self.precision(at)), parameters)[1]

    def trace(self, coefficients: Blocks, parameters: Array) -> Array:
        return trace(coefficients, self.structure.blocks(parameters, self.groups.lags))
