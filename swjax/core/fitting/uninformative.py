"""Cells that say nothing of the effect, such as those of a period without events.

They have a coefficient of their own, which runs to infinity and then predicts them exactly. The limit of the other
estimates is the fit without those cells.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.groups import Groups, seen_cells
from ..numerics.lanes import STATIC
from ..numerics.linalg import diagonal, outer
from .problem import Problem
from .separation import at_limits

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
    mean, cells = problem.mean, seen.any(axis=1).astype(problem.mean.contrast.dtype)
    time = jnp.eye(cells.shape[1], dtype=cells.dtype)[..., None] if mean.time_basis is None else mean.time_basis
    parts = [
        jnp.broadcast_to(x, (*cells.shape[:2], *x.shape[-2:-1], cells.shape[2])) for x in (time, mean.columns[:, 0])
    ]
    design = jnp.concatenate(parts, axis=2) * cells[:, :, None]
    gram = jnp.einsum("btpl,btql->pql", design, design, precision="highest")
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
            masks=seen.any(axis=1) if len(data.masks) == len(seen) else data.masks,
        )
    else:
        data = data._replace(**{name: part * seen[:, 0] for name, part in data.everybody._asdict().items()})
    kept, identified = _identified(problem, seen)
    mean = mean._replace(columns=mean.columns * kept[mean.time_parameters :])
    return problem._replace(estimator=replace(problem.estimator, thinned=True), data=data, mean=mean), identified
