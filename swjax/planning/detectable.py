"""The smallest effect that a trial can detect."""

import math
from collections.abc import Callable

import numpy as np

from ..messages.errors import SwjaxError, warn
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.cautions import cautions, side_cautions
from ..trial.correlations import StructureLike
from ..trial.planned_trial import PlannedTrial, plan_trial, planning_verb
from ..trial.trial import Trial
from .power import check_something_to_detect, check_target, opinion_on

_GROWTH = 1.25
_MOST_SIMULATED_STEPS, _SIMULATED_PRECISION = 8, 2e-3
_SHORTEST_STEP = 1e-9
_MOST_STANDARD_ERRORS = 1e4


def _confirmed(at: Callable[[float], PlannedTrial], size: float, target: float, simulate: bool | None) -> float:
    """The formula's distance from the margin or, if that is in doubt, the one whose simulated power is the target."""
    from scipy.optimize import brentq

    opinions = {size: opinion_on(at(size), simulate)}

    def shortfall(tried: float) -> float:
        opinions[tried] = opinions.get(tried) or opinion_on(at(tried), True)
        return opinions[tried].power - target

    if opinions[size].simulation:
        too_large = shortfall(size) >= 0
        for _ in range(_MOST_SIMULATED_STEPS):
            last, size = size, size / _GROWTH if too_large else size * _GROWTH
            if (shortfall(size) >= 0) != too_large:
                break
        else:
            raise SwjaxError(
                f"No effect near the formula's has a simulated power of {100 * target:g}%. At an effect of "
                f"{at(size).target.effect:.3g} it is {opinions[size].power:.1%}. Add clusters, or change the "
                "analysis."
            )
        brentq(shortfall, last, size, xtol=_SIMULATED_PRECISION * size)
        size = min(opinions, key=lambda tried: abs(shortfall(tried)))
    warn(*cautions(at(size)), *opinions[size].cautions)
    return size


@planning_verb
def detectable_effect(
    trial: Trial,
    *,
    power: float = 0.8,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
) -> float:
    """The effect nearest the margin that the trial detects with a given power.

    Args:
        trial: The trial. Its effect only says on which side of the margin a two-sided test looks.
        power: The power to reach.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`. If the formula's answer is in doubt, the search goes on from there by simulation.

    Returns:
        The effect, on the scale of the link. Under a ramp, it is the full effect. Like the outcome's `effect`, it is
        conditional under `RandomEffects` and otherwise marginal, whatever the analysis. With several treatments, it is
        the contrast that is tested.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.detectable_effect(trial), 3)
        0.323
    """
    from scipy.optimize import brentq

    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    target, null = check_target(planned, power), planned.target.null_effect
    check_something_to_detect(planned)
    warn(*side_cautions(planned))
    sign = math.copysign(1, planned.hypothesis.side * planned.target.share or planned.target.effect - null or 1)

    def at(size: float) -> PlannedTrial:
        return planned.with_trial(planned.trial_at(effect=null + sign * size))

    def shortfall(size: float) -> float:
        return at(size).power - target

    if shortfall(0) >= 0:
        raise SwjaxError(
            f"With an effect of {null:.4g}, this analysis already rejects in {shortfall(0) + target:.0%} of trials, "
            "because its model is wrong. If the control means do not follow its trend, use trend='period'."
        )
    # The variance can change with the effect, so power may peak and fall: walk out from the margin.
    step = at(0).variance ** 0.5 / 2
    misfit, furthest = not planned.mean_fits, step * _MOST_STANDARD_ERRORS
    below, most, obstacle = 0.0, (-np.inf, 0.0), "larger effects have no more power"
    for _ in range(200):
        try:
            gap = shortfall(below + step)
        except SwjaxError as error:
            step, obstacle = step / 2, f"a larger effect is impossible. {error}"
            if step < _SHORTEST_STEP * below:
                break
            continue
        if gap >= 0:
            size = float(brentq(shortfall, below, below + step, xtol=1e-13 * step))
            return null + sign * _confirmed(at, size, target, simulate)
        if below > furthest if misfit else gap < most[0] and not trial.outcome.family.continuous:
            break
        below, most, step = below + step, max(most, (gap, below + step)), step * _GROWTH
    raise SwjaxError(
        f"No effect of this sign has power {100 * target:g}%, so the trial needs more clusters or people. Power "
        f"reaches about {most[0] + target:.1%} at an effect of {null + sign * most[1]:.3g}, and {obstacle.rstrip('.')}."
    )
