"""Arms, increments and factorial designs, from the description to the page."""

import dataclasses
import json
import pickle

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from array_trials import quick_jit
from cases import PAPER, as_rows, data_path, reference_cases
from pytest import approx
from scipy import special, stats

import swjax as sw
from swjax.cli import main
from swjax.schedules.treatments import exposure_times
from swjax.simulation.simulation import fingerprint, simulation_of

pytestmark = pytest.mark.usefixtures("by_formula", "scratch_folder")

A = sw.stepped_wedge([4, 4, 4, 4], size=1).schedule
B = 1.0 * (np.arange(5) > np.arange(16)[:, None] % 2 * 2 + 1)
DESIGN = sw.Design({"a": A, "b": B}, 30)
TRUTH = sw.NestedExchangeable(0.05, 0.02)
TRIAL = sw.Trial(DESIGN, TRUTH, sw.Continuous({"a": 0.15, "b": 0.45}))
DIFFERENCE = sw.Analysis.small_sample(contrast={"b": 1, "a": -1})
FLAGS = "--size 30 --correlation nested_exchangeable --tau 0.05 --between-period 0.02"


def dense_variance(columns, weights, sds=1.0):
    """By generalised least squares on the cells' means, which have these SDs for one person on the link's scale."""
    x = np.concatenate([np.broadcast_to(np.eye(5), (16, 5, 5)), np.stack(columns, axis=2)], axis=2)
    x, contrast = x / np.asarray(sds)[..., None], np.r_[np.zeros(5), weights]
    inverse = np.linalg.inv(0.02 + (0.03 + 0.95 / 30) * np.eye(5))
    return contrast @ np.linalg.solve(np.einsum("itp,ts,isq->pq", x, inverse, x), contrast)


