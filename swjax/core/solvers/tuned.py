"""The tuned path: Gaussian outcomes, complete cohorts, proportional decay.

It solves the same equations as the general engine without a matrix. F^-1 is tridiagonal, so every quadratic form
in it is a mix of three sums, and a cluster's leverage is a scalar plus rank one. Periods are the first axis.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.region import Region
from ..covariance.structures import PROPORTIONAL_DECAY, Extent, Structure, period_lags
from ..numerics.lanes import elementwise_slope, floating, pad_axes, select, stored
from ..numerics.linalg import inner, matmul, transpose
from .inverses.innovations import mean_precision
from .iteration import MAX_ITERATIONS, default_tolerance, judge
from .leverage import unit_leverage_tolerance
from .problem import Status
from .sandwich import DEFAULT_ZETA, MODEL_BASED, VARIANCES, chosen, fay_graubard_scale, low_rank_moments
from .solution import EffectFit

_Flags = Mapping[str, ArrayLike]


class LagSums(NamedTuple):
    """The sums of a_t b_t over all periods and over the inner ones, and of a_t b_t+1 + a_t+1 b_t."""

    every: Array
    inner: Array
    adjacent: Array


class CohortStatistics(NamedTuple):
    """All that a fit needs. Clusters of size 0 are padding, and so are rows of zeros after `periods`."""

    schedule: Array
    """(T, I)."""
    size: Array
    """(I,)."""
    means: Array
    """(T, I)."""
    periods: Array
    within: LagSums
    """Of each person's deviations from their cluster's means, added over people."""


def total(terms: Array) -> Array:
    return stored(stored(terms).sum(axis=0))


def dot(a: Array, b: Array) -> Array:
    return stored(jnp.sum(stored(a) * stored(b), axis=0))


def _is_inner(like: Array, periods: Array) -> Array:
    period = pad_axes(jnp.arange(len(like)), like.ndim)
    return stored(((period > 0) & (period < periods - 1)).astype(like.dtype))


def three_sums(a: Array, b: Array, periods: Array) -> LagSums:
    adjacent = jnp.sum(a[:-1] * b[1:] + a[1:] * b[:-1], axis=0)
    return LagSums(jnp.sum(a * b, axis=0), jnp.sum(a * b * _is_inner(a, periods), axis=0), adjacent)


def decay_form(sums: LagSums, rho: Array) -> Array:
    """(1 - rho^2) a' F^-1 b."""
    rho = rho.reshape((1,) * (sums.every.ndim - rho.ndim) + rho.shape)
    return sums.every + rho * (rho * sums.inner - sums.adjacent)


def apply_decay_form(vectors: Array, periods: Array, rho: Array) -> Array:
    """(1 - rho^2) F^-1 v, for vectors (T, I)."""
    padded = stored(jnp.pad(stored(vectors), [(1, 1)] + [(0, 0)] * (vectors.ndim - 1)))
    rho = rho[None, None]
    return padded[1:-1] * (1 + _is_inner(vectors, periods) * rho**2) - rho * (padded[2:] + padded[:-2])


def pooled_sums(deviations: Array, periods: Array) -> LagSums:
    return jax.tree.map(total, three_sums(deviations, deviations, periods))


def cohort_statistics(outcomes: Array, schedule: ArrayLike) -> CohortStatistics:
    """Reduce complete Gaussian cohorts to what `fit_cohorts` needs.

    Args:
        outcomes: (I, N, T), for clusters, people and periods.
        schedule: (I, T), with 0 for control and 1 for treated.

    Returns:
        The cluster-period means, and three sums of the deviations from them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> core.cohort_statistics(jnp.ones((2, 22, 3)), jnp.array([[0, 1, 1], [0, 0, 1]])).size.tolist()
        [22.0, 22.0]
    """
    outcomes = floating(outcomes)
    chex.assert_rank(outcomes, 3)
    clusters, size, periods = outcomes.shape
    chex.assert_shape(jnp.asarray(schedule), (clusters, periods))
    means = outcomes.mean(axis=1, keepdims=True)
    return CohortStatistics(
        jnp.asarray(schedule, outcomes.dtype).T,
        jnp.full(clusters, size, outcomes.dtype),
        means[:, 0].T,
        jnp.asarray(periods),
        pooled_sums((outcomes - means).reshape(-1, periods).T, jnp.asarray(periods)),
    )


