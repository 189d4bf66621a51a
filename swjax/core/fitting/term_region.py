"""The bounds of a list of random terms, and the coordinates in which they take their steps."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.components import ComponentBox, component_box
from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups
from ..model.random_terms import RandomTerms
from ..model.region import Region
from ..model.structures import Extent
from ..numerics.lanes import pad_axes, weighted_sum
from .component_steps import Chart, chart_at


class TermRegion(Region):
    """Its `extent.size` is the information in a typical cell, and its `fixed` values are those of alpha."""

    __slots__ = ()
    structure: RandomTerms

    def by_parameter(self, values: list[ArrayLike]) -> Array:
        return pad_axes(jnp.asarray(values, self.extent.size.dtype), self.extent.size.ndim + 1)

    def named(self, name: str) -> Array:
        return self.by_parameter([each == name for each in self.structure.parameters]) > 0

    @property
    def scales(self) -> Array:
        """A variance matters once it is about one over this."""
        return jnp.where(self.named("individual_sd"), 1, self.extent.size[None])

    def margins(self, parameters: Array) -> list[Array]:
        return list((1 + self.scales * parameters)[: self.structure.variances]) or [jnp.ones_like(self.extent.size)]

    def start(self, like: Array, *, first_stage: bool = False) -> Array:
        usual = self.by_parameter(list(self.structure.start)) * jnp.ones_like(like)[None]
        if self.fixed is None:
            return usual
        held = jnp.where(self.named("rho"), jnp.clip(self.fixed, *self.decay_range), self.fixed)
        return jnp.where(jnp.isnan(self.fixed), usual, held)

    def pull_inside(self, parameters: Array) -> Array:
        return parameters

    def on_boundary(self, parameters: Array) -> Array:
        box = self.box
        return reduce(jnp.logical_or, box.free & ~box.inside(parameters), jnp.zeros(parameters.shape[1:], bool))

    def held_at_zero(self, parameters: Array) -> Array:
        return self.on_boundary(parameters)

    @property
    def box(self) -> ComponentBox:
        is_rate, is_angle, (slowest, fastest) = self.named("rho"), self.named("effect_correlation"), self.decay_range
        zeros = self.by_parameter([0] * len(is_rate))
        low = jnp.where(is_rate, jnp.where(self.nonnegative, max(slowest, 0), slowest), zeros)
        high = jnp.where(is_rate, fastest, zeros + jnp.finfo(zeros.dtype).eps ** -0.5)
        free = zeros == 0 if self.fixed is None else jnp.isnan(self.fixed)
        return ComponentBox(self, free, jnp.where(is_angle, -jnp.inf, low), jnp.where(is_angle, jnp.inf, high))

    def chart(self, alpha: Array) -> "TermChart":
        is_rate = self.named("rho") | self.named("effect_correlation")
        margin = 1 / jnp.maximum(self.extent.size[None] * jax.lax.stop_gradient(alpha[:1]), 1)
        return TermChart(self.box, is_rate, jnp.zeros_like(is_rate), margin)


class TermChart(Chart):
    """The angle is its own coordinate. `descend` gives alpha, and `parameters` gives gamma."""

    __slots__ = ()

    @property
    def _region(self) -> TermRegion:
        assert isinstance(self.box.region, TermRegion)
        return self.box.region

    @property
    def _scales(self) -> Array:
        return self._region.scales

    def _stretched(self, values: Array) -> Array:
        is_angle = self._region.named("effect_correlation")
        return jnp.where(is_angle, values, super()._stretched(jnp.where(is_angle, 0, values)))

    def point(self, place: Array) -> Array:
        return jnp.where(self._region.named("effect_correlation"), place, super().point(place))

    def parameters(self, place: Array) -> Array:
        return self._region.structure.linear(super().parameters(place))


def box_of(region: Region) -> ComponentBox:
    return region.box if isinstance(region, TermRegion) else component_box(region)


def chart_of(region: Region, alpha: Array) -> Chart:
    """For a mixed model. Under a structure of correlations, its alpha is its gamma."""
    return region.chart(alpha) if isinstance(region, TermRegion) else chart_at(component_box(region), alpha)


def linear_parameters(region: Region, alpha: Array) -> Array:
    return region.structure.linear(alpha) if isinstance(region, TermRegion) else alpha


def term_region(
    terms: RandomTerms, family: Family, groups: Groups, nonnegative: ArrayLike, fixed: Array | None
) -> TermRegion:
    def total(values: Array | int) -> Array:
        return weighted_sum(groups.bundle_weight, jnp.sum(groups.counts * values, axis=(1, 2)))

    people, periods = total(1), len(groups.lags)
    size = people / (groups.weight.sum(axis=0) * periods)
    if family != GAUSSIAN:
        size *= family.variance((total(groups.mean) + 0.5) / (people + 1))
    size = jax.lax.stop_gradient(jnp.maximum(size, 1))
    return TermRegion(terms, groups.lags, Extent(size, jnp.full_like(size, periods)), nonnegative, fixed, True)
