"""From a trial to the arrays that its outcomes are drawn from."""

import dataclasses
from functools import lru_cache
from typing import Any

import numpy as np
from jax import Array
from scipy.special import gammainccinv

from ...core.model.distributions import LARGE_COUNT
from ...core.model.structures import PROPORTIONAL_DECAY, Blocks, Structure, period_lags
from ...core.model.varying_effect import varying_effect_blocks
from ...core.planning.plan import retention
from ...core.planning.truth import is_conditional
from ...core.sampling.histories import binary_kinds
from ...core.sampling.loadings import at_latest, random_effect_fields
from ...core.sampling.population import Population
from ...numpy_maths.exposure import effect_shares, gaps, latest_measured
from ...numpy_maths.gaussians import Gaussians, ObstacleError, square_roots
from ...numpy_maths.rounding import rounded_up
from ...support.bridge import numpy_kernel
from ...support.checks import Floats
from ...support.errors import SwjaxError
from ...trial.arrays import cluster_kinds
from ...trial.consistency import assessment
from ...trial.correlations import Correlation
from ...trial.design import Design, sequence_rows, stated_sizes, subcluster_count
from ...trial.outcomes import Outcome, effect_variation, variance_scale
from ...trial.trial import Trial, check_trial, trial_arrays
from .generators import generators

_NEGLECTED_SIZES = 1e-9
_PEOPLE_PER_BINOMIAL = 15
"""Drawing so many people costs as much as drawing one binomial count."""
_RARELY_EXCEEDED = 5.0


def _true_blocks(structure: Structure, correlation: Array, schedule: Array, variation: Array | None) -> Blocks:
    individual, shared = structure.blocks(correlation, period_lags(schedule.shape[1]))
    if variation is not None:
        shared = shared[None] + varying_effect_blocks(structure, correlation, schedule, *variation)
    return Blocks(individual, shared)


_blocks = numpy_kernel(_true_blocks, static=1, work="small")
_by_kind = numpy_kernel(random_effect_fields, static=2, work="small")
_retention = numpy_kernel(lambda periods, dropout, entry: retention(dropout, entry, periods), static=1, work="small")


def check_simulable(trial: Trial) -> None:
    check_trial(trial)
    if np.any(stated_sizes(trial.design) % 1) and not trial.design.size_cv:
        raise SwjaxError("A simulation needs whole people, but a size is fractional. Round it.")
    if trial.outcome.family.counts and variance_scale(trial.outcome) < 1:
        raise SwjaxError("There is no simulator for counts with a dispersion below 1. Use 1 or more.")


def _membership(design: Design, cohort: bool, dealt: bool, rows: int) -> tuple[dict[str, Any], Floats]:
    """The fields that say who is seen when, and the most people that each of a cluster's `rows` can have."""
    measured, sizes = design.measured, design.cell_sizes / rows
    # A cluster that is dealt another row brings its usual size to the cells that are new to it.
    usual = sizes.sum(axis=1, keepdims=True) / measured.sum(axis=1, keepdims=True)
    size = np.where(measured, sizes, usual if design.size_cv else usual.round())
    fields: dict[str, Any] = {"measured": measured, "size": size}
    people = np.full(design.clusters, size.max()) if dealt else size.max(axis=1)
    if design.size_cv:
        people = np.ceil(people * design.size_cv**2 * gammainccinv(design.size_cv**-2, _NEGLECTED_SIZES))
        fields |= {"size_cv": np.asarray(design.size_cv), "largest_size": np.asarray(people.max())}
    if design.dropout:
        fields["retention"] = _retention(design.periods, np.asarray(design.dropout), measured.argmax(axis=1))
    if cohort and design.churn:
        fields["churn"] = np.asarray(design.churn)
        people = people + (design.periods - 1) * np.minimum(np.floor(design.churn * people) + 1, people)
    if cohort and not measured.all():
        fields["gap"] = gaps(measured).astype(np.int32)
    return fields, people


def stated_blocks(trial: Trial) -> Gaussians:
    """The covariances that the standardised outcomes must have."""
    design, (sd, correlation) = trial.design, effect_variation(trial.outcome)
    variation = np.array([sd / outcome_unit(trial), correlation]) if sd else None
    # Without a varying effect one row will do, and the number of sequences compiles nothing.
    schedule = np.nan_to_num(design.sequences if sd else design.sequences[:1])
    blocks = _blocks(trial.correlation.structure, trial_arrays(trial).correlation, schedule, variation)
    individual, shared = (np.broadcast_to(block, (*design.sequences.shape, design.periods)) for block in blocks)
    return Gaussians(individual, shared, ~np.isnan(design.sequences))


def _means(trial: Trial) -> Floats:
    design, outcome, arrays = trial.design, trial.outcome, trial_arrays(trial)
    if outcome.family.continuous:
        effects = outcome.effect * effect_shares(design.schedule, outcome.ramp)
        means = (arrays.control_mean - arrays.control_mean[0] + effects) / outcome_unit(trial)
    else:
        means = assessment(trial.correlation.structure, outcome.family, arrays).means[cluster_kinds(design).which]
    return np.asarray(means)


