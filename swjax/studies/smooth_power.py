"""The simulated power as a function of a trial's parameters, and its slopes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr

from ..core.numerics.random import Stream
from ..core.sampling.smoothing import Smoother, standard_truth
from ..core.sampling.steps import Steps
from ..core.sampling.trials import Generator
from ..core.solvers.iteration import default_tolerance
from ..core.solvers.problem import Status
from ..estimators.estimator import StandardError
from ..messages.errors import SwjaxError
from ..model.differences import NEIGHBOURS, difference_step, slope
from ..model.truth import MEMBERSHIP, Parameters, Truth, where_valid, without_derivative
from ..runtime.bridge import is_traced, outside_any_trace, traceable_kernel
from .counts import needed_errors
from .decisions import Decision
from .drawing import gaussian_population
from .given_trials import default_shape
from .population import can_be_drawn, population_of
from .shapes import CallShape
from .steps import EXACT, check_runnable, fitter_of, in_precision
from .study import Study, smoothing_obstacle


class _Static(NamedTuple):
    """A static argument."""

    truth: Truth
    decision: Decision
    needed: tuple[str, ...]
    """The standard errors without which a fit has failed."""
    shape: CallShape


class ChanceTotals(NamedTuple):
    """Over some replicates."""

    chances: Array
    slopes: dict[str, Array]
    squares: dict[str, Array]
    """Of the slopes."""


def _chances(static: _Static, steps: Steps, stream: Stream, count: Array, values: Parameters) -> Array:
    truth, decision, needed, shape = static
    arrays, structure = truth.by_cluster(values).arrays, truth.structure
    population = gaussian_population(truth, steps.generator.population, arrays)
    (correlation, extra), means = standard_truth(structure, arrays), population.origin[:: population.subclusters]
    smoother = replace(steps.smoother, correlation=correlation, extra=extra, means=means)
    fit, _, noise, _ = Steps(Generator(population, None), steps.fitter, None, smoother).run(stream, shape.lanes, count)
    assert noise is not None
    usable = (decision.status(fit, needed) <= int(Status.BOUNDARY)) & (jnp.arange(shape.size) < count)
    hypothesis, dof = decision.test.hypothesis, decision.dof(fit)
    dof = jnp.where(usable, dof, 1) if decision.test.estimates_dof else dof
    half_width = decision.error.among(fit.errors) * decision.test.critical_value(hypothesis.two_sided_alpha, dof)
    standard = hypothesis._replace(margin=hypothesis.margin / values["sd"])
    return jnp.where(usable, noise.rejection_chance(standard, fit.effect, half_width, ndtr), 0)


def _totals(
    static: _Static, names: tuple[str, ...], steps: Steps, key: Array, span: Array, values: Parameters
) -> ChanceTotals:
    """For the replicates from `span[0]` up to `span[1]`, with the slopes in `names` by autodiff."""
    size, moving = static.shape.size, {name: values[name] for name in names}

    def add(call: Array, totals: ChanceTotals) -> ChanceTotals:
        first = span[0] + call * size
        stream = Stream(key, first.astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32), static.shape.accelerated)

        def twice(moved: Parameters) -> tuple[Array, Array]:
            return (
                found := _chances(static, steps, stream, jnp.minimum(span[1] - first, size), {**values, **moved})
            ), found

        slopes, chances = jax.jacfwd(twice, has_aux=True)(moving) if names else ({}, twice({})[0])
        found = ChanceTotals(chances, slopes, jax.tree.map(jnp.square, slopes))
        return jax.tree.map(lambda total, each: total + each.sum(axis=0), totals, found)

    zeros = jax.tree.map(jnp.zeros_like, ChanceTotals(values["sd"], moving, moving))
    totals = jax.lax.fori_loop(jnp.int32(0), (span[1] - span[0] - 1) // size + 1, add, zeros)
    return jax.tree.map(partial(where_valid, can_be_drawn(static.truth, values)), totals)


_totals_kernel = traceable_kernel(_totals, static=2, work="solver")
_can_be_drawn = jax.jit(jax.vmap(can_be_drawn, (None, 0)), static_argnums=0)


def _each(function: Callable[[Array], Array], rows: Array, closed_over: Any) -> Array:
    """A loop in Python keeps the kernel's compiler options, but a trace must not repeat the kernel."""
    return jax.lax.map(function, rows) if is_traced((rows, closed_over)) else jnp.stack([*map(function, rows)])


