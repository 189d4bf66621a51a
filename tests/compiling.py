"""A pytest plugin. Most of a test's time is compilation, which takes less than half as long without optimisation.

The code is then about six times slower. A test that is marked `many_trials` optimises the kernels that simulate.
One that is marked `optimised` compiles every kernel as a user's program does.
"""

import json
import os
import subprocess
import sys
from functools import cache, partial

import jax
import pytest

from swjax.core.sampling.steps import STAGES
from swjax.runtime import bridge
from swjax.studies import calls, smooth_power

QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # Splitting is more work, and no processor is idle.
}
OPTIMISED = QUICK | {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
# Splitting changes the rounding on some processors, and tests compare these bits with those of other processes.
DEFAULT = OPTIMISED | {"xla_cpu_parallel_codegen_split_count": 32}
SIMULATING = *STAGES, calls.general_call, calls.tuned_call, smooth_power._totals
USERS_FLAGS = os.environ.setdefault("SWJAX_TESTS_USERS_FLAGS", os.environ.get("XLA_FLAGS", ""))
PROBE = """import jax, json, sys; from swjax.runtime import bridge
print(json.dumps(bridge.accepted_options(json.loads(sys.argv[1])) if jax.default_backend() == "cpu" else {}))"""
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share any GPU.


def pytest_configure(config):
    """XLA reads its flags once, and stops at one that it does not know. So another process tries them first."""
    if hasattr(config, "workerinput") or config.option.collectonly:
        return
    known = json.loads(subprocess.check_output([sys.executable, "-c", PROBE, json.dumps(QUICK)]))
    os.environ["XLA_FLAGS"] = " ".join([USERS_FLAGS, *(f"--{k}={json.dumps(v)}" for k, v in known.items())]).strip()


@cache
def options(way, work, platform):
    users = bridge._CPU_OPTIONS[work]
    wanted = {"quick": users | QUICK, "many_trials": OPTIMISED | users, "optimised": DEFAULT | users}[way]
    return bridge.accepted_options(wanted if platform == "cpu" else bridge._GPU_OPTIONS)


@cache
def jit(way, static, work, platform, function):
    return jax.jit(function, static_argnums=range(static), compiler_options=options(way, work, platform))


def compile_as(monkeypatch, simulations="quick", others="quick"):
    def shared_jit(static, work, platform, function):
        return jit(simulations if function in SIMULATING else others, static, work, platform, function)

    monkeypatch.setattr(bridge, "_shared_jit", shared_jit)
    monkeypatch.setattr(bridge, "compiler_options", partial(options, others))


@pytest.fixture(autouse=True)
def compilation(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        compile_as(monkeypatch, "optimised", "optimised")
        monkeypatch.setenv("XLA_FLAGS", USERS_FLAGS)  # For the processes that the test starts.
    else:
        compile_as(monkeypatch, "many_trials" if request.node.get_closest_marker("many_trials") else "quick")
