"""Simulated data have the stated means, correlations and dropout."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CORRELATIONS, OUTCOMES, aep
from numpy.testing import assert_allclose
from scipy import stats

import swjax as sw
from swjax.core.fitting import tuned
from swjax.core.numerics.random import Stream
from swjax.core.sampling import samplers
from swjax.simulation.generating.population import population_of

CLUSTERS = 20_000
TRENDS = {
    "gaussian": sw.Continuous(0.8, 2, [5, 6, 4]),
    "binomial": sw.Binary(0.6, [0.2, 0.25, 0.3]),
    "poisson": sw.Count(0.4, [0.5, 0.8, 0.6]),
    "overdispersed": sw.Count(0.4, [0.5, 0.8, 0.6], dispersion=1.5),
}


@pytest.mark.parametrize("family", TRENDS)
@pytest.mark.parametrize("correlation", [*CORRELATIONS.values(), sw.ProportionalDecay(-0.15, -0.2)], ids=str)
def test_means_and_correlations_on_the_outcome_scale(correlation, family):
    check_moments(correlation, TRENDS[family])


def test_binary_decay_too_strong_for_a_latent_gaussian():
    correlation, outcome = sw.ProportionalDecay(0.08, 0.76), sw.Binary(0.15, [0.1, 0.11, 0.1])
    skipping = sw.Trial(sw.Design([[0, np.nan, 1]] * CLUSTERS + [[0, 1, 1], [0, 0, 0]], 2), correlation, outcome)
    assert population_of(skipping).carry_over.any()
    y = sw.simulate(skipping, seed=1)["y"].to_numpy()[: 4 * CLUSTERS].reshape(-1, 4)
    assert_allclose(np.corrcoef(y.T)[0], [1, 0.76**2, 0.08, 0.08 * 0.76**2], atol=4 / CLUSTERS**0.5)
    check_moments(correlation, outcome)


def check_moments(correlation, described):
    outcome = described.to_dict()
    data = sw.simulate(sw.Trial(sw.stepped_wedge([CLUSTERS, 1], size=2), correlation, described), seed=3)
    y = data["y"].to_numpy().reshape(-1, 6)[:CLUSTERS]
    to_link, to_mean, _ = dense.LINKS[outcome["link"]]
    mean = np.tile(to_mean(to_link(np.array(outcome["control_mean"])) + outcome["effect"] * np.array([0, 1, 1])), 2)
    sd = np.sqrt(dense.VARIANCES[outcome["family"]](mean) * outcome.get("dispersion", outcome.get("sd", 1) ** 2))
    standard = (y - mean) / sd
    products = standard[:, :, None] * standard[:, None]
    stated = dense.correlation_matrix(
        correlation.structure.name, correlation.parameters.values(), *np.indices((2, 3)).reshape(2, -1)
    )
    assert np.abs(standard.mean(axis=0)).max() < 4 / CLUSTERS**0.5
    assert np.all(np.abs(products.mean(axis=0) - stated) < 4 * products.std(axis=0) / CLUSTERS**0.5)


def test_the_latent_correlation_is_exact():
    trial = sw.Trial(sw.stepped_wedge([1, 1], size=5), sw.ProportionalDecay(0.1, 0.5), TRENDS["binomial"])
    population = population_of(trial)
    own, (p, q, _) = population.blocks.individual[0] + population.blocks.shared[0], population.mean[0]
    both = stats.multivariate_normal(cov=own[:2, :2], seed=0, abseps=1e-9).cdf(stats.norm.ppf([p, q]))
    assert (both - p * q) / np.sqrt(p * (1 - p) * q * (1 - q)) == pytest.approx(0.5, abs=1e-6)


def test_the_table_follows_the_design():
    schedule, sizes = [[0, np.nan, 0.5], [0, 0, 1]], [[2, 0, 3], [1, 4, 2]]
    trial = sw.Trial(sw.Design(schedule, sizes), sw.Exchangeable(0.1), sw.Continuous(1))
    data = sw.simulate(trial, seed=0)
    assert list(data.columns) == ["cluster", "individual", "period", "treatment", "y"]
    cells = data.groupby(["cluster", "period", "treatment"]).size().to_dict()
    assert cells == {(1, 1, 0): 2, (1, 3, 0.5): 3, (2, 1, 0): 1, (2, 2, 0): 4, (2, 3, 1): 2}
    assert data["individual"].is_unique
    pd.testing.assert_frame_equal(data, sw.simulate(trial, seed=0))
    assert not np.any(data["y"] == sw.simulate(trial, seed=2**40)["y"])


def test_dropout_is_for_good_and_at_the_stated_rate():
    data = sw.simulate(aep(size=4000, dropout=0.2), seed=1)
    assert_allclose(data.groupby("period").size() / 60_000, 0.8 ** np.arange(4), atol=0.008)
    assert (data.groupby("individual")["period"].max() == data.groupby("individual").size()).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("sizes", [[1, 2, 1, 2, 1, 1], [3, 8, 2, 5, 4, 6]], ids=["singular Wishart", "unequal"])
def test_sufficient_statistics_agree_in_distribution_with_people(sizes):
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2], size=sizes), sw.ProportionalDecay(0.2, 0.6), sw.Continuous(0.5))
    people, gaussian, statistics = _three_ways(population_of(trial))
    for one, other in ((people, gaussian), (people, statistics)):
        for left, right in zip(one, other, strict=True):
            assert stats.ks_2samp(left, right).pvalue > 0.001


@jax.jit
def _three_ways(population):
    def stream(seed):
        return Stream(jnp.array([seed, 0], jnp.uint32), jnp.arange(20_000, dtype=jnp.uint32))

    def features(means, every, inner, adjacent):
        return means[0, 1], means[3, 3], means[1, 0] * means[1, 1], means.sum(axis=(0, 1)), every, inner, adjacent

    def of_groups(groups):
        scatter = groups.scatter.sum(axis=(0, 1))
        return features(
            groups.mean[:, 0], jnp.trace(scatter), jnp.trace(scatter[1:-1, 1:-1]), 2 * jnp.trace(scatter, 1)
        )

    data = tuned.draw_cohort_statistics(
        stream(3), jnp.pad(population.schedule, [(0, 0), (0, 2)]), population.size[:, 0], 4, jnp.array([0.2, 0.6]), 0.5
    )
    return (
        of_groups(samplers.draw_groups(stream(1), population)),
        of_groups(samplers.draw_gaussian_groups(stream(2), population, cohort=True)),
        features(data.means.swapaxes(0, 1), *data.within),
    )


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (aep(churn=0.2), r"no simulator for an open cohort \(churn\)"),
        (aep(size_cv=0.5), "no simulator for size_cv"),
        (aep(individual_rho=0.5), "planning only"),
        (aep(size=2.5), "whole people"),
        (sw.Trial(aep().design, aep().correlation, sw.Count(0.1, 2, dispersion=0.5)), "dispersion below 1"),
        (sw.Trial(aep().design, aep().correlation, sw.Count(0.1, 1e7)), "too many values"),
        (sw.Trial(aep().design, sw.ProportionalDecay(0.03, 0.9), sw.Count(3, 0.02)), "cannot reach so strong"),
        (
            sw.Trial(aep(size=10**6).design, sw.Exchangeable(0.3), OUTCOMES["binomial"]).replace(effect=2),
            "clusters so large",
        ),
    ],
)
def test_what_cannot_be_simulated_is_explained(trial, message):
    for verb in (sw.simulate, sw.simulate_power):
        with pytest.raises(sw.SwjaxError, match=message):
            verb(trial, seed=1)
