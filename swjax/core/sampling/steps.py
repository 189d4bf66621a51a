"""A simulation, as steps of which none knows the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..covariance.structures import Structure
from ..numerics.random import Stream
from ..solvers.problem import State
from ..solvers.replicates import Fitter
from ..solvers.solution import EffectFit
from .smoothing import Noise


class Results(NamedTuple):
    fit: EffectFit
    p_values: Array | None = None
    """Of a test that resamples."""
    noise: Noise | None = None
    regular: Array | None = None
    """False for a trial that needs the most general fit."""


def draw_stage(structure: Structure, accelerated: bool, words: Any, steps: "Steps", count: Array | None) -> Any:
    """The data, summed as the structure needs them, and any noise for smoothing."""
    stream = Stream(*words, accelerated=accelerated)  # type: ignore[misc]

    def draw(working: Structure) -> Any:
        return steps.generator.draw(stream, working, steps.test and steps.test.order(stream), count)

    data = draw(structure)
    return data, steps.smoother and steps.smoother.noise(data, structure, draw)


def solve_stage(lanes: int, fitter: Fitter, data: Any, count: Array | None) -> State:
    return fitter.solve(data, lanes, count)


def conclude_stage(lanes: int, fitter: Fitter, data: Any, state: State, count: Array | None) -> Any:
    return fitter.conclude(data, state, lanes, count), fitter.serves(data)


def whole_fit_stage(lanes: int, fitter: Any, data: Any, count: Array | None) -> EffectFit:
    """For a fitter that is not the general solver."""
    return fitter.fit(data, lanes, count)


def resampling_stage(
    lanes: int, accelerated: bool, words: Any, steps: "Steps", data: Any, count: Array | None
) -> Array:
    return steps.test.p_values(Stream(*words, accelerated=accelerated), steps.fitter.problem(data), lanes, count)  # type: ignore[misc]


STAGES = draw_stage, solve_stage, conclude_stage, whole_fit_stage, resampling_stage
Compile = Callable[[Callable[..., Any], int], Callable[..., Any]]
"""It takes a stage, and the number of its first arguments that are static."""


class Steps(NamedTuple):
    """Each is a pytree of arrays, so new values compile nothing."""

    generator: Any
    fitter: Any
    test: Any = None
    """None for a Wald test, which is decided from the estimates afterwards."""
    smoother: Any = None

    def run(
        self, stream: Stream, lanes: int, count: Array | None, compiled: Compile = lambda stage, _: stage
    ) -> Results:
        """Only the first `count` replicates need be worked on.

        A stage is given only what it reads. So if each is compiled by itself, other studies share its program.
        """
        fitter, words, accelerated, regular, p_values = self.fitter, stream[:2], stream.accelerated, None, None
        data, noise = compiled(draw_stage, 2)(fitter.structure, accelerated, words, self._replace(fitter=None), count)
        if isinstance(fitter, Fitter):
            solver = fitter._replace(dof_of={})
            state = compiled(solve_stage, 1)(lanes, solver, data, count)
            fit, regular = compiled(conclude_stage, 1)(lanes, fitter, data, state, count)
        else:
            fit = compiled(whole_fit_stage, 1)(lanes, fitter, data, count)
        if self.test:
            p_values = compiled(resampling_stage, 2)(
                lanes, accelerated, words, Steps(None, solver, self.test), data, count
            )
        return Results(fit, p_values, noise, regular)
