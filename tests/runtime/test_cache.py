import errno
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import zlib
from pathlib import Path
from types import SimpleNamespace

import filelock
import jax
import numpy as np
import pytest
from cases import aep
from jax.experimental.compilation_cache import compilation_cache

import swjax as sw
from swjax.core.formula.truth import validity
from swjax.runtime import bridge, cache, kept_programs
from swjax.trial.trial import truth_of

grp = pytest.importorskip("grp", reason="needs POSIX permissions")
pwd = pytest.importorskip("pwd")
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="whole programs are kept only for a CPU")


@pytest.fixture(autouse=True)
def default_settings(user_cache, monkeypatch):
    for name in [name for name in os.environ if name.startswith("JAX_") and "CACHE" in name]:
        monkeypatch.delenv(name)
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1.0)
    compilation_cache.reset_cache()


@pytest.fixture
def tidy_at_each_write(monkeypatch):
    monkeypatch.setattr(cache, "_SECONDS_TO_WRITE", 0)


def add(constant):
    """Each call compiles, or reads the cache."""
    assert float(jax.jit(lambda x: x + constant)(1.0)) == 1 + constant


def entries(folder):
    return {path: path.read_bytes() for path in folder.glob("*-cache")}


def write_entry(path, contents, age, used=None):
    path.write_bytes(contents)
    os.utime(path, (time.time() - (age if used is None else used), time.time() - age))


def test_small_compilations_are_kept_privately_within_the_bound(user_cache, monkeypatch, tidy_at_each_write):
    monkeypatch.setattr(cache, "_MOST_BYTES", 8_000)
    before = os.umask(0o002)
    try:
        assert sw.cache_compilations() == sw.cache_compilations() == user_cache
    finally:
        os.umask(before)
    assert user_cache.stat().st_mode & 0o777 == 0o700
    for constant in range(12):
        add(constant)
    sizes = [len(contents) for contents in entries(user_cache).values()]
    assert 0 < len(sizes) < 12
    assert sum(sizes) <= 8_000 + max(sizes)


def test_the_entries_used_longest_ago_go_first(tmp_path, monkeypatch):
    sound = zlib.compress(b"program")
    monkeypatch.setattr(cache, "_MOST_BYTES", 2 * len(sound))
    for name, age, used in (("favourite", 900, 50), ("forgotten", 500, 500), ("new", 100, 100)):
        write_entry(tmp_path / f"{name}-cache", sound, age, used)
    cache.tidy(tmp_path)
    assert {path.name for path in entries(tmp_path)} == {"favourite-cache", "new-cache"}


def test_only_what_a_dead_writer_left_is_removed(tmp_path):
    sound = zlib.compress(b"program")
    for name, contents, age in (("sound", sound, 99), ("cut", sound[:-1], 99), ("empty", b"", 99), ("busy", b"", 0)):
        write_entry(tmp_path / f"{name}-cache", contents, age)
    cache.tidy(tmp_path)
    assert {path.name for path in entries(tmp_path)} == {"sound-cache", "busy-cache"}


def test_damage_is_not_forgotten_while_the_folder_is_read_only(tmp_path, monkeypatch):
    write_entry(tmp_path / "cut-cache", b"cut", 99)
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)
        patch.setattr(Path, "unlink", lambda _: None)
        cache.tidy(tmp_path)
    cache.tidy(tmp_path)
    assert not entries(tmp_path)


def test_an_entry_that_another_python_compressed_with_zstd_is_kept(tmp_path):
    empty_frame = bytes.fromhex("28b52ffd2000010000")
    write_entry(tmp_path / "other-cache", empty_frame, 99)
    cache.tidy(tmp_path)
    assert list(entries(tmp_path).values()) == [empty_frame]


def test_a_damaged_entry_is_replaced_quietly(user_cache, tidy_at_each_write):
    warnings.simplefilter("error")
    sw.cache_compilations()
    add(1)
    (damaged,) = entries(user_cache)
    add(2)
    sound = entries(user_cache)
    damaged.write_bytes(sound.pop(damaged)[:100])
    add(1)
    assert sound.items() < entries(user_cache).items()
    assert damaged.stat().st_size > 100


