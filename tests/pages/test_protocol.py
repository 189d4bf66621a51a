import base64
import dataclasses
import html
import io
import re
import shlex
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from cases import AEP_FLAGS, aep

import swjax as sw
from swjax.cli import main
from swjax.pages.contents import contents_of, sensitivity_tables
from swjax.pages.paragraph import paragraphs
from swjax.runtime import batches

pytestmark = pytest.mark.usefixtures("scratch_folder")


def saved(name="plan.html"):
    return Path(name).read_text(encoding="utf-8")


def reproduction(page):
    return html.unescape(re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1])


def test_the_statement_has_the_papers_example():
    text = sw.protocol(aep(size=5), power=0.8).text
    for phrase in (
        "stepped wedge cluster randomised trial with 15 clusters and 4 periods",
        "3 sequences of 5 clusters each",
        "closed cohort of 22 people, which is 330 people in total",
        "standard deviation of 1.",
        "difference in means of 0.325",
        "proportional decay: the within-period intracluster correlation is 0.03",
        "next is 0.2",
        "t test at the 5% level",
        "Kauermann-Carroll bias-corrected sandwich standard error, and 13 degrees of freedom",
        "predicted power is 80.5%",
        "target of 80%",
        f"swjax {sw.__version__}",
        "Statistics in Medicine 39(4)",
    ):
        assert phrase in text


def statement(trial, **fields):
    """Without the power, which would change whether or not the assumption is stated."""
    return sw.protocol(trial, analysis=sw.Analysis(**fields)).text.partition("Under these assumptions")[0]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_every_field_of_the_analysis_is_stated():
    changes = {
        "working": "independence",
        "method": "qls",
        "nonnegative": True,
        "fixed": {"rho": 0.2},
        "variance": "bc2",
        "test": "z",
        "dof": 7,
        "alpha": 0.01,
        "alternative": "greater",
        "margin": 0.1,
        "estimand": "average",
        "trend": "linear",
    }
    further = {"permutations": (99, {"test": "randomisation"}), "pool_after": (2, {"estimand": "average"})}
    further["random"] = ["cluster", "treatment"], {"method": "reml"}
    further["curve"] = sw.Spline(1), {"estimand": "average"}
    assert {*changes, *further, "contrast"} == {field.name for field in dataclasses.fields(sw.Analysis)}
    for name, (value, base) in ({name: (value, {}) for name, value in changes.items()} | further).items():
        assert statement(aep(), **base, **{name: value}) != statement(aep(), **base), name
    first = aep().design.schedule
    design = sw.Design({"a": first, "b": first * (np.arange(15) % 2)[:, None]}, 22)
    two = sw.Trial(design, aep().correlation, sw.Continuous({"a": 0.3, "b": 0.3}))
    assert statement(two, contrast="b") != statement(two)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize(
    ("trial", "phrases"),
    [
        (
            sw.Trial(sw.parallel([4, 5], size=30, baseline=1), sw.Exchangeable(0.02), sw.Binary.from_means(0.2, 0.5)),
            [
                "parallel cluster",
                "4 and 5 clusters",
                "new sample of 30",
                "540 people",
                "0.2 to 0.5",
                "an odds ratio of 4,",
            ],
        ),
        (
            sw.Trial(sw.crossover(4, size=9, size_cv=0.4), sw.Independence(), sw.Count(1, 2, "identity", 1.5)),
            ["crossover", "variation of 0.4", "mean of 2", "1.5 times", "in means of 1.", "independent"],
        ),
        (
            sw.Trial(
                sw.stepped_wedge([5, 5, 5], size=22, dropout=0.05),
                aep().correlation,
                sw.Continuous(0.325, ramp=(0.5, 1), effect_sd=0.1),
            ),
            [
                "analysis tends to",
                "5% of the remaining",
                "0.5 and 1 times",
                "between clusters with a standard deviation of 0.1",
            ],
        ),
    ],
)
def test_other_trials(trial, phrases):
    text = sw.protocol(trial).text
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_the_page_is_whole_and_its_program_makes_it_again():
    title = "<script>alert(1)</script> & Łódź"
    sw.protocol(aep(), power=0.8, attrition=0.1, replicates=2000, seed=1, title=title).save("first.html")
    page = saved("first.html")
    assert html.unescape(re.search("<h1>([^<]*)</h1>", page)[1]) == title
    assert not re.search(r"<script|<link|https?:", page)
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert [ElementTree.fromstring(base64.b64decode(each)).tag[-3:] for each in pictures] == ["svg"] * 3
    assert "closed cohort of 25 people" in page
    assert "The power is for 15 clusters with 330 people" in page
    for trial, rate in ((aep(), "power"), (aep(effect=0), "type I error")):
        assert f"the {rate} was {sw.simulate_power(trial, replicates=2000, seed=1).power:.1%}" in page
    exec(reproduction(page), {})
    assert saved() == page


