"""A pytest plugin. Most of a test's time is compilation, which takes less than half as long without optimisation.

The code is then about six times slower. A test that is marked `optimised` compiles as a user's program does.
"""

import json
import os
import subprocess
import sys
from functools import cache

import pytest

from swjax.support import bridge

# Each option's value for quick compilation, and XLA's default.
OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_cpu_use_fusion_emitters": (False, True),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
QUICK, DEFAULT = (dict(zip(OPTIONS, values, strict=True)) for values in zip(*OPTIONS.values(), strict=True))
USERS_FLAGS = os.environ.setdefault("SWJAX_TESTS_USERS_FLAGS", os.environ.get("XLA_FLAGS", ""))
PROBE = """import json, sys; from swjax.support import bridge
print(json.dumps(bridge.accepted_options(json.loads(sys.argv[1]))))"""


def pytest_configure(config):
    """XLA reads its flags once, and stops at one that it does not know. So another process tries them first."""
    if hasattr(config, "workerinput") or config.option.collectonly:
        return
    known = json.loads(subprocess.check_output([sys.executable, "-c", PROBE, json.dumps(QUICK)]))
    os.environ["XLA_FLAGS"] = " ".join([USERS_FLAGS, *(f"--{k}={json.dumps(v)}" for k, v in known.items())]).strip()


@cache
def caches(optimised):
    """The bridge's two caches, for one way of compiling."""

    def options(work, platform):
        users = bridge._CPU_OPTIONS[work]
        return bridge.accepted_options(DEFAULT | users if optimised else users | QUICK) if platform == "cpu" else {}

    return cache(options), cache(bridge._jit)


@pytest.fixture(autouse=True)
def compilation(request, monkeypatch):
    optimised = request.node.get_closest_marker("optimised") is not None
    for name, value in zip(("compiler_options", "_shared_jit"), caches(optimised), strict=True):
        monkeypatch.setattr(bridge, name, value)
    if optimised:  # For the processes that the test starts.
        monkeypatch.setenv("XLA_FLAGS", USERS_FLAGS)
