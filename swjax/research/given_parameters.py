"""Checking the parameters and the key that a pure function is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.parameters import Parameters, where_valid, without_derivative
from ..simulation.generating.population import check_simulable
from ..support.bridge import is_traced, outside_any_trace
from ..support.errors import SwjaxError, nearest
from ..trial.correlations import input_ranges, input_value
from ..trial.trial import Trial, truth_of

_LAYOUT = {"schedule": "schedule", "subclusters": "number of subclusters"}


class Given(NamedTuple):
    trial: Trial
    """With the given values if none is traced, and otherwise with the model's own."""
    values: dict[str, Array]
    """Every parameter of that trial."""


def _shaped(name: str, value: Any, own: np.ndarray) -> Any:
    try:
        value = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise SwjaxError(f"The parameter {name} must be a number or an array, not {value!r:.60}.") from None
    if value.shape != own.shape and value.ndim:
        raise SwjaxError(
            f"The parameter {name} has the shape {own.shape} in this trial, not {value.shape}. For many values, use "
            "jax.vmap."
        )
    return value + np.zeros(own.shape, value.dtype)


def _with_parameters(trial: Trial, values: Parameters) -> Trial:
    """This checks them."""
    given = dict(values)
    if "size" in given and given["size"].ndim == 1 and not np.ptp(given["size"]):
        given["size"] = given["size"].max()
    return trial.replace(**{name: np.asarray(value).tolist() for name, value in given.items()})


def completed(trial: Trial, parameters: Parameters | None, *, whole_people: bool = False) -> Given:
    """A sweep gives its generator the layout too, which must be the trial's own."""
    if not isinstance(parameters, Mapping | None):
        raise SwjaxError(f"parameters must be a dict such as model.parameters, not {parameters!r:.60}.")
    correlation = trial.correlation
    other_terms = (
        {*correlation.parameters, "cac", "iac"} & input_ranges(correlation).keys()
    ) - correlation.inputs.keys()
    if others := other_terms.intersection(parameters or ()):
        with outside_any_trace():  # The same correlation, in the terms that are given now.
            trial = trial.replace(**{name: input_value(correlation, name) for name in others})
    own, layout = truth_of(trial).parameters, truth_of(trial).layout
    known = own | layout
    for name in sorted((parameters or {}).keys() - known.keys(), key=str):
        raise SwjaxError(
            f"{name} is not a parameter of this model.{nearest(str(name), own)} It has: {', '.join(own)}. To vary an "
            "option such as dropout, make the model from a trial that uses it."
        )
    given = {name: _shaped(name, value, known[name]) for name, value in (parameters or {}).items()}
    same_layout: Any = np.True_
    for name, value in layout.items():
        stated = given.pop(name, value)
        if is_traced(stated):
            reason = (
                f"A model has no derivative in its {_LAYOUT[name]}. Make a model for each design, and compare them."
            )
            stated = without_derivative(reason, stated)
        same = (abs(stated - value) < 1e-6).all()
        if not (is_traced(same) or same):
            raise SwjaxError(
                f"The {_LAYOUT[name]} differs from that of the model's trial. Make a model for each design."
            )
        same_layout = same_layout & same
    with outside_any_trace():
        if given and not is_traced(given):
            trial = _with_parameters(trial, given)
            own, given = truth_of(trial).parameters, {}
        if whole_people:
            check_simulable(truth_of(trial))
    values: dict[str, Any] = own | given
    values["effect"] = values["effect"] if same_layout is np.True_ else where_valid(same_layout, values["effect"])
    with outside_any_trace():  # So that what is not traced stays so.
        return Given(trial, {name: v if is_traced(v) else jnp.asarray(v, float) for name, v in values.items()})


def checked_key(key: Any) -> Array:
    """The two words that start a `Stream`."""
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise SwjaxError(
            f"key must be one random key, such as jax.random.key(0), not {key!r:.60}. For many keys, use jax.vmap."
        ) from None