def test_the_table_of_sensitivity_keeps_the_cluster_autocorrelation(by_formula):
    def trial(icc, cac):
        return sw.Trial(aep().design, sw.NestedExchangeable.from_icc(icc, cac), aep().outcome)

    ((_, (heading, *rows)),) = sensitivity_tables(sw.protocol(trial(0.04, 0.75))._contents)
    assert heading == ["ICC", "0.2", "0.5", "0.75 (assumed)", "0.8", "0.95"]
    assert rows[3] == ["0.08", *(f"{sw.power(trial(0.08, cac)).power:.1%}" for cac in (0.2, 0.5, 0.75, 0.8, 0.95))]


@pytest.mark.parametrize(
    ("line", "phrases"),
    [
        (
            "power --schedule '<i>.csv' --size 22 --tau 0.03 --rho 0.2 --effect 0.325 --range rho=0,1",
            ["least power over the autocorrelation", "80.1%", "&lt;b&gt;1"],
        ),
        (
            "power --steps 2,2,2,2 --size 400,20,20,20,20,20,20,400 --correlation exchangeable --tau 0.02 --effect 0.3 "
            "--sensitivity --paper",
            ["Caution: With such unequal sizes", "--small-sample"],
        ),
        (f"size {AEP_FLAGS} --solve-for clusters --power 0.9", ["with 21 clusters", "target of 90%"]),
        (f"simulate {AEP_FLAGS} --replicates 2000", ["trials, the power was", "effect, the type I error was"]),
    ],
)
def test_the_commands_write_it(line, phrases):
    rows = [f"<b>{number},{','.join(map(str, row))}" for number, row in enumerate(aep().design.schedule, 1)]
    Path("<i>.csv").write_text("\n".join(["site,P1,P2,P3,P4", *rows]))
    arguments = [*shlex.split(line), "--report", "plan.html"]
    assert main(arguments) == 0
    assert [phrase for phrase in phrases if phrase not in saved()] == []
    assert not re.search("<[ib]>", saved())
    assert shlex.split(reproduction(saved()).replace("\\\n", "")) == ["swjax", *arguments]


@pytest.mark.parametrize(("options", "message"), [({"attrition": 0.1}, "power=0.8"), ({"seed": 1}, "replicates=")])
def test_an_option_is_never_ignored(options, message):
    with pytest.raises(sw.SwjaxError, match=message):
        sw.protocol(aep(), **options)


def page_of(line):
    assert main([*shlex.split(line), "--report", "plan.html"]) == 0
    return html.unescape(saved())


@pytest.mark.long
@pytest.mark.parametrize("unfitted", [{"individual_rho": 0.2}, {"effect_sd": 0.15}])
def test_the_power_is_that_of_the_analysis_that_the_page_states(unfitted, capsys):
    correlation = sw.ProportionalDecay(0.05, 0.9, individual_rho=unfitted.get("individual_rho"))
    trial = sw.Trial(aep().design, correlation, sw.Continuous(0.3, effect_sd=unfitted.get("effect_sd", 0)))
    fitted = f"{sw.power(trial, working='proportional_decay').power:.1%}"
    assumed = f"{sw.power(trial, working='known').power:.1%}"
    if "individual_rho" in unfitted:
        assert (assumed, fitted) == ("83.0%", "72.6%")
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in unfitted.items())
    page = page_of(f"power --steps 5,5,5 --size 22 --tau 0.05 --rho 0.9 --effect 0.3 {flags}")
    for text in (page, sw.protocol(trial).text):
        assert f"the predicted power is {fitted}" in text and "working correlation will be proportional decay" in text
    assert capsys.readouterr().out.startswith(f"Power {fitted}")


