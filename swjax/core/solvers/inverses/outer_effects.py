"""Any structure, with any further random terms of a Gaussian outcome.

The innermost level is a structure like any other. Where there is more, each cluster has further effects u with a
covariance G, which enter its periods through a frame F. With M = F' Z' V^-1 Z F from the inner inverse, Woodbury's
formula takes (Z' V^-1 a)' F K F' (Z' V^-1 b) from each product a' V^-1 b, where K = (G^-1 + M)^-1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...covariance.levels import level_of_two, next_level
from ...covariance.random_terms import Nesting, RandomTerms
from ...covariance.structures import Structure
from ...data.cells import Cells
from ...data.groups import Groups
from ...means.families import GAUSSIAN, Family
from ...means.mean_model import MeanModel, predictors
from ...numerics.lanes import near, over_rows, taylor, weighted_sum
from ...numerics.linalg import congruence, matmul, matvec, transpose
from ..equations import ClusterInformation, from_matrices
from . import inverse_for
from .interface import Inverse, LocalDeviance


def by_subcluster(groups: Groups, nesting: Nesting) -> Groups:
    """With the subclusters, if there are any, in the place of the clusters."""
    if nesting.subcluster is None or nesting.parent is None:
        return groups
    return groups._replace(cluster=nesting.subcluster, weight=nesting.per_subcluster(groups.weight))


class _Products(NamedTuple):
    """Each cluster's, under the inner inverse, of the frame, the design and the residuals."""

    framed: Array
    """M."""
    pulled: Array
    """F' Z' V^-1 r."""
    cross: Array
    """X' V^-1 Z F."""
    own: Array
    score: Array


class OuterEffectsInverse(NamedTuple):
    terms: Structure
    data: Groups | Cells
    groups: Groups
    """The counts and means, by cluster."""
    nesting: Nesting

    @property
    def _outer_names(self) -> set[str]:
        """An intercept that does not decay joins the treatment's effect, which leaves less to the inner inverse."""
        terms, varying = self.terms, {"effect_sd", "effect_correlation"}
        if terms.has_subclusters:
            return {"cluster_sd", "cluster_period_sd", "rho", *varying}
        return (varying if terms.decay_rates else {"cluster_sd", *varying}) if terms.has("effect_sd") else set()

    def _inner_values(self, gamma: Array) -> Array:
        inner = [k for k, name in enumerate(self.terms.parameters) if name not in self._outer_names]
        return gamma[np.array(inner, int)] if self._outer_names else gamma

    def _level(self, values: Array) -> tuple[Structure, Array]:
        return self.terms.without(self._outer_names).innermost(values)

    def _inner(self, values: Array) -> Inverse:
        data = by_subcluster(self.data, self.nesting) if isinstance(self.data, Groups) else self.data
        return inverse_for(self._level(values)[0], data)

    def _products(self, mean: MeanModel, theta: Array, values: Array) -> _Products:
        (periods, columns), basis, clusters = mean.columns.shape[2:4], mean.time_basis, len(self.groups.weight)
        by_period = mean._replace(time_basis=None, offset=predictors(mean, theta))
        zeros = jnp.zeros((periods + columns, *theta.shape[1:]), theta.dtype)
        inner = self._inner(values).information(GAUSSIAN, by_period, zeros, self._level(values)[1])
        own, score = (self.nesting.sum_by_cluster(part, clusters) for part in (inner.own, inner.score[:, :, None]))

        def fitted(rows: Array) -> Array:
            return (
                rows if basis is None else jnp.concatenate([matmul(transpose(basis), rows[:periods]), rows[periods:]])
            )

        def of_cluster(own: Array, score: Array, treatment: Array) -> _Products:
            def framed(rows: Array) -> Array:
                frame = jnp.stack([jnp.ones_like(treatment), treatment])
                return rows[:periods] if self.terms.has_subclusters else matmul(frame, rows[:periods])

            across = transpose(framed(own))
            return _Products(
                framed(across), framed(score)[:, 0], fitted(across), fitted(transpose(fitted(own))), fitted(score)[:, 0]
            )

        assert self.nesting.treatment is not None
        return over_rows(of_cluster, own, score, self.nesting.treatment)

    def _gain(self, products: _Products, gamma: Array) -> tuple[Array, Array]:
        assert isinstance(self.terms, RandomTerms)
        parts = self.terms.components(gamma)
        if self.terms.has_subclusters:
            blocks = self.terms.cluster_blocks(parts, self.groups.lags, self.nesting.treatment)
            level = next_level(products.framed, blocks)
            return level.gain, level.log_determinant
        first = jnp.stack([parts.cluster * (parts.rho is None), parts.covariance])
        block = jnp.stack([first, jnp.stack([parts.covariance, parts.cluster_treatment])])
        return over_rows(level_of_two, products.framed, block[None])

    def _information(self, products: _Products, gamma: Array) -> ClusterInformation:
        gain, cross = self._gain(products, gamma)[0], products.cross
        score = products.score - over_rows(matvec, cross, over_rows(matvec, gain, products.pulled))
        return from_matrices(products.own - over_rows(congruence, cross, gain), score, self.groups.weight)

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        values = self._inner_values(parameters)
        if not self._outer_names:
            return self._inner(values).information(family, mean, theta, self._level(values)[1])
        return self._information(self._products(mean, theta, values), parameters)

    def local_deviance(self, mean: MeanModel, theta: Array, at: Array, exact: bool) -> LocalDeviance:
        """Unless it is `exact`, the outer effects miss the inner inverse's curvature, which is most of the work."""
        centre, weight = self._inner_values(at), self.groups.weight
        inner, units = self._inner(centre), by_subcluster(self.groups, self.nesting)
        shifts = jnp.zeros((len(units.weight), *theta.shape), theta.dtype)
        functions = inner.log_determinant, inner.residual_sums(GAUSSIAN, mean, theta, shifts).form
        functions = tuple(near(each, self._level(centre)[1]) for each in functions)  # type: ignore[assignment]

        def inner_scalars(values: Array) -> tuple[Array, ...]:
            return tuple(function(self._level(values)[1]) for function in functions)

        if not self._outer_names:
            return LocalDeviance(inner_scalars, lambda gamma: self.information(GAUSSIAN, mean, theta, gamma))
        products, within = (
            taylor(lambda values: self._products(mean, theta, values), centre, 1 + exact),
            taylor(inner_scalars, centre, 2),
        )

        def scalars(gamma: Array) -> tuple[Array, ...]:
            (log_determinant, form), found = (each(self._inner_values(gamma)) for each in (within, products))
            gain, growth = self._gain(found, gamma)
            taken = jnp.sum(found.pulled * over_rows(matvec, gain, found.pulled), axis=1)
            return log_determinant + weighted_sum(weight, growth), form - weighted_sum(weight, taken)

        return LocalDeviance(scalars, lambda gamma: self._information(products(self._inner_values(gamma)), gamma))
