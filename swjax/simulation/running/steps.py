"""A simulation as the three steps that its kernel takes: draw, estimate and test."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ...core.fitting.replicates import Fitter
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
_LARGEST_SHARE_FOR_SERIES = 0.4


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


def _fitter(simulation: Simulation, clusters: int) -> Fitter:
    outcome, terms, people = simulation.trial.outcome, simulation.terms, simulation.trial.design.cell_sizes.sum(axis=1)
    # The series are faster than an inverse a cluster when there are many coefficients and no leverage is near 1.
    even = people.max() <= _LARGEST_SHARE_FOR_SERIES * people.sum() and not len(terms.lone_rows()[0])
    equations = simulation.estimator.equations(
        simulation.structure,
        outcome.family,
        estimate_dispersion=outcome.family == GAUSSIAN or variance_scale(outcome) != 1,
        leverage_series=bool(even) and len(terms.contrast()) >= _FEWEST_PARAMETERS_FOR_SERIES,
    )
    mean = MeanModel._make([padded(terms.columns, clusters)[:, None], terms.contrast(), terms.time_basis, None])
    return Fitter(equations, mean, simulation.estimator.error.dof_flags)


@lru_cache(maxsize=64)
def steps_of(simulation: Simulation, accelerated: bool) -> Steps:
    def in_precision(leaf: Any) -> Any:
        return leaf.astype(simulation.dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    trial, test, (clusters, periods) = simulation.trial, simulation.test, padded_shape(simulation)
    if simulation.tuned:
        steps = Steps(_tuned_generator(trial, clusters, periods), simulation.estimator.tuned_fitter())
    else:
        steps = Steps(
            _generator(trial, clusters, dealt=test.resamples, accelerated=accelerated),
            _fitter(simulation, clusters),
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
