"""Tables of scenarios in, and tables of results out."""

import csv

import pandas as pd
import pytest
from cases import aep, core_trial, paper_table
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax.files.scenarios import read_scenarios
from swjax.simulation import sweep as sweep_module
from swjax.trial.from_fields import analysis_from_values

RUN = {"replicates": 500, "seed": 7}
SMALL = sw.Analysis.small_sample()
AEP_ROW = {"tau": 0.03, "rho": 0.2, "effect": 0.325, "steps": "5 5 5", "size": 22}
HEADER = "label,tau,rho,effect,steps,size\n"


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "scenarios.csv").write_text(text, encoding=encoding)
    return tmp_path / "scenarios.csv"


def test_each_row_is_simulate_power_whatever_the_order():
    trials = [aep(), core_trial(), aep(effect=0)]
    table = sw.sweep(trials, methods=("qls", "maqls"), **RUN)
    assert table[["scenario", "method"]].to_numpy().tolist()[:3] == [[1, "qls"], [1, "maqls"], [2, "qls"]]
    assert table["power"].tolist() == [
        sw.simulate_power(t, method=m, **RUN).power for t in trials for m in ("qls", "maqls")
    ]
    assert table["predicted"].tolist()[::2] == [sw.power(aep()).power, sw.power(core_trial()).power, 0.05]
    backwards = sw.sweep(trials[::-1], methods=("maqls", "qls"), **RUN)[::-1].reset_index(drop=True)
    assert_frame_equal(backwards.drop(columns="scenario"), table.drop(columns="scenario"), check_exact=True)


def test_the_papers_columns_are_a_table_of_scenarios():
    published = paper_table("power").query("periods == 4")
    table = sw.sweep(published.iloc[:, :6], **RUN)
    assert (100 * table["predicted"]).round(1).tolist() == published["t_predicted"].tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + 'a,0.03,0.2,0.325,"5,5,5",22\n', "utf-8-sig"),
        ("My scenarios\n\n Label ;ICC;Rho;EFFECT;Steps;Cohort Size\na;0,03;0,2;0,325;5 5 5;22\n;;;;;\n", "utf-16"),
        (
            "tau\trho\teffect\tclusters\tperiods\tsize\tdropout\tCorrelation\n"
            ".03\t.2\t.325\t15\t4\t22\tNA\tProportional decay\n",
            "cp1252",
        ),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    assert [scenario.trial for scenario in read_scenarios(written(tmp_path, text, encoding))] == [aep()]


def test_a_ramp_of_two_shares_is_not_read_as_one_decimal():
    with pytest.raises(sw.SwjaxError, match="write '0 1'"):
        read_scenarios(AEP_ROW | {"ramp": "0,1"})
    assert read_scenarios(AEP_ROW | {"ramp": "0 1"})[0].trial.outcome.ramp == (0, 1)


def test_rows_may_differ_in_design_structure_and_family(tmp_path):
    (tmp_path / "schedule.csv").write_text("0,1,1\n0,0,1\n0,NA,0.5\n")
    text = (
        "design;schedule;steps;size;correlation;tau;cac;family;control_mean;effect;working\n"
        "parallel;;4 6;10;exchangeable;0,05;;binary;0,3;0,5;\n"
        ";schedule.csv;;5 6 7;nested_exchangeable;0,1;0,5;count;1,5 2 2,5;0,2;Exchangeable\n"
    )
    first, second = read_scenarios(written(tmp_path, text))
    assert first.trial == sw.Trial(sw.parallel([4, 6], size=10), sw.Exchangeable(0.05), sw.Binary(0.5, 0.3))
    design = sw.Design([[0, 1, 1], [0, 0, 1], [0, None, 0.5]], [5, 6, 7])
    assert second.trial == sw.Trial(design, sw.NestedExchangeable(0.1, 0.05), sw.Count(0.2, [1.5, 2, 2.5]))
    assert (first.analysis, second.analysis) == ((), (("working", "exchangeable"),))


def test_every_row_is_checked_before_the_first_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_module, "run_simulations", lambda *_, **__: pytest.fail("A scenario was run."))
    rows = "ok,0.03,0.2,0.3,5 5 5,22\nbad,0.03,2,0.3,5 5 5,22\nworse,0.03,0.2,,5 5 5,22\n"
    with pytest.raises(
        sw.SwjaxError, match=r"2 of 3 scenarios.*\nLine 3: rho must.*\nLine 4: .*needs a column effect "
    ):
        sw.sweep(written(tmp_path, HEADER + rows), **RUN)
    with pytest.raises(sw.SwjaxError, match=r"must end in \.csv or \.parquet"):
        sw.sweep([aep()], output=tmp_path / "out.xlsx", **RUN)
    with pytest.raises(sw.SwjaxError, match="different files"):
        sw.sweep(tmp_path / "scenarios.csv", output=tmp_path / "scenarios.csv", **RUN)


