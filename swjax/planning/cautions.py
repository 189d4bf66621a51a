"""Where a predicted power needs a second look."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.hypothesis_tests.wald import critical_value
from ..core.planning.forecast import Forecast
from ..numpy_maths.allocations import smallest_p_value
from ..support.errors import SwjaxError, warn
from ..trial.analysis import DEFAULT_PERMUTATIONS, overridden
from ..trial.arrays import cluster_kinds
from ..trial.design import Design, mean_size, sequence_rows
from ..trial.wording import randomised_difference_notes
from .identification import essential_cluster
from .planned_trial import PlannedTrial

_BIAS_WORTH_A_WARNING = 0.1
"""As a share of the true value, or of the standard error if that is larger."""
_WIDENING_WORTH_A_NOTE, _WIDENING_WORTH_A_WARNING = 1.04, 1.1
"""The small-sample interval, divided by the one with equal sizes."""
_WIDTH_WORTH_A_WARNING = 0.8
"""The planned interval, divided by the small-sample one."""
_POWER_WORTH_A_WARNING = 0.5
"""A lower power already tells the user not to run this trial."""
_ENOUGH_CLUSTERS = 100
_ERROR_WORTH_A_WARNING = 0.95
_MANY_CLUSTERS = 20
"""Two sequences of this size have more allocations than a test can sample."""


class Caution(NamedTuple):
    text: str
    serious: bool = True
    """Whether it is a warning too, and not only a line of the report."""


def bias_cautions(planned: PlannedTrial, expected: Any, true: Any, variance: Any) -> list[Caution]:
    """For the point at which the estimate is furthest from the truth."""
    if not planned.estimates_other_value:
        return []
    expected, true, error = (np.ravel(part) for part in np.broadcast_arrays(expected, true, np.sqrt(variance)))
    opposite = (expected * true < 0) & (np.abs(expected - true) > 1e-6 * error)
    bias = np.where(opposite, np.inf, np.abs(expected - true) / np.maximum(np.abs(true), error))
    worst, analysis = bias.argmax(), planned.analysis
    if bias[worst] <= _BIAS_WORTH_A_WARNING:
        return []
    remedies = []
    if planned.trial.outcome.ramp and (analysis.estimand == "constant" or analysis.pool_after):
        remedies.append("estimand='average'" if analysis.estimand == "constant" else "a later pool_after=")
    if analysis.trend != "period" and np.ptp(planned.trial.outcome.control_mean):
        remedies.append("trend='period'")
    text = (
        f"The analysis does not estimate the true effect. Its estimate tends to {expected[worst]:.3g}, where the true "
        f"{'average ' * (analysis.estimand == 'constant' and bool(planned.trial.outcome.ramp))}effect is "
        f"{true[worst]:.3g}{', which has the opposite sign' * bool(opposite[worst])}. The power is that of detecting "
        f"the wrong value. Use {' and '.join(remedies)}."
    )
    return [Caution(text)]


def least_p_value(planned: PlannedTrial, clusters: int | None = None) -> float:
    """The smallest p-value that the randomisation test can give, with so many clusters in the same proportions."""
    design = planned.trial.design
    sequences = sequence_rows(design).which[cluster_kinds(design).first]
    counts = np.bincount(sequences, cluster_kinds(design).counts if planned.counts is None else planned.counts)
    counts = np.ceil(counts * (clusters or planned.clusters) / planned.clusters)
    permutations = planned.analysis.permutations or DEFAULT_PERMUTATIONS
    if np.sort(counts)[-2] >= _MANY_CLUSTERS or counts.sum() > max(permutations, 10_000):
        return 1 / (permutations + 1)
    return smallest_p_value(np.repeat(np.arange(len(counts), dtype=np.int32), counts.astype(int)), permutations)


def allocation_cautions(planned: PlannedTrial, clusters: int | None = None) -> list[Caution]:
    analysis, design = planned.analysis, planned.trial.design
    if analysis.test != "randomisation":
        return []
    if (least := least_p_value(planned, clusters)) > analysis.alpha:
        sampled = least == 1 / ((analysis.permutations or DEFAULT_PERMUTATIONS) + 1)
        text = (
            f"The randomisation test has too few allocations to reach alpha = {analysis.alpha:g}: its smallest "
            f"p-value is {least:.3g}. So its true power is 0, whatever the formula gives. "
            f"{'Raise permutations=' if sampled else 'Add clusters'}, or use the t test."
        )
        return [Caution(text)]
    inexact = "The measured periods differ between sequences, so the randomisation test is not exact."
    notes = [] if (design.measured == design.measured[0]).all() else [Caution(inexact, serious=False)]
    return notes + [Caution(text) for text in randomised_difference_notes(planned.terms)]


def model_based_cautions(planned: PlannedTrial, found: Forecast) -> list[Caution]:
    """For the point at which the model-based error is furthest below the true one."""
    analysis = planned.analysis
    if (
        analysis.variance != "mb"
        or planned.forecast_options.working is None
        or analysis.working == planned.trial.correlation
    ):
        return []
    if analysis.method != "reml":
        text = (
            "If the working correlation or the model for the mean is wrong, the model-based variance of a GEE is not "
            "valid, and the test may reject a true null hypothesis too often. This power is that of a sandwich "
            "variance. Use variance='bc1', or simulate the analysis."
        )
        return [Caution(text)]
    if found.error_ratio is None or (ratio := np.min(found.error_ratio)) > _ERROR_WORTH_A_WARNING:
        return []
    text = (
        f"The model-based standard error is only {ratio:.0%} of the true one, because the model is wrong. The test "
        "rejects a true null hypothesis too often, and this power is inflated. Use variance='bc1'."
    )
    return [Caution(text)]


def _leverage_cautions(planned: PlannedTrial) -> list[Caution]:
    analysis = planned.analysis
    if analysis.variance == "mb" or analysis.test == "randomisation" or (lone := essential_cluster(planned)) is None:
        return []
    text = (
        f"The effect cannot be estimated without cluster {lone + 1}. A sandwich variance misses that cluster's "
        "variation, so the test rejects a true null hypothesis too often. Give its sequence another cluster."
    )
    return [Caution(text, serious=False)]


def _has_few_unequal_clusters(design: Design) -> bool:
    totals = design.cell_sizes.sum(axis=1)
    as_if_equal = totals.sum() ** 2 / np.sum(totals**2) / (1 + design.size_cv**2)
    return bool(design.size_cv or np.ptp(design.cell_sizes[design.measured])) and as_if_equal < _ENOUGH_CLUSTERS


def _size_cautions(planned: PlannedTrial) -> list[Caution]:
    """A rule that counts the clusters gives too many degrees of freedom when a few carry most of the information."""
    analysis, design, test = planned.analysis, planned.trial.design, planned.test
    counted = analysis.test == "t" and test.rule and not planned.forecast_options.estimates_dof
    mixed_model = analysis.method == "reml" and analysis.variance == "mb"
    if not counted or mixed_model or not _has_few_unequal_clusters(design):
        return []

    def half_width(found: Forecast) -> float:
        """Of the interval, in true standard errors."""
        critical = test.critical if found.dof is None else critical_value(analysis.alpha, found.dof)
        return float(critical * (1 if found.error_ratio is None else found.error_ratio))

    # Without `nonnegative`, the estimate is the same as in the planned analysis.
    safer = replace(planned, analysis=overridden(analysis, variance="average", dof="satterthwaite"))
    plan = safer.inputs.trial.plan
    equal = {"size_cv": np.zeros(())} if design.size_cv else {"size": mean_size(design) * (plan.size > 0) * 1.0}
    try:
        needed = half_width(safer.forecast)
        widening = needed / half_width(safer.forecast_for(safer.inputs.with_plan(**equal)))
    except SwjaxError:  # A caution must not stand in the way of the answer.
        return []
    if widening < _WIDENING_WORTH_A_NOTE:
        return []
    text = (
        f"With such unequal sizes, the t test on {test.rule} = {test.dof} degrees of freedom may reject a true null "
        f"hypothesis too often. Analysis.small_sample() allows for the sizes: it has {safer.test.dof:.3g} degrees of "
        f"freedom here, and power {safer.prediction.power:.1%}."
    )
    too_narrow = half_width(planned.forecast) < _WIDTH_WORTH_A_WARNING * needed
    promising = planned.prediction.power > _POWER_WORTH_A_WARNING
    return [Caution(text, serious=too_narrow and promising and widening > _WIDENING_WORTH_A_WARNING)]


def cautions(planned: PlannedTrial, *, sizes: bool = True) -> list[Caution]:
    found = planned.forecast
    return [
        *bias_cautions(planned, found.effect, planned.true_share * planned.trial.outcome.effect, found.variance),
        *allocation_cautions(planned),
        *model_based_cautions(planned, found),
        *_leverage_cautions(planned),
        *(_size_cautions(planned) if sizes else []),
    ]


def warn_of(found: list[Caution]) -> list[Caution]:
    for caution in found:
        if caution.serious:
            warn(caution.text)
    return found
