"""Checking and fitting the outcomes that a user's code gives, by the steps of a simulation."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.data.cells import CellTable
from ..core.means.families import Family
from ..core.means.mean_model import MeanModel
from ..core.numerics.random import Stream
from ..core.sampling.layout import Layout
from ..core.sampling.steps import Results, Steps
from ..core.solvers.iteration import default_tolerance
from ..core.solvers.replicates import Fitter
from ..estimators.estimator import StandardError
from ..messages.errors import SwjaxError
from ..model.model import Model
from ..runtime.batches import in_batches
from ..runtime.bridge import is_traced, outside_any_trace, traceable_kernel
from .calls import in_calls, until_settled
from .decisions import Decision, Tested
from .shapes import CallShape, accelerator_shape, check_size, cpu_shape
from .steps import EXACT, GENERAL, fitter_of, in_precision, layout_of, shape_at
from .study import Study

_SOURCE = "The data have"
_ONE = CallShape(1, 1)


def check_data_shape(source: str, data: Any, study: Study, *, batch: bool) -> bool:
    """Whether there is a first axis of replicates, which only a `batch` may have. `source` begins a sentence."""
    clusters, periods = study.truth.schedule.shape
    is_table = isinstance(data, CellTable)
    shapes = [tuple(getattr(part, "shape", ())) for part in (data if is_table else [data])]
    rank = 2 if is_table else 3
    fitting = all(
        len(s) in (rank, rank + batch) and (s[-rank], s[-1]) == (clusters, periods) and all(s) for s in shapes
    )
    if not fitting or len({shape[0] for shape in shapes if len(shape) > rank}) > 1:
        raise SwjaxError(
            f"{source} the shapes {jax.tree.map(lambda part: list(np.shape(part)), data)!s:.200}. This design needs "
            f"outcomes of the shape ({clusters}, people, {periods}), for its clusters and periods, or a core.CellTable "
            f"whose arrays are each ({clusters}, {periods}){', with or without a first axis of replicates' * batch}."
        )
    if is_table and study.structure.cohort:
        raise SwjaxError(
            f"{source} a table of cells, which does not show how a person's outcomes are related. The analysis needs "
            f"that for {study.structure}. Give each person's outcomes, or analyse by a cross-sectional structure, "
            "such as working='exponential_decay'."
        )
    if is_table and study.structure.has_subclusters:
        raise SwjaxError(
            f"{source} a table of cells, which does not show the subclusters. Give each person's outcomes, with person "
            "j in subcluster j % subclusters, or leave the subclusters out of random=."
        )
    return any(len(shape) > rank for shape in shapes)


def check_data_values(source: str, data: Any, study: Study, layout: Layout) -> None:
    measured = np.asarray(layout.measured)
    if isinstance(data, CellTable):
        if not np.all(data.counts[..., measured] >= 0):
            raise SwjaxError(f"{source} a count that is negative or NaN. A cell without people has the count 0.")
        if not layout.follows_treatment and np.any((data.treatment != layout.schedule)[..., measured]):
            raise SwjaxError(
                f"{source} a treatment that differs from the design's schedule. Exposure times and the randomisation "
                "test come from that schedule, so give the same one."
            )
        data = np.where(data.counts > 0, data.mean, np.nan)
    check_outcome_range(source, data, study.truth.family)


def check_outcome_range(source: str, outcomes: Any, family: Family) -> None:
    if not family.continuous:
        low, high = np.fmin.reduce(outcomes, axis=None), np.fmax.reduce(outcomes, axis=None)
        if low < 0 or (family.binary and high > 1 + 1e-6):
            raise SwjaxError(
                f"{source} outcomes from {low:g} to {high:g}, which a {family.name} outcome cannot have. Describe the "
                "outcome as continuous, or change the values."
            )


def untuned(model: Model) -> Study:
    check_size(study := Study(model=model, tunable=False))
    return study


def default_shape(study: Study) -> CallShape:
    return (cpu_shape if jax.default_backend() == "cpu" else accelerator_shape)(study)


class GivenTrials(NamedTuple):
    """In place of a generator. A replicate's number is its place on the first axis."""

    data: Any
    weight: Array
    layout: Layout
    own_mean: Any
    """None, unless the user's mean model takes the place of a table's treatment."""

    def draw(self, stream: Stream, working: Any, order: Any, count: Array | None) -> Any:
        def trial(number: Array) -> Any:
            return jax.tree.map(lambda part: part.at[number].get(mode="clip"), self.data)

        found = self.layout.observe(trial, stream.replicates, working, count, stream.fixed_length)
        found = found._replace(
            data=found.data._replace(weight=jnp.repeat(self.weight, self.layout.subclusters)[:, None])
        )
        return found if self.own_mean is None else found._replace(treatment=None)


