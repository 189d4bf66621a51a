"""Sample size by simulation."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import pandas as pd

from ..planning.planned_trial import plan_trial
from ..planning.sample_size import SizedTrial, solve, start_search
from ..planning.searches import smallest
from ..support.errors import SwjaxError, check_choice
from ..support.report import labelled, table
from ..trial.design import mean_size
from ..trial.trial import Trial
from .result import SimulatedPower
from .simulated_power import simulate_power

_FURTHEST_FROM_FORMULA = 8
_OPTIONS = [name for name in signature(simulate_power).parameters if name not in ("trial", "checkpoint")]


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedSampleSize(SizedTrial):
    simulation: SimulatedPower
    """Of the design found."""
    null_simulation: SimulatedPower
    """Of the same design with no effect."""
    target: float
    _tried: tuple[SimulatedPower, ...]

    @property
    def power(self) -> float:
        return self.simulation.power

    @property
    def mc_error(self) -> float:
        return self.simulation.mc_error

    @property
    def type_one_error(self) -> float:
        return self.null_simulation.power

    def to_frame(self) -> pd.DataFrame:
        """One row for each design that was tried."""
        return pd.DataFrame(
            {"clusters": tried.trial.design.clusters, "size": mean_size(tried.trial.design)}
            | {name: getattr(tried, name) for name in ("power", "mc_error", "predicted", "failures")}
            for tried in self._tried
        )

    def summary(self) -> str:
        title = (
            f"{self.clusters:,} clusters of size {self.size:,.10g} give simulated power {self.power:.1%} "
            f"(Monte Carlo error {self.mc_error:.2%}, target {100 * self.target:g}%)"
        )
        size = (
            "type I error",
            f"{self.type_one_error:.2%} (Monte Carlo error {self.null_simulation.mc_error:.2%})",
        )
        rows = [
            [f"{clusters:,.0f}", f"{people:,.10g}", f"{power:.1%}", f"{error:.2%}", f"{predicted:.1%}"]
            for clusters, people, power, error, predicted, _ in self.to_frame().to_numpy()
        ]
        tried = table([["clusters", "size", "simulated", "error", "predicted"], *rows])
        return f"{labelled(title, [size, *self.simulation._lines()])}\n\nDesigns tried\n{tried}"

    def to_dict(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("size", "clusters", "target", "type_one_error")}
        extra = {
            "type_one_mc_error": self.null_simulation.mc_error,
            "tried": self.to_frame().to_dict("records"),
        }
        return found | extra | self.simulation.to_dict()


def simulate_sample_size(
    trial: Trial, *, power: float = 0.8, solve_for: str = "size", proportions: str = "exact", **options: Any
) -> SimulatedSampleSize:
    """The smallest size, or number of clusters, whose simulated power reaches `power`.

    The search starts from the formula's answer, and ends at a design that passes while the next smaller one fails.
    The options of `simulate_power` apply, apart from `checkpoint`. `proportions` is as in `sample_size`.
    """
    for name in options:
        check_choice("Each option", name, _OPTIONS)
    planned: dict[str, Any] = {name: options[name] for name in ("alpha", "test", "dof", "working") if name in options}
    scaling, target = start_search(plan_trial(trial, None, **planned), power, proportions)
    copies, size = solve(scaling, target, solve_for)
    tried: dict[int, SimulatedPower] = {}

    def suffices(number: int) -> bool:
        candidate = scaling.trial(number, None) if size is None else scaling.trial(copies, number)
        tried[number] = simulate_power(candidate, **options)
        return tried[number].power >= target

    guess, low = (copies, scaling.fewest_copies) if size is None else (size, 2)
    high = min(_FURTHEST_FROM_FORMULA * guess, scaling.most_copies if size is None else scaling.largest_size)
    found = smallest(suffices, low, high, guess)
    if found is None:
        last = tried[high].trial.design
        raise SwjaxError(
            f"Simulated power is only {tried[high].power:.1%} with {last.clusters} clusters of size "
            f"{mean_size(last):g}, far more than the formula asks. Add clusters, or change the analysis."
        )
    null = simulate_power(tried[found].trial.replace(effect=0.0), **options)
    return SimulatedSampleSize(
        tried[found].trial, tried[found], null, target, tuple(tried[number] for number in sorted(tried))
    )
