"""Outcome families: a link and a variance function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import elementwise_slope
from .distributions import Bernoulli, Distribution, Poisson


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

    @property
    def distribution(self) -> Distribution:
        """The likelihood and the generator that belong to its name."""
        return _DISTRIBUTIONS.get(self.name, Distribution())

    @property
    def continuous(self) -> bool:
        """Whether the outcome is its predictor plus noise, whose variance is free of the mean."""
        return self == GAUSSIAN

    @property
    def binary(self) -> bool:
        """Whether the outcome is 0 or 1."""
        return isinstance(self.distribution, Bernoulli)

    @property
    def counts(self) -> bool:
        """Whether the outcome is a count without an upper limit."""
        return isinstance(self.distribution, Poisson)

    @property
    def is_bounded(self) -> bool:
        """Whether some predictors give no valid mean."""
        return any(map(math.isfinite, self.predictor_range))

    @property
    def ratio(self) -> str | None:
        """What the exponential of an effect is called, if the link makes it a ratio."""
        return self.distribution.ratios.get(self.link_name)


def mean_slope(family: Family, mean: Array) -> Array:
    """The slope of the mean in the predictor."""
    if family.link_name == family.distribution.canonical_link:
        return family.variance(mean)
    return 1 / elementwise_slope(family.link, mean)[1]


def outcome_score(family: Family, outcome: Array, mean: Array) -> Array:
    """The slope of an outcome's log-likelihood in the predictor."""
    if family.link_name == family.distribution.canonical_link:
        return outcome - mean
    return (outcome - mean) * mean_slope(family, mean) / family.variance(mean)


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


_DISTRIBUTIONS = {"binomial": Bernoulli(), "poisson": Poisson()}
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