def _run(shape: CallShape, steps: Steps, count: Array | None = None) -> Results:
    numbers = jnp.arange(shape.size, dtype=jnp.uint32)
    return steps.run(Stream(jnp.zeros(2, jnp.uint32), numbers, shape.accelerated), shape.lanes, count)


@jax.custom_batching.custom_vmap
def _all(flags: Array) -> Array:
    """Under `vmap` it is one answer for the whole batch, so that only one branch of a condition runs."""
    return flags.all()


_all.def_vmap(lambda size, batched, flags: (_all(flags), False))


def _by_cells_or_people(shape: CallShape, usual: Steps | None, general: Steps) -> Results:
    if usual is None:
        return _run(shape, general)
    stream = Stream(jnp.zeros(2, jnp.uint32), jnp.arange(shape.size, dtype=jnp.uint32), shape.accelerated)
    given, fitter = jax.lax.stop_gradient(usual[:2])
    return jax.lax.cond(
        _all(fitter.serves(given.draw(stream, fitter.structure, None, None))),
        lambda: _run(shape, usual)._replace(regular=None),
        lambda: _run(shape._replace(lanes=shape.by_person.lanes), general),
    )


def _tested(decision: Decision, found: Results, data: Any, weight: Array, measured: Array) -> Tested:
    seen = data.counts > 0 if isinstance(data, CellTable) else ~jnp.isnan(data).all(axis=2)
    clusters = jnp.sum((seen & measured[None]).any(axis=2) * weight[None], axis=1)
    return decision.tested(found, clusters - len(weight))


_run_kernel = traceable_kernel(_run, static=1, work="solver")
_run_traced = jax.jit(_by_cells_or_people, static_argnums=0)
_tested_kernel = traceable_kernel(_tested, static=1)


