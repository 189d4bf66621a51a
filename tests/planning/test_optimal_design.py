"""`optimal_design` against a dense search, against enumeration, and in a simulation."""

import itertools
import json

import chex
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import swjax as sw
from swjax.cli import main
from swjax.planning.design_lanes import DesignLanes
from swjax.trial.planned_trial import plan_trial

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

TRIAL = sw.Trial(sw.stepped_wedge([3] * 4, size=30), sw.ExponentialDecay(0.05, 0.8), sw.Continuous(0.25))
FORMULA = {"simulate": False, "test": "z"}


def dense_variance(sequences, clusters, sizes, tau, rho, cohort=False):
    """By generalised least squares on each cluster's period means."""
    periods = sequences.shape[1]
    decay, information = rho ** abs(np.arange(periods)[:, None] - np.arange(periods)), 0
    for row, size in zip(sequences, sizes, strict=True):
        seen = size > 0
        x = np.column_stack([np.eye(periods), row])[seen]
        own = decay[np.ix_(seen, seen)] if cohort else np.eye(seen.sum())
        information += (
            clusters * x.T @ np.linalg.solve(tau * decay[np.ix_(seen, seen)] + (1 - tau) * own / size[seen], x)
        )
    left = information[-1, -1] - information[-1, :-1] @ np.linalg.pinv(information[:-1, :-1]) @ information[:-1, -1]
    return 1 / left if left > 1e-9 else np.inf


def least(variance, count, people, most=np.inf):
    """Over so many sizes with this sum."""
    even = np.full(count, min(people / count, most))
    if even[0] == most or not np.isfinite(variance(even)):
        return variance(even)
    bounds, total = [(1e-6, most / even[0])] * count, optimize.LinearConstraint(np.ones(count), count, count)
    found = optimize.minimize(lambda x: np.log(variance(x * even)), np.ones(count), bounds=bounds, constraints=total)
    return np.exp(found.fun)


def check_whole_and_within(found, budget, per_cell=0):
    sizes = found.trial.design.cell_sizes
    assert not (sizes % 1).any() and found.cost == approx(sizes.sum() + per_cell * (sizes > 0).sum())
    assert found.cost <= budget


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("options", [FORMULA, {"simulate": False}, FORMULA | {"most": 45}])
def test_it_comes_within_two_percent_of_a_dense_search(options):
    found, sequences = sw.optimal_design(TRIAL, budget=1800, **options), TRIAL.design.sequences
    best = least(lambda n: dense_variance(sequences, 3, n.reshape(4, 5), 0.05, 0.8), 20, 600, options.get("most", 600))
    assert "most" in options or best == approx(0.006125, abs=2e-6)
    assert found.analysed.variance == approx(dense_variance(sequences, 3, found.sizes, 0.05, 0.8))
    assert best * 0.9999 < found.analysed.variance < best * (1.002 if "test" in options else 1.02)
    assert found.sizes.max() <= options.get("most", 600)
    check_whole_and_within(found, 1800)


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("per_cell", "budget", "tau", "rho"),
    [(20, 1200, 0.05, 0.8), (100, 2600, 0.01, 0.5), (5, 400, 0.2, 0.95), (60, 6000, 0.1, 0.9), (40, 1000, 0.02, 1)],
)
def test_it_matches_enumeration_when_cells_have_a_cost(per_cell, budget, tau, rho):
    design = sw.stepped_wedge([3, 3, 3], size=10)
    trial = sw.Trial(design, sw.ExponentialDecay(tau, rho), sw.Continuous(0.3))

    def of_pattern(seen, search):
        def variance(values):
            sizes = np.zeros(12)
            sizes[seen] = values
            return dense_variance(design.sequences, 3, sizes.reshape(3, 4), tau, rho)

        people = budget / 3 - per_cell * seen.sum()
        if people <= 0 or seen.reshape(3, 4).sum(axis=1).max() < 2:  # The decay needs two periods of a cluster.
            return np.inf
        return least(variance, seen.sum(), people) if search else variance(people / seen.sum())

    patterns = sorted(map(np.array, itertools.product([False, True], repeat=12)), key=lambda p: of_pattern(p, False))
    found = sw.optimal_design(trial, budget=budget, cost_per_cell=per_cell, **FORMULA)
    assert found.analysed.variance == approx(min(of_pattern(each, True) for each in patterns[:300]), rel=0.02)
    check_whole_and_within(found, budget, per_cell)


