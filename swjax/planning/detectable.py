"""The smallest effect that a trial can detect."""

from typing import Any

import numpy as np

from ..core.model.families import GAUSSIAN
from ..support.errors import SwjaxError
from ..trial.trial import Trial
from .planned_trial import ask
from .power import answer, check_target

_GROWTH = 1.25
_SHORTEST_STEP = 1e-9


def detectable_effect(trial: Trial, *, power: float = 0.8, **options: Any) -> float:
    """The effect nearest 0, on the link scale and with the sign of the trial's own, that has this power.

    The options of `power` apply.
    """
    from scipy.optimize import brentq

    question = ask(trial, options)
    target, sign = check_target(question, power), -1.0 if trial.outcome.effect < 0 else 1.0

    def shortfall(size: float) -> float:
        return answer(question.about(trial.replace(effect=sign * size)))[0] - target

    # A binary or count variance changes with the effect, so power may peak and fall: walk out from 0.
    step = question.about(trial.replace(effect=0.0)).variance() ** 0.5 / 2
    below, most, obstacle = 0.0, -np.inf, "larger effects lose power"
    for _ in range(200):
        try:
            gap = shortfall(below + step)
        except SwjaxError as error:
            step, obstacle = step / 2, f"a larger effect is impossible. {error}"
            if step < _SHORTEST_STEP * below:
                break
            continue
        if gap >= 0:
            return sign * float(brentq(shortfall, below, below + step, xtol=1e-13 * step))
        if gap < most and trial.outcome.family != GAUSSIAN:
            break
        below, most, step = below + step, gap, step * _GROWTH
    raise SwjaxError(
        f"No effect of this sign has power {100 * target:g}%, so the trial needs more clusters or people. Power "
        f"reaches about {most + target:.1%} at an effect of {sign * below:.3g}, and {obstacle.rstrip('.')}."
    )
