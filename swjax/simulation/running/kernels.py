"""The simulations that are compiled. Each call draws, fits and tests a fixed number of replicates."""

from typing import Any, NamedTuple

from jax import Array

from ...core.fitting.solution import EffectFit
from ...core.numerics.lanes import in_blocks
from ...core.numerics.random import Stream


class Steps(NamedTuple):
    """Each is a pytree of arrays, so new values compile nothing. None knows the others."""

    generator: Any
    fitter: Any
    test: Any = None
    """None for a Wald test, which is decided from the estimates afterwards."""

    def run(self, stream: Stream, lanes: int, count: Array | None) -> tuple[EffectFit, Array | None]:
        """The fits, and the p-values of a test that resamples. Only the first `count` need be worked on."""
        data = self.generator.draw(stream, self.fitter.structure, self.test and self.test.order(stream), count)
        fits = self.fitter.fit(data, lanes, count)
        return fits, self.test and self.test.p_values(stream, self.fitter.problem(data), lanes, count)


def general_call(lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps) -> Any:
    """For the first `count` replicates with these numbers."""
    return steps.run(Stream(key, replicates, accelerated), lanes, count)


def tuned_call(lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps) -> Any:
    """A block of lanes goes through all the steps while it is in the cache."""
    return in_blocks(lambda block: steps.run(Stream(key, block, accelerated), lanes, None), (replicates,), lanes, count)
