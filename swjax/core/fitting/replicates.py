"""The general engine on many replicates, without lanes that wait for a slow one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.groups import Groups, check_shapes
from .iteration import Model, State, advance, begin, starting_estimate, unfinished
from .sandwich import DEFAULT_ZETA
from .solver import MAX_ITERATIONS, Solution, conclude


def fit_replicates(
    model: Model,
    groups: Groups,
    *,
    adjust: ArrayLike,
    estimate_dispersion: ArrayLike,
    tolerance: ArrayLike,
    lanes: int,
) -> Solution:
    """Fit groups whose last axis is replicates, `lanes` of them at a time.

    Each pass advances the first `lanes` unfinished replicates by one iteration, so a finished one gives up
    its lane at once. A replicate's result does not depend on its neighbours.
    """
    check_shapes(groups)
    replicates = groups.mean.shape[-1]

    def take(tree: Any, chosen: Array) -> Any:
        return jax.tree.map(
            lambda leaf: leaf.at[..., chosen].get(mode="clip") if leaf.shape[-1] == replicates else leaf, tree
        )

    def take_groups(chosen: Array) -> Groups:
        varying = take((groups.counts, groups.mean, groups.scatter), chosen)
        return groups._replace(counts=varying[0], mean=varying[1], scatter=varying[2])

    def one_pass(state: State) -> State:
        (chosen,) = jnp.nonzero(unfinished(state, MAX_ITERATIONS), size=lanes, fill_value=replicates)
        advanced = advance(model, take_groups(chosen), adjust, tolerance, take(state, chosen))
        return jax.tree.map(lambda old, new: old.at[..., chosen].set(new, mode="drop"), state, advanced)

    state = jax.lax.while_loop(
        lambda state: unfinished(state, MAX_ITERATIONS).any(),
        one_pass,
        begin(model.family, groups, starting_estimate(model, groups)),
    )
    solutions = jax.lax.map(
        lambda chosen: conclude(model, take_groups(chosen), take(state, chosen), estimate_dispersion, DEFAULT_ZETA),
        jnp.arange(replicates).reshape(-1, lanes),
    )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], replicates), solutions)