class EffectEstimate(NamedTuple):
    effect: Array
    effect_errors: Array
    """(5,): standard errors, in the order of `VARIANCES`."""
    correlation: Array
    status: Array


class _Centred(NamedTuple):
    """Each cluster's sums for the schedule x and the means y, both centred on their weighted means."""

    xx: LagSums
    xy: LagSums
    yy: LagSums


def _weights(size: Array, tau: Array) -> Array:
    return mean_precision(size, tau[None])


def _average(vectors: Array, weight: Array) -> Array:
    return stored(jnp.sum(vectors * stored(weight / total(weight)[None])[None], axis=1, keepdims=True))


def _centre(vectors: Array, weight: Array) -> Array:
    return vectors - _average(vectors, weight)


def _centred_sums(data: CohortStatistics, weight: Array) -> _Centred:
    x, y = _centre(data.schedule, weight), _centre(data.means, weight)
    return _Centred._make(three_sums(a, b, data.periods) for a, b in ((x, x), (x, y), (y, y)))


def gls_weights(data: CohortStatistics, correlation: Array) -> tuple[Array, Array]:
    """The means' weights in the effect's estimate at a given correlation, and its variance at a dispersion of 1."""
    tau, rho = correlation
    weight = _weights(data.size, tau)
    x = _centre(data.schedule, weight)
    lever = weight[None] * apply_decay_form(x, data.periods, rho)
    information = total(dot(x, lever))
    return stored(lever / information[None, None]), (1 - rho**2) / information


class _MeanFit(NamedTuple):
    effect: Array
    information: Array
    """(1 - rho^2) Q."""
    influence: Array
    """u_i / Q."""
    inflation: Array
    """1 / (1 - h_i), and 0 at a leverage of 1."""
    between: LagSums
    """Of N_i e_i and e~_i."""

    @property
    def inflations(self) -> dict[str, Array]:
        """What each sandwich multiplies a squared influence by."""
        return {"bc0": jnp.ones_like(self.inflation), "bc1": self.inflation, "bc2": self.inflation**2}


def _fit_mean(sums: _Centred, size: Array, weight: Array, rho: Array, adjust: ArrayLike) -> _MeanFit:
    xx, xy = stored(weight * decay_form(sums.xx, rho)), stored(weight * decay_form(sums.xy, rho))
    information = total(xx)
    effect = total(xy) / information
    influence = (xy - effect[None] * xx) * (1 / information)[None]
    others = 1 - weight * (1 / total(weight))[None]
    slack = others - xx * (1 / information)[None]
    regular = slack > unit_leverage_tolerance(slack)
    inflation = jnp.where(regular, 1 / jnp.where(regular, slack, 1), 0)
    # e~_i = (e_i + x_i u_i / (Q (1 - h_i))) / (1 - w_i / W) = (y_i - shifted_i x_i) / (1 - w_i / W).
    shifted = stored(effect[None] - jnp.where(adjust, influence * inflation, 0))
    scale = size / jnp.where(adjust, others, 1)
    between = jax.tree.map(
        lambda xx, xy, yy: stored(scale * (yy - (effect[None] + shifted) * xy + effect[None] * shifted * xx)),
        *sums,
    )
    return _MeanFit(effect, information, influence, inflation, between)


def _stage_one(data: CohortStatistics, between: LagSums, alpha: Array) -> Array:
    """alpha0 and then alpha1, each at its minimum given the other.

    The objective is within / (1 - alpha0) + sum between_i / lambda_i. With g for minus the slope of that sum, its
    minimum solves (1 - alpha0) / sqrt(within) = g^-1/2. Both sides are linear when sizes are equal, so one Newton step
    is then exact.
    """
    alpha0, alpha1 = alpha
    others, forms = jnp.maximum(data.size - 1, 0), stored(decay_form(between, alpha1))

    def of_means(at: Array) -> Array:
        return total(forms / (1 + others * at[None]))

    slope, curvature = elementwise_slope(lambda at: elementwise_slope(of_means, at)[1], alpha0)
    k, shrink = jnp.sqrt(-slope / decay_form(data.within, alpha1)), 1 / (1 + others * alpha0[None])
    step = (k * (1 - alpha0) - 1) / (k - curvature / (2 * slope))
    # between / lambda moves with alpha0 at the same rate, so within / (1 - alpha0) is outweighed k-fold.
    mixed = jax.tree.map(lambda w, b: k * w + total(b * shrink), data.within, between)
    limit = PROPORTIONAL_DECAY.decay_limit
    rho = jnp.clip(mixed.adjacent / (mixed.every + mixed.inner), -limit, limit)
    return jnp.stack([alpha0 + step, rho / (1 + jnp.sqrt(1 - rho**2))])


