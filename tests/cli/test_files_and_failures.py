"""Nothing is lost, and nothing fails silently or with a traceback."""

import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from cases import AEP_FLAGS, aep

import swjax as sw

SCHEDULE = "0,1,1\n0,1,1\n0,0,1\n0,0,1\n"
SCHEDULED = "--schedule in.csv --size 22 --tau 0.03 --rho 0.2 --effect 0.325"


@pytest.mark.parametrize(
    "line",
    [
        f"simulate {SCHEDULED} --data in.csv",
        f"simulate {SCHEDULED} --save-data ./folder/../in.csv",
        f"simulate {SCHEDULED} --estimates symbolic.csv",
        f"simulate {SCHEDULED} --estimates hard.csv",
        f"simulate {SCHEDULED} --checkpoint in.csv",
        f"simulate {AEP_FLAGS} --data new.csv --estimates folder/../new.csv",
        f"simulate {AEP_FLAGS} --checkpoint new.html --report new.html",
        f"power {SCHEDULED} --plot symbolic.png",
        "size --steps 2,2 --sizes in.csv --tau 0.03 --rho 0.2 --effect 1 --report hard.html",
        "sweep in.csv --output hard.csv",
        "sweep in.csv --plot symbolic.png",
        "fit in.csv --plot symbolic.png",
    ],
)
def test_a_clash_of_files_is_refused(command, line):
    Path("in.csv").write_text(SCHEDULE)
    Path("folder").mkdir()
    for name in ("symbolic.csv", "symbolic.png"):
        os.symlink("in.csv", name)
    for name in ("hard.csv", "hard.html"):
        os.link("in.csv", name)
    before = sorted(os.listdir())
    ended = command(line)
    assert (ended.code, ended.out) == (2, "")
    assert "must be different files" in ended.err
    assert sorted(os.listdir()) == before
    assert {Path(name).read_text() for name in before if name != "folder"} == {SCHEDULE}


def test_saved_data_move_another_file_aside(command):
    Path("trial.csv").write_text("real data")
    line = f"simulate {AEP_FLAGS} --replicates 2000 --save-data trial.csv"
    assert "moved to trial.backup-1.csv" in command(line).err
    assert command(line).err == ""  # The same data again lose nothing.
    assert "moved to trial.backup-2.csv" in command(f"{line} --seed 1").err
    assert Path("trial.backup-1.csv").read_text() == "real data"
    for name, seed in (("trial.backup-2.csv", 0), ("trial.csv", 1)):
        assert pd.read_csv(name)["y"].to_numpy() == pytest.approx(sw.simulate(aep(), seed=seed)["y"].to_numpy())


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_leaves_the_old_file_as_it_was(command, monkeypatch):
    Path("trial.csv").write_text("real data")
    monkeypatch.setattr(os, "fsync", no_space)
    ended = command(f"simulate {AEP_FLAGS} --data trial.csv")
    assert ended == (2, "", "swjax: error: Cannot write trial.csv: No space left on device.\n")
    assert os.listdir() == ["trial.csv"]
    assert Path("trial.csv").read_text() == "real data"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_behind_stdout_is_one_line():
    with open("/dev/full", "w") as full:
        arguments = [sys.executable, "-m", "swjax", "power", *AEP_FLAGS.split()]
        ended = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr) == (2, "swjax: error: Cannot write the output: No space left on device.\n")


def test_labels_that_the_console_cannot_show_are_explained(command, monkeypatch):
    Path("in.csv").write_text("site,P1,P2\nŁódź,0,1\nKöln,0,0\nBern,0,1\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    ended = command(f"power {SCHEDULED} --paper")
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert ended.code == 0
    assert "Köln" in printed
    assert "\\u0141ód\\u017a" in printed
    assert ended.err.count("PYTHONIOENCODING") == 1


BUSY = """
import hashlib, signal, sys, threading
from swjax.cli import commands, main

def busy():  # Like a compilation, this never returns to the interpreter.
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

def run(*_):
    worker = threading.Thread(target=busy)
    worker.start()
    print("started", flush=True)
    {wait}

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.
commands.run = run
sys.exit(main())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("wait", ["worker.join()", "busy()"])
def test_ctrl_c_does_not_wait_for_compiled_code(wait):
    with subprocess.Popen(
        [sys.executable, "-c", BUSY.format(wait=wait), "power"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as child:
        try:
            assert child.stdout.readline() == "started\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60) == ("", "swjax: interrupted\n")
            assert child.returncode == 130
        finally:
            child.kill()
