"""The Laplace scores are written by hand. They must be the gradient of the likelihood, also far from its maximum."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core
from swjax.core.solvers.laplace.covariance import Additive
from swjax.core.solvers.laplace.working_model import ConditionalEstimate, LinearisedModel

TRIAL = sw.Trial(sw.stepped_wedge([4, 4], size=40), sw.RandomEffects(cluster_sd=0.4), sw.Binary(0.3, 0.15))
DENSITIES = {
    "binomial": lambda y, mean: y * jnp.log(mean) + (1 - y) * jnp.log1p(-mean),
    "poisson": lambda y, mean: y * jnp.log(mean) - mean,
}


def dense_cluster(family, means, fixed_part, variances):
    """The log-likelihood of a cluster's cells, and their predictor at the mode."""
    covariance = variances[0] + variances[1] * jnp.eye(len(means))

    def joint(effects):
        outcomes = 40 * DENSITIES[family.name](means, family.mean(fixed_part + effects)).sum()
        return outcomes - effects @ jnp.linalg.solve(covariance, effects) / 2

    def newton(effects, _):
        return effects - jnp.linalg.solve(jax.hessian(joint)(effects), jax.grad(joint)(effects)), None

    mode = jax.lax.scan(newton, jnp.zeros(len(means)), length=12)[0]
    return joint(mode) - jnp.linalg.slogdet(-jax.hessian(joint)(mode) @ covariance)[1] / 2, fixed_part + mode


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("name", [("binomial", "logit"), ("binomial", "log"), ("poisson", "log")])
def test_the_scores_are_those_that_autodiff_gives(name, x64):
    family, data = core.FAMILIES[name], sw.simulate(TRIAL, seed=2)
    analysis = sw.Analysis.small_sample(method="laplace", random=["cluster", "cluster_period"])
    problem = sw.fit(data, family="binomial", analysis=analysis)._estimates.engine.problem
    problem = problem._replace(estimator=replace(problem.estimator, family=family))
    theta, variances = jnp.array([-1.9, -1.6, -1.8, 0.2]), jnp.array([0.2, 0.07])
    means = data.pivot_table("y", "cluster", "period").to_numpy()

    def likelihood(theta, variances):
        fixed_part = theta[:3] + theta[3] * TRIAL.design.schedule
        values, modes = jax.vmap(lambda *rows: dense_cluster(family, *rows, variances))(means, fixed_part)
        return values.sum(), modes

    expected, modes = jax.jit(jax.grad(likelihood, (0, 1), has_aux=True))(theta, variances)

    @jax.jit
    def scores(problem, predictor):
        model = LinearisedModel(problem, ConditionalEstimate(theta, variances, variances, 1.0, Additive(predictor)))
        return problem.groups.weight @ model.information.score, jax.grad(model.gain(model.solved))(variances)

    padded = np.pad(modes, [(0, len(problem.groups.mean) - 8), (0, 0)])[:, None]
    assert_allclose(np.concatenate(scores(problem, padded)), np.concatenate(expected), rtol=1e-8)
