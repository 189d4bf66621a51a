import re
import subprocess
import sys

import pandas as pd
import pytest
from cases import AEP_FLAGS as AEP
from cases import aep, data_path
from pytest import approx

import swjax as sw
from swjax.cli import main


def test_power(as_json):
    assert as_json(f"power {AEP}")["power"] == sw.power(aep()).power
    found = as_json(f"power {AEP} --dof 'I-(T+1)' --alpha 0.1 --both-tails --working independence --effect -3e-1")
    assert (
        found["power"] == sw.power(aep(effect=-0.3), dof=10, alpha=0.1, both_tails=True, working="independence").power
    )
    assert as_json(f"power {AEP} --range rho=0,1")["inputs"]["rho"] == approx(0.127, abs=5e-4)
    assert as_json(f"power {AEP} --sensitivity")["gradient"] == sw.sensitivity(aep()).gradient


def test_other_designs_structures_and_outcomes(as_json, tmp_path):
    (tmp_path / "schedule.csv").write_text("site;P1;P2;P3\nA;0;1;1\nB;0;0;0,5\nC;0;;1\n")
    (tmp_path / "sizes.csv").write_text("cluster,1,2,3\n1,5,6,7\n2,8,9,10\n3,11,,12\n")
    found = as_json(
        "power --schedule schedule.csv --sizes sizes.csv --correlation nested-exchangeable --icc 0.1 --cac 0.8 "
        "--family binomial --link log --control-mean 0.2 --treated-mean 0.3 --test z --no-simulate"
    )
    design = sw.Design([[0, 1, 1], [0, 0, 0.5], [0, None, 1]], [[5, 6, 7], [8, 9, 10], [11, 0, 12]])
    trial = sw.Trial(design, sw.NestedExchangeable(0.1, 0.08), sw.Binary.from_means(0.2, 0.3, link="log"))
    with pytest.warns(sw.SwjaxWarning, match="Cluster 2 has leverage 1"):
        assert found["power"] == approx(sw.power(trial, test="z", simulate=False).power)
    crossover = as_json(
        "power --design crossover --clusters 10 --size 9 --correlation exchangeable --tau 0.1 --effect 1"
    )
    assert crossover["variance"] == approx(2 * 0.9 / 90)


def test_size(as_json):
    assert as_json(f"size {AEP.replace('--size 22', '')}")["size"] == 22
    assert as_json(f"size {AEP} --solve-for clusters --power 0.9")["clusters"] == 21
    assert as_json(f"size {AEP} --solve-for effect")["trial"]["outcome"]["effect"] == approx(
        sw.detectable_effect(aep())
    )
    assert (
        as_json(f"size {AEP} --simulate --replicates 2000")["size"]
        == sw.simulate_sample_size(aep(), replicates=2000).size
    )


def test_simulate_then_fit(as_json):
    found = as_json(f"simulate {AEP} --replicates 1e3 --seed 4 --data trial.csv")
    assert found["power"] == sw.simulate_power(aep(), replicates=1000, seed=4).power
    fit = as_json("fit trial.csv --variance bc2")
    assert fit["standard_error"] == approx(sw.fit(sw.simulate(aep(), seed=4)).standard_errors.loc["treatment", "bc2"])
    assert fit["correlation_intervals"]["rho"]["refits"] == 15


def test_estimates_come_from_the_same_run(as_json, monkeypatch):
    monkeypatch.setattr(sw.SimulatedPower, "_run_again", lambda *_, **__: pytest.fail("It ran twice."))
    found = as_json(f"simulate {AEP} --replicates 2000 --test z --estimates each.csv")
    each = pd.read_csv("each.csv")
    assert ((each["effect"] / each["se_bc1"]).abs() > 1.959964).mean() == approx(found["power"])


