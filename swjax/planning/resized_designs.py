"""Larger and smaller versions of a design, in its own proportions."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..model.estimability import check_subcluster_terms
from ..numpy_maths.searches import earliest, first_to_reach, highest, smallest
from ..support.checks import DESIGN_RANGES
from ..support.errors import SwjaxError
from ..trial.design import MOST_CLUSTERS, Design, mean_size, with_rows
from ..trial.trial import Trial
from .planned_trial import PlannedTrial
from .ranges import least_favourable
from .varied_inputs import at_point

LARGEST_SIZE = 10_000_000

_JAGGED_SIZES = 12
_REMEMBERED = 512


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
