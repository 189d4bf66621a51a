"""Simulated data have the stated means, correlations and dropout."""

import dataclasses

import dense
import numpy as np
import pandas as pd
import pytest
from cases import CORRELATIONS, aep
from numpy.testing import assert_allclose
from scipy import stats

import swjax as sw
from swjax.studies.population import population_of
from swjax.trial.trial import truth_of

pytestmark = pytest.mark.usefixtures("by_formula")

CLUSTERS = 20_000
TRENDS = {
    "gaussian": sw.Continuous(0.8, 2, [5, 6, 4]),
    "binomial": sw.Binary(0.6, [0.2, 0.25, 0.3]),
    "poisson": sw.Count(0.4, [0.5, 0.8, 0.6]),
    "overdispersed": sw.Count(0.4, [0.5, 0.8, 0.6], dispersion=1.5),
}


@pytest.mark.mostly_long(quick=5)
@pytest.mark.many_trials
@pytest.mark.parametrize("family", TRENDS)
@pytest.mark.parametrize("correlation", [*CORRELATIONS.values(), sw.ProportionalDecay(-0.15, -0.2)], ids=str)
def test_means_and_correlations_on_the_outcome_scale(correlation, family):
    check_moments(correlation, TRENDS[family])


@pytest.mark.long
def test_binary_decay_too_strong_for_a_latent_gaussian():
    correlation, outcome = sw.ProportionalDecay(0.08, 0.76), sw.Binary(0.15, [0.1, 0.11, 0.1])
    skipping = sw.Trial(sw.Design([[0, np.nan, 1]] * CLUSTERS + [[0, 1, 1], [0, 0, 0]], 2), correlation, outcome)
    assert population_of(truth_of(skipping)).carry_over.any()
    y = sw.simulate(skipping, seed=1)["y"].to_numpy()[: 4 * CLUSTERS].reshape(-1, 4)
    assert_allclose(np.corrcoef(y.T)[0], [1, 0.76**2, 0.08, 0.08 * 0.76**2], atol=4 / CLUSTERS**0.5)
    check_moments(correlation, outcome)


def check_moments(correlation, described, shares=(0, 1, 1), stated=None):
    outcome = described.to_dict()
    data = sw.simulate(sw.Trial(sw.stepped_wedge([CLUSTERS, 1], size=2), correlation, described), seed=3)
    y = data["y"].to_numpy().reshape(-1, 6)[:CLUSTERS]
    to_link, to_mean, _ = dense.LINKS[outcome["link"]]
    mean = np.tile(to_mean(to_link(np.array(outcome["control_mean"])) + outcome["effect"] * np.array(shares)), 2)
    sd = np.sqrt(dense.VARIANCES[outcome["family"]](mean) * outcome.get("dispersion", outcome.get("sd", 1) ** 2))
    standard = (y - mean) / sd
    check_means(standard, 0)
    check_means(standard[:, :, None] * standard[:, None], two_people(correlation) if stated is None else stated)


def check_means(draws, expected):
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4 * draws.std(axis=0) / len(draws) ** 0.5)


def two_people(correlation):
    who, when = np.indices((2, 3)).reshape(2, -1)
    return dense.correlation_matrix(correlation.structure.name, correlation.parameters.values(), who, when)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_effect_follows_its_ramp(family):
    outcome = dataclasses.replace(TRENDS[family], ramp=(0.3, 1))
    check_moments(CORRELATIONS["exponential_decay"], outcome, shares=(0, 0.3, 1))


@pytest.mark.parametrize(
    ("name", "intercept", "correlation"),
    [("exchangeable", 0.08, -1), ("block_exchangeable", 0.05, 0.6), ("proportional_decay", 0, 0)],
)
def test_an_effect_that_varies_by_cluster(name, intercept, correlation):
    outcome = dataclasses.replace(TRENDS["gaussian"], effect_sd=1.2, effect_correlation=correlation)
    x, sd = np.array([0, 1, 1, 0, 1, 1]), 1.2 / outcome.sd
    extra = sd**2 * np.outer(x, x) + correlation * sd * intercept**0.5 * np.add.outer(x, x)
    check_moments(CORRELATIONS[name], outcome, stated=two_people(CORRELATIONS[name]) + extra)


@pytest.mark.parametrize(
    ("outcome", "own"), [(TRENDS["gaussian"], 0.2), (TRENDS["poisson"], 0.2), (sw.Binary(0.15, [0.1, 0.11, 0.1]), 0.76)]
)
def test_a_persons_own_rate_of_decay(outcome, own):
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    stated = np.kron(np.ones((2, 2)), 0.07 * 0.7**lags) + np.kron(np.eye(2), 0.93 * own**lags)
    check_moments(sw.ProportionalDecay(0.07, 0.7, individual_rho=own), outcome, stated=stated)