def trial_of(case):
    arms, parts, names = np.array(case["schedule"]), case["variance_components"], "abc"[: len(case["effect"])]
    schedules = {
        "levels": [arms == k for k in (1, 2, 3)],
        "increments": [arms >= k for k in (1, 2, 3)],
    }.get(case["treatment_coding"], [arms % 2, arms // 2, arms == 3])
    effect = dict(zip(names, case["effect"], strict=True))
    if case["family"] == "binomial":
        outcome = sw.Binary(effect, special.expit(case["period_effects"]))
    else:
        varying = parts.get("cluster_treatment", 0) ** 0.5, parts.get("cluster_treatment_correlation", 0)
        outcome = sw.Continuous(effect, effect_sd=varying[0], effect_correlation=varying[1])
    truth = sw.RandomEffects(cluster_sd=parts["cluster"] ** 0.5, cluster_period_sd=parts["cluster_period"] ** 0.5)
    return sw.Trial(sw.Design(dict(zip(names, schedules, strict=False)), case["size"]), truth, outcome)


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize("case", reference_cases("power_treatments"), ids=lambda case: case["id"])
def test_power_is_that_of_the_peers(case):
    trial, expected, one_sided = trial_of(case), case["dense_numpy"], case.get("one_sided", False)
    method = "laplace" if case["family"] == "binomial" else "reml"
    analysis = sw.Analysis(method=method, variance="mb", test="z", alpha=case["alpha"] * (1 + one_sided))
    each = sw.power(trial, analysis=analysis, both_tails=not one_sided).to_dict()["treatments"].values()
    assert [own["standard_error"] ** 2 for own in each] == approx(
        case["expected"]["variance"] or expected["variance"], rel=1e-9
    )
    assert [own["power"] for own in each] == approx(expected.get("power_wald", expected["power"]), abs=1e-9)
    difference = sw.power(trial, analysis=dataclasses.replace(analysis, contrast={"b": 1, "a": -1}))
    (aa, ab), (_, bb) = np.array(expected["effect_covariance"])[:2, :2]
    assert difference.variance == approx(aa + bb - 2 * ab, rel=1e-9)
    assert difference.true_effect == approx(case["effect"][1] - case["effect"][0])


@pytest.mark.parametrize("rule", ["satterthwaite", "kenward_roger"])
@pytest.mark.parametrize("case", reference_cases("fits_treatments"), ids=lambda case: case["id"])
def test_a_fit_is_that_of_lmer(case, rule):
    expected, names = case["expected"], case["treatments"]
    for own in expected["contrasts"].values():
        contrast = dict(zip(names, own["weights"], strict=True))
        analysis = sw.Analysis(method="reml", working=case["correlation"], variance="mb", dof=rule, contrast=contrast)
        fit = sw.fit(data_path(case["data"]), treatments=names, analysis=analysis)
        assert (fit.effect, fit.p_value) == approx((own["estimate"], own["p_value"][rule]), abs=1e-6)
        assert fit.standard_error == approx(own["standard_errors"].get(rule, own["standard_errors"]["model"]), abs=1e-6)
        assert fit.dof == approx(own["dof"][rule], rel=1e-5)
    statistic, dof, p_value = fit.joint_test()
    assert (statistic, *dof, p_value) == approx(tuple(expected["joint_test"][rule].values()), rel=1e-5)
    assert fit.coefficients.to_numpy() == approx(expected["coefficients"], abs=1e-6)
    assert fit.standard_errors["bc2"].iloc[-2] == approx(expected["standard_errors"]["cr3"], abs=1e-6)
    assert list(json.loads(json.dumps(fit.to_dict()))["treatments"]) == names


def test_a_binary_plan_and_one_by_exposure_time_are_the_dense_ones():
    binary = sw.power(sw.Trial(DESIGN, TRUTH, sw.Binary({"b": -0.7, "a": 0.4}, 0.5)), analysis=PAPER)
    means = special.expit(0.4 * A - 0.7 * B)
    assert binary.variance == approx(dense_variance([A, B], [1, 0], (means * (1 - means)) ** -0.5), rel=1e-10)
    assert binary.to_dict()["difference"] == approx(special.expit(0.4) - 0.5)
    found = sw.power(TRIAL.replace(ramp=(0.5, 1)), analysis=sw.Analysis.paper(estimand="average", contrast="b"))
    columns = [exposure_times(each) == time for each, most in ((A, 4), (B, 3)) for time in range(1, most + 1)]
    assert found.variance == approx(dense_variance(columns, [0] * 4 + [1 / 3] * 3), rel=1e-10)
    assert found.expected_effect == found.true_effect == approx(0.45 * 2.5 / 3)


def test_anticipation_is_one_more_treatment():
    before = np.diff(A, append=1, axis=1)
    trial = sw.Trial(sw.Design({"main": A, "before": before}, 30), TRUTH, sw.Continuous({"main": 0.3, "before": 0.1}))
    found = sw.power(trial, analysis=PAPER)
    assert (found.variance, found.expected_effect) == approx((dense_variance([A, before], [1, 0]), 0.3))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:This schedule looks like")
def test_in_every_verb_the_effect_is_the_contrast():
    def power(difference, trial=TRIAL):
        return sw.power(trial.replace(effect={"b": 0.15 + difference}), analysis=DIFFERENCE).power

    options = {"analysis": DIFFERENCE}
    assert power(sw.detectable_effect(TRIAL, **options)) == approx(0.8)
    assert list(sw.power_grid(TRIAL, effect=[0.2, 0.4], **options)["power"]) == approx([power(0.2), power(0.4)])
    assert sw.worst_case(TRIAL, effect=(0.2, 0.4), **options).trial.outcome.effect == approx({"a": 0.15, "b": 0.35})
    assert sw.assurance(TRIAL, effect=[0.2, 0.4, 0.4], **options).power == approx((power(0.2) + 2 * power(0.4)) / 3)
    slope = (power(0.3001) - power(0.2999)) / 2e-4
    assert sw.sensitivity(TRIAL, **options).gradient["effect"] == approx(slope, rel=1e-5)
    with jax.enable_x64(True):
        model = sw.pure(TRIAL, **options)
        assert quick_jit(jax.grad(model.power))(model.parameters)["effect"] == approx(
            np.array([-slope, slope]), rel=1e-5
        )
        assert model.power({"effect": {"b": 0.35}}) == approx(power(0.2))
    sized = sw.sample_size(TRIAL, power=0.5, solve_for="clusters", **options)
    assert sized.power == approx(power(0.3, sized.trial)) and sized.power >= 0.5
    variance = dense_variance([A, B], [-1, 1])
    assert sw.design_effect(TRIAL, **options) == approx(variance / (4 / TRIAL.people))
    assert sw.information_content(TRIAL, **options).cells.min() >= 1 - 1e-9
    for best in sw.optimal_allocation(TRIAL, **options), sw.optimal_design(TRIAL, budget=2400, **options):
        assert best.power == approx(power(0.3, best.trial)) and best.power > power(0.3) and "a+b" in str(best)
    assert sw.plots.power_curve(TRIAL, "effect", **options).get_lines()[-1].get_xydata()[0] == approx([0.3, power(0.3)])


@pytest.mark.long
def test_an_allocation_keeps_the_treatment_that_is_not_tested():
    rows = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 0], [0, 0, 2]]).repeat(3, axis=0)
    trial = sw.Trial(sw.Design({"a": rows == 1, "b": rows == 2}, 30), TRUTH, sw.Continuous({"a": 0.4, "b": 0.4}))
    assert sw.optimal_allocation(trial, analysis=PAPER).clusters_per_sequence[-1] == 1


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore:The randomisation test is exact only")
def test_a_simulation_has_the_formulas_power_and_holds_its_level():
    found = sw.simulate_sample_size(TRIAL, analysis=DIFFERENCE, power=0.8, solve_for="clusters", replicates=8192)
    assert found.null_simulation.trial.outcome.effect == {"a": 0.15, "b": 0.15}
    assert 0.03 < found.type_one_error < 0.056 and found.power == approx(found.simulation.predicted, abs=0.03)
    assert found.simulation.bias["effect"] == approx(0, abs=0.006)
    slopes = sw.sensitivity(TRIAL, analysis=DIFFERENCE, replicates=2048).gradient
    near = (TRIAL.replace(effect={"b": b}) for b in (0.445, 0.455))
    powers = [sw.simulate_power(each, analysis=DIFFERENCE, replicates=2048, smooth=True).power for each in near]
    assert slopes["effect"] == approx(np.diff(powers)[0] / 0.01, rel=0.02)
    test = sw.Analysis(test="randomisation", permutations=199)
    levels = [
        sw.simulate_power(TRIAL.replace(effect=each), analysis=test, replicates=4096).power for each in (0, [0, 0.45])
    ]
    assert levels[0] == approx(0.05, abs=0.011) and levels[1] < 0.06


