"""Adam on the gradient of the formula's power in the sizes, for several designs at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.inference.wald import power_at
from ..core.numerics.lanes import elementwise_slope, select
from ..model.formula import Formula, PlannedTest
from ..runtime.bridge import numpy_kernel

_RATE, _LAST_RATE = 0.2, 0.005
_SHARPNESS = 100.0
_FURTHEST = 20.0
"""Beyond so many standard errors from the critical value, a chance could round to 0."""
_HALVINGS = 50


class Limits(NamedTuple):
    """Of each size in each design, (sizes, designs). Both ends are 0 for what is not measured."""

    low: Any
    high: Any
    price: Any
    """Of one more person."""
    money: Any
    """(designs,): what there is for people."""

    def spent(self, logits: Array) -> Array:
        """The sizes whose logits, between their limits, differ from these by one amount that spends the money."""

        def sizes(shift: Array) -> Array:
            return self.low + (self.high - self.low) * jax.nn.sigmoid(logits + shift[None])

        def excess(shift: Array) -> Array:
            return jnp.sum(self.price * sizes(shift), axis=0) - self.money

        def halve(number: Array, shift: Array) -> Array:
            return shift - jnp.sign(jax.lax.stop_gradient(excess(shift))) * 32 * 0.5**number

        root = jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(self.money)))
        miss, slope = elementwise_slope(excess, root)
        # This term is 0. Its derivative is that of the root.
        return sizes(root - (miss - jax.lax.stop_gradient(miss)) / jax.lax.stop_gradient(slope + 1e-9 * self.money))


class Ascent(NamedTuple):
    """The formula's lanes are each design's scenarios, one design after another."""

    formula: Formula
    test: PlannedTest
    true_distance: Any
    """Of the estimand from the margin."""
    place: Any
    """(kinds, T): the size that each cell has."""
    limits: Limits
    by_variance: Any
    """Whether the merit is the log of the precision, whatever the test makes of it."""

    def merits(self, sizes: Array) -> Array:
        """The log odds of the power, (designs, scenarios).

        A bias away from the margin, or a standard error that is too small, gives no merit. The search would otherwise
        choose the design in which the test is most wrong.
        """
        designs = sizes.shape[1]
        formula = self.formula.at({"size": jnp.repeat(sizes[self.place], len(self.true_distance) // designs, axis=2)})
        found, critical = formula.tested(self.test)
        distance = jnp.minimum(self.test.hypothesis.distance(found.effect), self.true_distance)
        ratio = 1 if found.error_ratio is None else jnp.maximum(found.error_ratio, 1)
        beyond = distance * jax.lax.rsqrt(found.variance) - critical * ratio
        near = jnp.clip(beyond, -_FURTHEST, _FURTHEST)
        miss = jnp.log(power_at(-jnp.abs(near), 0, found.dof, both_tails=False))
        log_odds = jnp.sign(near) * (jnp.log1p(-jnp.exp(miss)) - miss) + beyond - near
        precision = jnp.log(jnp.maximum(distance, 1e-100) ** 2 / found.variance)
        return jnp.where(self.by_variance, precision, log_odds).reshape(designs, -1)

    def climb(self, start: Array, steps: Array) -> tuple[Array, Array]:
        """The best merit of each design in its worst scenario, and the sizes that have it."""
        import optax  # It takes longer to import than most plans take to run.

        optimiser = optax.adam(lambda step: _RATE * (_LAST_RATE / _RATE) ** ((step / steps) ** 2), b2=0.9, eps=1e-14)

        def loss(logits: Array) -> tuple[Array, tuple[Array, Array]]:
            merits = self.merits(sizes := self.limits.spent(logits))
            return jax.nn.logsumexp(-_SHARPNESS * merits, axis=1).sum() / _SHARPNESS, (merits.min(axis=1), sizes)

        def step(_: Array, carry: Any) -> Any:
            logits, state, best = carry
            slopes, now = jax.grad(loss, has_aux=True)(logits)
            change, state = optimiser.update(jnp.where(jnp.isfinite(slopes), slopes, 0), state)
            return optax.apply_updates(logits, change), state, select(now[0] > best[0], now, best)

        low, high = self.limits[:2]
        logits = jax.scipy.special.logit(jnp.clip((start - low) / jnp.maximum(high - low, 1e-9), 1e-5, 0.99))
        worst = jnp.full(start.shape[1], -jnp.inf), start
        return jax.lax.fori_loop(0, steps, step, (logits, optimiser.init(logits), worst))[2]


climb = numpy_kernel(Ascent.climb, work="solver")
