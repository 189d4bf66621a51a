"""Timing, new processes, and the tables that the benchmarks print."""

import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path

import jax

from swjax.runtime.bridge import compiler_options

Timer = Callable[[], float]


def timer(action: Callable[[], object], per: int = 1) -> Timer:
    """Seconds for each of `per` units of work."""

    def seconds() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) / per

    return seconds


def medians(timers: Mapping[str, Timer], repeats: int) -> dict[str, float]:
    """The timers take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [{name: seconds() for name, seconds in timers.items()} for _ in range(repeats)]
    return {name: statistics.median(each[name] for each in rounds) for name in timers}


def environment(home: str) -> dict[str, str]:
    """For a new process whose only cache of compilations is in `home`."""
    own = {name: value for name, value in os.environ.items() if not re.match("SWJAX_|JAX_.*CACHE", name)}
    # The benchmark's own process already holds memory on a GPU.
    return own | {"HOME": home, "XDG_CACHE_HOME": home, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def python(*arguments: str, home: str | None = None, folder: Path | None = None) -> str:
    """The output of a new Python process. Without a `home` it has nothing cached. It imports swjax from `folder`."""
    with tempfile.TemporaryDirectory() as empty:
        command, variables = [sys.executable, *arguments], environment(home or empty)
        return subprocess.run(command, env=variables, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    print(
        f"{processor}, {os.cpu_count()} cores; JAX device {jax.devices()[0].device_kind}; Python "
        f"{platform.python_version()}, jax {version('jax')}, statsmodels {version('statsmodels')}"
    )
    for work in ("lanes", "solver"):
        print(f"XLA options in force for {work}: {', '.join(compiler_options(work, jax.default_backend())) or 'none'}")
    print()


def ratio_row(name: str, ours: float, other: float) -> None:
    print_row(name, duration(ours), duration(other), f"{ours / other:.2f} times as long")


def speedup_row(name: str, ours: float, other: float) -> None:
    print_row(name, duration(ours), duration(other), f"{other / ours:,.{1 if other < 100 * ours else 0}f} times faster")


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
