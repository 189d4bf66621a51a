"""Counter-based random numbers.

A draw is a function of the seed, the replicate's number and the draw's place within the replicate. So no
result depends on how replicates are chunked, padded or shared out, or on the version of JAX.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .lanes import pad_axes, stored

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_QUICK_FACTORS = (0x9E3779B1, 0x85EBCA6B)
# So many attempts all fail with a chance below 1e-12.
_GAMMA_ATTEMPTS, _BINOMIAL_ATTEMPTS = 10, 24
_SMALL_MEAN, _SMALL_COUNTS = 10, 32


def threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32-20 (Salmon et al. 2011), as in `jax.random`, but unrolled so that a CPU fuses it."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = left + words[0], right + words[1]
    for injection in range(1, 6):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = (right << bits | right >> 32 - bits) ^ left
        left, right = left + words[injection % 3], right + words[(injection + 1) % 3] + injection
    return left, right


class Stream(NamedTuple):
    key: Array
    """(2,), uint32."""
    replicates: Array
    """uint32: one replicate's number, or one for each lane."""
    accelerated: bool = False
    """Whether work goes in the few, large steps that suit an accelerator. The draws are the same."""

    def branch(self, number: ArrayLike) -> "Stream":
        """An independent stream. A stream is either branched or drawn from, once."""
        words = threefry(self.key, jnp.asarray(number, jnp.uint32), jnp.uint32(0))
        return self._replace(key=stored(jnp.stack(words)))

    def quick_branch(self, number: ArrayLike) -> "Stream":
        """As `branch`, at almost no cost. It needs a key that is already scrambled, so call it on a branch."""
        return self._replace(key=self.key * jnp.array(_QUICK_FACTORS, jnp.uint32) + jnp.asarray(number, jnp.uint32))

    def with_lanes(self, shared: ArrayLike) -> Array:
        """An array that all replicates share, shaped to meet their lanes."""
        return pad_axes(shared, jnp.ndim(shared) + self.replicates.ndim)

    def shape_of(self, laned: Array) -> tuple[int, ...]:
        """An array's shape in one replicate."""
        return laned.shape[: laned.ndim - self.replicates.ndim]

    def bits(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        place = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        lanes = self.replicates.reshape((1,) * len(shape) + self.replicates.shape)
        return threefry(self.key, *jnp.broadcast_arrays(pad_axes(place, lanes.ndim), lanes))


def repeat(step: Callable[[Array, Any], Any], state: Any, most: int, pending: Callable[[Any], Array]) -> Any:
    """`step(number, state)` while anything is pending, up to `most` times."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most) & pending(carry[1]),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.uint32(0), state),
    )[1]


def _fraction(high: Array, low: Array) -> Array:
    """64 bits as a float32 in (0, 1], which keeps its relative precision down to 2^-65."""
    return (high.astype(jnp.float32) + (low.astype(jnp.float32) + 0.5) * 2.0**-32) * 2.0**-32


def uniform(stream: Stream, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _fraction(*stream.bits(shape)).astype(dtype)


def normal_from_bits(high: Array, low: Array) -> Array:
    """Box-Muller, with 40 bits for the radius, which reaches 7.5 standard deviations, and 24 for the angle.

    It works in float32, which a CPU vectorises, and which gives both precisions the same trials. The sine is
    its Taylor series because XLA's is not vectorised.
    """
    radius = jnp.sqrt(-2 * jnp.log(_fraction(high, low >> 24 << 24 | 0x800000)))
    angle = ((low & 0xFFFFFF).astype(jnp.float32) - (2**23 - 0.5)) * (math.pi / 2**24)
    sine = jnp.ones_like(angle)
    for power in range(13, 1, -2):
        sine = 1 - sine * angle**2 * (1 / (power * (power - 1)))
    return radius * angle * sine


def normal(stream: Stream, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return stored(normal_from_bits(*stream.bits(shape))).astype(dtype)


def any_of(flags: Array) -> Array:
    """In two steps, of which a CPU vectorises the long one."""
    return stored(flags.any(axis=tuple(range(flags.ndim - 1)))).any()


def _first_accepted(attempt: Callable[[Array], Array], drawn: Array, most: int) -> Array:
    """Fill the negative entries of `drawn`. An attempt is negative where it is rejected."""

    def retry(number: Array, drawn: Array) -> Array:
        # A step that overwrites its own input may not be vectorised, so the attempt is stored apart.
        return jnp.maximum(drawn, stored(jnp.where(drawn < 0, attempt(number), -1)))

    return jnp.maximum(repeat(retry, drawn, most, lambda drawn: any_of(drawn < 0)), 0)


def chi_square(stream: Stream, dof: Array) -> Array:
    """Marsaglia and Tsang's (2000) method. `dof` has lanes, and is 0 (which gives 0), 1, or any number from 2."""
    shape, dtype = stream.shape_of(dof), dof.dtype
    scale = jnp.maximum(dof, 2) / 2 - 1 / 3

    def attempt(number: Array) -> Array:
        z = normal(stream.branch(2 * number), shape, dtype)
        step = z / jnp.sqrt(9 * scale)
        # The log of the acceptance chance, z^2 / 2 + scale (1 - v + log v), with the z^2 terms cancelled.
        series = -(step**4) * (1 / 4 - step * (1 / 5 - step * (1 / 6 - step / 7)))
        remainder = jnp.where(jnp.abs(step) < 0.02, series, jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
        accepted = jnp.log(uniform(stream.branch(2 * number + 1), shape, jnp.float32)) < 3 * scale * remainder
        return jnp.where(dof < 2, z * z * (dof == 1), jnp.where(accepted, 2 * scale * (1 + step) ** 3, -1))

    return _first_accepted(attempt, jnp.full(shape + stream.replicates.shape, -1, dtype), _GAMMA_ATTEMPTS)


def gamma(stream: Stream, shape_parameter: Array) -> Array:
    """With scale 1, for any positive shape parameter. That has lanes."""
    shrink = uniform(stream.branch(0), stream.shape_of(shape_parameter), shape_parameter.dtype) ** (1 / shape_parameter)
    return chi_square(stream.branch(1), 2 * shape_parameter + 2) / 2 * shrink


def bartlett_factor(stream: Stream, dof: Array, size: int) -> Array:
    """Lower triangular L with L L' ~ Wishart(dof, Id), singular if dof < size. Its axes go before `dof`'s lanes."""
    shape, axis = stream.shape_of(dof), len(stream.shape_of(dof))
    index = stream.with_lanes(jnp.arange(size).reshape((1,) * axis + (size,)))
    left = jnp.maximum(jnp.expand_dims(dof, axis) - index.astype(dof.dtype), 0)
    roots = jnp.sqrt(chi_square(stream.branch(0), left))
    below = normal(stream.branch(1), (*shape, size, size), dof.dtype)
    rows, columns = jnp.expand_dims(index, axis + 1), jnp.expand_dims(index, axis)
    is_drawn = (rows > columns) & (jnp.expand_dims(left, axis) > 0)
    return jnp.where(rows == columns, jnp.expand_dims(roots, axis), jnp.where(is_drawn, below, 0))


def _binomial_by_inversion(level: Array, trials: Array, chance: Array) -> Array:
    """For a small mean: how many values of the distribution function lie below a uniform `level`."""
    mass, odds = jnp.exp(trials * jnp.log1p(-chance)), chance / (1 - chance)
    total, count = mass, jnp.zeros_like(mass)
    for k in range(_SMALL_COUNTS):
        mass *= (trials - k) * (1 / (k + 1)) * odds
        # Rounding can leave the total short of 1, so stop where it no longer grows.
        count += (level > total) & (total + mass > total)
        total += mass
    return count


def _stirling_error(x: Array) -> Array:
    """log Gamma(x), less Stirling's formula, by the start of its continued fraction."""
    return (210 * x * x + 53) / (x * (2520 * x * x + 720))


def binomial(stream: Stream, trials: Array, chance: Array) -> Array:
    """At a cost that is free of `trials`: Hormann's (1993) transformed rejection, and inversion for small means.

    Both arguments have lanes, and the stream must be a branch. Counts are measured from the mode, so that
    float32 is precise enough.
    """
    shape, n = stream.shape_of(chance), trials.astype(jnp.float32)
    p = stored(jnp.minimum(chance, 1 - chance).astype(jnp.float32))
    mode, spread = stored(jnp.floor((n + 1) * p)), stored(jnp.sqrt(n * p * (1 - p)))
    log_tilt = stored(jnp.log(p * (n - mode + 1) / ((1 - p) * (mode + 1))))
    at_mode = stored(_stirling_error(mode + 1) + _stirling_error(n - mode + 1))

    def attempt(number: Array) -> Array:
        place, height = (
            (word.astype(jnp.float32) + 0.5) * 2.0**-32 for word in stream.quick_branch(number + 1).bits(shape)
        )
        below, above, b = mode + 1, n - mode + 1, 1.15 + 2.53 * spread
        a, steepness = -0.0873 + 0.0248 * b + 0.01 * p, 1 / jnp.minimum(place, 1 - place)
        step = jnp.floor((2 * a * steepness + b) * (place - 0.5) + (n * p - mode + 0.5))
        # The log of the chance of mode + step, over that of the mode.
        log_ratio = step * log_tilt + at_mode - _stirling_error(below + step) - _stirling_error(above - step)
        log_ratio -= (below + step - 0.5) * jnp.log1p(step / below) + (above - step - 0.5) * jnp.log1p(-step / above)
        hat = (2.83 + 5.1 / b) * spread / (a * steepness**2 + b)
        accepted = (step > -below) & (step < above) & (height * hat <= jnp.exp(log_ratio))
        return jnp.where(accepted, mode + step, -1)

    small = _binomial_by_inversion(stored(uniform(stream.quick_branch(0), shape, jnp.float32)), n, p)
    drawn = _first_accepted(attempt, jnp.where(n * p < _SMALL_MEAN, small, -1), _BINOMIAL_ATTEMPTS)
    return stored(jnp.where(chance > 0.5, trials - drawn, drawn))
