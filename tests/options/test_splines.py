"""Natural splines over time and over exposure time."""

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from cases import data_path, reference_cases
from pytest import approx

import swjax as sw

pytestmark = pytest.mark.usefixtures("by_formula")

TRIAL = sw.Trial(
    sw.stepped_wedge([3] * 5, size=20), sw.Exchangeable(0.05), sw.Continuous(0.5, ramp=(0.2, 0.4, 0.6, 0.8, 1))
)


@pytest.mark.mostly_long(quick=2)
@pytest.mark.filterwarnings("ignore:The interval is probably")
@pytest.mark.parametrize("case", reference_cases("fits_splines")[::-1], ids=lambda case: case["id"])
def test_a_fit_is_that_of_lmer_with_ns(case):
    data = pd.read_csv(data_path(case["data"])).eval("y = events / n")
    splines = {name: sw.Spline(df) for name in ("trend", "curve") if (df := case[f"{name}_df"])}
    fit = sw.fit(data, analysis=sw.Analysis(method="reml", working="exchangeable", variance="mb", **splines))
    assert (fit.effect, fit.standard_error) == approx((case["effect"], case["standard_error"]), abs=1e-7)
    assert fit.effects().loc["difference", "estimate"] == approx(fit.effect)
    if case["curve_df"]:
        assert list(fit.effect_curve()["effect"]) == approx(case["curve"], abs=1e-7)
        assert list(fit.effect_curve()["standard_error"]) == approx(case["curve_errors"], abs=1e-7)
        assert fit.constant_effect_test().dof[0] == case["curve_df"]


def test_the_ends_of_the_family_are_a_line_and_an_effect_for_each_time():
    def variance(**fields):
        return sw.power(TRIAL.replace(ramp=None), analysis=sw.Analysis.paper(**fields)).variance

    assert variance(trend=sw.Spline(1)) == approx(variance(trend="linear"))
    assert variance(trend="spline(5)") == approx(variance())
    assert variance(curve="Spline(4)") == approx(variance(estimand="average"))
    assert variance(curve=sw.Spline(2), pool_after=3, estimand=2) == approx(variance(pool_after=3, estimand=2))


def test_a_plan_has_the_bias_and_the_variance_of_the_dense_model():
    line = sw.power(TRIAL, analysis=sw.Analysis.paper(curve=sw.Spline(1)))
    assert line.expected_effect == approx(0.3) == line.true_effect
    steep, given = TRIAL.replace(ramp=(0.1, 1)), sw.Exchangeable(0.05)
    found = sw.power(steep, analysis=sw.Analysis.paper(curve=sw.Spline(2), working=given))
    exposure, basis = TRIAL.design.schedule.cumsum(axis=1).astype(int), dense.natural_spline(np.arange(1, 6), 2)
    x = np.concatenate([np.tile(np.eye(6), (15, 1, 1)), np.vstack([0 * basis[0], basis])[exposure]], axis=2)
    weighted = x.swapaxes(1, 2) @ np.linalg.inv(0.05 + 0.95 / 20 * np.eye(6))
    solved = np.linalg.solve((weighted @ x).sum(axis=0), np.r_[np.zeros(6), basis.mean(axis=0)])
    means = 0.5 * np.array([0, 0.1, 1, 1, 1, 1])[exposure]
    assert found.expected_effect == approx(np.einsum("p,ipt,it->", solved, weighted, means))
    assert found.variance == approx(solved[6:] @ basis.mean(axis=0))


@pytest.mark.long
@pytest.mark.many_trials
def test_a_simulation_agrees_with_the_formula():
    analysis = sw.Analysis(trend=sw.Spline(2), curve=sw.Spline(2))
    found, null = (
        sw.simulate_power(each, analysis=analysis, replicates=8192) for each in (TRIAL, TRIAL.replace(effect=0))
    )
    assert found.power == approx(found.predicted, abs=0.03) and 0.035 < null.power < 0.057
    with jax.enable_x64(True):
        assert sw.pure(TRIAL, analysis=analysis).power() == approx(found.predicted)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"trend": sw.Spline(6)}, "at least 7 measured periods"),
        ({"curve": sw.Spline(5)}, "at least 6 different exposure times"),
        ({"curve": sw.Spline(2), "estimand": 7}, "Exposure time 7 is never measured"),
        ({"curve": sw.Spline(1), "estimand": (1, -2, 1)}, "always 0"),
        ({"curve": 3}, "must be a spline"),
        ({"trend": "spline(0)"}, "at least 1"),
        ({"trend": "spline"}, "such as 'spline"),
    ],
)
def test_a_spline_that_cannot_be_fitted_is_refused(fields, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.power(TRIAL, analysis=sw.Analysis(**fields))


def test_knots_without_periods_between_them_are_refused():
    with pytest.raises(sw.SwjaxError, match="too unevenly spaced"):
        sw.fit(sw.simulate(TRIAL, seed=1), analysis=sw.Analysis(trend=sw.Spline(5)), period_times=[0, 1, 2, 3, 4, 100])
