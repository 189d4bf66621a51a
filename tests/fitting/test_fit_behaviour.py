"""What a fit reports, and how it fails."""

import json
import pickle
import re

import dense
import numpy as np
import pandas as pd
import pytest
from cases import PAPER, aep, data_path, sample
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.fitting import engine
from swjax.messages import errors

DATA, BINARY = sample("unequal"), sample("cohort_binary")
CLUSTERS = DATA["cluster"].nunique()


def test_inference_can_be_switched_without_refitting(compilations):
    fit = sw.fit(DATA, analysis=PAPER)
    error = fit.standard_errors.loc["treatment"]
    assert fit.p_value == approx(2 * stats.t.sf(abs(fit.effect) / error["bc1"], CLUSTERS - 2), rel=1e-9)
    assert fit.interval == approx(stats.t.interval(0.95, CLUSTERS - 2, fit.effect, error["bc1"]))
    compilations.clear()
    other = fit.using(variance="bc2", dof="I-(T+1)", alpha=0.1)
    assert other.interval == approx(stats.t.interval(0.9, CLUSTERS - fit.data.periods - 1, fit.effect, error["bc2"]))
    assert not compilations
    assert other.using(test="z").p_value == approx(2 * stats.norm.sf(abs(fit.effect) / error["bc2"]), rel=1e-9)
    assert "BC3 standard error" in fit.summary(variance="bc3")
    assert json.loads(json.dumps(fit.to_dict()))["effect"] == fit.effect


def test_the_summary_says_what_was_read():
    data = BINARY.astype({"y": float})
    data.loc[:2, "y"] = np.nan
    with pytest.warns(sw.SwjaxWarning, match="Dropped 3 of"):
        fit = sw.fit(data, family="binomial")
    people = len(data.dropna().groupby(["cluster", "individual"]))
    for fact in (
        f"odds ratio  {np.exp(fit.effect):.4g}",
        f"{people} people",
        "dropped 3 with missing y",
        "jackknife",
        "BC3",
    ):
        assert fact in fit.summary()


@pytest.mark.long
def test_the_jackknife_equals_refitting_without_each_cluster(monkeypatch):
    refits = np.array(
        [list(sw.fit(DATA[DATA["cluster"] != i]).correlation.parameters.values()) for i in DATA["cluster"].unique()]
    )
    intervals = sw.fit(DATA).correlation_intervals()
    errors = np.sqrt((CLUSTERS - 1) * refits.var(axis=0))
    assert_allclose(intervals["standard_error"], errors, rtol=1e-4)
    assert (intervals["upper"] - intervals["lower"] > 1.5 * stats.t.isf(0.025, CLUSTERS - 1) * errors).all()
    monkeypatch.setattr(engine, "_JACKKNIFE_WORK", 0)
    monkeypatch.setattr(engine, "_JACKKNIFE_SETS", 4)
    large = sw.fit(DATA)
    assert "one of 4 sets of clusters left out" in large.summary()
    assert_allclose(large.correlation_intervals(exact=True), intervals)


def test_a_fit_can_be_pickled():
    fit = sw.fit(BINARY, family="binary")
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


def test_a_fitted_correlation_plans_the_next_trial():
    fit = sw.fit(DATA)
    trial = sw.Trial(aep().design, fit.correlation, aep().outcome)
    assert sw.power(trial).power == sw.power(aep(**fit.correlation.parameters)).power