def _stage_two(size: Array, alpha: Array) -> Array:
    """The trace of R^-1(alpha) R(gamma) is linear in tau, so its slope in alpha0 gives tau at once."""
    alpha0, alpha1 = alpha
    others = jnp.maximum(size - 1, 0)

    def trace(at: Array) -> Any:
        """Its value at a tau of 0, and what a unit of tau adds."""
        of_mean, of_contrasts = 1 / (1 + others * at[None]), total(others) / (1 - at)
        return total(of_mean) + of_contrasts, total(others * of_mean) - of_contrasts

    constant, of_tau = elementwise_slope(trace, alpha0)[1]
    return jnp.stack([-constant / of_tau, 2 * alpha1 / (1 + alpha1**2)])


def _fay_graubard_variance(data: CohortStatistics, weight: Array, rho: Array, fit: _MeanFit, zeta: ArrayLike) -> Array:
    """BC3 scales each parameter's score by its own leverage, so it needs the period effects after all."""
    x, average = _centre(data.schedule, weight), _average(data.schedule, weight)
    share = stored(weight * (1 / fit.information)[None])
    lever = apply_decay_form(x, data.periods, rho)
    score = apply_decay_form(_centre(data.means, weight) - fit.effect[None, None] * x, data.periods, rho)
    period_scale = fay_graubard_scale((weight / total(weight)[None])[None] - share[None] * lever * average, zeta)
    effect_scale = fay_graubard_scale(share * dot(lever, data.schedule), zeta)
    influence = share * (effect_scale * dot(score, data.schedule) - dot(score, period_scale * average))
    return total(influence**2)


def _satterthwaite_dof(data: CohortStatistics, weight: Array, rho: Array, fit: _MeanFit, dof_of: _Flags) -> Array:
    """For BC0, BC1 or BC2. The low-rank part of G is m_i m_j (w_i w_j x_i' F^-1 x_j / W + q_i q_j / Q)."""
    x = stored(_centre(data.schedule, weight))
    lever = stored(apply_decay_form(x, data.periods, rho))
    own, share = weight * dot(x, lever), weight / total(weight)[None]
    scale = stored(chosen(dof_of, fit.inflations))  # m_i^2
    part = stored(own / fit.information[None])
    periods = matmul(x * stored(scale * weight * share)[None], transpose(lever))
    mixed = stored(jnp.sum(x * stored(scale * weight * part)[None], axis=1, keepdims=True))
    cross = dot(mixed, apply_decay_form(mixed, data.periods, rho))[0] * fit.information / total(weight)
    squares = inner(periods, transpose(periods)) + 2 * cross + total(scale * own * part) ** 2
    return low_rank_moments(jnp.ones_like(own), scale * own, scale * own * (share + part), squares).dof


class _State(NamedTuple):
    alpha: Array
    gamma: Array
    status: Array
    iterations: Array


