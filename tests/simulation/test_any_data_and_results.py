"""Estimators that read any data, a key and the parameters, and that give several results."""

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

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

DESIGN = sw.stepped_wedge([3, 3, 2], size=10)
TRIAL = sw.Trial(DESIGN, sw.Exchangeable(0.1), sw.Continuous(0.6, 2, 5))
ROW = {"steps": "3 3 2", "size": 10, "correlation": "exchangeable", "tau": 0.1, "effect": 0.5}
RUN = {"replicates": 2000, "seed": 2}


def sample(key, parameters):
    """No outcomes: just normal numbers about the effect, and a flag."""
    values = parameters["effect"] + parameters["spread"] * jax.random.normal(key, (int(parameters["draws"]),))
    return {"values": values, "positive": values > 0}


def three_results(cells, *, data, key, parameters):
    assert cells is None and data["positive"].dtype == bool
    values = data["values"]
    mean, error = values.mean(), values.std(ddof=1) / len(values) ** 0.5
    lot = jax.random.uniform(key)
    return {
        "t": (mean, error, len(values) - 1),
        "own": sw.Result(mean, error, p_value=lot, interval=(mean - parameters["reach"], jnp.inf)),
        "first": sw.Result(mean, error, truth=values[0]),
    }


SCENARIOS = [ROW | {"spread": 2, "draws": 9, "reach": 0.5}, ROW | {"spread": 1, "draws": 4, "reach": 0.0}]
OPTIONS = RUN | {"analyses": {"mine": three_results}, "generate": sample}


def with_estimates(tmp_path, scenarios, **options):
    table = sw.sweep(scenarios, estimates=tmp_path / "each.parquet", **RUN | options)
    return table, pd.read_parquet(tmp_path / "each.parquet")


def test_each_named_result_is_counted_by_its_own_test_interval_and_truth(tmp_path):
    table, each = with_estimates(tmp_path, SCENARIOS, **OPTIONS)
    assert table["result"].tolist() == ["t", "own", "first"] * 2 and not table["failures"].any()
    assert not any("copied" in caution for caution in table.attrs["warnings"])
    for number, given in enumerate(SCENARIOS, 1):
        rows, found = table[table["scenario"] == number].set_index("result"), each[each["scenario"] == number]
        count, spread = given["draws"], given["spread"]
        error, critical = spread / count**0.5, stats.t.isf(0.025, count - 1)
        power = stats.nct.sf(critical, count - 1, 0.5 / error) + stats.nct.cdf(-critical, count - 1, 0.5 / error)
        assert rows.loc["t", ["power", "coverage"]].tolist() == approx([power, 0.95], abs=0.02)
        own, first = found[found["result"] == "own"], found[found["result"] == "first"]
        assert rows.loc["own", "power"] == np.mean(own["p_value"] <= 0.05) == approx(0.05, abs=0.015)
        assert rows.loc["own", "coverage"] == np.mean(own["lower"] <= 0.5)
        assert rows.loc["own", "coverage"] == approx(stats.norm.cdf(given["reach"] / error), abs=0.03)
        assert abs(np.corrcoef(own["p_value"], own["effect"])[0, 1]) < 0.07  # The key is not the generator's.
        misses = first["effect"] - first["truth"]
        columns = ["true_effect", "mean_effect", "bias_effect", "mse_effect", "bias_mc_error", "coverage"]
        expected = [first["truth"].mean(), first["effect"].mean(), misses.mean(), np.mean(misses**2), misses.sem()]
        covered = np.mean(abs(misses) <= stats.norm.isf(0.025) * first["se_own"])
        assert rows.loc["first", columns].tolist() == approx([*expected, covered])
        assert rows.loc["first", "mse_effect"] == approx(spread**2 * (1 - 1 / count), rel=0.1)


def test_a_checkpoint_holds_the_results_and_knows_the_columns(tmp_path, calls):
    table = sw.sweep(SCENARIOS, checkpoint=tmp_path / "saved", estimates=tmp_path / "a.csv", **OPTIONS)
    calls.clear()
    noted = [row | {"id": 7} for row in SCENARIOS]  # A column that nothing uses changes nothing.
    again = sw.sweep(noted, checkpoint=tmp_path / "saved", estimates=tmp_path / "b.csv", **OPTIONS)
    assert_frame_equal(again.drop(columns="id"), table)
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text() and not calls
    with pytest.raises(sw.SwjaxError, match="other scenarios"):
        sw.sweep([SCENARIOS[0], SCENARIOS[1] | {"reach": 1}], checkpoint=tmp_path / "saved", **OPTIONS)


@pytest.mark.long
@pytest.mark.optimised
def test_named_results_run_on_dask():
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = OPTIONS | {"generate": lambda key, given: {"values": given["spread"] * jax.random.normal(key, (5,))}}
    options["analyses"] = {"a": lambda *, data: {"b": (data["values"][0], 1, 3), "c": sw.Result(data["values"][1], 2)}}
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        assert_frame_equal(sw.sweep(SCENARIOS, client=client, **options), sw.sweep(SCENARIOS, **options))


