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
from ..core.solvers.problem import Status
from ..core.solvers.replicates import Fitter
from ..estimators.estimator import StandardError
from ..messages.errors import SwjaxError, as_floats
from ..model.model import Model
from ..runtime.batches import in_batches
from ..runtime.bridge import is_traced, mapped_as_lanes, outside_any_trace, traceable_kernel
from ..runtime.padding import padded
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
    if is_table and study.needs_each_count:
        raise SwjaxError(
            f"{source} a table of cells, but the likelihood of a negative binomial mixed model needs each count. Give "
            f"each person's outcomes, or use a GEE."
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
                f"{source} a treatment that differs from the design's schedule. Exposure times, several treatments and "
                f"the randomisation "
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
    """For a kernel that a user may map or differentiate, which multiplies its memory."""
    if jax.default_backend() == "cpu":
        return cpu_shape(study)
    shape = accelerator_shape(study)
    return shape.at_most(shape.lanes)


def _checked_covariates(covariates: Any, data: Any) -> Any:
    """(replicates, I, N, T, k), where the replicates and N may be 1. The data have their axis of replicates."""
    is_table, xp = isinstance(data, CellTable), jnp if is_traced(covariates) else np
    count, clusters, *_, periods = (data.mean if is_table else data).shape
    covariates = xp.asarray(covariates, float) if xp is jnp else as_floats("covariates", covariates)
    people, shape = 1 if is_table else data.shape[2], (1,) * (5 - covariates.ndim) + covariates.shape
    if (
        len(shape) > 5
        or not shape[4]
        or any(n not in (1, most) for n, most in zip(shape, (count, clusters, people, periods), strict=False))
    ):
        raise SwjaxError(
            f"covariates has the shape {covariates.shape}, and needs ({clusters}, {people}, {periods}, k) for these "
            "clusters, people and periods and k covariates. Any of the first three may be 1: for one value a person, "
            f"give age[:, :, None, None].{' A table of cells takes only covariates that a cell shares.' * is_table}"
        )
    covariates = xp.broadcast_to(covariates.reshape(shape), (count, clusters, shape[2], periods, shape[4]))
    if not is_traced((covariates, data)):
        seen = data.counts[:, :, None] > 0 if is_table else ~np.isnan(data)
        if (seen & ~np.isfinite(covariates).all(axis=4)).any():
            raise SwjaxError(
                "A covariate is missing or infinite where the outcome is seen. Fill it in, or set that outcome to NaN."
            )
    return covariates


def _how_many(covariates: Any) -> int:
    return 0 if covariates is None else covariates.shape[-1]


class GivenTrials(NamedTuple):
    """In place of a generator. A replicate's number is its place on the first axis."""

    given: Any
    """The data, and any covariates."""
    weight: Array
    layout: Layout
    own_mean: Any
    """None, unless the user's mean model takes the place of a table's treatment."""

    def draw(self, stream: Stream, working: Any, order: Any, count: Array | None) -> Any:
        def trial(number: Array, arrays: Any = self.given[0]) -> Any:
            return jax.tree.map(lambda part: part.at[number].get(mode="clip"), arrays)

        covariates = trial(stream.replicates, self.given[1])
        if covariates is not None and covariates.shape[2] > 1:
            found = self.layout.with_covariates(trial(stream.replicates), covariates, working)
        else:
            found = self.layout.observe(trial, stream.replicates, working, count, stream.accelerated)
            if covariates is not None:  # One that is missing has nobody in its cell.
                found = found._replace(covariates=jnp.moveaxis(jnp.nan_to_num(covariates), 0, -1))
        weight = jnp.repeat(self.weight, self.layout.subclusters)[:, None]
        found = found._replace(data=found.data._replace(weight=weight))
        return found if self.own_mean is None else found._replace(treatment=None)


def _run(shape: CallShape, steps: Steps, count: Array | None = None) -> Results:
    numbers = jnp.arange(shape.size, dtype=jnp.uint32)
    return steps.run(Stream(jnp.zeros(2, jnp.uint32), numbers, shape.accelerated), shape.lanes, count)


@jax.custom_batching.custom_vmap
def _all(flags: Array) -> Array:
    """Under `vmap` it is one answer for the whole batch, so that only one branch of a condition runs."""
    return flags.all()


_all.def_vmap(lambda size, batched, flags: (_all(flags), False))


@partial(jax.jit, static_argnums=0)
def _by_cells_or_people(shape: CallShape, given: Any, steps: tuple[Steps | None, Steps]) -> Results:
    """The usual steps, if there are any and they serve, and otherwise the general ones. `given` is their data."""
    count = len(jax.tree.leaves(given)[0])
    shape = shape._replace(size=-(-count // shape.lanes) * shape.lanes if count > shape.lanes else count)
    shape = shape.at_most(shape.size)
    usual, general = (each and each._replace(generator=each.generator._replace(given=given)) for each in steps)
    assert general is not None
    if usual is None:
        found = _run(shape, general)
    else:
        stream = Stream(jnp.zeros(2, jnp.uint32), jnp.arange(shape.size, dtype=jnp.uint32), shape.accelerated)
        trials, fitter = jax.lax.stop_gradient(usual[:2])
        found = jax.lax.cond(
            _all(fitter.serves(trials.draw(stream, fitter.structure, None, None))),
            lambda: _run(shape, usual)._replace(regular=None),
            lambda: _run(shape._replace(lanes=shape.by_person.lanes), general)._replace(regular=None),
        )
    return jax.tree.map(lambda array: jnp.broadcast_to(array[..., :count], (*array.shape[:-1], count)), found)


def _tested(decision: Decision, found: Results, given: Any, weight: Array, measured: Array) -> Tested:
    data, covariates = given
    seen = (data.counts[:, :, None] > 0 if isinstance(data, CellTable) else ~jnp.isnan(data)) & measured[None, :, None]
    if covariates is not None:
        missing = (seen & ~jnp.isfinite(covariates).all(axis=4)).any(axis=(1, 2, 3))
        found = found._replace(
            fit=found.fit._replace(status=jnp.where(missing, int(Status.SINGULAR), found.fit.status))
        )
    return decision.tested(found, jnp.sum(seen.any(axis=(2, 3)) * weight[None], axis=1) - len(weight))


_run_kernel = traceable_kernel(_run, static=1, work="solver")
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

    def _decision(self, mean: MeanModel | None, covariates: int) -> Decision:
        test, (periods, parameters) = self.study.model.planned_test, self.study.terms.counted
        counts = periods, covariates + (parameters if mean is None else len(mean.contrast))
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
                f"{columns}, {basis}, {offset} and {contrast}. Give covariates of single people as covariates=."
            )

    def _steps(self, given: Any, mean: MeanModel | None, weight: Any, attempt: int, tolerance: Any = None) -> Steps:
        """`given` holds the data and any covariates."""
        layout, fitter, resampling = _parts(self, attempt, jax.tree.leaves(given)[0].dtype.name)
        if mean is not None:
            fitter, layout = fitter._replace(mean=mean), replace(layout, follows_treatment=True)
        if fitter.spare is not None:  # None of the user's columns is spare.
            own = 0 if mean is not None else len(fitter.spare.unweighted)
            columns = fitter.mean.columns.shape[3] + _how_many(given[1])
            fitter = fitter._replace(spare=jax.tree.map(lambda flags: padded(flags[:own], columns), fitter.spare))
        trials = GivenTrials(given, weight, layout, None if mean is None else ())
        return Steps(trials, fitter._replace(tolerance=tolerance), resampling)

    def _shape(self, covariates: Any) -> CallShape:
        shape = default_shape(self.study)
        apart = self.study.needs_each_count or (covariates is not None and covariates.shape[2] > 1)
        return shape.by_person if apart else shape

    def _settled(self, given: Any, mean: MeanModel | None, weight: Any, batch: bool) -> Results:
        """As in a simulation, a few replicates are fitted again without a short cut. One trial takes none."""
        shape, x64 = self._shape(given[1]) if batch else _ONE, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        tolerance = None if batch else np.asarray(default_tolerance(weight), weight.dtype)

        def call(own: CallShape, attempt: int, places: np.ndarray) -> Results:
            whole = len(places) == own.size and places[-1] - places[0] < own.size
            rows = slice(places[0], places[-1] + 1) if whole else np.resize(places, own.size)
            attempt = attempt if batch and mean is None and given[1] is None else max(attempt, EXACT)
            steps = self._steps(jax.tree.map(lambda part: part[rows], given), mean, weight, attempt, tolerance)
            with jax.enable_x64(x64):
                found = _run_kernel(own, steps, np.int32(len(places)))
            return jax.tree.map(lambda array: np.asarray(array)[..., : len(places)], found)

        def run(places: np.ndarray, attempt: int) -> Results:
            own = shape_at(self.study, shape, attempt)
            return in_calls(partial(call, own, attempt), places, own.size, in_batches)

        return until_settled(run, len(jax.tree.leaves(given)[0]))

    def fit(self, data: Any, covariates: Any, mean: MeanModel | None, weight: Any) -> Tested:
        if mean is not None:
            self._check_mean(mean)
        study, measured = self.study, self.study.truth.measured
        batch, visible = check_data_shape(_SOURCE, data, study, batch=True), not is_traced(data)
        if visible:
            data = jax.tree.map(np.asarray, data)
            layout = layout_of(study, len(measured))
            check_data_values(_SOURCE, data, study, replace(layout, follows_treatment=True) if mean else layout)
        traced, dtype = is_traced((data, covariates, mean, weight)), jnp.result_type(*jax.tree.leaves(data), float)
        xp, rank = jnp if traced else np, 2 if isinstance(data, CellTable) else 3
        count = max(len(part) if part.ndim > rank else 1 for part in jax.tree.leaves(data))
        data = jax.tree.map(lambda part: xp.broadcast_to(part, (count, *part.shape[-rank:])), data)
        covariates = None if covariates is None else _checked_covariates(covariates, data)
        decision = self._decision(mean, _how_many(covariates))
        weight = decision.checked_weight(weight, len(measured))
        given, mean, weight = jax.tree.map(lambda part: xp.asarray(part, dtype), ((data, covariates), mean, weight))
        if traced:
            shape = self._shape(covariates)
            steps = [self._steps(given, mean, weight, k, default_tolerance(weight)) for k in (EXACT, GENERAL)]
            usual, general = (each._replace(generator=each.generator._replace(given=None)) for each in steps)
            by_cell = covariates is None or covariates.shape[2] == 1
            usual_steps = usual if by_cell and shape_at(study, shape, GENERAL) is not shape else None
            found = mapped_as_lanes(partial(_by_cells_or_people, shape))(given, (usual_steps, general))
        else:
            with outside_any_trace():
                found = self._settled(given, mean, weight, batch)
        tested = _tested_kernel(decision, found, given, weight, measured)
        return tested if batch else jax.tree.map(lambda array: array[0], tested)


@lru_cache(maxsize=64)
def _parts(fitter: BatchFitter, attempt: int, dtype: str) -> tuple[Layout, Fitter, Any]:
    study, clusters = replace(fitter.study, dtype=dtype), fitter.study.truth.clusters
    with outside_any_trace():
        solver = fitter_of(study, clusters, attempt)._replace(whole=dict.fromkeys(fitter.error.parts))
        parts = layout_of(study, clusters, attempt), solver, fitter._resampling
    return in_precision(parts, dtype)
