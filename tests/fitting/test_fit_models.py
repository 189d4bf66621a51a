"""The options of a fit beyond the paper's: what they report, what they warn of, and what they refuse."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import PAPER, data_path, messy_trial, sample
from numpy.testing import assert_allclose
from pytest import approx

import swjax as sw
from swjax.fitting.comparison import comparison_report
from swjax.fitting.result import report_parts

DATA, CROSS_SECTIONAL = sample("unequal"), sample("cross_sectional")
CELLS = CROSS_SECTIONAL.groupby(["cluster", "period", "treatment"])["y"].agg(y="mean", n="size", sd="std").reset_index()
BY_EXPOSURE = sw.Analysis(estimand="average", working="independence")


def test_keywords_override_the_analysis():
    plan = sw.Analysis(working="exchangeable", method="qls", variance="bc3", alpha=0.2)
    fit = sw.fit(DATA, analysis=plan, correlation="proportional_decay", variance="bc2")
    assert (
        fit.to_dict()
        == sw.fit(DATA, correlation="proportional_decay", method="qls", variance="bc2", alpha=0.2).to_dict()
    )
    assert (type(fit), type(fit.correlation), fit.method) == (sw.Fit, sw.ProportionalDecay, "qls")


def test_values_in_a_correlation_are_not_silently_ignored():
    values = sw.ProportionalDecay(0.3, 0.5)
    for options in ({"correlation": values}, {"analysis": sw.Analysis(working=values)}):
        with pytest.warns(sw.SwjaxWarning, match=r"not used.*fixed=\{'tau': 0.3, 'rho': 0.5\}"):
            assert sw.fit(DATA, **options).effect == sw.fit(DATA).effect


def test_too_narrow_an_interval_comes_with_the_small_sample_result():
    path = data_path("inputs/two_large_clusters.csv")
    careful = sw.fit(path, analysis=sw.Analysis.small_sample(working="exchangeable"))
    shown = f"{careful.effect:.4g} (95% interval {careful.interval[0]:.4g} to {careful.interval[1]:.4g})"
    with pytest.warns(sw.SwjaxWarning, match="much too narrow.*small_sample") as raised:
        fit = sw.fit(path, analysis=PAPER, correlation="exchangeable")
    assert fit.p_value == approx(0.000025, abs=5e-7) and careful.p_value > 0.05
    assert f"{shown}, p = {careful.p_value:.3g}" in str(raised[0].message)
    assert shown in fit.summary(jackknife=False).splitlines()[1]
    assert fit.to_dict()["small_sample"]["p_value"] == careful.p_value
    # The warning follows the interval that is reported.
    assert fit.using(variance="bc0").warnings == fit.warnings
    assert not fit.using(variance="bc2").warnings


def test_the_average_covariance_has_the_average_errors():
    fit = sw.fit(DATA).using(variance="average", dof="satterthwaite")
    average = fit.standard_errors[["bc1", "bc2"]].mean(axis=1)
    assert_allclose(np.sqrt(np.diag(fit.covariance())), average)
    assert_allclose(fit.to_frame()["standard_error"], average)
    assert fit.to_frame().loc["treatment", "p_value"] == fit.p_value
    assert fit.to_dict()["dof"] == fit.dof < fit.data.clusters - 1


def test_the_effect_is_reported_before_the_jackknife_runs():
    fit = sw.fit(DATA)
    assert next(report_parts(fit, True)).text.startswith("Effect")
    assert "refits" not in vars(fit._estimates.engine)
    assert "\n\n".join(map(str, report_parts(fit, True))) == fit.summary()


def test_a_p_value_is_never_zero():
    fit = sw.fit(DATA.assign(y=DATA["y"] + 100 * DATA["treatment"]), test="z")
    assert fit.p_value > 0 and "p < 1e-15" in fit.summary(jackknife=False)


@pytest.mark.filterwarnings("ignore:The interval is probably")
def test_observations_are_not_reported_as_people():
    people = len(DATA.groupby(["cluster", "individual"]))
    cohort = sw.fit(DATA, analysis=BY_EXPOSURE)
    assert cohort.data.people == people and f"{people} people, {len(DATA)} observations" in cohort.summary()
    assert "people" not in sw.fit(DATA.drop(columns="individual"), analysis=BY_EXPOSURE).summary()


@pytest.mark.filterwarnings("ignore:The interval is probably")
def test_person_time():
    path, options = data_path("inputs/wards_person_time.csv"), {"family": "poisson", "correlation": "independence"}
    fit = sw.fit(path, person_time="days", variance="bc0", **options)
    assert (fit.effect, fit.standard_error) == approx((-0.774941, 0.064306), abs=1e-6)


def test_cell_means_with_their_sds_give_the_fit_of_the_people():
    rows = sw.fit(CROSS_SECTIONAL, correlation="nested_exchangeable")
    cells = sw.fit(CELLS, correlation="nested_exchangeable", people="n", outcome_sd="sd")
    assert_allclose(cells.to_frame(), rows.to_frame(), atol=1e-9)
    assert cells.correlation.parameters == approx(rows.correlation.parameters)
    assert (cells.dispersion, cells.data.observations) == approx((rows.dispersion, len(CROSS_SECTIONAL)))


def test_cell_means_alone_give_weighted_least_squares():
    with pytest.warns(sw.SwjaxWarning, match="cannot be estimated.*and not with exchangeable.*outcome_sd="):
        fit = sw.fit(CELLS, people="n", correlation="exchangeable", method="qls")
    model = smf.wls("y ~ 0 + C(period) + treatment", CELLS, weights=CELLS["n"])
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": CELLS["cluster"], "use_correction": False})
    assert_allclose(fit.coefficients, peer.params)
    assert_allclose(fit.standard_errors[["mb", "bc0"]].T, [model.fit().bse, peer.bse])
    assert fit.standard_error == approx(sw.fit(CROSS_SECTIONAL, correlation="independence").standard_error)
    with pytest.raises(sw.SwjaxError, match="model-based variance is not valid"):
        fit.using(variance="mb")


@pytest.mark.filterwarnings("ignore:The interval is probably|Means without their SDs")
@pytest.mark.parametrize(("family", "structure"), [("binomial", "exchangeable"), ("poisson", "independence")])
def test_proportions_and_mean_counts(family, structure):
    data, options = messy_trial(1, family), {"family": family, "correlation": structure}
    cells = data.groupby(["cluster", "period", "treatment"])["y"].agg(y="mean", n="size").reset_index()
    assert_allclose(sw.fit(cells, people="n", **options).to_frame(), sw.fit(data, **options).to_frame(), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The interval is probably|The periods with data")
def test_exposure_time_counts_calendar_periods():
    data = CROSS_SECTIONAL.assign(
        first=CROSS_SECTIONAL["period"]
        .where(CROSS_SECTIONAL["treatment"] == 1)
        .groupby(CROSS_SECTIONAL["cluster"])
        .transform("min")
    )
    data = data[data["period"] != 3].assign(exposure=lambda d: np.maximum(d["period"] - d["first"] + 1, 0).astype(int))
    peer = smf.ols("y ~ 0 + C(period) + C(exposure)", data).fit().params.filter(like="exposure")
    told = sw.fit(
        sw.read_data(data.drop(columns="treatment"), crossover="first", as_written="period"), analysis=BY_EXPOSURE
    )
    assert_allclose(told.effect_curve()["effect"], peer)
    with pytest.raises(
        sw.SwjaxError, match=r"not measured in cluster 4, 5, 6, 7, 8.*crossover=.*as_written='treatment'"
    ):
        sw.fit(data, analysis=BY_EXPOSURE, as_written="period")
    untold = sw.fit(data, analysis=BY_EXPOSURE, as_written=["period", "treatment"])
    assert untold.effect_curve()["clusters"].to_dict() == {1: 12, 2: 6, 3: 3, 4: 3}


def test_a_contrast_gives_the_effect_in_a_subgroup():
    data = CROSS_SECTIONAL.assign(site=np.where(CROSS_SECTIONAL.index % 2, "b", "a"))
    fit = sw.fit(data, modifiers="site", correlation="independence")
    swapped = sw.fit(
        data.replace({"site": {"a": "c"}}), covariates="site", modifiers="site", correlation="independence"
    )
    in_b = fit.contrast({"treatment": 1, "treatment:site[b]": 1})
    assert (in_b.effect, in_b.standard_error, *in_b.interval, in_b.p_value) == approx(
        (swapped.effect, swapped.standard_error, *swapped.interval, swapped.p_value)
    )
    assert "the effect where site is a" in fit.summary()
    assert fit.contrast({"period 2": 1, 1: -1}).effect == approx(fit.coefficients[2] - fit.coefficients[1])
    assert json.loads(json.dumps(in_b.to_dict()))["effect"] == in_b.effect
    for weights, message in (({"treatmnt": 1}, "Did you mean 'treatment'"), ({1: 0}, "not 0"), ([1], "maps names")):
        with pytest.raises(sw.SwjaxError, match=message):
            fit.contrast(weights)
    with pytest.warns(sw.SwjaxWarning, match="reported where the modifier 'code' is 0"):
        sw.fit(data.assign(code=1 + data.index % 2), modifiers="code", correlation="independence")
    with pytest.raises(sw.SwjaxError, match="assumes a constant effect"):
        fit.effect_curve()


@pytest.mark.long
def test_structures_are_ranked_by_their_cic():
    frame = sw.compare_structures(CROSS_SECTIONAL, variance="bc2")
    assert frame["cic"].is_monotonic_increasing
    assert set(frame.attrs["not_fitted"]) == {"proportional_decay", "block_exchangeable"} and len(frame) == 4
    for name, row in frame.iterrows():
        fit = sw.fit(CROSS_SECTIONAL, correlation=name, variance="bc2")
        assert row[["cic", "effect", "upper"]].tolist() == [fit.cic, fit.effect, fit.interval[1]]
        assert f"{fit.cic:.4g}" in comparison_report(frame)
    with pytest.warns(sw.SwjaxWarning, match="leaves out proportional decay"):
        assert len(sw.compare_structures(CROSS_SECTIONAL, ["proportional_decay", "independence"])) == 1
    with pytest.warns(sw.SwjaxWarning, match="tau = 0.3 are not used"):
        sw.compare_structures(CROSS_SECTIONAL, [sw.Exchangeable(0.3)], variance="bc2")
    with pytest.raises(sw.SwjaxError, match="score"):
        sw.compare_structures(CROSS_SECTIONAL, outcome="score")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"analysis": "small_sample"}, "analysis must be"),
        (DATA, {"analysis": sw.Analysis(estimand=4)}, "Exposure time 4 is never measured"),
        (DATA, {"analysis": sw.Analysis(fixed={"between_period": 0})}, "has tau and rho"),
        (DATA, {"analysis": sw.Analysis(fixed={"tau": -0.5})}, "not a valid correlation for clusters of these sizes"),
        (DATA, {"analysis": sw.Analysis(fixed={"rho": 0}), "period_times": [0, 1, 3, 4]}, "fixed above 0"),
        (DATA, {"analysis": sw.Analysis(fixed={"rho": 0.5}), "period_times": [0, 90, 180, 270]}, "per unit of time"),
        (DATA.assign(treatment=DATA["period"] > 2), {"analysis": sw.Analysis(trend=3)}, "trend can mimic"),
        (DATA.assign(x=DATA["period"]), {"analysis": sw.Analysis(trend=1), "covariates": "x"}, "'x' is constant"),
        (DATA.assign(x=DATA["treatment"] * DATA.index), {"modifiers": "x"}, "'treatment:x' cannot be estimated"),
        (DATA, {"strata": "cluster"}, "only test='randomisation' and trend='period_by_stratum' use"),
        (DATA, {"family": "poisson", "link": "identity", "person_time": "t"}, "needs link='log'"),
        (
            CELLS,
            {"people": "n", "outcome_sd": "sd", "correlation": "block_exchangeable"},
            "Aggregated data do not follow people",
        ),
        (CELLS, {"people": "n", "analysis": sw.Analysis(fixed={"tau": 0.1})}, "nor a fixed correlation"),
        (DATA.assign(x=DATA["individual"] % 2), {"modifiers": "x", "test": "randomisation"}, "that of one subgroup"),
    ],
)
def test_options_that_do_not_suit_the_data_or_each_other(data, options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.fit(data, **options)


def test_a_transition_in_every_cluster_is_no_doubt_about_exposure_time():
    trial = sw.Trial(sw.stepped_wedge([3] * 4, size=10, transition=1), sw.Exchangeable(0.05), sw.Continuous(0.3))
    fit = sw.fit(sw.simulate(trial, seed=1), analysis=sw.Analysis(estimand=1))
    assert "first period that was measured after the transition" in fit.summary(jackknife=False)
