"""Overdispersed counts, and the other model whose link is not the canonical one."""

import dense
import dense_mixed
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from array_trials import quick_jit
from cases import PAPER, as_rows, data_path, reference_cases
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.cli import main
from swjax.core.means.negative_binomial import Tally, bins_for, log_rising
from swjax.model.accuracy import doubt_about
from swjax.trial.planned_trial import PlannedTrial

pytestmark = [pytest.mark.usefixtures("by_formula"), pytest.mark.filterwarnings("ignore:The interval is probably")]

FAMILY = {"family": "negative_binomial"}
EFFECTS = sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.2)
LAPLACE = sw.Analysis.small_sample(method="laplace")


def counts(correlation=EFFECTS, mean=2.0, k=0.5, size=10, steps=(4, 4, 4), effect=-0.3):
    return sw.Trial(sw.stepped_wedge(steps, size=size), correlation, sw.Count(effect, mean, overdispersion=k))


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("case", reference_cases("fits_negative_binomial"), ids=lambda case: case["id"])
def test_a_fit_is_that_of_glmmtmb(case):
    analysis, expected = sw.Analysis(method="laplace", random=case["random_effects"], variance="mb"), case["expected"]
    fit = sw.fit(
        data_path(case["data"]), **FAMILY, person_time="person_time", covariates=case["covariates"], analysis=analysis
    )
    assert 1 / fit.overdispersion == approx(expected["negative_binomial_size"], rel=1e-6)
    check_mixed(fit, expected, expected["coefficient_standard_errors"])


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("case", reference_cases("fits_log_binomial"), ids=lambda case: case["id"])
def test_a_log_binomial_fit_is_that_of_glmmtmb(case):
    analysis = sw.Analysis(method="laplace", random=case["random_effects"], variance="mb")
    columns = {name: case[name] for name in ("outcome", "trials")}
    fit = sw.fit(data_path(case["data"]), family="binomial", link="log", **columns, analysis=analysis)
    check_mixed(fit, case, case["standard_errors"])
    assert fit.ratio["name"] == "risk ratio" and fit.effects().loc["ratio", "estimate"] == approx(fit.ratio["estimate"])


def check_mixed(fit, expected, errors):
    found = fit.to_dict()
    assert fit.coefficients.to_numpy() == approx(expected["coefficients"], abs=1e-6)
    assert found["variance_components"] == approx(expected["variance_components"], abs=1e-6)
    assert found["log_likelihood"] == approx(expected["log_likelihood"], abs=1e-6)
    assert fit.standard_errors["mb"].to_numpy() == approx(errors, abs=1e-5)


def test_a_risk_that_runs_to_one_is_an_error():
    data = sw.simulate(sw.Trial(sw.stepped_wedge([3, 3], size=40), sw.Exchangeable(0.05), sw.Binary(0, 0.6)), seed=1)
    data.loc[data["cluster"] == 1, "y"] = 1
    with pytest.raises(sw.SwjaxError, match="log link cannot keep every mean in range"):
        sw.fit(data, family="binomial", link="log", method="laplace", correlation="exchangeable")


@pytest.mark.parametrize("k", [0, 1e-9, 1e-4, 0.04, 0.7, 30])
def test_the_sum_over_a_counts_steps_is_right_with_its_slope(k, x64):
    values = np.array([0, 1, 2, 7, 60, 5000])
    value, slope = quick_jit(lambda k: jax.jvp(lambda at: log_rising(1.0 * values, at), (k,), (jnp.ones(()),)))(
        jnp.array(k, float)
    )
    assert value == approx([np.log1p(k * np.arange(y)).sum() for y in values], rel=1e-11, abs=1e-11)
    assert slope == approx([(np.arange(y) / (1 + k * np.arange(y))).sum() for y in values], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("mean", "k"), [(2, 0.5), (40, 2), (1000, 0.001), (1000, 0.3)])
def test_a_tally_moves_the_estimate_by_a_small_part_of_its_error(mean, k, x64):
    y = 1.0 * stats.nbinom(1 / k, 1 / (1 + k * mean)).rvs(2000, random_state=0)

    def missed(at):
        tally = Tally.empty(bins_for(y.max()), at).joined(jnp.asarray(y), jnp.ones(len(y)))
        return tally.log_rising(at) - log_rising(y, at).sum()

    information = len(y) * (mean / (1 + k * mean)) ** 2 / 2
    assert abs(quick_jit(jax.grad(missed))(jnp.array(k, float))) < 0.03 * information**0.5


