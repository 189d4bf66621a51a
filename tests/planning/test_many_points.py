"""The short cuts that make many points affordable give the answers of separate calls."""

import importlib

import numpy as np
import pytest
from cases import PAPER
from numpy.testing import assert_allclose

import swjax as sw
from swjax.planning import varied_inputs
from swjax.planning.assurance import interpolated, nodes_over

pytestmark = pytest.mark.usefixtures("by_formula")

assurance_module = importlib.import_module("swjax.planning.assurance")

NESTED = sw.Trial(sw.stepped_wedge([3, 3, 3], size=12), sw.NestedExchangeable(0.05, 0.03), sw.Continuous(0.5))


@pytest.fixture
def evaluated(monkeypatch):
    """For each evaluation: whether it estimated a working correlation, and its number of points."""
    calls, original = [], varied_inputs._evaluated

    def spy(planned, points):
        calls.append((planned.working is not None, varied_inputs.point_count(points)))
        return original(planned, points)

    monkeypatch.setattr(varied_inputs, "_evaluated", spy)
    return calls


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The model-based standard error")
@pytest.mark.parametrize("analysis", [sw.Analysis(nonnegative=True), sw.Analysis(method="reml", variance="mb")])
def test_only_a_forbidden_truth_needs_the_limits_of_the_estimates(analysis, evaluated):
    between = [0.02, 0.05, 0.06, 0.07]
    grid = sw.power_grid(NESTED, analysis=analysis, between_period=between)
    assert evaluated == [(False, 4), (True, 2)]
    separate = [sw.power(NESTED.replace(between_period=each), analysis=analysis).power for each in between]
    assert_allclose(grid["power"], separate, rtol=1e-7)


def test_a_range_that_is_forbidden_only_at_a_corner_without_a_point(evaluated):
    analysis, draws = sw.Analysis(method="reml", variance="mb"), {"tau": [0.02, 0.05, 0.1]}
    draws["between_period"] = [0.01, 0.03, 0.08]
    found = sw.assurance(NESTED, analysis=analysis, **draws)
    assert evaluated == [(False, 3)]
    assert_allclose(found.powers, sw.assurance(NESTED, analysis=PAPER, **draws).powers)


def test_a_contour_leaves_out_negative_variances_unless_it_is_given_their_values(evaluated):
    from matplotlib.figure import Figure

    options = {"analysis": sw.Analysis(nonnegative=True)}
    ax = sw.plots.power_contour(NESTED, ax=Figure().subplots(), **options)
    assert "Not valid, or a negative variance" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert not any(limits for limits, _ in evaluated)
    values = {"tau": [0.04, 0.05, 0.06], "between_period": [0.03, 0.045, 0.055]}
    sw.plots.power_contour(NESTED, ax=Figure().subplots(), **options, **values)
    assert evaluated[-1] == (True, 3)


def test_interpolation_is_exact_for_a_polynomial():
    def polynomial(x, y, z):
        return x**3 * y - 2 * y**2 + z

    points = [*np.random.default_rng(1).normal(size=(2, 50)), np.full(50, 0.3)]
    table = polynomial(*np.meshgrid(*map(nodes_over, points, (4, 5, 3)), indexing="ij"))
    assert_allclose(interpolated(table, points), polynomial(*points), atol=1e-12)


@pytest.mark.parametrize(
    ("analysis", "inputs", "saves"),
    [
        (sw.Analysis.small_sample(), {"tau": (0.04, 0.1), "effect": (-0.1, 0.6)}, True),
        (sw.Analysis(nonnegative=True), {"between_period": (0.02, 0.07)}, False),  # Power has a kink at tau.
        (sw.Analysis(), {"tau": np.linspace(0.01, 0.5, 2000), "between_period": np.linspace(0, 0.4, 2000)}, False),
    ],
)
def test_costly_draws_are_interpolated_only_where_that_is_accurate(analysis, inputs, saves, evaluated, monkeypatch):
    exact = sw.assurance(NESTED, analysis=analysis, draws=2000, **inputs)
    monkeypatch.setattr(assurance_module, "_SECONDS_WORTH_SAVING", 0)
    evaluated.clear()
    assert_allclose(sw.assurance(NESTED, analysis=analysis, draws=2000, **inputs).powers, exact.powers, atol=1e-5)
    assert (max(count for _, count in evaluated) < 2000) == saves


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_working_correlation_that_is_estimated_makes_the_points_costly(evaluated):
    design = sw.stepped_wedge([1] * 6, size=12, dropout=0.05)
    trial = sw.Trial(design, sw.ProportionalDecay(0.05, 0.5), sw.Continuous(0.4))
    found = sw.assurance(trial, working="block_exchangeable", rho=(0.3, 0.7))
    assert sum(count for _, count in evaluated) < 200
    first = sw.power(trial.replace(rho=found.draws["rho"][0]), working="block_exchangeable")
    assert found.powers[0] == pytest.approx(first.power, abs=1e-5)
