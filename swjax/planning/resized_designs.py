"""Larger and smaller versions of a design, in its own proportions, and the searches over them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..messages.errors import DESIGN_RANGES, SwjaxError
from ..model.estimability import check_subcluster_terms
from ..trial.design import MOST_CLUSTERS, Design, mean_size, with_rows
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial
from .varied_inputs import at_point
from .worst_case import least_favourable

Value = Callable[[int], float]

_EACH_UP_TO = 16
_GROWTH = 1.2
_ROUNDING = 1e-9
LARGEST_SIZE = 10_000_000

_JAGGED_SIZES = 12
_REMEMBERED = 512


def smallest(suffices: Callable[[int], bool], low: int, high: int, guess: int = 0) -> int | None:
    """The least whole number from low to high that suffices, given that all larger ones do."""
    failed, probe, stride = low - 1, min(max(low, guess), high), 1
    while not suffices(probe):
        if probe == high:
            return None
        failed, probe, stride = probe, min(probe + stride, high), 2 * stride
    stride = 1
    while probe - failed > 1:
        middle = max(probe - stride, (failed + probe) // 2)
        failed, probe, stride = (failed, middle, 2 * stride) if suffices(middle) else (middle, probe, high)
    return probe


def _ladder(high: int) -> list[int]:
    rungs = list(range(1, min(high, _EACH_UP_TO) + 1))
    while rungs[-1] < high:
        rungs.append(min(math.ceil(rungs[-1] * _GROWTH), max(high - 1, rungs[-1] + 1)))
    return rungs


def _summit(value: Value, low: int, high: int) -> int:
    """Where a value that rises and then falls is highest."""
    while high - low > 2:
        left, right = low + (high - low) // 3, high - (high - low) // 3
        low, high = (left, high) if value(left) < value(right) else (low, right)
    return max(range(low, high + 1), key=value)


def _rises(value: Value, high: int) -> Iterator[tuple[int, int]]:
    """Stretches from 1 to high. In each, a smooth value that is not highest at the start is highest at the end."""
    rungs = [0, *_ladder(high)]
    for k in range(1, len(rungs)):
        before, middle, after = rungs[max(k - 2, 0)], rungs[k - 1], rungs[k]
        if before and value(before) <= value(middle) > value(after) + _ROUNDING:
            yield before + 1, _summit(value, before + 1, after)
        yield middle + 1, after


def first_to_reach(value: Value, target: float, high: int) -> int | None:
    """The least number from 1 to high at which a smooth value reaches the target. It may rise and fall."""
    for start, end in _rises(value, high):
        if value(end) >= target:
            return smallest(lambda number: value(number) >= target, start, end)
    return None


def highest(value: Value, high: int) -> int:
    """The number from 1 to high at which a smooth value is highest. High itself wins a tie."""
    best = max((end for _, end in _rises(value, high)), key=value)
    return best if value(best) > value(high) + _ROUNDING else high


def earliest(suffices: Callable[[int], bool], found: int, low: int, patience: int) -> int:
    """For a jagged value: look below a number that suffices, until so many in a row do not."""
    number = found
    while number > max(low, found - patience):
        number -= 1
        found = number if suffices(number) else found
    return found


def with_size(design: Design, size: int) -> Design:
    """Unequal sizes keep their ratios about a mean of `size`, in whole people."""
    scaled = np.maximum(np.floor(design.size * (size / mean_size(design)) + 0.5), 1)
    return replace(design, size=scaled)


class ResizedDesigns:
    """The power of copies of a design's smallest whole part, at any size. A size of None keeps the design's own.

    Where the planned trial has ranges, it is the worst power over them.
    """

    resize, limit, noun = staticmethod(with_size), LARGEST_SIZE, "size"
    """What a size sets, and its name."""

    def __init__(self, planned: PlannedTrial) -> None:
        self.planned, self.design = planned, planned.trial.design
        self._kinds = planned.truth.identical
        self.copies = math.gcd(*self._kinds.counts.tolist())
        self.clusters_per_copy = self.design.clusters // self.copies
        self.most_copies = max(MOST_CLUSTERS // self.clusters_per_copy, self.copies)
        self._sized = lru_cache(_REMEMBERED)(self._with_size)
        self._worst = lru_cache(_REMEMBERED)(self._find_worst)

    @cached_property
    def fewest_copies(self) -> int:
        """That let the test reject, and leave every kind of cluster a place."""
        fewest = math.ceil(max(self.planned.fewest_clusters, len(self._kinds.counts)) / self.clusters_per_copy)
        test = self.planned.planned_test

        def can_reject(copies: int) -> bool:
            return test.can_reject(self.planned.allocations(self.planned.truth.plan_counts(self._counts(copies))))

        return smallest(can_reject, fewest, self.most_copies) or fewest

    @property
    def _is_monotone(self) -> bool:
        """Whether more people are sure to give more power. A wrong model can give them a harmful weight."""
        return self.planned.is_plain and self.planned.working is None

    def _counts(self, copies: int) -> Any:
        return self._kinds.counts // self.copies * copies

    def rows(self, copies: int) -> Any:
        """Which of the design's clusters each new one is like."""
        return np.repeat(self._kinds.first, self._counts(copies))

    def _with_size(self, size: int | None) -> PlannedTrial:
        design = self.design if size is None else self.resize(self.design, size)
        return self.planned.with_trial(replace(self.planned.trial, design=design))

    def _resized(self, copies: int, size: int | None) -> PlannedTrial:
        """The plan keeps its shape, so nothing is compiled."""
        return replace(self._sized(size), counts=tuple(self.planned.truth.plan_counts(self._counts(copies))))

    def trial(self, copies: int, size: int | None) -> Trial:
        trial = self._sized(size).trial
        if copies == self.copies:
            return trial
        return replace(trial, design=with_rows(trial.design, self.rows(copies)))

    def _find_worst(self, copies: int, size: int | None) -> tuple[PlannedTrial | None, float]:
        """The trial at its worst inputs, and its rank. A size that the assumptions do not allow has neither."""
        try:
            resized = self._resized(copies, size)
            point, rank = least_favourable(resized)
        except SwjaxError:
            if size is None:
                raise
            return None, -math.inf
        return at_point(resized, point), rank

    def _comparable(self, copies: int) -> int:
        """A number of copies whose variance need only be scaled. Then only a new size costs an evaluation."""
        return self.copies if self.planned.is_plain else copies

    def power(self, copies: int, size: int | None) -> float:
        base, planned = self._comparable(copies), self.planned
        test = None if planned.options.estimates_dof else planned.test_for(copies * self.clusters_per_copy)
        worst, _ = self._worst(base, size)
        if worst is None:
            return -math.inf
        found = worst.forecast
        return planned.power_of(found._replace(variance=found.variance * (base / copies)), test or worst.test)

    @cached_property
    def largest_size(self) -> int:
        """Some correlations, such as a negative tau, are impossible in large clusters."""
        copies = self._comparable(max(self.copies, self.fewest_copies))

        def impossible(size: int) -> bool:
            return self._worst(copies, size)[0] is None

        if not impossible(self.limit):
            return self.limit
        # Others cannot be estimated from one person in a period.
        least = next((size for size in (1, 2, 3) if not impossible(size)), None)
        if least is None:
            least_favourable(self._resized(copies, 2))
        return (smallest(impossible, least or 1, self.limit) or self.limit) - 1

    def best_size(self, copies: int, most: int | None = None) -> int:
        """The size, up to `most`, that gives the most power."""
        most, base = most or self.largest_size, self._comparable(copies)
        return most if self._is_monotone else highest(lambda size: self._worst(base, size)[1], most)

    def copies_needed(self, target: float, size: int | None, guess: int = 0) -> int | None:
        return smallest(lambda copies: self.power(copies, size) >= target, self.fewest_copies, self.most_copies, guess)

    def size_needed(self, target: float, copies: int, guess: int = 0) -> int | None:
        def suffices(size: int) -> bool:
            return self.power(copies, size) >= target

        if self._is_monotone:
            return smallest(suffices, 1, self.largest_size, guess)
        found = first_to_reach(partial(self.power, copies), target, self.largest_size)
        # Unequal sizes are rounded to whole people, which makes power jagged.
        return earliest(suffices, found, 1, _JAGGED_SIZES) if found and np.ndim(self.design.size) else found