def test_a_held_lock_is_not_waited_for(user_cache):
    sw.cache_compilations()
    with filelock.FileLock(user_cache / ".lockfile"):
        add(1)
    assert len(entries(user_cache)) == 1


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_folder_is_still_read(user_cache, monkeypatch, tidy_at_each_write, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    warnings.simplefilter("error")
    sw.cache_compilations()
    add(1)
    before = entries(user_cache)
    for kind in (Path, type(jax._src.path.Path(user_cache))):  # JAX writes through etils, if that is installed.
        monkeypatch.setattr(kind, "write_bytes", refuse)
        monkeypatch.setattr(kind, "touch", refuse)
    add(2)
    assert entries(user_cache) == before
    jax.config.update("jax_raise_persistent_cache_errors", True)
    add(1)


@pytest.mark.parametrize("users_limit", [-1, 10**6])
def test_a_missing_record_of_use_stops_no_write(user_cache, users_limit):
    user_cache.mkdir(0o700, parents=True)
    write_entry(user_cache / "old-cache", zlib.compress(b"program"), 99)
    jax.config.update("jax_compilation_cache_max_size", users_limit)
    sw.cache_compilations()
    add(1)
    assert len(entries(user_cache)) == 2


def test_the_users_own_folder_and_settings_stay(user_cache, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    before = dict(jax.config.values)
    assert sw.cache_compilations() == tmp_path / "own"
    assert jax.config.values == before
    assert not user_cache.exists()


def test_the_users_settings_stay_without_a_folder(user_cache):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 5.0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "all")
    jax.config.update("jax_compilation_cache_max_size", 10**6)
    before = dict(jax.config.values)
    sw.cache_compilations()
    assert jax.config.values == before | {"jax_compilation_cache_dir": str(user_cache)}


@pytest.mark.parametrize(
    ("version", "users_level", "levels"),
    [
        ((0, 8, 2), "1", ["CRITICAL", "NOTSET"]),
        ((0, 10, 1), "1", ["CRITICAL", "NOTSET"]),
        ((0, 10, 1), "0", []),
        ((0, 10, 2), "1", []),
    ],
)
def test_the_compilers_log_is_off_only_where_it_gives_false_alarms(monkeypatch, version, users_level, levels):
    updates = []
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version_info__", version)
        patch.setenv("TF_CPP_MIN_LOG_LEVEL", users_level)
        patch.setattr(jax.config, "update", lambda *update: updates.append(update))
        sw.cache_compilations()
    assert [value for name, value in updates if name == "jax_logging_level"] == levels


@pytest.fixture
def home(monkeypatch):
    """Others can reach it, unlike pytest's folders, and its group has other members."""
    monkeypatch.setattr(grp, "getgrgid", lambda _: SimpleNamespace(gr_name="staff", gr_mem=[]))
    with tempfile.TemporaryDirectory() as name:
        home = Path(name).resolve()
        if not all(path.stat().st_mode & 0o001 for path in home.parents):
            pytest.skip("needs a public temporary folder")
        monkeypatch.setattr(cache, "user_cache_path", lambda name, **_: home / ".cache" / name)
        folder = home / ".cache/swjax/compilations"
        folder.mkdir(parents=True)
        (folder / "entry").touch(0o600)
        for path in (folder, *folder.parents[:3]):
            path.chmod(0o755)
        yield home


@pytest.mark.parametrize("opened", [".", ".cache", ".cache/swjax/compilations", ".cache/swjax/compilations/entry"])
@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_a_folder_that_others_can_write_to_is_refused(home, opened, mode):
    (home / opened).chmod(mode)
    with pytest.raises(sw.SwjaxError, match=f"other users can write to {home / opened},"):
        sw.cache_compilations()
    assert jax.config.jax_compilation_cache_dir is None


def test_a_private_home_shelters_the_folders_in_it(home):
    home.chmod(0o700)
    (home / ".cache").chmod(0o775)
    assert home in sw.cache_compilations().parents


@pytest.mark.parametrize(
    ("members", "attributes", "private"),
    [([], [], True), (["colleague"], [], False), ([], ["system.posix_acl_access"], False)],
)
def test_a_group_of_one_is_private(home, monkeypatch, members, attributes, private):
    monkeypatch.setattr(pwd, "getpwuid", lambda _: SimpleNamespace(pw_name="me"))
    monkeypatch.setattr(grp, "getgrgid", lambda _: SimpleNamespace(gr_name="me", gr_mem=members))
    monkeypatch.setattr(os, "listxattr", lambda _: attributes, raising=False)
    (home / ".cache").chmod(0o775)
    if private:
        assert home in sw.cache_compilations().parents
    else:
        with pytest.raises(sw.SwjaxError, match="other users can write"):
            sw.cache_compilations()


def test_another_users_folder_is_refused(user_cache, monkeypatch):
    user_cache.mkdir(0o700, parents=True)
    if os.geteuid() == 0:
        os.chown(user_cache, 12345, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    with pytest.raises(sw.SwjaxError, match="other users can write"):
        sw.cache_compilations()


@on_a_cpu
def test_a_kept_program_is_not_traced_again_until_the_source_changes(user_cache, monkeypatch):
    sw.cache_compilations()
    kept_programs.forget()
    expected = sw.power(aep()).power
    kept_programs.forget()
    monkeypatch.setattr(bridge, "_jit", lambda *_: 1 / 0)
    assert sw.power(aep()).power == expected > sw.power(aep().replace(tau=0.05)).power
    kept_programs.forget()
    monkeypatch.setattr(kept_programs, "source_digest", lambda: b"another version")
    with pytest.raises(ZeroDivisionError):
        sw.power(aep())


@on_a_cpu
def test_a_program_with_a_users_own_code_is_never_found_by_its_name(user_cache):
    exchangeable, trial = sw.core.STRUCTURES["exchangeable"], aep()
    sw.cache_compilations()
    assessed = bridge.numpy_kernel(validity, static=2)
    arrays, family = truth_of(trial).arrays._replace(correlation=np.array([-0.01])), trial.outcome.family

    def scaled(by):
        return exchangeable._replace(blocks=lambda values, lags: exchangeable.blocks(by * values, lags))

    halved, whole = (assessed(scaled(by), family, arrays).correlations[1, 0, 0] for by in (0.5, 1))
    assert not list(user_cache.glob("swjax-*"))
    assert halved == pytest.approx(assessed(exchangeable, family, arrays).correlations[1, 0, 0] / 2)
    assert whole != pytest.approx(halved)
    assert list(user_cache.glob("swjax-*"))


def test_a_key_depends_on_values_and_not_on_objects_or_the_order_of_a_set(user_cache):
    sw.cache_compilations()
    word, members = "".join(["clus", "ter"]), [0, 8, 16]
    assert list(frozenset(members)) != list(frozenset(members[::-1]))
    same = kept_programs._path((word, word, frozenset(members)))
    assert same and same == kept_programs._path((word, "".join(["cl", "uster"]), frozenset(members[::-1])))


@pytest.mark.long
def test_a_process_that_outlives_an_upgrade_keeps_nothing_for_the_new_source(tmp_path):
    shutil.copytree(Path(sw.__file__).parent, tmp_path / "swjax", ignore=shutil.ignore_patterns("__pycache__"))
    program = """
import pathlib, sys, swjax as sw
trial = sw.Trial(sw.stepped_wedge([5, 5, 5], size=22), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
power, source = sw.power, pathlib.Path("swjax/core/formula/forecast.py")
if sys.argv[1:]:
    source.write_text(source.read_text().replace("effect, trial.dispersion *", "effect, 2 * trial.dispersion *"))
sw.cache_compilations()
print(power(trial, simulate=False).variance)
"""
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    old, new = (
        float(subprocess.check_output([sys.executable, "-c", program, *upgrade], cwd=tmp_path, env=env))
        for upgrade in (["upgrade"], [])
    )
    assert new == pytest.approx(2 * old)
