"""Logistic and Poisson mixed models, and lists of random terms, through `fit`."""

import json
import warnings

import dense_mixed
import jax
import numpy as np
import pandas as pd
import pytest
from cases import data_path, reference_cases
from numpy.testing import assert_allclose
from pytest import approx

import swjax as sw

pytestmark = pytest.mark.filterwarnings("ignore:The interval is probably")

LAPLACE = sw.Analysis(method="laplace", variance="mb")
TOTALS = {"family": "binomial", "outcome": "events", "trials": "n"}
QUICK = (
    "binary_typical-nested",
    "binary_singular",
    "binary_cohort",
    "count_cells-poisson-nested",
    "random_treatment-corr",
)


def rows_of(name):
    return pd.read_csv(data_path(f"simulated/glmm_{name}.csv"))


def peers_cases():
    cases = reference_cases("fits_laplace") + reference_cases("fits_mixed_more")
    return [pytest.param(c, id=c["id"], marks=() if c["id"].startswith(QUICK) else pytest.mark.long) for c in cases]


@pytest.mark.parametrize("case", peers_cases())
def test_fits_by_glmmtmb_and_lme4(case):
    treatment = "correlated_treatment" if case["random_treatment"] == "correlated" else "treatment"
    random = [term.replace("cluster_treatment", treatment) for term in case["random_effects"]]
    model = {"working": "exponential_decay"} if case["correlation"] == "exponential_decay" else {"random": random}
    dof = "satterthwaite" if case["method"] == "reml" else None
    fit = sw.fit(
        data_path(case["data"]),
        analysis=sw.Analysis(
            method=case["method"], variance="mb", dof=dof, estimand=case["weights"] or "constant", **model
        ),
        **{name: case[name] for name in ("family", "outcome", "trials", "covariates")},
        person_time=case["log_offset_of"],
        subcluster="subcluster" if "subcluster" in random else None,
    )
    expected, record = case["expected"], json.loads(json.dumps(fit.to_dict()))
    assert fit.converged and fit.on_boundary == case["singular"]
    assert_allclose([fit.effect, *fit.coefficients], [expected["effect"], *expected["coefficients"]], atol=1e-6, rtol=0)
    assert_allclose(fit.standard_errors["mb"], expected["coefficient_standard_errors"], atol=1e-6, rtol=0)
    assert record["variance_components"] == approx(expected["variance_components"], abs=1e-6)
    assert record["log_likelihood"] == approx(
        expected.get("reml_log_likelihood") or expected["log_likelihood"], abs=1e-6
    )
    assert fit.correlation.cluster_sd**2 == approx(expected["variance_components"]["cluster"], abs=1e-6)
    if dof:
        adjusted, errors = fit.using(dof="kenward-roger"), expected["standard_errors"]
        found = [adjusted.standard_error, *(fit.using(variance=name).standard_error for name in ("bc0", "bc2"))]
        assert found == approx([errors["kenward_roger"], errors["cr0"], errors["cr3"]], abs=1e-6)
        assert (fit.dof, adjusted.dof) == approx(tuple(expected["dof"].values()), rel=1e-5)
        variances = (v for name, v in expected["variance_components"].items() if "treatment" not in name)
        assert fit.dispersion == approx(sum(variances), abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    "outcome",
    [sw.Count(-0.3, 1.2, effect_sd=0.4, person_time=2), sw.Continuous(0.5, 2)],
)
def test_every_term_at_once_against_the_dense_likelihood(outcome):
    """With unequal and missing subclusters, dropout, a covariate, a trend and a held rate."""
    sds = {"cluster_sd": 0.5, "subcluster_sd": 0.4, "subcluster_period_sd": 0.3, "individual_sd": 0.5, "rho": 0.7}
    design = sw.stepped_wedge([3, 3, 3], size=3, subclusters=3, dropout=0.1)
    data = sw.simulate(sw.Trial(design, sw.RandomEffects(**sds), outcome), seed=1).sample(frac=0.85, random_state=0)
    data = data[~data["subcluster"].isin([2, 3, 7]) & ((data["cluster"] != 5) | (data["period"] != 2))]
    data = data.assign(age=np.random.default_rng(0).normal(size=len(data)))
    family, timed = outcome.family.name, "person_time" if "person_time" in data else None
    analysis = sw.Analysis(
        method="reml" if family == "gaussian" else "laplace",
        working="exponential_decay",
        random=["cluster", "subcluster", "subcluster_period", "individual", "treatment"],
        fixed={"rho": 0.7} | ({"subcluster_sd": 0.35} if timed else {}),
        trend="linear",
    )
    fit = sw.fit(data, analysis=analysis, family=family, covariates="age", subcluster="subcluster", person_time=timed)
    x = dense_mixed.design_matrix(data, ["treatment", "age"], degree=1)
    dense_mixed.check_fit(fit, data, x, family, held=analysis.fixed)
    assert fit.correlation.parameters.items() >= {("rho", 0.7)} and "24 subclusters" in fit.summary(jackknife=False)
    assert timed is None or fit.correlation.subcluster_sd == approx(0.35)


