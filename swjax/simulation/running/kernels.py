"""The simulations that are compiled. Each call draws, fits and tests a fixed number of replicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.fitting.sandwich import VARIANCES
from ...core.fitting.solution import EffectFit
from ...core.numerics.random import Stream


class Steps(NamedTuple):
    """Each is a pytree of arrays, so new values compile nothing. None knows the others."""

    generator: Any
    fitter: Any
    test: Any = None
    """None for a Wald test, which is decided from the estimates afterwards."""

    def run(self, stream: Stream, lanes: int) -> tuple[EffectFit, Array | None]:
        """The fits, and the p-values of a test that resamples."""
        if self.test is None:
            return self.fitter.fit(self.generator.draw(stream, self.fitter.structure, None), lanes), None
        data = self.generator.draw(stream, self.fitter.structure, self.test.order(stream))
        return self.fitter.fit(data, lanes), self.test.p_values(stream, self.fitter.problem(data), lanes)


def general_call(lanes: int, key: Array, replicates: Array, steps: Steps) -> Any:
    """For the replicates with these numbers."""
    return steps.run(Stream(key, replicates), lanes)


def tuned_call(size: int, lanes: int, accelerated: bool, key: Array, first: Array, count: Array, steps: Steps) -> Any:
    """Replicates `first` onwards. Only `count` are worked on, and the rest are left at zero."""

    def fill(index: Array, results: Any) -> Any:
        found = steps.run(Stream(key, first + index * lanes + jnp.arange(lanes, dtype=jnp.uint32), accelerated), lanes)
        put = jax.lax.dynamic_update_slice_in_dim
        return jax.tree.map(lambda whole, part: put(whole, part, index * lanes, -1), results, found)

    zeros = jnp.zeros(size, steps.generator.size.dtype)
    empty = EffectFit(zeros, dict.fromkeys(VARIANCES, zeros), zeros, jnp.stack([zeros] * 2), zeros.astype(jnp.int32))
    return jax.lax.fori_loop(jnp.uint32(0), (count + lanes - 1) // lanes, fill, (empty, None))
