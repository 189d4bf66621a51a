"""Programs and files from each release keep working. Today's code may add to what was recorded, but not change it."""

import json
import pickle

import pytest
from cases import REFERENCE
from pytest import approx
from release import program, program_0_2

import swjax as sw

RECORDED = json.loads((REFERENCE / "release" / "recorded.json").read_text())
RECORDED_0_2 = json.loads((REFERENCE / "release-0.2" / "recorded.json").read_text())

each_release = pytest.mark.parametrize("recorded", [RECORDED, RECORDED_0_2], ids=["0.1", "0.2"])


def changes(then, now, path=""):
    """Where `now` lacks or contradicts something in `then`."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from changes(value, now[key], f"{path}/{key}") if key in now else [f"{path}/{key} is gone"]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from changes(*pair, f"{path}/{index}")
    elif now != (approx(then, rel=1e-5, abs=1e-8, nan_ok=True) if isinstance(then, float) else then):
        yield f"{path} was {then!r:.80}, and is {now!r:.80}"


def broken_calls(then, now):
    """The parameters whose change would break a call that worked."""
    names = [name for name, _, _ in now]
    for position, (name, kind, required) in enumerate(then):
        if kind.startswith("VAR_"):  # Keywords that were hidden behind it may now be spelt out.
            continue
        moved = kind != "KEYWORD_ONLY" and now[position : position + 1] not in (
            [[name, kind, required]],
            [[name, kind, False]],
        )
        if name not in names or moved:
            yield name
    were_required = {name for name, _, required in then if required}
    yield from (
        name for name, kind, required in now if required and name not in were_required and not kind.startswith("VAR_")
    )


def test_the_comparisons_notice_a_break():
    assert list(changes({"a": [1.0], "b": 2}, {"a": [1.001], "c": 2})) == [
        "/a/0 was 1.0, and is 1.001",
        "/b is gone",
    ]
    then = program.parameters(lambda a, b=1, *, c=2: None)
    assert not list(broken_calls(then, program.parameters(lambda a, b=None, new=3, *, other=4, c=2: None)))
    assert list(broken_calls(then, program.parameters(lambda a, new, b=1: None))) == ["b", "c", "new"]


@pytest.fixture(scope="module")
def results():
    return program.results()


@pytest.fixture(scope="module")
def results_0_2():
    return program_0_2.results()


@each_release
def test_names_parameters_and_attributes(recorded, results, results_0_2):
    surface, broken = program.surface(results | results_0_2), []
    for name, then in recorded["surface"].items():
        now = surface[name]
        called = then.get("parameters", [])
        if not any(each.startswith("_") for each, _, _ in called):  # No program can make a result from private parts.
            broken += [f"{name}({each})" for each in broken_calls(called, now.get("parameters", []))]
        for member, parameters in then.get("members", {}).items():
            if member not in now["members"]:
                broken.append(f"{name}.{member}")
            elif parameters is not None:
                broken += [f"{name}.{member}({each})" for each in broken_calls(parameters, now["members"][member])]
    assert not broken


@each_release
def test_flags(recorded):
    today = program.flags()
    for command, flags in recorded["flags"].items():
        for flag, then in flags.items():
            now = today[command][flag]
            assert now["takes a value"] == then["takes a value"], (command, flag)
            assert now["choices"] is None or set(then["choices"]) <= set(now["choices"]), (command, flag)


def check_simulated_size(then, now):
    """The release counted rejections, and the search now averages their chances. The trials are the same."""
    assert now.keys() >= then.keys() and now["tried"][0].keys() >= then["tried"][0].keys()
    counted = sw.simulate_power(program.aep().replace(size=then["size"]), replicates=2000).to_dict()
    assert not list(changes({name: then[name] for name in counted.keys() & then.keys()}, program.plain(counted)))
    assert abs(now["size"] - then["size"]) <= 1 and now["mc_error"] < then["mc_error"]
    assert now["type_one_error"] == approx(then["type_one_error"], abs=3 * then["type_one_mc_error"])


def test_answers_of_the_verbs(results):
    then, now = dict(RECORDED["verbs"]), program.plain(program.verb_answers(results))
    check_simulated_size(then.pop("simulate_sample_size"), now["simulate_sample_size"])
    assert not list(changes(then, now))


def test_answers_of_the_core():
    assert not list(changes(RECORDED["core"], program.plain(program.core_answers())))


@pytest.mark.parametrize("name", program.COMMANDS)
def test_json_of_the_commands(name):
    then, now = RECORDED["commands"][name], program.command_answer(name)
    if name == "simulated size":
        check_simulated_size(then, now)
    else:
        assert not list(changes(then, now))


def test_the_general_engine_agrees_within_monte_carlo_error():
    """Outside the tuned path, a seed may give other trials from the same distribution."""
    then, now = RECORDED["binary"], program.binary_power()
    assert now.to_dict().keys() >= then.keys()
    assert now.predicted == approx(then["predicted"])
    assert now.power == approx(then["power"], abs=3.5 * 2**0.5 * then["mc_error"])
    for name, mean in then["mean"].items():
        assert now.mean[name] == approx(mean, abs=3.5 * then["sd"][name] * (2 / now.replicates) ** 0.5)


def test_pickled_trials_open_and_work():
    trials = pickle.loads((REFERENCE / "release" / "trials.pickle").read_bytes())
    assert trials == program.trials_to_pickle()
    assert [sw.power(trial).power for trial in trials] == approx(RECORDED["pickled powers"])
    assert sw.simulate_power(trials[0], replicates=2000, seed=1).power == RECORDED["verbs"]["simulate_power"]["power"]


def changes_since_0_2(then, now):
    return list(changes(then, program_0_2.without_warning_texts(program.plain(now))))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_answers_of_the_options_of_0_2(results_0_2):
    assert not changes_since_0_2(RECORDED_0_2["verbs"], program_0_2.verb_answers(results_0_2))
    assert not changes_since_0_2(RECORDED_0_2["core"], program_0_2.core_answers())


@pytest.mark.long
@pytest.mark.parametrize("name", program_0_2.COMMANDS)
def test_json_of_the_flags_of_0_2(name):
    assert not changes_since_0_2(RECORDED_0_2["commands"][name], program_0_2.command_answer(name))


def test_a_method_that_a_user_enters_in_the_table_is_an_analysis():
    assert not changes_since_0_2(RECORDED_0_2["own method"], program_0_2.own_method())


def test_pickled_analyses_open_and_work():
    analyses = pickle.loads((REFERENCE / "release-0.2" / "analyses.pickle").read_bytes())
    assert analyses == program_0_2.analyses_to_pickle()
    assert sw.power(program.aep(), analysis=analyses[0]).power == approx(
        RECORDED_0_2["verbs"]["simulate_power"]["predicted"]
    )