@pytest.mark.parametrize(("scale", "level"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
def test_the_outcomes_units_do_not_matter(scale, level):
    fit, moved = sw.fit(DATA), sw.fit(DATA.assign(y=DATA["y"] * scale + level))
    assert_allclose(moved.standard_errors / scale, fit.standard_errors, rtol=1e-7)
    assert_allclose((moved.coefficients[:-1] - level) / scale, fit.coefficients[:-1], atol=1e-7)


@pytest.mark.long
def test_an_estimated_dispersion_scales_only_the_model_based_variance():
    data = sample("cohort_count")
    fixed, free = (sw.fit(data, family="poisson", estimate_dispersion=flag) for flag in (False, True))
    assert free.dispersion != fixed.dispersion == 1
    assert_allclose(free.standard_errors, fixed.standard_errors * [free.dispersion**0.5, 1, 1, 1, 1])


def test_non_convergence_is_loud(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(sw.SwjaxError, match=r"did not converge in 2 .*max_iterations="):
        patch.setattr("swjax.fitting.fit.MAX_ITERATIONS", 2)
        sw.fit(DATA)
    with pytest.warns(sw.SwjaxWarning, match="did not converge in 2 iterations"):
        fit = sw.fit(DATA, max_iterations=2)
    assert not fit.converged
    assert "DID NOT CONVERGE" in fit.summary()
    assert "method='qls'" in fit.warnings[0]
    with pytest.warns(sw.SwjaxWarning, match="did not converge in 1 iteration"):
        assert "method='qls'" not in sw.fit(DATA, max_iterations=1, method="qls").warnings[0]


def test_an_estimate_on_the_boundary_has_a_note_and_keeps_the_effect():
    data = sample("cross_sectional")
    # Every cell gets its cluster's mean, so that nothing decays.
    data["y"] += data.groupby("cluster")["y"].transform("mean") - data.groupby(["cluster", "period"])["y"].transform(
        "mean"
    )
    fit = sw.fit(data.assign(y=data["y"] + data["treatment"]), correlation="exponential_decay")
    assert re.search(r"boundary of its valid region \(tau = .*, rho = 1\)", fit.summary(jackknife=False))
    assert fit.converged and fit.on_boundary
    assert fit.effect == approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:The interval is probably")
def test_a_cluster_of_leverage_one_is_loud_and_harmless_to_the_effect():
    lone = DATA[(DATA["cluster"] == 1) & (DATA["period"] == 1)].assign(period=5, treatment=1)
    options = {"correlation": "independence"}
    with pytest.warns(sw.SwjaxWarning, match="Cluster 1 has leverage 1: it alone informs period"):
        fit = sw.fit(pd.concat([DATA, lone]), **options)
    # Under independence, that period has no bearing on the effect.
    robust = ["bc0", "bc1", "bc2", "bc3"]
    assert_allclose(
        fit.standard_errors.loc["treatment", robust], sw.fit(DATA, **options).standard_errors.loc["treatment", robust]
    )


def test_an_effect_that_rests_on_one_cluster_is_flagged():
    data = DATA.assign(treatment=DATA["treatment"] * (DATA["cluster"] == 1))
    with pytest.warns(sw.SwjaxWarning, match="That includes the effect"):
        sw.fit(data, analysis=PAPER, correlation="independence")
    with pytest.raises(sw.SwjaxError, match="rests on clusters of leverage 1"):
        sw.fit(data[data["cluster"] <= 2], correlation="independence", test="z")


@pytest.mark.long
def test_mathematics_by_maqls_agrees_with_the_dense_implementation_despite_a_leverage_of_one():
    with pytest.warns(sw.SwjaxWarning, match="too narrow|Cluster 12 has leverage 1: it alone informs period 17"):
        fit = sw.fit(data_path("trials/mathematics.csv"), analysis=PAPER, as_written="period")
    assert fit.converged
    expected = dense.fit(pd.read_csv(data_path("trials/mathematics.csv")), "proportional_decay")
    assert_allclose(fit.coefficients, expected.coefficients, atol=1e-6)
    assert_allclose(fit.standard_errors, pd.DataFrame(expected.errors), atol=1e-6)


@pytest.mark.parametrize(("link", "value", "what"), [("identity", 0, "no"), ("log", 1, "only")])
def test_a_period_at_a_limit_that_the_link_cannot_run_to_is_named(link, value, what):
    with pytest.raises(sw.SwjaxError, match=rf"Separation.*{what} events in period 2"):
        sw.fit(BINARY.assign(y=BINARY["y"].mask(BINARY["period"] == 2, value)), family="binomial", link=link)


def test_separation_by_the_treatment_within_periods():
    contrast = BINARY.groupby("period")["treatment"].transform("nunique") > 1
    with pytest.raises(sw.SwjaxError, match="Separation"):
        sw.fit(BINARY.assign(y=BINARY["y"] * ~(contrast & (BINARY["treatment"] == 0))), family="binomial")


def test_separation_by_a_mix_of_covariates():
    first, second = np.random.default_rng(0).normal(size=(2, len(BINARY)))
    with pytest.raises(sw.SwjaxError, match="Some mix of periods"):
        sw.fit(BINARY.assign(a=first, b=second, y=1 * (first > second)), family="binomial", covariates=["a", "b"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(treatment=DATA["period"] > 2), {}, "confounded with time"),
        (DATA[DATA["cluster"] == 1], {}, "only one cluster"),
        (DATA.assign(y=3.0), {}, "explain the outcome exactly"),
        (DATA.assign(x=2 * DATA["period"] + DATA["treatment"]), {"covariates": "x"}, "'x' is constant, or collinear"),
        (DATA.assign(x=1e9 + DATA["individual"] % 7), {"covariates": "x"}, "Subtract a typical value"),
        (
            DATA.assign(individual=np.arange(len(DATA))),
            {"correlation": "proportional_decay"},
            "Nobody is measured in two periods",
        ),
        (DATA.groupby(["cluster", "period"]).first().reset_index(), {}, "No cluster has two people"),
        (DATA, {"correlation": "proportional decay"}, "Did you mean 'proportional_decay'"),
        (DATA, {"link": "log"}, "link must be one of identity"),
        (
            DATA,
            {"trials": "n", "family": "binomial", "correlation": "proportional_decay"},
            "Aggregated data do not follow people",
        ),
        (DATA, {"variance": "bc4"}, "variance must be one of"),
        (DATA.assign(arm=DATA["treatment"]), {"treatment": "arm", "covariates": "treatment"}, "name of another"),
        (DATA, {"zeta": 1}, "zeta must be"),
    ],
)
def test_models_that_the_data_cannot_support(data, options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.fit(data, **options)


def test_too_large_a_fit_is_refused(monkeypatch):
    monkeypatch.setattr(errors, "MOST_GIGABYTES", 1e-5)
    with pytest.raises(sw.SwjaxError, match="GB of memory"):
        sw.fit(DATA)
