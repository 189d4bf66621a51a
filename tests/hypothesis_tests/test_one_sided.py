"""One-sided and non-inferiority tests, in every verb."""

import dataclasses
import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import AEP_FLAGS, aep, reference_cases, sample
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.cli import main

pytestmark = pytest.mark.usefixtures("by_formula")

NOT_WORSE = sw.Analysis(alternative="greater", margin=-0.325, alpha=0.025)
"""With no effect, this has the power that the paper's test has at an effect of 0.325."""
MIRRORED = sw.Analysis(alternative="less", margin=0.425, alpha=0.025)
SHIFTED = sw.Analysis(margin=1)
EQUIVALENT = [(NOT_WORSE, 0, 1), (MIRRORED, 0.1, -1), (SHIFTED, 0.675, -1)]
each_hypothesis = pytest.mark.parametrize(("analysis", "effect", "side"), EQUIVALENT, ids=["greater", "less", "two"])


def test_the_reference_case():
    (case,) = (case for case in reference_cases("power_more") if case["topic"] == "non_inferiority")
    trial = sw.Trial(sw.Design(case["schedule"], case["size"]), sw.NestedExchangeable(0.05, 0.04), sw.Continuous(0.05))
    found = sw.power(trial, analysis=sw.Analysis(alternative="greater", margin=-0.25, alpha=0.025, test="z"))
    assert (found.variance, found.power) == approx((case["expected"]["variance"], case["expected"]["power"]), abs=1e-9)


@each_hypothesis
def test_planning_sees_only_the_distance_from_the_margin(analysis, effect, side):
    trial, margin = aep(effect=effect), analysis.margin
    assert sw.power(trial, analysis=analysis).power == approx(sw.power(aep()).power)
    assert sw.sample_size(trial, analysis=analysis, power=0.9).size == 38
    assert sw.sample_size(trial, analysis=analysis, power=0.9, solve_for="clusters").clusters == 21
    assert sw.detectable_effect(trial, analysis=analysis) == approx(margin + side * sw.detectable_effect(aep()))
    costs = {"cost_per_cluster": 1000, "cost_per_measurement": 10}
    assert sw.cheapest_design(trial, analysis=analysis, **costs).cost == sw.cheapest_design(aep(), **costs).cost
    distances = np.array([0.2, 0.3, 0.4])
    effects, expected = margin + side * distances, sw.power_grid(aep(), effect=distances, clusters=[9, 30])["power"]
    assert sw.power_grid(trial, analysis=analysis, effect=effects, clusters=[9, 30])["power"].tolist() == approx(
        expected
    )
    worst = sw.worst_case(trial, analysis=analysis, effect=(min(effects), max(effects)))
    assert (worst.inputs["effect"], worst.power) == approx((effects[0], sw.power(aep(effect=0.2)).power))
    drawn = np.array([-0.3, 0.1, 0.3, 0.5])
    assert sw.assurance(trial, analysis=analysis, effect=margin + side * drawn).powers == approx(
        sw.assurance(aep(), effect=drawn).powers
    )
    slopes, plain = sw.sensitivity(trial, analysis=analysis), sw.sensitivity(aep())
    assert slopes.gradient == approx(plain.gradient | {"effect": side * plain.gradient["effect"]})
    assert slopes.changes == approx(plain.changes)
    assert sw.optimal_allocation(trial, analysis=analysis).power == approx(sw.optimal_allocation(aep()).power)


def test_the_estimand_meets_the_margin_under_a_ramp():
    analysis = dataclasses.replace(NOT_WORSE, estimand="average", test="t")
    trial = aep(ramp=(0.25, 0.5, 0.75), effect=0)
    found = sw.detectable_effect(trial, analysis=analysis)
    at_found = sw.power(trial.replace(effect=found), analysis=analysis)
    assert at_found.power == approx(0.8)
    assert at_found.true_effect + 0.325 == approx(at_found.standard_error * stats.t.ppf([0.975, 0.8], 13).sum())


