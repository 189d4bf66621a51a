"""Every example, and every code block of the README and the manual, is run."""

import doctest
import re
import runpy
import shlex
import subprocess
import sys
from itertools import zip_longest
from types import SimpleNamespace

import pytest
from cases import ROOT
from distributed import LocalCluster
from sybil import Sybil
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser

from swjax.cli import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.usefixtures("scratch_folder")


class LoopbackForSlurm(LocalCluster):
    """There is no SLURM here, so one local worker stands in for its jobs."""

    def __init__(self, **_):
        super().__init__(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")

    def scale(self, n=None, jobs=None):
        return None if jobs else super().scale(n)


def run_commands(block):
    for line in block.parsed.replace("\\\n", "").splitlines():
        # The README's installing commands run whole in .ci/run; here, the last step of the main one does.
        program, *arguments = shlex.split(line.split(" && ")[-1])
        if program.endswith("swjax"):
            assert main(arguments) == 0
        elif program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
        else:
            assert program.endswith("pytest")


def matches(shown, printed):
    return doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)


@pytest.mark.in_ci
@pytest.mark.mostly_long(quick=1)
@pytest.mark.optimised
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_is_shown(page, capfd, monkeypatch):
    """A `text` block must follow each block that prints. In it, three dots stand for anything."""
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=LoopbackForSlurm))
    wrong = []

    def compare(block):
        if not matches(block.parsed, printed := capfd.readouterr().out):
            wrong.append(f"Line {block.line} should show:\n{printed}")

    parsers = [PythonCodeBlockParser(), CodeBlockParser("sh", run_commands), CodeBlockParser("text", compare)]
    blocks = list(Sybil(parsers).parse(page))
    assert 2 * len(blocks) == page.read_text(encoding="utf-8").count("```"), "Use only python, sh and text blocks."
    for block, following in zip_longest(blocks, blocks[1:]):
        block.evaluate()
        shown = following is not None and following.region.lexemes["arguments"] == "text"
        if not shown and (printed := capfd.readouterr().out):
            wrong.append(f"The block at line {block.line} needs a text block that shows:\n{printed}")
    if wrong:
        pytest.fail("\n".join(wrong), pytrace=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


EXPECTED = {
    "aep": ["N = 21: power 79.4%", "65.8%, at rho = 0.127"],
    "building_effect": ["36 clusters of size 20 give power 83.0%", "the estimate tends to -0.025, with power 5.4%"],
    "core_trial": ["N = 9: power 81.3%"],
    "methods_paper": ["0.25      MAQLS, right", "Fits that failed: 0"],
    "research_code": ["Sum over all treated outcomes: 1.000000"],
    "three_estimands": ["1  completers         0.44          0.0      0.96"],
    "times_to_event": ["-0.4         -0.4       0.16"],
    "reproduce_paper": ["Fits that failed, in percent: 0.00"],  # It exits with an error if a table disagrees.
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    for line in EXPECTED[example.stem]:
        assert line in printed