_last_derivative = partial(
    without_derivative,
    "simulated_power has no second derivative, because a fit has kinks at the edge of its region. Take "
    "differences of its gradient, or use model.power.",
)


@dataclass(frozen=True)
class SmoothPower:
    study: Study
    error: StandardError
    """The one that the test uses."""

    def __post_init__(self) -> None:
        if obstacle := smoothing_obstacle(self.study):
            raise SwjaxError(
                f"simulated_power cannot be used here: {obstacle}. Use simulate_power, or "
                "sensitivity(truth, replicates=) for the slopes."
            )
        check_runnable(self.study)
        _ = self._static, self._steps

    @cached_property
    def _static(self) -> _Static:
        study = self.study
        decision = Decision(self.error, study.tests[0].test)
        return _Static(self.study.truth, decision, (*needed_errors(study), *decision.error.parts), default_shape(study))

    @cached_property
    def _steps(self) -> Steps:
        study, truth = self.study, self.study.truth
        population = population_of(truth)
        terms, fitter = study.terms, fitter_of(study, truth.clusters, EXACT)
        smoother = Smoother(truth.structure, None, None, None, terms.design(), terms.contrast())
        return Steps(Generator(population, None), fitter, None, smoother)

    def has_autodiff(self, name: str) -> bool:
        """Autodiff misses a jump: in who is seen, between two roots, or in the degrees of freedom at an edge."""
        estimator, structure = self.study.estimator, self.study.structure
        several_roots = structure.decay_rates and not structure.cohort and "rho" not in estimator.fixed
        return not (name in MEMBERSHIP or several_roots or (estimator.trusts_model and estimator.dof_rule))

    def totals(self, names: tuple[str, ...], key: Any, start: int, stop: int, values: Parameters) -> ChanceTotals:
        steps = in_precision(self._steps, values["effect"].dtype)
        steps = steps._replace(fitter=steps.fitter._replace(tolerance=default_tolerance(values["effect"])))
        return _totals_kernel(self._static, names, steps, key, np.array([start, stop], np.int32), values)

    def _differences(self, names: list[str], key: Array, values: Parameters, replicates: int, centre: Array) -> Any:
        with outside_any_trace():
            outcome_step = self.study.model.variance**0.5 / 5
        point, unravel = ravel_pytree({name: values[name] for name in names})
        steps, _ = ravel_pytree({name: difference_step(name, values[name], outcome_step, True) for name in names})
        pairs = jnp.array(NEIGHBOURS, point.dtype)
        moved = point[None, None, None] + pairs[:, :, None, None] * jnp.diag(steps)[None, None]

        def at(row: Array) -> Parameters:
            return {**values, **unravel(row)}

        possible = _can_be_drawn(self.study.truth, jax.vmap(at)(moved.reshape(-1, len(point)))).reshape(moved.shape[:3])
        chosen = possible.all(axis=1).argmax(axis=0)
        rows = moved[chosen, :, jnp.arange(len(point))].reshape(-1, len(point))
        found = _each(lambda row: self.totals((), key, 0, replicates, at(row)).chances, rows, (key, values))
        return unravel(slope(pairs[chosen].T * steps[None], centre, *found.reshape(-1, 2).T))

    def power(self, key: Array, values: Parameters, replicates: int) -> Array:
        @jax.custom_jvp
        def total(key: Array, values: Parameters) -> Array:
            return self.totals((), key, 0, replicates, values).chances

        @partial(total.defjvp, symbolic_zeros=True)
        def with_slopes(primals: Any, tangents: Any) -> tuple[Array, Array]:
            key, values = primals[0], _last_derivative(primals[1])
            moving = {name: each for name, each in tangents[1].items() if not isinstance(each, SymbolicZero)}
            found, slopes, _ = self.totals(tuple(filter(self.has_autodiff, moving)), key, 0, replicates, values)
            if others := [name for name in moving if name not in slopes]:
                slopes |= self._differences(others, key, values, replicates, found)
            return found, sum((jnp.sum(slopes[name] * each) for name, each in moving.items()), jnp.zeros_like(found))

        return total(key, values) / replicates
