import gc
import os
from collections import defaultdict

import jax
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache

from swjax.estimators.estimator import ESTIMATORS, Estimator
from swjax.runtime import cache, mappings
from swjax.simulation import batches
from swjax.trial.analysis import resolve

os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000)  # Tracing makes many objects that last, and looking through them is slow.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The cases of a `mostly_long` test are long, but for a few that are spread evenly over them."""
    cases = defaultdict(list)
    for item in items:
        if (mark := item.get_closest_marker("mostly_long")) and not item.get_closest_marker("long"):
            cases[item.function, mark.kwargs["quick"]].append(item)
    for (_, quick), each in cases.items():
        kept = {k * len(each) // quick for k in range(quick)}
        for k in set(range(len(each))) - kept:
            each[k].add_marker(pytest.mark.long)


@pytest.fixture
def x64():
    """For tests of the core, which leaves precision to its caller."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def by_formula(monkeypatch):
    """For tests of the formula itself. It is never in doubt, so no verb simulates unless it is told to."""
    monkeypatch.setattr("swjax.planning.power.doubt_about", lambda planned: "")


@pytest.fixture(scope="session")
def all_compilations():
    """One listener serves all tests, because jax 0.8 cannot remove one."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compilations(all_compilations):
    """A list that grows by one for each XLA compilation."""
    all_compilations.clear()
    return all_compilations


@pytest.fixture
def calls(monkeypatch):
    """The first and last replicate of each call of a kernel."""
    seen, run = [], batches.estimates_of
    monkeypatch.setattr(batches, "estimates_of", lambda *given: seen.append(given[1:3]) or run(*given))
    return seen


@pytest.fixture
def add_estimator():
    """Adds an estimator that is called "mine", as a user's subclass does."""

    def add(method):
        resolve.cache_clear()
        type("Mine", (Estimator,), {"titles": {"mine": "my method"}, "method": method, "__module__": __name__})

    yield add
    ESTIMATORS.pop("mine", None)
    resolve.cache_clear()


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Most of the suite's time is compilation. Workers and child processes share it, by default within one run.

    The command line leaves the user's own cache alone when JAX has been given a folder.
    """
    base = tmp_path_factory.getbasetemp()
    fresh = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compilations"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(fresh))
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    compilation_cache.reset_cache()


@pytest.fixture(scope="module", autouse=True)
def room_for_compilations():
    """Between modules, so that swjax never has to do this inside a test that counts compilations."""
    if mappings.share_of_limit() > 0.35:
        jax.clear_caches()


@pytest.fixture
def user_cache(tmp_path, monkeypatch):
    """A stand-in for the user's cache folder. JAX's settings are put back afterwards."""
    monkeypatch.setattr(cache, "user_cache_path", lambda name, **_: tmp_path / "cache" / name)
    before = {name: value for name, value in jax.config.values.items() if "cache" in name}
    yield tmp_path / "cache" / "swjax" / "compilations"
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
            compilation_cache.reset_cache()


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch, user_cache):
    """Where code from the manual can write files, draw figures and change JAX's settings."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    jax.config.update("jax_enable_x64", False)
