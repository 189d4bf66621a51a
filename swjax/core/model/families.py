"""Outcome families: a link and a variance function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Family(NamedTuple):
    """An outcome's link and variance function. `FAMILIES` holds them by (name, link).

    Examples:
        >>> from swjax import core
        >>> core.FAMILIES["binomial", "logit"].variance(0.5)
        0.25
    """

    name: str
    link_name: str
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    """The inverse of the link."""
    variance: Callable[[Array], Array]
    predictor_range: tuple[float, float] = (-math.inf, math.inf)
    """The linear predictors that give a valid mean."""


# JAX's own functions are wrapped because they cannot be pickled, and results hold their family.
def _same(value: Array) -> Array:
    return value


def _logit(mean: Array) -> Array:
    return jnp.log(mean) - jnp.log1p(-mean)


def _expit(predictor: Array) -> Array:
    return jax.nn.sigmoid(predictor)


def _log(mean: Array) -> Array:
    return jnp.log(mean)


def _exp(predictor: Array) -> Array:
    return jnp.exp(predictor)


def _bernoulli_variance(mean: Array) -> Array:
    return mean * (1 - mean)


GAUSSIAN = Family("gaussian", "identity", _same, _same, jnp.ones_like)

FAMILIES = {
    (family.name, family.link_name): family
    for family in (
        GAUSSIAN,
        Family("binomial", "logit", _logit, _expit, _bernoulli_variance),
        Family("binomial", "log", _log, _exp, _bernoulli_variance, (-math.inf, 0.0)),
        Family("binomial", "identity", _same, _same, _bernoulli_variance, (0.0, 1.0)),
        Family("poisson", "log", _log, _exp, _same),
        Family("poisson", "identity", _same, _same, _same, (0.0, math.inf)),
    )
}
"""By (name, link). The first link of each family is its default."""
