"""A user's own estimators and generator in a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import stats

import swjax as sw
from swjax import core

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

TRIAL = sw.Trial(sw.stepped_wedge([3, 3, 2], size=10), sw.Exchangeable(0.1), sw.Continuous(0.6, 2, 5))
RUN = {"replicates": 3000, "seed": 2}


def least_squares(cells):
    """With period effects, and the uncorrected sandwich."""
    x = cells.treatment - jnp.sum(cells.counts * cells.treatment, axis=0) / cells.counts.sum(axis=0)
    y = cells.mean - jnp.sum(cells.counts * cells.mean, axis=0) / cells.counts.sum(axis=0)
    information = jnp.sum(cells.counts * x * x)
    effect = jnp.sum(cells.counts * x * y) / information
    return effect, jnp.linalg.norm(jnp.sum(cells.counts * x * (y - effect * x), axis=1)) / information, len(x) - 2


def people(key, parameters):
    first, second = jax.random.split(key)
    shared = jnp.sqrt(parameters["tau"]) * jax.random.normal(first, (8, 1, 1))
    own = jnp.sqrt(1 - parameters["tau"]) * jax.random.normal(second, (8, int(parameters["size"].max()), 4))
    return parameters["sd"] * (shared + own) + parameters["effect"] * parameters["schedule"][:, None]


def cells(key, parameters):
    outcomes = people(key, parameters)
    counts = jnp.full((8, 4), outcomes.shape[1])
    return core.CellTable(counts, outcomes.mean(axis=1), counts * outcomes.var(axis=1), parameters["schedule"])


def estimates(tmp_path, scenarios, **options):
    table = sw.sweep(scenarios, estimates=tmp_path / "each.parquet", **RUN | options)
    return table, dict(list(pd.read_parquet(tmp_path / "each.parquet").groupby("analysis")))


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("trial", "generate"),
    [
        (TRIAL, None),
        (TRIAL, people),
        (sw.Trial(TRIAL.design, sw.ProportionalDecay(0.1, 0.5), TRIAL.outcome), None),
        (TRIAL.replace(size_cv=0.4), None),
    ],
)
def test_a_function_sees_the_same_trials_and_is_counted_alike(trial, generate, tmp_path):
    analyses = {"own": sw.Analysis(working="independence", variance="bc0"), "mine": least_squares}
    table, each = estimates(tmp_path, [trial], analyses=analyses, generate=generate)
    assert_allclose(each["mine"][["effect", "se_own"]], each["own"][["effect", "se_bc0"]], atol=1e-7)
    for column in ("power", "coverage", "bias_effect", "mse_effect", "mean_standard_error", "sd_mc_error"):
        assert table[column][1] == approx(table[column][0], abs=1e-7)
    assert table["predicted"].isna().tolist() == [generate is not None, True]


@pytest.mark.parametrize("correlation", [sw.Exchangeable(0.1), sw.ProportionalDecay(0.1, 0.5)])
def test_a_table_is_in_the_outcomes_units_with_each_cells_own_scatter(correlation, tmp_path):
    analyses = {"cell": lambda cells: (cells.mean[0, 1], cells.squares[0, 1], cells.counts[0, 1])}
    found = estimates(tmp_path, [sw.Trial(TRIAL.design, correlation, TRIAL.outcome)], analyses=analyses)[1]["cell"]
    assert stats.kstest(found["effect"], stats.norm(5.6, 2 * 0.19**0.5).cdf).pvalue > 0.001
    assert stats.kstest(found["se_own"], stats.chi2(9, scale=3.6).cdf).pvalue > 0.001 and set(found["dof"]) == {10}


@pytest.mark.long
def test_generators_of_people_and_of_cells_agree_with_swjaxs_own():
    trials = [TRIAL, TRIAL.replace(effect=0, tau=0.3)]
    own, by_person, by_cell = (sw.sweep(trials, generate=each, **RUN) for each in (None, people, cells))
    assert_frame_equal(by_person, by_cell, atol=1e-6)
    assert_allclose(by_cell["power"], own["power"], atol=4 * 2**0.5 * own["mc_error"].max())
    assert_allclose(by_cell["mean_tau"], own["mean_tau"], atol=0.012)


@pytest.mark.long
def test_a_pure_model_serves_as_generator_and_as_estimator(tmp_path):
    model = sw.pure(sw.Trial(TRIAL.design, TRIAL.correlation, sw.Binary(0.8, 0.4)))
    analyses = {"own": sw.Analysis(), "pure": model.fit}
    table, each = estimates(tmp_path, [model.trial.replace(tau=0.05)], analyses=analyses, generate=model.draw)
    assert_allclose(each["pure"]["effect"], each["own"]["effect"], atol=1e-4)
    assert table["mean_tau"][0] == approx(0.05, abs=0.006)


def test_the_monte_carlo_errors_of_a_sweep(tmp_path):
    def skewed(cells):
        return jnp.exp(least_squares(cells)[0]), 1.0, jnp.inf

    table, each = estimates(tmp_path, [TRIAL], analyses={"skewed": skewed})
    row, errors = table.iloc[0], each["skewed"]["effect"].to_numpy() - 0.6
    resampled = np.random.default_rng(0).choice(errors, (4000, len(errors)))
    covered = np.abs(errors) < stats.norm.isf(0.025)
    expected = [each.std() for each in (resampled.mean(1), resampled.std(1), np.mean(resampled**2, 1))] + [
        stats.sem(covered)
    ]
    assert row[[f"{name}_mc_error" for name in ("bias", "sd", "mse", "coverage")]].tolist() == approx(
        expected, rel=0.05
    )
    assert (row["mse_effect"], row["mean_standard_error"]) == approx((np.mean(errors**2), 1))


def test_a_result_that_is_not_finite_is_a_failure(tmp_path):
    def fragile(cells):
        effect, error, dof = least_squares(cells)
        return effect / (effect > 0.2), jnp.where(effect > 1.2, jnp.nan, error), dof

    with pytest.warns(sw.SwjaxWarning, match="Your function must give a finite effect"):
        table, each = estimates(tmp_path, [TRIAL], analyses={"sound": least_squares, "fragile": fragile})
    kept = each["sound"]["effect"][each["sound"]["effect"].between(0.2, 1.2)]
    assert (table["failures"][1], table["mean_effect"][1]) == approx((3000 - len(kept), kept.mean()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analyses": {"a": lambda cells: np.median(cells.mean)}}, "cannot be traced"),
        ({"analyses": {"a": lambda cells: (1.0, 1.0, 5) if cells.mean[0, 0] else None}}, "cannot be traced"),
        ({"analyses": {"a": lambda cells: (cells.mean[0], 1.0, 5)}}, "three single numbers"),
        ({"analyses": {"a": lambda cells: cells.mean.sum()}}, "three single numbers"),
        ({"analyses": {"a": least_squares}, "variance": "bc2"}, "for swjax's own analyses"),
        ({"analysis": least_squares}, "needs a name"),
        ({"generate": 3}, "must be a function"),
        ({"generate": lambda key, parameters: jax.random.normal(key, (8, 4))}, r"\(8, people, 4\)"),
        ({"generate": lambda key, parameters: np.random.default_rng(0).normal(size=(8, 3, 4))}, "same trial"),
    ],
)
def test_a_bad_function_is_refused_before_any_work(options, message, calls):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.sweep([TRIAL], **RUN, **options)
    assert not calls


def test_a_checkpoint_knows_a_function_and_its_values(tmp_path, calls):
    def run(widening, shift):
        def estimator(cells):
            effect, error, dof = least_squares(cells)
            return effect, error * widening[0], dof

        analyses = {"mine": estimator}
        return sw.sweep(
            [TRIAL], analyses=analyses, generate=lambda *given: people(*given) + shift, checkpoint=tmp_path, **RUN
        )

    table = run(np.array([1.2]), 1)
    calls.clear()
    assert_frame_equal(run(np.array([1.2]), 1), table)
    for changed, name in (((np.array([1.3]), 1), "mine"), ((np.array([1.2]), 2), "generate=")):
        with pytest.raises(sw.SwjaxError, match=f"another function as .*{name}"):
            run(*changed)
    assert not calls


@pytest.mark.long
@pytest.mark.optimised
def test_lambdas_run_on_dask():
    scale = jnp.array(1.5)
    options = RUN | {
        "analyses": {"mine": lambda cells: (cells.mean[0, 1] - cells.mean[7, 1], scale, 6)},
        "generate": lambda key, given: scale * jax.random.t(key, 5, (8, 10, 4)) + given["effect"],
    }
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        assert_frame_equal(sw.sweep([TRIAL], client=client, **options), sw.sweep([TRIAL], **options))


@pytest.mark.long
@pytest.mark.many_trials
def test_a_generator_of_cohorts_in_subclusters_agrees_with_the_one_of_swjax():
    def nested(key, given):
        wards = int(given["subclusters"])
        people = wards * int(given["size"].max())
        shapes = {"cluster_sd": (9, 1, 1), "subcluster_sd": (9, wards, 1), "individual_sd": (9, people, 1)}
        *keys, last = jax.random.split(key, 4)
        predictor = np.log(0.3 / 0.7) + given["effect"] * given["schedule"][:, None]
        for own, (name, shape) in zip(keys, shapes.items(), strict=True):
            predictor = predictor + given[name] * jax.random.normal(own, shape)[:, np.arange(people) % shape[1]]
        return jax.random.bernoulli(last, jax.nn.sigmoid(predictor)).astype(float)

    design = sw.stepped_wedge([3, 3, 3], size=6, subclusters=3, strata=list("ABC") * 3)
    truth = sw.RandomEffects(cluster_sd=0.4, subcluster_sd=0.3, individual_sd=0.7)
    trial, analysis = (
        sw.Trial(design, truth, sw.Binary(0.7, 0.3)),
        sw.Analysis(method="laplace", trend="period_by_stratum"),
    )
    ours, theirs = (sw.sweep([trial], analysis=analysis, generate=each, **RUN).iloc[0] for each in (None, nested))
    for name in ("effect", "cluster_sd", "subcluster_sd", "individual_sd"):
        error = ours[f"sd_{name}"] * np.sqrt(2 / RUN["replicates"])
        assert theirs[f"mean_{name}"] == approx(ours[f"mean_{name}"], abs=3 * error)
    assert theirs["power"] == approx(ours["power"], abs=3 * np.sqrt(2) * ours["mc_error"])


@pytest.mark.long
def test_a_pure_model_draws_only_its_own_number_of_subclusters():
    trial = TRIAL.replace(subclusters=2)
    options = {"analyses": {"mine": least_squares}, "generate": sw.pure(trial).draw, "replicates": 16, "seed": 1}
    assert sw.sweep([trial], **options)["failures"][0] == 0
    with pytest.raises(sw.SwjaxError, match="number of subclusters differs"):
        sw.pure(trial).draw(jax.random.key(0), {"subclusters": 3})


@pytest.mark.long
@pytest.mark.many_trials
def test_a_models_fit_keeps_its_randomisation_test():
    design = sw.stepped_wedge([4, 4], size=[400, 20, 20, 20, 20, 20, 20, 400])
    trial, analysis = sw.Trial(design, sw.Exchangeable(0.02), sw.Continuous(0)), sw.Analysis(test="randomisation")
    model = sw.pure(trial, analysis=analysis)
    analyses = {"built in": analysis, "own": model.fit, "wrapped": jax.jit(lambda cells: model.fit(cells))}
    table = sw.sweep([trial], analyses=analyses, estimates=None, **RUN).set_index("analysis")
    assert set(table["test"]) == {"randomisation"}
    assert table.loc["own", ["power", "coverage"]].tolist() == table.loc["built in", ["power", "coverage"]].tolist()
    with jax.enable_x64(True):
        p_values = model.fit(jax.vmap(model.draw)(jax.random.split(jax.random.key(0), 3000))).p_value
    assert table.loc["wrapped", "power"] == approx(np.mean(np.asarray(p_values) <= 0.05), abs=0.015)
    assert table["power"].max() < 0.065
    with pytest.raises(sw.SwjaxError, match="returns the result of a model that has another"):
        row = {"steps": "4 4", "size": 20, "correlation": "exchangeable", "tau": 0.02, "effect": 0, "margin": 0.1}
        sw.sweep(pd.DataFrame([row]), analyses={"wrapped": analyses["wrapped"]}, **RUN)


@pytest.mark.long
@pytest.mark.many_trials
def test_a_models_fit_keeps_its_scale_and_its_hypothesis():
    trial = sw.Trial(sw.stepped_wedge([4, 4], size=30), sw.RandomEffects(cluster_sd=1), sw.Binary(1, 0.3))
    analysis = sw.Analysis.paper(method="laplace", alternative="greater", margin=0.3, alpha=0.025)
    model = sw.pure(trial, analysis=analysis)
    analyses = {"built in": analysis, "own": model.fit, "wrapped": lambda cells: model.fit(cells)}
    table = sw.sweep([trial], analyses=analyses, replicates=500, seed=1)
    for column in ("bias_effect", "power", "coverage", "conditional_effect"):
        assert table[column].tolist() == approx([table[column][0]] * 3, abs=2.1e-3)
    assert abs(table["bias_effect"][0]) < 0.06


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"generate": lambda key, parameters: parameters["icc"]},
            r"failed \(KeyError: 'icc'\).*a dict with control_mean,",
        ),
        ({"generate": lambda key: key}, "failed .*called with two arguments"),
        ({"analyses": {"mine": lambda cells, truth: truth}}, "missing 1 required.*called with one argument"),
        ({"analyses": {"mine": lambda cells: cells.y}}, "failed .*AttributeError.*counts, mean"),
    ],
)
def test_an_ordinary_mistake_is_not_blamed_on_tracing(options, message):
    with pytest.raises(sw.SwjaxError, match=message) as raised:
        sw.sweep([TRIAL], **options, **RUN)
    assert "jnp.where" not in str(raised.value)


def test_low_coverage_that_comes_from_bias_is_called_bias():
    def shrunk(cells):
        effect, error, dof = least_squares(cells)
        return effect - 1, error, dof

    caution = sw.sweep([TRIAL], analyses={"shrunk": shrunk}, **RUN)["warnings"][0]
    assert "because the estimate is biased: its mean is -0.4" in caution.replace("-0.39", "-0.4")
    assert "inflated" not in caution
