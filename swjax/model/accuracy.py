"""How far the formula's power may be from the power that a simulation would find.

The formula shifts a central t distribution, and takes the correlation to be known. A noncentral t with the
error's own mean and degrees of freedom removes the first approximation. The rest is allowed for on the probit scale, by
constants that were fitted to simulations. `benchmarks/formula_gaps.py` checks them on other trials.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import nctdtr, ndtr, ndtri

from ..core.covariance.structures import PROPORTIONAL_DECAY
from ..core.formula.true_moments import CARRIED_BY, information_ratio
from ..messages.errors import Caution, SwjaxError
from ..runtime.bridge import numpy_kernel
from .model import Model

_GAP_WORTH_A_SIMULATION, _GAP_WORTH_A_WARNING = 0.027, 0.06
ENOUGH_CLUSTERS = 100
_EVENTS_TOGETHER = 1.3
_DOF_PER_CLUSTER = 0.75
"""Of BC1, in a balanced design with equal sizes."""
_information_ratio = numpy_kernel(information_ratio, static=3, work="small")


class ErrorLaw(NamedTuple):
    """Of the planned standard error."""

    dof: float
    ratio: float
    """The root of its mean square, over the true error."""


def _unevenness(model: Model) -> float:
    """The coefficient of variation of the cells' sizes."""
    sizes = model.truth.cell_sizes[model.truth.measured]
    return float(np.hypot(sizes.std() / sizes.mean(), model.truth["size_cv"]))


def _error_law(model: Model) -> ErrorLaw:
    """Where the answer is plain, no kernel is compiled for it."""
    error, counts, uneven = model.estimator.error, model.truth.treatments.sequences.counts, _unevenness(model)
    regular = model.is_plain and len(model.terms.names) == 1 and max(counts) <= 1.5 * min(counts)
    if regular and model.working is None:
        as_if_equal = model.clusters / (1 + uneven**2)
        if not uneven or as_if_equal >= ENOUGH_CLUSTERS:
            return ErrorLaw(_DOF_PER_CLUSTER * as_if_equal, 1)
    dofs, ratios = model.sandwiches({})
    if error.model_based:
        return ErrorLaw(float(dofs["bc1"]), float(model.forecast.error_ratio or 1))
    return ErrorLaw(float(dofs[error.parts[0]]), float(error.among(ratios)))


def _finer_power(model: Model, law: ErrorLaw) -> float:
    shift = model.hypothesis.distance(model.expected_effect) / model.variance**0.5
    shifts = np.array([shift, -shift][: 1 + model.both_tails])
    tails = 1 - nctdtr(law.dof, shifts, model.test.critical * law.ratio)
    return float(np.where(np.isnan(tails), shifts > 0, tails).sum())  # Far out, it may not be computed.


class _Events(NamedTuple):
    change: float = 0
    """How much the treatment changes the scale of the outcome."""
    failures: float = 0
    """The chance that some coefficient has none."""
    per_person: float = np.inf
    """If the analysis follows people."""


def _failures(model: Model, means: Any, rarer: Any) -> float:
    """From the mean of each kind of cluster in each period, and the mean of its rarer outcome."""
    truth, terms, family = model.truth, model.terms, model.truth.family
    first, counts, _ = truth.kinds
    sizes, columns = truth.cell_sizes[first], terms.columns > 0
    events = rarer * sizes * counts[:, None]
    expected = [events[cells].sum() for cells in (~columns.any(axis=2), *np.moveaxis(columns, 2, 0))]
    if terms.time_basis is None:
        expected += events.sum(axis=0).compressed().tolist()
    if family.is_bounded:  # One condition in one period can take a mean to its limit.
        apart = events if family.link_name == "identity" else events / rarer * (1 - means)
        apart = apart / (1 + sizes * max(truth["tau"], 0))
        arms = columns.any(axis=2) + (2 * terms.strata[:, None] if terms.departures else 0)
        totals = ((apart * (arms == arm)).sum(axis=0).compressed() for arm in np.unique(arms))
        expected += [total for by_period in totals for total in by_period if total]
    # Correlated events come together, which leaves more of the others empty.
    return float(np.exp(-np.array(expected) / _EVENTS_TOGETHER).sum())


def _events(model: Model) -> _Events:
    truth, family = model.truth, model.truth.family
    if family.continuous:
        return _Events()
    means: Any = np.ma.masked_array(truth.validity().means, ~model.terms.measured)
    change = np.ptp(np.ma.log(family.variance(means)), axis=0).max()
    change = max(change, np.abs(truth.effects).max() * (family.link_name != "identity"))
    rarer = np.minimum(means, 1 - means) if family.binary else means
    per_person = rarer.sum(axis=1).mean() if model.structure.cohort else np.inf
    return _Events(float(change), _failures(model, means, rarer), per_person)


