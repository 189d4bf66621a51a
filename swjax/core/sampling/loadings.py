"""Random effects as sums of independent normals. Unlike a root of their covariance, that is smooth at an SD of 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.families import Family
from ..model.random_terms import RandomTerms, root
from ..model.structures import ar1, period_lags
from ..planning.truth import TrialArrays, true_predictor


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