AGGREGATED = "--outcome events --trials n --family binomial --correlation"


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [  # The first two are from fits.json, and the others are within 1% of geeCRT's.
        ("mathematics", "--method qls --variance bc0 --as-written period", approx((-0.47027943, 2.61621683))),
        ("hiv_testing", "--family binomial --covariates shandong", approx((0.37163093, 0.17475108))),
        ("antenatal_care", f"{AGGREGATED} exponential_decay", approx((0.835, 0.378), rel=0.01)),
        (
            "heart_health_now",
            f"{AGGREGATED} nested_exchangeable --covariates stratum",
            approx((0.236, 0.072), rel=0.01),
        ),
    ],
)
def test_the_real_trials(as_json, name, flags, expected):
    fit = as_json("fit --paper", data_path(f"trials/{name}.csv"), *flags.split())
    assert (fit["effect"], fit["standard_error"]) == expected
    assert fit["correlation_intervals"]["tau"]["refits"] == fit["data"]["clusters"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        (f"power {AEP} --tau 3", "tau must be"),
        (f"power {AEP} --size many", "--size"),
        (f"power {AEP} --within-individual 0.3", "--within-individual has no part in the correlation"),
        (f"power {AEP} --control-mean 0.3 --link logit", "check --family"),
        (f"power {AEP} --clusters 12", "--clusters is 12, but the design has 15"),
        ("power --steps 5,5 --size 3 --correlation proportional_decay --tau 0.1 --effect 1", "needs --rho"),
        ("power --clusters 10 --periods 4 --size 3", "cannot be shared equally among 3"),
        (f"size {AEP} --effect 0.1", "ceiling on power"),
        (f"size {AEP} --replicates 10", "--replicates needs --simulate"),
        (f"simulate {AEP} --size 2.5", "whole people"),
        (f"power {AEP} --range tau=0,0.1 --range icc=0.1,0.2", "--range gives tau twice"),
        (f"size {AEP} --no-progress", "--no-progress needs --simulate"),
        ("power --steps 3 --clusters 14", "For 14 clusters in 3 steps, write --steps 5,5,4"),
        (f"power {AEP} --size 1,000", "without a thousands separator"),
        (f"power {AEP} --size 1,500", "without a thousands separator"),
        (f"simulate {AEP} --replicates 10,000", "without a thousands separator"),
        (f"power {AEP} --icc 0.05", "--tau and --icc are two names"),
        (f"power {AEP} --fixed rho", "such as 'tau=0.05,rho=0.8'"),
        (f"power {AEP} --report plan.pdf", "must end in .html"),
        ("fit a.csv --correlation exchangeable --working independence", "two names"),
        ("fit a.csv --compare --correlation exchangeable", "Leave out --correlation"),
        ("fit a.csv --plot a.png --figure effect-curve", "--estimand average"),
        ("sweep a.csv --method qls --methods maqls", "Give one of them"),
        ("fit absent.csv", "absent.csv"),
        (f"fit {data_path('simulated/block.csv')} --outcome yy", "with --outcome"),
    ],
)
def test_bad_input_is_one_line_on_stderr(line, message, capsys):
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.startswith("swjax: error: ")
    assert printed.err.count("\n") == 1
    assert message in printed.err


@pytest.mark.parametrize("command", ["power", "size", "simulate", "sweep", "fit"])
def test_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    printed = capsys.readouterr().out
    listed = re.findall(r"^  (--[\w-]+)", printed, re.MULTILINE)
    assert "--json" in listed
    assert len(listed) == len(set(listed))
    assert printed.index(f"\n  swjax {command} ") < printed.index("most people need") < printed.index("--json")


def test_the_help_of_size_starts_with_an_example_that_runs_and_a_few_flags(capsys):
    with pytest.raises(SystemExit):
        main(["size", "--help"])
    _, _, example, common, *_ = capsys.readouterr().out.split("\n\n")
    flags = re.findall(r"^  (--[\w-]+)", common, re.MULTILINE)
    assert {word for word in example.split() if word.startswith("--")} | {"--power"} <= set(flags)
    assert len(flags) < 15
    assert main(example.split()[1:]) == 0
    assert "15 clusters of size 22" in capsys.readouterr().out


def test_version():
    printed = subprocess.run([sys.executable, "-m", "swjax", "--version"], capture_output=True, text=True, check=True)
    assert printed.stdout == f"swjax {sw.__version__}\n"
