"""Single numbers that describe a trial's precision."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.formula.true_moments import Scope
from ..core.formula.truth import LARGEST_LINK_SD
from ..model.target import Target
from ..schedules.mean_choice import MeanChoice
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.builders import parallel
from ..trial.correlations import Correlation, Independence, StructureLike
from ..trial.design import stated_sizes
from ..trial.planned_trial import PlannedTrial, plan_variance, planning_verb
from ..trial.random_effects import RandomEffects
from ..trial.trial import Trial, truth_of


def design_effect_of(planned: PlannedTrial) -> float:
    trial = planned.trial
    control_mean = float(np.mean(planned.truth.arrays.control_mean[trial.design.measured.any(axis=0)]))
    plain: Any = {"control_mean": control_mean, "ramp": None, "effect_sd": 0.0, "effect_correlation": 0.0}
    outcome: Any = replace(trial.outcome, **plain)  # type: ignore[type-var]
    own, rescaling = planned.target.own_scope, 1.0
    correlation: Correlation = Independence()
    if own.clusters:  # Each person of that trial has all the random effects to themselves.
        sds = [sd for name, sd in trial.correlation.parameters.items() if name != "rho"]
        correlation = RandomEffects(cluster_sd=min(math.hypot(*sds), LARGEST_LINK_SD))
    if planned.target.scope.clusters:  # Its analysis estimates the marginal effect.
        marginal = Target(truth_of(replace(trial, outcome=outcome)), MeanChoice(contrast=planned.terms.tested), Scope())
        rescaling = marginal.slope / replace(marginal, scope=planned.target.scope).slope
    pair = PlannedTrial(
        Trial(parallel(1, size=1), correlation, replace(outcome, effect=planned.target.effect)),
        Analysis.paper(working="independence" if own.clusters else None),
    )
    return planned.variance * rescaling**2 / (pair.variance * 2 / trial.people)


@planning_verb
def design_effect(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
) -> float:
    """The variance, divided by the variance of an individually randomised trial with the same number of people.

    That trial has two equal arms, and measures each person once. It draws on the same population, and both variances
    are taken on the marginal scale.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.

    Returns:
        The design effect.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.design_effect(trial), 2)
        0.94
    """
    return design_effect_of(
        plan_variance(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    )


@planning_verb
def relative_efficiency(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
) -> float:
    """The variance if the same people were in clusters of equal size, divided by the variance of the trial.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.

    Returns:
        The relative efficiency. It is usually below 1.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.relative_efficiency(trial.replace(size_cv=0.6)), 2)
        0.92
    """
    planned = plan_variance(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    cells = stated_sizes(trial.design)
    sizes = cells.max(axis=1) if trial.correlation.structure.cohort else cells[trial.design.measured]
    return planned.with_trial(trial.replace(size=sizes.mean(), size_cv=0)).variance / planned.variance


@planning_verb
def variance_limit(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
) -> float:
    """The value that the variance of the effect approaches as the clusters become infinitely large.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.

    Returns:
        The limit. It is 0 where a large enough size gives any precision.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.variance_limit(trial), 4)
        0.0046
    """
    planned = plan_variance(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    formula, truth = planned.formula, planned.truth
    trial.replace(size=1e9, size_cv=0)  # Some correlations are impossible in large clusters.
    sds = [sd for name, sd in trial.correlation.parameters.items() if name.endswith("_sd") and name != "individual_sd"]
    shared = truth["tau"] + sum(sd**2 for sd in (*sds, truth["effect_sd"])) / truth.dispersion
    if shared == 0:
        return 0.0
    size = formula.rows.values["size"] * (1e6 / shared / trial.design.cell_sizes[trial.design.measured].min())
    # The variance is limit + c / N there, so two sizes give the limit without a singular matrix.
    large, larger = (float(planned.checked(formula.at({"size": size * k}).forecast()).variance) for k in (1, 2))
    return 2 * larger - large if larger > 0.501 * large else 0.0
