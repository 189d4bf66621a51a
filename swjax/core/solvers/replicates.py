"""The solver on many replicates, without lanes that wait for a slow one.

Some cells say nothing of the effect, such as those of a period without events. They have a coefficient of their own,
which runs to infinity and then predicts them exactly. The limit of the other estimates is the fit without those cells.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ..covariance.random_terms import Nesting
from ..covariance.structures import BLOCK_EXCHANGEABLE, Structure
from ..data.cells import Cells, Observed, as_groups
from ..data.groups import Groups, check_shapes, seen_cells
from ..means.mean_model import MeanModel, check_mean, with_columns
from ..numerics.lanes import STATIC, in_blocks, select, stored
from ..numerics.linalg import diagonal, outer
from .inverses import fits_cells
from .iteration import MAX_ITERATIONS, advance, at_limits, begin, ended, starting_estimate, unfinished, with_derivative
from .problem import Equations, Problem, State, Status
from .solution import EffectFit, conclude_effect

_WIDE, _NARROWING = 128, 32
_ROUNDS = 2  # Without one set of cells, another may be left with one outcome.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpareColumns:
    """Flags for the mean's columns, (q,)."""

    unweighted: Any
    """The indicators that have no weight in the effect."""
    departing: Any
    """Those that give some cells a period effect of their own."""
    sets_aside: bool = field(default=False, metadata=STATIC)
    """Whether the fit leaves such cells out. That is slower, so it is for the trials that have them."""


def uninformative_cells(problem: Problem, spare: SpareColumns, seen: Array) -> Array:
    """Among those that are `seen`, (B, G, T, lanes)."""
    family, mean = problem.estimator.family, problem.mean
    no_events, only_events = at_limits(family, problem.groups)
    limits = [no_events, only_events] if family.link_name == "logit" else [no_events]

    def uniform(inside: Array, axes: tuple[int, ...], kinds: list[Array]) -> Array:
        return inside & jnp.any(jnp.stack([jnp.all(each | ~inside, axes, keepdims=True) for each in kinds]), axis=0)

    active = mean.columns > 0
    own = seen[:, :, :, None] & active & spare.unweighted[:, None]
    found = uniform(own, (0, 1, 2), [each[:, :, :, None] for each in limits]).any(axis=3)
    if mean.time_basis is None:
        found |= uniform(seen & ~jnp.any(active & spare.departing[:, None], axis=3), (0, 1), limits)
    return found


def _identified(problem: Problem, seen: Array) -> tuple[Array, Array]:
    """Which coefficients the cells tell from the earlier ones, and whether they identify the effect."""
    mean, shared = problem.mean, problem.mean.columns.shape[1] == 1
    cells = (seen.any(axis=1, keepdims=True) if shared else seen).astype(mean.contrast.dtype)
    time = jnp.eye(cells.shape[2], dtype=cells.dtype)[..., None] if mean.time_basis is None else mean.time_basis
    parts = [jnp.broadcast_to(x, (*cells.shape[:3], x.shape[-2], cells.shape[3])) for x in (time, mean.columns)]
    design = jnp.concatenate(parts, axis=3) * cells[:, :, :, None]
    gram = jnp.einsum("bgtpl,bgtql->pql", design, design, precision="highest")
    small = jnp.finfo(gram.dtype).eps ** 0.5

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        kept = rows[k, k] > small * diagonal(gram)[k]
        return rows - outer(rows[:, k], rows[k] / jnp.where(kept, rows[k, k], jnp.inf)[None]), kept

    rows = jnp.concatenate([gram, jnp.broadcast_to(mean.contrast[None], gram[:1].shape)])
    rows, kept = jax.lax.scan(eliminate, rows, jnp.arange(len(gram)))
    return kept, jnp.abs(rows[-1]).max(axis=0) < small**0.5


def without_uninformative(problem: Problem, spare: SpareColumns) -> tuple[Problem, Array]:
    """With whether the effect can still be estimated. A cohort must be given as `Groups`."""
    data, mean = problem.data, problem.mean
    seen = jnp.broadcast_to(seen_cells(problem.groups), problem.groups.mean.shape)
    for _ in range(_ROUNDS):
        seen &= ~uninformative_cells(problem, spare, seen)
    if isinstance(data, Groups):
        pairs = seen[:, :, :, None] & seen[:, :, None]
        data = data._replace(
            counts=data.counts * seen,
            mean=data.mean * seen,
            scatter=None if data.scatter is None else data.scatter * pairs,
            people=tuple(each._replace(counts=each.counts * seen) for each in data.people),
            masks=seen.any(axis=1) if len(data.masks) == len(seen) else data.masks,
        )
    else:
        data = data._replace(**{name: part * seen[:, 0] for name, part in data.everybody._asdict().items()})
    kept, identified = _identified(problem, seen)
    mean = mean._replace(columns=mean.columns * kept[mean.time_parameters :])
    return problem._replace(estimator=replace(problem.estimator, thinned=True), data=data, mean=mean), identified


