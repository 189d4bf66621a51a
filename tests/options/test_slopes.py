"""Every slope of the pure power, against differences of the verb's."""

import dataclasses

import jax
import numpy as np
import pytest
from array_trials import quick_jit
from cases import aep
from option_table import SLOPE_ROWS
from pytest import approx

import swjax as sw
from swjax.trial.trial import truth_of

pytestmark = [pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning"), pytest.mark.usefixtures("x64")]


def check_slopes(trial, analysis):
    """A list moves along one random direction. Without a transformation, `model.power` is the verb's formula."""
    model, random = sw.pure(trial, analysis=analysis), np.random.default_rng(0)
    compiled, own = quick_jit(jax.value_and_grad(model.power)), jax.device_get(model.parameters)
    power, slopes = jax.device_get(compiled(own))
    assert power == approx(sw.power(trial, analysis=analysis, simulate=False).power, abs=1e-6)
    for name, value in own.items():
        direction = random.uniform(0.5, 1.5, value.shape) * np.where(value == 0, 0.01, value)
        ends = [{name: value + step * direction} for step in (-1e-4, 1e-4)]
        below, above = (float(compiled(own | end)[0]) for end in ends)
        # On the edge of its range, or of the analysis's model, a parameter has one side.
        sides = np.array([power - below, above - power]) / 1e-4
        if np.isnan(sides).all():  # Without a cluster's effect, nothing can be correlated with it.
            assert (name, slopes[name]) == ("effect_correlation", 0)
            continue
        assert np.sum(slopes[name] * direction) == approx(np.nanmean(sides), rel=2e-3, abs=2e-5), name
        if np.isfinite(above) and name != "size":
            assert float(model.power(ends[1])) == approx(above, abs=1e-6), name


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("row", "ramp"), SLOPE_ROWS, ids=str)
def test_over_the_table_of_options(row, ramp):
    trial = row.trial.replace(ramp=ramp)
    planned = sw.power(trial, analysis=row.analysis, simulate=False)
    # Where the power is near 0 or 1, every slope is near 0.
    factor = min(1.5 * planned.variance**0.5 / row.unit, 3)
    scaled = trial.replace(effect=factor * truth_of(trial)["effect"])
    check_slopes(scaled, dataclasses.replace(row.analysis, margin=row.analysis.margin * factor))


@pytest.mark.long
@pytest.mark.in_ci
def test_a_ramp_with_one_cluster_a_sequence():
    design = sw.stepped_wedge([1] * 5, size=[35, 210, 64, 120, 88])
    trial = sw.Trial(design, sw.ExponentialDecay(0.04, 0.85), sw.Binary(0.9, 0.2, ramp=(0.5, 1)))
    analysis = sw.Analysis.small_sample(estimand="average")
    slope = quick_jit(jax.jacfwd(sw.pure(trial, analysis=analysis).power))({"tau": 0.04})["tau"]
    assert float(slope) == approx(-1.552, abs=5e-4)
    check_slopes(trial, analysis)


def test_an_impossible_value_has_no_slope():
    model = sw.pure(aep())
    for given in ({"tau": 1.2}, {"rho": -3.0}, {"sd": -1.0}):
        found = quick_jit(jax.value_and_grad(model.power))(model.parameters | given)
        assert all(np.isnan(part).all() for part in jax.tree.leaves(found))


def test_a_slope_in_the_schedule_is_refused():
    model, schedule = sw.pure(aep()), {"schedule": aep().design.schedule}
    with pytest.raises(sw.SwjaxError, match="no derivative in its schedule"):
        jax.grad(model.power)(schedule)
    slope = quick_jit(jax.grad(lambda tau, layout: model.power(layout | {"tau": tau})))(0.03, schedule)
    assert float(slope) == approx(-5.08, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("outcome", [sw.Binary(0.5, 0.3), sw.Count(0.3, 1)], ids=["binary", "count"])
def test_a_held_value_stays_held_when_the_traced_truth_moves(outcome):
    effects = sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.1, individual_sd=1.0)
    trial = sw.Trial(sw.stepped_wedge([3, 3, 3], size=[4, 9, 20] * 3), effects, outcome)
    analysis = sw.Analysis.paper(method="laplace", fixed={"cluster_sd": 0.3, "individual_sd": 1.0})
    traced = quick_jit(sw.pure(trial, analysis=analysis).power)
    # At the held value itself the verb needs no iteration, and the linearised model ends there only under the log link.
    for sd in (0.15, 0.6, *[0.3] * (outcome.link == "log")):
        expected = sw.power(trial.replace(cluster_sd=sd), analysis=analysis, simulate=False).power
        assert traced({"cluster_sd": sd}) == approx(expected, abs=1e-6)
