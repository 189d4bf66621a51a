"""A simulation in place of the formula, where the formula is in doubt or the user asks for one."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..planning.accuracy import doubt_about
from ..planning.planned_trial import PlannedTrial
from ..support.errors import Caution, SwjaxError
from ..support.report import Lines
from ..trial.analysis import Analysis, as_fitted
from ..trial.correlations import Correlation

if TYPE_CHECKING:
    from ..simulation.result import SimulatedPower

REPLICATES = 10_000
"""The Monte Carlo error is then at most 0.5 points."""
SIMULATE_IT = "Simulate the trial to check it."
_MOST_MEASUREMENTS = 1_000_000
"""Where each is drawn by itself, so many take minutes."""


class Opinion(NamedTuple):
    formula: float
    doubt: str = ""
    simulation: "SimulatedPower | None" = None
    cautions: tuple[Caution, ...] = ()

    @property
    def power(self) -> float:
        return self.formula if self.simulation is None else self.simulation.power

    @property
    def mc_error(self) -> float | None:
        return None if self.simulation is None else self.simulation.mc_error

    @property
    def lines(self) -> Lines:
        """For a report."""
        if self.simulation is None:
            return []
        return [
            ("simulated", f"{REPLICATES:,} trials (seed 0), with a Monte Carlo error of {self.mc_error:.2%}"),
            ("formula", f"{self.formula:.1%}" + f", which {self.doubt}" * bool(self.doubt)),
        ]


def check_simulate(simulate: Any) -> None:
    if not isinstance(simulate, bool | np.bool_ | None):
        raise SwjaxError(f"simulate must be True, False or None (where the formula is in doubt), not {simulate!r:.60}.")


def _analysis_to_simulate(planned: PlannedTrial) -> Analysis:
    """It holds any given values of the correlation, and rejects only where the power counts a rejection."""
    analysis, hypothesis = as_fitted(planned.analysis), planned.hypothesis
    if isinstance(given := planned.analysis.working, Correlation) and given.parameters:
        if planned.trial.design.churn and given.structure.cohort and not planned.options.followed:
            raise SwjaxError("No fit takes the cluster-period means of an open cohort. Give working= only a name.")
        analysis = replace(analysis, fixed=given.parameters)
    # The two tails of a test that resamples are not two one-sided tests.
    if hypothesis.side or planned.both_tails or planned.test.resamples:
        return analysis
    below = planned.expected_effect < hypothesis.margin
    return replace(analysis, alternative="less" if below else "greater", alpha=hypothesis.alpha / 2)


def _simulated(planned: PlannedTrial, asked: bool) -> Opinion:
    # The formula's users need not wait for these imports.
    from ..simulation.cautions import failure_cautions
    from ..simulation.generating.population import population_of
    from ..simulation.simulated_power import simulated

    trial, analysis = planned.trial, _analysis_to_simulate(planned)
    if not asked and trial.design.cell_sizes.sum() > _MOST_MEASUREMENTS and population_of(planned.truth).by_person:
        raise SwjaxError("So many people would take long. To simulate them all the same, use simulate=True.")
    found = simulated(trial, analysis, (REPLICATES, 0, "float64"), smooth=None)
    return Opinion(planned.power, simulation=found, cautions=tuple(failure_cautions(found)))


def opinion_on(planned: PlannedTrial, simulate: bool | None) -> Opinion:
    check_simulate(simulate)
    formula, doubt = planned.power, doubt_about(planned)
    if not (simulate or doubt):
        return Opinion(formula)
    remedy = SIMULATE_IT
    if simulate or simulate is None:
        try:
            return _simulated(planned, asked=bool(simulate))._replace(doubt=doubt)
        except SwjaxError as error:
            if simulate:
                raise
            remedy = f"It was not simulated. {error}"
    return Opinion(formula, doubt, cautions=(Caution(f"This power {doubt}.", remedy),))