def _linearising_errors(model: Model) -> dict[str, float]:
    """What the statistic gains, because a mixed model's formula takes the true effects of the clusters to be 0."""
    truth, target = model.truth, model.target
    if not (target.scope.clusters and target.own_scope.clusters):
        return {}
    error, effect, distance = model.variance**0.5, model.expected_effect, model.hypothesis.distance
    ratio = _information_ratio(truth.structure, truth.family, target.scope, model.formula.rows.padded.arrays)
    gains = {"the random effects are large": distance(effect) / error * (ratio**0.5 - 1)}
    # Unless some term takes it up, the effect's variation is averaged over, which moves the treated means.
    if not {"effect_sd", *CARRIED_BY["periods"]}.intersection(model.structure.parameters):
        curvature = 1 - 2 * np.mean(truth["control_mean"]) * truth.family.binary
        moved = effect + curvature * truth["effect_sd"] ** 2 / 2
        gains["the model leaves out the varying effect"] = (distance(moved) - distance(effect)) / error
    return {cause: float(gain) for cause, gain in gains.items()}


def _skewness_errors(model: Model) -> dict[str, float]:
    """The same for counts with random effects, whose means are log-normal and so have a long tail."""
    truth, scope = model.truth, model.target.scope
    if not (truth.family.counts and truth.structure.in_sds):
        return {}
    shift, k, person = (
        model.hypothesis.distance(model.expected_effect) / model.variance**0.5,
        truth["overdispersion"],
        truth["individual_sd"] ** 2,
    )
    if scope.clusters:
        return {"people's counts are very skewed": -0.05 * shift * k * person}
    tail = np.expm1(min(4 * (truth["cluster_sd"] ** 2 + truth["cluster_period_sd"] ** 2) + person, 50))
    excess = k * np.mean(truth.arrays.control_mean) * truth["person_time"]
    share = 0.12 + 0.2 * min(excess, 1)
    return {"the clusters' counts are very skewed": float(share * shift * tail / (model.clusters + tail))}


class Limit(NamedTuple):
    power: float
    cause: str
    """The largest of those that take it from the formula's."""


def power_limits(model: Model) -> tuple[Limit, Limit]:
    """The least and the most power that a simulation is expected to find."""
    law, uneven, (change, failures, per_person) = _error_law(model), _unevenness(model), _events(model)
    finer, predicted = ndtri(np.clip([_finer_power(model, law), model.power], 1e-9, 1 - 1e-9))
    # Equal cohorts under proportional decay have equal weights, whatever the estimate of tau.
    as_if_known = model.structure is PROPORTIONAL_DECAY and model.working is None and not uneven
    few = ((0.15 if as_if_known else 0.5) + 0.5 * model.estimator.error.model_based) / law.dof
    counted = not (model.test.estimates_dof or as_if_known)
    ups = {
        "few clusters carry the information": few + 0.06 * uneven + counted * (0.025 + 0.08 * uneven),
        "the effect is large": change * (0.05 * change + 0.3 * uneven),
    }
    downs = {"the sizes are left to chance": 1.3 * model.truth["size_cv"] ** 2 / law.dof}
    if model.estimator.trusts_model:  # Variance components cannot fall below 0, so near it the error is too large.
        downs["few clusters carry the information"] = (0.75 + 0.7 * uneven) / law.dof
    own_ups, own_downs = model.estimator.power_allowances(law.dof, per_person)
    if model.truth.family.binary:
        own_downs |= model.estimator.breakdown(per_person, model.truth.correlation)
    ups, downs = ups | own_ups, downs | own_downs
    for cause, gain in (_linearising_errors(model) | _skewness_errors(model)).items():
        (ups if gain > 0 else downs)[cause] = abs(gain)
    most, least = ndtr(finer + sum(ups.values())), ndtr(finer - sum(downs.values())) * max(1 - failures, 0)
    ups["the standard error is uncertain or too small"] = finer - predicted
    downs |= {
        "the standard error is too large": predicted - finer,
        "events are so rare that fits can fail or lose a period": 4 * failures,
    }
    return Limit(least, max(downs, key=downs.__getitem__)), Limit(most, max(ups, key=ups.__getitem__))


def doubt_about(model: Model, tolerated: float = _GAP_WORTH_A_SIMULATION) -> str:
    """Such as "may be too low by more than 3 points, because ...", or nothing if the formula can be trusted."""
    if not model.has_power:
        return ""
    if model.test.resamples:
        return "may be too high or too low by more than 3 points, because it is the power of a t test"
    try:
        least, most = power_limits(model)
    except SwjaxError:
        return "may be too high or too low, because the distribution of the standard error could not be found"
    gaps = ("high", model.power - least.power, least), ("low", most.power - model.power, most)
    doubts = {direction: limit.cause for direction, gap, limit in gaps if gap > tolerated}
    because = " and ".join(dict.fromkeys(doubts.values()))
    return f"may be too {' or too '.join(doubts)} by more than 3 points, because {because}" * bool(doubts)


def scan_cautions(model: Model) -> list[Caution]:
    """For a verb that gives the formula's power at many points, and has no single one to simulate."""
    doubt = doubt_about(model, _GAP_WORTH_A_WARNING)
    finding = f"This power {doubt}. It is the formula's at every point."
    return [Caution(finding, "Check the points that matter with power(), which then simulates.")] * bool(doubt)
