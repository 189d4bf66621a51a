"""From a trial to the arrays that its outcomes are drawn from."""

import dataclasses
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammainccinv

from ..core.covariance.structures import PROPORTIONAL_DECAY
from ..core.formula.plan import retention
from ..core.formula.true_moments import stated_covariance
from ..core.formula.truth import is_conditional
from ..core.means.families import LARGE_COUNT
from ..core.means.negative_binomial import bins_for
from ..core.sampling.from_parameters import at_latest, random_effect_fields
from ..core.sampling.people import binary_kinds
from ..core.sampling.population import Population
from ..messages.errors import Floats, SwjaxError
from ..model.truth import Parameters, Truth
from ..runtime.bridge import numpy_kernel
from ..runtime.padding import rounded_up
from ..schedules.treatments import gaps, latest_measured
from .generators import Gaussians, ObstacleError, generators, square_roots

MOST_ROWS = 100_000_000
_NEGLECTED_SIZES = 1e-9
_PEOPLE_PER_BINOMIAL = 15
"""Drawing so many people costs as much as drawing one binomial count."""
_RARELY_EXCEEDED = 5.0


_stated = numpy_kernel(stated_covariance, static=1, work="small")
_by_kind = numpy_kernel(random_effect_fields, static=2, work="small")
_retention = numpy_kernel(lambda periods, dropout, entry: retention(dropout, entry, periods), static=1, work="small")


def check_simulable(truth: Truth) -> None:
    if np.any(np.mod(truth["size"], 1)) and not truth["size_cv"]:
        raise SwjaxError("A simulation needs whole people, but a size is fractional. Round it.")
    if truth.family.counts and truth.dispersion < 1:
        raise SwjaxError("There is no simulator for counts with a dispersion below 1. Use 1 or more.")


def can_be_drawn(truth: Truth, values: Parameters) -> Array:
    """What a `Trial` and `check_simulable` check, for values that are traced."""
    whole = "size_cv" in values or jnp.all(values["size"] % 1 == 0)
    return truth.allows(values) & whole & (values.get("dispersion", 1) >= 1)


def _membership(truth: Truth, dealt: bool, rows: int) -> tuple[dict[str, Any], Floats]:
    """The fields that say who is seen when, and the most people that each of a cluster's `rows` can have."""
    cohort, measured, sizes = truth.structure.cohort, truth.measured, truth.cell_sizes / rows
    # A cluster that is dealt another row brings its usual size to the cells that are new to it.
    usual = sizes.sum(axis=1, keepdims=True) / measured.sum(axis=1, keepdims=True)
    size = np.where(measured, sizes, usual if truth["size_cv"] else usual.round())
    fields: dict[str, Any] = {"measured": measured, "size": size}
    people = np.full(truth.clusters, size.max()) if dealt else size.max(axis=1)
    if truth["size_cv"]:
        people = np.ceil(people * truth["size_cv"] ** 2 * gammainccinv(truth["size_cv"] ** -2, _NEGLECTED_SIZES))
        fields |= {"size_cv": np.asarray(truth["size_cv"]), "largest_size": np.asarray(people.max())}
    if truth["dropout"]:
        fields["retention"] = _retention(truth.periods, np.asarray(truth["dropout"]), measured.argmax(axis=1))
    if cohort and truth["churn"]:
        fields["churn"] = np.asarray(truth["churn"])
        people = people + (truth.periods - 1) * np.minimum(np.floor(truth["churn"] * people) + 1, people)
    if cohort and not measured.all():
        fields["gap"] = gaps(measured).astype(np.int32)
    return fields, people


def _stated_blocks(truth: Truth) -> Gaussians:
    """The covariances that the standardised outcomes must have."""
    first = truth.treatments.sequences.first
    found = _stated(truth.structure, truth.arrays if truth["effect_sd"] else truth.arrays.without_design)
    rows = (each[np.minimum(truth.kinds.which[first], len(each) - 1)] for each in found[:2])
    return Gaussians._make([*rows, truth.measured[first]])


def _means(truth: Truth) -> Floats:
    arrays: Any = truth.arrays
    if not truth.family.continuous:
        return np.asarray(truth.validity().means)[truth.kinds.which]
    return (arrays.control_mean - arrays.control_mean[0] + arrays.shares @ arrays.effects)[
        truth.kinds.which
    ] / truth.unit


def outcome_fields(truth: Truth, stated: Gaussians, means: Floats, people: Floats) -> dict[str, Any]:
    """The fields that give the outcomes their means, (I, T), and their correlations. This uses NumPy alone."""
    first, _, sequence = truth.treatments.sequences
    means = np.take_along_axis(means, latest_measured(truth.measured), axis=1)[first]
    obstacles = []
    for generator in generators(truth):
        try:
            gaussians, fields = generator(truth, stated, means)
            roots = square_roots(gaussians, sequence, people, truth.structure.cohort)
        except ObstacleError as obstacle:
            obstacles.append(obstacle)
        else:
            return {name: rows[sequence] for name, rows in fields.items()} | roots
    raise SwjaxError(
        f"This trial ({truth.title}) cannot be simulated: {obstacles[0]}. Use a weaker correlation, "
        "means that are closer together, or smaller clusters. Its predicted power is not affected."
    )


