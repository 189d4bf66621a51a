"""Any number of the designs that `optimal_design` compares, laid out in the lanes of one compilation."""

from typing import Any, NamedTuple

import numpy as np

from ..messages.errors import Floats
from ..model.formula import Formula
from ..trial.planned_trial import PlannedTrial
from .ascent import Ascent, Limits, climb
from .varied_inputs import Points, over_blocks, point_count, subset, true_effects_at, with_identified_columns


class DesignLanes(NamedTuple):
    """The arrays that its methods take and give have a row for each design."""

    planned: PlannedTrial
    scenarios: Points
    place: Any
    """(kinds, T): the size that each cell has."""
    width: int
    """The designs in one call."""
    by_variance: bool = False

    @property
    def lanes(self) -> int:
        """One for each scenario of each design."""
        return self.width * point_count(self.scenarios)

    @property
    def _points(self) -> Points:
        return subset(self.scenarios, np.arange(self.lanes) % point_count(self.scenarios))

    def _formula(self, designs: Floats) -> tuple[Formula, Any]:
        """With whether each lane identifies the estimand."""
        truth = self.planned.truth
        sizes = designs.T[self.place] * truth.measured[truth.kinds.first, :, None]
        sizes = np.repeat(sizes, point_count(self.scenarios), axis=2)
        weight = 1.0 * truth.kinds.counts[:, None] * sizes.any(axis=1)
        return with_identified_columns(self.planned.at_points(self._points).at({"size": sizes}).weighted(weight))

    def _working_limits(self, designs: Floats) -> Floats | None:
        """(designs, scenarios, parameters)."""

        def block(at: Any) -> Floats:
            found = self._formula(designs[at])[0].working_limit()
            by_lane = np.broadcast_to(found.T, (self.lanes, len(found)))
            return by_lane.reshape(self.width, point_count(self.scenarios), len(found))

        return over_blocks(block, len(designs), self.width) if self.planned.formula.iterates else None

    def climbed(self, designs: Floats, limits: Limits, steps: int, like: Floats) -> tuple[Floats, Floats]:
        """The merits and the sizes that so many steps reach.

        A wrong working correlation stays where it is in the designs `like` these: one for each, or one for all. It
        moves little, and to follow it can take a hundred times as long.
        """
        planned, working = self.planned, self._working_limits(like)
        distance = np.broadcast_to(planned.hypothesis.distance(true_effects_at(planned, self._points)), self.lanes)

        def block(at: Any) -> tuple[Floats, Floats]:
            formula, identified = self._formula(limits.high[at])
            if working is not None:
                formula = formula.with_working_limit(np.concatenate(working[at % len(like)]).T)
            clusters = formula.rows.weight.sum(axis=0)
            test = planned.traceable_test_for(np.maximum(clusters, planned.fewest_clusters))
            own = Limits(limits.low[at].T, limits.high[at].T, limits.price[:, None], limits.money[at])
            ascent = Ascent(formula, test, distance, self.place, own, self.by_variance)
            merits, sizes = climb(ascent, designs[at].T, steps)
            usable = identified & (clusters >= planned.fewest_clusters)
            return np.where(usable[:: point_count(self.scenarios)], merits, -np.inf), sizes.T

        return over_blocks(block, len(designs), self.width)

    def merits(self, designs: Floats, like: Floats | None = None) -> Floats:
        """They are exact, unless one design `like` these lends them its working correlation."""
        fixed = Limits(designs, designs, np.ones(designs.shape[1]), np.ones(len(designs)))
        return self.climbed(designs, fixed, 1, designs if like is None else like[None])[0]
