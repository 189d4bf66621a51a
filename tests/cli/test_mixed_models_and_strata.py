"""The flags and the columns of scenarios for random effects, subclusters and strata."""

import pandas as pd
import pytest
from cases import data_path
from pytest import approx

import swjax as sw

pytestmark = pytest.mark.usefixtures("by_formula")

TRIAL = "--steps 4,4,4 --size 8 --family poisson --control-mean 0.5 --person-time 2 --effect -0.3 --method laplace"
BATCHES = "--size 20 --correlation exponential_decay --tau 0.02 --rho 0.9 --effect 0.35 --trend period-by-stratum"


@pytest.mark.long
def test_flags_and_columns_give_the_trial_of_python(as_json, tmp_path):
    truth, design = (
        sw.RandomEffects(cluster_sd=0.3, subcluster_sd=0.2),
        sw.stepped_wedge([4, 4, 4], size=8, subclusters=3),
    )
    trial = sw.Trial(design, truth, sw.Count(-0.3, 0.5, effect_sd=0.1, person_time=2))
    analysis = sw.Analysis(method="laplace", random=["cluster", "subcluster", "treatment"])
    flags = f"{TRIAL} --cluster-sd 0.3 --subcluster-sd 0.2 --effect-sd 0.1 --random treatment,cluster,subcluster"
    assert as_json(f"power {flags} --subclusters 3") == sw.power(trial, analysis=analysis).to_dict()
    found = sw.sample_size(trial, analysis=analysis, solve_for="subclusters")
    assert as_json(f"size {flags} --solve-for subclusters")["subclusters"] == found.subclusters

    words = f"{flags} --subclusters 3 --strata {','.join('AB' * 6)}".split()
    row = {name[2:].replace("-", "_"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    pd.DataFrame([row]).to_csv(tmp_path / "scenarios.csv", index=False)
    (swept,) = sw.sweep(tmp_path / "scenarios.csv", replicates=256, seed=1).to_dict("records")
    assert (swept["random"], swept["subclusters"], swept["strata"][:3]) == ("cluster subcluster treatment", 3, "A B")
    assert (
        swept["predicted"] == approx(sw.power(trial, analysis=analysis).power) and abs(swept["bias_cluster_sd"]) < 0.1
    )


def test_fit_takes_the_subclusters(as_json):
    flags = "--family binomial --outcome events --trials n --method laplace --variance mb --no-jackknife"
    found = as_json(f"fit {flags} --subcluster subcluster", data_path("simulated/glmm_binary_subclusters.csv"))
    assert (found["effect"], found["correlation"]["subcluster_sd"] ** 2) == approx((0.679801, 0.0895114), abs=1e-6)


@pytest.fixture
def batches():
    schedule = pd.read_csv(data_path("inputs/schedule_batches.csv"), header=None)
    return schedule.set_axis([f"P{t}" for t in range(1, 17)], axis=1).rename_axis("cluster")


@pytest.mark.parametrize(
    ("column", "labels", "place", "flag"),
    [
        ("Batch", "111222333", 0, ""),
        ("stratum", "aaabbbccc", 16, ""),
        ("urban", "000111222", 0, "--strata urban"),
        ("region", "aaabbbccc", None, "--strata Region"),
        ("note", "abcdefghi", 0, "--strata x,x,x,y,y,y,z,z,z"),
    ],
)
def test_strata_come_from_a_column_of_the_schedule(as_json, batches, column, labels, place, flag):
    batches.insert(place or 0, column, list(labels))
    if place is None:  # One row for each cluster and period.
        batches = batches.melt(column, var_name="period", value_name="treatment", ignore_index=False)
    batches.to_csv("schedule.csv", na_rep="NA")
    found = as_json(f"power --schedule schedule.csv {BATCHES} --paper {flag}")
    assert found["power"] == approx(0.283, abs=5e-4) and len(set(found["trial"]["design"]["strata"])) == 3


def test_strata_that_cannot_be_read_are_refused(command, batches):
    batches.assign(batch=[*"aaabbbcc", None]).to_csv("schedule.csv", na_rep="NA")
    for flag, reason in (("", "no stratum for its cluster number 9"), ("--strata site", "no column 'site'")):
        ended = command(f"power --schedule schedule.csv {BATCHES} --paper {flag}")
        assert ended.code and reason in ended.err
