"""A treatment effect that varies from cluster to cluster."""

from jax import Array

from ..numerics.lanes import pad_axes
from .random_terms import effect_blocks, root
from .structures import Structure, period_lags


def varying_effect_blocks(
    structure: Structure, parameters: Array, schedule: Array, sd: Array, correlation: Array
) -> Array:
    """(I, T, T): what it adds to each cluster's shared block. `sd` is in units of the outcome's SD under control.

    `correlation` is with the cluster's lasting intercept, whose variance is all that two periods share.
    """
    lasting = structure.blocks(parameters, pad_axes(period_lags(2), parameters.ndim + 1)).shared[0, 1]
    return effect_blocks(sd**2, correlation * sd * root(lasting), schedule)
