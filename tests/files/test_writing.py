import errno
import os
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax.cli import commands, main
from swjax.files.writing import atomic_file, check_destination, write_finished_table, write_table

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions and links")

TABLE = pd.DataFrame({"label": ["a", "b"], "power": [0.8, 0.05]})


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for name in ("work", "home", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))


@pytest.fixture
def old():
    Path("old.csv").write_text("old")
    return Path("old.csv")


def mode(path):
    return os.stat(path).st_mode & 0o777


@pytest.mark.parametrize("before", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_permissions_even_as_a_draft(old, before):
    old.chmod(before)
    os.utime(old, (0, 0))
    with atomic_file(old) as file:
        assert mode(file.name) == before
        file.write(b"new")
    assert (mode(old), old.read_text()) == (before, "new")
    assert old.stat().st_mtime > 0


def test_a_new_file_has_the_usual_permissions(old):
    write_table(TABLE, "new.csv")
    assert mode("new.csv") == mode(old)


def test_a_file_keeps_its_owners_or_else_no_other_group_gains_it(old, monkeypatch):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(old, 12345, 54321)
    old.chmod(0o640)
    write_table(TABLE, old)
    assert (old.stat().st_uid, old.stat().st_gid, mode(old)) == (12345, 54321, 0o640)
    monkeypatch.delattr(os, "chown")
    write_table(TABLE, old)
    assert mode(old) == 0o600


@pytest.mark.parametrize("keep_old", [False, True])
def test_a_link_stays_a_link(tmp_path, keep_old):
    target = tmp_path / "home" / "target.csv"
    os.symlink("../home/target.csv", "link.csv")
    write_table(TABLE[:1], "link.csv")
    target.chmod(0o600)
    if keep_old:
        with pytest.warns(sw.SwjaxWarning, match="moved to .*home/target.backup-1.csv"):
            write_table(TABLE, "link.csv", keep_old=True)
    else:
        write_table(TABLE, "link.csv")
    assert (os.listdir(), os.readlink("link.csv"), mode(target)) == (["link.csv"], "../home/target.csv", 0o600)
    assert_frame_equal(pd.read_csv(target), TABLE)


@pytest.mark.parametrize("target", ["missing/table.csv", "link.csv", "pipe", "."])
def test_a_link_to_what_cannot_be_a_file_is_refused_before_the_run_and_after(target):
    os.mkfifo("pipe")
    os.symlink(target, "link.csv")
    with pytest.raises(sw.SwjaxError, match="must be a file in a directory that exists"):
        check_destination("link.csv")
    with pytest.raises(sw.SwjaxError, match=r"^Cannot write link\.csv"), atomic_file(Path("link.csv")):
        pass
    assert (os.readlink("link.csv"), Path("pipe").is_fifo()) == (target, True)


def fill(monkeypatch, *full):
    """Makes these folders full."""
    replace = Path.replace

    def replace_if_there_is_room(draft, target):
        if draft.resolve().parent.name in full:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", replace_if_there_is_room)


def test_a_finished_table_goes_where_it_was_asked_for():
    write_finished_table(TABLE, "table.csv")
    assert os.listdir() == ["table.csv"]
    assert_frame_equal(pd.read_csv("table.csv"), TABLE)


@pytest.mark.parametrize(
    ("destination", "full", "refuge"),
    [("gone/table.csv", [], "work"), ("table.csv", ["work"], "home"), ("table.csv", ["work", "home"], "temporary")],
)
def test_a_finished_table_is_saved_elsewhere(tmp_path, monkeypatch, destination, full, refuge):
    fill(monkeypatch, *full)
    with pytest.warns(sw.SwjaxWarning, match=f"^Cannot write {destination}: ") as caught:
        write_finished_table(TABLE, destination)
    (saved,) = tmp_path.glob("*/*")
    assert (saved.parent.name, mode(saved)) == (refuge, 0o600)
    assert f"saved as {saved} instead" in str(caught[0].message)
    assert_frame_equal(pd.read_csv(saved), TABLE)


def test_a_table_that_parquet_refuses_is_saved_as_text():
    pytest.importorskip("pyarrow")
    with pytest.warns(sw.SwjaxWarning, match=r"^Cannot write table\.parquet: .* saved as"):
        write_finished_table(TABLE.assign(label=[1, "b"]), "table.parquet")
    (saved,) = os.listdir()
    assert pd.read_csv(saved)["label"].tolist() == ["1", "b"]


def test_with_no_room_anywhere_the_caller_goes_on(tmp_path, monkeypatch):
    fill(monkeypatch, "work", "home", "temporary")
    with pytest.warns(sw.SwjaxWarning, match="No space left on device. No other folder could take the table"):
        write_finished_table(TABLE, "table.csv")
    assert not list(tmp_path.glob("*/*"))


def test_the_command_line_finishes_its_work_and_then_fails(monkeypatch, capsys):
    def run(given, console):
        write_finished_table(TABLE, "gone/table.csv")
        console.write(f"{len(given['unwritten'])} unwritten")

    monkeypatch.setattr(commands, "run", run)
    assert main(["sweep", "scenarios.csv"]) == 2
    out, err = capsys.readouterr()
    assert out == "1 unwritten"
    assert err.startswith("swjax: error: Cannot write gone/table.csv")
    assert err.count("\n") == 1
