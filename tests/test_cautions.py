"""A caution reaches the warning, the result, the report, the JSON and the page, in the spelling of whoever asked."""

import html
import json
import pickle
import re
import warnings

import numpy as np
import pytest
from cases import PAPER, aep, sample

import swjax as sw
from swjax.cli import main
from swjax.messages.errors import Caution, noting, warn

LONE = sw.Trial(sw.stepped_wedge([1, 5], size=20), aep().correlation, sw.Continuous(0.5))
LONE_FLAGS = "--steps 1,5 --size 20 --tau 0.03 --rho 0.2 --effect 0.5"
VERBS = {
    sw.power: {},
    sw.sample_size: {"power": 0.3},
    sw.worst_case: {"rho": (0.1, 0.5)},
    sw.sensitivity: {},
    sw.assurance: {"rho": (0.1, 0.5)},
    sw.simulate_power: {},
    sw.simulate_sample_size: {"power": 0.3, "replicates": 1000},
}


def with_warnings(verb, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always", category=sw.SwjaxWarning) as caught:
        return verb(*arguments, **options), [str(each.message) for each in caught]


@pytest.mark.parametrize("verb", VERBS, ids=lambda verb: verb.__name__)
def test_a_result_holds_what_its_call_warned_of(verb):
    result, raised = with_warnings(verb, LONE, analysis=PAPER, **VERBS[verb])
    assert "Cluster 1 has leverage 1" in raised[0] and "variance='mb'" in result.warnings[0].remedy
    assert list(result.warnings) == result.to_dict()["warnings"] == raised
    assert all(text in result.summary() for text in raised)


@pytest.mark.long
def test_a_fit_holds_the_warnings_of_its_reading_too():
    data = sample("balanced")
    data.loc[3, "y"] = np.nan
    fit, raised = with_warnings(sw.fit, data)
    assert "Dropped 1 of" in raised[0] and list(fit.warnings) == fit.to_dict()["warnings"] == raised
    assert raised[0] in fit.summary(jackknife=False) and fit.using(test="z").warnings == fit.warnings
    table, raised = with_warnings(sw.compare_structures, data, ["proportional_decay", "independence"])
    assert raised == table.attrs["warnings"] == list(fit.warnings)


def test_tables_and_the_page_hold_them(tmp_path):
    table, raised = with_warnings(sw.sweep, [aep(), LONE], analysis=PAPER, replicates=1000, seed=1)
    assert table["warnings"][0] == "" and table["warnings"][1].startswith("Cluster 1 has leverage 1")
    assert table.attrs["warnings"] == raised and raised[0].startswith("Scenario 2: Cluster 1")
    grid, raised = with_warnings(sw.power_grid, LONE, analysis=PAPER, rho=[0.1, 0.5])
    assert grid.attrs["warnings"] == raised != []
    page, raised = with_warnings(sw.protocol, LONE, analysis=PAPER, replicates=1000)
    page.save(tmp_path / "plan.html")
    assert list(page.warnings) == raised and len(set(raised)) == len(raised) > 1
    assert all(text in html.unescape((tmp_path / "plan.html").read_text()) for text in raised)


@pytest.mark.parametrize("command", ["power", "size --power 0.3", "simulate"])
def test_the_command_line_spells_them_as_flags(command, tmp_path, capsys):
    """The warning about the z test comes before any verb is called."""
    arguments, page = f"{command} {LONE_FLAGS} --test z --dof 5".split(), tmp_path / "plan.html"
    assert main([*arguments, "--json"]) == 0
    out, err = capsys.readouterr()
    raised = re.findall("^swjax: warning: (.*)$", err, re.M)
    assert json.loads(out)["warnings"] == raised and "--dof" in raised[0] and "--variance mb" in raised[1]
    assert main([*arguments, "--report", str(page)]) == 0
    report = capsys.readouterr().out
    assert all(text in report and text in html.unescape(page.read_text()) for text in raised)
    assert "variance=" not in page.read_text()


def test_the_json_of_a_table_has_them_in_its_rows(tmp_path, capsys):
    (tmp_path / "rows.csv").write_text(
        "tau,rho,steps,size,effect,colour\n0.03,0.2,5 5 5,22,0,red\n0.03,0.2,1 5,20,0,red\n"
    )
    assert main(["sweep", str(tmp_path / "rows.csv"), "--replicates", "1000", "--paper", "--json"]) == 0
    plain, lone = (row["warnings"] for row in json.loads(capsys.readouterr().out))
    assert "'colour'" in plain and plain in lone and "--variance mb" in lone and "leverage" not in plain


def test_a_quiet_block_keeps_its_cautions_to_itself():
    caution = Caution("It is odd.", "Use x=.")
    with noting() as outer, noting(quiet=True) as inner:
        warn(caution, caution)
    assert not outer and list(inner) == ["It is odd. Use x=."]
    assert pickle.loads(pickle.dumps(caution)).remedy == "Use x=."


def test_a_warning_points_at_the_callers_line():
    data = sw.simulate(aep(), seed=1)
    data.loc[0, "y"] = None
    with pytest.warns(sw.SwjaxWarning, match="Dropped 1 of") as caught:
        sw.fit(data)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("options", [{"working": "independence"}, {"method": "laplace", "random": ["cluster"]}])
def test_a_narrow_interval_names_the_overdispersion(options):
    trial = sw.Trial(sw.stepped_wedge([5, 5, 5], size=60), sw.Independence(), sw.Count(0.2, 3, dispersion=3.3))
    analysis = sw.Analysis(variance="mb", test="z", **options)
    with pytest.warns(sw.SwjaxWarning, match=r"overdispersed: they vary 3\.[234] times"):
        sw.fit(sw.simulate(trial, seed=1), family="poisson", analysis=analysis)