def _of_random_effects(truth: Truth) -> dict[str, Any]:
    structure = truth.structure
    found = _by_kind(structure, truth.family, truth.arrays)
    fields = {name: rows[truth.kinds.which] for name, rows in found.items()}
    if truth.family.continuous:
        return at_latest(fields, latest_measured(truth.measured), structure.cohort)
    if structure.cohort and not truth.measured.all():
        fields["carry_over"] = 1.0 * (~truth.measured & (np.arange(truth.periods) > 0))
    if truth.family.overdispersed:
        fields["overdispersion"] = np.asarray(truth["overdispersion"])
    return fields | ({} if truth.dispersion == 1 else {"dispersion": np.asarray(truth.dispersion)})


def _large_count(population: Population) -> float:
    """One that is rarely exceeded."""
    if population.thresholds is not None:
        return float(np.max(population.origin + np.sum(population.thresholds < _RARELY_EXCEEDED, axis=2)))
    roots = [
        population.average,
        population.own_subcluster,
        population.own + 0 * population.average[:, :, :1] if population.cohort else None,
    ]
    sd = np.linalg.norm(np.concatenate([root for root in roots if root is not None], axis=2), axis=2)
    mean = np.exp(np.minimum(np.max(population.predictor + (_RARELY_EXCEEDED - 1) * sd), 30))
    return mean + _RARELY_EXCEEDED * np.sqrt(
        mean * (population.dispersion or 1 + (population.overdispersion or 0) * mean)
    )


def _needs_people(population: Population) -> bool:
    if population.continuous:
        return population.retention is not None or population.churn is not None
    if population.cohort or population.ceiling is not None:
        return True
    if population.family is not None:  # A person's count costs as much as one of the values that a cell's counts take.
        return population.family.counts and min(float(population.size.max()), LARGE_COUNT) < _large_count(population)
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


def rows_per_cluster(truth: Truth) -> int:
    """Under a structure of correlations, subclusters mean nothing, and a cluster is drawn whole."""
    return (truth["subclusters"] or 1) if truth.structure.in_sds else 1


@lru_cache(maxsize=64)
def population_of(
    truth: Truth,
    *,
    clusters: int | None = None,
    dealt: bool = False,
    apart: bool = False,
    by_person: bool = False,
) -> Population:
    """A Gaussian outcome is in units of its SD, and is measured from the control mean of the first period.

    `clusters` pads the trial with empty ones, which changes no draw.
    `dealt` lets the clusters take other rows of the schedule in each replicate. `apart` serves a likelihood that
    has an effect for each person. `by_person` draws the people even where their sums could be drawn.
    """
    check_simulable(truth)
    rows = rows_per_cluster(truth)
    fields, people = _membership(truth, dealt, rows)
    dealt = dealt and bool(np.ptp(fields["size"], axis=0).any())
    family = truth.family if is_conditional(truth.structure, truth.family) else None
    if truth.structure.in_sds:
        fields |= _of_random_effects(truth)
    else:
        fields |= outcome_fields(truth, _stated_blocks(truth), _means(truth), people)
    fields["schedule"] = truth.schedule
    alike = not (np.ptp(truth.cell_sizes, axis=0).any() or fields.keys() & {"retention", "size_cv", "churn"})
    fields = _padded(fields, clusters or truth.clusters)
    fields = {name: np.repeat(array, rows, axis=0) if np.ndim(array) else array for name, array in fields.items()}
    population = Population(**fields, subclusters=rows, family=family, dealt=dealt, alike=alike)
    by_person = by_person or _needs_people(population)
    most, kinds, rooms = rounded_up(people.max(), 2), 0, (0, 0)
    if apart:
        largest, churn = fields.get("largest_size", fields["size"].max()), truth["churn"]
        stay = min(rounded_up(max((1 - churn) * largest, 1), 3), most) if churn else most
        kinds = binary_kinds(truth.periods, leaving=bool(truth["dropout"])) * truth.family.binary
        kinds, rooms = (kinds, rooms) if 0 < kinds <= stay else (0, (stay, int(churn * largest) + bool(churn)))
        most = most if kinds else min(most, rounded_up(stay + truth.periods * rooms[1], 8))
    most_people = most if by_person and apart and not kinds else 0
    bins = bins_for(_large_count(population)) if truth.family.overdispersed else 0
    return dataclasses.replace(
        population, by_person=by_person, most_people=most_people, kinds=kinds, rooms=rooms, bins=bins
    )


def suits_tuned_sampler(truth: Truth) -> bool:
    """Whether it has complete Gaussian cohorts of known sizes under proportional decay, with one constant effect."""
    varying = truth["dropout"], truth["churn"], truth["size_cv"], truth["ramp"], truth["effect_sd"]
    separable = truth.structure is PROPORTIONAL_DECAY and truth.family.continuous
    return separable and not truth.treatments.several and bool(truth.measured.all()) and not any(varying)


def seed_key(seed: int) -> np.ndarray:
    return np.array(divmod(seed, 2**32), np.uint32)


def check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise SwjaxError(
            f"This trial's table could have {rows:,} rows, and the limit is {MOST_ROWS:,}. simulate_power needs no "
            "table."
        )
