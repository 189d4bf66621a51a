"""What the manual of each release shows keeps working. Today's code may add to what was recorded, but not change it."""

import json
from dataclasses import replace

import pytest
from cases import REFERENCE
from pytest import approx
from release import names, program_0_1, program_0_2, program_0_3
from scipy import stats

import swjax as sw

# The fixture stands for the upgrade step `simulate=False`.
pytestmark = [
    pytest.mark.in_ci,
    pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning"),
    pytest.mark.usefixtures("by_formula"),
]

PROGRAMS = {"0.1": program_0_1, "0.2": program_0_2, "0.3": program_0_3}


def stored(release, name):
    return json.loads((REFERENCE / f"release-{release}" / f"{name}.json").read_text())


RECORDED = {release: stored(release, "recorded") for release in PROGRAMS}


def differences(then, now, path=""):
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key == "variance" and "variance_name" in now and isinstance(value, str):  # See the changelog.
                key = "variance_name"
            if key not in now:
                yield f"{path}/{key} is gone"
            elif key != "warnings":  # Their words may be improved.
                yield from differences(value, now[key], f"{path}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{path}/{index}")
    elif now != (approx(then, rel=1e-5, abs=1e-8, nan_ok=True) if isinstance(then, float) else then):
        yield f"{path} was {then!r:.80}, and is {now!r:.80}"


def changes(then, now):
    """Where `now` lacks or contradicts something in `then`."""
    return list(differences(then, program_0_1.plain(now)))


def test_the_comparison_notices_a_break():
    assert changes({"a": [1.0], "b": 2}, {"a": [1.001], "c": 2}) == ["/a/0 was 1.0, and is 1.001", "/b is gone"]


@pytest.fixture(scope="module")
def results():
    return {release: program.results() for release, program in PROGRAMS.items()}


@pytest.mark.parametrize("release", PROGRAMS)
def test_every_name_keyword_and_flag_that_the_manual_shows(release, results):
    today = {*names.flags(), *(name for found in results.values() for name in names.offered(found))}
    assert [name for name in stored(release, "shown") if name not in today] == []


def check_simulated_size(then, now):
    """The release counted rejections, and the search now averages their chances. The trials are the same."""
    assert now.keys() >= then.keys() and now["tried"][0].keys() >= then["tried"][0].keys()
    counted = sw.simulate_power(program_0_1.aep().replace(size=then["size"]), replicates=2000).to_dict()
    assert not changes({name: then[name] for name in counted.keys() & then.keys()}, counted)
    assert abs(now["size"] - then["size"]) <= 1 and now["mc_error"] < then["mc_error"]
    assert now["type_one_error"] == approx(then["type_one_error"], abs=3 * then["type_one_mc_error"])


def test_the_verbs_of_0_1(results):
    then, now = dict(RECORDED["0.1"]["verbs"]), program_0_1.verb_answers(results["0.1"])
    check_simulated_size(then.pop("simulate_sample_size"), now["simulate_sample_size"])
    assert not changes(then, now)


@pytest.mark.long
def test_the_verbs_of_0_2(results):
    now = program_0_2.verb_answers(results["0.2"])
    # The changelog's upgrade steps, for a biased standard error and for a varying effect.
    for name, working in {"model-based GEE": None, "varying effect": "known"}.items():
        trial, analysis = program_0_2.planned()[name]
        upgraded = sw.power(trial, analysis=replace(analysis, variance="bc1"), working=working)
        now[name] |= {key: getattr(upgraded, key) for key in ("power", "standard_error")}
    now["varying effect"]["working"] = None
    assert not changes(RECORDED["0.2"]["verbs"], now)


@pytest.mark.long
def test_the_verbs_of_0_3(results):
    assert not changes(RECORDED["0.3"]["planning"], program_0_3.planning_answers())
    assert not changes(RECORDED["0.3"]["fits"], program_0_3.fit_answers())
    assert not changes(RECORDED["0.3"]["research"], program_0_3.research_answers(results["0.3"]))


@pytest.mark.parametrize("release", ["0.1", pytest.param("0.2", marks=pytest.mark.long)])
def test_the_core(release):
    """The records also hold fields that no manual showed. The programs ask only for the others."""
    recorded, now = RECORDED[release]["core"], PROGRAMS[release].core_answers()
    then = {
        name: {field: recorded[name][field] for field in found} if name.startswith("fit_") else recorded[name]
        for name, found in now.items()
    }
    assert not changes(then, now)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.long] * (release != "0.1"))
        for release, program in PROGRAMS.items()
        for name in program.COMMANDS
    ],
)
def test_json_of_the_commands(release, name):
    then, now = RECORDED[release]["commands"][name], PROGRAMS[release].command_answer(name)
    if name == "simulate" and now["variance"] == "bc2":  # These two are the upgrade steps of the changelog.
        now["predicted"] = sw.power(
            program_0_1.aep(), analysis=sw.Analysis(method=now["method"], variance="bc1")
        ).formula
    has_intervals = "correlation_intervals" in then and then["correlation_intervals"]
    for row in now["correlation_intervals"].values() if has_intervals else ():
        half = stats.t.isf(0.025, row["refits"] - 1) * row["standard_error"]
        row |= {"lower": row["estimate"] - half, "upper": row["estimate"] + half}
    if name == "simulated size":
        check_simulated_size(then, now)
    else:
        assert not changes(then, now)


def test_the_general_engine_agrees_within_monte_carlo_error():
    """Outside the tuned path, a seed may give other trials from the same distribution."""
    then, now = RECORDED["0.1"]["binary"], program_0_1.binary_power()
    assert now.to_dict().keys() >= then.keys()
    assert now.predicted == approx(then["predicted"])
    assert now.power == approx(then["power"], abs=3.5 * 2**0.5 * then["mc_error"])
    for name, mean in then["mean"].items():
        assert now.mean[name] == approx(mean, abs=3.5 * then["sd"][name] * (2 / now.replicates) ** 0.5)
