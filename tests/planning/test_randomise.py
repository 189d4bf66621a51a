"""`randomise`, its record, and the test that uses its allocations."""

import itertools
import json
import pickle
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import stats

import swjax as sw
from swjax.cli import main

STORED = Path(__file__).parents[1] / "reference" / "randomisation-format-1"
DESIGN = sw.stepped_wedge([2] * 4, size=10)
TABLE = pd.DataFrame(
    {
        "cluster": ["Leeds", "York", "Hull", "Bath", "Ely", "Ripon", "Wells", "Derby"],
        "beds": [120, 450, 300, 80, 610, 200, 150, 380],
        "kind": list("abcabcab"),
        "region": list("NNNSSNSS"),
    }
)
BALANCED = {"seed": 7, "balance": ["beds", "kind"]}
NUMBERED = TABLE.assign(cluster=range(1, 9))


def test_the_space_is_the_best_share_by_the_l2_score_with_its_ties():
    drawn, every = (
        sw.randomise(DESIGN, TABLE, **BALANCED),
        sorted(set(itertools.permutations([1, 1, 2, 2, 3, 3, 4, 4]))),
    )
    z = stats.zscore(np.column_stack([TABLE["beds"], TABLE["kind"] == "b", TABLE["kind"] == "c"]), ddof=1)
    shares = DESIGN.sequences.mean(axis=1)[np.array(every) - 1]
    scores = (((shares - shares.mean()) @ z) ** 2).sum(axis=1).round(9)
    expected = {row for row, score in zip(every, scores, strict=True) if score <= np.sort(scores)[251]}
    assert set(map(tuple, drawn.space.tolist())) == expected and len(expected) >= 252
    frame = drawn.to_frame()
    assert tuple(frame["sequence"]) in expected and frame["cluster"].tolist() == TABLE["cluster"].tolist()
    assert (frame.filter(like="period").to_numpy() == DESIGN.sequences[frame["sequence"] - 1]).all()
    assert (drawn.design.schedule == frame.filter(like="period").to_numpy()).all()
    together = (drawn.space[:, :, None] == drawn.space[:, None]).mean(axis=0)
    assert len(drawn.pairs) == np.triu((together == 0) | (together >= 0.8), 1).sum()


def test_a_tight_constraint_reports_its_pairs():
    table = pd.DataFrame({"cluster": range(10), "beds": [1000, 1001, 5, 6, 7, 8, 9, 10, 11, 12]})
    drawn = sw.randomise(sw.parallel(5, size=10), table, seed=1, balance="beds", keep=0.3)
    assert drawn.pairs.to_numpy().tolist() == [[0, 1, 0]] and "0 and 1" in drawn.summary()


@pytest.mark.parametrize("strata", [None, list("NNNSSSS")])
def test_every_cluster_has_the_same_chances_and_strata_are_spread_evenly(strata):
    design, table = sw.stepped_wedge([2, 3, 2], size=5), {"cluster": list("ABCDEFG"), "region": strata or ["N"] * 7}
    drawn = np.array(
        [
            sw.randomise(design, table, seed=seed, strata=strata and "region", alpha=0.5).to_frame()["sequence"]
            for seed in range(300)
        ]
    )
    for column in drawn.T:
        assert stats.chisquare(np.bincount(column)[1:], np.array([2, 3, 2]) * 300 / 7).pvalue > 0.001
    assert not strata or all(max(Counter(row[:3]).values()) <= 2 for row in drawn)


def test_the_strata_of_a_design_say_how_many_go_to_each_sequence():
    design = sw.stepped_wedge([2] * 4, size=list(range(11, 19)), strata=list("NNNSNSSS"))
    drawn = sw.randomise(design, TABLE, seed=1, strata="region")
    assert len(drawn.space) == 144 and sorted(drawn.to_frame().query("stratum == 'N'")["sequence"]) == [1, 1, 2, 3]
    assert drawn.design.size.tolist() == list(range(11, 19)) and drawn.design.strata == tuple(TABLE["region"])


