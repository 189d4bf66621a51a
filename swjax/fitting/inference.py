"""The effect's interval and p-value by the chosen test, and noticing when that test is far too sure of itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from ..core.covariance.structures import nonnegative_parts
from ..core.means.mean_model import predictors
from ..core.solvers.equations import marginal_mean, observations
from ..core.solvers.problem import Problem
from ..hypothesis_tests.wald import Test, Verdict
from ..messages.errors import Caution, SwjaxError
from ..trial.analysis import SMALL_SAMPLE, Analysis, overridden, resolve
from .estimates import Contrast, Estimand, Estimates, estimate_text

_NARROW_SHARE = 0.8
_CHANCE_OF_A_FALSE_ALARM = 0.05
_CLEAR_OVERDISPERSION = 1.5
_HYPOTHESIS = ("alpha", "alternative", "margin")


def is_too_narrow(width: Any, small_sample_width: Any) -> Any:
    """The rule by which `fit` warns. It takes the intervals' widths or half-widths, as numbers or arrays."""
    return width < _NARROW_SHARE * small_sample_width


def contradicts_model(bc1: Any, dof: Any, model_based: Any) -> Any:
    """Whether BC1, with its degrees of freedom, exceeds a mixed model's own error by more than chance would."""
    return dof * (bc1 / model_based) ** 2 > chdtri(dof, _CHANCE_OF_A_FALSE_ALARM)


def small_sample_alternative(
    estimates: Estimates, analysis: Analysis, chosen: Contrast, overdispersion: float | None
) -> Contrast | None:
    """The small-sample result, if the chosen interval is much narrower than its own.

    The paper's interval must be so too, unless the residuals contradict the model-based standard error of a mixed
    model, or of overdispersed counts.
    """
    estimator, test = resolve(analysis)
    if test.resamples or not estimates.converged or len(estimates.terms.schedule) < 3:
        return None
    paper = Analysis.paper(**{name: getattr(analysis, name) for name in _HYPOTHESIS})
    if estimator.trusts_model or overdispersion:
        careful = estimates.contrast(estimates.effect, overridden(paper, **SMALL_SAMPLE), is_effect=True)
        if is_too_narrow(np.ptp(chosen.interval), np.ptp(careful.interval)) and contradicts_model(
            estimates.contrast(estimates.effect, paper).standard_error, careful.dof, chosen.standard_error
        ):
            return careful
        if estimator.dof_rule:  # That is its own remedy for few clusters.
            return None
    width = max(np.ptp(chosen.interval), np.ptp(estimates.contrast(estimates.effect, paper).interval))

    def if_much_wider(fitted: Estimates) -> Contrast | None:
        careful = (
            fitted.contrast(fitted.effect, overridden(paper, **SMALL_SAMPLE), is_effect=True)
            if fitted.converged
            else None
        )
        return careful if careful and is_too_narrow(width, np.ptp(careful.interval)) else None

    # A negative variance gives large clusters too much weight. A negative decay rate does not, and it may be true.
    # So the precision that is lost by holding that rate at 0 is no reason to warn.
    parts = nonnegative_parts(estimates.structure, estimates.solution.correlation)
    if any(value < 0 and not is_rate for value, is_rate in parts) or if_much_wider(estimates):
        return if_much_wider(estimates.without_negatives)
    return None


def _pearson_dispersion(problem: Problem, estimate: Any) -> Array:
    """Of counts about their fitted means, which under a mixed model hold the random effects."""
    groups = problem.groups
    predictor = estimate.predictor.rows() if problem.solver.conditional else predictors(problem.mean, estimate.theta)
    fitted = marginal_mean(problem.estimator.family, predictor, groups.counts)
    within = 0 if groups.scatter is None else jnp.diagonal(groups.scatter, axis1=2, axis2=3)
    squares = (within + groups.counts * (groups.mean - fitted) ** 2) / fitted
    return squares.sum(axis=(1, 2)) @ groups.bundle_weight / jnp.maximum(observations(groups) - len(estimate.theta), 1)


def ignored_overdispersion(estimates: Estimates, analysis: Analysis) -> float | None:
    """That of counts, if it is large and the standard error takes it to be 1."""
    engine = estimates.engine
    assumes_one = resolve(analysis).estimator.error.model_based and not engine.estimator.estimate_dispersion
    if engine.estimator.family.name != "poisson" or not assumes_one:
        return None
    found = float(engine.call(_pearson_dispersion, engine.state.estimate))
    return found if found > _CLEAR_OVERDISPERSION else None


def narrow_interval_caution(alternative: Contrast, trusts_model: bool, overdispersion: float | None) -> Caution:
    cause = "as happens when clusters are few or of very unequal size"
    cause += ", or when a mixed model lacks some random effect" * trusts_model
    if overdispersion:
        cause = f"since the counts are overdispersed: they vary {overdispersion:.1f} times as much as the model allows"
    return Caution(
        f"The interval is probably much too narrow, and the p-value too small, {cause}. The small-sample analysis "
        f"gives an effect of {estimate_text(alternative)}.",
        "To run it, use Analysis.small_sample()." + " Or use family='negative_binomial'." * bool(overdispersion),
    )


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
    wald = checked_contrast(estimates, estimates.effect, analysis, is_effect=True)
    test = replace(resolve(analysis).test, dof=wald.dof)
    verdict = test.verdict(wald.effect, wald.standard_error, estimates.fitted)
    effect = replace(wald, interval=verdict.interval, p_value=verdict.p_value)
    overdispersion = ignored_overdispersion(estimates, analysis)
    wider = small_sample_alternative(estimates, analysis, effect, overdispersion)
    return Inference(analysis, effect, test, verdict, wider, overdispersion)


def checked_contrast(estimates: Estimates, estimand: Estimand, analysis: Analysis, is_effect: bool = False) -> Contrast:
    """Refuse a variance that the data cannot give."""
    model_based = resolve(analysis).estimator.error.model_based
    if model_based and estimates.means_alone is not None:
        raise SwjaxError(
            "Means without their SDs do not show how much people vary, so the model-based variance is not valid. "
            "Use a sandwich variance, such as variance='bc1'."
        )
    if not model_based and estimates.reliance(estimand.contrast) > 0.99:
        raise SwjaxError(
            "The effect rests on clusters of leverage 1, which leave no residuals for a sandwich variance. "
            "Use variance='mb', or more clusters."
        )
    return estimates.contrast(estimand, analysis, is_effect=is_effect)


def effect_ratio(estimates: Estimates, effect: Contrast) -> dict[str, Any] | None:
    if (name := estimates.engine.estimator.family.ratio) is None:
        return None
    with np.errstate(over="ignore"):
        estimate, *interval = np.exp([effect.effect, *effect.interval]).tolist()
    return {"name": name, "estimate": estimate, "interval": interval}