@pytest.mark.parametrize("outcome", [sw.Continuous(0), sw.Binary(0, 0.3)], ids=["gaussian", "binomial"])
def test_an_open_cohort_has_a_core_and_others_who_come_once(outcome):
    design = sw.stepped_wedge([CLUSTERS, 1], size=2, churn=0.3)
    data = sw.simulate(sw.Trial(design, sw.ProportionalDecay(0.1, 0.6), outcome), seed=1)
    cells, people = data.groupby(["cluster", "period"])["y"], data.groupby(["cluster", "individual"]).size()
    assert set(cells.size()) == {2}
    assert set(people) == {1, 3}
    check_means((people == 3).groupby("cluster").sum().to_numpy(), 0.7 * 2)
    means = (cells.mean().unstack().to_numpy() - outcome.control_mean) / data["y"].std()
    decay = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    check_means(means[:, :, None] * means[:, None], 0.1 * decay + 0.9 * np.where(np.eye(3), 1, 0.7 * decay) / 2)


def test_sizes_that_vary_are_whole_gamma_variables():
    trial = sw.Trial(sw.stepped_wedge([CLUSTERS, 1], size=6.5, size_cv=0.5), sw.Exchangeable(0.1), sw.Continuous(0))
    cells = sw.simulate(trial, seed=1).groupby(["cluster", "period"])["y"]
    sizes, means = cells.size().unstack().to_numpy(), cells.mean().unstack().to_numpy()
    assert (sizes == sizes[:, :1]).all()
    edges = np.r_[0, np.arange(1.5, 20), np.inf]
    expected = np.diff(stats.gamma(4, scale=6.5 / 4).cdf(edges)) * len(sizes)
    assert stats.chisquare(np.histogram(sizes[:, 0], edges)[0], expected).pvalue > 0.001
    check_means(means**2 - 0.9 / sizes, 0.1)
    check_means(means[:, 0] * means[:, 1], 0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "inputs",
    [{"size_cv": 0.8}, {"churn": 0.6}, {"individual_rho": 0.9}, {"effect_sd": 0.4}],
    ids=str,
)
def test_power_is_the_formulas_with_many_clusters(inputs):
    plain = sw.Trial(sw.stepped_wedge([40, 40], size=6), sw.ProportionalDecay(0.1, 0.6), sw.Continuous(0.2))
    trial = plain.replace(**inputs)
    # The formula for churn knows only the cell means, which are all that a cross-sectional structure uses.
    found = sw.simulate_power(trial, working="exchangeable", replicates=8000, seed=1).power
    assert found == pytest.approx(sw.power(trial, working="exchangeable").power, abs=0.02)
    assert abs(found - sw.power(plain, working="exchangeable").power) > 0.025


@pytest.mark.parametrize(("rho", "effect"), [(0.02, 0.6), (-0.2, 0.6), (0.5, 0.6), (0.9, 0.01)])
def test_the_latent_correlation_is_exact(rho, effect):
    trial = sw.Trial(sw.Design([[0, 1], [0, 0]], 5), sw.ProportionalDecay(0.01, rho), sw.Binary(effect, 0.2))
    population = population_of(truth_of(trial))
    own = population.own[0] @ population.own[0].T + population.average[0] @ population.average[0].T
    p, q = stats.norm.sf(population.thresholds[0, :, 0])
    both = stats.multivariate_normal.cdf(stats.norm.ppf([p, q]), cov=own, abseps=1e-9)
    assert (both - p * q) / np.sqrt(p * (1 - p) * q * (1 - q)) == pytest.approx(rho, abs=1e-7)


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


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (aep(size=2.5), "whole people"),
        (sw.Trial(aep().design, aep().correlation, sw.Count(0.1, 2, dispersion=0.5)), "dispersion below 1"),
        (sw.Trial(aep().design, aep().correlation, sw.Count(0.1, 1e7)), "too many values"),
        (sw.Trial(aep().design, sw.ProportionalDecay(0.03, 0.9), sw.Count(3, 0.02)), "cannot reach so strong"),
        (
            sw.Trial(aep(size=10**6).design, sw.Exchangeable(0.3), sw.Count(1, 0.3)),
            "clusters so large",
        ),
    ],
)
def test_what_cannot_be_simulated_is_explained(trial, message):
    for verb in (sw.simulate, sw.simulate_power):
        with pytest.raises(sw.SwjaxError, match=message):
            verb(trial, seed=1)
