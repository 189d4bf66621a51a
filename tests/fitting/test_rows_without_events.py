"""Rows that say nothing of the effect are left out, in `fit` and in a simulation alike."""

import jax
import numpy as np
import pytest
from array_trials import quick_jit
from cases import as_rows, data_path, messy_trial
from pytest import approx

import swjax as sw
from swjax.messages.errors import NoEstimateError

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
GLMER = {"method": "laplace", "random": ["cluster"], "variance": "mb", "test": "z"}


def same(one, other, tolerance=1e-7):
    assert [one.effect, one.standard_error] == approx([other.effect, other.standard_error], rel=tolerance)


def test_a_period_without_events_against_glmmtmb():
    fit = sw.fit(
        data_path("inputs/last_period_no_events.csv"),
        family="poisson",
        person_time="days",
        analysis=sw.Analysis(**GLMER),
    )
    assert [fit.effect, fit.standard_error] == approx([-1.16024, 0.27944], abs=2e-5)
    assert list(fit.coefficients.index) == [1, 2, 3, 4, "treatment"] and not fit.warnings
    assert "There are no events in period 5. Those" in fit.summary(jackknife=False)
    assert np.isfinite(fit.to_dict()["marginal_effect"])


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("family", "value", "period", "options"),
    [
        ("binomial", 0, 0, {"working": "proportional_decay"}),
        ("binomial", 1, 3, {"working": "block_exchangeable", "dof": "satterthwaite"}),
        ("poisson", 0, 2, {"working": "proportional_decay", "nonnegative": True}),
        ("poisson", 0, 2, {"working": "exponential_decay", "method": "laplace"}),
        ("poisson", 0, 0, {"working": "exchangeable", "test": "randomisation"}),
    ],
)
def test_the_fit_is_that_of_the_other_periods_at_their_true_times(family, value, period, options):
    data, analysis = messy_trial(3, family, clustering=0.6), sw.Analysis(**{"test": "t"} | options)
    data["y"] = data["y"].mask(data["period"] == period, value)
    fit = sw.fit(data, family=family, analysis=analysis, covariates="dose")
    times = {"period_times": "values"} if period == 2 else {}
    rest = sw.fit(data[data["period"] != period], family=family, analysis=analysis, covariates="dose", **times)
    same(fit, rest, 1e-6)
    assert fit.p_value == approx(rest.p_value, rel=1e-5)
    assert fit.coefficients.to_dict() == approx(rest.coefficients.to_dict(), abs=1e-6)
    assert sw.plots.fitted_means(fit).lines
    if options["working"] == "block_exchangeable":
        assert fit.correlation_intervals().to_numpy() == approx(rest.correlation_intervals().to_numpy(), abs=2e-3)


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("empty", ["a", "c"])
@pytest.mark.parametrize("by", ["individual", "cluster"])
def test_a_level_without_events(by, empty):
    data = messy_trial(1, "binomial")
    data["kind"] = np.take(list("abcbbdbd"), data[by])
    data["y"] *= data["kind"] != empty
    options = {
        "family": "binomial",
        "covariates": ["kind", "dose"],
        "analysis": sw.Analysis.paper(working="exchangeable"),
    }
    fit, rest = sw.fit(data, **options), sw.fit(data[data["kind"] != empty], **options)
    same(fit, rest)
    assert fit.dof == rest.dof and fit.coefficients.to_dict() == approx(rest.coefficients.to_dict())
    assert f"no events in the level kind[{empty}]" in fit.to_dict()["notes"][0]
    if by == "individual" and empty == "a":  # The effect is that at the reference level.
        with pytest.raises(NoEstimateError, match="the other rows do not give the effect"):
            sw.fit(data, modifiers="kind", **options)
    elif by == "individual":
        modified = sw.fit(data, modifiers="kind", **options)
        same(modified, sw.fit(data[data["kind"] != empty], modifiers="kind", **options))
        assert "the effect where kind is a" in modified.summary(jackknife=False)


@pytest.mark.long
def test_an_exposure_time_without_events_matters_only_if_the_estimand_weighs_it():
    data = sw.simulate(sw.Trial(sw.stepped_wedge([3] * 3, size=20), sw.Exchangeable(0.02), sw.Count(0.2, 0.5)), seed=1)
    last = (data["cluster"] <= 3) & (data["period"] == 4)
    data["y"] *= ~last
    first, average = (sw.Analysis.paper(estimand=each, working="exchangeable") for each in (1, "average"))
    same(sw.fit(data, family="poisson", analysis=first), sw.fit(data[~last], family="poisson", analysis=first))
    with pytest.raises(NoEstimateError, match=r"no events in exposure time 3.*pool_after="):
        sw.fit(data, family="poisson", analysis=average)


