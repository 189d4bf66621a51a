"""The mean model. Nothing else in the core knows where the treatment is."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from ..data.groups import Groups
from ..numerics.lanes import over_rows, pad_axes
from ..numerics.linalg import matvec


class MeanModel(NamedTuple):
    """The linear predictor of B bundles of G groups over T periods, and the effect that is reported.

    The coefficients theta are those of time, and then those of the columns.

    Args:
        columns: (B, G, T, q), the treatment columns and then any covariates.
        contrast: (p,), the c for which the effect is c' theta.
        time_basis: (T, m), which must span the constant. None gives an effect for each period.
        offset: (B, G, T), added to the predictor.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> schedule = jnp.array([[0.0, 1, 1], [0, 0, 1]])
        >>> line = jnp.vander(jnp.arange(3.0), 2, increasing=True)
        >>> core.MeanModel(schedule[:, None, :, None], jnp.array([0.0, 0, 1]), line).time_parameters
        2
    """

    columns: Array
    contrast: Array
    time_basis: Array | None = None
    offset: Array | None = None

    @property
    def time_parameters(self) -> int:
        """How many of the coefficients are those of time."""
        return self.columns.shape[2] if self.time_basis is None else self.time_basis.shape[1]


def constant_effect(columns: Array) -> MeanModel:
    """The paper's model: an effect for each period, and the first column's coefficient as the effect."""
    periods, count = columns.shape[2:4]
    contrast = jnp.zeros(periods + count, columns.dtype).at[periods].set(1)
    return MeanModel(columns, pad_axes(contrast, columns.ndim - 3))


def with_columns(mean: MeanModel, more: Array) -> MeanModel:
    """Further columns, which have no weight in the effect."""
    shape = jnp.broadcast_shapes(mean.columns[:, :, :, :1].shape, more[:, :, :, :1].shape)
    parts = [jnp.broadcast_to(part, (*shape[:3], part.shape[3], *shape[4:])) for part in (mean.columns, more)]
    contrast = jnp.pad(mean.contrast, [(0, more.shape[3])] + [(0, 0)] * (mean.contrast.ndim - 1))
    return mean._replace(columns=jnp.concatenate(parts, axis=3), contrast=contrast)


def check_mean(mean: MeanModel, groups: Groups) -> None:
    bundles, size, periods = groups.mean.shape[:3]
    lanes = (None,) * (groups.weight.ndim - 1)
    chex.assert_shape(mean.columns, (bundles, {1, size}, periods, None, *lanes))
    chex.assert_shape(mean.contrast, (mean.time_parameters + mean.columns.shape[3], *lanes))
    if mean.time_basis is not None:
        chex.assert_shape(mean.time_basis, (periods, None, *lanes))
    if mean.offset is not None:
        chex.assert_shape(mean.offset, ({1, bundles}, {1, size}, periods, *lanes))


def bundle_rows(mean: MeanModel) -> tuple[Array, Array]:
    """The columns and the offset, for `over_rows`."""
    nothing = jnp.zeros((1,) * (mean.columns.ndim - 1), mean.columns.dtype)
    return mean.columns, nothing if mean.offset is None else mean.offset


def linear_predictor(time_basis: Array | None, theta: Array, columns: Array) -> Array:
    """X theta for one bundle, without the offset: (G, T)."""
    split = len(theta) - columns.shape[2]
    time = theta[:split] if time_basis is None else matvec(time_basis, theta[:split])
    return time[None] + jnp.sum(columns * theta[None, None, split:], axis=2)


def predictors(mean: MeanModel, theta: Array) -> Array:
    """X theta plus the offset: (B, G, T)."""
    linear = over_rows(lambda columns: linear_predictor(mean.time_basis, theta, columns), mean.columns)
    return linear if mean.offset is None else linear + mean.offset