@pytest.mark.long
def test_the_joint_test_holds_its_level(x64):
    trial = TRIAL.replace(effect=0, size=5)
    p_values = [
        sw.fit(sw.simulate(trial, seed=seed), treatments=["a", "b"]).joint_test().p_value for seed in range(400)
    ]
    assert stats.binomtest(int(np.sum(np.less(p_values, 0.05))), 400, 0.05, alternative="greater").pvalue > 0.01
    assert np.mean(p_values) == approx(0.5, abs=0.06)


@pytest.mark.long
def test_a_gee_with_a_modifier_and_its_effects_are_the_dense_ones(x64):
    trial = sw.Trial(dataclasses.replace(DESIGN, size=8), TRUTH, sw.Binary({"a": 0.3, "b": 0.6}, 0.4))
    outcomes = sw.pure(trial).draw(jax.random.key(1))
    data = as_rows(outcomes, trial).assign(sex=lambda rows: rows["individual"] % 2)
    analysis = dataclasses.replace(DIFFERENCE, working="exchangeable")
    options = {"treatments": ["a", "b"], "family": "binomial", "analysis": analysis}
    plain, fit = sw.fit(data, **options), sw.fit(data, modifiers="sex", **options)
    assert sw.pure(trial, analysis=analysis).fit(outcomes)[:2] == approx((plain.effect, plain.standard_error), rel=1e-6)
    products = data.assign(a_sex=data["a"] * data["sex"], b_sex=data["b"] * data["sex"])
    columns = {"treatment": ["a", "b"], "covariates": ["sex", "a_sex", "b_sex"], "nonnegative": True}
    *time, a, b, sex, a_sex, b_sex = theta = dense.fit(
        products, "exchangeable", "maqls", "binomial", "logit", **columns
    ).coefficients
    assert fit.coefficients.to_numpy() == approx(theta, abs=1e-6)
    base = np.take(time, data["period"]) + sex * data["sex"]
    risks = [special.expit(base + own + with_sex * data["sex"]).mean() for own, with_sex in ((a, a_sex), (b, b_sex))]
    assert list(fit.effects()["estimate"][:2]) == approx(risks, abs=1e-6)
    assert list(plain.subgroups("sex").to_frame()["effect"]) == approx([b - a, b + b_sex - a - a_sex], abs=1e-6)


