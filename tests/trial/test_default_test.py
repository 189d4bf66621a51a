"""The test that an analysis gets when it names none."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from cases import PAPER, aep, core_trial, paper_table
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.files.scenarios import read_scenarios
from swjax.trial.analysis import resolve
from swjax.trial.design import treatments_of
from swjax.trial.lowering import chosen_for, effective_clusters

pytestmark = pytest.mark.filterwarnings("ignore:This power may be:swjax.SwjaxWarning")

SMALL = sw.Analysis.small_sample()


def wedge(steps, size=30, **options):
    return sw.Trial(
        sw.stepped_wedge(steps, size=size, **options), sw.NestedExchangeable(0.02, 0.01), sw.Continuous(0.3)
    )


def test_any_one_field_of_the_test_gives_the_papers_others():
    assert (
        sw.Analysis(variance="bc1") == sw.Analysis(test="t") == sw.Analysis(nonnegative=False) == PAPER != sw.Analysis()
    )
    assert (sw.Analysis(dof=5).variance, sw.Analysis(dof=5).nonnegative) == ("bc1", False)
    assert dataclasses.replace(sw.Analysis(), alpha=0.1).test is None
    for analysis in (sw.Analysis(), PAPER, SMALL, sw.Analysis.paper(alpha=0.1), sw.Analysis(test="z")):
        assert eval(repr(analysis), {"Analysis": sw.Analysis}) == analysis


def test_the_papers_scenarios_and_examples_keep_its_test():
    trials = [each.trial for each in read_scenarios(paper_table("type_one_error").iloc[:, :6])]
    assert len(trials) == 20
    assert {chosen_for(trial, sw.Analysis()) for trial in [*trials, aep(), core_trial()]} == {PAPER}


@pytest.mark.parametrize(
    ("trial", "fields", "paper"),
    [
        (wedge([1] * 7), {}, False),
        (wedge([6] * 4), {}, False),
        (wedge([12] * 4), {}, True),
        (wedge([12] * 4, size=[400, *[20] * 46, 400]), {}, False),
        (wedge([12] * 4, size_cv=0.8), {}, False),
        (wedge([2, 2, 44]), {}, False),
        (aep(), {"estimand": "average"}, False),
        (
            dataclasses.replace(aep(), design=sw.stepped_wedge([6] * 3, size=22, strata=list("ABC") * 6)),
            {"trend": "period_by_stratum"},
            False,
        ),
        (wedge([50] * 4, size=[10, 50] * 100), {"estimand": "average"}, True),
        (aep(dropout=0.1), {}, True),
        (aep(), {"working": "exchangeable"}, False),
        (aep(size=[200, *[10] * 14]), {}, False),
    ],
)
def test_the_choice(trial, fields, paper):
    expected = (sw.Analysis.paper if paper else sw.Analysis.small_sample)(**fields)
    assert chosen_for(trial, sw.Analysis(**fields)) == expected
    assert chosen_for(trial.replace(tau=0.2, effect=3), sw.Analysis(**fields)) == expected


def test_effective_clusters_against_least_squares_on_every_person():
    design = sw.stepped_wedge([2, 1, 3], size=[3, 9, 4, 1, 7, 2], transition=1)
    cluster, period = np.nonzero(design.measured)
    cluster, period = (np.repeat(each, design.cell_sizes[design.measured].astype(int)) for each in (cluster, period))
    weights = np.linalg.pinv(np.column_stack([design.schedule[cluster, period], np.eye(design.periods)[period]]))[0]
    shares = np.bincount(cluster, weights**2) / np.sum(weights**2)
    terms = resolve(sw.Analysis()).estimator.mean.terms(treatments_of(design))
    assert effective_clusters(terms, design.cell_sizes, np.ones(6)) == approx(1 / np.sum(shares**2))


def test_planning_simulation_and_fit_choose_alike_and_name_the_test(capsys):
    trial = wedge([2] * 4, size=[11, 62, 20, 35, 15, 50, 28, 24])
    fit = sw.fit(sw.simulate(trial, seed=1))
    for result in (sw.power(trial), sw.sample_size(trial), sw.simulate_power(trial, replicates=64), fit):
        assert result.analysis == SMALL and result.to_dict()["named_test"] == "small_sample"
    assert "the small-sample test" in fit.summary(jackknife=False)
    assert "the small-sample test" in str(sw.power(trial)) and "the small-sample test" in sw.protocol(trial).text
    assert sw.pure(trial).analysis == SMALL
    table = sw.sweep([trial, aep()], replicates=64, seed=0)
    assert table["named_test"].tolist() == ["small_sample", "paper"]
    flags = "power --steps 2,2,2,2 --size 30 --correlation exchangeable --tau 0.02 --effect 0.3 --json"
    for more, name in (("", "small_sample"), ("--paper", "paper"), ("--test z", None)):
        assert main(f"{flags} {more}".split()) == 0
        assert json.loads(capsys.readouterr().out)["named_test"] == name


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_column_of_scenarios_asks_for_either_test():
    row = {"steps": "2 2 2 2", "size": 30, "correlation": "nested_exchangeable", "tau": 0.02, "cac": 0.5, "effect": 0.3}
    table = sw.sweep(pd.DataFrame([row | {"paper": True}, row | {"paper": False}]), replicates=64, seed=0)
    assert table["named_test"].tolist() == ["paper", "small_sample"]


def test_a_search_never_ends_with_the_papers_test_where_it_fails():
    found = sw.sample_size(wedge([12] * 4).replace(effect=0.4), solve_for="clusters")
    assert found.clusters < 20 and found.analysis == SMALL
    assert found.power == approx(sw.power(found.trial).power)


def test_an_effect_that_rests_on_one_cluster_has_no_default_test():
    trial = wedge([1, 5])
    for verb in (sw.power, sw.sample_size, sw.simulate_power, sw.protocol, lambda t: sw.fit(sw.simulate(t, seed=0))):
        with pytest.raises(sw.SwjaxError, match=r"no default test.*test='randomisation'"):
            verb(trial)
    assert sw.sample_size(trial, solve_for="clusters").clusters > 6  # There it gives only the proportions.
    assert sw.design_effect(trial) > 1


@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_the_default_holds_its_level_where_the_papers_test_does_not():
    trial = wedge([2] * 4, size=[400, *[20] * 6, 400]).replace(effect=0)
    assert sw.simulate_power(trial, replicates=4096).power < 0.06
    assert sw.simulate_power(trial, analysis=PAPER, replicates=4096).power > 0.15


@pytest.mark.many_trials
def test_the_default_holds_its_level_with_a_giant_in_each_of_two_arms():
    design = sw.parallel(10, size=[400, *[20] * 18, 400], baseline=1)
    trial = sw.Trial(design, sw.NestedExchangeable(0.1, 0.06), sw.Continuous(0))
    found = sw.simulate_power(trial, replicates=20_000)
    assert found.analysis == sw.Analysis.small_sample(variance="bc2") == sw.fit(sw.simulate(trial, seed=1)).analysis
    assert found.power < 0.06 < 0.065 < found.rejection_rate("average")
