"""The ICC and the autocorrelations of any fit, on the scale of the outcome.

Each is a function of the fitted parameters. Its interval joins their intervals by the method of Zou and Donner (2008),
with the correlations of the jackknife's refits. It is widened to hold the jackknife's own interval.
"""

import math
from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from ..core.covariance.random_terms import RandomTerms
from ..core.covariance.structures import Structure
from ..core.inference.wald import critical_value
from ..core.means.averaging import average_variance, conditional_predictor, covariance_of_cells, variance_of_mean
from ..core.means.families import Family
from ..core.solvers.sandwich import jackknife_errors
from ..messages.errors import SwjaxError
from ..runtime.bridge import numpy_kernel
from .correlation_intervals import DOF_PER_REFIT, correlation_intervals
from .effects import standardised
from .estimates import Estimates

_LOGISTIC_VARIANCE = math.pi**2 / 3


def _share(part: Array, whole: Array) -> Array:
    """0 where there is nothing to share."""
    return jnp.where(whole == 0, 0, part / jnp.where(whole == 0, 1, whole))


def _named(
    same_period: Array, next_period: Array, same_person: Array, structure: Structure, changes: bool
) -> dict[str, Array]:
    """From the correlations of two people in a period, of two in neighbouring periods, and of one person."""
    found = {"icc": same_period} | ({"cac": _share(next_period, same_period)} if changes else {})
    return found | ({"iac": (same_person - next_period) / (1 - same_period)} if structure.cohort else {})


def _of_correlations(structure: Structure, values: Array) -> dict[str, Array]:
    own = dict(zip(structure.parameters, values, strict=True))
    if "rho" in own:
        return {"icc": own["tau"], "cac": own["rho"]} | ({"iac": own["rho"]} if structure.cohort else {})
    between = own.get("between_period", own["tau"])
    return _named(own["tau"], between, own.get("within_individual", between), structure, len(own) > 1)


def _of_terms(terms: RandomTerms, family: Family, given: Array, values: Array) -> dict[str, Array]:
    """For untreated people in different subclusters. `given` is the residual variance, or else their mean."""
    parts = terms.of_sds(values)
    lasting = parts.cluster * (1 if parts.rho is None else parts.rho)
    same_period = parts.cluster + parts.cluster_period
    shared = jnp.stack(
        [same_period, lasting, lasting + parts.subcluster + parts.individual, parts.under_control - parts.individual]
    )

    def named(correlations: Array) -> dict[str, Array]:
        found = _named(
            correlations[0],
            correlations[1],
            correlations[2],
            terms,
            terms.cohort or terms.has("cluster_period_sd", "rho"),
        )
        return found | ({"subcluster_icc": correlations[3]} if terms.has_subclusters else {})

    if family.continuous:
        return named(shared / (parts.under_control + given))
    predictor = conditional_predictor(family, given, parts.under_control)
    variance = jnp.full((len(shared), 1), parts.under_control)
    covariances = covariance_of_cells(family, predictor + 0 * variance, variance, shared[:, None, None])[:, 0, 0]
    total = average_variance(family, predictor, variance[0, 0]) + variance_of_mean(family, predictor, variance[0, 0])
    latent = named(shared / (parts.under_control + _LOGISTIC_VARIANCE)) if family.link_name == "logit" else {}
    return named(covariances / total) | {f"latent_{name}": value for name, value in latent.items()}


def _at_points(structure: Structure, family: Family, k: Array | None, given: Array, points: Array) -> dict[str, Array]:
    at = (
        partial(_of_terms, structure, family.at(k), given)
        if isinstance(structure, RandomTerms)
        else partial(_of_correlations, structure)
    )
    return jax.vmap(lambda values: OrderedDict(at(values)))(points)


_evaluated = numpy_kernel(_at_points, static=2, work="small")


def _control_mean(estimates: Estimates) -> float:
    """Of a binary outcome, or of a count over the rows' mean person-time."""
    family = estimates.engine.estimator.family
    linked = standardised(estimates)[0].value
    return float(expit(linked) if family.binary else np.exp(linked - estimates.level))


def iccs(estimates: Estimates, alpha: float) -> pd.DataFrame:
    structure, family = estimates.structure, estimates.engine.estimator.family
    if not structure.parameters:
        raise SwjaxError("This fit assumes independence, so it has no ICC. Fit it with another correlation=.")
    own, refits = correlation_intervals(estimates, alpha), estimates.refits
    centre, count = own["estimate"].to_numpy(), len(own)
    moved = [np.where(np.eye(count), own[end], centre) for end in ("lower", "upper")]
    is_conditional_fit = structure.in_sds and not family.continuous
    given = _control_mean(estimates) if is_conditional_fit else estimates.solution.dispersion
    spread = (refits - refits.mean(axis=0)) / np.where(refits.std(axis=0) > 0, refits.std(axis=0), 1)
    together = np.where(np.eye(count), 1, spread.T @ spread / len(refits))
    rows: dict[str, list[float]] = {}
    for name, values in _evaluated(
        structure, family, estimates.solution.overdispersion, given, np.vstack([centre, *moved, refits])
    ).items():
        estimate, (below, above) = values[0], values[1 : 1 + 2 * count].reshape(2, count) - values[0]
        error, rises = float(jackknife_errors(values[1 + 2 * count :])), np.sign(above - below)
        arms = rises * np.abs([np.minimum(np.minimum(below, above), 0), np.maximum(np.maximum(below, above), 0)])
        reach = np.sqrt(np.maximum(np.einsum("ei,ij,ej->e", arms, together, arms), 0))
        if np.count_nonzero(rises) > 1:  # Otherwise the parameter's own interval holds the jackknife's.
            reach = np.maximum(reach, error * critical_value(alpha, DOF_PER_REFIT * (len(refits) - 1)))
        least = 0 if estimates.estimator.lowest(is_rate=name != "icc" and bool(structure.decay_rates)) == 0 else -1
        lower, upper = np.clip([estimate - reach[0], estimate + reach[1]], min(least, estimate), max(1, estimate))
        if name.endswith("cac") and not structure.decay_rates and not rows[name.replace("cac", "icc")][0]:
            lower, upper = least, 1  # Without any correlation, the data say nothing of how much of it lasts.
        rows[name] = [estimate, error, lower, upper]
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "standard_error", "lower", "upper"])
