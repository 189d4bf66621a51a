"""How far the formula's power may be from the power that a simulation would find.

The formula shifts a central t distribution, and takes the correlation to be known. A noncentral t with the
error's own mean and degrees of freedom removes the first approximation. The rest is allowed for on the probit scale, by
constants that were fitted to simulations. `benchmarks/formula_gaps.py` checks them on other trials.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import nctdtr, ndtr, ndtri

from ..core.model.structures import PROPORTIONAL_DECAY
from ..core.planning.true_moments import CARRIED_BY, information_ratio
from ..support.bridge import numpy_kernel
from ..support.errors import Caution, SwjaxError
from ..trial.arrays import cluster_kinds
from ..trial.consistency import assessment
from ..trial.outcomes import effect_variation
from .planned_trial import PlannedTrial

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


def _unevenness(planned: PlannedTrial) -> float:
    """The coefficient of variation of the cells' sizes."""
    design = planned.trial.design
    sizes = design.cell_sizes[design.measured]
    return float(np.hypot(sizes.std() / sizes.mean(), design.size_cv))


def _error_law(planned: PlannedTrial) -> ErrorLaw:
    """Where the answer is plain, no kernel is compiled for it."""
    error, counts, uneven = planned.estimator.error, planned.trial.design.clusters_per_sequence, _unevenness(planned)
    regular = planned.is_plain and planned.estimator.mean.constant and max(counts) <= 1.5 * min(counts)
    if regular and planned.forecast_options.working is None:
        as_if_equal = planned.clusters / (1 + uneven**2)
        if not uneven or as_if_equal >= ENOUGH_CLUSTERS:
            return ErrorLaw(_DOF_PER_CLUSTER * as_if_equal, 1)
    dofs, ratios = planned.errors_for(planned.inputs)
    if error.model_based:
        return ErrorLaw(float(dofs["bc1"]), float(planned.forecast.error_ratio or 1))
    return ErrorLaw(float(dofs[error.parts[0]]), float(error.among(ratios)))


def _finer_power(planned: PlannedTrial, law: ErrorLaw) -> float:
    shift = planned.hypothesis.distance(planned.expected_effect) / planned.variance**0.5
    shifts = np.array([shift, -shift][: 1 + planned.both_tails])
    tails = 1 - nctdtr(law.dof, shifts, planned.test.critical * law.ratio)
    return float(np.where(np.isnan(tails), shifts > 0, tails).sum())  # Far out, it may not be computed.


class _Events(NamedTuple):
    change: float = 0
    """How much the treatment changes the scale of the outcome."""
    failures: float = 0
    """The chance that some coefficient has none."""
    per_person: float = np.inf
    """If the analysis follows people."""


def _failures(planned: PlannedTrial, means: Any, rarer: Any) -> float:
    """From the mean of each kind of cluster in each period, and the mean of its rarer outcome."""
    trial, terms, family = planned.trial, planned.terms, planned.trial.outcome.family
    first, counts, _ = cluster_kinds(trial.design)
    sizes, columns = trial.design.cell_sizes[first], terms.columns > 0
    events = rarer * sizes * counts[:, None]
    expected = [events[cells].sum() for cells in (~columns.any(axis=2), *np.moveaxis(columns, 2, 0))]
    if terms.time_basis is None:
        expected += events.sum(axis=0).compressed().tolist()
    if family.is_bounded:  # One condition in one period can take a mean to its limit.
        apart = events if family.link_name == "identity" else events / rarer * (1 - means)
        apart = apart / (1 + sizes * max(trial.correlation.parameters.get("tau", 0), 0))
        arms = columns.any(axis=2) + (2 * terms.strata[:, None] if terms.departures else 0)
        totals = ((apart * (arms == arm)).sum(axis=0).compressed() for arm in np.unique(arms))
        expected += [total for by_period in totals for total in by_period if total]
    # Correlated events come together, which leaves more of the others empty.
    return float(np.exp(-np.array(expected) / _EVENTS_TOGETHER).sum())


def _events(planned: PlannedTrial) -> _Events:
    trial, family = planned.trial, planned.trial.outcome.family
    if family.continuous:
        return _Events()
    cells = assessment(trial.correlation.structure, family, planned.inputs.trial).means
    means: Any = np.ma.masked_array(cells, ~trial.design.measured[cluster_kinds(trial.design).first])
    change = np.ptp(np.ma.log(family.variance(means)), axis=0).max()
    change = max(change, abs(trial.outcome.effect) * (family.link_name != "identity"))
    rarer = np.minimum(means, 1 - means) if family.binary else means
    per_person = rarer.sum(axis=1).mean() if planned.structure.cohort else np.inf
    return _Events(float(change), _failures(planned, means, rarer), per_person)


