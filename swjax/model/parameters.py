"""From a trial's named parameters to the arrays that the core takes. They may be NumPy's or traced, and have lanes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..core.covariance.structures import Structure
from ..core.formula.plan import Plan
from ..core.formula.truth import TrialArrays
from ..core.numerics.lanes import STATIC
from ..messages.errors import SwjaxError
from ..runtime.bridge import is_traced
from ..runtime.padding import padded

Parameters = Mapping[str, Any]
"""Named as in `Trial.replace`."""
MEMBERSHIP = ("size", "dropout", "churn", "size_cv")
"""The parameters that decide who is seen. A draw moves in steps with them."""
_AUTOCORRELATIONS = {
    "proportional_decay": {"cac": "rho", "iac": "individual_rho"},
    "block_exchangeable": {"cac": "between_period", "iac": "within_individual"},
    "exponential_decay": {"cac": "rho"},
    "nested_exchangeable": {"cac": "between_period"},
}
_FEW_ROWS, _ROWS_IN_A_STEP = 32, 4


def autocorrelations(structure: Structure) -> dict[str, str]:
    """The parameter in whose place each can be given."""
    return _AUTOCORRELATIONS.get(structure.name, {})


def laid_over(structure: Structure, own: Parameters, given: Parameters) -> dict[str, Any]:
    """An autocorrelation takes the place of the parameter that it stands for, and the other way round."""
    own, given = dict(own), dict(given)
    for name, parameter in autocorrelations(structure).items():
        if name in given and parameter in given:
            raise SwjaxError(
                f"{name} and {parameter} are two ways to give the same correlation. Give only one of them."
            )
        if name in given and parameter.endswith("rho"):
            given[parameter] = given.pop(name)
        elif name in given or parameter in given:
            own = {each: value for each, value in own.items() if each not in (name, parameter)}
    return own | given


def without_autocorrelations(values: Parameters) -> dict[str, Any]:
    """With the structure's own parameters in their place."""
    found = dict(values)
    if "cac" in found:
        found["between_period"] = found["tau"] * found.pop("cac")
    if "iac" in found:
        found["within_individual"] = found["between_period"] + found.pop("iac") * (1 - found["tau"])
    return found


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlanRows:
    """A truth as a pytree, with a row for each kind of cluster."""

    structure: Structure = field(metadata=STATIC)
    shares: Any
    """(K, T, k), as in `Treatments`."""
    exposure: Any
    """The same, or None without a ramp."""
    measured: Any
    weight: Any
    """(K,): how many clusters each row stands for."""
    values: dict[str, Any]
    """Those in use. `size` is (K, T), `effect` is (k,) and `control_mean` is (T,)."""

    def at(self, values: Parameters) -> "PlanRows":
        return replace(self, values=laid_over(self.structure, self.values, values))

    def with_rows(self, chosen: Callable[[Any], Any], weight: Any) -> "PlanRows":
        """`chosen` makes the new rows of an array."""
        shares, exposure, measured, size = jax.tree.map(
            chosen, (self.shares, self.exposure, self.measured, self.values["size"])
        )
        return PlanRows(self.structure, shares, exposure, measured, weight, self.values | {"size": size})

    @property
    def padding(self) -> NDArray[np.intp]:
        """A few copies of the last row let small plans share a compilation. Large ones take longer to run."""
        count = len(self.weight)
        spare = 0 if count > _FEW_ROWS or "size_cv" in self.values else -count % _ROWS_IN_A_STEP
        return np.minimum(np.arange(count + spare), count - 1)

    @property
    def padded(self) -> "PlanRows":
        return self.with_rows(itemgetter(self.padding), padded(self.weight, len(self.padding)))

    @property
    def arrays(self) -> TrialArrays:
        xp: Any = jnp if is_traced(self) else np
        rows = jax.tree.map(xp.asarray, self)
        values, one = without_autocorrelations(rows.values), xp.ones((1,) * (rows.weight.ndim - 1), rows.weight.dtype)

        def stacked(*names: str) -> Any:
            return xp.stack(xp.broadcast_arrays(one, *(values.get(name, 0 * one) for name in names)))[1:]

        size = xp.where(rows.measured, values["size"], 0) * values.get("subclusters", 1)
        sampling = map(values.get, MEMBERSHIP[1:])
        plan = Plan(rows.shares[:, :, 0], size, rows.weight, rows.measured.argmax(axis=1), *sampling)
        ramp = xp.take(values["ramp"], rows.exposure - 1, mode="clip") if "ramp" in values else 1
        return TrialArrays(
            plan,
            stacked(*self.structure.parameters),
            values["effect"],
            values["control_mean"],
            xp.asarray(values["sd"] ** 2 if "sd" in values else values.get("dispersion", one)),
            rows.shares * ramp,
            stacked("effect_sd", "effect_correlation") if "effect_sd" in values else None,
            values.get("person_time"),
            values.get("subclusters"),
        )


def where_valid(valid: Any, value: Any, inputs: Any = ()) -> Array:
    """Elsewhere the value is NaN, and so is its derivative, even in those `inputs` on which it has ceased to depend."""
    factor = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return sum(((factor - 1) * jnp.nansum(each) for each in jax.tree.leaves(inputs)), value * factor)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(reason: str, values: Any) -> Any:
    """The values themselves. To differentiate them is an error."""
    return values


@without_derivative.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise SwjaxError(reason)
