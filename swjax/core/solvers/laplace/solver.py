"""One pass moves the coefficients, the variances and the mode together, by the average information.

The covariance at the maximum is the inverse Hessian of all the parameters, as glmer and glmmTMB print it. A variance
at its bound, and a rate that it leaves without meaning, count as known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import reciprocal
from ...means.mean_model import predictors
from ...numerics.lanes import derivatives, pad_axes, select, stored, weighted_sum
from ...numerics.linalg import diagonal, identity, masked_inverse, matvec, quadratic_form, transpose
from ..equations import ClusterInformation, observations, overall_mean
from ..iteration import MAX_ITERATIONS
from ..problem import Conclusion, Estimate, Likelihood, Problem, Solver, State, Status
from ..reml import spread_of
from ..term_steps import Before, TermRegion, term_step
from .covariance import Additive
from .working_model import ConditionalEstimate, LinearisedModel, Overdispersion, histories_of, largest_by_bundle

_VARIANCE_TOLERANCE = 1e-5
_LONGEST_STEP = 2.0
_PRIOR_INFORMATION = 3.0
_ABSURD_VARIANCE, _SUSPECT_VARIANCE = 10.0, 0.5
"""Between people, for each visit that a person has."""


class _Hessian(NamedTuple):
    """Of minus the log-likelihood, in the coefficients, the coordinates of a `Frame`, and any overdispersion."""

    times: Callable[[Array], Array]
    free: Array
    roughly_solve: Callable[[Array], Array]


def _hessian(problem: Problem, estimate: ConditionalEstimate) -> _Hessian:
    model, region, split = LinearisedModel(problem, estimate), problem.region, len(estimate.theta)
    assert isinstance(region, TermRegion)
    directions, bread, frame = None, model.information.bread, region.frame(estimate.gamma)
    free, spread, point = jnp.broadcast_to(diagonal(bread) > 0, estimate.theta.shape), None, frame.own(estimate.gamma)
    if varies := len(point) > 0:
        directions = model.directions(model.solved, frame)
        average = model.average_information(directions)[0]
        inside = region.box.inside(point) & (diagonal(average) > 0)
        free, spread = jnp.concatenate([free, inside]), masked_inverse(average * (1 + 1e-3 * identity(average)), inside)
    ends, of_k = [split, len(free)], Overdispersion(model) if model.family.overdispersed else None
    k = estimate.dispersion[None][: bool(of_k)]
    free, of_k_alone = jnp.concatenate([free, k > 0]), reciprocal(of_k.information()[0])[None] if of_k else k

    def scores(theta: Array, own: Array, k: Array, predictor: Additive) -> Array:
        moved = estimate._replace(theta=theta, gamma=frame.linear(own), predictor=predictor)
        at = LinearisedModel(problem, moved._replace(dispersion=k[0]) if of_k else moved)
        parts, gain = [weighted_sum(at.groups.weight, at.information.score)], at.gain(at.solved)
        parts += [derivatives(lambda x: gain(frame.linear(x)), own)[1]] if varies else []
        return jnp.concatenate(parts + ([Overdispersion(at).score()[None]] if of_k else []))

    slopes = jax.linearize(scores, estimate.theta, point, k, estimate.predictor)[1]

    def times(vector: Array) -> Array:
        theta, own, k = jnp.split(jnp.where(free, vector, 0), ends)
        moved = model.moved_by(theta)
        if directions is not None:
            moved += jax.tree.map(partial(_combined, own), directions)
        mode = model.response(moved) - _times(k[0], model.seen(of_k.solved.effects)) if of_k else model.response(moved)
        return jnp.where(free, -slopes(theta, own, k, mode), 0)

    def roughly_solve(vector: Array) -> Array:
        theta, own, k = jnp.split(vector, ends)
        return jnp.concatenate([matvec(bread, theta), own if spread is None else matvec(spread, own), of_k_alone * k])

    return _Hessian(times, free, roughly_solve)


def _covariance(problem: Problem, estimate: ConditionalEstimate) -> Array:
    times, free, _ = _hessian(problem, estimate)
    units = pad_axes(jnp.eye(len(free), dtype=estimate.theta.dtype), free.ndim + 1)
    matrix = jax.lax.map(lambda unit: times(jnp.broadcast_to(unit, free.shape)), units)
    return spread_of((matrix + transpose(matrix)) / 2, free)[: len(estimate.theta), : len(estimate.theta)]


def _by_conjugate_gradients(hessian: _Hessian, contrast: Array) -> Array:
    """c' H^-1 c. The information is so near H that two or three products with H are enough."""

    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=0)

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[1] > _VARIANCE_TOLERANCE * carry[0]) & (carry[4] <= len(contrast))

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        value, size, left, direction, count = carry
        pushed = hessian.times(direction)
        length = size / dot(direction, pushed)
        left -= length[None] * pushed
        solved = hessian.roughly_solve(left)
        now = dot(left, solved)
        return select(
            going(carry), (value + length * size, now, left, solved + (now / size)[None] * direction, count + 1), carry
        )

    solved = hessian.roughly_solve(contrast)
    size = dot(contrast, solved)
    start: tuple[Array, ...] = jnp.zeros_like(size), size, contrast, solved, jnp.zeros(size.shape, jnp.int32)
    return jax.lax.while_loop(lambda carry: going(carry).any(), refine, start)[0]


