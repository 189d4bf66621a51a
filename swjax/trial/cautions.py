"""Where a predicted power needs a second look."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.formula.forecast import Forecast
from ..estimators.estimator import Estimator
from ..hypothesis_tests.wald import Test
from ..messages.errors import Caution, SwjaxError
from ..model.accuracy import ENOUGH_CLUSTERS
from ..model.truth import Parameters
from ..schedules.allocations import Allocations
from ..schedules.mean_choice import BY_STRATUM
from ..schedules.rank import contrasts_treatment
from .analysis import SMALL_SAMPLE, overridden, resolve
from .design import Design, mean_size, stratum_codes, treatments_of
from .lowering import suitable_test_for
from .planned_trial import PlannedTrial

_LOSS_WORTH_A_WARNING = 0.05
_BIAS_WORTH_A_WARNING = 0.1
"""As a share of the true value, or of the standard error if that is larger."""
_WIDENING_WORTH_A_WARNING = 1.04
"""The small-sample interval, divided by the one with equal sizes."""


def batches_of(design: Design) -> np.ndarray | None:
    """Each cluster's, if clusters start at different times and those that start together are a trial of their own."""
    starts, batch = np.unique(design.measured.argmax(axis=1), return_inverse=True)
    schedules, members = np.moveaxis(treatments_of(design).shares, 2, 0), batch == np.arange(len(starts))[:, None]
    whole = (contrasts_treatment(schedules[:, rows], design.measured[rows]).any() for rows in members)
    return batch if len(starts) > 1 and all(whole) else None


def batch_cautions(planned: PlannedTrial) -> list[Caution]:
    design = planned.trial.design
    if not planned.has_power or (batch := batches_of(design)) is None:
        return []
    present = stratum_codes(design) * (planned.analysis.trend == BY_STRATUM)
    strata = np.unique(present * design.clusters + batch, return_inverse=True)[1]
    if strata.max() == present.max():  # No stratum spans two batches.
        return []
    with suppress(SwjaxError):  # Such as an estimand that no batch can give alone.
        trial = replace(planned.trial, design=replace(design, strata=strata))
        apart = PlannedTrial(trial, overridden(planned.analysis, trend=BY_STRATUM), both_tails=planned.both_tails).power
        finding = (
            f"This schedule looks like {batch.max() + 1} batches, and its power assumes that they share their trend "
            f"in time. If each batch has its own period effects, the power is {apart:.1%}."
        )
        remedy = f"To plan that analysis, give each cluster's batch as strata=, and use trend={BY_STRATUM!r}."
        return [Caution(finding, remedy)] * (planned.power - apart > _LOSS_WORTH_A_WARNING)
    return []


def side_cautions(planned: PlannedTrial) -> list[Caution]:
    hypothesis, true = planned.hypothesis, planned.target.value
    if "effect" in planned.varied or hypothesis.distance(true) >= -1e-12 * abs(true):
        return []
    finding = (
        f"The true effect, {true:.4g}, is on the wrong side of the margin: the test is to show that the effect "
        f"{planned.planned_test.claim} {hypothesis.margin:g}. So no trial has more power than alpha."
    )
    return [Caution(finding, "Check the signs of the effect and of margin=, and the direction of alternative=.")]


def bias_cautions(planned: PlannedTrial, expected: Any, true: Any, variance: Any) -> list[Caution]:
    """For the point at which the estimate is furthest from the truth."""
    if not planned.estimates_other_value:
        return []
    expected, true, error = (np.ravel(part) for part in np.broadcast_arrays(expected, true, np.sqrt(variance)))
    opposite = (expected * true < 0) & (np.abs(expected - true) > 1e-6 * error)
    bias = np.where(opposite, np.inf, np.abs(expected - true) / np.maximum(np.abs(true), error))
    worst, mean = bias.argmax(), planned.estimator.mean
    if bias[worst] <= _BIAS_WORTH_A_WARNING:
        return []
    remedies = []
    if planned.trial.outcome.ramp and (mean.constant or mean.pool_after):
        remedies.append("estimand='average'" if mean.constant else "a later pool_after=")
    if planned.trial.outcome.ramp and mean.curve:
        remedies.append("a curve= with more degrees of freedom")
    if planned.terms.time_basis is not None and np.ptp(planned.trial.outcome.control_mean):
        remedies.append("trend='period'")
    text = (
        f"The analysis does not estimate the true effect. Its estimate tends to {expected[worst]:.3g}, where the true "
        f"{'average ' * (mean.constant and bool(planned.trial.outcome.ramp))}effect is "
        f"{true[worst]:.3g}{', which has the opposite sign' * bool(opposite[worst])}. The power is that of detecting "
        "the wrong value."
    )
    return [Caution(text, f"Use {' and '.join(remedies)}." * bool(remedies))]