@pytest.mark.long
def test_a_cohort_gets_a_size_for_each_sequence():
    trial = sw.Trial(TRIAL.design, sw.ProportionalDecay(0.02, 0.3), TRIAL.outcome)
    found = sw.optimal_design(trial, budget=1800, **FORMULA)
    best = least(lambda n: dense_variance(trial.design.sequences, 3, np.outer(n, np.ones(5)), 0.02, 0.3, True), 4, 120)
    assert found.analysed.variance == approx(best, rel=0.002) and found.trial.design.size.shape == (12,)
    check_whole_and_within(found, 1800)


@pytest.mark.long
def test_it_raises_the_worst_power():
    found = sw.optimal_design(TRIAL, budget=1800, rho=(0.3, 1), tau=(0.01, 0.04), **FORMULA)

    def worst(sizes):
        return max(dense_variance(TRIAL.design.sequences, 3, sizes.reshape(4, 5), 0.04, rho) for rho in (0.3, 0.4, 1))

    assert found.analysed.variance == approx(least(worst, 20, 600), rel=0.01)
    assert found.power == approx(stats.norm.cdf(0.25 / worst(found.sizes) ** 0.5 - 1.959964), abs=2e-3)
    assert found.trial.correlation == TRIAL.correlation


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize("outcome", [TRIAL.outcome, sw.Binary(0.55, 0.3)])
@pytest.mark.parametrize("per_cell", [0, 15])
def test_the_design_holds_its_level_and_its_power(outcome, per_cell):
    found = sw.optimal_design(sw.Trial(TRIAL.design, TRIAL.correlation, outcome), budget=1800, cost_per_cell=per_cell)
    null, true = (sw.simulate_power(each, seed=5) for each in (found.trial.replace(effect=0), found.trial))
    assert null.power < 0.06 and true.power == approx(found.power, abs=0.03) and true.failures < 100


WARDS = sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.1, subcluster_sd=0.2)
COHORT = sw.BlockExchangeable(0.05, 0.02, 0.4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "correlation", "outcome", "analysis"),
    [
        ({}, TRIAL.correlation, sw.Continuous(0.4, ramp=(0.3, 1)), {"estimand": "average"}),
        ({"size_cv": 0.5}, TRIAL.correlation, sw.Count(0.3, 2), {"test": "t", "trend": "linear"}),
        ({"subclusters": 2}, WARDS, sw.Binary(0.6, 0.3), {"method": "laplace", "variance": "mb"}),
        ({"dropout": 0.1, "size_cv": 0.3}, COHORT, TRIAL.outcome, {"test": "t"}),
        ({"churn": 0.3}, COHORT, TRIAL.outcome, {"method": "reml", "variance": "mb", "dof": "satterthwaite"}),
        ({"strata": list("AB") * 6}, TRIAL.correlation, TRIAL.outcome, {"trend": "period_by_stratum"}),
        ({"transition": 1}, TRIAL.correlation, TRIAL.outcome, {"working": "exchangeable", "test": "randomisation"}),
        ({}, sw.Exchangeable(-0.002), sw.Continuous(0), {"test": "t", "alternative": "greater", "margin": -0.2}),
    ],
)
def test_any_trial_gains_on_its_even_design(design, correlation, outcome, analysis):
    trial, analysis = (
        sw.Trial(sw.stepped_wedge([4] * 3, size=20, **design), correlation, outcome),
        sw.Analysis(**analysis),
    )
    sizes = trial.design.cell_sizes
    budget = sizes.sum() + 3 * (sizes > 0).sum()
    found = sw.optimal_design(trial, budget=budget, cost_per_cell=3, analysis=analysis, simulate=False)
    even = sw.power(trial, analysis=analysis, simulate=False)
    assert found.power == sw.power(found.trial, analysis=found.analysis, simulate=False).power > even.power - 1e-9
    assert found.analysed.true_effect == approx(even.true_effect)
    check_whole_and_within(found, budget, 3)


