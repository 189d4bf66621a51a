"""One table gives the fields, the flags and the names in messages."""

import dataclasses
import inspect

import pytest
from cases import AEP_FLAGS, aep, data_path
from pytest import approx

import swjax as sw
from swjax.cli.arguments import parse
from swjax.cli.console import flag, in_flags
from swjax.trial.fields import ALL_FIELDS, ANALYSIS_FIELDS
from swjax.trial.from_fields import analysis_from_values

pytestmark = pytest.mark.usefixtures("by_formula")

COMMANDS = [["power"], ["size"], ["simulate"], ["sweep", "file"], ["fit", "file"]]
EVERY_FIELD = (
    "--working exponential-decay --method reml --nonnegative --fixed rho=0.5 --variance bc2 --alpha 0.1 "
    "--test randomization --permutations 99 --dof I-p --estimand -1,1 --pool-after 2 --trend 3 "
    "--alternative less --margin -0.1 --random cluster,cluster-period --curve spline(2) --contrast b"
)


def test_the_table_has_every_field_of_the_descriptions():
    assert ANALYSIS_FIELDS.keys() == {
        "paper",
        "small_sample",
        *(field.name for field in dataclasses.fields(sw.Analysis)),
    }
    for kind in (sw.Design, sw.Continuous, sw.Binary, sw.Count, sw.ProportionalDecay, sw.BlockExchangeable):
        assert {field.name for field in dataclasses.fields(kind)} - {"allocations"} <= ALL_FIELDS.keys()


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_every_field_of_an_analysis_is_a_flag_of_every_command(command):
    assert {word for word in EVERY_FIELD.split() if word[:2] == "--"} == {*map(flag, ANALYSIS_FIELDS)} - {
        "--paper",
        "--small-sample",
    }
    assert analysis_from_values(parse([*command, *EVERY_FIELD.split()])) == sw.Analysis(
        working="exponential_decay",
        random=["cluster", "cluster_period"],
        method="reml",
        nonnegative=True,
        fixed={"rho": 0.5},
        variance="bc2",
        alpha=0.1,
        alternative="less",
        margin=-0.1,
        curve=sw.Spline(2),
        contrast={"b": 1},
        test="randomisation",
        permutations=99,
        dof="I-p",
        estimand=(-1, 1),
        pool_after=2,
        trend=3,
    )
    small = parse([*command, "--small-sample", "--variance", "bc2"])
    assert analysis_from_values(small) == sw.Analysis.small_sample(variance="bc2")


def test_every_keyword_of_fit_and_read_data_is_a_flag():
    keywords = {*inspect.signature(sw.fit).parameters, *inspect.signature(sw.read_data).parameters}
    assert set(map(flag, keywords - {"data", "source", "analysis"})) <= parse(["fit", "file"])["flags"]


def test_the_analysis_and_the_truth_reach_the_verbs(as_json):
    flags = f"{AEP_FLAGS} --ramp 0.5,1 --effect-sd 0.1 --small-sample --estimand average"
    trial = sw.Trial(aep().design, aep().correlation, sw.Continuous(0.325, ramp=(0.5, 1), effect_sd=0.1))
    analysis = sw.Analysis.small_sample(estimand="average")
    assert as_json(f"power {flags}")["power"] == sw.power(trial, analysis=analysis).power
    small = sw.Analysis.small_sample()
    assert as_json(f"size {AEP_FLAGS} --small-sample")["size"] == sw.sample_size(aep(), analysis=small).size
    simulated = sw.simulate_power(aep(), analysis=small, replicates=2000).power
    assert as_json(f"simulate {AEP_FLAGS} --small-sample --replicates 2000")["power"] == simulated
    with open("scenarios.csv", "w") as file:
        file.write("steps,size,tau,rho,effect\n5 5 5,22,0.03,0.2,0.325\n")
    assert as_json("sweep scenarios.csv --small-sample --replicates 2000")[0]["power"] == simulated
    assert as_json("sweep scenarios.csv --method qls --replicates 2000")[0]["method"] == "qls"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use period_order=, or family='poisson'.", "Use --period-order, or --family poisson."),
        ("Give missing=[999, -99] to read_data.", "Give --missing 999,-99."),
        ("Give outcome=['y 1', 'y2'] to read_data", "Give --outcome 'y 1,y2'"),
        ("Try fixed={'rho': 0.5} or nonnegative=True.", "Try --fixed rho=0.5 or --nonnegative."),
        ("Use analysis=Analysis.small_sample().", "Use --small-sample."),
        ("Use Analysis(test='randomisation', alpha=0.1).", "Use --test randomisation --alpha 0.1."),
        ("This command has no effect= or exact=True.", "This command has no effect= or exact=True."),
        ("Column 'seed=' is empty.", "Column 'seed=' is empty."),
    ],
)
def test_messages_name_only_flags_that_the_command_has(message, expected):
    assert in_flags(message, parse(["fit", "file"])["flags"]) == expected


def test_a_sweep_does_not_advise_a_flag_of_the_trial(command):
    with open("scenarios.csv", "w") as file:
        file.write("steps,size,tau,rho\n5 5 5,22,0.03,0.2\n")
    error = command("sweep scenarios.csv").err
    assert "effect" in error
    assert "--effect" not in error


def test_sizes_are_matched_by_label_and_the_schedule_is_shown(command):
    files = ["--schedule", data_path("inputs/schedule.csv"), "--sizes", data_path("inputs/sizes_sorted_as_text.csv")]
    printed = command("power --tau 0.03 --rho 0.2 --effect 0.3 --paper", *files).out
    assert printed.startswith("Power 60.0%")
    assert "0 is control, 1 is treated" in printed.partition("Read from")[2]


def test_two_names_of_one_flag_may_agree(as_json):
    assert as_json(f"power {AEP_FLAGS} --icc 0.03")["power"] == approx(0.805, abs=5e-4)