def outcome_fields(
    design: Design, correlation: Correlation, outcome: Outcome, stated: Gaussians, means: Floats, people: Floats
) -> dict[str, Any]:
    """The fields that give the outcomes their means, (I, T), and their correlations. This uses NumPy alone."""
    first, _, sequence = sequence_rows(design)
    means = np.take_along_axis(means, latest_measured(design.measured), axis=1)[first]
    obstacles = []
    for generator in generators(correlation, outcome):
        try:
            gaussians, fields = generator(outcome, stated, means)
            roots = square_roots(gaussians, sequence, people, correlation.structure.cohort)
        except ObstacleError as obstacle:
            obstacles.append(obstacle)
        else:
            return {name: rows[sequence] for name, rows in fields.items()} | roots
    raise SwjaxError(
        f"This trial ({outcome}; {correlation}) cannot be simulated: {obstacles[0]}. Use a weaker correlation, "
        "means that are closer together, or smaller clusters. Its predicted power is not affected."
    )


def _of_random_effects(trial: Trial) -> dict[str, Any]:
    design, outcome, structure = trial.design, trial.outcome, trial.correlation.structure
    found = _by_kind(structure, outcome.family, trial_arrays(trial))
    fields = {name: rows[cluster_kinds(design).which] for name, rows in found.items()}
    if outcome.family.continuous:
        return at_latest(fields, latest_measured(design.measured), structure.cohort)
    if structure.cohort and not design.measured.all():
        fields["carry_over"] = 1.0 * (~design.measured & (np.arange(design.periods) > 0))
    return fields | ({} if variance_scale(outcome) == 1 else {"dispersion": np.asarray(variance_scale(outcome))})


def _needs_people(population: Population) -> bool:
    if population.continuous:
        return population.retention is not None or population.churn is not None
    if population.cohort or population.ceiling is not None:
        return True
    if population.family is not None:  # A person's count costs as much as one of the values that a cell's counts take.
        roots = (root for root in (population.average, population.own_subcluster) if root is not None)
        sd = np.linalg.norm(np.concatenate([*roots], axis=2), axis=2)
        mean = np.exp(np.minimum(np.max(population.predictor + (_RARELY_EXCEEDED - 1) * sd), 30))
        spread = _RARELY_EXCEEDED * np.sqrt(mean * (population.dispersion or 1))
        return population.family.counts and bool(min(population.size.max(), LARGE_COUNT) < mean + spread)
    assert population.thresholds is not None
    values = np.sum(population.thresholds < _RARELY_EXCEEDED, axis=2).max()
    return population.span is None and bool(population.size.max() < _PEOPLE_PER_BINOMIAL * values)


def _padded(fields: dict[str, Any], clusters: int) -> dict[str, Any]:
    """With copies of the last cluster that are never measured."""
    rows = np.minimum(np.arange(clusters), len(fields["size"]) - 1)
    padded = fields | {name: array[rows] for name, array in fields.items() if np.ndim(array)}
    for name in padded.keys() & {"schedule", "measured", "gap"}:
        padded[name][len(fields["size"]) :] = 0
    return padded


def rows_per_cluster(trial: Trial) -> int:
    """Under a structure of correlations, subclusters mean nothing, and a cluster is drawn whole."""
    return subcluster_count(trial.design) if trial.correlation.structure.in_sds else 1


@lru_cache(maxsize=64)
def population_of(
    trial: Trial, *, clusters: int | None = None, dealt: bool = False, fixed_length: bool = False, apart: bool = False
) -> Population:
    """A Gaussian outcome is in units of its SD, and is measured from the control mean of the first period.

    `clusters` pads the trial with empty ones, and `fixed_length` suits an accelerator. Neither changes a draw.
    `dealt` lets the clusters take other rows of the schedule in each replicate. `apart` serves a likelihood that
    has an effect for each person.
    """
    check_simulable(trial)
    design, rows = trial.design, rows_per_cluster(trial)
    fields, people = _membership(design, trial.correlation.structure.cohort, dealt, rows)
    dealt = dealt and bool(np.ptp(fields["size"], axis=0).any())
    family = trial.outcome.family if is_conditional(trial.correlation.structure, trial.outcome.family) else None
    if trial.correlation.structure.in_sds:
        fields |= _of_random_effects(trial)
    else:
        fields |= outcome_fields(design, trial.correlation, trial.outcome, stated_blocks(trial), _means(trial), people)
    fields["schedule"] = np.nan_to_num(design.schedule)
    alike = not (np.ptp(design.cell_sizes, axis=0).any() or fields.keys() & {"retention", "size_cv", "churn"})
    fields = _padded(fields, clusters or design.clusters)
    fields = {name: np.repeat(array, rows, axis=0) if np.ndim(array) else array for name, array in fields.items()}
    population = Population(
        **fields, subclusters=rows, family=family, dealt=dealt, alike=alike, fixed_length=fixed_length
    )
    by_person = _needs_people(population)
    most, kinds = rounded_up(people.max(), 2), 0
    if apart and trial.outcome.family.binary:
        kinds = binary_kinds(design.periods, leaving=bool(design.dropout), visitors=bool(design.churn))
        kinds *= kinds <= most
    most_people = most if by_person and (fixed_length or (apart and not kinds)) else 0
    return dataclasses.replace(population, by_person=by_person, most_people=most_people, kinds=kinds)


def suits_tuned_sampler(trial: Trial) -> bool:
    """Whether it has complete Gaussian cohorts of known sizes under proportional decay, with one constant effect."""
    design, outcome = trial.design, trial.outcome
    varying = design.dropout, design.churn, design.size_cv, outcome.ramp, effect_variation(outcome)[0]
    separable = trial.correlation.structure is PROPORTIONAL_DECAY and outcome.family.continuous
    return separable and bool(design.measured.all()) and not any(varying)


def outcome_unit(trial: Trial) -> float:
    return variance_scale(trial.outcome) ** 0.5 if trial.outcome.family.continuous else 1.0


def seed_key(seed: int) -> np.ndarray:
    return np.array(divmod(seed, 2**32), np.uint32)
