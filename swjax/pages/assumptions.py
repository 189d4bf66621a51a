"""The trial and its planned analysis in the words of a protocol."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..messages.report import counted, listed, number, percent
from ..runtime.bridge import numpy_kernel
from ..schedules.terms import contrast_text
from ..trial.analysis import TEST_TITLES, named_test
from ..trial.correlations import Correlation
from ..trial.design import Design, stated_sizes, treatments_of
from ..trial.fields import input_name
from ..trial.outcomes import Binary, Continuous, Count, Outcome
from ..trial.planned_trial import PlannedTrial
from ..trial.random_effects import RandomEffects
from ..trial.trial import Trial, conditions_text, partial_cells, strata_text

_MOST_LISTED = 12

_treated_mean = numpy_kernel(
    lambda family, mean, effect: family.mean(family.link(mean) + effect), static=1, work="small"
)


def numbers(values: ArrayLike) -> str:
    return listed(map(number, np.atleast_1d(values).tolist()))


def named_values(values: Mapping[str, float]) -> str:
    return listed(f"the {input_name(name)} is {number(value)}" for name, value in values.items())


def kind_of_trial(sequences: Any) -> str:
    changes = [np.diff(row[~np.isnan(row)]) for row in sequences]
    if any((change < 0).any() for change in changes):
        return "cluster randomised crossover trial"
    if sum(change.any() for change in changes) > 1:
        return "stepped wedge cluster randomised trial"
    return "parallel cluster randomised trial" if len(changes) == 2 else "cluster randomised trial"


def design_sentences(design: Design) -> Iterator[str]:
    counts, treatments = design.clusters_per_sequence, treatments_of(design)
    if len(set(counts)) == 1:
        shares = f"{counted(counts[0], 'cluster')} each"
    elif len(counts) <= _MOST_LISTED:
        shares = f"{numbers(counts)} clusters"
    else:
        shares = f"{min(counts):,} to {max(counts):,} clusters"
    yield (
        f"This is a {kind_of_trial(treatments.any[treatments.sequences.first])} with {design.clusters:,} clusters and "
        f"{counted(design.periods, 'period')}. The clusters are randomised to {len(counts)} sequences of {shares}."
    )
    if treatments.several:
        yield f"The treatments are {listed(treatments.names)}, and the schedule has {conditions_text(design)}."
    if design.strata is not None:
        yield f"The randomisation is stratified: {strata_text(design)}."
    if design.allocations is not None:
        yield (
            f"The randomisation is constrained to {len(design.allocations):,} allocations that balance the clusters' "
            "covariates, and any randomisation test compares only those."
        )
    if design.subclusters:
        yield f"Each cluster has {counted(design.subclusters, 'subcluster')}."
    if unmeasured := int((~design.measured).sum()):
        yield f"The schedule has {counted(unmeasured, 'cluster-period')} without measurements."
    if partial := partial_cells(design):
        yield f"It has {counted(partial, 'cluster-period')} with only a part of the effect."


def people_sentences(trial: Trial) -> Iterator[str]:
    design = trial.design
    sizes, unit = stated_sizes(design)[design.measured], "subcluster" if design.subclusters else "cluster"
    size = number(sizes.min()) + (f" to {number(sizes.max())}" if np.ptp(sizes) else "")
    people = f"{size} {'person' if size == '1' else 'people'}{' on average' if design.size_cv else ''}"
    total = f"{trial.people:,.0f} people in total"
    if not trial.correlation.structure.cohort:
        yield f"Each {unit} gives a new sample of {people} in every measured period, which is {total}."
    elif design.churn:
        yield (
            f"Each {unit} has an open cohort of {people}, which is {total}. Any two periods have "
            f"{percent(1 - design.churn)} of their members in common."
        )
    else:
        yield f"Each {unit} follows a closed cohort of {people}, which is {total}."
    if np.ndim(design.size) == 1 and np.ptp(sizes) and design.clusters <= 2 * _MOST_LISTED:
        yield f"The {unit}s' sizes are {numbers(design.size)}."
    if design.size_cv:
        yield f"Cluster sizes follow a gamma distribution with a coefficient of variation of {design.size_cv:g}."
    if design.dropout:
        yield (
            f"In each period, {percent(design.dropout)} of the remaining people are expected to drop out, for reasons "
            "unrelated to their outcomes."
        )


def _from_control(planned: PlannedTrial) -> bool:
    """Whether the tested effect is a change from the mean under control."""
    return min(planned.terms.tested.values()) >= 0


def outcome_sentences(planned: PlannedTrial) -> Iterator[str]:
    outcome = planned.trial.outcome
    control = numbers(outcome.control_mean) + (" in successive periods" if np.ndim(outcome.control_mean) else "")
    if isinstance(outcome, Continuous):
        yield f"The outcome is continuous, with a total standard deviation of {number(outcome.sd)}."
        if np.any(outcome.control_mean):
            yield f"Its mean under control is {control}."
    elif isinstance(outcome, Count):
        mean = f"a mean of {control} under control"
        if outcome.person_time != 1:
            mean = (
                f"a rate of {control} per unit of time under control, and {number(outcome.person_time)} units of time "
                "at risk for each person in each period"
            )
        whose = "Given the random effects, its" if planned.target.own_scope.clusters else "Its"
        ratio = "equals" if outcome.dispersion == 1 else f"is {number(outcome.dispersion)} times"
        if outcome.overdispersion is None:
            yield f"The outcome is a count, with {mean}. {whose} variance {ratio} its mean."
        else:
            yield (
                f"The outcome is a negative binomial count, with {mean}. {whose} variance is its mean plus "
                f"{number(outcome.overdispersion)} times the square of its mean."
            )
    else:
        yield f"The outcome is binary, with a probability of {control} under control."
    if planned.target.own_scope.clusters:
        yield "These values are for a person and a cluster whose random effects are 0."
    if len(planned.terms.tested) > 1:
        effects = zip(planned.terms.tested, planned.truth.effects, strict=True)
        each = (f"that of {name} is {effect_text(outcome, effect, with_means=False)}" for name, effect in effects)
        yield f"The effects of the treatments add up on the scale of the link: {listed(each)}."
        yield f"The effect that is tested is that of {contrast_text(planned.terms.tested)}."
    detected = planned.target.effect and not planned.hypothesis.margin and planned.has_power
    verb, name = "to be detected is" if detected else "is assumed to be", "effect"
    if outcome.ramp or planned.target.share != 1:
        yield f"The full effect is {effect_text(outcome, planned.target.effect, _from_control(planned))}."
        name = "average effect" if planned.estimator.mean.constant else "value of the estimand"
    if outcome.ramp:
        yield (
            f"In a cluster's successive periods of intervention, it has {numbers(outcome.ramp)} times that effect "
            "on the scale of the analysis, and the last value lasts."
        )
    with_means = name == "effect" and not planned.target.is_rescaled and _from_control(planned)
    yield f"The {name} {verb} {effect_text(outcome, planned.target.value, with_means)}."
    yield from _scale_sentences(planned)
    if planned.target.absolute:
        yield f"Over all the people of the trial, it stands for a difference of {planned.target.absolute_text}."
    if outcome.effect_sd:
        yield (
            f"The effect varies between clusters with a standard deviation of {number(outcome.effect_sd)}, and has a "
            f"correlation of {number(outcome.effect_correlation)} with the cluster's intercept."
        )


def _scale_sentences(planned: PlannedTrial) -> Iterator[str]:
    if not (found := planned.target.by_scale):
        return
    words = {
        "conditional": "conditional on the random effects",
        "marginal": "marginal, or averaged over the population",
    }
    other = next(scale for scale in words if scale != found["effect_scale"])
    value = effect_text(planned.trial.outcome, found[f"{other}_effect"], with_means=False)
    yield f"That effect is {words[found['effect_scale']]}. The {other} effect is {value}."


def effect_text(outcome: Outcome, effect: float, with_means: bool = True) -> str:
    ratio = outcome.family.ratio
    if ratio is None:
        return f"a difference in {'risks' if isinstance(outcome, Binary) else 'means'} of {number(effect)}"
    text = f"{'an' if ratio.startswith('o') else 'a'} {ratio} of {number(np.exp(effect))}"
    if np.ndim(outcome.control_mean) or not with_means:
        return text
    treated = float(_treated_mean(outcome.family, outcome.control_mean, effect))
    return f"{text}, which is a change from {number(outcome.control_mean)} to {number(treated)}"


def correlation_sentence(correlation: Correlation, *, is_guess: bool) -> str:
    if not correlation.parameters:
        return "Outcomes are assumed to be independent."
    values = f"{'. The best guess is that' if is_guess else ':'} {named_values(correlation.parameters)}"
    if isinstance(correlation, RandomEffects):
        return f"The random effects are assumed to be normal on the scale of the link{values}."
    return f"The correlation structure is assumed to be {correlation.structure}{values}."


def analysis_sentences(planned: PlannedTrial, clusters_known: bool) -> Iterator[str]:
    trial, estimator, test = planned.trial, planned.estimator, planned.test
    outcome = trial.outcome
    yield f"The analysis will use {estimator.model_title(outcome.family)}."
    yield f"The model has the {outcome.link} link and {estimator.mean.trend_text}."
    estimand = estimator.mean.estimand_text(planned.terms)
    yield f"It has {estimator.mean.effects_text(planned.terms)}{f', and the estimand is {estimand}' * bool(estimand)}."
    yield estimator.correlation_sentence(planned.structure)
    if estimator.fixed:
        yield f"Some values are fixed in advance: {named_values(estimator.fixed)}."
    if estimator.nonnegative:
        yield "No variance component or autocorrelation is allowed to be negative."
    dispersed = estimator.has_dispersion and not outcome.family.continuous and planned.truth.has_own_dispersion
    if estimator.error.model_based and not test.resamples and dispersed:
        yield "The dispersion will be estimated."
    if outcome.family.overdispersed:
        yield "The overdispersion of the negative binomial variance will be estimated."
    side, margin, alpha = test.hypothesis
    manner = test.promised_text(estimator.error.title, clusters_known)
    yield f"The effect will be tested by a {test.sides} {test.name} test at the {percent(alpha)} level{manner}."
    if name := named_test(planned.analysis):
        yield f"This is {TEST_TITLES[name]}{' in swjax' * (name != 'paper')}."
    if side or margin:
        value = effect_text(outcome, margin, with_means=not planned.target.is_rescaled and _from_control(planned))
        yield f"It is to show that the effect {test.claim} the margin, which is {value}."
