"""Random small trials against the dense implementation, under every structure and with every kind of mean."""

import dense
import numpy as np
import pandas as pd
import pytest
from cases import PAPER, messy_trial
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.core.data import groups

pytestmark = pytest.mark.filterwarnings("ignore:The interval is probably")


def assert_same_fit(fit, expected):
    assert_allclose(fit.coefficients, expected.coefficients, atol=1e-8)
    assert_allclose(list(fit.correlation.parameters.values()), expected.correlation, atol=1e-8)
    assert_allclose(fit.standard_errors, pd.DataFrame(expected.errors), atol=1e-8)
    assert fit.dispersion == approx(expected.dispersion, abs=1e-8)


def assert_small_sample_test(found, expected, contrast):
    error = np.mean([np.sqrt(contrast @ expected.covariances[name] @ contrast) for name in ("bc1", "bc2")])
    effect, dof = contrast @ expected.coefficients, dense.satterthwaite(expected, contrast)
    assert (found.effect, found.standard_error, found.dof) == approx((effect, error, dof), abs=1e-7)
    assert found.interval == approx(stats.t.interval(0.95, dof, effect, error), abs=1e-7)
    assert found.p_value == approx(2 * stats.t.sf(abs(effect) / error, dof), abs=1e-7)


def both_fits(data, structure, method, family, link, *, covariates=(), modifiers=(), person_time=None, **fields):
    """By swjax and by the dense implementation, with the contrast that gives the effect."""
    analysis = sw.Analysis.small_sample(working=structure, method=method, **fields)
    options = {"family": family, "link": link, "zeta": 0.3}
    fit = sw.fit(
        data, analysis=analysis, covariates=covariates, modifiers=modifiers, person_time=person_time, **options
    )

    treatment, weights = {"treatment": data["treatment"]}, [1]
    if analysis.estimand != "constant":
        treatment = dense.exposure_columns(data, analysis.pool_after or np.inf)
        weights = {"average": [1 / 3] * 3, 2: [0, 1, 0]}.get(analysis.estimand, analysis.estimand)
        weights = [*weights[: len(treatment) - 1], sum(weights[len(treatment) - 1 :])]
    products = {f"product with {name}": data["treatment"] * data[name] for name in modifiers}
    names = list(fit.correlation.parameters)
    expected = dense.fit(
        data.assign(**treatment, **products, log_years=np.log(data["years"])),
        structure,
        method,
        covariates=[*covariates, *modifiers, *products],
        treatment=treatment,
        degree={"period": None, "none": 0, "linear": 1, "quadratic": 2}[analysis.trend],
        offset=person_time and "log_years",
        nonnegative=analysis.nonnegative,
        fixed={names.index(name): value for name, value in (analysis.fixed or {}).items()},
        **options,
    )
    after = len(covariates) + 2 * len(modifiers)
    return fit, expected, np.r_[np.zeros(len(expected.coefficients) - len(weights) - after), weights, np.zeros(after)]