def laplace_variance(problem: Problem, estimate: ConditionalEstimate) -> Array:
    contrast = jnp.broadcast_to(problem.mean.contrast, estimate.theta.shape)
    if not problem.estimator.rough_curvature:  # Unlike the loop, this can be differentiated.
        return quadratic_form(_covariance(problem, estimate), contrast)
    hessian = _hessian(problem, estimate)
    padded = jnp.concatenate([contrast, jnp.zeros(hessian.free[len(contrast) :].shape, contrast.dtype)])
    return _by_conjugate_gradients(hessian, padded)


def _log_likelihood(problem: Problem, estimate: ConditionalEstimate) -> Array:
    """It leaves out the terms that depend on the outcomes alone."""
    model = LinearisedModel(problem, estimate)
    effects, covariance = estimate.predictor - model.fixed_part, model.covariance
    # At the mode, the random effects times the residuals are their quadratic form.
    form = covariance.over_people(effects.rows(k) * each.score for k, each in enumerate(model.expansions))
    return model.of_outcomes(model.family) - (form + covariance.log_determinant) / 2


def laplace_likelihood(problem: Problem, estimate: ConditionalEstimate) -> Likelihood:
    variances = problem.estimator.structure.named_variances(estimate.gamma, problem.dispersion(estimate))
    return Likelihood(
        value=_log_likelihood(problem, estimate),
        components={name: value for name, value in variances.items() if name != "residual"},
        covariance=_covariance(problem, estimate),
        dof=lambda contrast: jnp.full(contrast.shape[1:], jnp.inf, contrast.dtype),
    )


class _Memory(NamedTuple):
    variances: Before
    coefficients: Array
    """Their last step."""


def _combined(weights: Array, rows: Array) -> Array:
    return stored(jnp.sum(jnp.expand_dims(weights, range(1, 1 + rows.ndim - weights.ndim)) * rows, axis=0))


def _times(factor: Array, vector: Additive) -> Additive:
    return jax.tree.map(lambda rows: factor[None, None, None] * rows, vector)


def _damping(model: LinearisedModel, change: Array, last: Array) -> Array:
    """The share to take of a step that turns back, as it does where people's effects are large and events are rare."""
    pulled = matvec(model.information.total, last)
    along, size = (jnp.sum(each * pulled, axis=0) for each in (change, last))
    turns_back = along < -size / 2
    return jax.lax.stop_gradient(jnp.where(turns_back, size / jnp.where(turns_back, size - along, 1), 1))