def test_the_list_does_not_depend_on_how_the_file_was_saved(tmp_path):
    def sequences(source):
        return sw.randomise(DESIGN, source, **BALANCED).to_frame().set_index("cluster")["sequence"].to_dict()

    TABLE[::-1].rename(columns={"cluster": "Hospital"}).to_csv(tmp_path / "a.csv", sep=";", encoding="utf-16")
    TABLE.astype({"kind": pd.CategoricalDtype(list("cab"))}).to_excel(tmp_path / "b.xlsx", index=False)
    assert sequences(tmp_path / "a.csv") == sequences(tmp_path / "b.xlsx") == sequences(TABLE)


@pytest.mark.parametrize("name", ["simple", "stratified", "constrained", "sampled"])
def test_a_stored_record_opens_and_its_seed_gives_the_same_list(name):
    stored, expected = sw.Randomisation.load(STORED / f"{name}.json"), pd.read_csv(STORED / f"{name}.csv")
    asked = json.loads((STORED / "asked.json").read_text())[name]
    table = pd.read_csv(STORED / "clusters.csv")[: len(expected)]
    again = sw.randomise(sw.stepped_wedge(asked.pop("steps"), size=20), table, **asked)
    for each in (stored, again):
        assert_frame_equal(each.to_frame(), expected)
    assert np.array_equal(stored.space, again.space) and stored.design == again.design
    assert stored.summary() == again.summary()


def test_a_record_is_never_written_over_and_shows_a_change(tmp_path):
    drawn, path = sw.randomise(DESIGN, TABLE, **BALANCED), tmp_path / "r.json"
    drawn.save(path)
    text = path.read_text()
    with pytest.raises(sw.SwjaxError, match="never written over"):
        sw.randomise(DESIGN, TABLE, seed=8).save(path)
    assert path.read_text() == text and sw.Design(**drawn.design.to_dict()) == pickle.loads(pickle.dumps(drawn)).design
    edits = {
        "has been changed": text.replace("Leeds", "Luton"),
        "not a whole record": text[:-40],
        "Upgrade swjax": text.replace('"version": 1', '"version": 2'),
    }
    for message, edited in edits.items():
        path.write_text(edited)
        with pytest.raises(sw.SwjaxError, match=message):
            sw.Randomisation.load(path)


