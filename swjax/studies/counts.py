"""Counts and sums that stand for any number of replicates in constant memory."""

import math
import operator
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..core.sampling.smoothing import Noise
from ..core.solvers.problem import Status
from ..core.solvers.sandwich import MODEL_BASED
from ..hypothesis_tests.wald import OWN
from ..messages.errors import Floats
from .study import Study

Estimates = dict[str, np.ndarray]
"""A value for each replicate, by name: the columns of `SimulatedPower.estimates`."""

BLOCK = 64
"""Spans start at multiples of this. Only the sum within a block is rounded, so no total depends on the spans."""

STATUS_NAMES = [status.name.lower() for status in Status]
_SMALLEST_SANDWICH = 1e-7
"""As a share of the model-based standard error. A smaller one is 0 but for rounding."""


class Counts(NamedTuple):
    """Everything is kept by name. Apart from `statuses`, everything leaves failed fits out."""

    statuses: dict[str, int]
    rejections: dict[str, int]
    coverings: dict[str, int]
    """Intervals that hold the true effect."""
    sums: dict[str, Fraction]
    """Of all that `squares` has, of the error's higher powers, and of the standard errors and degrees of freedom."""
    squares: dict[str, Fraction]
    """Of the effect's error, the correlation parameters and any chances of a rejection."""
    versions: frozenset[str]
    """The versions of swjax that drew the trials."""

    @property
    def usable(self) -> int:
        return sum(self.statuses[name] for name in STATUS_NAMES[: Status.BOUNDARY + 1])

    def __add__(self, other: Any) -> "Counts":
        """What only one of the two has counted is left out."""

        def added(mine: Any, theirs: Any) -> dict[str, Any]:
            return {name: value + theirs[name] for name, value in mine.items() if name in theirs}

        statuses = {name: self.statuses.get(name, 0) + other.statuses.get(name, 0) for name in STATUS_NAMES}
        return Counts._make([statuses, *map(added, self[1:-1], other[1:-1]), self.versions | other.versions])


def _is_sound(estimates: Mapping[str, Any], variance: str) -> Any:
    error = estimates[f"se_{variance}"]
    return (error > _SMALLEST_SANDWICH * estimates.get(f"se_{MODEL_BASED}", 0)) & (error < np.inf)


def needed_errors(study: Study) -> tuple[str, ...]:
    return (MODEL_BASED,) if study.estimator.error.model_based else study.variances


def status_given_errors(estimates: Mapping[str, Any], needed: Sequence[str]) -> Any:
    """A fit that lacks a standard error that it needs has failed, however its iteration ended. JAX arrays serve too."""
    status, sound = estimates["status"], reduce(operator.and_, (_is_sound(estimates, name) for name in needed))
    return status + (~sound & (status <= int(Status.BOUNDARY))).astype(status.dtype) * (int(Status.SINGULAR) - status)


def rejection_chances(study: Study, estimates: Estimates, noise: Noise) -> Floats:
    """A failed fit has none."""
    from scipy.special import ndtr

    test = study.tests[0].test
    half_width = estimates[f"se_{study.smooth}"] * test.critical_values(estimates.get("dof"))
    chances = noise.rejection_chance(test.hypothesis, estimates["effect"], half_width, ndtr)
    return np.where((estimates["status"] <= int(Status.BOUNDARY)) & _is_sound(estimates, study.smooth), chances, 0)


def rejections_in(study: Study, estimates: Estimates, variance: str) -> np.ndarray:
    """Whether the planned test rejects in each replicate."""
    test, usable = study.tests[0].test, estimates["status"] <= int(Status.BOUNDARY)
    if test.resamples:
        return usable & (estimates["p_value"] <= test.hypothesis.alpha)
    error = np.where(usable & _is_sound(estimates, variance), estimates[f"se_{variance}"], np.nan)
    return test.beyond_critical(test.hypothesis.distance(estimates["effect"]) / error, estimates.get("dof"))


def _exact_sum(values: Floats) -> Fraction:
    terms, total = values.tolist(), Fraction()
    while part := math.fsum(terms):
        total += Fraction(part)
        terms.append(-part)
    return total


def _sum(values: Floats, usable: np.ndarray) -> Fraction:
    """A value that is not finite, such as a sandwich that the design does not allow, counts as 0."""
    if not (kept := usable & np.isfinite(values)).all():
        values = np.where(kept, values, 0)
    return _exact_sum(np.add.reduceat(values, np.arange(0, len(values), BLOCK)))


def _decisions(study: Study, estimates: Estimates, usable: np.ndarray) -> list[dict[str, int]]:
    """The rejections and the coverings. Without its standard error, a replicate counts for neither."""
    hypothesis, rejections, coverings = study.test.hypothesis, {}, {}
    distances = np.array([hypothesis.distance(estimates["effect"]), np.abs(estimates["effect"] - study.true_effect)])
    if study.test.resamples:
        covers = estimates["p_value_of_truth"] > hypothesis.two_sided_alpha
        rejections[study.test.key] = np.count_nonzero(rejections_in(study, estimates, ""))
        coverings[study.test.key] = np.count_nonzero(usable & covers)
    for variance in dict.fromkeys(variance for each in study.tests for variance in each.variances):
        sound, error = usable & _is_sound(estimates, variance), estimates[f"se_{variance}"]
        statistics = distances / (error if sound.all() else np.where(sound, error, np.nan))
        for each in (each for each in study.tests if variance in each.variances):
            rejected, missed = map(np.count_nonzero, each.test.beyond_critical(statistics, estimates.get("dof")))
            rejections[each.key(variance)], coverings[each.key(variance)] = rejected, np.count_nonzero(sound) - missed
    if study.function and "p_value" in estimates:
        # In float32, a p-value of exactly alpha may be rounded up.
        rejected = usable & (estimates["p_value"] <= hypothesis.alpha * (1 + 1e-6))
        rejections[study.tests[0].key(OWN)] = np.count_nonzero(rejected)
    return [{name: int(number) for name, number in counts.items()} for counts in (rejections, coverings)]


def count(study: Study, estimates: Estimates) -> Counts:
    """For estimates whose status is final."""
    status, usable = estimates["status"], estimates["status"] <= int(Status.BOUNDARY)
    spread = {name: estimates[name] for name in study.structure.parameters}
    spread["effect"] = estimates["effect"] - study.true_effect
    if study.smooth:
        spread["rejection_chance"] = estimates["rejection_chance"]
    square = spread["effect"] ** 2
    others = {f"se_{name}": estimates[f"se_{name}"] for name in study.variances}
    others |= {"effect^3": square * spread["effect"], "effect^4": square * square}
    if study.test.estimates_dof:
        others["inverse_dof"] = 1 / estimates["dof"]
    return Counts._make(
        [
            dict(zip(STATUS_NAMES, np.bincount(status, minlength=len(Status)).tolist(), strict=True)),
            *_decisions(study, estimates, usable),
            {name: _sum(values, usable) for name, values in (spread | others).items()},
            {name: _sum(values**2, usable) for name, values in spread.items()},
            frozenset([__version__]),
        ]
    )
