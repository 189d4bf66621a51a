"""A trial's numbers as one dict of arrays, for pure functions to vary."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.planning.plan import make_plan
from ..core.planning.truth import TrialArrays
from ..core.planning.validity import validity
from ..numpy_maths.exposure import exposure_times
from ..support.checks import Floats
from .consistency import has_lasting_intercept
from .correlations import parameters_at
from .design import subcluster_count
from .outcomes import Continuous, Count, effect_variation, person_time
from .trial import Trial, input_range

MEMBERSHIP = ("size", "dropout", "churn", "size_cv")
"""The parameters that decide who is seen. A draw moves in steps with them."""


def parameters_of(trial: Trial) -> dict[str, Floats]:
    """Named as in `Trial.replace`. An option that the trial does not use is left out."""
    design, outcome = trial.design, trial.outcome
    size = design.size if np.ndim(design.size) else np.full(design.clusters, design.size)
    values = {"effect": outcome.effect, "size": np.nan_to_num(size), **trial.correlation.inputs}
    names = ["sd"] * isinstance(outcome, Continuous) + ["control_mean"] + ["dispersion"] * isinstance(outcome, Count)
    names += ["person_time"] * (person_time(outcome) != 1)
    if effect_variation(outcome)[0]:
        names += ["effect_sd"] + ["effect_correlation"] * has_lasting_intercept(trial.correlation.structure)
    values |= {name: getattr(outcome, name) for name in names}
    optional = {"ramp": outcome.ramp} | {name: getattr(design, name) for name in MEMBERSHIP[1:]}
    if not trial.correlation.structure.cohort:  # Its churn can only be 1, which says nothing new.
        del optional["churn"]
    return {name: np.array(value, float) for name, value in (values | {n: v for n, v in optional.items() if v}).items()}


def layout_parameters(trial: Trial) -> dict[str, Floats]:
    """What a pure function cannot vary."""
    design = trial.design
    subclusters = {"subclusters": np.array(design.subclusters, float)} if design.subclusters else {}
    return {"schedule": np.nan_to_num(design.schedule), **subclusters}


def generator_parameters(trial: Trial) -> dict[str, Floats]:
    """With the layout too, so that one generator can serve many designs. It has no `cac` or `iac`."""
    given = {name: value for name, value in parameters_of(trial).items() if name not in ("cac", "iac")}
    correlation = {name: np.array(value) for name, value in trial.correlation.parameters.items()}
    return given | correlation | layout_parameters(trial)


def with_parameters(trial: Trial, values: Mapping[str, Any]) -> Trial:
    """This checks them."""
    given = {name: np.asarray(value, float) for name, value in values.items()}
    if "size" in given and given["size"].ndim == 1 and not np.ptp(given["size"]):
        given["size"] = given["size"].max()
    return trial.replace(**{name: value.tolist() for name, value in given.items()})


def arrays_at(trial: Trial, values: Mapping[str, Any]) -> TrialArrays:
    """With a row for each cluster. `values` has every parameter, and may be traced."""
    design, effect = trial.design, values["effect"]
    sampling = {name: values.get(name) for name in MEMBERSHIP[1:]}
    plan = make_plan(design.schedule.astype(effect.dtype), values["size"] * subcluster_count(design), **sampling)
    shares = None
    if "ramp" in values:
        shares = plan.schedule * values["ramp"][np.clip(exposure_times(design.schedule), 1, len(values["ramp"])) - 1]
    variation = [values.get(name, 0) for name in ("effect_sd", "effect_correlation")]
    return TrialArrays(
        plan,
        jnp.array(list(parameters_at(trial.correlation, values).values()), effect.dtype),
        effect,
        jnp.broadcast_to(values["control_mean"], design.periods),
        values["sd"] ** 2 if "sd" in values else values.get("dispersion", jnp.ones_like(effect)),
        shares,
        jnp.array(variation, effect.dtype) if "effect_sd" in values else None,
        values.get("person_time"),
        jnp.asarray(design.subclusters, effect.dtype) if design.subclusters else None,
    )


def are_valid(trial: Trial, values: Mapping[str, Any]) -> Array:
    """What `with_parameters` checks, for values that are traced."""
    values = dict(values)
    valid = validity(trial.correlation.structure, trial.outcome.family, arrays_at(trial, values)).holds
    if values["size"].ndim == 2:
        values["size"] = jnp.where(trial.design.measured, values["size"], 1)
    in_range = (input_range(trial, name).holds(value).all() for name, value in values.items() if name != "ramp")
    with np.errstate(over="ignore"):  # A bound may be infinite in float32.
        return reduce(jnp.logical_and, in_range, valid)