@pytest.mark.parametrize("analysis", [sw.Analysis(alternative="less"), sw.Analysis(alternative="greater", margin=0.4)])
def test_an_effect_on_the_wrong_side_gets_a_clear_message(analysis):
    costs = {"cost_per_cluster": 1, "cost_per_measurement": 1}
    searches = {sw.sample_size: {}, sw.cheapest_design: costs, sw.optimal_allocation: {}, sw.simulate_sample_size: {}}
    for search, options in (searches | {sw.protocol: {"power": 0.8}}).items():
        with pytest.raises(sw.SwjaxError, match=r"0\.325, is on the wrong side of the margin.*alternative="):
            search(aep(), analysis=analysis, **options)
    with pytest.raises(sw.SwjaxError, match="range of effect includes"):
        sw.worst_case(aep(), analysis=analysis, effect=(0.1, 0.3))
    with pytest.warns(sw.SwjaxWarning, match="wrong side"):
        assert sw.power(aep(), analysis=analysis).power < 0.05
    with pytest.warns(sw.SwjaxWarning, match="wrong side"):
        found = sw.detectable_effect(aep(), analysis=analysis)
    assert sw.power(aep(effect=found), analysis=analysis).power == approx(0.8)
    with pytest.raises(sw.SwjaxError, match="as the null hypothesis says"):
        sw.sample_size(aep(effect=analysis.margin), analysis=analysis)


def test_what_cannot_be_one_sided_is_refused():
    with pytest.raises(sw.SwjaxError, match="one tail alone"):
        sw.power(aep(), analysis=NOT_WORSE, both_tails=True)
    with pytest.raises(sw.SwjaxError, match=r"below 0\.5"):
        sw.Analysis(alternative="less", alpha=0.5)
    with pytest.raises(sw.SwjaxError, match="Did you mean 'greater'"):
        sw.Analysis(alternative="grater")
    with pytest.raises(sw.SwjaxError, match="margin must be"):
        sw.Analysis(margin=np.nan)


@each_hypothesis
def test_a_fit_tests_the_margin_and_keeps_the_two_sided_interval(analysis, effect, side):
    plain, fit = sw.fit(sample("balanced")), sw.fit(sample("balanced"), analysis=analysis)
    statistic = (plain.effect - analysis.margin) / plain.standard_error
    tail = (
        stats.t.sf(side * statistic, plain.dof)
        if analysis is not SHIFTED
        else 2 * stats.t.sf(abs(statistic), plain.dof)
    )
    assert fit.p_value == approx(tail) and fit.interval == approx(plain.interval)
    table = fit.to_frame()
    assert table.loc["treatment", "p_value"] == fit.p_value
    pd.testing.assert_frame_equal(table.drop("treatment"), plain.to_frame().drop("treatment"))
    assert (
        fit.using(test="z").to_dict().items()
        >= {"alternative": analysis.alternative, "margin": analysis.margin}.items()
    )
    assert "(95% interval" in fit.summary(jackknife=False)


def test_the_randomisation_test_against_every_difference_of_means():
    random = np.random.default_rng(3)
    means = random.normal(size=8) + np.repeat([0, 1], [5, 3])
    data = pd.DataFrame({"cluster": np.repeat(range(8), 2), "period": 1, "y": np.add.outer(means, [-1, 1]).ravel()})
    data["treatment"] = (data["cluster"] >= 5) * 1

    def fit(**fields):
        return sw.fit(data, analysis=sw.Analysis(working="independence", test="randomisation", **fields))

    shifted = means + 0.5 * (np.arange(8) >= 5)
    sums = np.array([shifted[list(treated)].sum() for treated in combinations(range(8), 3)])
    assert fit(alternative="greater", margin=-0.5).p_value == approx(np.mean(sums >= sums[-1]))
    assert fit(alternative="less", margin=-0.5).p_value == approx(np.mean(sums <= sums[-1]))
    assert fit(alternative="less", margin=-0.5).interval == approx(fit(alpha=0.1).interval, abs=1e-4)


def test_one_side_needs_half_the_allocations():
    trial = sw.Trial(sw.parallel(3, size=20), sw.Exchangeable(0.01), sw.Continuous(1))
    assert not sw.power(trial, analysis=sw.Analysis(test="randomisation", alternative="greater")).warnings
    with pytest.warns(sw.SwjaxWarning, match=r"smallest p-value is 0\.1\."):
        sw.power(trial, test="randomisation")


@pytest.mark.many_trials
@each_hypothesis
def test_the_simulated_power_and_the_type_one_error_at_the_margin(analysis, effect, side):
    result = sw.simulate_power(aep(effect=effect, sd=1), analysis=analysis, replicates=50_000)
    assert result.power == approx(result.predicted, abs=0.01) == approx(0.805, abs=0.01)
    assert result.coverage() == approx(0.95, abs=0.005) and "Simulated power" in str(result)
    null = sw.simulate_power(aep(effect=analysis.margin, sd=3), analysis=analysis, replicates=50_000)
    assert null.predicted == analysis.alpha == approx(null.power, abs=3 * null.mc_error)
    assert "Simulated type I error" in str(null)
    each = null.estimates()
    statistics = (each["effect"] - analysis.margin) / each["se_bc2"]
    rejected = (statistics.abs() if analysis is SHIFTED else side * statistics) > stats.norm.isf(0.025)
    assert null.rejection_rate("bc2", "z") == rejected.mean()


