"""The random part of a mixed model, as a list of terms.

A fit's parameters, `gamma`, are in the order of their names. They are the variances, in units of the residual's, and
the covariance of a cluster's effect with its intercept. So the model is linear in all of them but rho.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..means.mean_model import MeanModel
from ..numerics.lanes import pad_axes, stored
from .structures import Blocks, Extent, ScalarState, Structure, ar1, period_lags

RANDOM_EFFECTS = "random_effects"
TERMS = {
    "cluster": "cluster_sd",
    "cluster_period": "cluster_period_sd",
    "subcluster": "subcluster_sd",
    "subcluster_period": "subcluster_period_sd",
    "individual": "individual_sd",
    "treatment": "effect_sd",
}
"""Each term, and the name of its SD."""
CORRELATED = "correlated_treatment"
PARAMETERS = (*TERMS.values(), "effect_correlation", "rho")
_STARTS = {"individual_sd": 0.3, "effect_correlation": 0.0, "rho": 0.6}
_USUAL_START = 0.05


class Nesting(NamedTuple):
    """What the terms need to know of a trial, beyond its groups."""

    treatment: Array | None = None
    """(I, T)."""
    subcluster: Array | None = None
    """(B,): each bundle's subcluster. Like the next, it has no lanes."""
    parent: Array | None = None
    """Each subcluster's cluster, in order: (J,), or (I, K) if every cluster has K with the same columns."""

    def by_cluster(self, mean: MeanModel) -> MeanModel | None:
        """With the columns of each cluster, if its subclusters share them, as they do in a simulation."""
        shared = self.parent is not None and self.parent.ndim == 2 and mean.columns.shape[1] == 1
        return mean._replace(columns=mean.columns[:: len(mean.columns) // len(self.parent)]) if shared else None  # type: ignore[arg-type]

    def per_subcluster(self, per_cluster: Array) -> Array:
        assert self.parent is not None
        if self.parent.ndim == 1:
            return per_cluster[self.parent]
        rest = per_cluster.shape[1:]
        return jnp.broadcast_to(per_cluster[:, None], (*self.parent.shape, *rest)).reshape(-1, *rest)

    def sum_by_cluster(self, per_subcluster: Array, clusters: int) -> Array:
        if self.parent is None:
            return per_subcluster
        rest = per_subcluster.shape[1:]
        values = jnp.broadcast_to(per_subcluster, (self.parent.size, *rest))
        if self.parent.ndim == 1:
            return jax.ops.segment_sum(values, self.parent, clusters, indices_are_sorted=True)
        return stored(stored(values).reshape(*self.parent.shape, *rest).sum(axis=1))


class Components(NamedTuple):
    """Variances, in the order of `PARAMETERS`. A term that a model lacks has 0."""

    cluster: Array
    cluster_period: Array
    subcluster: Array
    subcluster_period: Array
    individual: Array
    cluster_treatment: Array
    covariance: Array
    rho: Array | None

    @property
    def under_control(self) -> Array:
        """The variance of all the random effects of an untreated person."""
        return self.cluster + self.cluster_period + self.subcluster + self.subcluster_period + self.individual

    def cluster_block(self, lags: Array) -> Array:
        """The covariance of an untreated cluster's effects in its periods, (T, T)."""
        return _block(self.cluster, self.cluster_period, self.rho, lags)

    def subcluster_block(self, lags: Array) -> Array:
        return _block(self.subcluster, self.subcluster_period, None, lags)

    def treatment_blocks(self, treatment: Array) -> Array:
        """What the treatment adds to each cluster's block, (I, T, T)."""
        return effect_blocks(self.cluster_treatment, self.covariance, treatment)

    def under(self, treatment: Array) -> Array:
        """The variance of all the random effects of a person, for each entry of `treatment`."""
        own, shared, control = (
            jnp.expand_dims(part, range(treatment.ndim - part.ndim))
            for part in (self.cluster_treatment, self.covariance, self.under_control)
        )
        return control + treatment * (treatment * own + 2 * shared)


def effect_blocks(variance: Array, covariance: Array, treatment: Array) -> Array:
    """Of an effect with this variance between clusters, and this covariance with their intercepts."""
    rows, columns = treatment[:, :, None], treatment[:, None]
    return variance[None, None, None] * rows * columns + covariance[None, None, None] * (rows + columns)


def _block(lasting: Array, period: Array, rho: Array | None, lags: Array) -> Array:
    lasts = lasting[None, None] if rho is None else lasting[None, None] * ar1(rho, lags)
    return lasts + jnp.where(lags == 0, period[None, None], 0)


def root(variance: Array) -> Array:
    """The square root, with a slope of 0 at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


class RandomTerms(Structure):
    """As the truth, its parameters are SDs, and its `blocks` are those of a continuous outcome of variance 1.

    They leave out what the people of a subcluster share.
    """

    __slots__ = ()

    @property
    def in_sds(self) -> bool:
        return True

    def without(self, names: Iterable[str]) -> "RandomTerms":
        return random_terms(set(self.parameters).difference(names))

    @property
    def variances(self) -> int:
        """How many of the parameters are variances. They come first."""
        return len(self.parameters) - self.has("effect_correlation", "rho")

    @property
    def terms(self) -> tuple[str, ...]:
        """As `random=` names them."""
        names = {"treatment": CORRELATED} if self.has("effect_correlation") else {}
        return tuple(names.get(term, term) for term, name in TERMS.items() if self.has(name))

    def components(self, gamma: Array) -> Components:
        values, zero = dict(zip(self.parameters, gamma, strict=True)), jnp.zeros(gamma.shape[1:], gamma.dtype)
        return Components._make([*(values.get(name, zero) for name in PARAMETERS[:-1]), values.get("rho")])

    def of_sds(self, sds: Array) -> Components:
        """For the truth, whose treatment effect belongs to the outcome."""
        return self.components(jnp.concatenate([sds[: self.variances] ** 2, sds[self.variances :]]))

    def reported(self, gamma: Array, dispersion: Array) -> Array:
        """The SDs, and any correlation or decay rate. A correlation with an effect of variance 0 is given as 0."""
        sds, last = root(gamma[: self.variances]), gamma[self.variances :]
        if self.has("effect_correlation"):
            product = (sds[0] * sds[-1])[None]
            last = jnp.clip(last / jnp.where(product > 0, product, jnp.inf), -1, 1)
        return jnp.concatenate([sds * jnp.sqrt(dispersion)[None], last])

    def named_variances(self, gamma: Array, dispersion: Array) -> dict[str, Array]:
        names = dict(zip(PARAMETERS, Components._fields, strict=True))
        names |= {"effect_correlation": "cluster_treatment_correlation", "rho": "cluster_decay"}
        values = [*(gamma[: self.variances] * dispersion[None]), *self.reported(gamma, dispersion)[self.variances :]]
        return {names[name]: value for name, value in zip(self.parameters, values, strict=True)} | {
            "residual": dispersion
        }

    def standardised(self, values: Array, dispersion: Array) -> Array:
        sds, rates = values[: self.variances] * jax.lax.rsqrt(dispersion)[None], values[self.variances :]
        return jnp.concatenate([sds, jnp.broadcast_to(rates, (len(rates), *sds.shape[1:]))])

    def innermost(self, gamma: Array) -> tuple[Structure, Array]:
        """Those of the subclusters, or else of an untreated cluster."""
        parts = self.components(gamma)
        if self.has_subclusters:
            values = [parts.subcluster, parts.subcluster_period, parts.individual]
        else:
            values = [parts.cluster, parts.cluster_period, parts.individual] + (
                [] if parts.rho is None else [parts.rho]
            )
        return level_structure(self.cohort, len(values) > 3), jnp.stack(values)

    def cluster_blocks(self, parts: Components, lags: Array, treatment: Array | None) -> Array:
        """The covariance of each cluster's own effects in its periods. One row may stand for all."""
        block = parts.cluster_block(lags)[None]
        return block + parts.treatment_blocks(treatment) if self.has("effect_sd") and treatment is not None else block

    def __str__(self) -> str:
        words = [term.replace("_", "-").replace("correlated-", "correlated ") for term in self.terms]
        decaying = ["decaying cluster", *words[1:]] if self.decay_rates else words
        return f"random effects ({', '.join(decaying) or 'none'})"


class _TrueBlocks(NamedTuple):
    names: tuple[str, ...]

    def __call__(self, sds: Array, lags: Array) -> Blocks:
        parts = random_terms(self.names).of_sds(sds)
        return Blocks(_block(parts.individual, 1 - parts.under_control, None, lags), parts.cluster_block(lags))


class _TrueMargins(NamedTuple):
    names: tuple[str, ...]

    def __call__(self, sds: Array, lags: Array, extent: Extent) -> list[Array]:
        return [1 - random_terms(self.names).of_sds(sds).under_control]


@cache
def _in_order(names: tuple[str, ...]) -> RandomTerms:
    start = tuple(_STARTS.get(name, _USUAL_START) for name in names)
    functions: Any = _TrueBlocks(names), _TrueMargins(names)
    return RandomTerms(
        RANDOM_EFFECTS, names, functions[0], functions[1], start, "individual_sd" in names, int("rho" in names)
    )


def random_terms(names: Iterable[str]) -> RandomTerms:
    """With these of the `PARAMETERS`."""
    return _in_order(tuple(sorted(set(names), key=PARAMETERS.index)))


def _level_blocks(parameters: Array, lags: Array) -> Blocks:
    lasting, period, individual, *rho = parameters
    own = _block(individual, jnp.ones_like(individual), None, lags)
    return Blocks(own, _block(lasting, period, rho[0] if rho else None, lags))


def _level_state(parameters: Array) -> ScalarState:
    lasting, period, _, *rho = parameters
    return ScalarState(jnp.ones_like(lasting), period, lasting, rho[0] if rho else jnp.ones_like(lasting))


def _unbounded(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    return []


@cache
def level_structure(cohort: bool, decays: bool) -> Structure:
    """People about one level of period effects, with a residual variance of 1, for the inverses of any structure."""
    names = ("lasting", "period", "individual", "rho")[: 3 + decays]
    state = None if cohort else _level_state
    return Structure("level", names, _level_blocks, _unbounded, (), cohort, int(decays), state=state)


def varying_effect_blocks(
    structure: Structure, parameters: Array, schedule: Array, sd: Array, correlation: Array
) -> Array:
    """(I, T, T): what it adds to each cluster's shared block. `sd` is in units of the outcome's SD under control.

    `correlation` is with the cluster's lasting intercept, whose variance is all that two periods share.
    """
    lasting = structure.blocks(parameters, pad_axes(period_lags(2), parameters.ndim + 1)).shared[0, 1]
    return effect_blocks(sd**2, correlation * sd * root(lasting), schedule)
