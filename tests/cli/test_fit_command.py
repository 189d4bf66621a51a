from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import data_path
from pytest import approx

import swjax as sw
from swjax.cli import commands
from swjax.cli.arguments import parse
from swjax.fitting.engine import Engine

TRIAL = data_path("inputs/trial.csv")


@pytest.mark.parametrize(
    ("name", "flags", "effect"),
    [
        ("trial_wide", "--outcome y_1,y_2,y_3,y_4 --crossover first_treated", 5.259),
        ("trial_crossover_date", "--crossover crossover_date", 5.259),
        ("trial_missing_999", "--missing -99,999", 5.454),
    ],
)
def test_files_as_people_keep_them(as_json, name, flags, effect):
    assert as_json(f"fit --no-jackknife {flags}", data_path(f"inputs/{name}.csv"))["effect"] == approx(effect, abs=5e-4)


def test_labels_dates_and_a_comma_in_a_name(as_json):
    data = pd.read_csv(TRIAL)
    month = pd.factorize(data["period"], sort=True)[0] + 1
    data["period"] = [f"2024-{month:02}-{day:02}" for month, day in zip(month, data.index % 28 + 1, strict=True)]
    data["treatment"] = data["treatment"].map({0: "old, usual", 1: "new"})
    data.rename(columns={"y": "score, total"}).to_csv("kept.csv", index=False)
    flags = """--outcome 'score, total' --treated new --control '"old, usual"' --period-bins month"""
    assert as_json(f"fit kept.csv --no-jackknife {flags}")["effect"] == approx(5.259, abs=5e-4)


@pytest.mark.usefixtures("scratch_folder")
def test_categorical_codes_stay_as_written_beside_missing_codes():
    pd.read_csv(TRIAL).assign(ward=["1.1", "1.10", "2"] * 144).to_csv("kept.csv", index=False)
    given = parse(["fit", "kept.csv", "--covariates", "ward", "--categorical", "ward", "--missing", "999"])
    assert commands._data_and_options(given)[0]["ward"].nunique() == 3


def test_the_effect_is_printed_before_the_jackknife_runs(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Engine, "refit", interrupt)
    ended = command("fit", TRIAL)
    assert ended.out.startswith("Effect 5.259")
    assert ended.code == 130
    assert ended.err.endswith("swjax: interrupted\n")


def test_person_time(as_json):
    flags = "--person-time days --family poisson --correlation independence --variance bc0"
    found = as_json(f"fit {flags}", data_path("inputs/wards_person_time.csv"))
    assert (found["effect"], found["standard_error"]) == approx((-0.774941, 0.064306), abs=1e-6)


def test_cell_means_give_the_fit_of_the_people(as_json):
    cells = pd.read_csv(TRIAL).groupby(["cluster", "period", "treatment"])["y"].agg(y="mean", sd="std", n="count")
    cells.to_csv("cells.csv")
    line = "fit --working exchangeable --no-jackknife"
    means, people = as_json(f"{line} cells.csv --people n --outcome-sd sd"), as_json(line, TRIAL)
    assert (means["effect"], means["standard_error"]) == approx((people["effect"], people["standard_error"]))


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_strata_seed_and_modifiers(as_json):
    data = pd.read_csv(TRIAL)
    data["urban"] = np.minimum(pd.factorize(data["cluster"])[0] % 3, 1)
    data.to_csv("strata.csv", index=False)
    line = "fit strata.csv --working independence"
    found = as_json(f"{line} --test randomisation --permutations 39 --strata urban --seed 3")
    analysis = sw.Analysis(working="independence", test="randomisation", permutations=39)
    expected = sw.fit(data, analysis=analysis, strata="urban", seed=3)
    assert (found["p_value"], *found["interval"]) == approx((expected.p_value, *expected.interval))
    found = as_json(f"{line} --modifiers urban")["coefficients"]
    assert list(found.values()) == approx(
        sw.fit(data, correlation="independence", modifiers="urban").coefficients.tolist()
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_compare(as_json, command):
    rows = {row["structure"]: row for row in as_json("fit --compare", TRIAL)}
    assert rows["proportional_decay"]["effect"] == approx(5.259, abs=5e-4)
    assert rows["independence"]["cic"] == approx(sw.fit(TRIAL, correlation="independence").cic)
    assert "5.259" in command("fit --compare", TRIAL).out


@pytest.mark.parametrize(("flags", "text"), [("", "Period"), ("--figure effect-curve --estimand average", "Exposure")])
def test_figures_of_a_fit(command, flags, text):
    assert command(f"fit --working independence --plot fit.svg {flags}", TRIAL).code == 0
    assert text in Path("fit.svg").read_text()


def test_the_arm_of_a_parallel_trial(as_json, command):
    path, line = data_path("inputs/before_after_wide.csv"), "fit --outcome before,after --correlation independence"
    assert as_json(f"{line} --arm arm", path)["effect"] == approx(0.962, abs=5e-4)
    assert "give it as --arm." in command(f"{line} --treatment arm", path).err
    assert as_json(f"{line} --arm arm --baseline 0", path)["effect"] == approx(0.5, abs=5e-4)
    assert "--arm" in command(f"{line} --treatment arm --baseline 1", path).err


def test_person_time_in_a_wide_file(as_json):
    line = "fit --family poisson --correlation independence"
    wide = "--outcome y1,y2,y3,y4 --person-time n1,n2,n3,n4 --crossover start"
    found = as_json(f"{line} {wide}", data_path("inputs/events_wide.csv"))
    assert found["effect"] == approx(as_json(f"{line} --person-time n", data_path("inputs/events.csv"))["effect"])
