"""The bounds of a list of random terms, and coordinates in which each of them is a bound."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.random_terms import RandomTerms
from ..covariance.region import ComponentBox, Frame, Region
from ..covariance.structures import Extent
from ..data.groups import Groups
from ..means.families import Family
from ..numerics.lanes import pad_axes
from .equations import observations, overall_mean


class TermRegion(Region):
    """Its `extent.size` is the information in a typical cell, and its box is one of a `Frame`'s coordinates."""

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
        return reduce(
            jnp.logical_or,
            box.free & ~box.inside(self.frame(parameters).own(parameters)),
            jnp.zeros(parameters.shape[1:], bool),
        )

    def held_at_zero(self, parameters: Array) -> Array:
        return self.on_boundary(parameters)

    @property
    def box(self) -> ComponentBox:
        is_rate, is_tilt, (slowest, fastest) = self.named("rho"), self.named("effect_correlation"), self.decay_range
        zeros = self.by_parameter([0] * len(is_rate))
        low = jnp.where(is_rate, jnp.where(self.nonnegative, max(slowest, 0), slowest), zeros)
        high = jnp.where(is_rate, fastest, zeros + jnp.finfo(zeros.dtype).eps ** -0.5)
        free = zeros == 0 if self.fixed is None else jnp.isnan(self.fixed)
        return ComponentBox(self, free, jnp.where(is_tilt, -jnp.inf, low), jnp.where(is_tilt, jnp.inf, high))

    def frame(self, gamma: Array, slope: Array | None = None) -> Frame:
        """Where both variances are 0, e is the direction in which the deviance, with this slope, falls fastest."""
        if not self.structure.has("effect_correlation"):
            return Frame(None)
        difference, joint = gamma[0] - gamma[-2], 2 * gamma[-1]
        if slope is not None:
            vanished = gamma[0] + gamma[-2] <= 0
            difference, joint = (
                jnp.where(vanished, slope[-2] - slope[0], difference),
                jnp.where(vanished, -slope[-1], joint),
            )
        return Frame(jnp.arctan2(*jax.lax.stop_gradient((joint, difference))) / 2)


def term_region(
    terms: RandomTerms, family: Family, groups: Groups, nonnegative: ArrayLike, fixed: Array | None
) -> TermRegion:
    periods = len(groups.lags)
    size = observations(groups) / (groups.weight.sum(axis=0) * periods) * family.variance(overall_mean(family, groups))
    size = jax.lax.stop_gradient(jnp.maximum(size, 1))
    return TermRegion(terms, groups.lags, Extent(size, jnp.full_like(size, periods)), nonnegative, fixed, True)
