"""From a trial to the arrays that its outcomes are drawn from."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from ...core.model.families import GAUSSIAN
from ...core.model.structures import Blocks, Structure, period_lags
from ...core.planning.variance import retention
from ...core.sampling.samplers import Population
from ...support.bridge import numpy_kernel
from ...support.errors import SwjaxError
from ...trial.design import distinct_rows
from ...trial.trial import Trial, check_trial
from .discrete import discrete_fields


def _true_blocks(structure: Structure, periods: int, correlation: Array) -> Blocks:
    return structure.blocks(correlation, period_lags(periods))


_blocks = numpy_kernel(_true_blocks, static=2, work="small")
_retention = numpy_kernel(lambda periods, dropout, entry: retention(dropout, entry, periods), static=1, work="small")


def check_simulable(trial: Trial) -> None:
    check_trial(trial)
    design = trial.design
    if design.churn and trial.correlation.structure.cohort:
        raise SwjaxError(
            "There is no simulator for an open cohort (churn). Simulate the two extremes instead: a closed cohort, "
            "and a cross-sectional structure."
        )
    if design.size_cv:
        raise SwjaxError("There is no simulator for size_cv. Give each cluster's size instead.")
    if "individual_rho" in trial.correlation.parameters:
        raise SwjaxError("individual_rho is for planning only, and has no simulator. Leave it out.")
    if np.any(design.cell_sizes % 1):
        raise SwjaxError("A simulation needs whole people, but a size is fractional. Round it.")
    if trial.outcome.family.name == "poisson" and trial.outcome._variance_scale < 1:
        raise SwjaxError("There is no simulator for counts with a dispersion below 1. Use 1 or more.")


@lru_cache(maxsize=64)
def population_of(trial: Trial) -> Population:
    """A Gaussian outcome is in units of its SD and has no period effects, since neither changes a fit."""
    check_simulable(trial)
    design, structure = trial.design, trial.correlation.structure
    schedule = np.nan_to_num(design.schedule)
    blocks = _blocks(structure, design.periods, trial._arrays.correlation)
    fields: dict[str, Any] = {"schedule": schedule, "size": design.cell_sizes}
    if trial.outcome.family == GAUSSIAN:
        fields["mean"] = schedule * standardised_effect(trial)
        fields["blocks"] = jax.tree.map(lambda block: np.tile(block, (design.clusters, 1, 1)), blocks)
    else:
        fields |= discrete_fields(trial, blocks)
    if design.dropout:
        fields["retention"] = _retention(design.periods, np.asarray(design.dropout), design.measured.argmax(axis=1))
    if structure.cohort and not design.measured.all():
        first, _, fields["pattern"] = distinct_rows(design.measured.astype(float))
        fields["masks"] = design.measured[first]
    return Population(**fields)


def outcome_unit(trial: Trial) -> float:
    return trial.outcome._variance_scale**0.5 if trial.outcome.family == GAUSSIAN else 1.0


def standardised_effect(trial: Trial) -> float:
    return trial.outcome.effect / outcome_unit(trial)


def seed_key(seed: int) -> np.ndarray:
    return np.array(divmod(seed, 2**32), np.uint32)
