"""Power without counting, for a Gaussian outcome.

The error g of the GLS estimate under the true covariance is normal, and independent of the GLS residuals. An estimate
of swjax's is g plus a function of those residuals, and so is free of g once g is taken off. Its standard error and its
degrees of freedom depend on the residuals alone. So the chance of a rejection, given the residuals, is a normal tail.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.levels import next_level
from ..covariance.random_terms import Nesting, RandomTerms
from ..covariance.structures import Structure
from ..formula.truth import TrialArrays, effect_covariance
from ..inference.wald import Hypothesis
from ..means.families import GAUSSIAN
from ..means.mean_model import MeanModel
from ..numerics.lanes import STATIC, over_rows, pad_axes
from ..numerics.linalg import congruence, matvec, transpose
from ..solvers.equations import from_matrices
from ..solvers.inverses import past_for
from ..solvers.problem import Equations
from ..solvers.replicates import Fitter
from ..solvers.tuned import CohortStatistics, gls_weights


class Noise(NamedTuple):
    error: Array
    """g."""
    sd: Array
    """Its standard deviation, for the replicate's own members."""

    def rejection_chance(self, hypothesis: Hypothesis, effect: Any, half_width: Any, normal_cdf: Any) -> Any:
        """`half_width` is the standard error times the critical value. It takes NumPy and JAX arrays alike."""
        distance = effect - self.error - hypothesis.margin
        sides = (hypothesis.side,) if hypothesis.side else (1, -1)
        return sum(normal_cdf((side * distance - half_width) / self.sd) for side in sides)


def standard_truth(structure: Structure, trial: TrialArrays) -> tuple[Array, Array | None]:
    """The `correlation` and the `extra` of a `Smoother`, with a row for each row of the plan."""
    extra = None if trial.effect_variation is None else effect_covariance(structure, trial)
    return structure.standardised(trial.correlation, trial.dispersion), extra


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smoother:
    """The truth, for an outcome of variance 1, and the analysis's mean model. There are no lanes here."""

    structure: Structure = field(metadata=STATIC)
    correlation: Any
    extra: Any
    """(I, T, T): what a varying effect adds to the shared block, or None."""
    means: Any
    """(I, T)."""
    design: Any
    """X, (I, T, p)."""
    contrast: Any

    def noise(self, data: Any, working: Structure, draw: Callable[[Structure], Any]) -> Noise:
        """`draw(structure)` gives the same trials as `data`, with the sums that another structure needs."""
        same_sums = past_for(self.structure, one_scale=True) is past_for(working, one_scale=True)
        same_sums &= self.structure.has_subclusters == working.has_subclusters
        cells, by_period = data if same_sums else draw(self.structure), jnp.zeros_like(self.means[0])
        mean = MeanModel(self.design[:, None, :, :0], by_period, None, self.means[:, None])
        problem = Fitter(Equations(self.structure, GAUSSIAN, None), mean, {}, nesting=Nesting(self.means)).problem(
            cells
        )  # type: ignore[arg-type]
        parameters, noise = self.correlation, jnp.ones((), self.correlation.dtype)
        if isinstance(terms := self.structure, RandomTerms):  # Their inverse takes ratios to the residual variance.
            noise = 1 - terms.of_sds(parameters).under_control
            parameters = jnp.concatenate([parameters[: terms.variances] ** 2 / noise, parameters[terms.variances :]])
        precision, _, _, score, weight, _ = problem.information(by_period[:, None], parameters[:, None])
        precision, score = precision / noise, score / noise
        if self.extra is not None:
            precision = next_level(precision, self.extra[..., None]).means
            score -= over_rows(matvec, precision, over_rows(matvec, self.extra[..., None], score))
        columns, contrast = over_rows(transpose, self.design[..., None]), self.contrast[:, None]
        fit = from_matrices(over_rows(congruence, columns, precision), over_rows(matvec, columns, score), weight)
        error, variance = (jnp.sum(contrast * part, axis=0) for part in (fit.step, matvec(fit.bread, contrast)))
        return Noise(error, jnp.broadcast_to(jnp.sqrt(variance), error.shape))


class TunedSmoother(NamedTuple):
    """The same on the tuned path, where g is a fixed weighted sum of the clusters' means."""

    correlation: Any
    effect: Any

    def noise(self, data: CohortStatistics, working: Structure, draw: Any) -> Noise:
        weights, variance = gls_weights(data, pad_axes(self.correlation, data.size.ndim))
        error = jnp.sum(weights * data.means, axis=(0, 1)) - self.effect
        return Noise(error, jnp.broadcast_to(jnp.sqrt(variance), error.shape))
