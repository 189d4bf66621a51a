"""The results for a paper: `effects`, `iccs`, `subgroups` and `pool`, against dense computations."""

import pickle

import numpy as np
import pandas as pd
import paper_results
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.special import expit

import swjax as sw

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

DESIGN = sw.stepped_wedge([4, 4, 4], size=12)
EFFECTS = sw.RandomEffects(cluster_sd=0.5, cluster_period_sd=0.3, individual_sd=0.7)
OUTCOMES = {"gaussian": sw.Continuous(0.5, 2, 5), "binomial": sw.Binary(0.5, 0.35), "poisson": sw.Count(0.3, 2)}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()
INVERSES = {"identity": lambda x: x, "log": np.exp, "logit": expit}


def rows_of(family, seed=1, **outcome):
    trial = sw.Trial(DESIGN, EFFECTS, OUTCOMES[family]).replace(dropout=0.1, **outcome)
    data, random = sw.simulate(trial, seed=seed), np.random.default_rng(seed)
    data["exposure"] = data.groupby("individual")["treatment"].cumsum()
    data["group"] = np.array(list("abc"))[data["individual"] % 3]
    return data.assign(age=random.normal(size=len(data)), days=random.uniform(4, 6, len(data)))


CASES = {
    "continuous": ("gaussian", {"covariates": "age"}),
    "logistic": ("binomial", {"covariates": "age"}),
    "risk ratio": ("binomial", {"link": "log", "test": "z"}),
    "rates": ("poisson", {"person_time": "days", "covariates": "age", "correlation": "exchangeable"}),
    "modified": ("binomial", {"modifiers": "age"}),
    "exposure times": ("binomial", {"analysis": sw.Analysis(estimand="average")}),
    "mixed": ("binomial", {"covariates": "age", "method": "laplace", "variance": "mb"}),
    "varying": (
        "poisson",
        {"analysis": sw.Analysis(method="laplace", random=["cluster", "treatment"], variance="bc2")},
    ),
}


@pytest.mark.mostly_long(quick=2)
@pytest.mark.parametrize("name", CASES)
def test_effects_are_the_standardised_means_with_the_errors_of_the_delta_method(name):
    family, options = CASES[name]
    data = rows_of(family, effect_sd=0.4 * (name == "varying"))
    fit = sw.fit(data, family=family, **options)
    record, labels = fit.to_dict(), fit.coefficients.index
    components = record["variance_components"] or {}
    time = data["days"].to_numpy() if "person_time" in options else np.ones(len(data))

    def mean(theta, label):
        named, treated = dict(zip(labels, theta, strict=True)), label is not None
        predictor = data["period"].map(named) + named.get(label, 0)
        predictor += data["age"] * (named.get("age", 0) + treated * named.get("treatment:age", 0))
        sd = sum(value for term, value in components.items() if treated or term != "cluster_treatment") ** 0.5
        return np.average(INVERSES[record["link"]](predictor.to_numpy()[:, None] + sd * NODES) @ WEIGHTS, weights=time)

    def effects(theta):
        conditions = [label for label in labels if str(label).startswith("exposure")] or ["treatment"]
        a, b = mean(theta, None), np.mean([mean(theta, label) for label in conditions])
        return np.array([a, b, b - a, b / a, b / (1 - b) / (a / (1 - a))][: 4 + (family == "binomial")])

    theta, found = fit.coefficients.to_numpy(), fit.effects()
    slopes = np.array([(effects(theta + step) - effects(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]).T
    parts = ("bc1", "bc2") if fit.variance == "average" else (fit.variance,)
    errors = np.mean([np.sqrt(np.diag(slopes @ fit.covariance(part).to_numpy() @ slopes.T)) for part in parts], axis=0)
    assert list(found.index) == ["control", "treated", "difference", "ratio", "odds_ratio"][: len(errors)]
    assert_allclose(found[["estimate", "standard_error"]].T, [effects(theta), errors], rtol=1e-6)
    assert (found["lower"] < found["estimate"]).all() and (found["estimate"] < found["upper"]).all()
    if name == "continuous":
        assert found.loc["difference", ["lower", "upper"]].tolist() == approx(fit.interval)
    if name in ("risk ratio", "rates"):
        assert found.loc["ratio", ["lower", "upper"]].tolist() == approx(fit.ratio["interval"])


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    "outcome", [sw.Binary(0.5, (0.2, 0.3, 0.3, 0.4)), sw.Count(0.4, 2, ramp=(0.5, 1), person_time=3)]
)
def test_a_plan_gives_the_difference_that_its_effect_stands_for(outcome, by_formula):
    found = sw.power(sw.Trial(DESIGN, sw.RandomEffects(cluster_sd=0.8), outcome))
    link = (np.log if outcome.link == "log" else stats.logistic.ppf)(np.atleast_1d(outcome.control_mean))
    means = [
        np.mean(INVERSES[outcome.link](link[:, None] + share * outcome.effect + 0.8 * NODES) @ WEIGHTS)
        for share in (0, 0.5, 1)
    ]
    difference = ((means[1] + 2 * means[2]) / 3 if outcome.ramp else means[2]) - means[0]
    assert (
        found.to_dict()["difference"] == approx(difference) and f"{difference:+.4g} in the overall" in found.summary()
    )


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    "kind", [sw.BlockExchangeable, sw.NestedExchangeable, sw.ProportionalDecay, sw.ExponentialDecay, sw.Exchangeable]
)
def test_the_iccs_of_a_gee_give_its_correlation_back(kind):
    fit = sw.fit(rows_of("gaussian"), correlation=kind)
    found = fit.iccs()
    assert kind.from_icc(**found["estimate"]).parameters == approx(fit.correlation.parameters)
    assert found.loc["icc"].tolist() == approx(fit.correlation_intervals().iloc[0, :4].tolist())
    assert (found["lower"] <= found["estimate"]).all() and (found["estimate"] <= found["upper"]).all()