class _VarianceStep(NamedTuple):
    gamma: Array
    dispersion: Array
    memory: Before
    coefficients: Array
    """What it does to them."""
    spread: Additive
    """What it does to Sigma V^-1 r."""
    mode: Additive | None = None
    """What else it does to the mode."""


def _variance_step(region: TermRegion, model: LinearisedModel, moved: Additive, before: Before) -> _VarianceStep:
    """After the fixed part has `moved`."""
    (_, _, gamma, k, predictor), of_moved = model.estimate, model.covariance.solve(moved)
    solved = jax.tree.map(jnp.subtract, model.solved, of_moved)
    gain, directions = model.gain(solved), model.directions(solved)
    curvature, falls = model.average_information(directions)
    if model.terms.decay_rates:  # Sigma is not linear in the rate.
        (_, score), (_, bending) = derivatives(lambda at: derivatives(gain, at), gamma)
        own = jnp.minimum(diagonal(bending), diagonal(curvature) / 2)[None] * identity(bending)
        curvature -= jnp.where((gamma[0] > 0)[None, None], own, bending)  # At 0, it shows which rate to try.
    else:
        score = derivatives(gain, gamma)[1]
    if not model.family.overdispersed:
        new, taken = term_step(region, gamma, -score, curvature, before, observed=False)
        spread = jax.tree.map(partial(_combined, taken), directions)
        return _VarianceStep(new, k, Before(new - gamma, -score), -_combined(taken, falls), spread)
    (region, place), of_k = region.with_overdispersion(), Overdispersion(model)
    scale, (own, k_falls) = jax.lax.stop_gradient(overall_mean(model.family, model.groups)), of_k.information()
    k_score = of_k.score(model.mode + model.seen(moved - of_moved.effects) - predictor)

    def joined(others: Array, its: Array) -> Array:
        return jnp.concatenate([others[:place], its[None], others[place:]])

    beside = of_k.beside(directions, falls) / scale[None]
    curvature = joined(jax.vmap(joined)(curvature, beside), joined(beside, own / scale**2))
    point, slope = joined(gamma, k * scale), -joined(score, k_score / scale)
    new, taken = term_step(region, point, slope, curvature, before, observed=False)
    rise, taken = taken[place] / scale, jnp.delete(taken, place, axis=0)
    return _VarianceStep(
        jnp.delete(new, place, axis=0),
        new[place] / scale,
        Before(new - point, slope),
        -_combined(taken, falls) - rise[None] * k_falls,
        jax.tree.map(partial(_combined, taken), directions),
        _times(-rise, model.seen(of_k.solved.effects)),
    )


def _shortened(model: LinearisedModel, move: Additive) -> Additive:
    """Under the log link, a probability must stay below 1."""
    move = jax.tree.map(lambda part: jnp.clip(part, -_LONGEST_STEP, _LONGEST_STEP), move)
    if not model.family.is_bounded:
        return move
    overshoot = largest_by_bundle(model.groups, lambda step, at: step / (-0.9 * at), move, model.estimate.predictor)
    share = jax.lax.stop_gradient(1 / jnp.maximum(overshoot, 1))
    return jax.tree.map(lambda part: part * share[:, None, None], move)


def _status(problem: Problem, state: State) -> Array:
    """With a few binary visits, the approximation has a false maximum at a huge variance between people.

    The iteration ends there, runs past it, or circles on its way.
    """
    terms, groups = problem.estimator.structure, problem.groups
    if not (terms.cohort and problem.estimator.family.binary):
        return state.status
    members, *visitors = histories_of(groups)
    by_bundle = sum((each.counts.sum(axis=(1, 2)) for each in visitors), members.counts.max(axis=2).sum(axis=1))
    people = weighted_sum(groups.bundle_weight, by_bundle)
    variance = state.estimate.gamma[terms.parameters.index("individual_sd")] * people / observations(groups)
    circles = (state.status == int(Status.NOT_CONVERGED)) & (state.iterations >= MAX_ITERATIONS)
    failed = variance > jnp.where(circles, _SUSPECT_VARIANCE, _ABSURD_VARIANCE)
    if problem.estimator.fixed is not None:
        failed &= jnp.isnan(problem.estimator.fixed[terms.parameters.index("individual_sd")])
    return jnp.where(failed, int(Status.LAPLACE_FAILED), state.status)