@pytest.mark.long
def test_an_open_cohort_is_planned_as_it_is_fitted():
    trial = aep(churn=0.5, rho=0.8, effect=0.2)
    fitted = f"{sw.simulate_power(trial, replicates=64).predicted:.1%}"
    assert f"{sw.power(trial).power:.1%}" == fitted != f"{sw.power(trial, working='known').power:.1%}"
    assert f"the predicted power is {fitted}" in sw.protocol(trial).text


def test_the_allowance_for_lost_clusters():
    page = page_of(
        "size --steps 5,5,5 --size 15 --tau 0.03 --rho 0.2 --effect 0.325 --solve-for clusters --attrition 0.15"
    )
    assert "trial with 27 clusters" in page and "The power is for 21 clusters" in page
    assert "15% of the clusters, 25 are needed, and 27 keep the balance" in page
    assert "I - 2 degrees of freedom (the number of clusters minus 2)" in page


def test_the_effect_to_be_detected_is_the_estimand():
    trial = sw.Trial(sw.stepped_wedge([3] * 4, size=9), sw.Exchangeable(0.05), sw.Continuous(0.4, ramp=(0.3, 0.7, 1)))
    text = sw.protocol(trial, analysis=sw.Analysis(estimand="average")).text
    assert "estimand to be detected is a difference in means of 0.3." in text
    assert "The full effect is a difference in means of 0.4." in text


@pytest.mark.long
def test_a_mixed_model_is_stated_by_its_random_effects():
    text = sw.protocol(aep(), analysis=sw.Analysis(method="reml", working="block_exchangeable")).text
    assert "random effects for the cluster, the cluster-period and the person" in text
    assert "working correlation" not in text


def test_the_title_from_the_command_line(capsys):
    assert "<h1>Exercise & dialysis</h1>" in page_of(f"power {AEP_FLAGS} --title 'Exercise & dialysis'")
    assert main(["power", *AEP_FLAGS.split(), "--title", "Lost"]) == 2
    assert "needs --report" in capsys.readouterr().err


def test_a_slow_page_shows_progress_on_a_terminal(monkeypatch):
    page, terminal = sw.protocol(aep()), io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(batches, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", terminal)
    page.save("plan.html")
    assert "drawing [00:" in terminal.getvalue()


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.long
def test_a_page_with_a_simulation_does_not_ask_for_one():
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2], size=10), sw.Exchangeable(0.05), sw.Count(0.9, 0.1))
    alone, checked = (sw.protocol(trial, simulate=False, replicates=each).text for each in (None, 200))
    assert "Simulate the trial to check it" in alone and "Its variance equals its mean." in alone
    assert "Simulate the trial" not in checked and "Rely on the simulated power." in checked


@pytest.mark.usefixtures("by_formula")
@pytest.mark.long
def test_a_page_over_a_range_states_the_best_guess_and_the_worst_case():
    trial = sw.Trial(sw.stepped_wedge([5, 5, 5], size=50), sw.Exchangeable(0.02), sw.Continuous(0.2))
    sized = sw.sample_size(trial, tau=(0.001, 0.3), effect=(0.2, 0.3))
    contents = contents_of(sized, solved_for="size", null=None)
    text, worst = " ".join(paragraphs(contents)), sized.analysed.trial.correlation.tau
    assert 0.001 < worst < 0.3 and f"{worst:.4g}" not in text
    assert "The best guess is that the within-period intracluster correlation is 0.02." in text
    assert f"It is reached when the within-period intracluster correlation is about {worst:.2g}." in text
    rows = dict(next(sensitivity_tables(contents))[1])
    assert rows["0.02 (best guess)"] == f"{sw.power(sized.trial).power:.1%}"
    assert rows[f"{worst:.4g} (least favourable)"] == f"{sized.power:.1%}" and {"0.001", "0.3"} <= rows.keys()
