"""Counter-based random numbers.

A draw is a function of the seed, the replicate's number and the draw's place within the replicate. So no
result depends on how replicates are chunked, padded or shared out, or on the version of JAX.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .lanes import pad_axes, stored

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA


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

    def branch(self, number: ArrayLike) -> "Stream":
        """An independent stream. A stream is either branched or drawn from, once."""
        words = threefry(self.key, jnp.asarray(number, jnp.uint32), jnp.uint32(0))
        return self._replace(key=stored(jnp.stack(words)))

    def bits(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        place = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        lanes = self.replicates.reshape((1,) * len(shape) + self.replicates.shape)
        return threefry(self.key, *jnp.broadcast_arrays(pad_axes(place, lanes.ndim), lanes))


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


def chi_square(stream: Stream, dof: Array) -> Array:
    """For whole degrees of freedom, without lanes; 0 gives 0. Marsaglia and Tsang's (2000) gamma method."""
    shape, dtype = dof.shape, dof.dtype
    dof = pad_axes(dof, dof.ndim + stream.replicates.ndim)
    scale = jnp.maximum(dof, 2) / 2 - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn, tries = carry
        z = normal(stream.branch(2 * tries), shape, dtype)
        step = z / jnp.sqrt(9 * scale)
        # The log of the acceptance chance, z^2 / 2 + scale (1 - v + log v), with the z^2 terms cancelled.
        series = -(step**4) * (1 / 4 - step * (1 / 5 - step * (1 / 6 - step / 7)))
        remainder = jnp.where(jnp.abs(step) < 0.02, series, jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
        accepted = jnp.log(uniform(stream.branch(2 * tries + 1), shape, jnp.float32)) < 3 * scale * remainder
        candidate = jnp.where(dof < 2, z * z * (dof == 1), jnp.where(accepted, 2 * scale * (1 + step) ** 3, -1))
        return jnp.where(drawn < 0, candidate, drawn), tries + 1

    pending = jnp.full(shape + stream.replicates.shape, -1, dtype)
    return jax.lax.while_loop(lambda carry: (carry[0] < 0).any(), attempt, (pending, jnp.uint32(0)))[0]


def bartlett_factor(stream: Stream, dof: Array, size: int) -> Array:
    """Lower triangular L, (*dof.shape, size, size), with L L' ~ Wishart(dof, Id), singular if dof < size."""
    left = jnp.maximum(dof[..., None] - jnp.arange(size, dtype=dof.dtype), 0)
    roots = jnp.sqrt(chi_square(stream.branch(0), left))
    below = normal(stream.branch(1), (*dof.shape, size, size), dof.dtype)
    rows, columns = (index.reshape((1,) * dof.ndim + index.shape) for index in jnp.indices((size, size)))
    is_drawn = pad_axes((rows > columns) & (left[..., None, :] > 0), below.ndim)
    on_diagonal = pad_axes(rows == columns, below.ndim)
    return jnp.where(on_diagonal, jnp.expand_dims(roots, dof.ndim), jnp.where(is_drawn, below, 0))
