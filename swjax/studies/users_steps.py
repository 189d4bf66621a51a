"""A user's own functions as steps of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.covariance.structures import INDEPENDENCE, Structure
from ..core.data.cells import Cells, CellTable, Observed
from ..core.numerics.lanes import in_blocks
from ..core.numerics.random import Stream
from ..core.sampling.layout import Layout
from ..core.solvers.problem import Status
from ..core.solvers.solution import EffectFit
from ..hypothesis_tests.wald import OWN

_USERS_BRANCH = 4  # swjax's own generators and tests use those before it.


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
    has_own_test: bool = False
    """Whether an estimator gives a p-value after its three numbers."""


class UsersGenerator(NamedTuple):
    function: UsersFunction
    parameters: dict[str, Any]
    layout: Layout

    def draw(self, stream: Stream, working: Structure, order: Any, count: Array | None) -> Observed:
        """The trials keep their schedule, so a test's `order` is not used."""

        def trial(number: Array) -> Any:
            words = stream._replace(replicates=number).branch(_USERS_BRANCH).bits(())
            return self.function.call(jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32"), self.parameters)

        return self.layout.observe(trial, stream.replicates, working, count, at_once=stream.fixed_length)


class UsersFitter(NamedTuple):
    function: UsersFunction
    schedule: Any
    origin: Any
    unit: Any
    """The function sees origin + unit times the generator's outcomes."""

    @property
    def structure(self) -> Structure:
        return INDEPENDENCE

    def fit(self, given: Cells | Observed, lanes: int, count: Array | None) -> EffectFit:
        cells, treatment, _ = given if isinstance(given, Observed) else Observed(given)
        assert isinstance(cells, Cells)
        mean = jnp.where(cells.counts > 0, self.origin + self.unit * cells.mean, 0)
        counts = jnp.broadcast_to(cells.counts, (*mean.shape[:2], cells.counts.shape[2]))
        parts = counts, mean, self.unit**2 * cells.squares, self.schedule[..., None] if treatment is None else treatment
        table = dict(zip(CellTable._fields, parts, strict=True))
        # What all replicates share stays out of the map, so the function works on it once.
        shared = {name: part[..., 0] for name, part in table.items() if part.shape[-1] == 1 and name != "mean"}

        def estimate(own: dict[str, Array]) -> Array:
            return jnp.stack([jnp.asarray(part, mean.dtype) for part in self.function.call(CellTable(**shared | own))])

        varying = {name: part for name, part in table.items() if name not in shared}
        effect, error, dof, *tested = in_blocks(jax.vmap(estimate, -1, -1), (varying,), lanes, count)
        usable = jnp.isfinite(effect) & jnp.isfinite(error) & (dof > 0) & jnp.isfinite(sum(tested))
        status = jnp.where(usable, int(Status.CONVERGED), int(Status.SINGULAR)).astype(jnp.int32)
        effect = jnp.where(jnp.isinf(effect), jnp.nan, effect)  # NumPy would warn of sums with an infinity.
        return EffectFit(effect / self.unit, {OWN: error / self.unit}, dof, effect[None][:0], status, None, *tested)