def analysis_cautions(planned: PlannedTrial, found: Forecast, clusters: int | None = None) -> list[Caution]:
    """Those of the estimator and of the test, for the design or for so many clusters in its proportions."""
    estimator, kinds = planned.estimator, planned.truth.kinds
    counts = np.ceil(kinds.counts * (clusters or planned.clusters) / planned.clusters).astype(int)
    cautions = design_cautions(*resolve(planned.analysis), planned.allocations(counts), kinds.first)
    if planned.working is None or planned.analysis.working == planned.trial.correlation:
        return cautions
    return cautions + estimator.wrong_model_cautions(found.error_ratio)


def design_cautions(estimator: Estimator, test: Test, allocations: Allocations, first: Any) -> list[Caution]:
    """`first` is the first cluster that each row of their terms stands for."""
    lone = [] if test.resamples else first[allocations.terms.lone_rows(allocations.counts)[1]] + 1
    return estimator.leverage_cautions(lone) + test.design_cautions(allocations)


def _has_few_unequal(design: Design) -> bool:
    totals = design.cell_sizes.sum(axis=1)
    as_if_equal = totals.sum() ** 2 / np.sum(totals**2) / (1 + design.size_cv**2)
    return bool(design.size_cv or np.ptp(design.cell_sizes[design.measured])) and as_if_equal < ENOUGH_CLUSTERS


def _size_cautions(planned: PlannedTrial) -> list[Caution]:
    """A rule that counts the clusters gives too many degrees of freedom when a few carry most of the information."""
    analysis, design, test = planned.analysis, planned.trial.design, planned.test
    if not test.counts_clusters or test.resamples or planned.estimator.trusts_model or not _has_few_unequal(design):
        return []
    if suitable_test_for(planned.trial, analysis) == "paper":
        return []

    # Without `nonnegative`, the estimate is the same as in the planned analysis.
    safer = replace(planned, analysis=overridden(analysis, **SMALL_SAMPLE | {"nonnegative": None}))

    def tested(values: Parameters) -> tuple[Test, Any]:
        """The small-sample test, and the ratio of its standard error to the true one."""
        (dofs, ratios), error = planned.sandwiches(values), safer.estimator.error
        return safer.test_for(planned.clusters, float(dofs[error.parts[0]])), error.among(ratios)

    equal = (
        {"size_cv": np.zeros(())}
        if design.size_cv
        else {"size": np.full(planned.terms.measured.shape, mean_size(design), float)}
    )
    (safe_test, ratio), (even_test, even_ratio) = tested({}), tested(equal)
    if safe_test.critical * ratio < _WIDENING_WORTH_A_WARNING * even_test.critical * even_ratio:
        return []
    power = planned.power_of(planned.forecast._replace(error_ratio=ratio), safe_test)
    finding = (
        f"With such unequal sizes, the {test.name} test{test.freedom} may reject a true null hypothesis too often."
    )
    remedy = (
        f"Analysis.small_sample() allows for the sizes: it has {safe_test.dof:.3g} degrees of freedom here, and "
        f"power {power:.1%}."
    )
    return [Caution(finding, remedy)]


def cautions(planned: PlannedTrial) -> list[Caution]:
    """Those that hold whether the power comes from the formula or from a simulation."""
    forecast = planned.forecast
    found = side_cautions(planned) + bias_cautions(planned, forecast.effect, planned.target.value, forecast.variance)
    found += analysis_cautions(planned, forecast)
    for finer in (batch_cautions, _size_cautions):
        with suppress(SwjaxError):  # A caution must not stand in the way of the answer.
            found += finer(planned)
    return found
