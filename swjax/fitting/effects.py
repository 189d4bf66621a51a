"""The absolute and the relative effects of a fit, from its means with and without the treatment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from ..core.solvers.problem import Estimate, Problem
from ..messages.errors import SwjaxError
from ..trial.analysis import Analysis
from ..trial.outcomes import find_family
from .estimates import Arms, Contrast, Estimand, Estimates
from .inference import checked_contrast

EFFECTS = ("control", "treated", "difference", "ratio", "odds_ratio")
_BACK: dict[str, Any] = {"identity": lambda value: value, "log": np.exp, "logit": expit}


class Effect(NamedTuple):
    """On the scale on which its interval is symmetric."""

    found: Contrast
    scale: str

    @property
    def row(self) -> dict[str, float]:
        """On its own scale."""
        estimate, *ends = _BACK[self.scale](np.array([self.found.effect, *self.found.interval])).tolist()
        slope = {"identity": 1, "log": estimate, "logit": estimate * (1 - estimate)}[self.scale]
        return {
            "estimate": estimate,
            "standard_error": slope * self.found.standard_error,
            "lower": ends[0],
            "upper": ends[1],
        }


def _on_their_scales(problem: Problem, estimate: Estimate, arms: Arms, level: Array) -> Array:
    family = problem.estimator.family
    totals, time = arms.totals(problem, estimate)
    means = arms.mixing @ totals.sum(axis=1) / time.sum()
    control, treated = means = means + level if family.continuous else means * jnp.exp(level)
    if family.continuous:  # Its means may be 0 or negative, so their ratio may have no log.
        return jnp.stack([control, treated, treated - control, treated / control])
    logs = jnp.log(means)
    linked = logs - jnp.log1p(-means) if family.binary else logs
    return jnp.stack([*linked, treated - control, logs[1] - logs[0], linked[1] - linked[0]][: 4 + family.binary])


def standardised(estimates: Estimates) -> list[Estimand]:
    """In the order of `EFFECTS`. The means are on the scale of the family's usual link."""
    return estimates.estimands(_on_their_scales, Arms.of(estimates.terms, modified=True), estimates.level)


def effects_of(estimates: Estimates, analysis: Analysis) -> dict[str, Effect]:
    family, terms = estimates.engine.estimator.family, estimates.terms.mean
    if terms.confounded:
        raise SwjaxError(
            "Some exposure times cannot be told from the trend in time, so the data do not show the mean under "
            "control. Let them share an effect with pool_after=, or use a smooth trend=."
        )
    found, link = standardised(estimates), find_family(family.name, None).link_name
    scales = [link, link, "identity", "log", "log"]
    if family.continuous:
        ratio, slopes = found[3]
        found[3], scales[3] = (Estimand(np.log(ratio), slopes / ratio), "log") if ratio > 0 else (found[3], "identity")
    if not np.isfinite([each.value for each in found]).all():
        raise SwjaxError(
            f"Under the {family.link_name} link, the mean with or without the treatment is not one that a "
            f"{family.name} outcome can have, or is 0. Use the default link."
        )
    contrasts = (checked_contrast(estimates, each, analysis) for each in found)
    return dict(zip(EFFECTS, map(Effect, contrasts, scales), strict=False))


def effects_table(effects: Mapping[str, Effect]) -> pd.DataFrame:
    return pd.DataFrame.from_dict({name: each.row for name, each in effects.items()}, orient="index")
