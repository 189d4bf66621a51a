"""A trial, lowered: its named parameters, and the arrays that the core takes. They may be traced, and have lanes."""

import hashlib
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..core.covariance.random_terms import RandomTerms, random_terms
from ..core.covariance.structures import Structure
from ..core.formula.plan import Plan
from ..core.formula.truth import TrialArrays, Validity, validity
from ..core.means.families import Family
from ..core.numerics.lanes import STATIC
from ..messages.errors import Floats, Range, SwjaxError
from ..runtime.bridge import is_traced, numpy_kernel
from ..runtime.padding import padded
from ..schedules.allocations import Space
from ..schedules.mean_choice import MeanChoice
from ..schedules.terms import MeanTerms
from ..schedules.treatments import DistinctRows, Treatments, distinct_rows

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
_UNUSED = {"dropout": 0, "churn": 0, "size_cv": 0, "subclusters": None, "ramp": None, "person_time": 1}
"""The values at which these options change nothing."""
_validity = numpy_kernel(validity, static=2, work="small")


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
        plan = Plan(rows.shares.max(axis=2), size, rows.weight, rows.measured.argmax(axis=1), *sampling)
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
            values.get("overdispersion"),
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


@dataclass(frozen=True, eq=False)
class Truth:
    """Two are equal if they hold the same numbers, so it serves as a static argument and as a key."""

    structure: Structure
    family: Family
    treatments: Treatments
    strata: Any
    """(I,): each cluster's, from 0 in order of first appearance. None without strata."""
    values: dict[str, Any]
    """Named as in `Trial.replace`. `truth[name]` gives one, also of an option that is not in use."""
    ranges: Mapping[str, Range]
    title: str = ""
    """For messages."""
    space: Space | None = None

    def __getitem__(self, name: str) -> Any:
        return self.values[name] if name in self.values else _UNUSED.get(name, 0)

    @cached_property
    def _key(self) -> Hashable:
        arrays = {"schedules": self.treatments.schedules, "strata": self.strata, **self.values}
        arrays["space"] = self.space and self.space.allowed
        numbers = {name: np.ascontiguousarray(each, float) for name, each in arrays.items()}
        digests = ((name, np.shape(arrays[name]), hashlib.sha256(each.data).digest()) for name, each in numbers.items())
        return self.structure, self.family, self.treatments.names, *digests

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Truth) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def at(self, values: Parameters) -> "Truth":
        """This does not check them."""
        return replace(self, values=laid_over(self.structure, self.values, values))

    @property
    def measured(self) -> NDArray[np.bool_]:
        return self.treatments.measured

    @property
    def schedule(self) -> Floats:
        """The most of any treatment, with 0 where a cell is not measured. A cluster's own effect follows it."""
        return self.treatments.shares.max(axis=2)

    @property
    def clusters(self) -> int:
        return len(self.measured)

    @property
    def periods(self) -> int:
        return self.measured.shape[1]

    @property
    def cell_sizes(self) -> Floats:
        """Over all subclusters, and before any dropout."""
        return self.treatments.by_cell(self["size"]) * (self["subclusters"] or 1)

    @property
    def mean_size(self) -> float:
        return self.treatments.mean_of(self["size"])

    @property
    def effects(self) -> Floats:
        """One for each treatment."""
        return np.ravel(self["effect"])

    @property
    def correlation(self) -> dict[str, Any]:
        """The structure's own parameters."""
        values = without_autocorrelations(self.values)
        return {name: values[name] for name in self.structure.parameters}

    @property
    def dispersion(self) -> float:
        """What multiplies the family's variance function."""
        return self["sd"] ** 2 if self.family.continuous else self.values.get("dispersion", 1.0)

    def dispersion_at(self, means: Any) -> Any:
        """The same, with the factor 1 + k mu of a negative binomial count."""
        return self.dispersion * (1 + self["overdispersion"] * means)

    @property
    def unit(self) -> float:
        """What simulated outcomes are measured in."""
        return self["sd"] if self.family.continuous else 1.0

    @property
    def has_own_dispersion(self) -> bool:
        """Whether the outcome's variance is not the one that its mean gives, so that a GEE must estimate it."""
        mixed_poisson = self.family.counts and self.structure.in_sds and not self.family.overdispersed
        return self.family.continuous or self.dispersion != 1 or mixed_poisson

    def random_terms(self, varied: Collection[str] = ()) -> RandomTerms:
        """Those of a truth with random effects, with any of the treatment."""
        varies = bool(self["effect_sd"]) or "effect_sd" in varied
        linked = varies and (bool(self["effect_correlation"]) or "effect_correlation" in varied)
        return random_terms([*self.structure.parameters, *["effect_sd"] * varies, *["effect_correlation"] * linked])

    @cached_property
    def kinds(self) -> DistinctRows:
        """The rows of the plan. Their number must not depend on the sizes' values, or new values would recompile."""
        if np.ndim(self["size"]) == 0:
            return self.treatments.sequences_by(self.strata)
        each = np.arange(self.clusters)
        return DistinctRows(each, np.ones_like(each), each)

    @cached_property
    def identical(self) -> DistinctRows:
        """The clusters that share their sequence, their stratum and their sizes."""
        if np.ndim(self["size"]) == 0:
            return self.kinds
        return distinct_rows(np.column_stack([self.treatments.sequences_by(self.strata).which, self.cell_sizes]))

    def plan_counts(self, counts: Any) -> Any:
        """From a count for each set of identical clusters to one for each kind. The set's first row takes it."""
        spread = np.zeros(len(self.kinds.first), int)
        spread[self.kinds.which[self.identical.first]] = counts
        return spread

    def terms(self, mean: MeanChoice, rows: Any = slice(None)) -> MeanTerms:
        """What an analysis fits to these of its clusters."""
        return mean.terms(self.treatments.of_rows(rows), strata=None if self.strata is None else self.strata[rows])

    @property
    def parameters(self) -> dict[str, Floats]:
        """What a pure function can vary. An option that is not in use is left out."""
        unused = {name for name, value in _UNUSED.items() if self[name] == value} | {"subclusters"}
        unused |= set() if self["effect_sd"] else {"effect_sd", "effect_correlation"}
        values = self.values | ({} if np.ndim(self["size"]) else {"size": np.full(self.clusters, self["size"])})
        return {name: np.array(value, float) for name, value in values.items() if name not in unused}

    @property
    def layout(self) -> dict[str, Floats]:
        """What a pure function cannot vary."""
        subclusters = {"subclusters": np.array(self["subclusters"], float)} if self["subclusters"] else {}
        return {"schedule": self.treatments.shares if self.treatments.several else self.schedule, **subclusters}

    @property
    def generator_parameters(self) -> dict[str, Floats]:
        """With the layout too, so that one generator can serve many designs. It has no `cac` or `iac`."""
        return {
            name: np.asarray(each) for name, each in without_autocorrelations(self.parameters).items()
        } | self.layout

    def _rows(self, first: Any, counts: Any, values: Parameters) -> PlanRows:
        treatments, size = self.treatments.of_rows(first), values["size"][first]
        shaped = {
            "size": (size[:, None] if size.ndim == 1 else size) + np.zeros(self.periods),
            "effect": values["effect"] + np.zeros(len(treatments.names)),
            "control_mean": values["control_mean"] + np.zeros(self.periods),
        }
        held = {name: each for name, each in self.layout.items() if name != "schedule"}
        exposure = treatments.exposure if "ramp" in values else None
        return PlanRows(
            self.structure, treatments.shares, exposure, treatments.measured, 1.0 * counts, {**values, **shaped, **held}
        )

    @cached_property
    def rows(self) -> PlanRows:
        """One for each of the `kinds`."""
        return self._rows(*self.kinds[:2], self.parameters)

    def by_cluster(self, values: Parameters) -> PlanRows:
        """At other values of all its `parameters`, which may be traced."""
        return self._rows(np.arange(self.clusters), np.ones(self.clusters), values)

    @cached_property
    def arrays(self) -> TrialArrays:
        return self.rows.arrays

    def validity(self, structure: Structure | None = None, correlation: Any = None) -> Validity:
        """For each of the `kinds`, under its own correlation or another."""
        arrays = self.rows.padded.arrays
        arrays = arrays if structure is None else arrays._replace(correlation=correlation)
        found, count = _validity(structure or self.structure, self.family, arrays), len(self.kinds.first)
        by_row = ("means", "means_in_range", "nearest_possible")
        return found._replace(**{name: getattr(found, name)[:count] for name in by_row})

    def allows(self, values: Parameters) -> Array:
        """What a `Trial` checks, for traced values of all its `parameters`."""
        valid = validity(self.structure, self.family, self.by_cluster(values).arrays).holds
        if values["size"].ndim == 2:
            values = {**values, "size": jnp.where(self.measured, values["size"], 1)}
        in_range = (self.ranges[name].holds(value).all() for name, value in values.items() if name != "ramp")
        with np.errstate(over="ignore"):  # A bound may be infinite in float32.
            return reduce(jnp.logical_and, in_range, valid)
