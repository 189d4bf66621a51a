"""The power of a trial: by the formula, or by a simulation where the formula is in doubt or the user asks for one."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..messages.errors import PROBABILITY, Caution, SwjaxError, check_number, warn
from ..messages.report import Block, Lines, Reported, labelled
from ..model.accuracy import doubt_about
from ..trial.analysis import Analysis, Dof, TestName, as_fitted
from ..trial.cautions import cautions, side_cautions
from ..trial.correlations import Correlation, StructureLike
from ..trial.planned_trial import (
    PlannedTrial,
    assumption_lines,
    assumption_values,
    estimate_text,
    plan_trial,
    planning_verb,
)
from ..trial.trial import Trial

if TYPE_CHECKING:
    from ..simulation.result import SimulatedPower

REPLICATES = 10_000
"""The Monte Carlo error is then at most 0.5 points."""
SIMULATE_IT = "Simulate the trial to check it."
_MOST_MEASUREMENTS = 1_000_000
"""Where each is drawn by itself, so many take minutes."""
SEARCHED_BY_FORMULA = "search", "by the formula"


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
    from ..simulation.simulated_power import failure_cautions, simulated
    from ..studies.population import population_of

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


@dataclass(frozen=True, repr=False)
class Power(Reported):
    """The power of a trial, as `power` returns it.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> result = sw.power(trial)
        >>> round(result.standard_error, 4), result.dof
        (0.1065, 13)
    """

    _planned: PlannedTrial
    _opinion: Opinion

    @property
    def power(self) -> float:
        """The number to rely on. It is simulated if `mc_error` is not None, and otherwise it is `formula`."""
        return self._opinion.power

    @property
    def formula(self) -> float:
        """The power by the formula."""
        return self._opinion.formula

    @property
    def mc_error(self) -> float | None:
        """The Monte Carlo standard error of a simulated `power`, or None for the formula's."""
        return self._opinion.mc_error

    @property
    def variance(self) -> float:
        """The variance of the estimated effect, by the formula."""
        return self._planned.variance

    @property
    def trial(self) -> Trial:
        """The trial that has this power."""
        return self._planned.trial

    @property
    def analysis(self) -> Analysis:
        """The analysis that has this power, with the test that was chosen."""
        return self._planned.analysis

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of the test, or None for the z test."""
        return self._planned.test.dof

    @property
    def standard_error(self) -> float:
        """The true standard error of the estimated effect."""
        return math.sqrt(self.variance)

    @property
    def expected_effect(self) -> float:
        """The value that the estimate tends to. The power is that of detecting this value."""
        return self._planned.expected_effect

    @property
    def true_effect(self) -> float:
        """The true value of the estimand. For a constant effect under a ramp, the average over exposure times.

        It is marginal for a GEE, and conditional for a mixed model.
        """
        return self._planned.target.value

    def _blocks(self) -> list[Block]:
        return [labelled(f"Power {self.power:.1%}", power_lines(self) + self._caution_lines)]

    def _values(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in ("power", "formula", "mc_error", "variance", "standard_error")}
        if self._planned.estimates_other_value:
            numbers |= {"expected_effect": self.expected_effect, "true_effect": self.true_effect}
        numbers |= {"treatments": self._planned.by_treatment} if self._planned.by_treatment else {}
        return numbers | assumption_values(self._planned)


class Analysed:
    """For a result that found a trial, and holds its `Power`."""

    analysed: Power

    @property
    def power(self) -> float:
        """The power of `analysed`, and the number to rely on."""
        return self.analysed.power

    @property
    def formula(self) -> float:
        """The same by the formula."""
        return self.analysed.formula

    @property
    def mc_error(self) -> float | None:
        """The Monte Carlo standard error of a simulated `power`, or None for the formula's."""
        return self.analysed.mc_error

    @property
    def analysis(self) -> Analysis:
        """The analysis that has this power, with the test that was chosen."""
        return self.analysed.analysis


def power_of(planned: PlannedTrial, simulate: bool | None) -> Power:
    """It warns of what needs a second look."""
    opinion = opinion_on(planned, simulate)
    found = (*cautions(planned), *opinion.cautions)
    warn(*found)
    return Power(planned, opinion, warnings=found)


def power_lines(result: Power) -> Lines:
    """The lines below the title of a report."""
    estimate = "estimate", estimate_text(result._planned, result.expected_effect)
    precision = "precision", f"standard error {result.standard_error:.4g}, variance {result.variance:.4g}"
    return [
        *result._opinion.lines,
        *assumption_lines(result._planned, result.mc_error is not None),
        estimate,
        precision,
        *(
            (
                "" if place else "each alone",
                f"{name}: effect {own['effect']:.4g}, standard error {own['standard_error']:.4g}, power "
                f"{own['power']:.1%} by the formula",
            )
            for place, (name, own) in enumerate(result._planned.by_treatment.items())
        ),
    ]


@planning_verb
def power(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
) -> Power:
    """The power of the test of the effect, for the analysis that `fit` runs.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed. By default, the test is chosen as `Analysis` describes.
        alpha: The significance level, 0.05 by default. Like `test`, `dof` and `working`, it overrides
            that field of `analysis`.
        test: As in `Analysis`.
        dof: The degrees of freedom: a number, or a rule such as "I-2" or "satterthwaite".
        both_tails: Whether to count rejections in the direction opposite to the effect too.
        working: The correlation that the analysis assumes, if it is not the true one. A structure's name stands for
            an analysis that estimates it. An instance fixes its values. "known" gives the figure of other software,
            whose analysis knows the true covariance.
        simulate: By default the power is simulated if the formula may be more than 3 points off. That takes 10,000
            trials and a fixed seed. True always simulates, and False never does.

    Returns:
        A `Power`, which prints as a report.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.power(trial).power, 3)
        0.805
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    return power_of(planned, simulate)


def check_target(planned: PlannedTrial, target: float) -> float:
    target = check_number("power", target, PROBABILITY)
    if target <= planned.analysis.alpha:
        raise SwjaxError(f"power must be above alpha ({planned.analysis.alpha:g}), not {target:g}.")
    return target


def check_side(planned: PlannedTrial) -> None:
    """Refuse a search for power on the wrong side of the margin."""
    for caution in side_cautions(planned):
        raise SwjaxError(caution)


def check_something_to_detect(planned: PlannedTrial) -> None:
    if (
        planned.mean_fits
        and (planned.target.share if planned.share is None else planned.share) == 0 == planned.hypothesis.margin
    ):
        raise SwjaxError(
            "The estimand is 0 in this trial, whatever the effect, so no trial has more power than alpha. Give the "
            "outcome a ramp= under which it is not 0, or change estimand=."
        )


def check_worth_a_search(planned: PlannedTrial) -> None:
    check_something_to_detect(planned)
    check_side(planned)
    # Under a wrong model for the mean, an estimand of 0 can still have power.
    tested = planned.target.value or (0 if planned.mean_fits else planned.target.effect)
    if planned.hypothesis.holds_at(tested) and "effect" not in planned.varied:
        raise SwjaxError(
            f"The effect is {tested:g}, as the null hypothesis says, so no trial has more power than alpha. Give the "
            "effect to be detected."
        )
