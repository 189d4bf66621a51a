"""A researcher's own generator and estimator, for the typical trial."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import swjax as sw
from swjax import core


def cell_table(key: Array, parameters: dict[str, Array]) -> core.CellTable:
    """Binary outcomes, with a decaying cluster effect on the scale of the logit."""
    schedule, (first, second) = parameters["schedule"], jax.random.split(key)
    lags = core.period_lags(schedule.shape[1])
    root = jnp.linalg.cholesky(5 * parameters["tau"] * parameters["rho"] ** lags)
    shared = jax.random.normal(first, schedule.shape) @ root.T
    chance = jax.nn.sigmoid(
        jax.scipy.special.logit(parameters["control_mean"]) + parameters["effect"] * schedule + shared
    )
    counts = jnp.broadcast_to(parameters["size"][:, None], schedule.shape)
    mean = jax.random.binomial(second, counts, chance) / counts
    return core.CellTable(counts, mean, counts * mean * (1 - mean), schedule)


def within_period(cells: core.CellTable) -> tuple[Array, Array, int]:
    """Least squares on the cells' empirical logits, with the uncorrected sandwich."""
    logits = jnp.log((cells.counts * cells.mean + 0.5) / (cells.counts * (1 - cells.mean) + 0.5))
    treated, outcome = (each - each.mean(axis=0) for each in (cells.treatment, logits))
    effect = jnp.sum(treated * outcome) / jnp.sum(treated**2)
    scores = jnp.sum(treated * (outcome - effect * treated), axis=1)
    return effect, jnp.linalg.norm(scores) / jnp.sum(treated**2), len(scores) - 2


def by_person(cells: core.CellTable, *, data: dict[str, jax.Array], parameters: dict[str, jax.Array]) -> sw.Result:
    """The same estimator, from the people's outcomes."""
    return sw.Result(
        *within_period(cells._replace(mean=jnp.nanmean(data["outcomes"], axis=1), treatment=parameters["schedule"]))
    )


def coefficients(model: Any, count: int, cells: core.CellTable) -> dict[str, sw.Result]:
    fit = model.fit(cells)
    return {str(k): sw.Result(fit.coefficients[~k], fit.covariance[~k, ~k] ** 0.5, fit.dof) for k in range(count)}