@pytest.mark.long
def test_the_simulated_sample_size_has_its_level_at_the_margin():
    found = sw.simulate_sample_size(aep(effect=0), analysis=NOT_WORSE, replicates=50_000)
    assert found.size == 22 and found.type_one_error == approx(0.025, abs=0.003)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize("outcome", [sw.Continuous(-1, sd=3), sw.Binary(-0.4, 0.4)], ids=["continuous", "binary"])
def test_the_simulated_randomisation_test_at_the_margin(outcome):
    design = sw.stepped_wedge([2] * 4, size=np.arange(20, 60, 5))
    trial = sw.Trial(design, sw.NestedExchangeable(0.02, 0.01), outcome)
    analysis = sw.Analysis(test="randomisation", permutations=199, alternative="greater", margin=outcome.effect)
    null, other = (
        sw.simulate_power(each, analysis=analysis, replicates=4096) for each in (trial, trial.replace(effect=0))
    )
    assert null.power == approx(0.05, abs=3 * null.mc_error) and other.power > 0.4
    assert [null.coverage(), other.coverage()] == approx([0.9, 0.9], abs=0.015)


def test_the_figures_and_the_protocol(scratch_folder):
    ax = sw.plots.power_curve(aep(effect=0), "effect", analysis=NOT_WORSE)
    effects, powers = ax.lines[0].get_data()
    assert (effects[0], powers[0], effects[-1]) == approx((-0.325, 0.025, 0.325))
    assert "Margin: -0.325" in [text.get_text() for text in ax.get_legend().get_texts()]
    null = sw.simulate_power(aep(effect=-0.325), analysis=NOT_WORSE)
    assert sw.plots.simulation(null).get_ylabel() == "Type I error"
    table = sw.sweep([aep(effect=0), aep(effect=-0.325)], analysis=NOT_WORSE, replicates=1000, seed=1)
    marks = {line.get_label(): line.get_xdata().tolist() for line in sw.plots.simulation(table).lines[:2]}
    assert marks == {"MAQLS, power": [1], "MAQLS, type I error": [2]}
    text = sw.protocol(aep(effect=0), analysis=NOT_WORSE, power=0.8, replicates=10_000).text
    assert "one-sided t test at the 2.5% level" in text and "the predicted power is 80.5%." in text
    assert "is above the margin, which is a difference in means of -0.325." in text
    assert "with an effect at the margin, the type I error was 2." in text
    odds = sw.Trial(aep().design, sw.Exchangeable(0.02), sw.Binary(0, 0.2))
    text = sw.protocol(odds, analysis=sw.Analysis(alternative="less", margin=np.log(1.5))).text
    assert "is below the margin, which is an odds ratio of 1.5, which is a change from 0.2 to 0.2727." in text


def test_the_command_line_and_a_file_of_scenarios(tmp_path, capsys):
    def answer(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    trial, plan = AEP_FLAGS.removesuffix(" --effect 0.325"), "--alternative greater --margin -0.325 --alpha 0.025"
    found = answer(f"power {trial} --effect 0 {plan}")
    assert (found["power"], found["alternative"], found["margin"]) == (approx(0.8052371), "greater", -0.325)
    assert answer(f"power {trial} --effect 0.325 --alternative two-sided")["power"] == approx(0.8052371)
    detected = answer(f"size {trial} --solve-for effect {plan}")["trial"]["outcome"]["effect"]
    assert detected == approx(sw.detectable_effect(aep()) - 0.325)
    answer(f"simulate {trial} --effect 0 {plan} --replicates 1000 --report {tmp_path / 'plan.html'}")
    assert "Type I error" in (tmp_path / "plan.html").read_text()
    (tmp_path / "rows.csv").write_text(
        "tau,rho,steps,size,effect,alternative,margin,alpha\n"
        "0.03,0.2,5 5 5,22,0,less,0.325,0.025\n0.03,0.2,5 5 5,22,0,,,0.05\n"
    )
    rows = answer(f"sweep {tmp_path / 'rows.csv'} --replicates 1000")
    assert [(row["alternative"], row["predicted"]) for row in rows] == [
        ("less", approx(0.8052371)),
        ("two-sided", 0.05),
    ]
