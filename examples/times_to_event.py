"""Times to event with a frailty for each cluster, and a piecewise exponential estimator with a cluster bootstrap."""

import jax
import jax.numpy as jnp

import swjax as sw

# The trial gives the design and the true log hazard ratio. The hazard and the frailty are the study's own columns.
ROW = {"steps": "6 6 6 6", "size": 20, "correlation": "independence", "hazard": 0.5, "frailty_sd": 0.3}


def generate(key, parameters):
    """Each period recruits new people, and follows them for one unit of time. Their hazard halves after half of it."""
    of_clusters, of_people = jax.random.split(key)
    schedule = parameters["schedule"][:, None]
    frailty = parameters["frailty_sd"] * jax.random.normal(of_clusters, (len(schedule), 1, 1))
    hazard = parameters["hazard"] * jnp.exp(frailty + parameters["effect"] * schedule)
    time = jax.random.exponential(of_people, (len(schedule), 20, schedule.shape[2])) / hazard
    time = jnp.where(time < 0.5, time, 2 * time - 0.5)
    return {"time": jnp.minimum(time, 1), "event": time < 1}


def piecewise_exponential(cells, *, data, key, parameters):
    """Each period has its own hazard in each half of the follow-up. Those hazards are profiled out."""
    early, treated = data["time"] < 0.5, parameters["schedule"]
    events = jnp.stack([data["event"] & early, data["event"] & ~early]).sum(axis=2)
    at_risk = jnp.stack([jnp.minimum(data["time"], 0.5), jnp.maximum(data["time"] - 0.5, 0)]).sum(axis=2)

    def estimate(weight):
        def log_likelihood(effect):
            risk = jnp.einsum("i,hit->ht", weight, at_risk * jnp.exp(effect * treated))
            return jnp.sum(weight[:, None] * events * (effect * treated - jnp.log(risk)[:, None]))

        slope, effect = jax.grad(log_likelihood), 0.0
        for _ in range(4):
            effect -= slope(effect) / jax.grad(slope)(effect)
        return effect

    clusters = len(treated)
    again = jax.vmap(estimate)(jax.nn.one_hot(jax.random.choice(key, clusters, (100, clusters)), clusters).sum(axis=1))
    return sw.Result(estimate(jnp.ones(clusters)), again.std() * (clusters / (clusters - 2)) ** 0.5, clusters - 2)


scenarios = [ROW | {"effect": effect} for effect in (0, -0.4)]
table = sw.sweep(scenarios, generate=generate, analyses={"piecewise": piecewise_exponential}, replicates=1000, seed=1)
print(table[["effect", "mean_effect", "sd_effect", "mean_standard_error", "coverage", "power"]].round(2))
