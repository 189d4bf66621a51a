"""The effect's interval and p-value, by the test that an analysis chooses."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import SwjaxError
from ..trial.analysis import Analysis
from ..trial.outcomes import RATIO_NAMES
from .contrast import Contrast
from .estimates import Estimates
from .randomisation import Randomisation, Randomised, randomisation_test
from .small_sample import narrow_interval_warning, small_sample_alternative


class Inference(NamedTuple):
    analysis: Analysis
    effect: Contrast
    randomised: Randomised | None
    small_sample: Contrast | None
    """What the small-sample analysis gives, if the effect's own interval is much narrower."""

    @property
    def warnings(self) -> list[str]:
        narrow = [] if self.small_sample is None else [narrow_interval_warning(self.small_sample)]
        return narrow + (self.randomised.warnings if self.randomised else [])

    def to_dict(self) -> dict[str, Any]:
        randomised = {"test": "randomisation", "dof": None} if self.randomised else {}
        return (
            self.effect.to_dict()
            | randomised
            | {
                "randomisation": self.randomised.details if self.randomised else None,
                "small_sample": self.small_sample.to_dict() if self.small_sample else None,
            }
        )


def infer(estimates: Estimates, analysis: Analysis, design: Randomisation) -> Inference:
    effect = checked_contrast(estimates, estimates.terms.contrast, analysis)
    if analysis.test != "randomisation":
        return Inference(analysis, effect, None, small_sample_alternative(estimates, analysis, effect))
    randomised = randomisation_test(estimates, analysis, design)
    return Inference(
        analysis, replace(effect, interval=randomised.interval, p_value=randomised.p_value), randomised, None
    )


def checked_contrast(estimates: Estimates, weights: np.ndarray, analysis: Analysis) -> Contrast:
    """Refuse a variance that the data cannot give."""
    if analysis.variance == "mb" and estimates.means_alone is not None:
        raise SwjaxError(
            "Means without their SDs do not show how much people vary, so the model-based variance is not valid. "
            "Use a sandwich variance, such as variance='bc1'."
        )
    if analysis.variance != "mb" and estimates.reliance(weights) > 0.99:
        raise SwjaxError(
            "The effect rests on clusters of leverage 1, which leave no residuals for a sandwich variance. "
            "Use variance='mb', or more clusters."
        )
    return estimates.contrast(weights, analysis)


def effect_ratio(estimates: Estimates, inference: Inference) -> dict[str, Any] | None:
    family = estimates.engine.estimator.family
    if (name := RATIO_NAMES.get((family.name, family.link_name))) is None:
        return None
    with np.errstate(over="ignore"):
        estimate, *interval = np.exp([inference.effect.effect, *inference.effect.interval]).tolist()
    return {"name": name, "estimate": estimate, "interval": interval}
