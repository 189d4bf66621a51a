"""How strongly binary outcomes can be correlated."""

import jax.numpy as jnp
from jax import Array


def frechet_bounds(means: Array) -> tuple[Array, Array]:
    """The least and the greatest correlation between binary outcomes, for each pair of `means` (T,)."""
    log_odds = jnp.log(means) - jnp.log1p(-means)
    lower = -jnp.exp(-jnp.abs(log_odds[:, None] + log_odds[None]) / 2)
    return lower, jnp.exp(-jnp.abs(log_odds[:, None] - log_odds[None]) / 2)
