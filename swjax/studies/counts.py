"""Counts and sums that stand for any number of replicates in constant memory."""

import math
import operator
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from .. import __version__
from ..core.numerics.lanes import STATIC
from ..core.sampling.smoothing import Noise
from ..core.sampling.steps import Results
from ..core.solvers.problem import Status
from ..core.solvers.sandwich import MODEL_BASED
from ..estimators.estimator import STANDARD_ERRORS
from ..hypothesis_tests.wald import OWN, Test
from ..messages.errors import Floats
from ..runtime.bridge import is_traced, jitted
from .study import CountedTest, Study

Estimates = dict[str, Any]
"""A value for each replicate, by name: the columns of `SimulatedPower.estimates`."""

BLOCK = 64
"""Spans start at multiples of this. Only the sum within a block is rounded, so no total depends on the spans."""

STATUS_NAMES = [status.name.lower() for status in Status]
_USERS_OWN = "p_value", "lower", "upper", "truth"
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

        statuses = {
            name: self.statuses.get(name, 0) + other.statuses.get(name, 0) for name in self.statuses | other.statuses
        }
        return Counts._make([statuses, *map(added, self[1:-1], other[1:-1]), self.versions | other.versions])


def side_by_side(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What an estimator's several results have by name, in one dict."""
    return {f"{place}:{name}": value for place, part in enumerate(parts) for name, value in part.items()}


def of_result(named: Mapping[str, Any], place: int) -> dict[str, Any]:
    """The reverse, for one of them."""
    start = f"{place}:"
    return {name.removeprefix(start): value for name, value in named.items() if name.startswith(start)}


def _is_sound(estimates: Mapping[str, Any], variance: str) -> Any:
    error = estimates[f"se_{variance}"]
    return (error > _SMALLEST_SANDWICH * estimates.get(f"se_{MODEL_BASED}", 0)) & (error < np.inf)


def needed_errors(study: Study) -> tuple[str, ...]:
    return (MODEL_BASED,) if study.estimator.error.model_based else study.variances


def status_given_errors(estimates: Mapping[str, Any], needed: Sequence[str]) -> Any:
    """A fit that lacks a standard error that it needs has failed, however its iteration ended. JAX arrays serve too."""
    status, sound = estimates["status"], reduce(operator.and_, (_is_sound(estimates, name) for name in needed))
    return status + (~sound & (status <= int(Status.BOUNDARY))).astype(status.dtype) * (int(Status.SINGULAR) - status)


def _exact_sum(values: Floats) -> Fraction:
    terms, total = values.tolist(), Fraction()
    while part := math.fsum(terms):
        total += Fraction(part)
        terms.append(-part)
    return total


def _where(kept: Any, values: Any, otherwise: float) -> Any:
    if is_traced(kept):
        return jnp.where(kept, values, otherwise)
    return values if kept.all() else np.where(kept, values, otherwise)


def _block_sums(values: Any, usable: Any) -> Any:
    """A value that is not finite, such as a sandwich that the design does not allow, counts as 0."""
    values = _where(usable & (abs(values) < np.inf), values, 0)
    if is_traced(values):
        return jnp.pad(values, (0, -len(values) % BLOCK)).reshape(-1, BLOCK).sum(axis=1)
    return np.add.reduceat(values, np.arange(0, len(values), BLOCK))


def _how_many(flags: Any) -> Any:
    return flags.sum() if is_traced(flags) else np.count_nonzero(flags)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counter:
    """From a study's results to its estimates and its counts, in NumPy or on an accelerator."""

    tests: tuple[CountedTest, ...] = field(metadata=STATIC)
    parameters: tuple[str, ...] = field(metadata=STATIC)
    variances: tuple[str, ...] = field(metadata=STATIC)
    needed: tuple[str, ...] = field(metadata=STATIC)
    smooth: str = field(metadata=STATIC)
    true_effect: Any
    unit: Any

    @classmethod
    def of(cls, study: Study) -> Self:
        names = study.estimated, study.variances, needed_errors(study)
        return cls(study.tests, *names, study.smooth, np.float64(study.true_effect), np.float64(study.unit))

    @property
    def _planned(self) -> Test:
        return self.tests[0].test

    def estimates(self, results: Results, allocations: Any) -> Estimates:
        """In the outcome's units. A test that resamples has so many `allocations`."""
        (fit, p_values, noise, _), unit = results, self.unit
        errors = fit.errors
        if OWN not in errors:
            errors = {
                name: each.among(errors) if len(each.parts) > 1 else errors[name]
                for name, each in STANDARD_ERRORS.items()
            }
        estimated = [*fit.correlation, *(row for name, row in fit.extras.items() if name == "overdispersion")]
        estimates: Estimates = OrderedDict()  # JAX would sort the columns of a dict.
        estimates |= {
            "status": fit.status,
            "effect": fit.effect * unit,
            **{f"se_{name}": error * unit for name, error in errors.items()},
            **({"dof": fit.dof.astype(float)} if self._planned.estimates_dof else {}),
            **{
                name: row * unit if name.endswith("_sd") else row.astype(float)
                for name, row in zip(self.parameters, estimated, strict=True)
            },
        }
        estimates["status"] = status = status_given_errors(estimates, self.needed)
        estimates |= {name: fit.extras[name].astype(float) for name in _USERS_OWN if name in fit.extras}
        if p_values is not None:
            # A p-value of exactly alpha rejects, so rounding must not move it.
            estimates["p_value"], estimates["p_value_of_truth"] = (
                p_values.astype(float) * allocations
            ).round() / allocations
            stands = (p_values >= 0).all(axis=0) | (status > int(Status.BOUNDARY))
            estimates["status"] = _where(stands, status, int(Status.NOT_CONVERGED))
        if noise is not None:
            estimates["rejection_chance"] = self._chances(estimates, Noise(*(part * unit for part in noise)))
        return estimates

    def _chances(self, estimates: Estimates, noise: Noise) -> Any:
        """A failed fit has none."""
        from scipy import special

        test, normal_cdf = self._planned, ndtr if is_traced(noise) else special.ndtr
        half_width = estimates[f"se_{self.smooth}"] * test.critical_values(estimates.get("dof"))
        chances = noise.rejection_chance(test.hypothesis, estimates["effect"], half_width, normal_cdf)
        return _where((estimates["status"] <= int(Status.BOUNDARY)) & _is_sound(estimates, self.smooth), chances, 0)

    def rejections(self, estimates: Estimates, variance: str) -> Any:
        """Whether the planned test rejects in each replicate."""
        test, usable = self._planned, estimates["status"] <= int(Status.BOUNDARY)
        if test.resamples:
            return usable & (estimates["p_value"] <= test.hypothesis.alpha)
        error = _where(usable & _is_sound(estimates, variance), estimates[f"se_{variance}"], np.nan)
        return test.beyond_critical(test.hypothesis.distance(estimates["effect"]) / error, estimates.get("dof"))

    def _decisions(self, estimates: Estimates, usable: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The rejections and the coverings. Without its standard error, a replicate counts for neither."""
        planned, effect, rejections, coverings = self._planned, estimates["effect"], {}, {}
        hypothesis, xp = planned.hypothesis, jnp if is_traced(effect) else np
        truth = estimates.get("truth", self.true_effect)
        distances = xp.stack([hypothesis.distance(effect), abs(effect - truth)])
        if planned.resamples:
            rejections[planned.key] = _how_many(self.rejections(estimates, ""))
            coverings[planned.key] = _how_many(usable & (estimates["p_value_of_truth"] > hypothesis.two_sided_alpha))
        for variance in dict.fromkeys(variance for each in self.tests for variance in each.variances):
            sound = usable & _is_sound(estimates, variance)
            statistics = distances / _where(sound, estimates[f"se_{variance}"], np.nan)
            for each in (each for each in self.tests if variance in each.variances):
                rejected, missed = map(_how_many, each.test.beyond_critical(statistics, estimates.get("dof")))
                rejections[each.key(variance)], coverings[each.key(variance)] = rejected, _how_many(sound) - missed
        if OWN in self.variances and "p_value" in estimates:
            # In float32, a p-value of exactly alpha may be rounded up.
            rejected = usable & (estimates["p_value"] <= hypothesis.alpha * (1 + 1e-6))
            rejections[self.tests[0].key(OWN)] = _how_many(rejected)
        if "lower" in estimates:
            covered = usable & (estimates["lower"] <= truth) & (truth <= estimates["upper"])
            coverings[self.tests[0].key(OWN)] = _how_many(covered)
        return rejections, coverings

    def tally(self, estimates: Estimates) -> list[dict[str, Any]]:
        """The fields of `Counts`, with a sum for each block."""
        status, usable = estimates["status"], estimates["status"] <= int(Status.BOUNDARY)
        spread = {name: estimates[name] for name in (*self.parameters, *["rejection_chance"] * bool(self.smooth))}
        spread["effect"] = estimates["effect"] - estimates.get("truth", self.true_effect)
        square = spread["effect"] ** 2
        others = {f"se_{name}": estimates[f"se_{name}"] for name in self.variances}
        others |= {"effect^3": square * spread["effect"], "effect^4": square * square}
        if "truth" in estimates:
            others["truth"] = estimates["truth"]
        if self._planned.estimates_dof:
            others["inverse_dof"] = 1 / estimates["dof"]
        return [
            {name: _how_many(status == code) for code, name in enumerate(STATUS_NAMES)},
            *self._decisions(estimates, usable),
            {name: _block_sums(values, usable) for name, values in (spread | others).items()},
            {name: _block_sums(values**2, usable) for name, values in spread.items()},
        ]


def _tally_on_the_device(counter: Counter, estimates: Estimates) -> Any:
    device = estimates["status"].device
    with jax.enable_x64(True), jax.default_device(device):
        return jax.device_get(jitted(Counter.tally, 0, "ordinary", device.platform)(counter, estimates))


def count(study: Study, estimates: Estimates) -> Counts:
    """For estimates whose status is final. Those that are on a device are counted there."""
    if study.results:
        parts = [count(each, of_result(estimates, place)) for place, each in enumerate(study.results)]
        return Counts._make([*map(side_by_side, list(zip(*parts, strict=True))[:-1]), parts[0].versions])
    tally = Counter.tally if isinstance(estimates["status"], np.ndarray) else _tally_on_the_device
    found = tally(Counter.of(study), estimates)
    numbers = ({name: int(number) for name, number in each.items()} for each in found[:3])
    sums = ({name: _exact_sum(blocks) for name, blocks in each.items()} for each in found[3:])
    return Counts._make([*numbers, *sums, frozenset([__version__])])
