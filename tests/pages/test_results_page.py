"""The page for the paper."""

import re
from pathlib import Path

import numpy as np
import pytest

import swjax as sw
from swjax.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")]

LABELS = ["<script>alert(1)</script>", "$x^$", "=1+1", *"DEFGHI"]


@pytest.fixture
def data():
    drawn = sw.randomise(
        sw.stepped_wedge([3] * 3, size=25), {"cluster": LABELS, "beds": range(9)}, seed=1, balance="beds"
    )
    rows = sw.simulate(sw.Trial(drawn.design, sw.NestedExchangeable(0.05, 0.03), sw.Binary(0.5, 0.3)), seed=1)
    rows = rows.assign(cluster=np.array(LABELS)[rows["cluster"] - 1], age=rows.index % 50 + 20)
    return rows.assign(sex=np.where(rows.index // 4 % 2, "<b>f", "$m$")).drop(columns="individual"), drawn


def cells(html):
    return [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in html.split("<tr>")]


@pytest.mark.in_ci
def test_the_page_has_the_fits_numbers_and_keeps_labels_as_text(data, tmp_path, monkeypatch):
    (rows, drawn), _ = data, monkeypatch.chdir(tmp_path)
    fit = sw.fit(rows, family="binomial", covariates=["age", "sex"], randomisation=drawn)
    page = sw.results_page(fit, subgroups="sex", title="<i>A trial</i>")
    page.save("first.html")
    html, treated = Path("first.html").read_text(), rows[rows["treatment"] == 1]
    assert not re.search("<script|<b>|<i>|could not", html) and html.count("<img") == 3
    difference, icc = fit.effects().loc["difference"], fit.iccs().loc["icc"]
    assert (
        f"The risk difference was {difference['estimate']:.4g} (95% interval {difference['lower']:.4g} to" in page.text
    )
    assert "allocations that best balance beds" in page.text and "adjusted for age and sex" in page.text
    by_label = {row[0]: row[1:] for row in cells(html) if row}
    assert by_label["age, mean (SD)"][1] == f"{treated['age'].mean():.4g} ({treated['age'].std():.4g})"
    assert by_label["events, n (%)"][1] == f"{treated['y'].sum()} ({treated['y'].mean():.1%})"
    assert by_label["=1+1"] == ["25" + "*" * int(x) for x in drawn.design.schedule[2]]
    assert by_label["intracluster correlation within a period"][0] == f"{icc['estimate']:.4g}"
    drawn.save("randomisation.json")
    exec(page._reproduction, {"data": rows})
    assert Path("results.html").read_text() == html


def test_the_command_writes_the_page_and_the_forest_plot(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data[0].to_csv("rows.csv", index=False)
    command = (
        "fit rows.csv --family binomial --method laplace --subgroups sex --report a.html --plot b.png --figure forest"
    )
    assert main(command.split()) == 0 and "Test of interaction" in capsys.readouterr().out
    html = Path("a.html").read_text()
    assert "latent scale" in html and "odds ratio within a cluster" in html and Path("b.png").stat().st_size
