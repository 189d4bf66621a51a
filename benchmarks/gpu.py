"""The default device beside the same machine's CPU: python benchmarks/gpu.py

It checks the device's results against the CPU's, repeats a seed, and times four trials in float64 and float32. Each
figure is printed as soon as it is known. Each device works in a process of its own, which is stopped in time.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from measure import Timer, duration, medians, print_header, print_row, timer
from trials import COHORT, GAUSSIAN, NESTED, paper_trial, typical

import swjax as sw

CASES = {
    "The typical trial": lambda: (typical(), "maqls"),
    "The paper's trial": lambda: (paper_trial(), "maqls"),
    "The typical trial by Laplace": lambda: (typical(NESTED), "laplace"),
    "Cohorts with 5% dropout": lambda: (typical(COHORT, GAUSSIAN, 20, dropout=0.05), "maqls"),
}
JOBS = [(name, dtype) for dtype, name in product(("float64", "float32"), CASES)]
COMPARED, SHORT_RUN = 2048, 10_000
SECONDS_OF_A_RUN = 1.0
TOLERANCE = {"float64": 1e-4, "float32": 2e-2}
"""In standard errors of the effect. Binary outcomes are drawn in float32, so a few trials differ by one outcome."""
LEAST_AGREEMENT = 0.98


def measured(name: str, dtype: str, kind: str) -> dict[str, Any]:
    """On a GPU a long run is of whole calls, and is counted on the device."""
    trial, method = CASES[name]()
    options = {"analysis": sw.Analysis.paper(method=method), "dtype": dtype, "seed": 1, "progress": False}

    def run(count: int) -> Timer:
        return timer(lambda: sw.simulate_power(trial, replicates=count, **options))

    start, result = time.perf_counter(), sw.simulate_power(trial, replicates=COMPARED, **options)
    found = {"first call": time.perf_counter() - start}
    first, second = (result.estimates()[["effect", "se_bc1", "se_mb"]].to_numpy() for _ in range(2))  # Each is a run.
    found |= {"repeats": np.array_equal(first, second, equal_nan=True), "effects": first[:, 0].tolist()}
    run(count := 2**15 if kind == "cpu" else 2**18)()
    count *= int(np.ceil(SECONDS_OF_A_RUN / run(count)()))
    found |= medians({"short run": run(SHORT_RUN), "long run": run(count)}, 3)
    return found | {"replicate": found["long run"] / count}


def work() -> None:
    """In a process of its own. It answers each line with a line."""
    import jax

    warnings.simplefilter("ignore", sw.SwjaxWarning)
    device = jax.devices()[0]
    print(json.dumps([device.platform, device.device_kind, jax.__version__]), flush=True)
    for line in sys.stdin:
        print(json.dumps(measured(*json.loads(line), device.platform)), flush=True)


def answers(seconds: float, **variables: str) -> Iterator[Any]:
    """The device, and then the figures of each job as they are asked for."""
    command, pipe = [sys.executable, __file__, "--work"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | variables) as worker:
        alarm = threading.Timer(seconds, worker.kill)
        alarm.daemon = True
        alarm.start()
        for job in [None, *JOBS]:
            if job and worker.poll() is None:
                print(json.dumps(job), file=worker.stdin, flush=True)
            if not (line := worker.stdout.readline()):
                return
            yield json.loads(line)


def agreement(own: list[float], reference: list[float], dtype: str) -> float:
    close = np.isclose(own, reference, rtol=0, atol=TOLERANCE[dtype] * np.nanstd(reference), equal_nan=True)
    return float(close.mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=7.5, help="after which the rest is left out")
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        work()
        return 0
    device, cpu = answers(60 * arguments.minutes), answers(60 * arguments.minutes, JAX_PLATFORMS="cpu")
    (platform, kind, version), _ = next(device), next(cpu)
    print(f"The default device is {kind}, beside {os.cpu_count()} CPU cores, with jax {version}.")
    if platform == "cpu":
        print("There is no GPU here, so this compares the CPU with itself in another process.")
    times = "first call", "short run", "replicate"
    print("Each time is the device's, and then the CPU's.")
    print_header("trial", "dtype", "first call", f"{SHORT_RUN:,} replicates", "one in a long run", "agrees", "repeats")
    sound = []
    for (name, dtype), own, other in zip(JOBS, device, cpu, strict=False):
        share = agreement(own["effects"], other["effects"], dtype)
        both = (f"{duration(own[k])}, {duration(other[k])} ({other[k] / own[k]:.2g} times as fast)" for k in times)
        print_row(name, dtype, *both, f"in {share:.1%} of trials", "yes" if own["repeats"] else "NO")
        sound.append(share >= LEAST_AGREEMENT and own["repeats"])
    if len(sound) < len(JOBS):
        print(f"{len(JOBS) - len(sound)} rows are missing, because the time ran out or a process failed.")
    return int(not all(sound) or len(sound) < len(JOBS))


if __name__ == "__main__":
    sys.exit(main())
