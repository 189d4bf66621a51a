import itertools

import dense
import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES, PAPER, aep
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.planning import allocation
from swjax.plots.inputs import own_value
from swjax.trial.planned_trial import PlannedTrial

pytestmark = pytest.mark.usefixtures("by_formula")


def central_difference(trial, name, value, direction=1.0, **options):
    step = 1e-5
    up, down = (sw.power(trial.replace(**{name: value + h * direction}), **options).power for h in (step, -step))
    return (up - down) / (2 * step)


@pytest.mark.mostly_long(quick=4)
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("structure", CORRELATIONS)
def test_derivatives_match_central_differences(structure, outcome):
    correlation, test = CORRELATIONS[structure], "z" if outcome == "poisson" else "t"
    trial = sw.Trial(
        sw.stepped_wedge([6, 5], size=9, dropout=0.1 * correlation.structure.cohort), correlation, OUTCOMES[outcome]
    )
    gradient = sw.sensitivity(trial, test=test).gradient
    assert gradient.keys() >= {*correlation.parameters, "effect", "size"}
    for name, slope in gradient.items():
        assert slope == approx(
            central_difference(trial, name, own_value(PlannedTrial(trial), name), test=test), abs=1e-6
        ), name


@pytest.mark.long
def test_derivatives_by_cluster_and_period_under_an_estimated_working_correlation():
    sizes, means = np.array([4.0, 9, 20, 7, 12]), np.array([0.2, 0.3, 0.35])
    trial = sw.Trial(sw.stepped_wedge([3, 2], size=sizes), CORRELATIONS["exponential_decay"], sw.Binary(0.9, means))
    result = sw.sensitivity(trial, working="exchangeable")
    for slopes, name, value in (
        (result.size_by_cluster, "size", sizes),
        (result.control_mean_by_period, "control_mean", means),
    ):
        numeric = [central_difference(trial, name, value, unit, working="exchangeable") for unit in np.eye(len(value))]
        assert_allclose(slopes, numeric, atol=1e-6)
    assert result.gradient["rho"] == approx(central_difference(trial, "rho", 0.6, working="exchangeable"), abs=1e-6)


@pytest.mark.long
def test_derivatives_in_churn_and_size_cv():
    trial = sw.Trial(sw.stepped_wedge([6, 5], size=9, churn=0.3, size_cv=0.5), aep().correlation, aep().outcome)
    gradient = sw.sensitivity(trial).gradient
    for name, value in (("churn", 0.3), ("size_cv", 0.5), ("size", 9)):
        assert gradient[name] == approx(central_difference(trial, name, value), abs=1e-6)


@pytest.mark.long
def test_derivatives_of_estimated_degrees_of_freedom_over_random_sizes():
    trial, analysis = aep(size_cv=0.5), sw.Analysis.small_sample()
    gradient = sw.sensitivity(trial, analysis=analysis).gradient
    assert gradient["size_cv"] == approx(central_difference(trial, "size_cv", 0.5, analysis=analysis), abs=1e-6)


def test_derivatives_at_zero():
    assert np.isfinite(list(sw.sensitivity(aep(tau=0, rho=0, effect=0)).gradient.values())).all()
    gradient = sw.sensitivity(aep(tau=0, rho=0)).gradient
    assert gradient["rho"] == approx(central_difference(aep(tau=0, rho=0), "rho", 0), abs=1e-6)
    forward = (sw.power(aep(tau=0, rho=0, dropout=1e-7)).power - sw.power(aep(tau=0, rho=0)).power) / 1e-7
    assert gradient["dropout"] == approx(forward, abs=1e-6)


def test_the_report_names_what_matters_most():
    assert "depends most on tau" in str(sw.sensitivity(aep(), changes={"tau": 0.03}))
    assert sw.sensitivity(aep(), changes={"effect": 0.2}).to_frame()["input"][0] == "effect"


