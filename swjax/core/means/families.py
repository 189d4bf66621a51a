"""Outcome families: a link, a variance function, and a distribution with its bounds, likelihood and generator."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from scipy.special import gammaln, ndtri

from ..numerics.lanes import elementwise_slope, stored
from ..numerics.random import Stream, any_of, binomial, gamma, normal, repeat, uniform
from .negative_binomial import Tally, log1p_ratio, one_over

NEGATIVE_BINOMIAL = "negative_binomial"
_MANY_TRIALS = 2.0**32  # A binomial count of so many is a Poisson count.
LARGE_COUNT = 2**20
"""Beyond this mean, a count is a normal variable with the right skewness."""
_LONGEST_COUNTING = 2**24
_NEGLECTED_TAIL = 1e-14
_TABLE_LENGTHS = 31, 63, 511, 4096  # They are few, so that new means seldom compile anew.


class Distribution:
    """This one is known by its variance alone, which is enough for a GEE."""

    canonical_link = ""
    ratios: ClassVar[dict[str, str]] = {}
    """By the link, what the exponential of an effect is called."""
    mean_title = "Mean outcome"

    def log_likelihood(self, outcome: Array, mean: Array) -> Array:
        """Of one person, without the terms that depend on the outcome alone."""
        raise NotImplementedError

    def log_ways(self, events: Any, people: Any) -> Any:
        """Those terms, for the total of so many people. It takes NumPy arrays."""
        return 0.0

    def draw(self, stream: Stream, mean: Array, dispersion: Array | None) -> Array:
        """One person's outcome for each mean. The stream must be a branch."""
        raise NotImplementedError

    def draw_sums(
        self, stream: Stream, size: Array, mean: Array, dispersion: Array | None, bins: int
    ) -> tuple[Any, ...]:
        """The total and the sum of squares of so many independent people, and their `Tally` if it has any bins."""
        raise NotImplementedError

    def thresholds(self, means: Any, dispersion: Any) -> tuple[Any, Any] | None:
        """An outcome is its lowest value, plus the number of these that a standard normal exceeds.

        It takes NumPy arrays, and gives the thresholds and that value, or None if there would be too many.
        """
        raise NotImplementedError


class Bernoulli(Distribution):
    canonical_link, mean_title = "logit", "Proportion"
    ratios: ClassVar = {"logit": "odds ratio", "log": "risk ratio"}

    def log_likelihood(self, outcome: Array, mean: Array) -> Array:
        return xlogy(outcome, mean) + xlog1py(1 - outcome, -mean)

    def log_ways(self, events: Any, people: Any) -> Any:
        return gammaln(people + 1) - gammaln(people - events + 1) - gammaln(events + 1)

    def draw(self, stream: Stream, mean: Array, dispersion: Array | None) -> Array:
        return (uniform(stream.quick_branch(0), stream.shape_of(mean), jnp.float32) < mean).astype(mean.dtype)

    def draw_sums(
        self, stream: Stream, size: Array, mean: Array, dispersion: Array | None, bins: int
    ) -> tuple[Any, ...]:
        total = binomial(stream, size, mean)
        return total, total, None

    def thresholds(self, means: Any, dispersion: Any) -> tuple[Any, Any]:
        return -ndtri(means)[:, None], np.zeros_like(means)


