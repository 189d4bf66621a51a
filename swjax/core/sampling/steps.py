"""A simulation, as steps of which none knows the others."""

from typing import Any, NamedTuple

from jax import Array

from ..fitting.replicates import Fitter
from ..fitting.solution import EffectFit
from ..numerics.random import Stream
from .smoothing import Noise


class Results(NamedTuple):
    fit: EffectFit
    p_values: Array | None = None
    """Of a test that resamples."""
    noise: Noise | None = None
    regular: Array | None = None
    """False for a trial that needs the most general fit."""


class Steps(NamedTuple):
    """Each is a pytree of arrays, so new values compile nothing."""

    generator: Any
    fitter: Any
    test: Any = None
    """None for a Wald test, which is decided from the estimates afterwards."""
    smoother: Any = None

    def run(self, stream: Stream, lanes: int, count: Array | None) -> Results:
        """Only the first `count` replicates need be worked on."""

        def draw(structure: Any) -> Any:
            return self.generator.draw(stream, structure, self.test and self.test.order(stream), count)

        data = draw(self.fitter.structure)
        return Results(
            self.fitter.fit(data, lanes, count),
            self.test and self.test.p_values(stream, self.fitter.problem(data), lanes, count),
            self.smoother and self.smoother.noise(data, self.fitter.structure, draw),
            self.fitter.serves(data) if isinstance(self.fitter, Fitter) else None,
        )
