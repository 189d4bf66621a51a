"""Time and peak memory as the work grows, each case in a new process: python benchmarks/scaling.py

It needs Linux, for the peak memory. With a word after it, such as Laplace, it runs only the cases that have that word.
"""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from measure import duration, print_header, print_machine, print_row, python, timer

import swjax as sw


def trial_data(clusters: int, periods: int, size: int) -> pd.DataFrame:
    """A cohort with an age for each person, drawn by NumPy so that nothing is compiled before the fit."""
    random = np.random.default_rng(1)
    cluster, person, period = np.indices((clusters, size, periods)).reshape(3, -1)
    treatment = (period > cluster % (periods - 1)).astype(int)
    age = random.normal(size=(clusters, size))[cluster, person]
    shocks = 0.25 * random.normal(size=(clusters, 1, periods)) + random.normal(size=(clusters, size, periods))
    for t in range(1, periods):
        shocks[..., t] = 0.6 * shocks[..., t - 1] + 0.8 * shocks[..., t]
    columns = {"cluster": cluster, "individual": person, "period": period, "treatment": treatment, "age": age}
    return pd.DataFrame(columns | {"y": 0.3 * treatment + 0.2 * age + shocks.ravel()})


def fitting(clusters: int, periods: int, size: int, **options: object) -> Callable[[], Callable[[], object]]:
    def prepare() -> Callable[[], object]:
        data = trial_data(clusters, periods, size)
        data = data.assign(y=(data["y"] > 0.5).astype(int)) if "family" in options else data
        return lambda: sw.fit(data, **options)

    return prepare


def aep(size: int = 22) -> sw.Trial:
    return sw.Trial(sw.stepped_wedge([5, 5, 5], size=size), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))


def simulating(replicates: int) -> Callable[[], Callable[[], object]]:
    return lambda: lambda: sw.simulate_power(aep(), replicates=replicates, progress=False)


def predicting(size: int) -> Callable[[], Callable[[], object]]:
    return lambda: lambda: [sw.power(aep(size)) for _ in range(100)]


SECTIONAL = {"correlation": "exponential_decay", "covariates": ["age"]}
LOGISTIC = {"family": "binomial", "method": "laplace", "correlation": "block_exchangeable", "covariates": ["age"]}
CASES = {
    "`fit`, cohort, 100,000 rows": fitting(100, 10, 100),
    "`fit`, cohort, 1,000,000 rows": fitting(100, 10, 1000),
    "`fit`, cohort with an individual covariate, 100,000 rows": fitting(100, 10, 100, covariates=["age"]),
    "`fit`, cohort with an individual covariate, 1,000,000 rows": fitting(100, 10, 1000, covariates=["age"]),
    "`fit`, cross-sectional with an individual covariate, 100,000 rows": fitting(100, 10, 100, **SECTIONAL),
    "`fit`, cross-sectional with an individual covariate, 1,000,000 rows": fitting(100, 10, 1000, **SECTIONAL),
    "`fit`, binary cohort by Laplace with an individual covariate, 100,000 rows": fitting(100, 10, 100, **LOGISTIC),
    "`fit`, binary cohort by Laplace with an individual covariate, 1,000,000 rows": fitting(100, 10, 1000, **LOGISTIC),
    "`fit`, 300 clusters x 72 periods, 518,400 rows": fitting(300, 72, 24),
    "`simulate_power`, 100,000 replicates": simulating(100_000),
    "`simulate_power`, 10,000,000 replicates": simulating(10_000_000),
    "100 calls of `power`, N = 10": predicting(10),
    "100 calls of `power`, N = 1,000,000": predicting(1_000_000),
}


def run_case(name: str) -> None:
    seconds = timer(CASES[name]())
    first = seconds()
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    print(json.dumps([first, seconds(), peak]))


def main(words: str = "") -> None:
    print_machine()
    print_header("case", "first call", "second call", "peak memory of the process")
    for name in (name for name in CASES if words in name):
        first, second, peak = json.loads(python(__file__, name))
        print_row(name, duration(first), duration(second), f"{peak / 1e9:.2f} GB")


if __name__ == "__main__":
    run_case(sys.argv[1]) if sys.argv[1:] and sys.argv[1] in CASES else main(*sys.argv[1:])
