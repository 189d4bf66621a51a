"""A structure as a mixed model, whose variance components cannot be negative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import pad_axes
from .random_terms import RandomTerms
from .region import Region
from .structures import Structure, period_lags


def variance_components(structure: Structure, parameters: Array, dispersion: Array) -> dict[str, Array]:
    """The variances of the random effects and of the residual. Where they decay, each is that of one period."""
    if isinstance(structure, RandomTerms):
        return structure.named_variances(parameters, dispersion) | {"residual": dispersion}
    individual, shared = structure.blocks(parameters, pad_axes(period_lags(2), parameters.ndim + 1))
    if structure.decay_rates:
        shares = {"cluster": shared[0, 0], "residual": individual[0, 0]}
    else:
        effects = [shared[0, 1], shared[0, 0] - shared[0, 1], individual[0, 1]][: len(parameters)]
        shares = dict(zip(("cluster", "cluster_period", "individual"), effects, strict=False))
        shares["residual"] = individual[0, 0] - individual[0, 1]
    return {name: dispersion * share for name, share in shares.items()}


class ComponentBox(NamedTuple):
    """Coordinates in which each constraint is a bound: a component's share of the variance, or a decay rate."""

    region: Region
    free: Array
    """(k,): false for a parameter that is fixed."""
    low: Array
    high: Array

    def point(self, parameters: Array) -> Array:
        lower = {high: low for low, high in self.region.structure.ordered}
        return _stacked([x - parameters[lower[k]] if k in lower else x for k, x in enumerate(parameters)], parameters)

    def parameters(self, point: Array) -> Array:
        lower = {high: low for low, high in self.region.structure.ordered}
        point = self._with_fixed(point)
        return self._with_fixed(
            _stacked([x + point[lower[k]] if k in lower else x for k, x in enumerate(point)], point)
        )

    def _with_fixed(self, values: Array) -> Array:
        return values if self.region.fixed is None else jnp.where(self.free, values, self.region.fixed)

    def inside(self, point: Array) -> Array:
        return self.free & (point > self.low) & (point < self.high)


def _stacked(rows: list[Array], like: Array) -> Array:
    return jnp.stack(rows) if rows else like


def component_box(region: Region) -> ComponentBox:
    count, dtype = len(region.structure.parameters), region.extent.size.dtype
    position = pad_axes(jnp.arange(count), region.extent.size.ndim + 1)
    fixed = jnp.full(position.shape, jnp.nan, dtype) if region.fixed is None else region.fixed
    slowest, fastest = region.decay_range
    low = jnp.where(position < region.levels, 0, jnp.where(region.nonnegative, max(slowest, 0), slowest))
    high = jnp.where(position < region.levels, 1, fastest).astype(dtype)
    for lower, higher in region.structure.ordered:  # A fixed correlation is a ceiling for the one below it.
        high = jnp.where((position == lower) & (fixed[higher][None] < high), fixed[higher][None], high)
    return ComponentBox(region, jnp.isnan(fixed), low.astype(dtype), high)
