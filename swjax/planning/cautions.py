"""Where a predicted power needs a second look."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import SwjaxError, warn
from ..trial.allocations import smallest_p_value
from ..trial.analysis import DEFAULT_PERMUTATIONS, SMALL_SAMPLE, overridden
from ..trial.arrays import cluster_kinds
from ..trial.design import sequence_rows
from .planned_trial import PlannedTrial

_BIAS_WORTH_A_WARNING = 0.1
"""As a share of the true value, or of the standard error if that is larger."""
_DOF_WORTH_A_NOTE = 0.75
_WIDTH_WORTH_A_WARNING = 0.8
_ERROR_WORTH_A_WARNING = 0.95
_MANY_CLUSTERS = 20
"""Two sequences of this size have more allocations than a test can sample."""


class Caution(NamedTuple):
    text: str
    serious: bool = True
    """Whether it is a warning too, and not only a line of the report."""


def bias_cautions(planned: PlannedTrial, expected: Any, true: Any, variance: Any) -> list[Caution]:
    """For the point at which the estimate is furthest from the truth."""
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
    return [] if (design.measured == design.measured[0]).all() else [Caution(inexact, serious=False)]


def _model_based_cautions(planned: PlannedTrial) -> list[Caution]:
    ratio = planned.forecast.error_ratio
    if planned.setting.variance != "mb" or ratio is None or ratio > _ERROR_WORTH_A_WARNING:
        return []
    text = (
        f"The model-based standard error is only {ratio:.0%} of the true one, because the model is wrong. The test "
        "rejects a true null hypothesis too often, and this power is inflated. Use variance='bc1'."
    )
    return [Caution(text)]


def _size_cautions(planned: PlannedTrial) -> list[Caution]:
    """I - 2 is too many degrees of freedom when a few clusters carry most of the information."""
    analysis, design = planned.analysis, planned.trial.design
    equal = not design.size_cv and not np.ptp(design.cell_sizes[design.measured])
    mixed_model = analysis.method == "reml" and analysis.variance == "mb"
    if equal or mixed_model or analysis.test != "t" or not planned.test.rule.startswith("I"):
        return []
    safer = replace(planned, analysis=overridden(analysis, **SMALL_SAMPLE | {"nonnegative": analysis.nonnegative}))
    try:
        found: Any = safer.prediction
    except SwjaxError:
        return []
    if found.test.dof >= _DOF_WORTH_A_NOTE * planned.test.dof or found.test.critical < 1.02 * planned.test.critical:  # type: ignore[operator]
        return []
    planned_width, safer_width = (each.test.critical * (each.forecast.error_ratio or 1) for each in (planned, safer))
    text = (
        f"The sizes are so unequal that {planned.test.rule} = {planned.test.dof} degrees of freedom is too many: "
        f"Satterthwaite's rule gives {found.test.dof:.3g}. This test may reject a true null hypothesis too often. "
        f"Analysis.small_sample() holds its level, and has power {found.power:.1%}."
    )
    return [Caution(text, serious=bool(planned_width < _WIDTH_WORTH_A_WARNING * safer_width))]


def cautions(planned: PlannedTrial, *, sizes: bool = True) -> list[Caution]:
    found = planned.forecast
    return [
        *bias_cautions(planned, found.effect, planned.true_share * planned.trial.outcome.effect, found.variance),
        *allocation_cautions(planned),
        *_model_based_cautions(planned),
        *(_size_cautions(planned) if sizes else []),
    ]


def warn_of(found: list[Caution]) -> list[Caution]:
    for caution in found:
        if caution.serious:
            warn(caution.text)
    return found
