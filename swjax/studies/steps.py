"""A simulation as the three steps that its kernel takes: draw, estimate and test."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ..core.covariance.random_terms import Nesting
from ..core.means.mean_model import MeanModel
from ..core.sampling.cohorts import TunedGenerator
from ..core.sampling.layout import Layout
from ..core.sampling.population import Population
from ..core.sampling.smoothing import Smoother, TunedSmoother, standard_truth
from ..core.sampling.steps import Steps
from ..core.sampling.trials import Generator
from ..core.solvers.leverage import series_up_to
from ..core.solvers.replicates import Fitter, SpareColumns, replicate_tolerance
from ..messages.errors import SwjaxError
from ..model.truth import Truth
from ..runtime.bridge import numpy_kernel
from ..runtime.padding import padded
from ..schedules.treatments import gaps, latest_measured
from .drawing import room_for_people
from .population import population_of, suits_tuned_sampler
from .shapes import CallShape, check_size, padded_shape
from .study import Study
from .users_steps import DrawnPeople, UsersGenerator, UsersSteps

EXACT, GENERAL = 2, 3
"""The attempts without short cuts. The last is for a trial whose visits follow no pattern that cells can hold, or that
has cells which say nothing of the effect."""
_MOST_OUTCOMES_DRAWN = 20_000_000
_FEWEST_PARAMETERS_FOR_SERIES = 9
_GIANT = 5
"""A cluster of so many times the median size can dominate the information."""
_MARGIN_OF_THE_ODDS, _LARGEST_ODDS = 2.0, 200

_standard_truth = numpy_kernel(standard_truth, static=1, work="small")


def _tuned_generator(truth: Truth, clusters: int, periods: int) -> TunedGenerator:
    schedule, size = padded(truth.schedule, clusters, periods), padded(truth.cell_sizes[:, 0], clusters)
    effect = np.asarray(truth.effects[0] / truth.unit)
    return TunedGenerator._make([schedule, size, np.asarray(truth.periods), truth.arrays.correlation, effect])


def layout_of(study: Study, clusters: int, attempt: int = 0) -> Layout:
    truth = study.truth
    measured, constant = truth.measured, study.estimator.mean.constant and not truth.treatments.several
    arrays: Any = (
        truth.schedule,
        measured,
        latest_measured(measured).astype(np.int32),
        None if measured.all() else gaps(measured).astype(np.int32),
        np.asarray(np.mean(truth["control_mean"])),
        truth.family.continuous,
    )
    each = (truth["subclusters"] or 1) if study.structure.has_subclusters else 1
    arrays = (*jax.tree.map(lambda rows: np.repeat(padded(rows, clusters), each, axis=0), arrays[:4]), *arrays[4:])
    any_treatment = bool(study.function) or (constant and not study.test.resamples)
    by_person = attempt == GENERAL and study.structure.cohort
    flags: Any = bool(truth["dropout"]), bool(truth["churn"]), any_treatment, by_person, each, study.needs_each_count
    return Layout(*arrays, *flags)


def _generator(study: Study, clusters: int, attempt: int) -> Any:
    truth = study.truth
    if study.generate:
        return UsersGenerator(
            study.generate, study.parameters, layout_of(study, clusters, attempt), () if study.is_dealt else None
        )
    population = population_of(
        truth,
        clusters=clusters,
        dealt=study.test.resamples,
        apart=study.keeps_people_apart,
        by_person=study.draws_people,
    )
    if study.function and "data" in study.function.asks_for:
        return DrawnPeople(replace(population, most_people=room_for_people(truth, population)))
    if not suits_tuned_sampler(truth) or population.dealt or study.draws_people:
        return Generator(population, None)
    return Generator(replace(population, pooled=not study.function), truth.arrays.correlation)


def _smoother(study: Study, population: Population) -> Smoother:
    truth, terms, clusters = study.truth, study.terms, len(population.origin) // population.subclusters
    arrays, structure = truth.arrays, truth.structure
    standard_values, extra = _standard_truth(structure, arrays)
    extra = None if extra is None else padded(extra[truth.kinds.which], clusters)
    means = population.origin[:: population.subclusters]
    return Smoother(structure, standard_values, extra, means, padded(terms.design(), clusters), terms.contrast())


def _largest_leverage(study: Study) -> float | None:
    """A generous bound from least squares, if series would be faster than an inverse for each cluster."""
    truth, terms = study.truth, study.terms
    if len(terms.contrast()) < _FEWEST_PARAMETERS_FOR_SERIES:
        return None
    rows = terms.design() * np.sqrt(truth.cell_sizes)[:, :, None]
    basis, singular, _ = np.linalg.svd(rows.reshape(-1, rows.shape[2]), full_matrices=False)
    basis = basis[:, singular > 1e-10 * singular[0]].reshape(*rows.shape[:2], -1)
    leverages = np.linalg.svd(basis, compute_uv=False) ** 2
    largest = leverages[leverages < 1 - 1e-9].max(initial=0.05)
    cv = truth["size_cv"] or study.test.resamples * np.std(truth.cell_sizes) / np.mean(truth.cell_sizes)
    odds = largest / (1 - largest) * _MARGIN_OF_THE_ODDS * np.exp(4 * cv)
    return odds / (1 + odds) if odds <= _LARGEST_ODDS else None


def fitter_of(study: Study, clusters: int, attempt: int) -> Fitter:
    truth, terms = study.truth, study.terms
    largest = (_largest_leverage(study), 0.999)[attempt] if attempt < EXACT else None
    sizes = study.truth.cell_sizes.sum(axis=1)
    estimator = study.estimator
    rough = estimator.mixed and not attempt and sizes.max() < _GIANT * np.median(sizes)
    equations = estimator.equations(
        study.structure,
        truth.family,
        estimate_dispersion=estimator.has_dispersion and truth.has_own_dispersion,
        leverage_series=largest and series_up_to(largest, replicate_tolerance(study.dtype)),
        rough_curvature=attempt < EXACT if estimator.method.conditional else bool(rough),
    )
    treatment = padded(study.truth.schedule, clusters)
    nesting = Nesting._make([treatment, None, None]) if study.structure.in_sds else None
    mean = MeanModel._make([padded(terms.cell_columns, clusters)[:, None], terms.contrast(), terms.time_basis, None])
    return Fitter(equations, mean, estimator.dof_flags, nesting=nesting, spare=_spare_columns(study, attempt))


def _spare_columns(study: Study, attempt: int) -> SpareColumns | None:
    """Under a test that resamples, what is set aside must not depend on the allocation."""
    if study.truth.family.link_name == "identity":
        return None
    terms = study.terms
    weights = terms.contrast()[terms.time_parameters :]
    departing = np.arange(len(weights)) >= len(terms.weights)
    unweighted = (weights == 0) & (terms.cell_columns >= 0).all(axis=(0, 1))
    return SpareColumns(departing if study.test.resamples else unweighted, departing, attempt == GENERAL)


def shape_at(study: Study, shape: CallShape, attempt: int) -> CallShape:
    holds_more = attempt == GENERAL and study.structure.cohort and not study.keeps_people_apart
    return shape.by_person if holds_more else shape


def in_precision(steps: Any, dtype: Any) -> Any:
    def converted(leaf: Any) -> Any:
        return leaf.astype(dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    return jax.tree.map(converted, steps)


@lru_cache(maxsize=64)
def steps_of(study: Study, attempt: int) -> Any:
    """A replicate that the short cuts do not serve gets a second attempt with longer series, and a third without."""
    truth, test, (clusters, periods) = study.truth, study.test, padded_shape(study)
    if study.tuned:
        tuned = _tuned_generator(truth, clusters, periods)
        smoother: Any = TunedSmoother(tuned.correlation, tuned.effect) if study.smooth else None
        return in_precision(Steps(tuned, study.estimator.tuned_fitter(), None, smoother), study.dtype)
    generator = _generator(study, clusters, attempt)
    if study.function:
        scale = np.asarray(truth.arrays.control_mean[0] * truth.family.continuous), np.asarray(truth.unit, float)
        own = UsersSteps(generator, study.function, study.parameters, layout_of(study, clusters), *scale)
        return in_precision(own, study.dtype)
    fitter = fitter_of(study, clusters, attempt)
    resampling = test.in_simulation(study.allocations, study.true_effect, study.unit, clusters, study.seed)
    smoother = _smoother(study, generator.population) if study.smooth else None
    return in_precision(Steps(generator, fitter, resampling, smoother), study.dtype)


def check_runnable(study: Study) -> None:
    """After this, no call can fail on bad input."""
    check_size(study)
    population = getattr(steps_of(study, 0).generator, "population", None)
    if population is not None and population.by_person and population.size.sum() > _MOST_OUTCOMES_DRAWN:
        raise SwjaxError(
            f"This trial must be drawn person by person, and {population.size.sum():,.0f} outcomes in each replicate "
            "would take hours. Use smaller clusters: at such sizes, the power hardly changes with the size."
        )