@pytest.fixture(scope="module")
def singular():
    return sw.fit(rows_of("binary_singular"), analysis=LAPLACE, **TOTALS)


def as_people(cells):
    people = cells.loc[cells.index.repeat(cells["n"])]
    return people.assign(y=1 * (people.groupby(level=0).cumcount() < people["events"])).reset_index(drop=True)


def test_peoples_rows_give_the_fit_of_their_totals(singular):
    people = as_people(rows_of("binary_singular"))
    fit = sw.fit(people, analysis=LAPLACE, family="binomial")
    assert_allclose(fit.standard_errors, singular.standard_errors, rtol=1e-8)
    dense_mixed.check_fit(fit, people, dense_mixed.design_matrix(people), "binomial")


def test_the_report_names_the_scale_and_a_variance_of_zero_is_no_warning(singular):
    summary, record = singular.summary(), singular.to_dict()
    assert singular.correlation == sw.RandomEffects(cluster_sd=singular.correlation.cluster_sd, cluster_period_sd=0)
    assert "cluster-period variance is held at 0" in summary and not singular.warnings
    assert "estimates the conditional effect" in summary and f"{record['marginal_effect']:.4g}" in summary
    # Zeger, Liang and Albert's approximation.
    assert record["marginal_effect"] == approx(singular.effect / (1 + 0.2 * 0.29), rel=0.02)
    assert singular.correlation_intervals().loc["cluster_sd", "upper"] > singular.correlation.cluster_sd
    assert len(sw.plots.fitted_means(singular).lines) == 4 and singular.cic > 0


@pytest.mark.long
def test_the_randomisation_test_is_free_of_a_random_effect_of_the_treatment():
    """Its fit without treatment must not know the allocation."""
    cells, test = rows_of("binary_singular"), {"method": "laplace", "test": "randomisation"}
    plain = sw.fit(cells, analysis=sw.Analysis(**test), **TOTALS)
    varying = sw.fit(cells, analysis=sw.Analysis(random=["cluster", "cluster_period", "treatment"], **test), **TOTALS)
    assert varying.p_value == plain.p_value == approx(plain.using(test="t").p_value, abs=0.1)
    assert plain.interval[0] < plain.effect < plain.interval[1]


@pytest.mark.long
def test_derivatives_are_those_of_the_solution(x64):
    cells = rows_of("binary_varying_effect")
    analysis = sw.Analysis(method="laplace", variance="mb", random=["cluster", "correlated_treatment"])
    model = sw.pure(sw.fit(cells, analysis=analysis, **TOTALS))
    along = np.random.default_rng(0).normal(size=len(cells))

    def found(step):
        tested = model.fit(model.outcomes + step * along, weight=1 + step * along[:24] / 20)
        return jax.numpy.stack([tested.effect, tested.standard_error])

    assert_allclose(jax.jacrev(found)(0.0), (found(1e-3) - found(-1e-3)) / 2e-3, rtol=1e-5)


def test_a_model_that_the_residuals_contradict_is_warned_of():
    cells = rows_of("binary_typical")
    with pytest.warns(sw.SwjaxWarning, match="much too narrow.*lacks some random effect.*small_sample"):
        wrong = sw.fit(cells, analysis=LAPLACE, correlation="exchangeable", **TOTALS)
    assert not wrong.using(variance="average", dof="satterthwaite").warnings


