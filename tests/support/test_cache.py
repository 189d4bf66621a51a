import os

import jax
import pytest

import swjax as sw
from swjax.support import cache

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")


def test_small_compilations_are_kept_privately_within_the_bound(user_cache, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 12_000)
    before = os.umask(0o002)
    try:
        assert sw.cache_compilations() == user_cache
    finally:
        os.umask(before)
    assert user_cache.stat().st_mode & 0o777 == 0o700
    for constant in range(12):
        jax.jit(lambda x, constant=constant: x + constant)(1.0)
    sizes = [path.stat().st_size for path in user_cache.glob("*-cache")]
    assert 0 < len(sizes) < 12
    assert sum(sizes) <= 12_000


@pytest.mark.parametrize("opened", [".", "..", "entry"])
@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_a_folder_that_others_can_write_to_is_refused(user_cache, opened, mode):
    user_cache.mkdir(parents=True)
    (user_cache / "entry").touch(0o600)
    for folder in (user_cache, *user_cache.parents[:2]):
        folder.chmod(0o755)
    (user_cache / opened).chmod(mode)
    with pytest.raises(sw.SwjaxError, match=f"other users can write to {(user_cache / opened).resolve()},"):
        sw.cache_compilations()
    assert jax.config.jax_compilation_cache_dir != str(user_cache)


def test_another_users_folder_is_refused(user_cache, monkeypatch):
    user_cache.mkdir(0o700, parents=True)
    if os.geteuid() == 0:
        os.chown(user_cache, 12345, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    with pytest.raises(sw.SwjaxError, match="other users can write"):
        sw.cache_compilations()
