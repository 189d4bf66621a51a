"""What a protocol page reports, gathered from the result of any verb that plans a trial."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..planning.cautions import cautions
from ..planning.planned_trial import PlannedTrial
from ..simulation.result import SimulatedPower
from ..sizing.power import Power
from ..sizing.sample_size import SampleSize
from ..sizing.second_opinion import SIMULATE_IT, Opinion
from ..sizing.simulated_size import SimulatedSampleSize
from ..support.errors import warn
from ..trial.analysis import as_fitted
from ..trial.correlations import input_ranges, input_value
from ..trial.trial import Trial


class PageContents(NamedTuple):
    recruited: Trial
    predicted: Power
    """Of what is left after attrition, at the worst inputs if there are ranges."""
    solved_for: str | None
    target: float | None
    attrition: float
    ranges: Mapping[str, Sequence[float]]
    sized_by_simulation: bool
    simulations: tuple[SimulatedPower, ...]
    """With the effect, without it, or both."""
    cautions: tuple[str, ...] = ()
    schedule: Sequence[tuple[str, str]] = ()
    """What was read from a schedule file."""

    @property
    def planned(self) -> PlannedTrial:
        return self.predicted._planned

    @property
    def shown_cautions(self) -> tuple[str, ...]:
        """A page with a simulation has followed the advice to run one."""
        done = "Rely on the simulated power." if self.simulations else SIMULATE_IT
        return tuple(
            caution.replace(SIMULATE_IT, done) if SIMULATE_IT in caution else caution for caution in self.cautions
        )

    @property
    def worst_correlations(self) -> dict[str, float]:
        """The least favourable value of each input of the correlation that has a range."""
        worst = self.predicted.trial.correlation
        return {name: input_value(worst, name) for name in self.ranges if name in input_ranges(worst)}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `power` that give the prediction."""
        return {"analysis": self.planned.analysis, "both_tails": self.planned.both_tails}


def contents_of(result: Any, *, solved_for: str | None, null: SimulatedPower | None) -> PageContents:
    """`null` is a simulation of the same trial with its effect at the margin."""
    asked = result.to_dict()
    simulations: tuple[SimulatedPower, ...] = ()
    if isinstance(result, SimulatedSampleSize):
        simulations = (result.simulation, result.null_simulation)
    elif isinstance(result, SimulatedPower):
        simulations = (result,) if null is None else (result, null)
    predicted = result.analysed if isinstance(result, SampleSize) else result
    if not isinstance(predicted, Power):
        planned = PlannedTrial(result.trial, as_fitted(result.analysis))
        predicted = Power(planned, Opinion(planned.power))
        warn(*cautions(planned))
    as_fitted(predicted.analysis)  # A page states an analysis that can be run.
    worst = {name: getattr(predicted.trial.design, name) for name in ("dropout", "churn", "size_cv")}
    search = solved_for, asked.get("target"), asked.get("attrition", 0.0), asked.get("ranges", {})
    by_simulation = isinstance(result, SimulatedSampleSize) or predicted.mc_error is not None
    return PageContents(result.trial.replace(**worst), predicted, *search, by_simulation, simulations)
