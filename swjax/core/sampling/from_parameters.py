"""A population whose arrays follow a trial's parameters, which may be traced. Its rows are the clusters."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.random_terms import RandomTerms
from ..model.structures import Blocks, Structure
from ..numerics.linalg import cholesky, diagonal
from ..planning.plan import Plan, retention
from ..planning.true_moments import stated_covariance
from ..planning.truth import TrialArrays
from .loadings import at_latest, random_effect_fields
from .population import Population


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
        return replace(population, **fields, dispersion=trial.dispersion if family.counts else None)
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