def _split(problem: Problem, replicates: int) -> tuple[list[Array], Callable[[list[Array]], Problem]]:
    """The arrays that differ from replicate to replicate, and a function that puts others in their place."""
    leaves, shape = jax.tree.flatten(problem[1:])
    varying = [k for k, leaf in enumerate(leaves) if leaf.ndim > 1 and leaf.shape[-1] == replicates]

    def rebuild(arrays: list[Array]) -> Problem:
        new = dict(zip(varying, arrays, strict=True))
        return Problem(
            problem.estimator, *jax.tree.unflatten(shape, [new.get(k, leaf) for k, leaf in enumerate(leaves)])
        )

    return [leaves[k] for k in varying], rebuild


def _as_rows(tree: Any, dtype: DTypeLike) -> Array:
    """One row of numbers for each lane, so that a replicate is fetched or stored in one piece."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]).astype(dtype) for leaf in jax.tree.leaves(tree)]).T


def _from_rows(rows: Array, like: Any) -> Any:
    leaves, shape = jax.tree.flatten(like)
    parts = jnp.split(stored(stored(rows).T), np.cumsum([math.prod(leaf.shape[:-1]) for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        shape,
        [
            part.reshape(*leaf.shape[:-1], len(rows)).astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=True)
        ],
    )


class _Lanes(NamedTuple):
    chosen: Array
    """The replicate in each."""
    is_new: Array
    state: State
    results: Array
    """A row for each replicate."""
    following: Array
    """The first replicate that waits."""


def solve_replicates(problem: Problem, *, tolerance: ArrayLike, lanes: int, count: Array | None = None) -> State:
    """Iterate a problem whose last axis is replicates, `lanes` of them at a time.

    A replicate that has finished gives its lane to the next one at once. Its result does not depend on its neighbours.
    Only the first `count` are solved. The last few go on in fewer lanes, so that they do not hold up an accelerator.
    """
    check_shapes(problem.groups)
    check_mean(problem.mean, problem.groups)
    start = begin(problem, starting_estimate(problem))
    replicates, dtype = len(start.status), start.estimate.theta.dtype

    count = jnp.int32(replicates) if count is None else count.astype(jnp.int32)
    start = start._replace(status=jnp.where(jnp.arange(replicates) < count, start.status, int(Status.SINGULAR)))

    def advanced(part: Problem, state: State) -> State:
        return select(unfinished(state, MAX_ITERATIONS), advance(part, tolerance, MAX_ITERATIONS, state), state)

    bare = partial(ended, problem)
    if lanes >= replicates:
        return bare(
            jax.lax.while_loop(lambda s: unfinished(s, MAX_ITERATIONS).any(), partial(advanced, problem), start)
        )

    varying, rebuild = _split(problem, replicates)
    waiting = _as_rows((varying, bare(start)), dtype)

    def one_pass(carry: _Lanes) -> _Lanes:
        chosen, is_new, state, results, following = carry
        arrays, fresh = _from_rows(waiting.at[chosen].get(mode="clip"), (varying, bare(start)))
        part = rebuild(arrays)
        state = advanced(part, select(is_new, fresh._replace(memory=part.solver.init(part, fresh.estimate)), state))
        results = results.at[chosen].set(_as_rows(bare(state), dtype), mode="drop", unique_indices=True)
        done = (chosen < count) & ~unfinished(state, MAX_ITERATIONS)
        taken = following + jnp.cumsum(done, dtype=chosen.dtype)
        return _Lanes(jnp.where(done, taken - 1, chosen), done, state, results, taken[-1])

    def until(busy: int, carry: _Lanes) -> _Lanes:
        return jax.lax.while_loop(lambda now: jnp.sum(now.chosen < count) > busy, one_pass, carry)

    first = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[..., :lanes]), start)
    chosen, results = jnp.arange(lanes, dtype=jnp.int32), _as_rows(bare(start), dtype)
    carry = _Lanes(chosen, jnp.ones(lanes, bool), first, results, jnp.int32(lanes))
    if lanes >= _WIDE:
        carry = until(few := lanes // _NARROWING, carry)
        busy = jnp.argsort(carry.chosen)[:few]
        carry = _Lanes._make([*jax.tree.map(lambda leaf: leaf[..., busy], carry[:3]), *carry[3:]])
    return _from_rows(until(0, carry).results, bare(start))


def map_replicates(
    function: Callable[..., Any], problem: Problem, state: State, lanes: int, count: Array | None, *labels: Array
) -> Any:
    """`function(problem, state, *labels)` of solved replicates, `lanes` of them at a time. A label is (replicates,)."""
    varying, rebuild = _split(problem, len(state.status))
    return in_blocks(lambda arrays, *rest: function(rebuild(arrays), *rest), (varying, state, *labels), lanes, count)


def replicate_tolerance(dtype: DTypeLike) -> float:
    """The last step's size. The error left is a tenth of that or less, and far below any Monte Carlo error."""
    return 1e-5 if np.dtype(dtype) == np.float64 else 1e-4


