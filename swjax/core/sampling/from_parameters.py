"""A population whose arrays follow a trial's parameters, which may be traced. Its rows are the clusters.

Random effects are sums of independent normals. Unlike a root of their covariance, that is smooth at an SD of 0.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..covariance.random_terms import RandomTerms, root
from ..covariance.structures import Blocks, Structure, ar1, period_lags
from ..formula.plan import Plan, retention
from ..formula.true_moments import stated_covariance
from ..formula.truth import TrialArrays, true_predictor
from ..means.families import Family
from ..numerics.linalg import cholesky, diagonal
from .population import Population


def _of_level(values: dict[str, Array], level: str, like: Array, rho: Array | None = None) -> list[Array]:
    periods, columns = like.shape[1], []
    if (lasting := values.get(f"{level}_sd")) is not None:
        columns.append(lasting * jnp.ones_like(like))
        if rho is not None:
            fresh = jnp.where(jnp.arange(periods) > 0, root(1 - rho**2), 1)
            columns[0] *= (jnp.tril(ar1(rho, period_lags(periods))) * fresh[None])[None]
    if (period := values.get(f"{level}_period_sd")) is not None:
        columns.append(period * jnp.ones_like(like) * jnp.eye(periods, dtype=like.dtype)[None])
    return columns


def _of_people(terms: RandomTerms, family: Family, parameters: Array, like: Array) -> Array:
    parts, (rows, periods, _) = terms.of_sds(parameters), like.shape
    person = parameters[terms.parameters.index("individual_sd")] if terms.cohort else jnp.zeros((), like.dtype)
    if not family.continuous:
        return jnp.broadcast_to(person, (rows, 1, 1) if terms.cohort else (rows, 1))
    noise = jnp.sqrt(1 - parts.under_control)
    if not terms.cohort:
        return jnp.broadcast_to(noise, (rows, periods))
    common = (jnp.sqrt(noise**2 + periods * person**2) - noise) / periods  # The symmetric root.
    return jnp.broadcast_to(noise * jnp.eye(periods, dtype=like.dtype) + common, (rows, periods, periods))


def random_effect_fields(terms: RandomTerms, family: Family, trial: TrialArrays) -> dict[str, Any]:
    """Those of a `Population`, for each row of the plan. A continuous outcome is in units of its SD."""
    parameters, unit = trial.correlation, jnp.ones_like(trial.effect)
    if family.continuous:
        parameters, unit = terms.standardised(trial.correlation, trial.dispersion), jax.lax.rsqrt(trial.dispersion)
        trial = trial._replace(control_mean=trial.control_mean - trial.control_mean[0])
    values, treatment = dict(zip(terms.parameters, parameters, strict=True)), trial.plan.schedule[:, :, None]
    columns, predictor = (
        _of_level(values, "cluster", treatment, values.get("rho")),
        unit * true_predictor(family, trial),
    )
    if trial.effect_variation is not None:
        sd, correlation = trial.effect_variation
        columns[0] += unit * sd * correlation * treatment  # It is 0 under decay.
        columns.append(unit * sd * root(1 - correlation**2) * treatment)
    fields = {"average": jnp.concatenate(columns, axis=2), "own": _of_people(terms, family, parameters, treatment)}
    if terms.has_subclusters:
        fields["own_subcluster"] = jnp.concatenate(_of_level(values, "subcluster", treatment), axis=2)
    return fields | ({"origin": predictor} if family.continuous else {"predictor": predictor, "origin": 0 * predictor})


def at_latest(fields: dict[str, Any], latest: Any, cohort: bool) -> dict[str, Any]:
    """A continuous outcome's fields, in which a cohort's cell that is not measured copies the last one that is."""
    rows = np.arange(len(latest))[:, None]
    return {name: values[rows, latest] for name, values in fields.items()} if cohort else fields


def true_blocks(structure: Structure, trial: TrialArrays) -> Blocks:
    """Those of each row of the plan, (I, T, T)."""
    rows, periods = trial.plan.schedule.shape
    return Blocks(
        *(jnp.broadcast_to(each, (rows, periods, periods)) for each in stated_covariance(structure, trial)[:2])
    )


def most_people(plan: Plan) -> Array:
    """In each cluster. By Chernoff's bound, a random size exceeds it with a chance below 1e-9."""
    people = plan.size.max(axis=1)
    if plan.size_cv is not None:
        people = -(-people * (1 + plan.size_cv * (6.5 + 21 * plan.size_cv)) // 1)
    return people if plan.churn is None else people + (plan.size.shape[1] - 1) * (plan.churn * people // 1 + 1)


def with_members(population: Population, plan: Plan) -> Population:
    if (each := population.subclusters) > 1:
        plan = plan._replace(size=jnp.repeat(plan.size / each, each, axis=0), entry=jnp.repeat(plan.entry, each))
    kept = None if plan.dropout is None else retention(plan.dropout, plan.entry, plan.size.shape[1])
    size = jnp.where(population.measured, plan.size, plan.size.max(axis=1, keepdims=True))
    largest = None if plan.size_cv is None else most_people(plan._replace(churn=None)).max()
    return replace(population, size=size, retention=kept, churn=plan.churn, size_cv=plan.size_cv, largest_size=largest)


def with_random_effects(population: Population, terms: RandomTerms, family: Family, trial: TrialArrays) -> Population:
    fields = random_effect_fields(terms, family, trial)
    fields = jax.tree.map(lambda rows: jnp.repeat(rows, population.subclusters, axis=0), fields)
    if not family.continuous:
        spread = {"dispersion": trial.dispersion, "overdispersion": trial.overdispersion} if family.counts else {}
        return replace(population, **fields | spread)
    return replace(population, **at_latest(fields, jax.vmap(_latest)(population.measured), terms.cohort), precise=True)


def _latest(measured: Array) -> Array:
    return jax.lax.cummax(jnp.where(measured, jnp.arange(len(measured)), measured.argmax()))


def with_gaussians(population: Population, blocks: Blocks, people: Array, cohort: bool) -> Population:
    """B + A / people is positive definite even where B is singular, so its root has a derivative everywhere."""

    def root(covariance: Array, measured: Array) -> Array:
        both = measured[:, None] & measured[None]
        return cholesky(jnp.where(both, covariance, jnp.eye(len(both), dtype=covariance.dtype)))[0][_latest(measured)]

    individual, shared = blocks
    own = jax.vmap(root)(individual, population.measured) if cohort else jnp.sqrt(jax.vmap(diagonal)(individual))
    average = jax.vmap(root)(shared + individual / people[:, None, None], population.measured)
    return replace(population, own=own, average=average, ceiling=people, precise=True)
