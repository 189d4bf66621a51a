"""The trials that the benchmarks time. This file uses nothing newer than swjax 0.1.0, which is timed on them too."""

import shlex
from pathlib import Path

import pandas as pd

import swjax as sw

PAPER = Path(__file__).parents[1] / "tests" / "reference" / "paper"
SIZES = [40, 260, 70, 130, 90, 200, 110, 55, 150, 80, 100]
BINARY, GAUSSIAN = sw.Binary(0.25, control_mean=0.3), sw.Continuous(0.1)
DECAY, NESTED = sw.ExponentialDecay(0.03, 0.8), sw.NestedExchangeable(0.03, 0.02)
COHORT = sw.ProportionalDecay(0.03, 0.5)
TYPICAL_FLAGS = shlex.split(
    f"--steps {','.join('1' * 11)} --size {','.join(map(str, SIZES))} --correlation exponential_decay --tau 0.03 "
    "--rho 0.8 --family binomial --control-mean 0.3 --effect 0.25"
)
SMALL_BINARY_FLAGS = shlex.split(
    "--steps 3,3,3,3 --size 20 --tau 0.05 --rho 0.5 --family binomial --control-mean 0.3 --effect 0.5"
)


def paper_trial(per_step: int = 3, size: object = 10) -> sw.Trial:
    return sw.Trial(sw.stepped_wedge([per_step] * 6, size=size), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.3))


def typical(correlation: object = DECAY, outcome: object = BINARY, size: object = SIZES, **design: float) -> sw.Trial:
    """11 clusters, one to a sequence, over 12 periods."""
    return sw.Trial(sw.stepped_wedge([1] * 11, size=size, **design), correlation, outcome)


def real_trials() -> dict[str, sw.Trial]:
    return {
        "The typical trial": typical(),
        "The typical trial, nested exchangeable": typical(NESTED),
        "The typical trial, continuous": typical(outcome=GAUSSIAN),
        "The typical trial, continuous and nested exchangeable": typical(NESTED, GAUSSIAN),
        "Cohorts with 5% dropout": typical(COHORT, GAUSSIAN, 20, dropout=0.05),
        "10 cohorts of 25 with 4% dropout": sw.Trial(
            sw.stepped_wedge([1] * 10, size=25, dropout=0.04), COHORT, GAUSSIAN
        ),
        "Cohorts with a transition period": typical(COHORT, GAUSSIAN, 20, transition=1),
        "Binary cohorts": typical(COHORT, BINARY, 20),
    }


def paper_study() -> None:
    tables = [pd.read_csv(PAPER / name).iloc[:, :6] for name in ("type_one_error.csv", "power.csv")]
    sw.sweep(pd.concat(tables), replicates=10_000, seed=1, methods=("qls", "maqls"), progress=False)


def sweep_over_clusters() -> None:
    trials = [sw.Trial(sw.stepped_wedge([each] * 3, size=50), DECAY, BINARY) for each in range(2, 11)]
    sw.sweep(trials, replicates=10_000, seed=1, progress=False)