@pytest.mark.long
def test_the_iccs_of_a_linear_mixed_model_do_not_depend_on_how_it_is_named():
    named = {"working": "block_exchangeable"}, {"random": ["cluster", "cluster_period", "individual"]}
    first, second = (sw.fit(rows_of("gaussian"), analysis=sw.Analysis(method="reml", **each)).iccs() for each in named)
    assert_allclose(first["estimate"], second["estimate"], atol=1e-6)
    assert_allclose(first.loc["icc", ["lower", "upper"]], second.loc["icc", ["lower", "upper"]], atol=0.04)


@pytest.mark.long
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_iccs_of_a_mixed_model_are_the_correlations_of_its_outcomes(family):
    from scipy.optimize import brentq

    fit = sw.fit(rows_of(family), family=family, method="laplace", correlation="block_exchangeable")
    cluster, period, person = np.square([*fit.correlation.parameters.values()])
    total, inverse, mean = (
        cluster + period + person,
        INVERSES[fit.to_dict()["link"]],
        fit.effects()["estimate"]["control"],
    )
    centre = brentq(lambda x: inverse(x + total**0.5 * NODES) @ WEIGHTS - mean, -5, 5)

    def covariance(shared):
        given = inverse(centre + shared**0.5 * NODES[:, None] + max(total - shared, 0) ** 0.5 * NODES) @ WEIGHTS
        return given**2 @ WEIGHTS - mean**2

    variance = mean * (1 - mean) if family == "binomial" else mean + covariance(total)
    found = fit.iccs()["estimate"]
    expected = [covariance(shared) / variance for shared in (cluster + period, cluster, cluster + person)]
    assert [*sw.BlockExchangeable.from_icc(*found[:3]).parameters.values()] == approx(expected, rel=1e-5)
    latent = [
        (cluster + period) / (total + np.pi**2 / 3),
        cluster / (cluster + period),
        person / (person + np.pi**2 / 3),
    ]
    assert found[3:].tolist() == approx(latent if family == "binomial" else [])