def test_separation_and_a_fit_that_is_cut_short_are_reported():
    cells = rows_of("binary_singular")
    with pytest.raises(sw.SwjaxError, match=r"Separation.*no events in the control rows"):
        sw.fit(cells.assign(events=cells["events"] * cells["treatment"]), analysis=LAPLACE, **TOTALS)
    with pytest.warns(sw.SwjaxWarning, match="did not converge in 2 iterations"):
        assert not sw.fit(cells, analysis=LAPLACE, max_iterations=2, **TOTALS).converged


@pytest.mark.parametrize(
    ("fields", "options", "reason"),
    [
        ({}, {"link": "identity"}, "out of its range"),
        ({}, {"family": "gaussian", "trials": None}, "use method='reml'"),
        ({}, {"estimate_dispersion": True}, "no dispersion"),
        ({"working": "proportional_decay"}, {}, "no residual"),
        ({"working": "block_exchangeable"}, {}, "do not follow people"),
        ({"working": sw.Exchangeable(0.1)}, {}, "only the structure's name"),
        ({"working": sw.RandomEffects(cluster_sd=1)}, {}, r"random=\['cluster'\]"),
        ({"fixed": {"tau": 0.1}}, {}, "has cluster_sd and cluster_period_sd"),
        ({"fixed": {"cluster_sd": -1}}, {}, "at least 0"),
        ({"variance": "mb", "dof": "satterthwaite"}, {}, "only under method='reml'"),
        ({"random": ["cluster"], "method": "maqls"}, {}, "a GEE has none"),
        ({"random": ["cluster"], "working": "exchangeable"}, {}, "only one of them"),
        ({"random": ["clutser"]}, {}, "cluster"),
        ({"random": []}, {}, "independence"),
        ({"random": ["correlated_treatment"]}, {}, "needs 'cluster'"),
        ({"random": ["cluster", "correlated_treatment"], "fixed": {"effect_sd": 0.1}}, {}, "neither"),
        ({"random": ["subcluster"]}, {}, "subcluster="),
        ({}, {"subcluster": "ward"}, "No cluster has two subclusters"),
        (
            {"method": "reml", "random": "cluster", "fixed": {"cluster_sd": 1}},
            {"family": "gaussian", "trials": None},
            "only at 0",
        ),
    ],
)
def test_what_is_refused(fields, options, reason):
    with pytest.raises(sw.SwjaxError, match=reason):
        analysis = sw.Analysis(**{"method": "laplace"} | fields)
        sw.fit(rows_of("binary_singular").assign(ward=1), analysis=analysis, **TOTALS | options)


@pytest.mark.long
def test_the_labels_of_subclusters_may_restart_but_not_stray():
    cells = rows_of("binary_subclusters")
    own = sw.fit(cells, analysis=LAPLACE, subcluster="subcluster", **TOTALS)
    restarted = cells.assign(subcluster="ward " + (cells["subcluster"] % 100).astype(str))
    assert sw.fit(restarted, analysis=LAPLACE, subcluster="subcluster", **TOTALS).effect == approx(own.effect, abs=1e-9)
    assert own.effect == approx(0.679801, abs=1e-6)
    stray = cells.assign(subcluster=cells["subcluster"].where(cells.index != len(cells) - 1, 101))
    with pytest.raises(sw.SwjaxError, match="'101' of column 'subcluster' is in cluster 1 and in cluster"):
        sw.fit(stray, analysis=LAPLACE, subcluster="subcluster", **TOTALS)


