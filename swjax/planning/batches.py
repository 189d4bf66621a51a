"""Noticing a trial that runs in batches, and whose power leans on period effects that they share."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..estimators.mean_terms import BY_STRATUM
from ..numpy_maths.rank import contrasts_treatment
from ..support.errors import Caution, SwjaxError
from ..trial.analysis import overridden
from ..trial.design import Design, stratum_codes
from .planned_trial import PlannedTrial

_LOSS_WORTH_A_WARNING = 0.05


def batches_of(design: Design) -> np.ndarray | None:
    """Each cluster's, if clusters start at different times and those that start together are a trial of their own."""
    starts, batch = np.unique(design.measured.argmax(axis=1), return_inverse=True)
    whole = (contrasts_treatment(design.schedule[batch == k], design.measured[batch == k]) for k in range(len(starts)))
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
