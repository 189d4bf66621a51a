"""A user's own functions as steps of a simulation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.covariance.structures import INDEPENDENCE, Structure
from ..core.data.cells import Cells, CellTable, Observed
from ..core.numerics.lanes import in_blocks
from ..core.numerics.random import Stream
from ..core.sampling.layout import Layout
from ..core.sampling.population import Population
from ..core.sampling.steps import Compile, Results, Steps, draw_stage
from ..core.sampling.trials import Generator, people_of
from ..core.solvers.problem import Status
from ..core.solvers.solution import EffectFit
from ..hypothesis_tests.wald import OWN
from ..runtime.padding import power_of_two

_GENERATORS_BRANCH, _ESTIMATORS_BRANCH = 4, 5  # swjax's own generators and tests use those before them.
_NUMBERS_IN_A_BLOCK = 2**20
OUTCOMES = "outcomes"


class Result(NamedTuple):
    """What your own estimator finds in one trial of a sweep. What is left out comes from the t test and the trial.

    Args:
        effect: The estimate.
        standard_error: Its standard error.
        dof: The degrees of freedom. The default gives the z test.
        p_value: That of your own test. The trial rejects if it is at most alpha.
        interval: The lower and the upper end of your own interval, whose coverage is then counted.
        truth: The value that the estimate is held against. It may differ from trial to trial.

    Examples:
        >>> import swjax as sw
        >>> sw.Result(0.31, 0.12, interval=(0.05, 0.6)).dof
        inf
    """

    effect: Any
    standard_error: Any
    dof: Any = math.inf
    p_value: Any = None
    interval: Any = None
    truth: Any = None


class OwnColumn(str):
    """The name of a parameter that is a scenario's own column, and no part of its trial."""


class Identity(NamedTuple):
    """Digests that tell whether a function has changed."""

    program: str
    """Of what JAX traced, which holds every value that the function used."""
    versions: str
    """Those of JAX and swjax, and the platform. Under others, the same function may give another program."""
    code: str
    """Of its source, and of the values that it names."""

    def matches(self, other: "Identity") -> bool:
        return self.program == other.program or (self.versions != other.versions and self.code == other.code)


@jax.tree_util.register_static
@dataclass(frozen=True)
class UsersFunction:
    """Two are equal if they give the same program, so a copy on a Dask worker compiles once."""

    name: str
    identity: Identity
    call: Callable[..., Any] = field(compare=False)
    asks_for: frozenset[str] = field(default=frozenset(), compare=False)
    """The keywords that an estimator takes."""
    brings: frozenset[str] = field(default=frozenset(), compare=False)
    """The optional fields of its `Result` that are given."""


def outcomes_in(data: Any) -> Any:
    """What swjax's own analyses read of a generator's data, or None."""
    return data.get(OUTCOMES) if isinstance(data, Mapping) else data


def _key(stream: Stream, branch: int, number: Array) -> Array:
    words = stream._replace(replicates=number).branch(branch).bits(())
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


class UsersGenerator(NamedTuple):
    function: UsersFunction
    parameters: dict[str, Any]
    layout: Layout
    dealt: tuple[()] | None = None
    """() if each replicate deals the clusters anew. Under a constraint, it matters which has which covariates."""

    def _trial(self, stream: Stream, number: Array, **changed: Array) -> Any:
        return self.function.call(_key(stream, _GENERATORS_BRANCH, number), self.parameters | changed)

    def data(self, stream: Stream) -> Any:
        return jax.vmap(partial(self._trial, stream), out_axes=-1)(stream.replicates)

    def draw(self, stream: Stream, working: Structure, order: Any, count: Array | None) -> Observed:
        def outcomes(place: Array) -> Any:
            number, schedule = stream.replicates[place], self.parameters["schedule"]
            if self.dealt is None:
                return outcomes_in(self._trial(stream, number))
            clusters = order[: len(schedule), place]
            by_cluster = outcomes_in(self._trial(stream, number, schedule=schedule[jnp.argsort(clusters)]))
            return jax.tree.map(lambda part: part[clusters], by_cluster)

        return self.layout.observe(
            outcomes, jnp.arange(len(stream.replicates)), working, count, at_once=stream.accelerated
        )

    def simplified(self, found: Observed, count: int) -> Any:
        """Trials that all have the design's treatment and the same counts, in the form of swjax's own.

        They then share its solver's program, which is also faster. The arrays must not be traced.
        """
        cells, treatment, regular = jax.tree.map(lambda part: np.asarray(part)[..., :count], found[:3])
        as_designed = treatment is None or (treatment == self.layout.schedule[..., None]).all()
        if not (isinstance(cells, Cells) and as_designed and np.all(regular is None or regular)):
            return found
        if self.layout.dropout or self.layout.churn or (cells.counts != cells.counts[..., :1]).any():
            return found
        alike = (cells.counts[self.layout.measured.any(axis=1)] == cells.counts[:1]).all()
        return found.data._replace(counts=jnp.asarray(cells.counts[: 1 if alike else None, :, :1]))