class Poisson(Distribution):
    """With a dispersion above 1, a count is negative binomial."""

    canonical_link, mean_title = "log", "Mean count"
    ratios: ClassVar = {"log": "rate ratio"}

    def log_likelihood(self, outcome: Array, mean: Array) -> Array:
        return xlogy(outcome, mean) - mean

    def log_ways(self, events: Any, people: Any) -> Any:
        return events * np.log(people) - gammaln(events + 1)

    def draw(self, stream: Stream, mean: Array, dispersion: Array | None) -> Array:
        if dispersion is not None:  # A gamma mean gives a negative binomial count.
            extra = jnp.maximum(dispersion - 1, 1e-6).astype(mean.dtype)
            mean = jnp.where(dispersion > 1, gamma(stream.quick_branch(1), mean / extra) * extra, mean)
        chance, large = jnp.minimum(mean, LARGE_COUNT) / _MANY_TRIALS, mean > LARGE_COUNT
        counts = binomial(stream.quick_branch(0), jnp.full_like(mean, _MANY_TRIALS), chance)

        def with_large() -> Array:
            z = normal(stream.quick_branch(2), stream.shape_of(mean), mean.dtype)
            return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6), counts)

        return with_large() if stream.accelerated else jax.lax.cond(any_of(large), with_large, lambda: counts)

    def draw_sums(
        self, stream: Stream, size: Array, mean: Array, dispersion: Array | None, bins: int
    ) -> tuple[Any, ...]:
        """Of those whose count reaches one value, the number who exceed it is binomial."""
        scale = jnp.ones((), mean.dtype) if dispersion is None else dispersion
        negligible = 10 * jnp.finfo(mean.dtype).eps

        def next_value(value: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            (before, reached, log_mass, total, squares, tally), count = carry, value.astype(mean.dtype)
            mass = jnp.exp(log_mass)
            above = jnp.where((count > mean) & (mass < negligible), 0, jnp.maximum(reached - mass, 0))
            people = binomial(stream.quick_branch(value), before, stored(above / jnp.maximum(reached, negligible)))
            log_mass += jnp.log((mean + (scale - 1) * count) / (scale * (count + 1)))
            tally = tally and tally.joined(count, before - people)
            return people, above, log_mass, total + people, squares + (2 * count + 1) * people, tally

        zeros = jnp.zeros_like(mean)
        at_zero = -mean * jnp.where(scale > 1, jnp.log(scale) / jnp.where(scale > 1, scale - 1, 1), 1)
        start = size + zeros, zeros + 1, at_zero, zeros, zeros, Tally.empty(bins, zeros[0, 0])
        return repeat(next_value, start, _LONGEST_COUNTING, lambda now: any_of(now[0] > 0))[3:]

    def thresholds(self, means: Any, dispersion: Any) -> tuple[Any, Any] | None:
        from scipy import stats

        means, ratio = means[..., None], np.maximum(dispersion, 1 + 1e-9)[..., None]
        law = stats.poisson(means) if ratio.max() <= 1 + 1e-9 else stats.nbinom(means / (ratio - 1), 1 / ratio)
        lowest = law.ppf(_NEGLECTED_TAIL)
        if not (span := np.max(law.isf(_NEGLECTED_TAIL) - lowest)) < _TABLE_LENGTHS[-1]:
            return None
        values = lowest + np.arange(next(length for length in _TABLE_LENGTHS if length > span))
        below, above = law.cdf(values), law.sf(values)
        return np.where(below < 0.5, ndtri(below), -ndtri(above)), lowest[..., 0]


class NegativeBinomial(Poisson):
    """Its draws take the dispersion 1 + k mu. Its likelihood leaves out `log_rising`, which is free of the mean."""

    canonical_link = ""

    def __init__(self, overdispersion: Any = 0) -> None:
        self.overdispersion = overdispersion

    def log_likelihood(self, outcome: Array, mean: Array) -> Array:
        excess = _excess(self.overdispersion, mean)
        return xlogy(outcome, mean) - (outcome * excess + mean) * log1p_ratio(excess)


def _excess(overdispersion: Any, mean: Any) -> Any:
    """k mu, where k may have lanes."""
    shape = np.shape(overdispersion)
    return mean * (overdispersion.reshape((1,) * (np.ndim(mean) - len(shape)) + shape) if shape else overdispersion)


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
    overdispersion: Any = 0
    """The k of a negative binomial family, which `at` sets."""

    @property
    def overdispersed(self) -> bool:
        """Whether its variance has a parameter to estimate."""
        return self.name == NEGATIVE_BINOMIAL

    def at(self, overdispersion: Any) -> "Family":
        """With the variance mu + k mu^2, if it is negative binomial. The result is no static argument."""
        if not self.overdispersed:
            return self
        return self._replace(
            variance=lambda mean: mean * (1 + _excess(overdispersion, mean)), overdispersion=overdispersion
        )

    @property
    def distribution(self) -> Distribution:
        """The likelihood and the generator that belong to its name."""
        return (
            NegativeBinomial(self.overdispersion)
            if self.overdispersed
            else _DISTRIBUTIONS.get(self.name, Distribution())
        )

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
    return mean if family.link_name == "log" else 1 / elementwise_slope(family.link, mean)[1]


def outcome_score(family: Family, outcome: Array, mean: Array) -> Array:
    """The slope of an outcome's log-likelihood in the predictor."""
    if family.link_name == family.distribution.canonical_link:
        return outcome - mean
    if family.overdispersed:
        return (outcome - mean) * one_over(1 + _excess(family.overdispersion, mean))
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
        Family(NEGATIVE_BINOMIAL, "log", _log, _exp, _same),
    )
}
"""By (name, link). The first link of each family is its default."""