@pytest.mark.parametrize(
    ("design", "table", "options", "message"),
    [
        (DESIGN, TABLE, BALANCED | {"keep": 0.005}, "cannot reach alpha = 0.05.*raise keep="),
        (sw.parallel(4, size=5), TABLE, {"balance": "beds", "keep": 0.5}, "smallest p-value .* 0.05\\d"),
        (DESIGN, TABLE, {"strata": "beds"}, "use fewer strata"),
        (DESIGN, TABLE[:7], {}, "7 clusters, but the design has 8"),
        (DESIGN, TABLE.replace({"York": "leeds"}), {}, "second time"),
        (DESIGN, TABLE.replace({450: None}), BALANCED, "'beds' is blank"),
        (DESIGN, TABLE.replace({450: 9999}), BALANCED, "stands for a missing value"),
        (DESIGN, TABLE.assign(beds=5), BALANCED, "the same value"),
        (DESIGN, TABLE, {"balance": "bed"}, "Did you mean 'beds'"),
        (DESIGN, TABLE, BALANCED | {"keep": 10}, "not a percentage"),
        (sw.crossover(4, size=5), TABLE, BALANCED, "equally long"),
        (sw.stepped_wedge([2] * 4, size=5, strata=list("AB") * 4), TABLE, {"strata": "region"}, "design's strata"),
    ],
)
def test_what_cannot_be_drawn_is_refused(design, table, options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.randomise(design, table, **{"seed": 1} | options)


def simulated(drawn):
    return sw.simulate(sw.Trial(drawn.design, sw.Exchangeable(0.1), sw.Continuous(0.5)), seed=1)


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("lost", [[], [3]])
def test_a_fit_compares_the_allowed_allocations(lost, tmp_path):
    (drawn := sw.randomise(DESIGN, NUMBERED, **BALANCED)).save(tmp_path / "r.json")
    data = simulated(drawn).query("cluster not in @lost")
    found = sw.fit(data, correlation="independence", test="randomisation", randomisation=tmp_path / "r.json")
    means = data.groupby(["cluster", "period"])["y"].mean().unstack().to_numpy()

    def statistic(sequences):
        x = DESIGN.sequences[np.delete(sequences, np.array(lost, int) - 1) - 1]
        return abs(np.sum((x - x.mean(axis=0)) * means)) / np.linalg.norm(x - x.mean(axis=0))

    own = statistic(drawn.to_frame()["sequence"].to_numpy())
    assert found.p_value == approx(np.mean([statistic(row) >= own - 1e-9 for row in drawn.space]))


def test_a_fit_checks_its_schedule_against_the_record():
    data = simulated(drawn := sw.randomise(DESIGN, NUMBERED, **BALANCED))
    late = data.assign(treatment=data["treatment"].mask((data["cluster"] == 2) & (data["period"] < 5), 0))
    late = late if not late.equals(data) else data.assign(treatment=data["treatment"].mask(data["cluster"] == 2, 1))
    wrong = {"Cluster 2 has the treatment": late, "has no cluster 19": data.replace({"cluster": {8: 19}})}
    wrong["Number the periods"] = data[data["period"] > 1].replace({"period": {5: 6}})
    for message, rows in wrong.items():
        with pytest.raises(sw.SwjaxError, match=message):
            sw.fit(rows, randomisation=drawn)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_the_test_is_exact_when_the_outcome_follows_a_balanced_covariate():
    table = pd.DataFrame({"cluster": range(12), "x": np.random.default_rng(0).normal(size=12)})
    drawn, x = sw.randomise(sw.stepped_wedge([4] * 3, size=5), table, seed=3, balance="x"), table["x"].to_numpy()

    def generate(key, parameters):
        return (x[:, None] + parameters["effect"] * parameters["schedule"])[:, None] + jax.random.normal(
            key, (12, 5, 4)
        )

    trial, options = sw.Trial(drawn.design, sw.Independence(), sw.Continuous(0)), {"test": "randomisation", "seed": 1}
    level, power = sw.sweep([trial, trial.replace(effect=0.7)], generate=generate, replicates=10_000, **options)[
        "power"
    ]
    assert level == approx(0.05, abs=0.006) and power > 0.5
    # Against all allocations, the same trial would almost never reject.
    outcomes = jax.vmap(generate, (0, None))(
        jax.random.split(jax.random.key(0), 500), {"effect": 0, "schedule": drawn.design.schedule}
    )
    free = sw.Trial(sw.Design(drawn.design.schedule, 5), trial.correlation, trial.outcome)
    assert np.mean(sw.pure(free, analysis=sw.Analysis(test="randomisation")).fit(outcomes).p_value <= 0.05) < 0.005
    with pytest.raises(sw.SwjaxError, match=r"parameters..schedule"):
        sw.sweep([trial], generate=sw.pure(trial).draw, replicates=10, **options)


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_planning_and_the_commands_use_the_record(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    NUMBERED.to_csv("c.csv", index=False)
    command = [
        "randomize",
        "c.csv",
        "--steps",
        "2,2,2,2",
        "--balance",
        "beds,kind",
        "--seed",
        "7",
        "--save",
        "r.json",
        "-o",
        "list.csv",
    ]
    assert (main(command), main(command)) == (0, 2)
    drawn = sw.Randomisation.load("r.json")
    assert_frame_equal(pd.read_csv("list.csv"), sw.randomise(DESIGN, NUMBERED, **BALANCED).to_frame())
    trial = "--randomisation r.json --size 10 --correlation exchangeable --tau 0.05 --effect 0 --test randomisation"
    capsys.readouterr()
    assert main(f"simulate {trial} --report p.html --save-data d.csv --json".split()) == 0
    count = len(drawn.space)
    assert json.loads(capsys.readouterr().out)["power"] == approx(np.floor(0.05 * count) / count, abs=0.006)
    assert f"constrained to {count} allocations" in Path("p.html").read_text()
    assert main(["fit", "d.csv", "--randomisation", "r.json", "--test", "randomisation", "--no-jackknife"]) == 0
    assert f"all {count} allocations that the randomisation allowed" in capsys.readouterr().out
    with pytest.raises(sw.SwjaxError, match="from before the randomisation"):
        sw.sample_size(sw.Trial(drawn.design, sw.Exchangeable(0.05), sw.Continuous(0.2)), solve_for="clusters")