def test_one_result_may_fail_without_the_others():
    def fragile(cells):
        mean = cells.mean[0, 1]
        return {"sound": (mean, 1, 5), "fragile": sw.Result(mean, 1, p_value=jnp.where(mean > 5.6, jnp.nan, 0.5))}

    table = sw.sweep([TRIAL], analyses={"mine": fragile, "gee": sw.Analysis()}, **RUN)
    assert table["failures"].tolist() == [0, approx(1000, abs=80), 0] and pd.isna(table["result"][2])
    assert "result fragile" in " ".join(table.attrs["warnings"])


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    "trial",
    [
        TRIAL,
        sw.Trial(DESIGN, sw.ProportionalDecay(0.1, 0.5), TRIAL.outcome),
        sw.Trial(DESIGN, sw.BlockExchangeable(0.1, 0.05, 0.3), sw.Binary(0.5, 0.4)).replace(dropout=0.1),
        sw.Trial(DESIGN, sw.RandomEffects(cluster_sd=0.3), sw.Count(0.2, 2)).replace(subclusters=2),
        sw.Trial(sw.stepped_wedge([3, 3, 2], size=6, size_cv=0.3), sw.Exchangeable(0.1), sw.Binary(0.5, 0.4)),
    ],
)
def test_every_analysis_sees_the_people_that_an_estimator_reads(trial, tmp_path):
    model = sw.pure(trial, analysis=sw.Analysis.paper())

    def by_person(cells, *, data):
        assert data["outcomes"].shape == jax.eval_shape(model.draw, jax.random.key(0)).shape
        return {
            "fit": model.fit(data["outcomes"]),
            "people": (jnp.nanmean(data["outcomes"][0, :, 1]), 1, 5),
            "table": (cells.mean[0, 1], 1, 5),
        }

    analyses = {"own": model.analysis, "a": by_person, "b": lambda cells: (cells.mean[0, 1], 1, 5), "c": model.fit}
    table, each = with_estimates(tmp_path, [trial], analyses=analyses, replicates=256)
    own, fit, people, cell, alone, bare = each["effect"].to_numpy().reshape(6, -1)
    assert_allclose([fit, bare], [own, own], atol=2e-4)
    assert_allclose([cell, alone], [people, people], atol=1e-6)
    assert table["mean_effect"][0] == approx(trial.outcome.effect, abs=0.08) and table["predicted"][0] > 0


def test_swjaxs_analyses_read_the_outcomes_of_a_dict_and_a_model_ignores_the_own_columns():
    model = sw.pure(TRIAL)

    def shifted(key, parameters):
        return {"outcomes": model.draw(key, parameters) + parameters["shift"] * parameters["schedule"][:, None]}

    rows = [ROW | {"shift": shift} for shift in (0, 1)]
    first, second = sw.sweep(rows, generate=shifted, replicates=256, seed=1)["mean_effect"]
    assert second - first == approx(1, abs=1e-4)


@pytest.mark.long
def test_results_of_two_models_keep_their_own_hypotheses_and_scales():
    trial = sw.Trial(sw.stepped_wedge([4, 4], size=30), sw.RandomEffects(cluster_sd=1), sw.Binary(1, 0.3))
    own = {"gee": sw.Analysis.paper(), "mixed": sw.Analysis.paper(method="laplace", alternative="greater", margin=0.3)}
    models = {name: sw.pure(trial, analysis=each) for name, each in own.items()}
    analyses = own | {"both": lambda cells: {name: model.fit(cells) for name, model in models.items()}}
    table = sw.sweep([trial], analyses=analyses, replicates=256, seed=1)[["bias_effect", "power", "coverage"]]
    assert_allclose(table[2:], table[:2], atol=4e-3)


def test_a_keyword_that_has_its_own_value_keeps_it():
    table = sw.sweep([TRIAL], analyses={"a": lambda cells, data=3.0: (data + 0 * cells.mean[0, 0], 1, 5)}, **RUN)
    assert table["mean_effect"][0] == approx(3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (SCENARIOS, {"analyses": {"a": sw.Analysis()}}, "dict without 'outcomes'"),
        (SCENARIOS, {"analyses": {"a": lambda cells: cells.mean}}, "None, as generate= gives no 'outcomes'"),
        (SCENARIOS, {"analyses": {"a": lambda *, data: data["age"]}}, "KeyError: 'age'"),
        (SCENARIOS, {"analyses": {"a": lambda *, data: {}}}, "three single numbers"),
        (SCENARIOS, {"analyses": {"a": lambda *, data: sw.Result(1, 1, interval=data["values"])}}, "its two ends"),
        ([SCENARIOS[0], SCENARIOS[1] | {"reach": None}], {}, "'reach' is blank"),
        ([SCENARIOS[0] | {"dropuot": 0.1}], {}, "If it stands for dropout"),
        ([ROW], {}, "KeyError: 'spread'.*a dict with control_mean"),
    ],
)
def test_a_mistake_is_refused_before_any_work(rows, options, message, calls):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.sweep(rows, **OPTIONS | options)
    assert not calls


def test_own_columns_come_from_a_file_with_decimal_commas_and_may_look_like_inputs(tmp_path):
    (path := tmp_path / "rows.csv").write_text(
        "steps;size;correlation;tau;effect;dropout2;colour;spare\n3 3 2;10;exchangeable;0,1;0,5;1,25;red;4\n"
    )
    table = sw.sweep(path, analyses={"a": lambda cells, parameters: (parameters["dropout2"], 1, 5)}, **RUN)
    assert table["mean_effect"][0] == approx(1.25) and "'colour', 'spare'" in table.attrs["warnings"][0]
