"""Drawing one trial's outcomes as a function of its parameters."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.covariance.random_terms import RandomTerms
from ..core.formula.truth import TrialArrays, true_predictor
from ..core.means.families import GAUSSIAN
from ..core.numerics.random import Stream
from ..core.sampling.from_parameters import most_people, true_blocks, with_gaussians, with_members, with_random_effects
from ..core.sampling.population import Population
from ..core.sampling.trials import people_of
from ..messages.errors import SwjaxError
from ..model.truth import MEMBERSHIP, Parameters, Truth, where_valid, without_derivative
from ..runtime.bridge import is_traced, outside_any_trace
from .generators import Gaussians
from .population import can_be_drawn, check_rows, outcome_fields, population_of

_FEWEST_THRESHOLDS = 511
_NEUTRAL = {"ceiling": np.inf, "floor": 0, "span": 1, "carry_over": 0}


def gaussian_population(truth: Truth, template: Population, arrays: TrialArrays) -> Population:
    """In units of the outcome's SD."""
    structure, population = truth.structure, with_members(template, arrays.plan)
    if isinstance(structure, RandomTerms):
        return replace(with_random_effects(population, structure, GAUSSIAN, arrays), alike=False)
    centred = arrays._replace(control_mean=arrays.control_mean - arrays.control_mean[0])
    population = replace(population, origin=true_predictor(GAUSSIAN, centred) * jax.lax.rsqrt(arrays.dispersion))
    blocks, people = true_blocks(structure, arrays), most_people(arrays.plan)
    return replace(with_gaussians(population, blocks, people, structure.cohort), alike=False)


@lru_cache(maxsize=64)
def _solved(truth: Truth, shapes: tuple[tuple[str, Any], ...], types: Any, *buffers: bytes) -> dict[str, np.ndarray]:
    """The fields of a discrete population, in these shapes whichever generator serves. They are NaN if none does."""
    individual, shared, means, people, values, scale = (
        np.frombuffer(buffer, np.float32).reshape(shape).astype(float)
        for buffer, shape in zip(buffers, types, strict=True)
    )
    first, wanted = truth.treatments.sequences.first, dict(shapes)
    with suppress(SwjaxError, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        names = *truth.structure.parameters, "overdispersion" if truth.family.overdispersed else "dispersion"
        moved = truth.at(dict(zip(names, (*values, float(scale)), strict=True)))
        stated = Gaussians(individual[first], shared[first], truth.measured[first])
        found = outcome_fields(moved, stated, means, people)
        missing = wanted["thresholds"][2] - found["thresholds"].shape[2]
        found["thresholds"] = np.pad(found["thresholds"], [(0, 0), (0, 0), (0, missing)], constant_values=np.inf)
        found = _NEUTRAL | {name: value for name, value in found.items() if value is not None}
        return {name: np.broadcast_to(found[name], shape).astype(np.float32) for name, shape in shapes}
    return {name: np.full(shape, np.nan, np.float32) for name, shape in shapes}


def _on_the_host(truth: Truth, shapes: tuple[tuple[str, Any], ...], *arrays: Any) -> dict[str, np.ndarray]:
    return _solved(truth, shapes, tuple(each.shape for each in arrays), *(np.asarray(a).tobytes() for a in arrays))


def _discrete_fields(truth: Truth, template: Population, arrays: TrialArrays) -> dict[str, Any]:
    """The latent correlations are found by NumPy, which traced values reach through a callback."""
    family, cells = truth.family, template.size.shape
    assert template.thresholds is not None
    binary, length = family.binary, template.thresholds.shape[2]
    shapes = {"own": template.own.shape, "average": template.average.shape, "ceiling": cells[:1], "origin": cells}
    shapes["thresholds"] = (*cells, length if binary else max(length, _FEWEST_THRESHOLDS))
    shapes |= dict.fromkeys((["carry_over"] if template.cohort else ["floor", "span"]) * binary, cells)
    blocks, means = true_blocks(truth.structure, arrays), family.mean(true_predictor(family, arrays))
    spread = arrays.dispersion if arrays.overdispersion is None else arrays.overdispersion
    given = *blocks, means, most_people(arrays.plan), arrays.correlation, spread
    solve, rounded = partial(_on_the_host, truth, tuple(shapes.items())), [a.astype(jnp.float32) for a in given]
    types = {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes.items()}
    return jax.pure_callback(solve, types, *rounded, vmap_method="sequential")


_without_derivative = partial(
    without_derivative,
    "Binary outcomes and counts move in steps, so their draws have no derivative. Differentiate model.power, or "
    "use sensitivity(truth, replicates=).",
)


@partial(jax.jit, static_argnums=0)
def _people(most: int, key: Array, population: Population) -> Array:
    return people_of(Stream(key, jnp.uint32(0)), replace(population, most_people=most, by_person=True))


@partial(jax.jit, static_argnums=(0, 1))
def _at_parameters(truth: Truth, most: int, key: Array, template: Population, values: Parameters) -> Array:
    arrays, valid = truth.by_cluster(values).arrays, can_be_drawn(truth, values)
    if truth.family.continuous:
        standard = _people(most, key, gaussian_population(truth, template, arrays))
        seen = ~jnp.isnan(standard)  # NaN must stay out of the product, or it would spoil the derivative.
        outcomes = arrays.control_mean[0] + values["sd"] * jnp.where(seen, standard, 0)
        return where_valid(valid, jnp.where(seen, outcomes, jnp.nan), values)
    population = with_members(template, arrays.plan)
    if isinstance(terms := truth.structure, RandomTerms):
        population = with_random_effects(population, terms, truth.family, arrays)
    else:
        population = replace(population, **_discrete_fields(truth, template, arrays))
    return where_valid(valid, _people(most, key, population).astype(arrays.effect.dtype))


def room_for_people(truth: Truth, population: Population) -> int:
    """The most that a row of the population can have."""
    plan = truth.arrays.plan
    with outside_any_trace():
        most = int(most_people(plan._replace(size=plan.size / population.subclusters, churn=population.churn)).max())
    check_rows(most * population.size.size)
    return most


def draw_outcomes(key: Array, truth: Truth, values: Parameters) -> Array:
    with outside_any_trace():
        template = population_of(truth)
        most = room_for_people(truth, template)
    if truth.family.continuous:
        values = {name: jax.lax.stop_gradient(v) if name in MEMBERSHIP else v for name, v in values.items()}
        return _at_parameters(truth, most, key, template, values)
    if is_traced(values):
        return _at_parameters(truth, most, key, template, _without_derivative(values))
    return _people(most, key, template).astype(values["effect"].dtype)
