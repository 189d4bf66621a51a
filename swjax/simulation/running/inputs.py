"""A simulation as the arrays that its kernel takes. New values of them compile nothing."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ...core.fitting.sandwich import dof_index
from ...core.model.families import GAUSSIAN
from ...core.model.mean import MeanModel
from ...numpy_maths.allocations import choose_allocations
from ...trial.inference import estimator_for
from ...trial.outcomes import variance_scale
from ...trial.trial import trial_arrays
from ..generating.population import outcome_unit, population_of, standardised_effect, suits_tuned_sampler
from .kernels import GeneralInputs, Randomisation, TunedInputs
from .leverage import suits_leverage_series
from .shapes import check_size, padded_shape
from .simulation import Simulation

_INNER_STEPS = 2
"""A fixed number of steps in each pass, so that no inner loop ends on the data."""


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros after the first axes, up to this shape."""
    return np.pad(array, [(0, extra) for extra in np.subtract(shape + array.shape[len(shape) :], array.shape)])


def _tuned_inputs(simulation: Simulation) -> TunedInputs:
    trial, analysis, shape = simulation.trial, simulation.analysis, padded_shape(simulation)
    arrays = (
        _padded(trial.design.schedule, *shape),
        _padded(trial.design.cell_sizes[:, 0], shape[0]),
        np.asarray(trial.design.periods),
        trial_arrays(trial).correlation,
        np.asarray(standardised_effect(trial)),
    )
    dof_of = dof_index(analysis.variance) if simulation.estimates_dof else None
    options = {"adjust": analysis.method == "maqls", "nonnegative": analysis.nonnegative, "dof_of": dof_of}
    return TunedInputs(arrays, options)


def _randomisation(simulation: Simulation, clusters: int) -> Randomisation:
    terms, sequences, random = simulation.terms, simulation.sequences, np.random.default_rng(simulation.seed)
    # A replicate's own allocation is one of the list, so the list is longer by one.
    allocations = choose_allocations(sequences.observed, simulation.permutations + 1, random).rows
    listed = len(allocations)
    dealt = np.tile(np.arange(clusters, dtype=np.int32), (listed, 1))
    dealt[:, np.argsort(sequences.observed, kind="stable")] = np.argsort(allocations, axis=1, kind="stable")
    true_coefficients = terms.unit_effect * simulation.true_effect / outcome_unit(simulation.trial)
    return Randomisation(
        allocations=_padded(allocations, listed, clusters),
        clusters=dealt,
        rows=np.argsort(dealt, axis=1).astype(np.int32),
        sequences=sequences.columns,
        weights=terms.weights,
        true_offset=_padded(terms.columns @ true_coefficients, clusters),
    )


def _general_inputs(simulation: Simulation, accelerated: bool) -> GeneralInputs:
    trial, analysis, terms, clusters = (
        simulation.trial,
        simulation.analysis,
        simulation.terms,
        padded_shape(simulation)[0],
    )
    randomised, family = analysis.test == "randomisation", trial.outcome.family
    population = population_of(trial, clusters=clusters, dealt=randomised, fixed_length=accelerated)
    estimator = estimator_for(
        analysis,
        simulation.structure,
        family,
        estimate_dispersion=family == GAUSSIAN or variance_scale(trial.outcome) != 1,
        inner_steps=_INNER_STEPS,
        leverage_series=suits_leverage_series(trial.design, terms),
    )
    return GeneralInputs(
        population,
        trial_arrays(trial).correlation if suits_tuned_sampler(trial) and not population.dealt else None,
        estimator,
        MeanModel._make([_padded(terms.columns, clusters)[:, None], terms.contrast(), terms.time_basis, None]),
        dof_index(analysis.variance),
        _randomisation(simulation, clusters) if randomised else None,
    )


@lru_cache(maxsize=64)
def inputs_of(simulation: Simulation, accelerated: bool) -> TunedInputs | GeneralInputs:
    def in_precision(leaf: Any) -> Any:
        return leaf.astype(simulation.dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    return jax.tree.map(
        in_precision, _tuned_inputs(simulation) if simulation.tuned else _general_inputs(simulation, accelerated)
    )


def check_runnable(simulation: Simulation) -> None:
    """After this, no call can fail on bad input."""
    check_size(simulation)
    inputs_of(simulation, False)