def test_period_effects_by_stratum_are_those_of_a_regression():
    import statsmodels.formula.api as smf

    design = sw.stepped_wedge([4, 4, 4], size=5, strata=list("ABCA" * 3))
    data = sw.simulate(sw.Trial(design, sw.Exchangeable(0.05), sw.Continuous(0.5)), seed=1)
    data = data[(data["stratum"] != "A") | (data["period"] > 1)]
    analysis = sw.Analysis(working="independence", method="qls", trend="period_by_stratum", variance="mb")
    fit = sw.fit(data, analysis=analysis, strata="stratum")
    cells = data.assign(cell=data["stratum"] + data["period"].astype(str))
    regression = smf.ols("y ~ 0 + cell + treatment", cells).fit()
    assert (fit.effect, fit.standard_error) == approx((regression.params["treatment"], regression.bse["treatment"]))
    difference = regression.params["cell[C1]"] - regression.params["cell[B1]"]
    assert fit.coefficients["stratum C:period 1"] == approx(difference)
    with pytest.raises(sw.SwjaxError, match="needs each cluster's stratum"):
        sw.fit(data, analysis=analysis)
    with pytest.raises(sw.SwjaxError, match="confounded with the strata's own period effects"):
        sw.fit(data.assign(step=(data["cluster"] - 1) // 4), analysis=analysis, strata="step")


def test_a_person_cannot_change_subcluster_but_labels_may_restart_in_each():
    design = sw.stepped_wedge([3, 3, 3], size=5, subclusters=2)
    data = sw.simulate(sw.Trial(design, sw.ProportionalDecay(0.05, 0.7), sw.Continuous(0.3)), seed=1)
    restarted = data.assign(individual=data.groupby(["cluster", "subcluster"])["individual"].rank("dense").astype(int))
    assert sw.fit(restarted, subcluster="subcluster").effect == approx(sw.fit(data).effect)
    moved = data.assign(subcluster=(data["subcluster"] + (data["period"] > 2)) % 2)
    with pytest.raises(sw.SwjaxError, match="Person '1' of cluster 1 changes subcluster in column 'subcluster'"):
        sw.fit(moved, subcluster="subcluster")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_varying_effect_cancels_in_a_marginal_difference_of_rates():
    trial = sw.Trial(
        sw.stepped_wedge([8, 8, 8], size=30), sw.RandomEffects(cluster_sd=0.3), sw.Count(0.2, 2, effect_sd=0.6)
    )
    for estimand, share in (((-1, 1), 0), ((0.5, 0.5), 1)):
        analysis = sw.Analysis(method="laplace", random=["cluster", "treatment"], estimand=estimand)
        found = sw.fit(sw.simulate(trial, seed=1), family="poisson", analysis=analysis).to_dict()
        variance = found["variance_components"]["cluster_treatment"]
        assert variance > 0.1 and found["marginal_effect"] == approx(found["conditional_effect"] + share * variance / 2)


def test_an_estimand_gets_its_error_by_the_delta_method():
    trial = sw.Trial(sw.stepped_wedge([4, 4, 4], size=30), sw.Exchangeable(0.02), sw.Binary(0.5, 0.3))
    fit = sw.fit(sw.simulate(trial, seed=1), family="binomial", analysis=sw.Analysis.small_sample())

    def risk_difference(problem, estimate):
        return jax.nn.sigmoid(estimate.theta[1] + estimate.theta[4]) - jax.nn.sigmoid(estimate.theta[1])

    found = fit._estimates.contrast(fit._estimates.estimands(risk_difference)[0], fit.analysis)
    control, treated = 1 / (1 + np.exp(-fit.coefficients[2] - np.array([0, fit.effect])))
    slopes = {2: treated * (1 - treated) - control * (1 - control), "treatment": treated * (1 - treated)}
    linear = fit.contrast(slopes)
    assert (found.effect, found.standard_error, found.dof) == approx(
        (treated - control, linear.standard_error, linear.dof)
    )


@pytest.mark.long
def test_the_jackknife_leaves_out_a_cluster_with_its_subclusters():
    design = sw.stepped_wedge([3, 3], size=8, subclusters=3, strata=list("ABA" * 2))
    data = sw.simulate(
        sw.Trial(design, sw.RandomEffects(cluster_sd=0.6, subcluster_sd=0.5), sw.Continuous(0.3, 1.5)), seed=1
    )
    analysis = sw.Analysis(method="reml", random=["cluster", "subcluster"], variance="mb", trend="period_by_stratum")
    options = {"analysis": analysis, "subcluster": "subcluster", "strata": "stratum"}
    with warnings.catch_warnings(action="ignore"):
        found = sw.fit(data, **options).correlation_intervals()
        without = [sw.fit(data[data["cluster"] != k], **options).correlation.subcluster_sd for k in range(1, 7)]
    assert found.loc["subcluster_sd", "standard_error"] == approx(np.std(without) * 5**0.5, rel=1e-4)


@pytest.mark.long
def test_a_fit_at_its_optimum_has_converged_however_large_a_variance_is():
    terms = ["cluster", "cluster_period", "subcluster", "subcluster_period", "individual", "treatment"]
    analysis = sw.Analysis(method="reml", random=terms)
    fit = sw.fit(data_path("inputs/large_variance_ratio.csv"), subcluster="sub", analysis=analysis)
    assert fit.converged and fit.to_dict()["log_likelihood"] == approx(-1131.423, abs=1e-3)  # As lmerTest gives.
