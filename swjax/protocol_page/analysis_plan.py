"""The planned analysis in the words of a protocol."""

from collections.abc import Iterator

from ..planning.planned_trial import PlannedTrial
from ..support.report import percent
from ..trial.analysis import TEST_TITLES, named_test
from .assumptions import effect_text
from .wording import named_values


def analysis_sentences(planned: PlannedTrial, clusters_known: bool) -> Iterator[str]:
    trial, estimator, test = planned.trial, planned.estimator, planned.test
    outcome = trial.outcome
    yield f"The analysis will use {estimator.model_title(outcome.family)}."
    yield f"The model has the {outcome.link} link and {estimator.mean.trend_text}."
    by_time = f"an effect for each exposure time, and the estimand is {estimator.mean.estimand_text(planned.terms)}"
    yield f"It has {'one constant effect of the intervention' if estimator.mean.constant else by_time}."
    yield estimator.correlation_sentence(planned.structure)
    if estimator.fixed:
        yield f"Some values are fixed in advance: {named_values(estimator.fixed)}."
    if estimator.nonnegative:
        yield "No variance component or autocorrelation is allowed to be negative."
    dispersed = estimator.has_dispersion and not outcome.family.continuous and planned.truth.has_own_dispersion
    if estimator.error.model_based and not test.resamples and dispersed:
        yield "The dispersion will be estimated."
    side, margin, alpha = test.hypothesis
    manner = test.promised_text(estimator.error.title, clusters_known)
    yield f"The effect will be tested by a {test.sides} {test.name} test at the {percent(alpha)} level{manner}."
    if name := named_test(planned.analysis):
        yield f"This is {TEST_TITLES[name]}{' in swjax' * (name != 'paper')}."
    if side or margin:
        value = effect_text(outcome, margin, with_means=not planned.target.is_rescaled)
        yield f"It is to show that the effect {test.claim} the margin, which is {value}."
