"""The slopes of power, by the formula or by simulation."""

from collections.abc import Mapping
from dataclasses import replace

from ..planning.planned_trial import plan_trial
from ..planning.sensitivity import Sensitivity, Simulated, formula_sensitivity, inputs_of, ranking_changes
from ..planning.workload import planning_verb
from ..sizing.second_opinion import opinion_on
from ..support.errors import SwjaxError, warn
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.trial import Trial


@planning_verb
def sensitivity(
    trial: Trial,
    *,
    changes: Mapping[str, float] | None = None,
    analysis: Analysis | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
) -> Sensitivity:
    """The derivative of power in every continuous input.

    At the margin of a two-sided test, the derivative in the effect is the one towards larger effects.

    Args:
        trial: The trial at which the derivatives are taken.
        changes: A plausible error in some inputs. The report ranks the inputs by what such an error would do. The
            defaults are half of an ICC (at least 0.01), 0.1 in other correlations, 0.05 in dropout, a tenth of the
            effect's distance from the margin, and a tenth of the rest.
        analysis: How the trial will be analysed.
        replicates: With this, the power and its slopes are simulated, and have Monte Carlo errors. The slopes come
            from autodiff where that is valid, and otherwise from differences under common random numbers.
        seed: The seed of that simulation. The default is 0.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the power alone. Without `replicates`, the slopes are those of the formula.

    Returns:
        A `Sensitivity`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.sensitivity(trial).gradient["size"], 3)
        0.011
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    steps = ranking_changes(planned, changes)
    if replicates is None:
        if seed is not None:
            raise SwjaxError("seed= is for simulated slopes. Add replicates=, or leave it out.")
        slopes, opinion = formula_sensitivity(planned, steps), opinion_on(planned, simulate)
        warn(*opinion.cautions)
        return replace(slopes, power=opinion.power, _source=opinion.lines)
    if simulate is not None and not simulate:
        raise SwjaxError("replicates= asks for a simulation, and simulate=False for none. Leave out one of them.")
    from ..simulation.report import assumptions
    from .simulated_slopes import simulated_slopes  # The formula's users need not wait for these imports.

    result, found = simulated_slopes(trial, planned.analysis, inputs_of(trial), replicates, seed or 0)
    gradient, errors = ({name: float(pair[k]) for name, pair in found.items()} for k in (0, 1))
    simulated = Simulated(result.replicates, seed or 0, result.mc_error, assumptions(result))
    return Sensitivity(
        result.power, gradient, None, None, steps, inputs_of(trial), result._predicted.planned, errors, simulated
    )