@pytest.mark.parametrize("method", ["qls", "maqls"])
def test_a_gee_solves_the_dense_equations(method):
    data = sw.simulate(counts(sw.ProportionalDecay(0.05, 0.5), size=6), seed=1)
    fit = sw.fit(data, **FAMILY, method=method, analysis=PAPER)
    found = dense.fit(data, "proportional_decay", method, "negative_binomial", "log", overdispersion=fit.overdispersion)
    assert found.pearson == approx(1) and fit.coefficients.to_numpy() == approx(found.coefficients, abs=1e-7)
    assert list(fit.correlation.parameters.values()) == approx(found.correlation, abs=1e-6)
    for name, errors in found.errors.items():
        assert fit.standard_errors[name].to_numpy() == approx(errors, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        {"working": "independence"},
        {"working": "exponential_decay"},
        {"random": ["cluster", "correlated_treatment"]},
        {"random": ["cluster", "individual"], "fixed": {"cluster_sd": 0.3}},
    ],
    ids=str,
)
def test_a_mixed_model_is_the_maximum_of_the_dense_likelihood(model):
    data = sw.simulate(
        counts(sw.RandomEffects(cluster_sd=0.4, individual_sd=0.4, rho=0.7), size=6).replace(effect_sd=0.4), seed=2
    )
    fit = sw.fit(data, **FAMILY, analysis=sw.Analysis.paper(method="laplace", **model))
    dense_mixed.check_fit(fit, data, dense_mixed.design_matrix(data), "negative_binomial", held=model.get("fixed", ()))


@pytest.mark.long
@pytest.mark.parametrize("method", ["maqls", "laplace"])
def test_no_overdispersion_is_an_ordinary_result(method):
    data = sw.simulate(counts(k=0), seed=1)
    data["y"] = np.minimum(data["y"], 3)
    fit, poisson = (sw.fit(data, family=family, method=method) for family in ("negative binomial", "poisson"))
    assert fit.overdispersion == 0 and not fit.warnings and fit.on_boundary == poisson.on_boundary
    assert fit.standard_errors.to_numpy() == approx(poisson.standard_errors.to_numpy()) and fit.effect == approx(
        poisson.effect
    )
    assert "vary no more than Poisson counts" in fit.summary(jackknife=False)
    assert sw.power(counts(k=0), analysis=LAPLACE).power == approx(sw.power(counts(k=None), analysis=LAPLACE).power)


@pytest.mark.parametrize("correlation", [sw.Exchangeable(0.05), sw.RandomEffects(cluster_sd=0.3)], ids=str)
def test_the_draws_have_the_stated_variance(correlation):
    y = sw.simulate(counts(correlation, size=30, steps=[400, 400], effect=0), seed=1)["y"]
    spread = np.exp(correlation.parameters.get("cluster_sd", 0) ** 2)
    mean = 2 * spread**0.5
    assert (y.mean(), y.var()) == approx((mean, mean + mean**2 * (1.5 * spread - 1)), rel=0.04)


def test_a_marginal_plan_is_the_dense_one():
    trial = counts(sw.NestedExchangeable(0.05, 0.02))
    schedule, inverse = trial.design.schedule, np.linalg.inv(0.02 + (0.03 + 0.095) * np.eye(4))
    means = 2 * np.exp(-0.3 * schedule)
    x = np.dstack([np.tile(np.eye(4), (12, 1, 1)), schedule]) * (means / np.sqrt(means + 0.5 * means**2))[..., None]
    assert sw.power(trial).variance == approx(np.linalg.inv((x.swapaxes(1, 2) @ inverse @ x).sum(axis=0))[-1, -1])
    grid = sw.power_grid(trial.replace(overdispersion=None), overdispersion=[0, 0.5])
    assert list(grid["power"]) == approx([sw.power(trial.replace(overdispersion=k)).power for k in (None, 0.5)])


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize("method", ["maqls", "laplace"])
@pytest.mark.parametrize(
    "trial",
    [
        counts(size=60, steps=[10] * 3, effect=-0.2),
        counts(mean=80, size=8, steps=[10] * 3),
        counts(sw.NestedExchangeable(0.05, 0.03), size=400, steps=[10] * 3, effect=-0.12),
        counts(sw.RandomEffects(cluster_sd=0.2, individual_sd=0.6), size=15, steps=[10] * 3, effect=-0.28),
    ],
    ids=["by value", "large counts", "marginal", "cohort"],
)
def test_a_simulation_agrees_with_the_formula(trial, method):
    found = sw.simulate_power(trial, method=method, replicates=4096)
    assert found.power == approx(found.predicted, abs=0.035) and found.failures == 0
    assert found.sd["effect"] == approx(sw.power(trial, analysis=found.analysis).standard_error, rel=0.05)
    assert found.coverage() == approx(0.952, abs=0.014)
    if "overdispersion" in found.bias:
        assert found.mean["overdispersion"] == approx(0.5, abs=0.015)


