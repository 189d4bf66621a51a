"""Fits against independent answers: the reference fits, a dense implementation, and statsmodels."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import data_path, reference_cases
from numpy.testing import assert_allclose

import swjax as sw
from swjax.core.model import groups

OPTIONS = ("correlation", "method", "family", "link", "covariates")


@pytest.mark.parametrize(
    "case", reference_cases("fits"), ids=lambda c: "-".join(c[n] for n in ("data", *OPTIONS[:2], "link"))
)
def test_reference_fits(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if "mathematics" in case["data"] else "error", sw.SwjaxWarning)
        fit = sw.fit(data_path(case["data"]), **{name: case[name] for name in OPTIONS})
    expected = case["expected"]
    assert fit.converged
    assert fit.effect == pytest.approx(expected["effect"], abs=1e-6)
    assert fit.dispersion == pytest.approx(expected["dispersion"], abs=1e-6)
    assert fit.correlation.parameters == pytest.approx(expected["correlation"], abs=1e-6)
    assert_allclose(fit.coefficients, expected["coefficients"], atol=1e-6, rtol=0)
    assert_allclose(list(fit.first_stage.values()), expected["first_stage"], atol=1e-6, rtol=0)
    for name, errors in expected["standard_errors"].items():
        assert_allclose(fit.standard_errors[name], errors, atol=1e-6, rtol=0)


def messy_trial(seed, family):
    """Unequal cohorts, missing visits, a missing cell, late entry, and covariates at three levels."""
    random = np.random.default_rng(seed)
    cluster, person, period = np.indices((8, 7, 4)).reshape(3, -1)
    data = pd.DataFrame({"cluster": cluster, "individual": person, "period": period})
    data["treatment"] = np.clip(0.7 * (period - cluster % 3), 0, 1)
    data["sex"], data["dose"], data["urban"] = person % 2, random.normal(size=len(data)), cluster // 4
    shared = random.normal(size=(8, 4)).cumsum(axis=1)[cluster, period] + random.normal(size=(8, 4))[cluster, period]
    signal = 0.3 * shared + 0.6 * random.normal(size=(8, 7))[cluster, person] + 0.3 * data["treatment"]
    noisy = signal + random.normal(size=len(data))
    data["y"] = {"gaussian": noisy, "binomial": noisy > 0.3, "poisson": random.poisson(np.exp(signal / 2 + 1))}[
        family
    ] * 1.0
    kept = (person < 4 + cluster % 4) & (random.random(len(data)) > 0.12) & ~((cluster == 2) & (period == 1))
    return data[kept].sample(frac=1, random_state=seed)


def assert_same_fit(fit, expected):
    assert_allclose(fit.coefficients, expected.coefficients, atol=1e-8)
    assert_allclose(list(fit.correlation.parameters.values()), expected.correlation, atol=1e-8)
    assert_allclose(fit.standard_errors, pd.DataFrame(expected.errors), atol=1e-8)
    assert fit.dispersion == pytest.approx(expected.dispersion, abs=1e-8)


@pytest.mark.parametrize(
    ("structure", "family", "link", "covariates"),
    [
        ("proportional_decay", "gaussian", "identity", []),
        ("proportional_decay", "binomial", "logit", ["dose", "sex"]),
        ("block_exchangeable", "poisson", "identity", ["urban"]),
        ("exponential_decay", "gaussian", "identity", ["dose"]),
        ("nested_exchangeable", "poisson", "log", ["sex"]),
        ("exchangeable", "binomial", "logit", []),
    ],
)
def test_random_small_trials_against_the_dense_implementation(structure, family, link, covariates):
    for seed, method in ((1, "maqls"), (2, "qls")):
        data, options = (
            messy_trial(seed, family),
            {"family": family, "link": link, "covariates": covariates, "zeta": 0.3},
        )
        fit = sw.fit(data, correlation=structure, method=method, **options)
        assert_same_fit(fit, dense.fit(data, structure, method, **options))


def test_true_times_against_the_dense_implementation():
    data, times = messy_trial(1, "gaussian"), [0, 2, 3, 7.5]
    assert_same_fit(sw.fit(data, period_times=times), dense.fit(data, "proportional_decay", times=times))


def test_a_large_trials_passes_add_up_to_the_same_fit(monkeypatch):
    monkeypatch.setattr(groups, "_NUMBERS_PER_PASS", 500)
    data, covariates = messy_trial(3, "gaussian"), ["dose", "sex", "urban"]
    assert_same_fit(sw.fit(data, covariates=covariates), dense.fit(data, "proportional_decay", covariates=covariates))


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
