"""From a fit to its test, within JAX."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..core.sampling.steps import Results
from ..core.solvers.problem import Status
from ..core.solvers.solution import EffectFit
from ..estimators.estimator import StandardError
from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError
from ..model.truth import where_valid
from ..runtime.bridge import is_traced
from .counts import status_given_errors


class _Numbers(NamedTuple):
    effect: Array
    standard_error: Array
    dof: Array
    """Infinite for the z test. Those of the t test, where the test resamples."""
    p_value: Array
    status: Array
    """A `core.Status`."""


class Tested(_Numbers):
    """All but the status are NaN where the fit failed. It unpacks into its five numbers."""

    coefficients: Any = None
    """Those of time, of the treatment, and of any covariates."""
    covariance: Any = None
    """Theirs, by the variance that the test uses."""
    overdispersion: Any = None
    """The k of a negative binomial outcome."""
    analysis: Any = None
    """The one that gave them. A sweep takes the hypothesis and the scale of the effect from it."""

    def having(self, **others: Any) -> Self:
        vars(self).update(others)
        return self


_ARRAYS = (*Tested._fields, "coefficients", "covariance", "overdispersion")


@dataclass(frozen=True)
class _Origin:
    """All are equal, so that the results of two analyses are trees of one kind."""

    analysis: Any = field(compare=False)


def _from_arrays(origin: _Origin, arrays: Any) -> Tested:
    return Tested(*arrays[:5]).having(**dict(zip(_ARRAYS[5:], arrays[5:], strict=True)), analysis=origin.analysis)


jax.tree_util.register_pytree_with_keys(
    Tested,
    lambda found: (
        [(jax.tree_util.GetAttrKey(name), getattr(found, name)) for name in _ARRAYS],
        _Origin(found.analysis),
    ),
    _from_arrays,
)


class Decision(NamedTuple):
    """A static argument."""

    error: StandardError
    test: Test
    """With its degrees of freedom, unless it estimates them."""

    def status(self, fit: EffectFit, needed: tuple[str, ...] = ()) -> Array:
        errors = {f"se_{name}": error for name, error in fit.errors.items()}
        return status_given_errors(errors | {"status": fit.status}, needed or self.error.parts)

    def dof(self, fit: EffectFit, more_clusters: Any = 0) -> Any:
        """None stands for the normal distribution."""
        if self.test.estimates_dof:
            return fit.dof
        return self.test.dof + more_clusters if self.test.counts_clusters else self.test.dof

    def tested(self, found: Results, more_clusters: Array) -> Tested:
        """`more_clusters` is the sum of the weights, less the clusters that the test was sized for."""
        (fit, shares, *_), hypothesis = found, self.test.hypothesis
        error, dof = self.error.among(fit.errors), self.dof(fit, more_clusters)
        if shares is None:
            p_value = hypothesis.tails * self.test.tail(hypothesis.distance(fit.effect) / error, dof)
        else:
            p_value = shares[0]
        dof, status = jnp.full_like(error, jnp.inf if dof is None else dof), self.status(fit)
        status = jnp.where((status > int(Status.BOUNDARY)) | ((dof > 0) & (p_value >= 0)), status, int(Status.SINGULAR))
        usable = status <= int(Status.BOUNDARY)
        effect, error, p_value = (where_valid(usable, each) for each in (fit.effect, error, p_value))
        whole = {name: jnp.where(usable, each, jnp.nan) for name, each in fit.extras.items()}
        if usable.ndim:  # The lanes come first for a user.
            whole = {name: jnp.moveaxis(each, -1, 0) for name, each in whole.items()}
        return Tested(effect, error, jnp.where(usable, dof, jnp.nan), p_value, status).having(**whole)

    def checked_weight(self, weight: Any, clusters: int) -> Any:
        if weight is None:
            return jnp.ones(clusters)
        if self.test.resamples:
            raise SwjaxError(f"The {self.test.name} test counts each cluster once. Leave out weight=, or use a t test.")
        if jnp.shape(weight := jnp.asarray(weight) if isinstance(weight, list | tuple) else weight) != (clusters,):
            raise SwjaxError(
                f"weight must have one value for each of the {clusters} clusters, not {jnp.shape(weight)}."
            )
        if not (is_traced(weight) or all(0 <= each < float("inf") for each in weight.tolist())):
            raise SwjaxError("Each weight must be finite, and 0 or more. A weight of 0 leaves its cluster out.")
        return weight