def fit_tuned(
    data: CohortStatistics,
    *,
    adjust: ArrayLike = True,
    nonnegative: ArrayLike = False,
    dof_of: _Flags | None = None,
    zeta: ArrayLike = DEFAULT_ZETA,
    tolerance: ArrayLike | None = None,
) -> EffectFit:
    """`dof_of` flags BC0, BC1 or BC2. None skips the degrees of freedom."""
    periods, size = data.periods.astype(data.means.dtype), data.size
    tolerance = default_tolerance(data.means) if tolerance is None else tolerance
    region = Region(PROPORTIONAL_DECAY, period_lags(len(data.means)), Extent(size.max(axis=0), periods), nonnegative)
    equal_sizes = jnp.all((size == 0) | (size == size.max()))

    def improve(sums: _Centred, state: _State) -> _State:
        alpha, gamma, status, iterations = state
        fit = _fit_mean(sums, size, _weights(size, gamma[0]), gamma[1], adjust)
        new_alpha = region.pull_inside(_stage_one(data, fit.between, alpha))
        new_gamma = region.admit(_stage_two(size, new_alpha))
        changes = jnp.concatenate([new_alpha - alpha, new_gamma - gamma])
        new = new_alpha, new_gamma, judge(region, new_alpha, new_gamma, changes, tolerance)
        return _State._make([*select(status == int(Status.NOT_CONVERGED), new, state[:3]), iterations + 1])

    def going(state: _State) -> Array:
        return (state.status == int(Status.NOT_CONVERGED)).any() & (state.iterations < MAX_ITERATIONS)

    def recentre(carry: tuple[_Centred, _State]) -> tuple[_Centred, _State]:
        state = carry[1]
        sums = _centred_sums(data, _weights(size, state.gamma[0]))
        # With equal sizes the weights are equal whatever tau is, so one centring serves to the end.
        return sums, jax.lax.while_loop(
            lambda now: going(now) & (equal_sizes | (now.iterations == state.iterations)),
            partial(improve, sums),
            state,
        )

    zeros = jnp.zeros_like(data.means[0])
    start = _State(zeros[:2], zeros[:2], jnp.full(zeros.shape[1:], int(Status.NOT_CONVERGED), jnp.int32), jnp.int32(0))
    blank = _Centred(*[LagSums(zeros, zeros, zeros)] * 3)
    sums, (_, gamma, status, _) = jax.lax.while_loop(lambda carry: going(carry[1]), recentre, (blank, start))

    tau, rho = gamma
    fit = _fit_mean(sums, size, _weights(size, tau), rho, adjust)
    squares = data.within.every + total(fit.between.every)
    dispersion = squares / (size.sum(axis=0) * periods - periods - 1)
    variances = {
        MODEL_BASED: dispersion * (1 - rho**2) / fit.information,
        **{name: total(fit.influence**2 * inflation) for name, inflation in fit.inflations.items()},
        "bc3": _fay_graubard_variance(data, _weights(size, tau), rho, fit, zeta),
    }
    dof = jnp.full_like(tau, jnp.inf)
    if dof_of is not None:
        dof = _satterthwaite_dof(data, _weights(size, tau), rho, fit, dof_of)
    return EffectFit(fit.effect, jax.tree.map(jnp.sqrt, variances), dof, gamma, status)


class TunedFitter(NamedTuple):
    """The second step of a simulation on the tuned path. These are the options of `fit_tuned`."""

    adjust: ArrayLike
    nonnegative: ArrayLike
    dof_of: _Flags | None

    @property
    def structure(self) -> Structure:
        return PROPORTIONAL_DECAY

    def fit(self, data: CohortStatistics, lanes: int, count: None) -> EffectFit:
        return fit_tuned(data, tolerance=1e-7 if data.means.dtype == jnp.float64 else 1e-4, **self._asdict())


def fit_cohorts(
    data: CohortStatistics,
    *,
    adjust: ArrayLike = True,
    zeta: ArrayLike = DEFAULT_ZETA,
    tolerance: ArrayLike | None = None,
) -> EffectEstimate:
    """Fit complete Gaussian cohorts under proportional decay, far faster than `fit_groups` and without derivatives.

    Args:
        data: From `cohort_statistics`.
        adjust: True for MAQLS, and False for QLS.
        zeta: The cap on the leverages in BC3.
        tolerance: The size of the last step. The default is 1e-10, or 1e-4 in float32.

    Returns:
        The `effect`, its five `effect_errors` in the order of `VARIANCES`, the `correlation` and a `status`.

    Examples:
        >>> import jax
        >>> import swjax as sw
        >>> from swjax import core
        >>> schedule = sw.stepped_wedge([5, 5, 5], size=22).schedule
        >>> outcomes = jax.random.normal(jax.random.key(0), (15, 22, 4)) + schedule[:, None]
        >>> round(float(jax.jit(core.fit_cohorts)(core.cohort_statistics(outcomes, schedule)).effect))
        1
    """
    fit = fit_tuned(data, adjust=adjust, zeta=zeta, tolerance=tolerance)
    return EffectEstimate(fit.effect, jnp.stack([fit.errors[name] for name in VARIANCES]), fit.correlation, fit.status)