def test_a_grid_is_power_at_each_point():
    trial = sw.Trial(sw.stepped_wedge([6, 5], size=9), CORRELATIONS["proportional_decay"], OUTCOMES["binomial"])
    axes = {"rho": [0.0, 0.6], "effect": [-0.4, 0.7], "size": [5, 40], "control_mean": [0.2, 0.5], "dropout": [0, 0.2]}
    grid = sw.power_grid(trial, **axes, alpha=0.1, both_tails=True)
    assert grid[list(axes)].to_numpy().tolist() == [list(point) for point in itertools.product(*axes.values())]
    expected = [
        sw.power(trial.replace(**row), alpha=0.1, both_tails=True).power for row in grid[list(axes)].to_dict("records")
    ]
    assert_allclose(grid["power"], expected, rtol=1e-10)


def test_a_grid_keeps_unequal_sizes_and_the_designs_proportions():
    sizes = np.array([10, 20, 30, 20, 20] * 3)
    grid = sw.power_grid(aep(size=sizes), size=[20, 40], sd=[1.2])
    assert_allclose(grid["power"], [sw.power(aep(size=k * sizes, sd=1.2)).power for k in (1, 2)], rtol=1e-10)
    larger = sw.Trial(sw.stepped_wedge([7] * 3, size=22), aep().correlation, aep().outcome)
    assert sw.power_grid(aep(), clusters=[21])["power"][0] == approx(sw.power(larger).power, rel=1e-10)


def test_an_invalid_point_of_a_grid_is_named():
    with pytest.raises(sw.SwjaxError, match="At size = 1: size must be at least 1"):
        sw.power_grid(aep(size=[10, 20, 30, 20, 20] * 3), size=[5, 1])
    with pytest.raises(sw.SwjaxError, match=r"At tau = -0.1, rho = 0.3: .* outside the valid region"):
        sw.power_grid(aep(), tau=[0.1, -0.1], rho=[0.3])


@pytest.mark.parametrize(("tau", "power"), [(0.03, 0.801), (0.06, 0.658)])
def test_the_worst_rho_for_aep(tau, power):
    worst = sw.worst_case(aep(), tau=(0.03, tau), rho=(0, 1))
    assert (round(worst.power, 3), round(worst.trial.correlation.rho, 3)) == (power, 0.127)


@pytest.mark.long
def test_the_worst_case_is_no_higher_than_a_dense_grid():
    trial = sw.Trial(aep().design, CORRELATIONS["block_exchangeable"], aep().outcome)
    ranges = {"tau": (0.04, 0.1), "between_period": (-0.005, 0.03), "within_individual": (0, 0.6)}
    grid = sw.power_grid(trial, **{name: np.linspace(*ends, 60) for name, ends in ranges.items()})
    assert grid["power"].min() - 1e-3 < sw.worst_case(trial, **ranges).power <= grid["power"].min() + 1e-12


def test_assurance():
    draws = {"tau": [0.01, 0.05, 0.1], "rho": [0.7, 0.1, 0.4]}
    expected = np.mean([sw.power(aep(tau=tau, rho=rho)).power for tau, rho in zip(*draws.values(), strict=True)])
    assert sw.assurance(aep(), **draws).power == approx(expected, rel=1e-10)
    # A normal prior on the effect has a closed form under the z test; effects of the wrong sign are no success.
    result, error = (
        sw.assurance(aep(), effect=stats.norm(0.2, 0.3), test="z", draws=50_000),
        sw.power(aep()).standard_error,
    )
    assert result.power == approx(
        stats.norm.cdf((0.2 - 1.959964 * error) / np.hypot(0.3, error)), abs=4 * result.mc_error
    )
    with pytest.raises(sw.SwjaxError, match="one length"):
        sw.assurance(aep(), tau=[0.1, 0.2, 0.3], rho=[0.1])


def enumerated(trial, judge):
    found = {}
    for counts in itertools.product(range(trial.design.clusters + 1), repeat=3):
        if sum(counts) == trial.design.clusters and min(counts) > 0:
            found[counts] = judge(sw.Trial(sw.stepped_wedge(counts, size=22), trial.correlation, trial.outcome)).power
    return max(found.values())


