"""Checking the parameters and the key that a pure function is given."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..simulation.generating.population import check_simulable
from ..support.bridge import is_traced, outside_any_trace
from ..support.errors import SwjaxError, nearest
from ..trial.correlations import input_ranges, input_value
from ..trial.parameters import are_valid, layout_parameters, parameters_of, with_parameters
from ..trial.trial import Trial

_LAYOUT = {"schedule": "schedule", "subclusters": "number of subclusters"}

Parameters = Mapping[str, Any]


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
    own, layout = parameters_of(trial), layout_parameters(trial)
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
            trial = with_parameters(trial, given)
            own, given = parameters_of(trial), {}
        if whole_people:
            check_simulable(trial)
    values: dict[str, Any] = own | given
    values["effect"] = values["effect"] if same_layout is np.True_ else where_valid(same_layout, values["effect"])
    with outside_any_trace():  # So that what is not traced stays so.
        return Given(trial, {name: v if is_traced(v) else jnp.asarray(v, float) for name, v in values.items()})


def can_be_drawn(trial: Trial, values: Parameters) -> Array:
    """What `with_parameters` and `check_simulable` check, for values that are traced."""
    whole = "size_cv" in values or jnp.all(values["size"] % 1 == 0)
    return are_valid(trial, values) & whole & (values.get("dispersion", 1) >= 1)


def where_valid(valid: Any, value: Any, inputs: Any = ()) -> Array:
    """Elsewhere the value is NaN, and so is its derivative, even in those `inputs` on which it has ceased to depend."""
    factor = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return sum(((factor - 1) * jnp.nansum(each) for each in jax.tree.leaves(inputs)), value * factor)


def checked_key(key: Any) -> Array:
    """The two words that start a `Stream`."""
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise SwjaxError(
            f"key must be one random key, such as jax.random.key(0), not {key!r:.60}. For many keys, use jax.vmap."
        ) from None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(reason: str, values: Any) -> Any:
    """The values themselves. To differentiate them is an error."""
    return values


@without_derivative.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise SwjaxError(reason)
