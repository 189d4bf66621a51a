"""A simulation as the three steps that its kernel takes: draw, estimate and test."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ...core.fitting.leverage_series import series_up_to
from ...core.fitting.replicates import Fitter, replicate_tolerance
from ...core.fitting.uninformative import SpareColumns
from ...core.model.mean import MeanModel
from ...core.model.random_terms import Nesting
from ...core.sampling.cohorts import TunedGenerator
from ...core.sampling.layout import Layout
from ...core.sampling.population import Population
from ...core.sampling.smoothing import Smoother, TunedSmoother, standard_truth
from ...core.sampling.steps import Steps
from ...core.sampling.trials import Generator
from ...numpy_maths.exposure import gaps, latest_measured
from ...numpy_maths.rounding import padded
from ...support.bridge import numpy_kernel
from ...support.errors import SwjaxError
from ...trial.arrays import cluster_kinds
from ...trial.design import subcluster_count
from ...trial.parameters import generator_parameters
from ...trial.trial import Trial, has_own_dispersion, trial_arrays
from ..generating.population import outcome_unit, population_of, suits_tuned_sampler
from .shapes import CallShape, check_size, padded_shape
from .simulation import Simulation
from .users_steps import UsersFitter, UsersGenerator

EXACT, GENERAL = 2, 3
"""The attempts without short cuts. The last is for a trial whose visits follow no pattern that cells can hold, or that
has cells which say nothing of the effect."""
_MOST_OUTCOMES_DRAWN = 20_000_000
_FEWEST_PARAMETERS_FOR_SERIES = 9
_GIANT = 5
"""A cluster of so many times the median size can dominate the information."""
_MARGIN_OF_THE_ODDS, _LARGEST_ODDS = 2.0, 200

_standard_truth = numpy_kernel(standard_truth, static=1, work="small")


def _tuned_generator(trial: Trial, clusters: int, periods: int) -> TunedGenerator:
    schedule, size = padded(trial.design.schedule, clusters, periods), padded(trial.design.cell_sizes[:, 0], clusters)
    effect = np.asarray(trial.outcome.effect / outcome_unit(trial))
    return TunedGenerator._make(
        [schedule, size, np.asarray(trial.design.periods), trial_arrays(trial).correlation, effect]
    )


def layout_of(simulation: Simulation, attempt: int = 0) -> Layout:
    design, outcome = simulation.trial.design, simulation.trial.outcome
    measured, constant = design.measured, simulation.estimator.mean.constant
    arrays: Any = (
        np.nan_to_num(design.schedule),
        measured,
        latest_measured(measured).astype(np.int32),
        None if measured.all() else gaps(measured).astype(np.int32),
        np.asarray(np.mean(outcome.control_mean)),
        outcome.family.continuous,
    )
    each = subcluster_count(design) if simulation.structure.has_subclusters else 1
    arrays = (*jax.tree.map(lambda rows: np.repeat(rows, each, axis=0), arrays[:4]), *arrays[4:])
    any_treatment = bool(simulation.function) or (constant and not simulation.test.resamples)
    by_person = attempt == GENERAL and simulation.structure.cohort
    return Layout(*arrays, bool(design.dropout), bool(design.churn), any_treatment, by_person, each)  # type: ignore[call-arg]


def _generator(simulation: Simulation, clusters: int, accelerated: bool, attempt: int) -> Any:
    trial = simulation.trial
    if simulation.generate:
        return UsersGenerator(simulation.generate, generator_parameters(trial), layout_of(simulation, attempt))
    population = population_of(
        trial,
        clusters=clusters,
        dealt=simulation.test.resamples,
        fixed_length=accelerated,
        apart=simulation.keeps_people_apart,
    )
    if not suits_tuned_sampler(trial) or population.dealt:
        return Generator(population, None)
    return Generator(replace(population, pooled=not simulation.function), trial_arrays(trial).correlation)


def _smoother(simulation: Simulation, population: Population) -> Smoother:
    trial, terms, clusters = simulation.trial, simulation.terms, len(population.origin) // population.subclusters
    arrays, structure = trial_arrays(trial), trial.correlation.structure
    standard_values, extra = _standard_truth(structure, arrays)
    extra = None if extra is None else padded(extra[cluster_kinds(trial.design).which], clusters)
    truth = structure, standard_values, extra, population.origin[:: population.subclusters]
    return Smoother(*truth, padded(terms.design(), clusters), terms.contrast())


def _largest_leverage(simulation: Simulation) -> float | None:
    """A generous bound from least squares, if series would be faster than an inverse for each cluster."""
    design, terms = simulation.trial.design, simulation.terms
    if len(terms.contrast()) < _FEWEST_PARAMETERS_FOR_SERIES:
        return None
    rows = terms.design() * np.sqrt(design.cell_sizes)[:, :, None]
    basis, singular, _ = np.linalg.svd(rows.reshape(-1, rows.shape[2]), full_matrices=False)
    basis = basis[:, singular > 1e-10 * singular[0]].reshape(*rows.shape[:2], -1)
    leverages = np.linalg.svd(basis, compute_uv=False) ** 2
    largest = leverages[leverages < 1 - 1e-9].max(initial=0.05)
    cv = design.size_cv or simulation.test.resamples * np.std(design.cell_sizes) / np.mean(design.cell_sizes)
    odds = largest / (1 - largest) * _MARGIN_OF_THE_ODDS * np.exp(4 * cv)
    return odds / (1 + odds) if odds <= _LARGEST_ODDS else None


def fitter_of(simulation: Simulation, clusters: int, attempt: int) -> Fitter:
    outcome, terms = simulation.trial.outcome, simulation.terms
    largest = (_largest_leverage(simulation), 0.999)[attempt] if attempt < EXACT else None
    sizes = simulation.trial.design.cell_sizes.sum(axis=1)
    estimator = simulation.estimator
    rough = estimator.mixed and not attempt and sizes.max() < _GIANT * np.median(sizes)
    equations = estimator.equations(
        simulation.structure,
        outcome.family,
        estimate_dispersion=estimator.has_dispersion and has_own_dispersion(simulation.trial),
        leverage_series=largest and series_up_to(largest, replicate_tolerance(simulation.dtype)),
        rough_curvature=attempt < EXACT if estimator.method.conditional else bool(rough),
    )
    treatment = padded(np.nan_to_num(simulation.trial.design.schedule), clusters)
    nesting = Nesting._make([treatment, None, None]) if simulation.structure.in_sds else None
    mean = MeanModel._make([padded(terms.cell_columns, clusters)[:, None], terms.contrast(), terms.time_basis, None])
    return Fitter(equations, mean, estimator.dof_flags, nesting=nesting, spare=_spare_columns(simulation, attempt))


def _spare_columns(simulation: Simulation, attempt: int) -> SpareColumns | None:
    """Under a test that resamples, what is set aside must not depend on the allocation."""
    if simulation.trial.outcome.link == "identity":
        return None
    terms = simulation.terms
    weights = terms.contrast()[terms.time_parameters :]
    departing = np.arange(len(weights)) >= len(terms.weights)
    return SpareColumns(departing if simulation.test.resamples else weights == 0, departing, attempt == GENERAL)


def shape_at(simulation: Simulation, shape: CallShape, attempt: int) -> CallShape:
    holds_more = attempt == GENERAL and simulation.structure.cohort and not simulation.keeps_people_apart
    return shape.by_person if holds_more else shape


def in_precision(steps: Any, dtype: Any) -> Any:
    def converted(leaf: Any) -> Any:
        return leaf.astype(dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    return jax.tree.map(converted, steps)


@lru_cache(maxsize=64)
def steps_of(simulation: Simulation, accelerated: bool, attempt: int = 0) -> Steps:
    """A replicate that the short cuts do not serve gets a second attempt with longer series, and a third without."""
    trial, test, (clusters, periods) = simulation.trial, simulation.test, padded_shape(simulation)
    if simulation.tuned:
        tuned = _tuned_generator(trial, clusters, periods)
        smoother: Any = TunedSmoother(tuned.correlation, tuned.effect) if simulation.smooth else None
        return in_precision(Steps(tuned, simulation.estimator.tuned_fitter(), None, smoother), simulation.dtype)
    generator = _generator(simulation, clusters, accelerated, attempt)
    if simulation.function:
        shifted = trial.outcome.family.continuous and not simulation.generate
        scale = np.array([trial_arrays(trial).control_mean[0] * shifted, simulation.unit])
        fitter: Any = UsersFitter(simulation.function, np.nan_to_num(trial.design.schedule), *map(np.asarray, scale))
    else:
        fitter = fitter_of(simulation, clusters, attempt)
    resampling = test.in_simulation(
        simulation.terms, simulation.true_effect, simulation.unit, clusters, simulation.seed
    )
    smoother = _smoother(simulation, generator.population) if simulation.smooth else None
    return in_precision(Steps(generator, fitter, resampling, smoother), simulation.dtype)


def check_runnable(simulation: Simulation) -> None:
    """After this, no call can fail on bad input."""
    check_size(simulation)
    population = getattr(steps_of(simulation, False).generator, "population", None)
    if population is not None and population.by_person and population.size.sum() > _MOST_OUTCOMES_DRAWN:
        raise SwjaxError(
            f"This trial must be drawn person by person, and {population.size.sum():,.0f} outcomes in each replicate "
            "would take hours. Use smaller clusters: at such sizes, the power hardly changes with the size."
        )