MEANS = [
    ("proportional_decay", "gaussian", "identity", {"estimand": "average"}),
    ("proportional_decay", "binomial", "logit", {"covariates": ["dose"], "modifiers": ["sex"]}),
    ("block_exchangeable", "poisson", "identity", {"covariates": ["urban"], "estimand": 2, "trend": "linear"}),
    ("exponential_decay", "gaussian", "identity", {"modifiers": ["dose"], "estimand": "average", "pool_after": 2}),
    ("nested_exchangeable", "poisson", "log", {"covariates": ["sex"], "person_time": "years", "trend": "quadratic"}),
    ("exchangeable", "binomial", "logit", {"estimand": (-1, 0.5, 0.5), "trend": "none"}),
    ("independence", "poisson", "log", {"person_time": "years", "estimand": "average", "trend": "linear"}),
]


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(("structure", "family", "link", "model"), MEANS)
def test_mean_models_and_the_small_sample_test(structure, family, link, model):
    # The dense implementation knows no boundary, so these are trials whose estimates lie inside their region.
    for seed, method in ((1, "maqls"), (3 if structure == "exponential_decay" else 2, "qls")):
        data = messy_trial(seed, family)
        fit, expected, contrast = both_fits(data, structure, method, family, link, nonnegative=False, **model)
        assert_same_fit(fit, expected)
        assert_small_sample_test(fit, expected, contrast)
    weights = np.random.default_rng(0).normal(size=len(contrast))
    assert_small_sample_test(fit.contrast(dict(zip(fit.coefficients.index, weights, strict=True))), expected, weights)
    first, unit = fit.to_frame().iloc[0], np.eye(len(contrast))[0]
    dof = dense.satterthwaite(expected, unit)
    assert first["upper"] - first["estimate"] == approx(stats.t.isf(0.025, dof) * first["standard_error"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("structure", "family", "link", "model", "seed"),
    [(*MEANS[0], 2), (*MEANS[2], 3), (*MEANS[3], 6), (*MEANS[4], 3), (*MEANS[5], 1)],
)
def test_a_negative_component_is_held_at_zero_with_a_note(structure, family, link, model, seed):
    data = messy_trial(seed, family, clustering=0.1)
    if structure == "exponential_decay":  # Neighbouring periods move in opposite directions.
        data["y"] += 0.45 * (-1) ** (data["cluster"] + data["period"])
    fit, expected, contrast = both_fits(data, structure, "maqls", family, link, **model)
    assert_same_fit(fit, expected)
    assert_small_sample_test(fit, expected, contrast)
    assert fit.on_boundary and not fit.warnings and "is held at 0" in fit.summary(jackknife=False)


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("structure", "fixed"),
    [
        ("proportional_decay", {"tau": 0.1}),
        ("block_exchangeable", {"between_period": 0.0}),
        ("exponential_decay", {"rho": 0.7}),
        ("nested_exchangeable", {"between_period": 0.03}),
        ("exchangeable", {"tau": 0.2}),
    ],
)
def test_fixed_parameters(structure, fixed):
    fit, expected, _ = both_fits(messy_trial(1, "gaussian"), structure, "maqls", "gaussian", "identity", fixed=fixed)
    assert_same_fit(fit, expected)
    assert fixed.items() <= fit.correlation.parameters.items()
    assert f"({min(fixed)} fixed)" in fit.summary()
    assert fit.correlation_intervals().loc[min(fixed), "standard_error"] == 0


@pytest.mark.long
def test_true_times_set_the_lags_the_trend_and_the_unit_of_a_fixed_rho():
    data, times = messy_trial(1, "gaussian"), [10, 12, 13, 17.5]
    assert_same_fit(sw.fit(data, period_times=times), dense.fit(data, "proportional_decay", times=times))
    fit = sw.fit(data, period_times=times, analysis=sw.Analysis(trend="linear", fixed={"rho": 0.6}))
    assert_same_fit(fit, dense.fit(data, "proportional_decay", times=times, degree=1, fixed={1: 0.6}))


@pytest.mark.long
def test_a_large_trials_passes_add_up_to_the_same_fit(monkeypatch):
    monkeypatch.setattr(groups, "_NUMBERS_PER_PASS", 500)
    data, covariates = messy_trial(3, "gaussian"), ["dose", "sex", "urban"]
    assert_same_fit(
        sw.fit(data, analysis=PAPER, covariates=covariates),
        dense.fit(data, "proportional_decay", covariates=covariates),
    )


def test_the_effect_curve_the_test_of_constancy_and_the_cic():
    data = messy_trial(1, "gaussian")
    fit, expected, _ = both_fits(data, "proportional_decay", "maqls", "gaussian", "identity", estimand="average")
    assert fit.cic == approx(dense.cic(expected))
    curve, exposures = fit.effect_curve(), np.eye(7)[4:]
    assert curve.index.tolist() == [1, 2, 3] and curve["clusters"].tolist() == [8, 6, 3]
    for (_, row), unit in zip(curve.iterrows(), exposures, strict=True):
        found = fit.contrast({f"exposure {row.name}": 1})
        assert_small_sample_test(found, expected, unit)
        assert row.tolist()[:5] == [found.effect, found.standard_error, *found.interval, found.p_value]

    # Other differences than swjax takes: the test does not depend on the choice.
    differences = exposures[1:] - exposures[0]
    differences = np.linalg.solve(np.linalg.cholesky(differences @ expected.bread @ differences.T), differences)
    error = np.mean([np.trace(differences @ expected.covariances[k] @ differences.T) ** 0.5 for k in ("bc1", "bc2")])
    statistic, dof = (
        np.sum((differences @ expected.coefficients / error) ** 2),
        dense.satterthwaite(expected, differences),
    )
    test = fit.constant_effect_test()
    assert (test.statistic, *test.dof, test.p_value) == approx((statistic, 2, dof, stats.f.sf(statistic, 2, dof)))
    assert str(test) in fit.summary(jackknife=False)
