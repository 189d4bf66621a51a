"""Larger and smaller versions of a design, in its own proportions."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.errors import SwjaxError
from ..trial.builders import MOST_CLUSTERS
from ..trial.design import Design, distinct_rows, mean_size
from ..trial.inference import measured_periods, spent_dof
from .planned_trial import Question
from .worst_case import Ranges, least_favourable

LARGEST_SIZE = 10_000_000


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


def with_size(design: Design, size: int) -> Design:
    """Unequal sizes keep their ratios about a mean of `size`, in whole people."""
    scaled = np.maximum(np.floor(design.size * (size / mean_size(design)) + 0.5), 1)
    return replace(design, size=scaled)


class Scaling:
    """The power of copies of a design's smallest whole part, at any size.

    The variance falls exactly as one over the number of copies, so only a new size costs an evaluation.
    """

    def __init__(self, question: Question, ranges: Ranges) -> None:
        self.question, self.ranges, self.design = question, ranges, question.trial.design
        self._kinds = distinct_rows(np.hstack([self.design.schedule, self.design.cell_sizes]))
        self.copies = math.gcd(*self._kinds.counts.tolist())
        self.clusters_per_copy = self.design.clusters // self.copies
        self.most_copies = max(MOST_CLUSTERS // self.clusters_per_copy, self.copies)
        self._ratios: dict[int | None, float] = {}

    @cached_property
    def fewest_copies(self) -> int:
        """That leave the test a degree of freedom, and every kind of cluster a place."""
        dof, periods = self.question.dof, measured_periods(self.design)
        by_rule = self.question.test == "t" and (dof is None or isinstance(dof, str))
        spent = spent_dof(dof, periods, periods + 1)[1] if by_rule else 0  # type: ignore[arg-type]
        return max(spent, len(self._kinds.counts) - 1) // self.clusters_per_copy + 1

    def _counts(self, copies: int) -> Any:
        return self._kinds.counts // self.copies * copies

    def rows(self, copies: int) -> Any:
        """Which of the design's clusters each new one is like."""
        return np.repeat(self._kinds.first, self._counts(copies))

    def ask(self, copies: int, size: int | None) -> Question:
        """The question for so many copies. A size of None keeps the design's own."""
        design = self.design if size is None else with_size(self.design, size)
        if copies != self.copies:
            rows = self.rows(copies)
            sizes = design.size[rows] if np.ndim(design.size) else design.size
            design = replace(design, schedule=design.schedule[rows], size=sizes)
        return self.question.about(replace(self.question.trial, design=design))

    def ratio(self, size: int | None) -> float:
        """Effect / standard error with the design's own number of clusters."""
        if size not in self._ratios:
            self._ratios[size] = least_favourable(self.ask(self.copies, size), self.ranges)[1]
        return self._ratios[size]

    def power(self, copies: int, size: int | None) -> float:
        wald = self.question.wald_for(copies * self.clusters_per_copy)
        return self.question.power_at(self.ratio(size), self.copies / copies, wald)

    def _allows(self, size: int) -> bool:
        try:
            self.ratio(size)
        except SwjaxError:
            return False
        return True

    @cached_property
    def largest_size(self) -> int:
        """Some correlations, such as a negative tau, are impossible in large clusters."""
        if self._allows(LARGEST_SIZE):
            return LARGEST_SIZE
        self.ratio(1)
        return (smallest(lambda size: not self._allows(size), 2, LARGEST_SIZE) or LARGEST_SIZE) - 1

    def copies_needed(self, target: float, size: int | None) -> int | None:
        return smallest(lambda copies: self.power(copies, size) >= target, self.fewest_copies, self.most_copies)

    def size_needed(self, target: float, copies: int, guess: int = 0) -> int | None:
        return smallest(lambda size: self.power(copies, size) >= target, 1, self.largest_size, guess)


class NearestScaling(Scaling):
    """Any number of clusters, shared among the sequences as nearly in proportion as whole clusters allow."""

    def __init__(self, question: Question, ranges: Ranges) -> None:
        if np.ndim(question.trial.design.size):
            raise SwjaxError("proportions='nearest' needs one size for all clusters. Give their mean, with size_cv=.")
        super().__init__(question, ranges)
        self.copies, self.clusters_per_copy, self.most_copies = self.design.clusters, 1, MOST_CLUSTERS

    def _counts(self, copies: int) -> Any:
        # Adams's method: no sequence is left empty, and none loses a cluster when the total grows.
        given = self._kinds.counts
        counts = np.maximum(given * (copies - len(given)) // given.sum(), 1)
        while counts.sum() < copies:
            counts[np.argmin(counts / given)] += 1
        return counts

    def power(self, copies: int, size: int | None) -> float:
        question = self.ask(copies, size)
        return question.power_at(least_favourable(question, self.ranges)[1], 1.0)
