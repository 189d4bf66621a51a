"""The two cohort structures as tridiagonal systems, each with the traces that stage two needs."""

import jax.numpy as jnp
from jax import Array

from ...model.structures import Blocks, period_lags, whole_power
from ...numerics.lanes import derivatives, near, pad_axes, stored, weighted_sum
from ...numerics.linalg import transpose
from ..precision import trace
from .tridiagonal import Increments, Recursion, TridiagonalInverse, eliminate


class BlockInverse(TridiagonalInverse):
    summed = True

    def _shares(self, parameters: Array) -> dict[str, Array]:
        return self.structure.named_variances(parameters, jnp.ones((), parameters.dtype))

    def scales(self, parameters: Array) -> tuple[Array, Array]:
        shares = self._shares(parameters)
        return shares["residual"], shares["cluster"] / shares["residual"]

    def ratios(self, parameters: Array) -> Array:
        shares = self._shares(parameters)
        return stored(jnp.stack([shares["cluster_period"], shares["individual"]]) / shares["residual"][None])

    def covariance(self, ratios: Array) -> Recursion:
        period, person = ratios[:, None, None, None]
        visits = pad_axes(jnp.arange(self.cells.mean.shape[1], dtype=ratios.dtype), person.ndim)
        # Beyond a cluster's last visit nobody is counted, and the region says nothing.
        predicted = stored(person / jnp.where(1 + (visits + 1) * person > 0, 1 + visits * person, 1))
        return Recursion(predicted, 1 + predicted, 1 + person, Increments(*[jnp.ones_like(visits)] * 2), period)

    def trace_slopes(self, parameters: Array) -> Array:
        """R is linear in the parameters, so the slopes of log|R| are their coefficients. The constant comes first."""
        log_determinant = near(self.log_determinant, parameters)

        def coefficients(at: Array) -> Array:
            slopes = derivatives(log_determinant, at)[1]
            return jnp.concatenate([-jnp.sum(slopes * at, axis=0, keepdims=True), slopes])

        return derivatives(coefficients, parameters)[1]

    def trace(self, coefficients: Array, parameters: Array) -> Array:
        return coefficients[0] + jnp.sum(coefficients[1:] * parameters, axis=0)


class OpenDecayInverse(TridiagonalInverse):
    summed = False

    def scales(self, parameters: Array) -> tuple[Array, None]:
        return 1 - parameters[0], None

    def ratios(self, parameters: Array) -> Array:
        return jnp.stack([parameters[0] / (1 - parameters[0]), parameters[1]])

    def covariance(self, ratios: Array) -> Recursion:
        (shared, rho), gap, periods = ratios, self.cells.gap, self.cells.mean.shape[1]
        steps = pad_axes(jnp.minimum(jnp.arange(periods), 1)[None], rho.ndim + 2) if gap is None else gap
        kept = self.inward(jnp.where(steps > 0, whole_power(rho, steps, 1 if gap is None else periods - 1), 0))
        shared, fresh = shared[None, None, None], stored(1 - kept**2)
        return Recursion(kept, fresh, jnp.ones_like(shared), Increments(stored(1 / fresh), kept), shared)

    def trace_coefficients(self, parameters: Array) -> Blocks:
        """A person's own block of R^-1 is P - v P K^-1 P. Two periods have the members of the later one in common."""
        covariance, unit, counts = self.covariance(self.ratios(parameters)), self.unit, self.counts
        assert counts.visitors is not None
        members, innovation = (
            Increments(counts.members / covariance.innovation, covariance.predicted),
            covariance.innovation,
        )
        nothing = self.everybody_has(jnp.zeros_like(unit))
        spread = stored(covariance.scale * eliminate(covariance, counts, nothing, self.summed, unit).solved())
        shrunk = stored(members.of(transpose(stored(members.of(spread) / innovation))) / innovation)
        inner = stored(unit * members.weight - jnp.minimum(counts.members, transpose(counts.members)) * shrunk)
        individual = members.back(transpose(stored(members.back(inner)))) + unit * counts.visitors * (1 - spread)
        blocks = individual, self.weighed(covariance, self.everybody_has(unit))
        noise = self.scales(parameters)[0][None, None]
        return Blocks(*(weighted_sum(self.cells.weight, self.outward(block, 2)) / noise for block in blocks))

    def trace(self, coefficients: Blocks, parameters: Array) -> Array:
        lags = pad_axes(period_lags(len(coefficients.shared)), parameters.ndim + 1)
        return trace(coefficients, self.structure.blocks(parameters, lags))
