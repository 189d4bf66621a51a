"""The search behind `optimal_design`: which cells to measure, how many people in each, and then whole people.

A *design* here is a vector of sizes: one for each measured cell of each sequence, or for each cohort.
"""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from ..messages.errors import Floats, SwjaxError
from ..model.estimability import check_design_estimable
from ..runtime.padding import power_of_two
from ..trial.design import each_schedule, with_rows
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial
from .ascent import Limits
from .design_lanes import DesignLanes
from .varied_inputs import Points, point_count

_FIRST_STEPS, _LATER_STEPS = 300, 40
_NEGLIGIBLE = 1e-4
_MOVES_PER_LANE = 24
_PATIENCE = 2
_VARIANCE_ALLOWED = 1.018
_GAIN = 1e-4
"""In the log odds of the power."""


class BudgetSearch:
    def __init__(
        self, planned: PlannedTrial, budget: float, per_measurement: float, per_cell: float, most: float
    ) -> None:
        self.planned, self.budget, self.most, self.least = planned, budget, most, min(most, 2)
        truth = planned.truth
        first, counts, self._sequence = truth.treatments.sequences
        self._measured = truth.measured[first]
        rows, periods = np.nonzero(self._measured)
        self._place = np.zeros(self._measured.shape, int)
        self._place[rows, periods] = own = rows if truth.structure.cohort else np.arange(len(rows))
        cells = np.bincount(own, counts[rows])
        self.price, self.fee = per_measurement * cells * (truth["subclusters"] or 1), per_cell * cells
        self._rows, self._periods = (each[np.unique(own, return_index=True)[1]] for each in (rows, periods))
        self._suits: dict[bytes, bool] = {}

    @property
    def least_cost(self) -> float:
        """That of measuring every cluster."""
        return float((self.least * self.price + self.fee)[np.unique(self._rows, return_index=True)[1]].sum())

    def cost(self, designs: Floats) -> Any:
        return designs @ self.price + (designs > 0) @ self.fee

    def _affordable(self, designs: Floats) -> Floats:
        return designs[self.cost(designs) <= self.budget * (1 + 1e-12)]

    def table(self, design: Floats) -> Floats:
        """By sequence and period."""
        return design[self._place] * self._measured

    def trial(self, design: Floats) -> Trial:
        """Without the clusters that it never measures."""
        trial, sizes = self.planned.trial, self.table(design)[self._sequence]
        rows = np.flatnonzero(sizes.any(axis=1))
        kept, sizes = with_rows(trial.design, rows), sizes[rows]
        size = sizes.max(axis=1) if trial.correlation.structure.cohort else sizes
        schedule = each_schedule(kept, lambda cells: np.where(sizes > 0, cells, np.nan))
        return replace(trial, design=replace(kept, schedule=schedule, size=size))

    def _can_be_analysed(self, design: Floats) -> bool:
        """By the same model, for the same estimand, and with no cluster on which the effect then rests."""
        design, before = np.clip(np.ceil(design), 0, 2), self.planned
        if (key := design.tobytes()) not in self._suits:
            self._suits[key] = False
            with suppress(SwjaxError):
                after = before.with_trial(self.trial(design))
                check_design_estimable(after.truth, after.structure)
                after.test_for(after.clusters)
                cells = self.table(design)[self._sequence] > 0
                exposure = (before.truth.treatments.exposure * cells[:, :, None])[cells.any(axis=1)]
                is_timed = before.truth["ramp"] or not before.estimator.mean.constant
                lone = [len(each.terms.lone_rows(each.truth.kinds.counts)[1]) for each in (before, after)]
                self._suits[key] = (
                    (not is_timed or np.array_equal(exposure, after.truth.treatments.exposure))
                    and np.array_equal(before.terms.exposure_weights, after.terms.exposure_weights)
                    and lone[1] <= lone[0]
                    and after.planned_test.can_reject(after.allocations(after.truth.kinds.counts))
                )
        return self._suits[key]

    def _limits(self, designs: Floats, least: float) -> Limits:
        """Each keeps its cells, and spends what their fees leave."""
        seen, price = designs > 0, np.maximum(self.price, 1e-15 * self.budget)
        money = np.maximum(self.budget - seen @ self.fee, 1e-9 * self.budget)
        return Limits(seen * least, seen * np.minimum(self.most, 2 * self.budget / price), price, money)

    def _climbed(self, designs: Floats, steps: int) -> Floats:
        return self._lanes.climbed(designs, self._limits(designs, self.least), steps, designs)[1]

    def _best(self, merits: Floats, designs: Floats, count: int) -> list[int]:
        """The places of those that can be analysed."""
        ranked = (int(k) for k in np.argsort(-merits, kind="stable") if np.isfinite(merits[k]))
        return list(itertools.islice((k for k in ranked if self._can_be_analysed(designs[k])), count))

    def _other_cells(self, design: Floats) -> Floats:
        """Designs near this one: without its smallest cells, a sequence or a period, or with one or two changes."""
        seen: Any = design > 0
        unit = np.eye(len(design), dtype=bool)
        smallest_first = np.argsort(np.where(seen, design, np.inf), kind="stable")[: seen.sum()]
        ladder = np.unique(seen.sum() - np.geomspace(1, seen.sum(), 16).astype(int))
        lines = [labels == label for labels in (self._rows, self._periods) for label in np.unique(labels)]
        apart: Any = abs(self._rows[:, None] - self._rows) + abs(self._periods[:, None] - self._periods)
        pairs = np.argwhere(np.triu(apart))[np.argsort(apart[np.triu(apart) > 0], kind="stable")]
        pairs = pairs[(apart <= 1)[:, seen].any(axis=1)[pairs].all(axis=1)][: _MOVES_PER_LANE * self._lanes.width]
        patterns = [
            *(seen & ~unit[smallest_first[:count]].any(axis=0) for count in ladder),
            *(seen & ~line for line in lines),
            *(seen ^ unit[np.argsort(apart[:, seen].min(axis=1), kind="stable")]),
            *(seen ^ unit[pairs].any(axis=1)),
        ]
        return np.array(patterns) * np.where(seen, design, np.median(design[seen]))

    def _choose_cells(self, start: Floats) -> Floats:
        """A beam search. Each round climbs from the designs that look best when they are only rescaled."""
        tried: dict[bytes, tuple[float, Floats]] = {}
        expanded, waiting, best, idle = set[bytes](), [start], -np.inf, 0
        while waiting and idle < _PATIENCE:
            near = {(each > 0).tobytes(): each for design in waiting for each in self._other_cells(design)}
            new = [each for key, each in near.items() if key not in tried and each.any()]
            new = [each for each in new if self.cost(self.least * (each > 0)) <= self.budget * (1 + 1e-12)]
            if new:
                designs = np.array(new[: 2 * _MOVES_PER_LANE * self._lanes.width])
                like = np.maximum(waiting[:1], self.least) * (waiting[0] > 0)
                merits, designs = self._lanes.climbed(designs, self._limits(designs, self.least), 1, like)
                if chosen := self._best(merits, designs, 2 * self._lanes.width):
                    designs = self._climbed(designs[chosen], _LATER_STEPS)
                    for merit, design in zip(self._lanes.merits(designs), designs, strict=True):
                        tried[(design > 0).tobytes()] = merit, design
            ranked = sorted(tried, key=lambda key: -tried[key][0])
            if not ranked:
                raise self.too_small()
            best, idle = tried[ranked[0]][0], 0 if tried[ranked[0]][0] > best + _GAIN else idle + 1
            following = [key for key in ranked if key not in expanded][: max(self._lanes.width // 4, 1)]
            expanded.update(following)
            waiting = [tried[key][1] for key in following]
        return np.array([tried[key][1] for key in ranked[: self._lanes.width]])

    def _rounded(self, design: Floats) -> Floats:
        """By largest remainder, as far as the budget goes."""
        whole = np.floor(design + 1e-7)
        for k in np.argsort(whole - design):
            whole[k] += design[k] > 0 and whole[k] < self.most and self.cost(whole) + self.price[k] <= self.budget
        return whole

    def _in_whole_people(self, designs: Floats) -> tuple[float, Floats]:
        """From the best of them, people are moved one at a time while that helps."""
        merit, design, unit = -np.inf, designs[0], np.eye(designs.shape[1])
        while chosen := self._best(merits := self._lanes.merits(designs), designs, 1):
            if merits[chosen[0]] <= merit + _GAIN:
                return max((merit, design), (merits[chosen[0]], designs[chosen[0]]), key=lambda pair: pair[0])
            merit, design = merits[chosen[0]], designs[chosen[0]]
            more, fewer = unit[design < self.most], unit[design > 0]
            gains = self._lanes.merits(np.vstack([design + more, design - fewer]), like=design)
            more, fewer = (
                np.vstack([0 * design, moves[np.argsort(-own)[: self._lanes.width // 2 + 2]]])
                for moves, own in zip((more, fewer), np.split(gains, [len(more)]), strict=True)
            )
            designs = self._affordable((design + more[:, None] - fewer[None]).reshape(-1, len(design)))
        return merit, design

    def too_small(self) -> SwjaxError:
        return SwjaxError(
            f"A budget of {self.budget:,.10g} buys no design that this analysis can be run on. To measure "
            f"{'two people' if self.least > 1 else 'one person'} in each cluster costs "
            f"{self.least_cost:,.10g}, and the analysis may need more. Raise budget=, or lower the costs."
        )

    def _search(self) -> tuple[float, Floats]:
        money = np.array([max(self.budget - self.fee.sum(), self.budget / 2)])
        ones = np.ones((1, len(self.price)))
        limits = self._limits(ones, _NEGLIGIBLE)._replace(money=money)
        even = ones * np.clip(money / limits.price.sum(), self.least, self.most)
        start = self._lanes.climbed(ones, limits, _FIRST_STEPS, even)[1][0]
        designs = self._climbed(self._choose_cells(start), _FIRST_STEPS // 2)
        merit, design = self._in_whole_people(np.array([*map(self._rounded, designs)]))
        if not np.isfinite(merit):
            raise self.too_small()
        return merit, design

    def best_in(self, scenarios: Points) -> Floats:
        """The design whose worst power in these scenarios is highest.

        A test may gain degrees of freedom from a design that loses precision. The variance is then kept within 2% of
        the least, unless that costs more than a point of power.
        """
        planned = self.planned
        width = power_of_two(planned.formula.affordable / 100 / point_count(scenarios), 2, 16)
        place = self._place[self._sequence[planned.truth.kinds.first]]
        self._lanes = by_power = DesignLanes(planned, scenarios, place, width)
        planned.formula.check_work(3 * _FIRST_STEPS * by_power.lanes)
        most, strongest = self._search()
        if planned.is_plain:
            return strongest
        self._lanes = by_power._replace(by_variance=True)
        precision, most_precise = self._search()
        between = np.linspace(strongest, most_precise, 33)
        between = self._affordable(np.array([*map(self._rounded, between)]))
        between = between[self._lanes.merits(between) >= precision - np.log(_VARIANCE_ALLOWED)]
        chosen = self._best(merits := by_power.merits(between), between, 1)
        return between[chosen[0]] if chosen and expit(merits[chosen[0]]) > expit(most) - 0.01 else strongest
