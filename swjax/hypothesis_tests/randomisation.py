"""The randomisation test. Its statistic is in the core, and its interval holds the effects that it does not reject."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np

from ..core.inference.randomisation import Rerandomisation, score_statistics, share_as_extreme, tie_tolerance
from ..core.inference.wald import towards
from ..messages.errors import Caution, NoEstimateError, SwjaxError, check_memory
from ..runtime.batches import progress_bar
from ..runtime.bridge import numpy_kernel
from ..runtime.padding import padded
from ..schedules.allocations import COUNTLESS, Allocations
from ..schedules.terms import MeanTerms
from .wald import Fitted, Test, Verdict

_statistics = numpy_kernel(score_statistics)
_share_as_extreme = numpy_kernel(share_as_extreme, work="small")
_PERMUTATIONS = 9_999  # For one fit. The Monte Carlo error of a p-value of 0.05 is then 0.002.
_SIMULATED_PERMUTATIONS = 999  # The test is exact with any number.
_NUMBERS_PER_PASS = 4_000_000
_MOST_STEPS = 14
_PRECISION = 1e-5  # Of an end of the interval, as a share of the first step.


class RandomisationTest(Test):
    name, options, resamples = "randomisation", ("dof", "permutations"), True

    @property
    def wald(self) -> Test:
        return Test(self.hypothesis, self.rule, dof=self.dof)

    @property
    def key(self) -> str:
        return self.name

    @property
    def _most(self) -> int:
        return self.permutations or _PERMUTATIONS

    def for_simulation(self) -> Self:
        return replace(self, permutations=self.permutations or _SIMULATED_PERMUTATIONS)

    def _least_p_value(self, allocations: Allocations) -> float:
        ties = 1 + (not self.hypothesis.side and allocations.have_mirror_images)
        return max(ties / allocations.possible, 1 / (self._most + 1))

    def can_reject(self, allocations: Allocations) -> bool:
        return self._least_p_value(allocations) <= self.hypothesis.alpha

    def _cautions(self, terms: MeanTerms, least: float, inexact: str | None) -> list[Caution]:
        found, alpha, instead = [], self.hypothesis.alpha, "Analysis.small_sample()"
        if least > alpha:
            finding = (
                f"The randomisation test has too few allocations to reach alpha = {alpha:g}: its smallest p-value is "
                f"{least:.3g}. So it never rejects, and its true power is 0."
            )
            more = "Raise permutations=" if least == 1 / (self._most + 1) else "Add clusters or sequences"
            found.append(Caution(finding, f"{more}, or use {instead}."))
        if inexact:
            finding = f"The randomisation test is not exact for this design, because {inexact}."
            found.append(Caution(finding, f"Simulate its type I error, or compare it with {instead}."))
        if len(terms.tested) > 1 or (terms.curve and terms.exposure_weights.sum() < 0.5):
            exact, noise = "no treatment changes anything", "The effects of the other treatments count"
            if len(terms.tested) == 1:
                exact = "the treatment changes nothing"
                noise = "For a difference between exposure times, an effect that they share counts"
            finding = (
                f"The randomisation test is exact only if {exact}. {noise} as noise, so the test can lose much power "
                "and its interval can be much too wide."
            )
            found.append(Caution(finding, f"Use {instead} for this estimand."))
        return found

    def design_cautions(self, allocations: Allocations) -> list[Caution]:
        terms, inexact = allocations.terms, allocations.sequences.inexact
        if not inexact and (terms.measured != terms.measured[allocations.first_of_stratum]).any():
            inexact = "the periods that are measured differ between the rows of the schedule"
        return self._cautions(terms, self._least_p_value(allocations), inexact)

    def verdict(self, effect: float, error: float, fitted: Fitted | None = None) -> Verdict:
        assert fitted is not None
        if fitted.has_modifiers:
            raise SwjaxError(
                "The randomisation test asks whether the treatment affects anybody, but with modifiers= the effect is "
                "that of one subgroup. Use Analysis.small_sample(), or test each subgroup's rows by themselves."
            )
        allocations, (side, margin, alpha) = fitted.allocations, self.hypothesis
        terms, (columns, observed, inexact) = allocations.terms, allocations.sequences
        rows, sampled = allocations.listed(self._most, fitted.seed)
        possible, table = allocations.possible, allocations.table

        @cache
        def statistics(null: float) -> np.ndarray:
            """Under the observed allocation, and then under the listed ones."""
            return _in_passes(
                fitted.null_scores(null * terms.unit_effect), columns, terms.weights, np.vstack([observed, rows])
            )

        def excess(null: float) -> float:
            """Above 0 where this effect is rejected. Unlike the p-value it is continuous, so a root is quick."""
            sizes = np.abs(statistics(null))
            counted = sizes if sampled else sizes[1:]
            others = counted[np.abs(counted - sizes[0]) > tie_tolerance(sizes)]
            may_exceed = math.floor(self.hypothesis.two_sided_alpha * len(counted) + 1e-9) - len(counted) + len(others)
            return -1.0 if may_exceed < 0 else float(sizes[0] - np.sort(others)[-1 - may_exceed])

        with progress_bar(None, "randomisation test"):
            p_value = float(_share_as_extreme(side, statistics(margin)[0], statistics(margin)[1:], sampled))
            lower, upper = (_interval_end(excess, effect, step * error, margin) for step in (-2.5, 2.5))
        least = self._least_p_value(allocations)
        if not sampled:  # The data show the real ties, such as those of clusters with the same outcomes.
            listed = statistics(margin)[1:]
            least = float(_share_as_extreme(side, listed[towards(side, listed).argmax()], listed, False))
        cautions = self._cautions(terms, least, inexact)
        if least <= alpha and math.isinf(upper - lower):
            finding = (
                "The randomisation interval is open on one side or both: no effect in that direction could be both "
                "fitted and rejected. The p-value stands."
            )
            cautions.append(Caution(finding, "Analysis.small_sample() gives a finite interval."))
        details = {
            "allocations": len(rows),
            "possible": possible if possible < COUNTLESS else None,
            "strata": len(table),
            "seed": fitted.seed if sampled else None,
            "exact": inexact is None,
        }
        which = f"{len(rows):,} random allocations (seed {fitted.seed})" if sampled else f"all {possible:,} allocations"
        which += " that the randomisation allowed" * (allocations.space is not None)
        text = self.worded(f" over {which}" + f", within {len(table)} strata" * (len(table) > 1))
        return Verdict(p_value, (lower, upper), text, details, tuple(cautions))

    def on_data(self, allocations: Allocations, seed: int) -> Any:
        terms, (columns, observed, _) = allocations.terms, allocations.sequences
        rows, sampled = allocations.listed(self._most, seed)
        rows = np.vstack([observed, rows]) if sampled else rows
        unmoved = np.broadcast_to(np.arange(len(observed), dtype=np.int32), rows.shape)
        offsets = np.multiply.outer([self.hypothesis.margin] * 2, terms.columns @ terms.unit_effect)
        sides, own = np.array([self.hypothesis.side, 0.0]), (rows == observed).all(axis=1).argmax()
        return Rerandomisation(rows, unmoved, unmoved, columns, terms.weights, offsets, sides, np.int32(own))

    def in_simulation(self, allocations: Allocations, true_effect: float, unit: float, clusters: int, seed: int) -> Any:
        terms, (columns, observed, _) = allocations.terms, allocations.sequences
        # A replicate's own allocation is one of the list, so the list is longer by one.
        listed = allocations.listed(self._most + 1, seed).rows
        dealt = np.tile(np.arange(clusters, dtype=np.int32), (len(listed), 1))
        apart = allocations.first_of_stratum * len(columns)  # A cluster is dealt a row of its own stratum.
        dealt[:, np.argsort(apart + observed, kind="stable")] = np.argsort(apart + listed, axis=1, kind="stable")
        treatment = padded(terms.columns @ terms.unit_effect, clusters)
        return Rerandomisation(
            allocations=padded(listed, *dealt.shape),
            clusters=dealt,
            rows=np.argsort(dealt, axis=1).astype(np.int32),
            sequences=columns,
            weights=terms.weights,
            offsets=np.multiply.outer([self.hypothesis.margin / unit, true_effect / unit], treatment),
            sides=np.array([self.hypothesis.side, 0.0]),
        )

    def __str__(self) -> str:
        return f"randomisation test; its power is approximate, and is that of a {self.wald}"

    def simulated_text(self, allocations: Allocations) -> str:
        possible, within = allocations.possible, ", within their strata" * (allocations.strata is not None)
        within += ", under the constraint" * (allocations.space is not None)
        compared = f"all {possible:,}" if possible <= self._most + 1 else f"{self._most:,} sampled"
        dealt = (
            f"the clusters are randomised again in each trial{within}; "
            "the prediction is that of a t test, and is approximate"
        )
        return f"{self.worded(f' on {compared} allocations')}; {dealt}"

    def promised_text(self, error_title: str, clusters_known: bool) -> str:
        return f", over at most {self.permutations:,} allocations" if self.permutations else ""


def _in_passes(scores: Any, columns: Any, weights: Any, allocations: Any) -> np.ndarray:
    (count, clusters), entries = allocations.shape, len(weights) * (1 + len(weights) + len(scores.fitted_score))
    check_memory(3 * clusters * len(columns) * entries)
    passes = math.ceil(count * entries / _NUMBERS_PER_PASS)
    equal_parts = np.resize(allocations, (passes, math.ceil(count / passes), clusters))
    return np.concatenate([_statistics(scores, columns, weights, part) for part in equal_parts])[:count]


def _interval_end(excess: Callable[[float], float], inside: float, step: float, margin: float) -> float:
    """The first rejected effect on the way out from `inside`, or infinity if none is found."""
    from scipy.optimize import brentq

    tolerance = abs(step) * _PRECISION
    # The margin has been tested already. Stopping there makes the interval agree with a two-sided p-value.
    if (inside - margin) * step < 0 and excess(margin) <= 0:
        inside = margin
    for _ in range(_MOST_STEPS):
        outside = margin if (inside - margin) * (inside + step - margin) < 0 else inside + step
        try:
            if excess(outside) <= 0:
                inside, step = outside, step * 1.5
            elif excess(inside) <= 0:
                return brentq(excess, inside, outside, xtol=tolerance)
            else:
                break
        except NoEstimateError:  # Under some links, too large an effect takes the means out of their range.
            step /= 3
    return math.copysign(math.inf, step)