class SubclusterDesigns(ResizedDesigns):
    """The number of subclusters takes the place of the size."""

    resize = staticmethod(lambda design, size: replace(design, subclusters=size))
    limit, noun = int(DESIGN_RANGES["subclusters"].high), "number of subclusters"

    def _with_size(self, size: int | None) -> PlannedTrial:
        if size is not None and (structure := self.planned.structure).has_subclusters:
            check_subcluster_terms(structure, several=size > 1, same_period=True, across_periods=True)
        return super()._with_size(size)


class NearestDesigns(ResizedDesigns):
    """Any number of clusters, shared among the sequences as nearly in proportion as whole clusters allow."""

    def __init__(self, planned: PlannedTrial) -> None:
        if np.ndim(planned.trial.design.size):
            raise SwjaxError("proportions='nearest' needs one size for all clusters. Give their mean, with size_cv=.")
        super().__init__(planned)
        self._cycle = self.clusters_per_copy
        self.copies, self.clusters_per_copy, self.most_copies = self.design.clusters, 1, MOST_CLUSTERS

    def _counts(self, copies: int) -> Any:
        # Adams's method: no sequence is left empty, and none loses a cluster when the total grows.
        given = self._kinds.counts
        counts = np.maximum(given * (copies - len(given)) // given.sum(), 1)
        while counts.sum() < copies:
            counts[np.argmin(counts / given)] += 1
        return counts

    def _comparable(self, copies: int) -> int:
        return copies

    def copies_needed(self, target: float, size: int | None, guess: int = 0) -> int | None:
        found = super().copies_needed(target, size, guess)
        if found is None or self._is_monotone:
            return found
        # Under a wrong model, one more cluster in some sequence can cost power.
        return earliest(lambda copies: self.power(copies, size) >= target, found, self.fewest_copies, self._cycle)