@dataclass(frozen=True)
class BatchFitter:
    study: Study
    error: StandardError
    """The one that the test uses."""

    def __post_init__(self) -> None:
        _ = self._resampling

    @cached_property
    def _resampling(self) -> Any:
        return self.study.model.planned_test.on_data(self.study.allocations, 0)

    def _decision(self, mean: MeanModel | None) -> Decision:
        test, (periods, parameters) = self.study.model.planned_test, self.study.terms.counted
        counts = periods, parameters if mean is None else len(mean.contrast)
        return Decision(self.error, test.sized(self.study.truth.clusters, *counts))

    def _check_mean(self, mean: Any) -> None:
        (clusters, periods), test = self.study.truth.schedule.shape, self.study.model.planned_test
        if test.resamples:
            raise SwjaxError(f"The {test.name} test needs swjax's own mean model. Leave out mean=, or use a t test.")
        if not isinstance(mean, MeanModel):
            raise SwjaxError(f"mean must be a core.MeanModel, not {mean!r:.60}.")
        columns, contrast, basis, offset = (part if part is None else jnp.shape(part) for part in mean)
        time = (periods, periods) if basis is None else basis
        fitting = columns is not None and columns[:-1] == (clusters, 1, periods) and time[:-1] == (periods,)
        if not (fitting and contrast == (time[1] + columns[3],) and offset in (None, columns[:3], (1, 1, periods))):  # type: ignore[index]
            raise SwjaxError(
                f"mean needs columns of the shape ({clusters}, 1, {periods}, q), any time_basis of ({periods}, m), any "
                f"offset of ({clusters}, 1, {periods}), and a weight in the contrast for each coefficient. It has "
                f"{columns}, {basis}, {offset} and {contrast}. For covariates of single people, use core.fit_groups."
            )

    def _steps(self, data: Any, mean: MeanModel | None, weight: Any, attempt: int, tolerance: Any = None) -> Steps:
        dtype = jax.tree.leaves(data)[0].dtype
        layout, fitter, resampling = _parts(self, attempt, dtype.name)
        if mean is not None:
            none = np.zeros(mean.columns.shape[3], bool)
            spare = fitter.spare and replace(fitter.spare, unweighted=none, departing=none)
            fitter, layout = fitter._replace(mean=mean, spare=spare), replace(layout, follows_treatment=True)
        given = GivenTrials(data, weight, layout, None if mean is None else ())
        return Steps(given, fitter._replace(tolerance=tolerance), resampling)

    def _settled(self, data: Any, mean: MeanModel | None, weight: Any, batch: bool) -> Results:
        """As in a simulation, a few replicates are fitted again without a short cut. One trial takes none."""
        shape, x64 = default_shape(self.study) if batch else _ONE, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        tolerance = None if batch else np.asarray(default_tolerance(weight), weight.dtype)

        def call(own: CallShape, attempt: int, places: np.ndarray) -> Results:
            whole = len(places) == own.size and places[-1] - places[0] < own.size
            rows = slice(places[0], places[-1] + 1) if whole else np.resize(places, own.size)
            attempt = attempt if batch and mean is None else max(attempt, EXACT)
            steps = self._steps(jax.tree.map(lambda part: part[rows], data), mean, weight, attempt, tolerance)
            with jax.enable_x64(x64):
                found = _run_kernel(own, steps, np.int32(len(places)))
            return jax.tree.map(lambda array: np.asarray(array)[..., : len(places)], found)

        def run(places: np.ndarray, attempt: int) -> Results:
            own = shape_at(self.study, shape, attempt)
            return in_calls(partial(call, own, attempt), places, own.size, in_batches)

        return until_settled(run, len(jax.tree.leaves(data)[0]))

    def fit(self, data: Any, mean: MeanModel | None, weight: Any) -> Tested:
        if mean is not None:
            self._check_mean(mean)
        study, decision, measured = self.study, self._decision(mean), self.study.truth.measured
        batch, visible = check_data_shape(_SOURCE, data, study, batch=True), not is_traced(data)
        if visible:
            data = jax.tree.map(np.asarray, data)
            layout = layout_of(study)
            check_data_values(_SOURCE, data, study, replace(layout, follows_treatment=True) if mean else layout)
        weight = decision.checked_weight(weight, len(measured))
        traced, dtype = is_traced((data, mean, weight)), jnp.result_type(*jax.tree.leaves(data), float)
        xp = jnp if traced else np
        data, mean, weight = jax.tree.map(lambda part: xp.asarray(part, dtype), (data, mean, weight))
        rank = 2 if isinstance(data, CellTable) else 3
        count = max(len(part) if part.ndim > rank else 1 for part in jax.tree.leaves(data))
        data = jax.tree.map(lambda part: xp.broadcast_to(part, (count, *part.shape[-rank:])), data)
        if traced:
            shape = default_shape(study)
            shape = shape._replace(size=-(-count // shape.lanes) * shape.lanes if count > shape.lanes else count)
            usual, general = (self._steps(data, mean, weight, k, default_tolerance(weight)) for k in (EXACT, GENERAL))
            has_short_cut = shape_at(study, shape, GENERAL) is not shape
            found = _run_traced(shape.at_most(shape.size), usual if has_short_cut else None, general)
            found = jax.tree.map(lambda array: array[..., :count], found)
        else:
            with outside_any_trace():
                found = self._settled(data, mean, weight, batch)
        tested = _tested_kernel(decision, found, data, weight, measured)
        return tested if batch else jax.tree.map(lambda array: array[0], tested)


@lru_cache(maxsize=64)
def _parts(fitter: BatchFitter, attempt: int, dtype: str) -> tuple[Layout, Fitter, Any]:
    study, clusters = replace(fitter.study, dtype=dtype), fitter.study.truth.clusters
    with outside_any_trace():
        parts = layout_of(study, attempt), fitter_of(study, clusters, attempt), fitter._resampling
    return in_precision(parts, dtype)
