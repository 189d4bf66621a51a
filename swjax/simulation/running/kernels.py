"""The simulations that are compiled. Each draws and fits one chunk of replicates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...core.fitting.methods import quasi_least_squares
from ...core.fitting.problem import Estimator, Method, Problem
from ...core.fitting.replicates import fit_replicates
from ...core.fitting.tuned import EffectEstimate, draw_cohort_statistics, fit_cohorts
from ...core.model.groups import Groups
from ...core.model.mean import constant_effect
from ...core.model.structures import Structure
from ...core.numerics.random import Stream
from ...core.sampling.population import Population
from ...core.sampling.trials import draw_trials


def _tolerance(like: Array) -> float:
    """The last step's size. The error left is a tenth of that or less, and far below any Monte Carlo error."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


def tuned_chunk(
    chunk: int, lanes: int, key: Array, first: Array, count: Array, adjust: Array, *trial: Array
) -> EffectEstimate:
    """Replicates `first` onwards. Only `count` are worked on, and the rest of the chunk is left at zero."""

    def block(start: Any) -> EffectEstimate:
        stream = Stream(key, first + start + jnp.arange(lanes, dtype=jnp.uint32))
        data = draw_cohort_statistics(stream, *trial)
        return fit_cohorts(data, adjust=adjust, tolerance=_tolerance(data.means))

    def fill(index: Array, results: Any) -> Any:
        start = index * lanes
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, whole.ndim - 1),
            results,
            block(start),
        )

    dtype = trial[0].dtype
    empty = EffectEstimate(
        jnp.zeros(chunk, dtype),
        jnp.zeros((5, chunk), dtype),
        jnp.zeros((2, chunk), dtype),
        jnp.zeros(chunk, jnp.int32),
    )
    return jax.lax.fori_loop(jnp.uint32(0), (count + lanes - 1) // lanes, fill, empty)


def general_chunk(
    chunk: int,
    lanes: int,
    truth: Structure,
    model: Any,
    alike: bool,
    key: Array,
    first: Array,
    adjust: Array,
    estimate_dispersion: Array,
    population: Population,
) -> EffectEstimate:
    stream = Stream(key, first + jnp.arange(chunk, dtype=jnp.uint32))
    data = draw_trials(stream, population, model[0])
    groups = data if isinstance(data, Groups) else data.groups
    columns = stream.with_lanes(population.schedule[groups.cluster][:, None, :, None])
    estimator = Estimator(
        model[0], model[1], Method(quasi_least_squares, adjust), estimate_dispersion=estimate_dispersion
    )
    problem = Problem(estimator, data, constant_effect(columns))
    solution = fit_replicates(problem, tolerance=_tolerance(groups.mean), lanes=lanes)
    return EffectEstimate(solution.effect, solution.effect_errors, solution.correlation, solution.status)