def test_subgroups_are_the_contrasts_of_a_fit_with_that_modifier(tmp_path):
    data = rows_of("binomial")
    data.to_csv(tmp_path / "rows.csv", index=False)
    options = {"family": "binomial", "correlation": "exchangeable"}
    fit, whole = sw.fit(data, **options), sw.fit(data, modifiers="group", **options)
    data["group"] = "changed afterwards"
    found = fit.subgroups("group")
    frame, last = found.to_frame(), whole.contrast({"treatment": 1, "treatment:group[c]": 1})
    assert frame.index.tolist() == list("abc") and frame["observations"].sum() == len(data)
    assert frame.loc["a", ["effect", "lower", "upper"]].tolist() == approx([whole.effect, *whole.interval])
    assert frame.loc["c", ["ratio", "ratio_upper"]].tolist() == approx(np.exp([last.effect, last.interval[1]]))
    assert found.test.dof[0] == 2 and sw.fit(tmp_path / "rows.csv", **options).subgroups("group").p_value == approx(
        found.p_value
    )
    assert sw.plots.forest(found).get_xscale() == "log"
    kept = pickle.dumps(sw.fit(data, **options))
    assert b"changed afterwards" not in kept
    with pytest.raises(sw.SwjaxError, match="pickled fit"):
        pickle.loads(kept).subgroups("group")
    with pytest.raises(sw.SwjaxError, match=r"subgroups of 'grup'.*Did you mean 'group'"):
        fit.subgroups("grup")


@pytest.mark.long
def test_two_subgroups_have_the_t_test_of_their_difference_and_say_what_is_missing():
    data = rows_of("gaussian").assign(old=lambda rows: (rows["cluster"] % 2).mask(rows.index < 8))
    found = sw.fit(data, test="randomisation").subgroups("old")
    whole = sw.fit(data, modifiers="old", analysis=sw.Analysis.small_sample())
    assert found.p_value == approx(whole.contrast({"treatment:old": 1}).p_value)
    assert found.to_frame()["clusters"].tolist() == [6, 6] and "8 rows have no value" in found.warnings[0]


@pytest.mark.parametrize("test", ["t", "z"])
def test_pooling_follows_rubins_rules(test):
    data, random = rows_of("gaussian"), np.random.default_rng(0)
    fits = [
        sw.fit(data.assign(y=data["y"].mask(data.index % 3 == 0, random.normal(5, 2, len(data)))), test=test)
        for _ in range(5)
    ]
    effects, pooled = np.array([each.effect for each in fits]), sw.pool(fits)
    total = np.mean([each.standard_error**2 for each in fits]) + 1.2 * effects.var(ddof=1)
    share = 1.2 * effects.var(ddof=1) / total
    dof = 4 / share**2 if test == "z" else 1 / (share**2 / 4 + 13 / (11 * 10 * (1 - share)))
    assert (pooled.effect, pooled.standard_error**2, pooled.dof) == approx((effects.mean(), total, dof))
    assert pooled.interval == approx(stats.t.interval(0.95, dof, effects.mean(), total**0.5))
    assert pooled.p_value == approx(2 * stats.t.sf(abs(effects.mean()) / total**0.5, dof))
    assert (
        pooled.to_frame().loc["treatment", "upper"]
        == approx(pooled.effects().loc["difference", "upper"])
        == pooled.interval[1]
    )
    assert "Barnard-Rubin" in pooled.summary() and pd.notna(pooled.to_dict()["missing_share"])
    for message, given in {"two or more": fits[:1], "another analysis": [fits[0], fits[1].using(alpha=0.01)]}.items():
        with pytest.raises(sw.SwjaxError, match=message):
            sw.pool(given)


@pytest.mark.long
@pytest.mark.optimised
def test_the_difference_is_covered_and_the_interaction_holds_its_level():
    found = paper_results.rates("12 unequal clusters, binary, GEE", 1000, 0)
    assert (
        0.93 <= found["difference"] <= 0.975 and max(found["clusters"], found["people"]) < 0.07 and not found["failed"]
    )