def _linearising_errors(planned: PlannedTrial) -> dict[str, float]:
    """What the statistic gains, because a mixed model's formula takes the true effects of the clusters to be 0."""
    trial, truth, family = planned.trial, planned.truth, planned.trial.outcome.family
    if not (truth.scope.clusters and truth.own_scope.clusters):
        return {}
    error, effect, distance = planned.variance**0.5, planned.expected_effect, planned.hypothesis.distance
    ratio = _information_ratio(trial.correlation.structure, family, truth.scope, planned.inputs.trial)
    gains = {"the random effects are large": distance(effect) / error * (ratio**0.5 - 1)}
    # Unless some term takes it up, the effect's variation is averaged over, which moves the treated means.
    if not {"effect_sd", *CARRIED_BY["periods"]}.intersection(planned.structure.parameters):
        curvature = 1 - 2 * np.mean(trial.outcome.control_mean) * family.binary
        moved = effect + curvature * effect_variation(trial.outcome)[0] ** 2 / 2
        gains["the model leaves out the varying effect"] = (distance(moved) - distance(effect)) / error
    return {cause: float(gain) for cause, gain in gains.items()}


class Limit(NamedTuple):
    power: float
    cause: str
    """The largest of those that take it from the formula's."""


def power_limits(planned: PlannedTrial) -> tuple[Limit, Limit]:
    """The least and the most power that a simulation is expected to find."""
    design = planned.trial.design
    law, uneven, (change, failures, per_person) = _error_law(planned), _unevenness(planned), _events(planned)
    finer, predicted = ndtri(np.clip([_finer_power(planned, law), planned.power], 1e-9, 1 - 1e-9))
    # Equal cohorts under proportional decay have equal weights, whatever the estimate of tau.
    as_if_known = planned.structure is PROPORTIONAL_DECAY and planned.forecast_options.working is None and not uneven
    few = ((0.15 if as_if_known else 0.5) + 0.5 * planned.estimator.error.model_based) / law.dof
    counted = not (planned.test.estimates_dof or as_if_known)
    ups = {
        "few clusters carry the information": few + 0.06 * uneven + counted * (0.025 + 0.08 * uneven),
        "the effect is large": change * (0.05 * change + 0.3 * uneven),
    }
    downs = {"the sizes are left to chance": 1.3 * design.size_cv**2 / law.dof}
    if planned.estimator.trusts_model:  # Variance components cannot fall below 0, so near it the error is too large.
        downs["few clusters carry the information"] = (0.75 + 0.7 * uneven) / law.dof
    own_ups, own_downs = planned.estimator.power_allowances(law.dof, per_person)
    if planned.trial.outcome.family.binary:
        own_downs |= planned.estimator.breakdown(per_person, planned.trial.correlation.parameters)
    ups, downs = ups | own_ups, downs | own_downs
    for cause, gain in _linearising_errors(planned).items():
        (ups if gain > 0 else downs)[cause] = abs(gain)
    most, least = ndtr(finer + sum(ups.values())), ndtr(finer - sum(downs.values())) * max(1 - failures, 0)
    ups["the standard error is uncertain or too small"] = finer - predicted
    downs |= {
        "the standard error is too large": predicted - finer,
        "events are so rare that fits can fail or lose a period": 4 * failures,
    }
    return Limit(least, max(downs, key=downs.__getitem__)), Limit(most, max(ups, key=ups.__getitem__))


def doubt_about(planned: PlannedTrial, tolerated: float = _GAP_WORTH_A_SIMULATION) -> str:
    """Such as "may be too low by more than 3 points, because ...", or nothing if the formula can be trusted."""
    if not planned.has_power:
        return ""
    if planned.test.resamples:
        return "may be too high or too low by more than 3 points, because it is the power of a t test"
    try:
        least, most = power_limits(planned)
    except SwjaxError:
        return "may be too high or too low, because the distribution of the standard error could not be found"
    gaps = ("high", planned.power - least.power, least), ("low", most.power - planned.power, most)
    doubts = {direction: limit.cause for direction, gap, limit in gaps if gap > tolerated}
    because = " and ".join(dict.fromkeys(doubts.values()))
    return f"may be too {' or too '.join(doubts)} by more than 3 points, because {because}" * bool(doubts)


def scan_cautions(planned: PlannedTrial) -> list[Caution]:
    """For a verb that gives the formula's power at many points, and has no single one to simulate."""
    doubt = doubt_about(planned, _GAP_WORTH_A_WARNING)
    finding = f"This power {doubt}. It is the formula's at every point."
    return [Caution(finding, "Check the points that matter with power(), which then simulates.")] * bool(doubt)
