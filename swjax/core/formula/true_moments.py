"""The truth as an analysis sees it: the mean on that analysis's own scale, and the covariance about it.

Under the logit link, an effect grows as more is held fixed. A GEE holds nothing fixed, and a mixed model holds its own
random effects. A mixed model sees the cluster's effects as small, and so at 0. It averages over people's effects, and
over any variation within a cluster that its own effects cannot take up.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.random_terms import Components, RandomTerms
from ..covariance.structures import Structure, period_lags
from ..means.averaging import (
    average_mean,
    average_variance,
    conditional_predictor,
    covariance_of_cells,
    likelihood_share,
    matching_variance,
)
from ..means.families import Family
from ..numerics.lanes import elementwise_slope, pad_axes
from ..numerics.linalg import identity, outer
from .cluster_means import Covariance
from .truth import TrialArrays, control_predictor, effect_covariance, is_conditional, true_components, true_predictor


class Scope(NamedTuple):
    """The random effects on which an effect is conditional."""

    clusters: bool = False
    """With those of their periods and their subclusters, but for `left_out`."""
    people: bool = False
    left_out: frozenset[str] = frozenset()
    """Kinds of variation within a cluster, from `CARRIED_BY`."""


CARRIED_BY = {
    "periods": {"cluster_period_sd", "rho", "subcluster_period_sd"},
    "subclusters": {"subcluster_sd", "subcluster_period_sd"},
    "interaction": {"subcluster_period_sd"},
}
"""The terms that vary between a cluster's periods, between its subclusters, and between both at once."""


def kinds_of_variation(parameters: Iterable[str]) -> frozenset[str]:
    return frozenset(kind for kind, terms in CARRIED_BY.items() if terms.intersection(parameters))


class OnScale(NamedTuple):
    predictor: Array
    spread: Array | None
    """The variance of an effect over which the inverse link is averaged, to give the mean of a `Covariance`."""


def _lags(trial: TrialArrays) -> Array:
    return pad_axes(period_lags(len(trial.control_mean)), trial.effect.ndim + 2)


def _matched(structure: Structure, family: Family, scope: Scope, trial: TrialArrays) -> Array:
    """The variance of the random effects that would give the stated correlations, at the trial's middle mean."""
    individual, shared = structure.blocks(trial.correlation, _lags(trial))
    periods = len(individual)
    own = jnp.sum(individual * (1 - identity(individual)), axis=(0, 1)) / max(periods * (periods - 1), 1)
    middle = family.mean(control_predictor(family, trial) + trial.effect[None] / 2).mean(axis=0)
    of_clusters = shared.mean(axis=(0, 1)) if "periods" in scope.left_out else shared[0, 0]
    correlation = of_clusters * scope.clusters + own * scope.people
    return matching_variance(family.at(trial.overdispersion), middle, correlation * trial.dispersion)[None, None]


def _left_out(parts: Components, scope: Scope, trial: TrialArrays) -> Array:
    """The variance of each kind is that of an analysis of variance of a cluster's subclusters by its periods."""
    share = 1 if trial.subclusters is None else 1 / trial.subclusters
    cluster, subcluster = parts.cluster_block(_lags(trial)), parts.subcluster_block(_lags(trial))
    lasting = subcluster.mean(axis=(0, 1))
    variances = {
        "periods": cluster[0, 0] - cluster.mean(axis=(0, 1)) + share * (subcluster[0, 0] - lasting),
        "subclusters": (1 - share) * lasting,
        "interaction": (1 - share) * (subcluster[0, 0] - lasting),
    }
    return jnp.maximum(sum(variances[kind] for kind in sorted(scope.left_out)), 0)


def _averaged_over(structure: Structure, scope: Scope, trial: TrialArrays, treatment: Array) -> Array | None:
    """The variance of the true effects that the moments are averaged over."""
    parts = true_components(structure, trial)
    if not scope.clusters:
        return parts.under(treatment)
    if scope.left_out:
        return (parts.individual + _left_out(parts, scope, trial))[None, None]
    return parts.individual[None, None] if structure.cohort else None


def information_ratio(structure: Structure, family: Family, scope: Scope, trial: TrialArrays) -> Array:
    """The mean information in an outcome, over that in a cluster whose effects are 0, as the formula takes them."""
    predictor, plan = true_predictor(family, trial), trial.plan
    spreads = (_averaged_over(structure, each, trial, plan.schedule) for each in (Scope(), scope))
    people = plan.weight[:, None] * plan.size

    def information(spread: Array | None) -> Array:
        mean = average_mean(family, predictor, spread)
        each = (
            average_variance(family, predictor, spread)
            * family.variance(mean)
            / family.at(trial.overdispersion).variance(mean)
        )
        return jnp.sum(jnp.where(people > 0, people * each, 0))

    real, assumed = map(information, spreads)
    return real / assumed


def fitted_families(structure: Structure, family: Family, scope: Scope, trial: TrialArrays) -> tuple[Family, Family]:
    """The one that standardises the outcomes, and the one that the analysis fits, given its own random effects.

    A count's effects of variance v multiply 1 + k by exp(v), if they are averaged over.
    """
    if (k := trial.overdispersion) is None:
        return family, family
    if not is_conditional(structure, family):
        held = _matched(structure, family, scope, trial)[0, 0] if any(scope) else 0
        return family.at(k), family.at(jnp.maximum((1 + k) * jnp.exp(-held) - 1, 0))
    averaged, people = (
        _averaged_over(structure, scope, trial, trial.plan.schedule),
        trial.plan.weight[:, None] * trial.plan.size,
    )
    if averaged is not None:
        variance = jnp.sum(people * averaged, axis=(0, 1)) / people.sum(axis=(0, 1))
        k = (1 + k) * jnp.exp(variance - scope.people * true_components(structure, trial).individual) - 1
    return family.at(k), family.at(k)