@jax.tree_util.register_static
@dataclass(frozen=True)
class LaplaceSolver(Solver):
    mixed = conditional = True

    def start(self, problem: Problem, usual: Estimate) -> ConditionalEstimate:
        """The first mode is each cell's own mean, or each row's, shrunk towards the overall one."""
        family, groups, cohort = problem.estimator.family, problem.groups, problem.estimator.structure.cohort
        fixed_part, counts, totals = predictors(problem.mean, usual.theta), groups.counts, groups.counts * groups.mean
        if fixed_part.shape[1] == 1:
            counts, totals = (each.sum(axis=1, keepdims=True) for each in (counts, totals))
        overall = family.mean(jnp.where(counts > 0, fixed_part, 0))
        shrunk = overall + (totals - counts * overall) / (counts + _PRIOR_INFORMATION / family.variance(overall))
        layers = enumerate(histories_of(groups) if cohort else ())
        people = tuple(jnp.zeros_like(each.mean if k else each.mean[:, :, :1]) for k, each in layers)
        return ConditionalEstimate(*usual, Additive(jnp.where(counts > 0, family.link(shrunk), 0), people))

    def init(self, problem: Problem, estimate: ConditionalEstimate, root: Array | None = None) -> _Memory:
        variances = [estimate.gamma, *[estimate.dispersion[None]] * problem.estimator.family.overdispersed]
        return _Memory(Before(*[jnp.zeros_like(jnp.concatenate(variances))] * 2), jnp.zeros_like(estimate.theta))

    def step(
        self, problem: Problem, estimate: ConditionalEstimate, memory: _Memory
    ) -> tuple[ConditionalEstimate, _Memory, Array]:
        if problem.estimator.exact_stage_two:  # One Newton step from the mode has the mode's own derivatives.
            estimate = estimate._replace(predictor=LinearisedModel(problem, estimate).mode)
        model, region, (theta, _, gamma, dispersion, predictor) = (
            LinearisedModel(problem, estimate),
            problem.region,
            estimate,
        )
        assert isinstance(region, TermRegion)
        change, before, spread, shift = (
            model.information.step,
            memory.variances,
            Additive(jnp.zeros((), gamma.dtype)),
            None,
        )
        if len(before.step):
            gamma, dispersion, before, answer, spread, shift = _variance_step(
                region, model, model.moved_by(change), before
            )
            change += answer
        change, memory = change * _damping(model, change, memory.coefficients)[None], _Memory(before, change)
        moved = model.moved_by(change)
        move = model.mode + model.response(moved + spread) - predictor
        move = jax.tree.map(stored, move if shift is None else move + shift)
        dispersion = jnp.ones_like(dispersion) if shift is None else dispersion
        new = ConditionalEstimate(theta + change, gamma, gamma, dispersion, predictor + _shortened(model, move))
        of_people = (stored(jnp.abs(each)).max(axis=(1, 2), keepdims=True) for each in move.people)
        return new, memory, reduce(jnp.maximum, [jnp.abs(move.cells), jnp.abs(moved.cells), *of_people])

    def information(self, problem: Problem, estimate: ConditionalEstimate) -> ClusterInformation:
        return LinearisedModel(problem, estimate).information

    def log_likelihood(self, problem: Problem, estimate: ConditionalEstimate) -> Array:
        return _log_likelihood(problem, estimate)

    def conclude(self, problem: Problem, state: Any, information: ClusterInformation, whole: bool) -> Conclusion:
        if not whole:
            return Conclusion(laplace_variance(problem, state.estimate), _status(problem, state))
        found = laplace_likelihood(problem, state.estimate)
        return Conclusion(quadratic_form(found.covariance, problem.mean.contrast), _status(problem, state), found)