def test_a_treatment_without_events_is_set_aside_unless_it_is_tested():
    rows = np.array([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 2]]).repeat(4, axis=0)
    design = sw.Design({"a": rows == 1, "b": rows == 2}, 10)
    data = sw.simulate(sw.Trial(design, sw.Exchangeable(0.02), sw.Binary(0, 0.4)), seed=1)
    data, options = data.assign(y=data["y"] * (1 - data["b"])), {"family": "binomial", "correlation": "exchangeable"}
    fit = sw.fit(data, treatments=["a", "b"], **options)
    assert fit.effect == approx(sw.fit(data[data["b"] == 0], treatment="a", **options).effect)
    assert "no events in the rows of b" in fit.summary(jackknife=False)
    with pytest.raises(sw.SwjaxError, match="Separation: there are no events in the rows of b"):
        sw.fit(data, treatments=["a", "b"], analysis=sw.Analysis(contrast="b"), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sw.Design({"a": A, "b": A}, 5), "'b' cannot be told from 'a'"),
        (lambda: sw.Design({"a": A, "b": 1 - A}, 5), "If no cell is in control"),
        (lambda: sw.Design({"a": A * B, "b": A * (1 - B), "c": A}, 5), "'c' cannot be told from 'a' and 'b'"),
        (lambda: sw.Design({"a": A, "b": 0 * A + (np.arange(5) > 2)}, 5), "'b' cannot be told from time"),
        (lambda: sw.Design({"a": 0 * A, "b": B}, 5), "No measured cell has the treatment 'a'"),
        (lambda: sw.Design({"a": A, "b": np.where(A, B, np.nan)}, 5), "leave out the same cells"),
        (lambda: sw.Design({"a": A, "b": 2 * B}, 5), "For the treatment 'b': schedule has 2"),
        (lambda: sw.Design({"a": A, "y": B}, 5), "cannot be named 'y'"),
        (lambda: sw.Design({}, 5), "names 0 treatments"),
        (lambda: sw.Trial(DESIGN, TRUTH, sw.Continuous(0.3)), "Give each its own"),
        (lambda: sw.Trial(DESIGN, TRUTH, sw.Continuous({"a": 0.3})), "has the treatments 'a' and 'b'"),
        (lambda: sw.Trial(sw.Design(A, 5), TRUTH, TRIAL.outcome), "has one treatment"),
        (lambda: TRIAL.replace(effect={"c": 1}), "has the treatments 'a' and 'b'"),
        (lambda: sw.power(TRIAL, analysis=sw.Analysis(contrast="B")), "Did you mean 'b'"),
        (lambda: sw.Analysis(contrast={"a": 0}), "not 0"),
        (lambda: sw.Analysis(contrast=[1, -1]), "weights such as"),
        (lambda: sw.Analysis(contrast={"b": 1, "a": -1}, estimand="average"), "about one treatment"),
        (
            lambda: sw.power(
                dataclasses.replace(TRIAL, design=dataclasses.replace(DESIGN, strata=[0, 1] * 8)),
                analysis=sw.Analysis(trend="period_by_stratum"),
            ),
            "'b' cannot be told from time",
        ),
        (lambda: sw.fit(sw.simulate(TRIAL, seed=1).assign(b=lambda d: d["a"]), treatments=["a", "b"]), "told from 'a'"),
        (lambda: sw.fit(sw.simulate(TRIAL, seed=1), treatments=["a", "b"], treatment="a"), "not both"),
        (lambda: sw.fit(sw.simulate(TRIAL, seed=1), treatments=["a", "c"]), "'c'"),
        (lambda: sw.fit(sw.simulate(TRIAL, seed=1).assign(b=np.arange(2400) % 2), treatments=["a", "b"]), "'b' varies"),
    ],
)
def test_what_cannot_be_told_apart_or_is_misnamed_is_refused(make, message):
    with pytest.raises(sw.SwjaxError, match=message):
        make()


def test_the_order_of_the_treatments_counts():
    swapped = dataclasses.replace(TRIAL, design=sw.Design({"b": B, "a": A}, 30))
    assert swapped != TRIAL == pickle.loads(pickle.dumps(TRIAL)) and sw.Design(**DESIGN.to_dict()) == DESIGN
    assert [sw.power(each, analysis=PAPER).true_effect for each in (TRIAL, swapped)] == [0.15, 0.45]
    assert len({fingerprint(simulation_of(each, PAPER, 1, 0, "float64")) for each in (TRIAL, swapped)}) == 2
    assert sw.Binary.from_means(0.5, {"a": 0.75}).effect == approx({"a": np.log(3)})


def named_cells():
    return pd.DataFrame(np.array(["0", "A", "b", "a + B"])[(A + 2 * B).astype(int)]).add_prefix("P")


def write_schedules(form):
    cells, labels = named_cells(), pd.Index([*"ABCDEFGHIJKLMNOP"], name="site")
    if form == "two files":
        for name, schedule in DESIGN.schedule.items():
            pd.DataFrame(schedule).to_csv(f"{name}.csv", header=False, index=False)
        return "a=a.csv,b=b.csv"
    if form == "long":
        cells = cells.set_axis(labels.rename("cluster")).rename_axis(columns="period").stack().rename("treatment")
    elif form == "labelled":
        cells = cells.replace("0", "control").set_axis(labels)
    cells.to_csv("both.csv", index=form != "bare", header=form != "bare")
    return "both.csv"


