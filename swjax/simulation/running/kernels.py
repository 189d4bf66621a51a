"""The simulations that are compiled. Each call draws, fits and tests a fixed number of replicates."""

from typing import Any

from jax import Array

from ...core.numerics.lanes import in_blocks
from ...core.numerics.random import Stream
from ...core.sampling.steps import Compile, Steps


def general_call(
    lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps, **how: Compile
) -> Any:
    """For the first `count` replicates with these numbers."""
    return steps.run(Stream(key, replicates, accelerated), lanes, count, **how)


def tuned_call(lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps) -> Any:
    """A block of lanes goes through all the steps while it is in the cache."""
    return in_blocks(lambda block: steps.run(Stream(key, block, accelerated), lanes, None), (replicates,), lanes, count)
