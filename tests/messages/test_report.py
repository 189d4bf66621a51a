from xml.etree import ElementTree

from cases import aep

import swjax as sw
from swjax.messages.report import Block, as_html, labelled, table


def tables(html):
    found = ElementTree.fromstring(f"<div>{html}</div>").iter("table")
    return [[[cell.text or "" for cell in row] for row in each] for each in found]


def test_a_report_becomes_the_tables_that_made_it():
    labels = [["rows", "10 read;  none dropped"], ["site label", "<b>A & B</b>"]]
    numbers = [["", "true", "mean"], ["effect", "0.3", "0.3012"], ["period <i>", "", "-12.5 (0.1)"]]
    html = as_html(blocks=[labelled("Title", labels), Block("Warning: 1 < 2"), table("Estimates", numbers)])
    assert tables(html) == [labels, numbers]
    assert "<p>Warning: 1 &lt; 2</p>" in html


def test_a_result_is_a_table_in_a_notebook():
    html = sw.power(aep())._repr_html_()
    assert "Power 80.5%" in html
    assert ["correlation", "proportional decay, tau = 0.03, rho = 0.2"] in tables(html)[0]
