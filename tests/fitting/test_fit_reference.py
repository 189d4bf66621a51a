"""Fits against independent answers: the reference fits, statsmodels, and real trials."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import PAPER, data_path, messy_trial, reference_cases
from numpy.testing import assert_allclose

import swjax as sw

OPTIONS = ("correlation", "method", "family", "link", "covariates")


@pytest.mark.mostly_long(quick=6)
@pytest.mark.parametrize(
    "case", reference_cases("fits"), ids=lambda c: "-".join(c[n] for n in ("data", *OPTIONS[:2], "link"))
)
def test_reference_fits(case):
    gaps = ["period"] * ("mathematics" in case["data"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if gaps else "error", sw.SwjaxWarning)
        fit = sw.fit(data_path(case["data"]), test="t", as_written=gaps, **{name: case[name] for name in OPTIONS})
    expected = case["expected"]
    assert fit.converged
    assert fit.effect == pytest.approx(expected["effect"], abs=1e-6)
    assert fit.dispersion == pytest.approx(expected["dispersion"], abs=1e-6)
    assert fit.correlation.parameters == pytest.approx(expected["correlation"], abs=1e-6)
    assert_allclose(fit.coefficients, expected["coefficients"], atol=1e-6, rtol=0)
    assert_allclose(list(fit.first_stage.values()), expected["first_stage"], atol=1e-6, rtol=0)
    for name, errors in expected["standard_errors"].items():
        assert_allclose(fit.standard_errors[name], errors, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:The interval is probably")
@pytest.mark.parametrize("case", reference_cases("fits_small_sample"), ids=lambda case: case["id"])
def test_small_sample_fits_against_clubsandwich(case):
    estimand = "constant" if case["weights"] is None else "average"
    fit = sw.fit(
        data_path(case["data"]),
        analysis=sw.Analysis(working=case["correlation"], dof="satterthwaite", estimand=estimand),
        family=case["family"],
        person_time=case["log_offset_of"],
    )
    expected, close = case["expected"], {"atol": 1e-8, "rtol": 0}
    assert_allclose(fit.coefficients, expected["coefficients"], **close)
    assert_allclose(fit.standard_errors["bc0"], expected["coefficient_standard_errors_bc0"], **close)
    ours = [fit.effect, *(fit.using(variance=name).standard_error for name in ("bc0", "bc2"))]
    assert_allclose(ours, [expected["effect"], *map(expected["standard_errors"].get, ("bc0", "cr3"))], **close)
    assert_allclose(
        [fit.standard_error, fit.dof], list(map(case["dense_numpy"].get, ("bc1", "bc1_satterthwaite"))), **close
    )
    if case["family"] == "gaussian":
        assert_allclose(fit.dof, expected["dof"]["cr2_satterthwaite"], **close)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_independence_against_statsmodels(family):
    data = messy_trial(4, family).sort_values("cluster")
    data["site"] = np.array(["north", "east", "west"])[data["individual"] % 3]
    fit = sw.fit(data, correlation="independence", family=family, covariates=["dose", "site"])
    parts = [pd.get_dummies(data["period"]), data[["treatment", "dose"]], pd.get_dummies(data["site"], drop_first=True)]
    model = sm.GEE(
        data["y"].to_numpy(),
        np.hstack(parts).astype(float),
        data["cluster"].to_numpy(),
        family=getattr(sm.families, family.title())(),
    )
    peer = model.fit(cov_type="bias_reduced", ctol=1e-11)
    assert list(fit.coefficients.index) == [0, 1, 2, 3, "treatment", "dose", "site[north]", "site[west]"]
    assert_allclose(fit.coefficients, peer.params, atol=1e-8)
    assert_allclose(fit.covariance("bc0"), peer.cov_robust, atol=1e-8)
    if family == "gaussian":
        assert_allclose(fit.covariance("bc2"), peer.cov_robust_bc, atol=1e-8)


@pytest.mark.parametrize("covariates", [[], ["sex"]])
def test_aggregated_and_expanded_data_give_the_same_fit(covariates):
    data = messy_trial(1, "binomial")
    cells = data.groupby(["cluster", "period", "treatment", "sex"])["y"].agg(["sum", "count"]).reset_index()
    options = {"correlation": "exchangeable", "family": "binomial", "covariates": covariates}
    expanded, aggregated = sw.fit(data, **options), sw.fit(cells, outcome="sum", trials="count", **options)
    assert_allclose(aggregated.to_frame(), expanded.to_frame(), atol=1e-9)
    assert aggregated.correlation.tau == pytest.approx(expanded.correlation.tau, abs=1e-9)
    assert aggregated.data.people == len(data)


@pytest.mark.long
def test_heart_health_now():
    path = data_path("trials/heart_health_now.csv")
    options = {"outcome": "events", "trials": "n", "family": "binomial", "covariates": ["stratum"]}
    independent = sw.fit(path, correlation="independence", variance="bc0", **options)
    assert (independent.effect, independent.standard_error) == pytest.approx((0.3236548, 0.2322056), abs=1e-7)
    # geeCRT's figures come from another estimator, so they can only be near.
    for structure, peer in (("nested_exchangeable", (0.236, 0.072)), ("exponential_decay", (0.0645, 0.031))):
        fit = sw.fit(path, correlation=structure, **options)
        assert fit.converged
        assert (fit.effect, fit.standard_error) == pytest.approx(peer, rel=0.05)
    assert (fit.effect, fit.correlation.rho) == pytest.approx((0.0635, 0.976), abs=5e-4)


@pytest.mark.parametrize(
    ("structure", "documented", "peer"),
    [("nested_exchangeable", (0.474, 0.424), (0.485, 0.418)), ("exponential_decay", (0.832, 0.375), (0.835, 0.378))],
)
def test_antenatal_care(structure, documented, peer):
    path = data_path("trials/antenatal_care.csv")
    fit = sw.fit(path, analysis=PAPER, outcome="events", trials="n", family="binomial", correlation=structure)
    assert (fit.effect, fit.standard_error) == pytest.approx(documented, abs=5e-4)
    assert (fit.effect, fit.standard_error) == pytest.approx(peer, rel=0.03)
