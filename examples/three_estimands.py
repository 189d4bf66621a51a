"""A cohort with a baseline covariate, in which people with low outcomes drop out. Three estimands are compared.

Older people gain less from the treatment, and have lower outcomes. So those who stay gain more than everybody would.
"""

import jax
import jax.numpy as jnp

import swjax as sw

ROW = {"steps": "4 4 4", "size": 15, "correlation": "proportional_decay", "tau": 0.03, "rho": 0.6, "effect": 0.4}
trial = sw.Trial(sw.stepped_wedge([4, 4, 4], size=15), sw.ProportionalDecay(0.03, 0.6), sw.Continuous(0.4))
model = sw.pure(trial)


def generate(key, parameters):
    of_outcomes, of_ages, of_leaving = jax.random.split(key, 3)
    age = jax.random.normal(of_ages, (12, 15, 1))
    gain = parameters["effect"] + parameters["by_age"] * age
    outcomes = model.draw(of_outcomes, {"effect": 0.0}) - 0.5 * age + gain * parameters["schedule"][:, None]
    leaves = jax.random.bernoulli(of_leaving, jax.nn.sigmoid(-2.5 - parameters["selection"] * outcomes))
    seen = jnp.cumsum(leaves, axis=2) - leaves == 0  # A person leaves after a visit.
    return {"outcomes": jnp.where(seen, outcomes, jnp.nan), "age": age, "gain": gain}


def estimator(cells, *, data, parameters):
    age, treated = data["age"], parameters["schedule"][:, None]
    covariates = jnp.stack(jnp.broadcast_arrays(age, age * treated), axis=-1)
    fit = model.fit(data["outcomes"], covariates=covariates)
    effects, covariance = fit.coefficients[-3::2], fit.covariance[-3::2, -3::2]  # The treatment, and its product.
    stays = ~jnp.isnan(data["outcomes"][:, :, -1:])

    def at_age(mean, truth=None):
        weights = jnp.array([1, mean])
        return sw.Result(weights @ effects, jnp.sqrt(weights @ covariance @ weights), fit.dof, truth=truth)

    return {
        "population": at_age(0.0),
        "recruited": at_age(age.mean(), data["gain"].mean()),
        "completers": at_age(age.mean(where=stays), data["gain"].mean(where=stays)),
    }


scenarios = [ROW | {"by_age": -0.3, "selection": selection} for selection in (0, 1)]
table = sw.sweep(scenarios, generate=generate, analyses={"adjusted": estimator}, replicates=1000, seed=1)
print(table[["selection", "result", "true_effect", "bias_effect", "coverage", "power"]].round(2))