@pytest.mark.long
@pytest.mark.parametrize(
    "analysis", [sw.Analysis.small_sample(working="nested_exchangeable"), LAPLACE], ids=["gee", "laplace"]
)
def test_the_pure_functions_are_the_verbs_and_have_their_slopes(analysis, x64):
    trial = counts(size=5)
    model = sw.pure(trial, analysis=analysis)
    outcomes = model.draw(jax.random.key(1))
    fit, found = sw.fit(as_rows(outcomes, trial), **FAMILY, analysis=analysis), model.fit(outcomes)
    assert (*found[:3], found.overdispersion) == approx(
        (fit.effect, fit.standard_error, fit.dof, fit.overdispersion), rel=1e-6
    )
    real, direction = sw.pure(fit), np.random.default_rng(0).uniform(size=fit.data.observations)
    moved = quick_jit(
        lambda at: jax.jvp(lambda y: jnp.stack(real.fit(y)[:2]), (real.outcomes + at * direction,), (direction,))
    )
    assert np.array(moved(0.1)[1]) == approx(np.subtract(moved(0.1 + 1e-4)[0], moved(0.1 - 1e-4)[0]) / 2e-4, rel=1e-4)
    powers = [sw.power(trial.replace(overdispersion=k), analysis=analysis).power for k in (0.4999, 0.5001)]
    assert sw.sensitivity(trial, analysis=analysis).gradient["overdispersion"] == approx(
        np.diff(powers)[0] / 2e-4, rel=1e-4
    )
    table = sw.sweep([trial], analysis=analysis, generate=model.draw, replicates=64, seed=1)
    assert table["mean_overdispersion"][0] == approx(0.5 + 0.2 * (analysis is not LAPLACE), abs=0.1)


@pytest.mark.long
def test_the_iccs_and_the_effects_allow_for_the_overdispersion():
    data = sw.simulate(counts(size=20), seed=1)
    fit = sw.fit(data, **FAMILY, method="laplace")
    spread, mean = np.exp(sum(fit.to_dict()["variance_components"].values())), fit.effects().loc["control", "estimate"]
    assert mean == approx(np.exp(fit.coefficients[:4]).mean() * spread**0.5)
    icc = mean**2 * (spread - 1) / (mean + mean**2 * ((1 + fit.overdispersion) * spread - 1))
    assert fit.iccs().loc["icc", "estimate"] == approx(icc)
    marginal = sw.fit(data, **FAMILY).iccs().loc["icc"]
    assert marginal["lower"] < icc < marginal["upper"]
    assert f"estimate of k was {fit.overdispersion:.4g}" in sw.results_page(fit).text


def test_the_command_line_and_the_protocol(capsys):
    flags = "--steps 4,4,4 --size 10 --correlation nested_exchangeable --tau 0.05 --between-period 0.02 --effect -0.3"
    line = f"power {flags} --control-mean 2 --family negative-binomial --overdispersion 0.5"
    trial = counts(sw.NestedExchangeable(0.05, 0.02))
    assert main(line.split()) == 0 and capsys.readouterr().out == f"{sw.power(trial)}\n"
    assert main(line.split()[:-2]) == 2 and "needs --overdispersion" in capsys.readouterr().err
    assert "its mean plus 0.5 times the square of its mean" in sw.protocol(trial).text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sw.Count(0, 1, dispersion=2, overdispersion=1), "Give only one"),
        (lambda: sw.Count(0, 1, "identity", overdispersion=1), "link must be one of log"),
        (lambda: sw.Count(0, 1, overdispersion=-1), "at least 0"),
        (lambda: sw.power_grid(counts(), dispersion=[1, 2]), "Give only one"),
        (lambda: sw.fit(pd.DataFrame(), **FAMILY, people="n"), "Mean counts do not show"),
        (lambda: sw.fit(sw.simulate(counts(), seed=1), **FAMILY, estimate_dispersion=True), "always estimates"),
        (lambda: sw.fit(sw.simulate(counts(size=1), seed=1), **FAMILY, method="laplace"), "Analyse with exchangeable"),
        (lambda: sw.pure(counts(), analysis=LAPLACE).fit(sw.core.CellTable(*np.ones((4, 12, 4)))), "needs each count"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(sw.SwjaxError, match=message):
        make()


@pytest.mark.parametrize(
    ("trial", "method", "doubt"),
    [
        (counts(sw.RandomEffects(cluster_sd=0.8), size=15, steps=[10] * 3), "maqls", "too low"),
        (counts(sw.RandomEffects(cluster_sd=0.3, individual_sd=1), 5, 2, 15, [10] * 3), "laplace", "too high"),
    ],
    ids=["clusters", "people"],
)
def test_the_formula_is_in_doubt_where_simulations_found_it_eight_points_off(trial, method, doubt):
    found = doubt_about(PlannedTrial(trial, sw.Analysis(method=method)))
    assert doubt in found and "counts are very skewed" in found
