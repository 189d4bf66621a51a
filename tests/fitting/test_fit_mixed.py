"""REML through `fit`, against lme4, lmerTest, pbkrtest and glmmTMB."""

import json

import pytest
from cases import data_path, reference_cases, sample
from numpy.testing import assert_allclose
from pytest import approx

import swjax as sw

MIXED = sw.Analysis(method="reml", variance="mb", dof="satterthwaite")


@pytest.mark.mostly_long(quick=3)
@pytest.mark.filterwarnings("ignore:The interval is probably|The exponential decay estimate stopped")
@pytest.mark.parametrize("case", reference_cases("fits_mixed"), ids=lambda case: case["id"])
def test_reference_fits(case):
    estimand = "constant" if case["weights"] is None else "average"
    analysis = sw.Analysis(
        working=case["correlation"], method="reml", variance="mb", dof="satterthwaite", estimand=estimand
    )
    fit = sw.fit(data_path(case["data"]), analysis=analysis, covariates=case["covariates"])
    expected, ours = case["expected"], case["dense_numpy"]
    mixed = fit._estimates.mixed_model
    components = mixed["variance_components"] | (
        {"cluster_decay": fit.correlation.rho} if "decay" in case["id"] else {}
    )
    assert fit.converged and fit.on_boundary == case["singular"]
    assert_allclose([fit.effect, *fit.coefficients], [expected["effect"], *expected["coefficients"]], atol=1e-6, rtol=0)
    assert components == approx(expected["variance_components"], abs=1e-6)
    assert mixed["log_likelihood"] == approx(expected["reml_log_likelihood"], abs=1e-6)
    sandwich = fit.using(variance="bc1")
    assert (fit.standard_error, sandwich.standard_error) == approx((ours["model"], ours["bc1"]), abs=1e-6)
    assert sandwich.dof == approx(ours["bc1_satterthwaite"], rel=1e-6)
    if "dof" in expected:
        errors, adjusted = expected["standard_errors"], fit.using(dof="kenward-roger")
        assert_allclose(fit.standard_errors["mb"], expected["coefficient_standard_errors"], atol=1e-6, rtol=0)
        found = [adjusted.standard_error, *(fit.using(variance=name).standard_error for name in ("bc0", "bc2"))]
        assert found == approx([errors["kenward_roger"], errors["cr0"], errors["cr3"]], abs=1e-6)
        assert (fit.dof, adjusted.dof) == approx(
            (expected["dof"]["satterthwaite"], expected["dof"]["kenward_roger"]), rel=1e-6
        )
        assert adjusted.using(dof="satterthwaite").interval == fit.interval


@pytest.mark.long
def test_a_singular_fit_is_reported_with_a_note():
    fit = sw.fit(sample("block"), analysis=MIXED, correlation="nested_exchangeable")
    record, summary = json.loads(json.dumps(fit.to_dict())), fit.summary()
    assert record["variance_components"]["cluster_period"] == 0 and not fit.warnings
    assert f"residual = {record['variance_components']['residual']:.4g}" in summary
    assert f"{record['log_likelihood']:.3f}" in summary and "cluster-period variance is held at 0" in summary


@pytest.mark.long
def test_two_large_clusters_by_lmertest_and_by_randomisation():
    path = data_path("inputs/two_large_clusters.csv")
    fit = sw.fit(path, analysis=MIXED, correlation="exchangeable")
    assert fit.p_value == approx(0.21, abs=0.005)
    randomised = fit.using(test="randomisation")
    assert randomised.p_value * 126 == approx(round(randomised.p_value * 126))
    assert randomised.interval[0] < 0 < fit.effect < randomised.interval[1]


@pytest.mark.long
def test_what_reml_refuses():
    with pytest.raises(sw.SwjaxError, match="REML is for continuous outcomes"):
        sw.fit(sample("cohort_binary"), method="reml", family="binomial")
    fit = sw.fit(
        sample("cross_sectional"),
        analysis=sw.Analysis(method="reml", estimand="average"),
        correlation="exponential_decay",
    )
    with pytest.raises(sw.SwjaxError, match="not linear in rho"):
        fit.using(variance="mb", dof="kenward-roger")
