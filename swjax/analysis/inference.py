"""The effect's interval and p-value, by the test that an analysis chooses."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..hypothesis_tests.wald import Test, Verdict
from ..support.errors import Caution, SwjaxError
from ..trial.analysis import Analysis, resolve
from .contrast import Contrast
from .estimates import Estimates
from .small_sample import ignored_overdispersion, narrow_interval_caution, small_sample_alternative


class Inference(NamedTuple):
    analysis: Analysis
    effect: Contrast
    test: Test
    verdict: Verdict
    small_sample: Contrast | None
    """What the small-sample analysis gives, if the effect's own interval is much narrower."""
    overdispersion: float | None
    """That of counts, if it is large and the standard error ignores it."""

    @property
    def cautions(self) -> tuple[Caution, ...]:
        if self.small_sample is None:
            return self.verdict.cautions
        return (
            narrow_interval_caution(
                self.small_sample, resolve(self.analysis).estimator.trusts_model, self.overdispersion
            ),
        )

    def to_dict(self) -> dict[str, Any]:
        return self.effect._values() | {
            "test": self.test.name,
            "dof": None if self.test.resamples else self.test.dof,
            "randomisation": self.verdict.details,
            "small_sample": self.small_sample and self.small_sample._values(),
        }


def infer(estimates: Estimates, analysis: Analysis) -> Inference:
    wald = checked_contrast(estimates, estimates.terms.contrast, analysis, is_effect=True)
    test = replace(resolve(analysis).test, dof=wald.dof)
    verdict = test.verdict(wald.effect, wald.standard_error, estimates.fitted)
    effect = replace(wald, interval=verdict.interval, p_value=verdict.p_value)
    overdispersion = ignored_overdispersion(estimates, analysis)
    wider = small_sample_alternative(estimates, analysis, effect, overdispersion)
    return Inference(analysis, effect, test, verdict, wider, overdispersion)


def checked_contrast(
    estimates: Estimates, weights: np.ndarray, analysis: Analysis, is_effect: bool = False
) -> Contrast:
    """Refuse a variance that the data cannot give."""
    model_based = resolve(analysis).estimator.error.model_based
    if model_based and estimates.means_alone is not None:
        raise SwjaxError(
            "Means without their SDs do not show how much people vary, so the model-based variance is not valid. "
            "Use a sandwich variance, such as variance='bc1'."
        )
    if not model_based and estimates.reliance(weights) > 0.99:
        raise SwjaxError(
            "The effect rests on clusters of leverage 1, which leave no residuals for a sandwich variance. "
            "Use variance='mb', or more clusters."
        )
    return estimates.contrast(estimates.linear(weights), analysis, is_effect=is_effect)


def effect_ratio(estimates: Estimates, inference: Inference) -> dict[str, Any] | None:
    if (name := estimates.engine.estimator.family.ratio) is None:
        return None
    with np.errstate(over="ignore"):
        estimate, *interval = np.exp([inference.effect.effect, *inference.effect.interval]).tolist()
    return {"name": name, "estimate": estimate, "interval": interval}
