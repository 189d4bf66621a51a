"""With 60 clusters the formula should hold, so simulation and prediction check each other."""

import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES

import swjax as sw

pytestmark = [pytest.mark.many_trials, pytest.mark.usefixtures("by_formula")]

REPLICATES = 8192


def check(trial, **options):
    trial = trial.replace(effect=sw.detectable_effect(trial, power=0.85, **options))
    found = sw.simulate_power(trial, replicates=REPLICATES, seed=1, **options)
    null = sw.simulate_power(trial.replace(effect=0), replicates=REPLICATES, seed=2, **options)
    assert found.power == pytest.approx(found.predicted, abs=0.02)
    assert null.power == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / REPLICATES) ** 0.5)
    assert found.failures + null.failures <= 0.001 * 2 * REPLICATES
    return found


@pytest.mark.long
@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("structure", CORRELATIONS)
def test_each_family_under_each_structure(structure, family):
    found = check(sw.Trial(sw.stepped_wedge([30, 30], size=8), CORRELATIONS[structure], OUTCOMES[family]))
    assert abs(found.bias.get("tau", 0)) < 0.005


@pytest.mark.long
def test_unequal_cohorts_with_dropout_and_unmeasured_cells():
    schedule = np.repeat([[0, 1, 1], [0, 0, 1], [np.nan, 0, 0.5]], 20, axis=0)
    check(
        sw.Trial(
            sw.Design(schedule, [6, 14] * 30, dropout=0.15), CORRELATIONS["proportional_decay"], OUTCOMES["gaussian"]
        )
    )


@pytest.mark.long
def test_cell_sizes():
    """Cells so unequal need more clusters: at 60, the true size of the BC1 test is 5.4%."""
    design = sw.stepped_wedge([100, 100], size=np.random.default_rng(0).integers(1, 30, (200, 3)))
    check(sw.Trial(design, CORRELATIONS["nested_exchangeable"], OUTCOMES["gaussian"]))


@pytest.mark.long
def test_a_wrong_working_correlation():
    trial = sw.Trial(sw.stepped_wedge([30, 30], size=8), CORRELATIONS["proportional_decay"], OUTCOMES["gaussian"])
    found = check(trial, working="exchangeable")
    assert list(found.mean) == ["effect", "tau"]
    assert list(found.bias) == ["effect"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "correlation", "outcome"),
    [
        ({"size_cv": 0.6}, CORRELATIONS["nested_exchangeable"], {}),
        ({"churn": 0.5}, sw.ProportionalDecay(0.05, 0.7), {}),
        ({}, sw.ProportionalDecay(0.1, 0.9, individual_rho=0.3), {}),
        ({}, CORRELATIONS["nested_exchangeable"], {"effect_sd": 0.5, "effect_correlation": 0.4}),
    ],
    ids=["size_cv", "churn", "individual_rho", "effect_sd"],
)
def test_the_prediction_is_for_the_analysis_that_is_simulated(design, correlation, outcome):
    trial = sw.Trial(sw.stepped_wedge([30, 30], size=8, **design), correlation, sw.Continuous(0.3, **outcome))
    result = sw.simulate_power(trial.replace(effect=sw.detectable_effect(trial)), replicates=REPLICATES, seed=1)
    assert result.power == pytest.approx(result.predicted, abs=0.02)
    assert result.predicted == pytest.approx(0.8)


@pytest.mark.long
def test_reml_with_satterthwaites_rule():
    """The shape is that of the example, with which it shares a compilation."""
    trial = sw.Trial(sw.stepped_wedge([3] * 4, size=20), sw.NestedExchangeable(0.05, 0.025), sw.Continuous(0.35))
    for dof in ("satterthwaite", "kenward-roger"):
        analysis = sw.Analysis(method="reml", variance="mb", dof=dof)
        result = sw.simulate_power(trial, analysis=analysis, replicates=REPLICATES)
        assert result.power == pytest.approx(result.predicted, abs=0.025)
        assert result.coverage() == pytest.approx(0.95, abs=0.01)
        assert result.to_dict()["dof"] == pytest.approx(sw.power(trial, analysis=analysis).dof, rel=0.15)
        assert result.failures == 0


@pytest.mark.long
def test_cells_of_thousands_converge():
    """Their first-stage correlation is far below the usual start."""
    trial = sw.Trial(sw.stepped_wedge([1] * 11, size=5000), sw.ExponentialDecay(0.03, 0.8), sw.Binary(0.25, 0.3))
    found = sw.simulate_power(trial, replicates=1000, seed=1)
    assert found.failures == found.on_boundary == 0
    assert abs(found.bias["tau"]) < 0.001
