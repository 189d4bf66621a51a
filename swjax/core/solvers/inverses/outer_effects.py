"""Any structure, with any further random terms of a Gaussian outcome.

The innermost level is a structure like any other. Where there is more, each cluster has further effects u with a
covariance G, which enter its periods through a frame F. With M = F' Z' V^-1 Z F from the inner inverse, Woodbury's
formula takes (Z' V^-1 a)' F K F' (Z' V^-1 b) from each product a' V^-1 b, where K = (G^-1 + M)^-1.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...covariance.levels import Level, level_of_two, next_level
from ...covariance.random_terms import Nesting, RandomTerms
from ...covariance.structures import Structure
from ...data.cells import Cells
from ...data.groups import Groups
from ...means.families import GAUSSIAN, Family
from ...means.mean_model import MeanModel, predictors
from ...numerics.lanes import near, over_rows, stored, sum_of_products, taylor, weighted_sum
from ...numerics.linalg import congruence, matmul, matvec, transpose
from ..equations import ClusterInformation, from_matrices
from . import inverse_for
from .interface import Inverse, LocalDeviance, cell_information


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
        by_period, basis = mean._replace(time_basis=None, offset=predictors(mean, theta)), mean.time_basis
        if self.nesting.by_cluster(mean):  # The periods are then all that is needed of the design.
            by_period, basis = by_period._replace(columns=mean.columns[:, :, :, :0]), None
        (periods, columns), clusters = by_period.columns.shape[2:4], len(self.groups.weight)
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

    def _blocks(self, gamma: Array) -> Array:
        assert isinstance(self.terms, RandomTerms)
        return self.terms.cluster_blocks(self.terms.components(gamma), self.groups.lags, self.nesting.treatment)

    def _gain(self, products: _Products, gamma: Array) -> tuple[Array, Array]:
        assert isinstance(self.terms, RandomTerms)
        if self.terms.has_subclusters:
            level = next_level(products.framed, self._blocks(gamma))
            return level.gain, level.log_determinant
        parts = self.terms.components(gamma)
        first = jnp.stack([parts.cluster * (parts.rho is None), parts.covariance])
        block = jnp.stack([first, jnp.stack([parts.covariance, parts.cluster_treatment])])
        return over_rows(level_of_two, products.framed, block[None])

    def _taken(self, products: _Products, gamma: Array, centre: Level | None) -> Array:
        """p' K p for each cluster, where p is what is pulled.

        It is the maximum of (2 p - M G a - a)' G a. One Newton step from the `centre` leaves an error of the fourth
        order in that, so its derivatives need no product of two matrices.
        """
        times, pulled = partial(over_rows, matvec), products.pulled
        if centre is None:
            return jnp.sum(pulled * times(self._gain(products, gamma)[0], pulled), axis=1)
        blocks, point = self._blocks(gamma), centre.weigh(centre.average(pulled))
        point += centre.weigh(centre.average(pulled - point - times(products.framed, times(blocks, point))))
        effects = times(blocks, point)
        return sum_of_products(stored(2 * pulled - times(products.framed, effects) - point), effects, 1)

    def _of_periods(self, products: _Products, gamma: Array) -> tuple[Array, Array, Array]:
        """With subclusters: the precision of each cluster's periods, their scores, and what its log|V| gains."""
        level = next_level(products.framed, self._blocks(gamma))
        return level.means, level.weigh(level.average(products.pulled)), level.log_determinant

    def _from_periods(self, mean: MeanModel, means: Array, scores: Array) -> ClusterInformation:
        return cell_information(mean, means, partial(over_rows, matvec, means), scores, self.groups.weight)

    def _information(self, mean: MeanModel, products: _Products, gamma: Array) -> ClusterInformation:
        if shared := self.nesting.by_cluster(mean):
            return self._from_periods(shared, *self._of_periods(products, gamma)[:2])
        gain, cross = self._gain(products, gamma)[0], products.cross
        score = products.score - over_rows(matvec, cross, over_rows(matvec, gain, products.pulled))
        return from_matrices(products.own - over_rows(congruence, cross, gain), score, self.groups.weight)

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        values = self._inner_values(parameters)
        if not self._outer_names:
            return self._inner(values).information(family, mean, theta, self._level(values)[1])
        return self._information(mean, self._products(mean, theta, values), parameters)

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

        level = next_level(products(centre).framed, self._blocks(at)) if self.terms.has_subclusters else None

        def found(gamma: Array) -> _Products:
            return products(self._inner_values(gamma))

        if shared := self.nesting.by_cluster(mean):  # One expansion then serves both functions.
            order = 1 + (exact or bool(self.terms.decay_rates))
            periods = taylor(lambda gamma: self._of_periods(found(gamma), gamma), at, order)

        def scalars(gamma: Array) -> tuple[Array, ...]:
            log_determinant, form = within(self._inner_values(gamma))
            growth = periods(gamma)[2] if shared else self._gain(found(gamma), gamma)[1]
            taken = self._taken(found(gamma), gamma, level)
            return log_determinant + weighted_sum(weight, growth), form - weighted_sum(weight, taken)

        def information(gamma: Array) -> ClusterInformation:
            if shared:
                return self._from_periods(shared, *periods(gamma)[:2])
            return self._information(mean, found(gamma), gamma)

        return LocalDeviance(scalars, information)