class Fitter(NamedTuple):
    """The second step of a simulation."""

    equations: Equations
    mean: MeanModel
    """With a row for each cluster, and without lanes."""
    dof_of: Mapping[str, ArrayLike]
    tolerance: Any = None
    """By default, `replicate_tolerance`."""
    nesting: Nesting | None = None
    spare: SpareColumns | None = None
    """None under the identity link, where no coefficient can run to infinity."""
    whole: Mapping[str, None] = {}
    """The variances whose mean is wanted for all coefficients. They are keys, which JAX keeps static."""

    @property
    def _sets_aside(self) -> bool:
        return self.spare is not None and self.spare.sets_aside

    @property
    def structure(self) -> Structure:
        """The one for which the data must be summed. A cohort can lose a period only from its whole `History`."""
        own = self.equations.structure
        return BLOCK_EXCHANGEABLE if self._sets_aside and own.autoregressive else own

    def serves(self, given: Cells | Groups | Observed) -> Array | None:
        """False for a trial that needs a fitter which keeps people apart, or sets cells aside."""
        regular = given.regular if isinstance(given, Observed) else None
        if self.spare is None or self._sets_aside:
            return regular
        problem = self._whole_problem(given)
        informative = ~uninformative_cells(problem, self.spare, seen_cells(problem.groups)).any(axis=(0, 1, 2))
        return informative if regular is None else informative & regular

    def _problem(self, given: Cells | Groups | Observed) -> tuple[Problem, Array | bool]:
        """With whether it identifies the effect."""
        whole = self._whole_problem(given)
        return without_uninformative(whole, self.spare) if self.spare and self._sets_aside else (whole, True)

    def problem(self, given: Cells | Groups | Observed) -> Problem:
        return self._problem(given)[0]

    def _whole_problem(self, given: Cells | Groups | Observed) -> Problem:
        data, treatment, _, of_cells = given if isinstance(given, Observed) else Observed(given)
        mean, nesting = jax.tree.map(lambda array: array[..., None], self.mean), self.nesting
        if treatment is not None:  # It is the first column.
            others = jnp.broadcast_to(
                mean.columns[:, :, :, 1:], (*mean.columns[:, :, :, 1:].shape[:4], treatment.shape[2])
            )
            mean = mean._replace(columns=jnp.concatenate([treatment[:, None, :, None], others], axis=3))
        mean = mean if of_cells is None else with_columns(mean, of_cells)
        if nesting is not None and nesting.treatment is not None:
            nesting = nesting._replace(treatment=nesting.treatment[..., None] if treatment is None else treatment)
        if isinstance(data, Cells) and (not fits_cells(self.structure) or (self._sets_aside and self.structure.cohort)):
            data = as_groups(data)
        cluster = data.cluster if isinstance(data, Groups) else None
        if nesting is not None and self.structure.has_subclusters:  # The data have them in the place of the clusters.
            each = len(data.weight) // len(mean.columns)
            parent = jnp.arange(len(data.weight)) // each
            nesting = nesting._replace(
                subcluster=jnp.arange(len(parent)) if cluster is None else cluster, parent=parent.reshape(-1, each)
            )
            cluster = parent[nesting.subcluster]
            data = data._replace(cluster=cluster, weight=data.weight[::each]) if isinstance(data, Groups) else data
        if cluster is not None:
            offset = mean.offset if mean.offset is None or len(mean.offset) == 1 else mean.offset[cluster]
            mean = mean._replace(columns=mean.columns[cluster], offset=offset)
        if isinstance(data, Groups) and data.design.shape[3]:  # Subclusters then do not share their columns.
            mean = with_columns(mean, data.design)
            nesting = nesting and nesting._replace(parent=jax.tree.map(jnp.ravel, nesting.parent))
        return Problem(self.equations, data, mean, nesting)

    def _tolerance(self, problem: Problem) -> Any:
        return replicate_tolerance(problem.data.mean.dtype) if self.tolerance is None else self.tolerance

    def solve(self, given: Cells | Groups | Observed, lanes: int, count: Array | None) -> State:
        """It does not read `dof_of`."""
        problem = jax.lax.stop_gradient(self.problem(given))
        return solve_replicates(problem, tolerance=self._tolerance(problem), lanes=lanes, count=count)

    def conclude(self, given: Cells | Groups | Observed, state: State, lanes: int, count: Array | None) -> EffectFit:
        problem, identified = self._problem(given)

        def of_part(part: Problem, end: State) -> EffectFit:
            return conclude_effect(part, with_derivative(part, end), self.dof_of, self._tolerance(problem), self.whole)

        fit = map_replicates(of_part, problem, state, lanes, count)
        return fit._replace(status=jnp.where(identified, fit.status, int(Status.SEPARATION)))

    def fit(self, given: Cells | Groups | Observed, lanes: int, count: Array | None = None) -> EffectFit:
        return self.conclude(given, self.solve(given, lanes, count), lanes, count)