@pytest.mark.parametrize("form", ["two files", "bare", "labelled", "long"])
def test_a_schedule_is_read_from_files(form, capsys):
    line = f"power --schedule {write_schedules(form)} {FLAGS} --effect a=0.15,b=0.45 --contrast b=1,a=-1 --json"
    assert main(line.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["trial"] == TRIAL.to_dict() and found["power"] == approx(sw.power(TRIAL, analysis=DIFFERENCE).power)


@pytest.mark.parametrize(("cell", "message"), [("1", "does not say with what"), ("0.5", "with what"), ("a+d", "a+d")])
def test_a_cell_that_names_no_treatment_is_refused(cell, message, capsys):
    cells = named_cells()
    cells.iloc[3, 2] = cell
    cells.to_csv("both.csv", index=False)
    assert main(f"power --schedule both.csv {FLAGS} --effect a=0.15,b=0.45".split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.long
def test_a_table_of_scenarios_with_decimal_commas():
    write_schedules("labelled")
    header = "schedule;size;correlation;tau;between_period;effect;contrast"
    rows = [f"both.csv;30;nested_exchangeable;0,05;0,02;a=0,15 b=0,45;{contrast}" for contrast in ("b", "b=1 a=-1")]
    with open("scenarios.csv", "w") as file:
        file.write("\n".join([header, *rows]))
    table = sw.sweep("scenarios.csv", replicates=64, seed=1, output="results.parquet")
    assert list(table["effect"]) == approx([0.45, 0.3]) and set(table["effects"]) == {"a=0.15 b=0.45"}
    assert table["predicted"][1] == approx(sw.power(TRIAL, analysis=DIFFERENCE).power)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_trial_goes_from_its_protocol_through_its_randomisation_to_its_paper(capsys):
    page = sw.protocol(TRIAL, analysis=dataclasses.replace(DIFFERENCE, trend=sw.Spline(2)))
    assert "that of a is a difference in means of 0.15" in page.text and "tested is that of b - a" in page.text
    exec(page._reproduction, program := {})
    assert program["page"].text == page.text
    pd.DataFrame({"cluster": range(1, 17), "beds": np.arange(16) ** 2}).to_csv("clusters.csv", index=False)
    line = f"randomise clusters.csv --schedule {write_schedules('labelled')} --treatments a,b --balance beds --seed 1"
    assert main([*line.split(), "--save", "drawn.json"]) == 0
    drawn = sw.Randomisation.load("drawn.json")
    assert sorted(drawn.design.clusters_per_sequence) == [2] * 8 and "b period 5" in drawn.to_frame()
    data = sw.simulate(dataclasses.replace(TRIAL, design=dataclasses.replace(drawn.design, size=30)), seed=1)
    data.replace({"y": {data["y"][0]: 999}}).to_csv("trial.csv", index=False)
    line = "fit trial.csv --treatments a,b --contrast b --missing 999 --randomisation drawn.json --report paper.html"
    assert main(line.split()) == 0
    fit = sw.fit(data[1:], treatments=["a", "b"], analysis=sw.Analysis(contrast="b"))
    with open("paper.html") as file:
        text = file.read()
    assert (
        f"for b was {fit.effect:.4g}" in text and str(fit.joint_test()) in text.replace("&lt;", "<") and "a+b" in text
    )
    assert "could not be drawn" not in text
    keys = [key.get_text().strip() for key in sw.plots.design(fit).get_legend().get_texts()]
    assert keys == ["control", "a", "b", "a+b"]
    with pytest.raises(sw.SwjaxError, match="has the treatment a = "):
        sw.fit(data.rename(columns={"a": "b", "b": "a"}), treatments=["a", "b"], randomisation=drawn)
    line = f"design --schedule both.csv {FLAGS} --effect a=0.15,b=0.45 --budget 900 --paper --no-simulate --json"
    capsys.readouterr()
    assert main([*line.split(), "--save-schedule", "chosen.csv", "--save-sizes", "sizes.csv"]) == 0
    chosen = json.loads(capsys.readouterr().out)["trial"]
    line = (
        f"power --schedule chosen.csv --sizes sizes.csv {FLAGS[9:]} --effect a=0.15,b=0.45 --paper --no-simulate --json"
    )
    assert main(line.split()) == 0 and json.loads(capsys.readouterr().out)["trial"] == chosen