@pytest.mark.long
@pytest.mark.parametrize(
    "analysis",
    [
        sw.Analysis(working="exchangeable", test="t"),
        sw.Analysis(working="independence", test="t"),
        sw.Analysis(working="nested_exchangeable", method="reml", variance="mb", dof="satterthwaite"),
    ],
)
def test_designs_are_compared_at_their_own_working_correlation(analysis):
    """The search holds it still. That must not change a variance, nor count it as known in the degrees of freedom."""
    planned = plan_trial(TRIAL, analysis, False)
    designs = np.random.default_rng(1).integers(2, 80, (3, 20)) * 1.0
    formula = planned.at_points({}).at({"size": designs.T.reshape(4, 5, 3)})
    held = formula.with_working_limit(formula.working_limit())
    chex.assert_trees_all_close(held.forecasts()[0], formula.forecasts()[0], rtol=1e-9)

    lanes = DesignLanes(planned, {"tau": np.array([0.02, 0.1])}, np.arange(20).reshape(4, 5), 2, by_variance=True)
    trials = [TRIAL.replace(size=np.repeat(design.reshape(4, 5), 3, axis=0), tau=0.1) for design in designs]
    variances = [sw.power(trial, analysis=analysis, simulate=False).variance for trial in trials]
    assert 0.25**2 / np.exp(lanes.merits(designs)) == approx(variances)


@pytest.mark.long
def test_it_comes_near_a_dense_search_under_a_wrong_working_correlation():
    sequences, lags = TRIAL.design.sequences, abs(np.arange(5)[:, None] - np.arange(5))
    columns = [np.column_stack([np.eye(5), row]) for row in sequences]

    def variance(sizes):
        """The sandwich, where an exchangeable correlation maximises the expected likelihood."""
        sizes = sizes.reshape(4, 5)
        true, within = [0.05 * 0.8**lags + np.diag(0.95 / n) for n in sizes], sizes.sum() - sizes.size

        def assumed(ratio):
            return [ratio + np.diag(1 / n) for n in sizes]

        def deviance(ratio):
            squares = sum(np.trace(np.linalg.solve(*pair)) for pair in zip(assumed(ratio), true, strict=True))
            return np.log(np.linalg.det(assumed(ratio))).sum() + sizes.sum() * np.log(squares + 0.95 * within)

        ratio = optimize.brentq(lambda ratio: deviance(ratio + 1e-20j).imag, 0, 1, xtol=1e-16)
        weights = np.linalg.solve(assumed(ratio), columns)
        bread = np.linalg.inv(np.einsum("itp,itq->pq", weights, columns))
        return (bread @ np.einsum("isp,ist,itq->pq", weights, true, weights) @ bread)[-1, -1] / 3

    analysis = sw.Analysis(method="reml", working="exchangeable", variance="bc1", test="z")
    found = sw.optimal_design(TRIAL, budget=1800, analysis=analysis, simulate=False)
    assert found.analysed.variance == approx(variance(np.maximum(found.sizes, 1e-9)), rel=1e-5)
    assert found.analysed.variance == approx(least(variance, 20, 600), rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 20}, "two people in each cluster costs 24.*Raise budget="),
        ({"budget": 1000, "cost_per_cell": 100}, "costs 1,224"),
        ({"budget": -1}, "budget must be above 0"),
        ({"budget": 900, "cost_per_measurement": 0}, "most="),
        ({"budget": 900, "size": (5, 9)}, "being chosen"),
    ],
)
def test_an_impossible_budget_is_refused(options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.optimal_design(TRIAL, **options)


def test_known_sizes_cannot_also_be_left_to_chance():
    for steps, sizes in ([2, 2], [5, 6, 7, 7]), ([1, 1], [5, 7]):
        with pytest.raises(sw.SwjaxError, match="not both"):
            sw.stepped_wedge(steps, size=sizes, size_cv=0.3)


@pytest.mark.long
def test_the_command_writes_a_design_that_the_others_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial = "--correlation exponential_decay --tau 0.05 --rho 0.8 --effect 0.25 --test z --no-simulate --json"
    files = "--save-schedule a.csv --save-sizes b.csv --plot c.svg --report d.html"
    assert main(f"design --steps 3,3,3,3 --budget 1800 {trial} {files}".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert main(f"power --schedule a.csv --sizes b.csv {trial}".split()) == 0
    assert json.loads(capsys.readouterr().out)["power"] == approx(found["power"])
    assert "<!-- Numbers are people -->" in (tmp_path / "c.svg").read_text() and (tmp_path / "d.html").exists()
