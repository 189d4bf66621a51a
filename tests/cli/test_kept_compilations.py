import os
import subprocess
import sys

import jax
import pytest
from cases import AEP_FLAGS

from swjax.cli.process import start_cache


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder with XDG_CACHE_HOME")
def test_a_command_reuses_its_compilations_and_mends_damaged_ones(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}

    def run(*flags):
        arguments = [sys.executable, "-m", "swjax", "power", *AEP_FLAGS.split(), *flags]
        ended = subprocess.run(arguments, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
        assert (ended.returncode, ended.stdout[:11], ended.stderr) == (0, b"Power 80.5%", b"")
        return {path: path.stat() for path in tmp_path.glob("swjax/compilations/*-cache")}

    assert not run("--no-cache")
    first = run()
    assert first
    assert {path: found.st_mtime_ns for path, found in run().items()} == {
        path: found.st_mtime_ns for path, found in first.items()
    }
    for path in first:
        path.write_bytes(b"cut")
    assert all(found.st_size > 3 for found in run().values())


def test_the_environment_can_turn_it_off_or_name_another_folder(user_cache, monkeypatch):
    monkeypatch.delenv("SWJAX_NO_CACHE", raising=False)
    assert start_cache(wanted=True) is None
    assert jax.config.jax_compilation_cache_dir == os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("SWJAX_NO_CACHE", "1")
    assert start_cache(wanted=True) is None
    assert not jax.config.jax_enable_compilation_cache
    assert not user_cache.exists()