def noise_share(structure: Structure, family: Family, scope: Scope, trial: TrialArrays, mean: Array) -> Any:
    """Of the variance of an outcome with this mean, what counts as noise for the analysis."""
    if not (family.overdispersed and scope.people and is_conditional(structure, family)):
        return 1
    person = true_components(structure, trial).individual[None, None]
    return likelihood_share(fitted_families(structure, family, scope, trial)[1], mean, person)


def on_scale(
    structure: Structure, family: Family, scope: Scope, trial: TrialArrays, predictor: Array, treatment: Array
) -> OnScale:
    """From predictors on the truth's own scale. Both arrays are (rows, T)."""
    if not is_conditional(structure, family):
        if not any(scope):
            return OnScale(predictor, None)
        spread = _matched(structure, family, scope, trial)
        return OnScale(conditional_predictor(family, family.mean(predictor), spread), spread)
    averaged = _averaged_over(structure, scope, trial, treatment)
    if averaged is None or scope == Scope(clusters=True, people=True):
        return OnScale(predictor, averaged)
    kept = true_components(structure, trial).individual[None, None] if scope.people else None
    return OnScale(conditional_predictor(family, average_mean(family, predictor, averaged), kept), kept)


def _with_shares(structure: Structure, family: Family, scope: Scope, trial: TrialArrays, shares: Array) -> Array:
    """The predictors on another scale: under control, and then under each row of the effects' `shares`, (A, k)."""
    control, shares = control_predictor(family, trial)[None], jnp.concatenate([jnp.zeros_like(shares[:1]), shares])
    treatment = pad_axes(jnp.arange(len(shares)) > 0, shares.ndim).astype(shares.dtype)
    predictor = control + jnp.sum(shares * trial.effects[None], axis=1, keepdims=True)
    return on_scale(structure, family, scope, trial, predictor, treatment).predictor


def effects_on_scale(structure: Structure, family: Family, scope: Scope, trial: TrialArrays, shares: Array) -> Array:
    """What each row of shares of the effects is on another scale, on average over the periods."""
    found = _with_shares(structure, family, scope, trial, shares)
    return (found[1:] - found[:1]).mean(axis=1)


def overall_means(structure: Structure, family: Family, trial: TrialArrays, shares: Array, people: Array) -> Array:
    """The marginal mean under control, and with each row of shares of the effects. `people` weighs the periods."""
    means = family.mean(_with_shares(structure, family, Scope(), trial, shares))
    return means @ people / people.sum() / (1 if trial.person_time is None else trial.person_time)


def stated_covariance(structure: Structure, trial: TrialArrays) -> Covariance:
    """As the structure gives it, with any varying effect, for outcomes of variance 1."""
    parameters = structure.standardised(trial.correlation, trial.dispersion)
    individual, shared = (block[None] for block in structure.blocks(parameters, _lags(trial)))
    found = Covariance(
        individual, shared if trial.effect_variation is None else shared + effect_covariance(structure, trial)
    )
    if not structure.has_subclusters:
        return found
    assert isinstance(structure, RandomTerms)
    return found.with_subclusters(structure.of_sds(parameters).subcluster_block(_lags(trial))[None], trial.subclusters)


def _induced_covariance(structure: Structure, family: Family, scope: Scope, trial: TrialArrays) -> Covariance:
    parts, predictor, schedule = true_components(structure, trial), true_predictor(family, trial), trial.plan.schedule
    cluster = parts.cluster_block(_lags(trial))[None] + parts.treatment_blocks(schedule)
    subcluster, own = parts.subcluster_block(_lags(trial))[None], parts.individual[None, None, None]
    averaged = _averaged_over(structure, scope, trial, schedule)
    mean, slope = elementwise_slope(lambda at: average_mean(family, at, averaged), predictor)

    def induced(effects: Array, person: Array | None = None) -> Array:
        """Between two outcomes that share these effects of their cells, and perhaps their person."""
        if scope.clusters:
            linear = effects * jax.vmap(outer)(slope, slope)
            return (
                linear
                if person is None or averaged is None
                else linear + covariance_of_cells(family, predictor, averaged, person)
            )
        assert averaged is not None
        return covariance_of_cells(family, predictor, averaged, effects if person is None else effects + person)

    noise = average_variance(family.at(trial.overdispersion), predictor, averaged) * trial.dispersion[None, None]
    noise *= noise_share(structure, family, scope, trial, mean)
    individual, shared = noise[:, None] * identity(cluster[0])[None], induced(cluster)
    nearest = induced(cluster + subcluster) if structure.has_subclusters else shared
    found = Covariance(
        individual + induced(cluster + subcluster, own) - nearest if structure.cohort else individual, shared
    )
    if structure.has_subclusters:
        found = found.with_subclusters(nearest - shared, trial.subclusters)
    scale = jax.lax.rsqrt(
        fitted_families(structure, family, scope, trial)[0].variance(mean) * trial.dispersion[None, None]
    )
    return found.with_rows(lambda block: block * jax.vmap(outer)(scale, scale))


def true_covariance(structure: Structure, family: Family, scope: Scope, trial: TrialArrays) -> Covariance:
    """Of the outcomes over the root of the dispersion times `family.variance` of their mean."""
    if is_conditional(structure, family):
        return _induced_covariance(structure, family, scope, trial)
    return stated_covariance(structure, trial)
