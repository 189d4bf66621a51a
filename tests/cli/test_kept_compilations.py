import os
import subprocess
import sys
import time

import jax
import pytest
from cases import AEP_FLAGS

from swjax.cli.process import start_cache
from swjax.runtime import cache

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder with XDG_CACHE_HOME")


def run_at_once(home, *flags, processes=1):
    """Each command must give its answer and nothing else. Returns the cache's entries."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    options = {"env": environment | {"XDG_CACHE_HOME": str(home)}, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    arguments = [sys.executable, "-m", "swjax", "power", *AEP_FLAGS.split(), *flags]
    children = [subprocess.Popen(arguments, **options) for _ in range(processes)]
    ended = [(*child.communicate(), child.returncode) for child in children]
    assert {(out[:11], err, code) for out, err, code in ended} == {(b"Power 80.5%", b"", 0)}
    return {path: path.stat().st_mtime_ns for path in home.glob("swjax/compilations/*-cache")}


@pytest.mark.long
@on_linux
def test_a_command_reuses_its_compilations_and_mends_only_the_damaged_ones(tmp_path):
    assert not run_at_once(tmp_path, "--no-cache")
    first = run_at_once(tmp_path)
    assert run_at_once(tmp_path) == first
    damaged = min(first), max(first)  # One of JAX's entries, and one of swjax's whole programs.
    assert [path.name[:3] for path in damaged] == ["jit", "swj"]
    for path in damaged:
        del first[path]
        path.write_bytes(b"cut")
        os.utime(path, (time.time() - 60,) * 2)  # As if a minute had passed.
    os.utime(path.with_name(".tidied"), (time.time() - 61,) * 2)
    assert first.items() < run_at_once(tmp_path).items()
    assert all(path.stat().st_size > 3 for path in damaged)


@pytest.mark.long
@on_linux
def test_a_program_that_is_made_again_runs(tmp_path):
    """That happens after an upgrade of swjax which leaves the program as it was."""
    for entry in run_at_once(tmp_path):
        if entry.name.startswith("swjax-"):
            entry.unlink()
    assert run_at_once(tmp_path) == run_at_once(tmp_path)


@on_linux
@pytest.mark.long
def test_twenty_commands_fill_one_cache_at_once(tmp_path):
    filled = run_at_once(tmp_path, processes=20)
    assert filled
    assert run_at_once(tmp_path) == filled
    assert not any(map(cache._is_damaged, filled))


def test_the_environment_can_turn_it_off_or_name_another_folder(user_cache, monkeypatch):
    monkeypatch.delenv("SWJAX_NO_CACHE", raising=False)
    start_cache(wanted=True)
    assert jax.config.jax_compilation_cache_dir == os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("SWJAX_NO_CACHE", "1")
    start_cache(wanted=True)
    assert not jax.config.jax_enable_compilation_cache
    monkeypatch.delenv("SWJAX_NO_CACHE")
    start_cache(wanted=True)  # JAX's own switch is off now.
    assert not user_cache.exists()
