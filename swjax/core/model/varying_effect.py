"""A treatment effect that varies from cluster to cluster."""

import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import pad_axes
from .structures import Structure, period_lags


def varying_effect_blocks(
    structure: Structure, parameters: Array, schedule: Array, sd: Array, correlation: Array
) -> Array:
    """(I, T, T): what it adds to each cluster's shared block. `sd` is in units of the outcome's SD under control.

    `correlation` is with the cluster's lasting intercept, whose variance is all that two periods share.
    """
    lasting = structure.blocks(parameters, pad_axes(period_lags(2), parameters.ndim + 1)).shared[0, 1]
    intercept_sd = jnp.where(lasting > 0, jnp.sqrt(jnp.where(lasting > 0, lasting, 1)), 0)
    rows, columns = schedule[:, :, None], schedule[:, None]
    variance, covariance = (value[None, None, None] for value in (sd**2, correlation * sd * intercept_sd))
    return variance * rows * columns + covariance * (rows + columns)
