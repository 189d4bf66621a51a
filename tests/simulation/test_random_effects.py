"""Trials that are drawn from random effects, and mixed models that are fitted to them."""

import jax
import numpy as np
import pandas as pd
import pytest
from dense_mixed import random_part
from numpy.testing import assert_allclose
from pytest import approx

import swjax as sw
from swjax.core.numerics.random import Stream
from swjax.core.sampling.trials import draw_trials
from swjax.runtime.bridge import numpy_kernel
from swjax.studies.population import population_of
from swjax.studies.steps import steps_of
from swjax.trial.trial import truth_of

LAPLACE = sw.Analysis(method="laplace", variance="mb")
SDS = {"cluster_sd": 0.4, "cluster_period_sd": 0.2, "subcluster_sd": 0.3, "subcluster_period_sd": 0.25}


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize(
    ("sds", "outcome"),
    [
        (SDS | {"individual_sd": 0.6, "rho": 0.5}, sw.Continuous(0.5, 1.2, 3, effect_sd=0.4)),
        (
            SDS | {"individual_sd": 0.4},
            sw.Count(0.3, 6, dispersion=2, effect_sd=0.3, effect_correlation=-0.6, person_time=2),
        ),
    ],
)
def test_people_have_the_moments_of_their_model(sds, outcome):
    design = sw.Design([[0, 1, 1], [0, 0, 1]] * 20_000, 2, subclusters=2)
    data = sw.simulate(sw.Trial(design, sw.RandomEffects(**sds), outcome), seed=1).query("cluster % 2 == 1")
    rows, y = data[:12], data["y"].to_numpy().reshape(-1, 12)
    covariance, predictor = random_part(rows, sds | vars(outcome)), outcome.effect * rows["treatment"].to_numpy()
    if isinstance(outcome, sw.Continuous):
        mean, covariance = 3 + predictor, covariance + (1.2**2 - covariance[0, 0]) * np.eye(12)
    else:
        mean = 12 * np.exp(predictor + np.diag(covariance) / 2)
        covariance = np.outer(mean, mean) * np.expm1(covariance) + 2 * np.diag(mean)
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(y.mean(axis=0) / sd, mean / sd, atol=0.025)
    assert_allclose(np.cov(y.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.09 if mean[0] > 3 else 0.03)


def drawn(population, structure, replicates):
    def draw(population, numbers):
        return draw_trials(Stream(np.zeros(2, np.uint32), numbers), population, structure)

    return numpy_kernel(draw)(population, np.arange(replicates, dtype=np.uint32))


@pytest.mark.parametrize("dispersion", [1, 2.5])
def test_counts_that_are_drawn_by_cell_have_the_right_sums(dispersion):
    design = sw.stepped_wedge([2, 2], size=60, subclusters=2)
    population = population_of(
        truth_of(sw.Trial(design, sw.RandomEffects(subcluster_sd=0.2), sw.Count(0, 2, dispersion=dispersion)))
    )
    assert not population.by_person
    cells, mean = drawn(population, sw.core.STRUCTURES["exchangeable"], 2048), 2 * np.exp(0.02)
    between = mean**2 * np.expm1(0.04)
    assert cells.mean.mean() == approx(mean, rel=0.007)
    assert cells.mean.var() == approx(between / 2 + dispersion * mean / 120, rel=0.05)
    assert cells.squares.mean() == approx(119 * dispersion * mean + 60 * between, rel=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize(
    ("outcome", "members", "fields"),
    [
        (sw.Binary(0.5, 0.3), {"dropout": 0.1, "churn": 0.3}, {"method": "laplace", "variance": "mb"}),
        (sw.Binary(0.5, 0.3), {"dropout": 0.1}, {"working": "block_exchangeable"}),
        pytest.param(
            sw.Count(0.2, 1), {}, {"method": "laplace", "random": ["cluster", "individual"]}, marks=pytest.mark.long
        ),
        (sw.Continuous(0.5), {"churn": 0.3}, {"working": "proportional_decay"}),
    ],
)
def test_the_first_replicate_is_the_fit_of_the_simulated_table(outcome, members, fields, tmp_path):
    """Its people are pooled by their visits and totals, and its subclusters by cluster, where the analysis allows."""
    design = sw.stepped_wedge([3, 3, 3], size=14, subclusters=2, **members)
    trial = sw.Trial(design, sw.RandomEffects(cluster_sd=0.3, subcluster_sd=0.4, individual_sd=0.7), outcome)
    run = {"replicates": 512, "seed": 3, "estimates": tmp_path / "kept.parquet"}
    result = sw.simulate_power(trial, analysis=sw.Analysis(**fields), **run)
    first = result.estimates().iloc[0]
    fit = sw.fit(
        sw.simulate(trial, seed=3),
        analysis=result._simulation.analysis,
        family=outcome.family.name,
        subcluster="subcluster",
    )
    assert [first[name] for name in ("effect", "se_mb", "se_bc1")] == approx(
        [fit.effect, *fit.standard_errors.loc["treatment", ["mb", "bc1"]]], rel=2e-4
    )
    assert [first[name] for name in fit.correlation.parameters] == approx(
        [*fit.correlation.parameters.values()], abs=1e-3
    )
    assert not result.failures and result.bias["effect"] == approx(0, abs=result.sd["effect"] / 4)


@pytest.mark.long
def test_bias_and_coverage_are_measured_against_the_effect_that_each_analysis_estimates():
    trial = sw.Trial(sw.stepped_wedge([10, 10, 10], size=50), sw.RandomEffects(cluster_sd=1.2), sw.Binary(0.3, 0.3))
    mixed, marginal = (sw.simulate_power(trial, analysis=each, replicates=4096) for each in (LAPLACE, sw.Analysis()))
    assert mixed.to_dict()["true_effect"] == 0.3 > marginal.to_dict()["true_effect"] + 0.06
    for result, scale in ((mixed, "conditional"), (marginal, "marginal")):
        assert abs(result.bias["effect"]) < 0.007 and result.coverage() == approx(0.95, abs=0.015)
        assert result.power == approx(result.predicted, abs=0.1 if result is mixed else 0.035)
        assert f"estimates the {scale} effect" in result.summary() and not result.failures
    with pytest.warns(sw.SwjaxWarning, match="too high .*because the random effects are large"):
        sw.power(trial, analysis=LAPLACE, simulate=False)
    assert mixed.bias["cluster_sd"] == approx(-0.03, abs=0.03)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize(
    "random", [["cluster", "cluster_period", "correlated_treatment"], ["cluster", "cluster_period"]]
)
def test_under_a_thousandth_of_ordinary_fits_fail(random):
    design = sw.stepped_wedge([3] * 4, size=[5, 8, 10, 12, 15, 20, 25, 30, 40, 60, 300, 900])
    trial = sw.Trial(design, sw.RandomEffects(cluster_sd=0.2), sw.Binary(0, 0.2))
    analysis = sw.Analysis.small_sample(method="laplace", random=random)
    result = sw.simulate_power(trial, analysis=analysis, replicates=8192)
    assert result.failures < 8 and result.on_boundary > 4000


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore:Only")
def test_a_simulated_randomisation_keeps_to_the_strata():
    """Within strata there are 6 x 6 allocations, so a p-value is a multiple of 1 / 36."""
    design = sw.stepped_wedge([2, 2, 2], size=[5, 50, 8, 40, 6, 60], strata=list("ABABAB"))
    trial = sw.Trial(design, sw.Exchangeable(0.05), sw.Continuous(0))
    analysis = sw.Analysis(test="randomisation", trend="period_by_stratum", alpha=0.25)
    result = sw.simulate_power(trial, analysis=analysis, replicates=4096)
    counts = pd.Series(result.estimates()["p_value"] * 36).round(6).value_counts()
    assert sorted(counts.index) == list(range(1, 37)) and counts.max() < 160
    assert result.power == approx(0.25, abs=0.02) and "all 36 allocations" in result.summary()
    dealt = steps_of(result._simulation, 0).test.clusters[:, :6]
    assert (dealt % 2 == np.arange(6) % 2).all()


@pytest.mark.long
@pytest.mark.many_trials
def test_pure_functions_and_smoothing_follow_the_subclusters(x64):
    design = sw.stepped_wedge([4, 4, 4], size=4, subclusters=3)
    trial = sw.Trial(design, sw.RandomEffects(cluster_sd=0.3, subcluster_sd=0.6), sw.Continuous(0.9, 2, effect_sd=0.3))
    analysis = sw.Analysis(working="exchangeable")
    counted, smooth = (sw.simulate_power(trial, analysis=analysis, replicates=8192, smooth=s) for s in (False, True))
    assert smooth.power == approx(counted.power, abs=3 * counted.mc_error) and smooth.mc_error < counted.mc_error / 2
    model = sw.pure(trial, analysis=sw.Analysis(method="reml", random=["cluster", "subcluster"]))
    outcomes = jax.jit(model.draw)(jax.random.key(0), model.parameters | {"subcluster_sd": 1.5})
    cluster, person, period = np.indices(outcomes.shape).reshape(3, -1)
    rows = {"cluster": cluster, "subcluster": person % 3, "period": period, "y": np.ravel(outcomes)}
    data = pd.DataFrame(rows | {"treatment": design.schedule[cluster, period]})
    fit = sw.fit(data, analysis=model.analysis, subcluster="subcluster")
    assert fit.correlation.subcluster_sd == approx(1.5, abs=0.5)
    assert model.fit(outcomes)[:2] == approx((fit.effect, fit.standard_error), rel=1e-6)


@pytest.mark.long
def test_one_subcluster_can_be_enough():
    design = sw.stepped_wedge([4, 4, 4], size=20, subclusters=2)
    trial = sw.Trial(design, sw.RandomEffects(cluster_sd=0.2, subcluster_sd=0.2), sw.Continuous(1))
    options = {"solve_for": "subclusters", "working": "exchangeable"}
    assert sw.simulate_sample_size(trial, replicates=256, **options).subclusters == 1
    assert sw.sample_size(trial, **options).subclusters == 1


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize(
    ("truth", "random"),
    [
        (sw.RandomEffects(cluster_sd=0.2, subcluster_sd=1.5), ["cluster"]),
        (sw.RandomEffects(cluster_sd=0.2, subcluster_period_sd=1.5), ["cluster", "cluster_period"]),
        (sw.RandomEffects(cluster_sd=0.2, cluster_period_sd=1.0), ["cluster"]),
        (sw.NestedExchangeable(0.15, 0.01), ["cluster"]),
    ],
)
def test_a_model_that_leaves_out_a_term_estimates_the_effect_averaged_over_it(truth, random):
    trial = sw.Trial(sw.stepped_wedge([20, 20, 20], size=2, subclusters=25), truth, sw.Binary(0.5, 0.4))
    analysis = sw.Analysis(method="laplace", random=random)
    result, planned = sw.simulate_power(trial, analysis=analysis, replicates=2048), sw.power(trial, analysis=analysis)
    assert planned.expected_effect == approx(result.mean["effect"], abs=0.015)
    assert abs(result.bias["effect"]) < 0.015 and result.coverage() == approx(0.95, abs=0.02)
    assert result.power == approx(planned.power, abs=0.035)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore:Only .* of the 95% intervals")
@pytest.mark.parametrize(
    ("truth", "outcome", "cause"),
    [
        (sw.RandomEffects(cluster_sd=1), sw.Count(0.15, 0.5), "too low .* the random effects are large"),
        (sw.RandomEffects(cluster_sd=0.2), sw.Count(0.2, 0.5, effect_sd=0.3), "too low .* leaves out the varying"),
    ],
)
def test_the_formula_says_when_it_is_too_cautious_about_counts(truth, outcome, cause):
    trial = sw.Trial(sw.stepped_wedge([20, 20, 20], size=15), truth, outcome)
    analysis = sw.Analysis(method="laplace", random=["cluster"])
    with pytest.warns(sw.SwjaxWarning, match=cause):
        predicted = sw.power(trial, analysis=analysis, simulate=False).power
    assert sw.simulate_power(trial, analysis=analysis, replicates=4096).power > predicted + 0.035


@pytest.mark.long
def test_random_sizes_that_rounding_raises_are_warned_of():
    design = sw.stepped_wedge([4, 4, 4], size=1, subclusters=20, size_cv=1)
    sizes = np.random.default_rng(0).exponential(size=10**6).round().clip(1)
    with pytest.warns(sw.SwjaxWarning) as caught:
        sw.simulate_power(sw.Trial(design, sw.Independence(), sw.Continuous(0.3)), replicates=16)
    assert any(f"their mean is {sizes.mean():.3g} and not 1." in str(each.message) for each in caught)


@pytest.mark.long
def test_a_sweep_names_the_effect_and_its_checkpoint_knows_the_new_options(tmp_path):
    def run(design=(), outcome=(), truth=(), analysis=()):
        trial = sw.Trial(
            sw.stepped_wedge([4, 4, 4], size=5, **{"subclusters": 2, "strata": list("AB") * 6, **dict(design)}),
            sw.RandomEffects(**{"cluster_sd": 0.3, "subcluster_sd": 0.2, **dict(truth)}),
            sw.Count(0.3, 1, **{"effect_sd": 0.2, **dict(outcome)}),
        )
        model = sw.Analysis(**{"method": "laplace", "random": ["cluster", "cluster_period"], **dict(analysis)})
        return sw.sweep([trial], analysis=model, replicates=32, seed=1, checkpoint=tmp_path)

    first = run()
    assert first[["effect_scale", "conditional_effect"]].to_numpy().tolist() == [["conditional", 0.3]]
    assert first["marginal_effect"][0] == approx(0.3 + 0.2**2 / 2)
    for other in (
        {"design": {"subclusters": 3}},
        {"design": {"strata": list("AABB") * 3}},
        {"outcome": {"person_time": 2}},
        {"truth": {"subcluster_sd": 0.25}},
        {"analysis": {"random": ["cluster"]}},
    ):
        with pytest.raises(sw.SwjaxError, match="checkpoint"):
            run(**other)
    pd.testing.assert_frame_equal(run(), first)