def test_what_cannot_be_estimated_is_still_refused():
    data = messy_trial(1, "poisson")
    data["treatment"] = data["treatment"].round()
    options = {"family": "poisson", "analysis": sw.Analysis.paper(working="exchangeable")}
    with pytest.raises(NoEstimateError, match="no events in the treated rows"):
        sw.fit(data.assign(y=data["y"] * (1 - data["treatment"])), **options)
    with pytest.raises(NoEstimateError, match="the other rows do not give the effect"):
        sw.fit(data.assign(y=data["y"] * data["period"].isin([0, 3])), **options)
    with pytest.raises(NoEstimateError, match=r"no events in period 0.*default link"):
        sw.fit(data.assign(y=data["y"] * (data["period"] > 0)), link="identity", **options)


def rare(correlation, outcome=sw.Binary, **options):
    return sw.Trial(sw.stepped_wedge([4, 4, 4], size=12, **options), correlation, outcome(0.2, [0.2, 0.004, 0.2, 0.01]))


STRATA = {"strata": ["north", "south"] * 6}
CASES = {
    "cross-sectional": (rare(sw.Exchangeable(0.002)), {}),
    "decay": (rare(sw.ExponentialDecay(0.002, 0.5), sw.Count), {}),
    "cohort": (rare(sw.ProportionalDecay(0.002, 0.02), dropout=0.05), {}),
    "open cohort": (rare(sw.BlockExchangeable(0.002, 0.001, 0.02), churn=0.3), {}),
    "strata": (rare(sw.Exchangeable(0.002), **STRATA), {"trend": "period_by_stratum"}),
    "exposure": (rare(sw.Exchangeable(0.002)).replace(control_mean=[0.2, 0.004, 0.3, 0.03]), {"estimand": 1}),
    "laplace": (rare(sw.RandomEffects(cluster_sd=0.3, individual_sd=0.3), sw.Count), {"method": "laplace"}),
    "subclusters": (rare(sw.RandomEffects(cluster_sd=0.3, subcluster_sd=0.3), subclusters=2), {"method": "laplace"}),
    "randomisation": (rare(sw.Exchangeable(0.002), **STRATA), {"test": "randomisation", "trend": "period_by_stratum"}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_simulation_and_the_pure_fit_count_a_trial_as_fit_does(name):
    trial, options = CASES[name]
    result = sw.simulate_power(
        trial, analysis=sw.Analysis(**{"test": "t", "nonnegative": True} | options), replicates=128
    )
    assert result.failures < 20
    analysis = result._simulation.analysis
    model, columns = sw.pure(trial, analysis=analysis), {"subcluster": "subcluster"} if trial.design.subclusters else {}
    columns |= {"strata": "stratum"} if trial.design.strata else {}
    family = trial.outcome.family.name
    with jax.enable_x64(True):
        outcomes = np.asarray(jax.vmap(model.draw)(jax.random.split(jax.random.key(1), 16)))
        outcomes = outcomes[np.nansum(outcomes[..., 1], axis=(1, 2)) == 0][:3]
        found, traced = jax.device_get((model.fit(outcomes), quick_jit(model.fit)(outcomes[0])))
    assert len(outcomes) > 1 and (found.status <= 1).all() and traced.effect == approx(found.effect[0], abs=1e-4)
    for k, each in enumerate(outcomes):
        fit = sw.fit(as_rows(each, trial), analysis=analysis, family=family, **columns)
        assert [found.effect[k], found.standard_error[k]] == approx([fit.effect, fit.standard_error], abs=2e-4)
    for seed in (
        range(50) if not columns.get("strata") else ()
    ):  # The first replicate of a cohort is `simulate`'s trial.
        data = sw.simulate(trial, seed=seed)
        if trial.correlation.structure.cohort and not data.query("period == 2")["y"].any():
            first = sw.simulate_power(trial, analysis=analysis, replicates=1, seed=seed).estimates().iloc[0]
            fit = sw.fit(data, analysis=analysis, family=family)
            assert [first["effect"], first["se_bc1"]] == approx([fit.effect, fit.standard_error], abs=2e-4)
            break


@pytest.mark.long
def test_a_baseline_without_events_leaves_one_period():
    design = sw.parallel(6, size=30, baseline=1)
    trial = sw.Trial(design, sw.NestedExchangeable(0.02, 0.001), sw.Binary(0.5, [0.001, 0.3]))
    data = next(d for seed in range(9) if not (d := sw.simulate(trial, seed=seed)).query("period == 1")["y"].any())
    for method, working in (("maqls", "nested_exchangeable"), ("maqls", "exponential_decay"), ("laplace", None)):
        analysis, alone = (sw.Analysis.small_sample(method=method, working=each) for each in (working, "exchangeable"))
        fit = sw.fit(data, family="binomial", analysis=analysis)
        same(fit, sw.fit(data.query("period == 2"), family="binomial", analysis=alone), 1e-5)
        assert " fixed)" in fit.summary()
        assert sw.simulate_power(trial, analysis=analysis, replicates=128).failures == 0