class DrawnPeople(NamedTuple):
    """swjax's own generator, for an estimator that reads the outcomes."""

    population: Population

    def data(self, stream: Stream) -> dict[str, Array]:
        return {OUTCOMES: people_of(stream, self.population)}


def _as_fit(result: Result, dtype: Any) -> EffectFit:
    effect, error, dof, p_value, interval, truth = jax.tree.map(lambda part: jnp.asarray(part, dtype), result)
    lower, upper = (None, None) if interval is None else interval
    named = {"p_value": p_value, "lower": lower, "upper": upper, "truth": truth}
    usable = jnp.isfinite(effect + error + (0 if truth is None else truth)) & (dof > 0)
    usable &= (p_value is None or (p_value >= 0) & (p_value <= 1)) & (interval is None or lower <= upper)  # type: ignore[operator]
    status = jnp.where(usable, int(Status.CONVERGED), int(Status.SINGULAR)).astype(jnp.int32)
    effect = jnp.where(jnp.isinf(effect), jnp.nan, effect)  # NumPy would warn of sums with an infinity.
    extras = {name: value for name, value in named.items() if value is not None}
    return EffectFit(effect, {OWN: error}, dof, effect[None][:0], status, None, extras)


class UsersSteps(NamedTuple):
    """In place of `Steps`, for a user's estimator."""

    generator: Any
    function: UsersFunction
    parameters: dict[str, Any]
    layout: Layout
    origin: Any
    unit: Any
    """The function sees origin + unit times the outcomes of swjax's own generator."""

    def _estimate(self, stream: Stream, number: Array, cells: CellTable | None, data: Any) -> tuple[EffectFit, ...]:
        given = {"data": data, "key": _key(stream, _ESTIMATORS_BRANCH, number), "parameters": self.parameters}
        results = self.function.call(cells, {name: given[name] for name in self.function.asks_for})
        return tuple(_as_fit(each, self.unit.dtype) for each in results)

    def of_cells(self, stream: Stream, cells: Cells, lanes: int, count: Array | None) -> tuple[EffectFit, ...]:
        mean = jnp.where(cells.counts > 0, self.origin + self.unit * cells.mean, 0)
        counts = jnp.broadcast_to(cells.counts, (*mean.shape[:2], cells.counts.shape[2]))
        table = CellTable(counts, mean, self.unit**2 * cells.squares, self.layout.schedule[..., None])._asdict()
        # What all replicates share stays out of the map, so the function works on it once.
        shared = {name: part[..., 0] for name, part in table.items() if part.shape[-1] == 1 and name != "mean"}

        def estimate(number: Array, own: dict[str, Array]) -> tuple[EffectFit, ...]:
            return self._estimate(stream, number, CellTable(**shared | own), None)

        varying = {name: part for name, part in table.items() if name not in shared}
        return in_blocks(jax.vmap(estimate, -1, -1), (stream.replicates, varying), lanes, count)

    def of_data(self, stream: Stream, lanes: int, count: Array | None) -> tuple[EffectFit, ...]:
        """The data may be large, so a few trials are drawn and used before the next."""

        def estimate(number: Array, data: Any) -> tuple[EffectFit, ...]:
            if isinstance(self.generator, DrawnPeople):
                data = {OUTCOMES: self.origin + self.unit * data[OUTCOMES]}
            outcomes = outcomes_in(data)
            return self._estimate(stream, number, None if outcomes is None else self.layout.table(outcomes), data)

        def drawn(numbers: Array) -> Any:
            return self.generator.data(stream._replace(replicates=numbers))

        if not stream.accelerated:
            size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(drawn, stream.replicates[:1])))
            lanes = power_of_two(_NUMBERS_IN_A_BLOCK / max(size, 1), 2, lanes)
        return in_blocks(
            lambda numbers: jax.vmap(estimate, -1, -1)(numbers, drawn(numbers)), (stream.replicates,), lanes, count
        )

    def run(
        self, stream: Stream, lanes: int, count: Array | None, compiled: Compile = lambda stage, _: stage
    ) -> Results:
        """Its `fit` holds one for each of the estimator's results."""
        steps, cells, words, accelerated = self, None, stream[:2], stream.accelerated
        if isinstance(self.generator, Generator):
            cells = compiled(draw_stage, 2)(INDEPENDENCE, accelerated, words, Steps(self.generator, None), count)[0]
            steps = self._replace(generator=None)
        return Results(compiled(_estimate_stage, 2)(lanes, accelerated, words, steps, cells, count))


def _estimate_stage(
    lanes: int, accelerated: bool, words: Any, steps: UsersSteps, cells: Any, count: Array | None
) -> Any:
    stream = Stream(*words, accelerated=accelerated)  # type: ignore[misc]
    return steps.of_data(stream, lanes, count) if cells is None else steps.of_cells(stream, cells, lanes, count)
