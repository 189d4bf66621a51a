"""The solver on many replicates, without lanes that wait for a slow one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.groups import check_shapes
from ..model.mean import check_mean
from .iteration import MAX_ITERATIONS, State, advance, begin, starting_estimate, unfinished
from .problem import Problem
from .solution import EffectFit, conclude_effect


def _lanes_of(tree: Any, chosen: Array, replicates: int) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.at[..., chosen].get(mode="clip") if leaf.ndim > 1 and leaf.shape[-1] == replicates else leaf,
        tree,
    )


def _taken(problem: Problem, state: State, chosen: Array) -> tuple[Problem, State]:
    data, mean = _lanes_of((problem.data, problem.mean), chosen, len(state.status))
    state = jax.tree.map(lambda leaf: leaf.at[..., chosen].get(mode="clip"), state)
    return Problem(problem.estimator, data, mean), state


def solve_replicates(problem: Problem, *, tolerance: ArrayLike, lanes: int) -> State:
    """Iterate a problem whose last axis is replicates, `lanes` of them at a time.

    Each pass advances the first `lanes` unfinished replicates by one iteration, so a finished one gives up
    its lane at once. A replicate's result does not depend on its neighbours.
    """
    check_shapes(problem.groups)
    check_mean(problem.mean, problem.groups)
    start = begin(problem, starting_estimate(problem))

    def one_pass(state: State) -> State:
        (chosen,) = jnp.nonzero(unfinished(state, MAX_ITERATIONS), size=lanes, fill_value=len(state.status))
        part, old = _taken(problem, state, chosen)
        new = advance(part, tolerance, old)
        return jax.tree.map(lambda whole, part: whole.at[..., chosen].set(part, mode="drop"), state, new)

    return jax.lax.while_loop(lambda state: unfinished(state, MAX_ITERATIONS).any(), one_pass, start)


def map_replicates(function: Callable[[Problem, State], Any], problem: Problem, state: State, lanes: int) -> Any:
    """`function` of solved replicates, `lanes` of them at a time."""
    replicates = len(state.status)
    blocks = jax.lax.map(
        lambda chosen: function(*_taken(problem, state, chosen)), jnp.arange(replicates).reshape(-1, lanes)
    )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], replicates), blocks)


def fit_replicates(problem: Problem, *, tolerance: ArrayLike, lanes: int, dof_of: ArrayLike = 0) -> EffectFit:
    """The effect and its errors in each replicate. `dof_of` is a position in `VARIANCES`."""
    state = solve_replicates(problem, tolerance=tolerance, lanes=lanes)
    return map_replicates(lambda part, end: conclude_effect(part, end, dof_of, tolerance), problem, state, lanes)
