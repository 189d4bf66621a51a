"""A simulation as the three steps that its kernel takes: draw, estimate and test."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ...core.fitting.leverage_series import series_up_to
from ...core.fitting.replicates import Fitter, replicate_tolerance
from ...core.model.families import GAUSSIAN
from ...core.model.mean import MeanModel
from ...core.sampling.cohorts import TunedGenerator
from ...core.sampling.trials import Generator
from ...numpy_maths.rounding import padded
from ...support.errors import SwjaxError
from ...trial.outcomes import variance_scale
from ...trial.trial import Trial, trial_arrays
from ..generating.population import outcome_unit, population_of, suits_tuned_sampler
from .kernels import Steps
from .shapes import check_size, padded_shape
from .simulation import Simulation

_MOST_OUTCOMES_DRAWN = 20_000_000
_FEWEST_PARAMETERS_FOR_SERIES = 9
_MARGIN_OF_THE_ODDS, _LARGEST_ODDS = 2.0, 200


def _tuned_generator(trial: Trial, clusters: int, periods: int) -> TunedGenerator:
    schedule, size = padded(trial.design.schedule, clusters, periods), padded(trial.design.cell_sizes[:, 0], clusters)
    effect = np.asarray(trial.outcome.effect / outcome_unit(trial))
    return TunedGenerator._make(
        [schedule, size, np.asarray(trial.design.periods), trial_arrays(trial).correlation, effect]
    )


def _generator(trial: Trial, clusters: int, *, dealt: bool, accelerated: bool) -> Generator:
    population = population_of(trial, clusters=clusters, dealt=dealt, fixed_length=accelerated)
    shares_tuned_trials = suits_tuned_sampler(trial) and not population.dealt
    return Generator(population, trial_arrays(trial).correlation if shares_tuned_trials else None)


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


def _fitter(simulation: Simulation, clusters: int, attempt: int) -> Fitter:
    outcome, terms = simulation.trial.outcome, simulation.terms
    largest = (_largest_leverage(simulation), 0.999, None)[attempt]
    equations = simulation.estimator.equations(
        simulation.structure,
        outcome.family,
        estimate_dispersion=outcome.family == GAUSSIAN or variance_scale(outcome) != 1,
        leverage_series=largest and series_up_to(largest, replicate_tolerance(simulation.dtype)),
    )
    mean = MeanModel._make([padded(terms.columns, clusters)[:, None], terms.contrast(), terms.time_basis, None])
    return Fitter(equations, mean, simulation.estimator.dof_flags)


@lru_cache(maxsize=64)
def steps_of(simulation: Simulation, accelerated: bool, attempt: int = 0) -> Steps:
    """A replicate whose leverages are beyond the series gets a second attempt with longer ones, and a third without."""

    def in_precision(leaf: Any) -> Any:
        return leaf.astype(simulation.dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    trial, test, (clusters, periods) = simulation.trial, simulation.test, padded_shape(simulation)
    if simulation.tuned:
        steps = Steps(_tuned_generator(trial, clusters, periods), simulation.estimator.tuned_fitter())
    else:
        steps = Steps(
            _generator(trial, clusters, dealt=test.resamples, accelerated=accelerated),
            _fitter(simulation, clusters, attempt),
            test.in_simulation(
                simulation.terms, simulation.true_effect, outcome_unit(trial), clusters, simulation.seed
            ),
        )
    return jax.tree.map(in_precision, steps)


def check_runnable(simulation: Simulation) -> None:
    """After this, no call can fail on bad input."""
    check_size(simulation)
    population = getattr(steps_of(simulation, False).generator, "population", None)
    if population is not None and population.by_person and population.size.sum() > _MOST_OUTCOMES_DRAWN:
        raise SwjaxError(
            f"This trial must be drawn person by person, and {population.size.sum():,.0f} outcomes in each replicate "
            "would take hours. Use smaller clusters: at such sizes, the power hardly changes with the size."
        )
