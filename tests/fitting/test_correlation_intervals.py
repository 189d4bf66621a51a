"""The intervals of the correlations. `benchmarks/interval_coverage.py` is the whole study."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import swjax as sw

LARGE = sw.Trial(sw.stepped_wedge([2] * 4, size=100), sw.Exchangeable(0.05), sw.Continuous(0.2))


def intervals(trial, seeds, **options):
    family = trial.outcome.family.name
    return [sw.fit(sw.simulate(trial, seed=seed), family=family, **options).correlation_intervals() for seed in seeds]


def coverage(tables, name, true):
    return np.mean([table.loc[name, "lower"] <= true <= table.loc[name, "upper"] for table in tables])


def test_the_upper_limit_is_that_of_the_dense_restricted_likelihood():
    data = sw.simulate(LARGE.replace(size=6, tau=0.2), seed=3)
    design, same = np.column_stack([np.eye(5)[data["period"] - 1], data["treatment"]]), np.eye(8)[data["cluster"] - 1]

    def deviance(tau):
        inverse = np.linalg.inv((1 - tau) * np.eye(len(data)) + tau * same @ same.T)
        total = design.T @ inverse @ design
        residual = data["y"].to_numpy() - design @ np.linalg.solve(total, design.T @ inverse @ data["y"].to_numpy())
        determinants = np.linalg.slogdet(total)[1] - np.linalg.slogdet(inverse)[1]
        return determinants + (len(data) - 6) * np.log(residual @ inverse @ residual)

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.9))
    upper = optimize.brentq(lambda tau: deviance(tau) - best.fun - stats.chi2.isf(0.05, 1), best.x, 0.99)
    found = sw.fit(data, correlation="exchangeable").correlation_intervals().loc["tau"]
    assert found["upper"] == approx(upper, rel=5e-3) and 0 < found["lower"] < found["estimate"]


@pytest.mark.long
@pytest.mark.in_ci
def test_the_icc_of_eight_large_clusters():
    tables = intervals(LARGE, range(200), correlation="exchangeable")
    assert coverage(tables, "tau", 0.05) >= 0.92
    assert all(0 <= table.loc["tau", "lower"] < table.loc["tau", "upper"] < 1 for table in tables)
    assert np.median([table.loc["tau", "lower"] for table in tables]) > 0.01


@pytest.mark.long
def test_an_sd_that_is_often_estimated_at_zero():
    trial = sw.Trial(sw.stepped_wedge([2] * 4, size=30), sw.RandomEffects(cluster_sd=0.15), sw.Binary(0.2, 0.2))
    tables = intervals(trial, range(100), analysis=sw.Analysis(method="laplace", random=["cluster"]))
    assert np.mean([table.loc["cluster_sd", "estimate"] == 0 for table in tables]) > 0.2
    assert coverage(tables, "cluster_sd", 0.15) >= 0.92


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The interval is probably")
def test_a_negative_limit_is_valid_for_the_clusters():
    tables = intervals(LARGE.replace(tau=0.0), range(30), analysis=sw.Analysis.paper(working="exchangeable"))
    assert -1 / 499 < min(table.loc["tau", "lower"] for table in tables) < 0
    assert coverage(tables, "tau", 0) >= 0.9


@pytest.mark.long
def test_held_values_and_true_times():
    data = sw.simulate(sw.Trial(LARGE.design, sw.ExponentialDecay(0.1, 0.6), LARGE.outcome), seed=1)
    analysis = sw.Analysis(working="exponential_decay", fixed={"tau": 0.1})
    steps, months = (
        sw.fit(data, analysis=analysis, period_times=times).correlation_intervals()[["lower", "upper"]]
        for times in (None, [0, 3, 6, 9, 12])
    )
    assert steps.loc["tau"].tolist() == [0.1, 0.1]
    assert (months.loc["rho"] ** 3).tolist() == approx(steps.loc["rho"].tolist(), abs=2e-3)