def test_a_column_of_options_is_honoured_or_refused():
    row = AEP_ROW | {"alpha": 0.01}
    table = sw.sweep(row, **RUN)
    assert table.loc[0, ["alpha", "predicted"]].tolist() == [0.01, sw.power(aep(), alpha=0.01, simulate=False).power]
    with pytest.raises(sw.SwjaxError, match="seed is an option of the whole sweep"):
        sw.sweep(row | {"seed": 3}, **RUN)


def test_every_field_of_the_analysis_is_a_column(tmp_path):
    fields = "small_sample,nonnegative,method,fixed,variance,test,dof,alpha,permutations,estimand,pool_after,trend"
    cells = "no,TRUE,QLS,rho=0.5,bc2,randomization,5,0.1,99,0 0.5 0.5,2,2"
    source = written(tmp_path, f"tau,rho,effect,steps,size,{fields}\n0.03,0.2,0.325,5 5 5,22,{cells}\n")
    assert analysis_from_values(dict(read_scenarios(source)[0].analysis)) == sw.Analysis(
        **{"nonnegative": True, "method": "qls", "fixed": {"rho": 0.5}, "variance": "bc2", "test": "randomisation"},
        **{"dof": 5, "alpha": 0.1, "permutations": 99, "estimand": (0, 0.5, 0.5), "pool_after": 2, "trend": 2},
    )
    rows = [AEP_ROW | {"small_sample": True}, AEP_ROW | {"small_sample": False, "method": "qls"}]
    expected = [sw.simulate_power(aep(), analysis=a, **RUN).power for a in (SMALL, sw.Analysis(method="qls"))]
    assert sw.sweep(rows, **RUN)["power"].tolist() == expected
    assert sw.sweep(rows, analysis=SMALL, **RUN)["power"].tolist() == expected
    with pytest.raises(sw.SwjaxError, match="sets method, in which the sweep's analyses differ"):
        sw.sweep(rows, methods=("qls", "maqls"), **RUN)


@pytest.mark.long
def test_several_analyses_are_fitted_to_the_same_trials(tmp_path):
    """Holding rho at 0 takes the general engine, which must see the trials that the tuned path sees."""
    analyses = {"paper": sw.Analysis(), "small": SMALL, "held": sw.Analysis(fixed={"rho": 0})}
    table = sw.sweep([aep(rho=0)], analyses=analyses, estimates=tmp_path / "each.parquet", **RUN)
    assert table["analysis"].tolist() == list(analyses)
    assert table[["nonnegative", "fixed"]].fillna("").to_numpy().tolist() == [[False, ""], [True, ""], [False, "rho=0"]]
    assert table["power"].tolist() == [
        sw.simulate_power(aep(rho=0), analysis=a, **RUN).power for a in analyses.values()
    ]
    each = pd.read_parquet(tmp_path / "each.parquet").pivot(index="replicate", columns="analysis")
    clipped = (each["rho", "paper"] < -0.01) & (each["tau", "small"] > 0) & (each["rho", "small"] == 0)
    assert clipped.sum() > 100
    assert each["effect", "held"][clipped].tolist() == pytest.approx(
        each["effect", "small"][clipped].tolist(), abs=1e-5
    )
    assert each["tau", "held"][clipped].tolist() == pytest.approx(each["tau", "small"][clipped].tolist(), abs=0.002)
    with pytest.raises(sw.SwjaxError, match="not both"):
        sw.sweep([aep()], analysis=SMALL, analyses=analyses, **RUN)


def test_a_misspelt_column_is_not_ignored_silently():
    row = {"tau": 0.03, "rho": 0.2, "effect": 0.3, "steps": [5, 5, 5], "size": 22, "dropuot": 0.1}
    with pytest.raises(sw.SwjaxError, match=r"'dropuot' is not an input.*stands for dropout"):
        read_scenarios([row])


def test_output_files_and_text_that_looks_like_a_formula(tmp_path):
    source = written(tmp_path, HEADER + "=1+2,0.03,0.2,-0.3,5 5 5,22\n@SUM(A1),0.03,0.2,0.3,5 5 5,22\n")
    table = sw.sweep(source, output=tmp_path / "out.csv", estimates=tmp_path / "each.parquet", **RUN)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [(row["label"], row["effect"]) for row in rows] == [("'=1+2", "-0.3"), ("'@SUM(A1)", "0.3")]
    assert table["label"].tolist() == ["=1+2", "@SUM(A1)"]
    each = pd.read_parquet(tmp_path / "each.parquet")
    assert each.groupby("scenario")["effect"].mean().tolist() == pytest.approx(table["mean_effect"].tolist())
    sw.sweep(source, output=tmp_path / "out.parquet", **RUN)
    assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), table)
