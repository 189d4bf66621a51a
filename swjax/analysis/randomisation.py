"""The randomisation test of one data set, and the interval of the effects that it does not reject."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..core.fitting.problem import Estimate
from ..core.fitting.status import Status
from ..core.hypothesis_tests.randomisation import cell_scores, score_statistics, share_as_extreme, tie_tolerance
from ..numpy_maths.allocations import Allocations, Sequences, choose_allocations, find_sequences, smallest_p_value
from ..support.bridge import numpy_kernel
from ..support.errors import SwjaxError
from ..support.progress import progress_bar
from ..trial.analysis import DEFAULT_PERMUTATIONS, Analysis
from ..trial.wording import randomised_difference_notes
from .cell_tables import check_memory
from .engine import Engine
from .estimates import Estimates
from .terms import Terms

_statistics = numpy_kernel(score_statistics)
_share_as_extreme = numpy_kernel(share_as_extreme, work="small")

_NUMBERS_PER_PASS = 4_000_000
_MOST_STEPS = 14
_EARLY_PASSES = 6  # Enough to find the correlation roughly, before an iteration without a root starts to wander.
_PRECISION = 1e-5  # Of an end of the interval, as a share of the first step.


class Randomisation(NamedTuple):
    """How the clusters were randomised, and how allocations are sampled."""

    strata: np.ndarray | None = None
    seed: int = 0


class Randomised(NamedTuple):
    p_value: float
    interval: tuple[float, float]
    warnings: list[str]
    details: dict[str, Any]

    def __str__(self) -> str:
        used, possible, strata, seed = (self.details[name] for name in ("allocations", "possible", "strata", "seed"))
        which = f"all {used:,} allocations" if used == possible else f"{used:,} random allocations (seed {seed})"
        return f"two-sided randomisation test over {which}" + (f", within {strata} strata" if strata > 1 else "")


class _NoFitError(SwjaxError):
    """The model has no fit under some trial effect."""


def _null_estimate(engine: Engine) -> Estimate:
    """Any estimate keeps the test exact, if it does not depend on the allocation. So each fit starts afresh.

    Under a wrong effect, the equations of a binary or count outcome may have no root. Ordinary regression has one.
    """
    state = engine.state
    if state.status <= Status.BOUNDARY:
        return state.estimate
    ordinary = engine.under_independence(engine.estimator.family).state
    early = replace(engine, max_iterations=_EARLY_PASSES).state.estimate
    if ordinary.status > Status.BOUNDARY or not np.isfinite(early.gamma).all():
        status = Status(int(state.status))
        raise _NoFitError(
            "The randomisation test needs the fit without the treatment, which failed. "
            f"{status.message} {status.remedy}"
        )
    return early._replace(theta=ordinary.estimate.theta)


@dataclass
class _NullFits:
    """Fits without treatment, each with a trial effect as its offset."""

    estimates: Estimates
    sequences: Sequences
    allocations: Allocations
    found: dict[float, np.ndarray] = field(default_factory=dict)

    def statistics(self, effect: float) -> np.ndarray:
        """Under the observed allocation, and then under the listed ones."""
        if effect not in self.found:
            self.found[effect] = self._over_allocations(self._scores(effect))
        return self.found[effect]

    def _scores(self, effect: float) -> Any:
        mean, unit = self.estimates.engine.mean, self.estimates.terms.mean.unit_effect
        treatment = np.asarray(mean.columns[..., : len(unit)]) @ unit
        # Columns of zeros drop out of a fit, and let it share the compilation of the full one.
        columns = mean.columns * (np.arange(mean.columns.shape[3]) >= len(unit))
        engine = self.estimates.engine.with_mean(columns=columns, offset=mean.offset + effect * treatment)
        return engine.call(cell_scores, _null_estimate(engine))

    def _over_allocations(self, scores: Any) -> np.ndarray:
        weights, rows = self.estimates.terms.mean.weights, np.vstack([self.sequences.observed, self.allocations.rows])
        entries = len(weights) * (1 + len(weights) + len(scores.fitted_score))
        check_memory(3 * rows.shape[1] * len(self.sequences.columns) * entries)
        passes = math.ceil(len(rows) * entries / _NUMBERS_PER_PASS)
        equal_parts = np.resize(rows, (passes, math.ceil(len(rows) / passes), rows.shape[1]))
        found = [_statistics(scores, self.sequences.columns, weights, part) for part in equal_parts]
        return np.concatenate(found)[: len(rows)]

    def p_value(self) -> float:
        statistics = self.statistics(0.0)
        return float(_share_as_extreme(statistics[0], statistics[1:], self.allocations.sampled))

    def excess(self, effect: float, alpha: float) -> float:
        """Above 0 where the test rejects this effect. Unlike the p-value it is continuous, so a root is quick."""
        sizes = np.abs(self.statistics(effect))
        observed, counted = sizes[0], sizes if self.allocations.sampled else sizes[1:]
        others = counted[np.abs(counted - observed) > tie_tolerance(observed)]
        may_exceed = math.floor(alpha * len(counted) + 1e-9) - (len(counted) - len(others))
        return -1.0 if may_exceed < 0 else float(observed - np.sort(others)[-1 - may_exceed])


def _interval_end(excess: Callable[[float], float], inside: float, step: float) -> float:
    """The first rejected effect on the way out from `inside`, or infinity if none is found."""
    tolerance = abs(step) * _PRECISION
    # An effect of 0 has been tested already. Stopping there makes the interval agree with the p-value.
    if inside * step < 0 and excess(0.0) <= 0:
        inside = 0.0
    for _ in range(_MOST_STEPS):
        outside = 0.0 if inside * (inside + step) < 0 else inside + step
        try:
            if excess(outside) <= 0:
                inside, step = outside, step * 1.5
            elif excess(inside) <= 0:
                return optimize.brentq(excess, inside, outside, xtol=tolerance)
            else:
                break
        except _NoFitError:  # Under some links, too large an effect takes the means out of their range.
            step /= 3
    return math.copysign(math.inf, step)


def check_randomisable(terms: Terms) -> None:
    if terms.modifiers:
        raise SwjaxError(
            "The randomisation test asks whether the treatment affects anybody, but with modifiers= the effect is "
            "that of one subgroup. Use Analysis.small_sample(), or test each subgroup's rows by themselves."
        )


def randomisation_test(estimates: Estimates, analysis: Analysis, design: Randomisation) -> Randomised:
    terms, alpha, permutations = estimates.terms, analysis.alpha, analysis.permutations or DEFAULT_PERMUTATIONS
    check_randomisable(terms)
    sequences = find_sequences(terms.mean.columns, ~np.isnan(terms.schedule))
    allocations = choose_allocations(
        sequences.observed, permutations, np.random.default_rng(design.seed), design.strata
    )
    smallest = smallest_p_value(sequences.observed, permutations, design.strata)
    estimate, step = float(estimates.solution.effect), 2.5 * float(np.median(estimates.solution.effect_errors))

    with progress_bar(None, "randomisation test"):
        fits = _NullFits(estimates, sequences, allocations)
        p_value = fits.p_value()
        lower, upper = (
            side * math.inf
            if smallest > alpha
            else _interval_end(lambda effect: fits.excess(effect, alpha), estimate, side * step)
            for side in (-1, 1)
        )
    details = {
        "allocations": len(allocations.rows),
        "possible": allocations.possible if allocations.possible < 2**53 else None,
        "strata": 1 if design.strata is None else len(np.unique(design.strata)),
        "seed": design.seed if allocations.sampled else None,
        "exact": sequences.inexact is None,
    }
    warnings = _cautions(sequences, allocations, smallest, alpha, bounded=math.isfinite(upper - lower))
    return Randomised(p_value, (lower, upper), warnings + randomised_difference_notes(terms.mean), details)


def _cautions(
    sequences: Sequences, allocations: Allocations, smallest: float, alpha: float, bounded: bool
) -> list[str]:
    notes = []
    if smallest > alpha:
        count = f"There are only {allocations.possible:,} allocations of the clusters to the sequences"
        remedy = "Use Analysis.small_sample(), or a larger alpha="
        if allocations.sampled:
            count, remedy = f"Only {len(allocations.rows):,} allocations were sampled", "Raise permutations="
        notes.append(
            f"{count}, which is too few to reach alpha = {alpha:g}: the p-value cannot fall below {smallest:.3g}, "
            f"and the interval has no ends. {remedy}."
        )
    elif not bounded:
        notes.append(
            "The randomisation interval is open on one side or both: no effect in that direction could be both "
            "fitted and rejected. The p-value stands. Analysis.small_sample() gives a finite interval."
        )
    if sequences.inexact:
        notes.append(
            f"The randomisation test is not exact for this design, because {sequences.inexact}. Compare its result "
            "with that of Analysis.small_sample()."
        )
    return notes