@pytest.mark.parametrize("most_candidates", [10_000, 21], ids=["small design", "by descent and exchange"])
@pytest.mark.parametrize(("steps", "rho"), [([1, 8, 1], 0.2), ([3, 3, 5], 0.9), ([4, 4, 4], -0.5)])
def test_optimal_allocation_equals_enumeration(steps, rho, most_candidates, monkeypatch):
    monkeypatch.setattr(allocation, "_MOST_CANDIDATES", most_candidates)
    trial = sw.Trial(sw.stepped_wedge(steps, size=22), sw.ProportionalDecay(0.05, rho), sw.Continuous(0.15))
    result = sw.optimal_allocation(trial, analysis=PAPER, minimum=1)
    assert result.power == approx(enumerated(trial, lambda each: sw.power(each, analysis=PAPER)), rel=1e-10)
    assert result.power >= result.starting_power == sw.power(trial, analysis=PAPER).power
    assert result.trial.design.clusters_per_sequence == result.clusters_per_sequence


@pytest.mark.long
def test_optimal_allocation_for_the_worst_case():
    trial = sw.Trial(sw.stepped_wedge([3, 3, 3], size=22), aep().correlation, aep().outcome)
    result = sw.optimal_allocation(trial, minimum=1, rho=(0, 0.9))
    assert result.power == approx(enumerated(trial, lambda each: sw.worst_case(each, rho=(0, 0.9))), rel=1e-9)


def test_the_best_shares_are_the_known_ones():
    """Lawrie, Carlin and Forbes (2015): an inner sequence's share is N tau / (1 - tau + N T tau)."""
    trial = sw.Trial(sw.stepped_wedge([40] * 4, size=10), sw.Exchangeable(0.05), sw.Continuous(0.1))
    inner = 0.5 / (0.95 + 2.5)
    assert_allclose(sw.optimal_allocation(trial).shares, [0.5 - inner, inner, inner, 0.5 - inner], atol=1e-4)
    # With no correlation, the inner sequences get nothing.
    assert_allclose(sw.optimal_allocation(trial.replace(tau=0)).shares, [0.5, 0, 0, 0.5], atol=1e-4)


def test_the_best_shares_take_few_gradients(monkeypatch):
    calls, judge = [], allocation._judge_shares
    monkeypatch.setattr(allocation, "_judge_shares", lambda *given: calls.append(given) or judge(*given))
    sw.optimal_allocation(sw.Trial(sw.stepped_wedge([40] * 4, size=10), sw.Exchangeable(0.05), sw.Continuous(0.1)))
    assert 1 < len(calls) < 30


def test_shares_that_did_not_converge_come_with_a_warning(monkeypatch):
    trial = sw.Trial(sw.stepped_wedge([3] * 4, size=10), sw.Exchangeable(0.05), sw.Continuous(0.3))
    best = sw.optimal_allocation(trial, analysis=PAPER)
    monkeypatch.setattr(allocation, "_MOST_STEPS", 1)
    with pytest.warns(sw.SwjaxWarning, match="before it converged"):
        found = sw.optimal_allocation(trial, analysis=PAPER)
    assert found.power == approx(best.power)
    assert "before it converged" in " ".join(found.warnings)
    assert not best.warnings


def test_information_content_against_dense_removal():
    trial = sw.Trial(sw.stepped_wedge([2, 1], size=3), CORRELATIONS["proportional_decay"], OUTCOMES["binomial"])
    result, whole = sw.information_content(trial), dense.planned_variance(trial)

    def without(gone):
        cells = [[(j, t) for t in range(3) for j in range(3) if not gone(i, t)] for i in range(3)]
        return dense.planned_variance(trial, cells) / whole

    assert result.cells[0, 1] == approx(without(lambda i, t: (i, t) == (0, 1)))
    assert result.cells[2, 0] == approx(without(lambda i, t: (i, t) == (2, 0)))
    assert result.periods[2] == approx(without(lambda i, t: t == 2))
    fewer = sw.Trial(sw.stepped_wedge([1, 1], size=3), trial.correlation, trial.outcome)
    assert result.clusters[1] == approx(dense.planned_variance(fewer) / whole)
    assert result.periods[1] == result.clusters[2] == result.cells[2, 1] == np.inf
