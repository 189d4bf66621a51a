"""Trials and reference files that several test modules use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import swjax as sw

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"

PAPER = sw.Analysis.paper()
AEP_FLAGS = "--steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325"
CORRELATIONS = {
    "proportional_decay": sw.ProportionalDecay(0.08, 0.5),
    "block_exchangeable": sw.BlockExchangeable(0.08, 0.05, 0.35),
    "exponential_decay": sw.ExponentialDecay(0.1, 0.6),
    "nested_exchangeable": sw.NestedExchangeable(0.08, 0.05),
    "exchangeable": sw.Exchangeable(0.08),
    "independence": sw.Independence(),
}
OUTCOMES = {
    "gaussian": sw.Continuous(0.4, sd=1.3),
    "binomial": sw.Binary(0.5, 0.35),
    "poisson": sw.Count(0.25, 2.0, dispersion=1.4),
}


def aep(**inputs):
    trial = sw.Trial(sw.stepped_wedge([5, 5, 5], size=22), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
    return trial.replace(**inputs)


def core_trial(**inputs):
    trial = sw.Trial(sw.stepped_wedge([4, 4, 3], size=9), sw.ProportionalDecay(0.1, 0.8), sw.Continuous(0.35))
    return trial.replace(**inputs)


def paper_table(name):
    return pd.read_csv(REFERENCE / "paper" / f"{name}.csv")


def reference_cases(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def data_path(name):
    if not name.startswith("trials/"):
        return REFERENCE / name
    path = ROOT.parent / "shared" / "reference" / name
    if not path.exists():
        pytest.skip("the real trials are not in this repository")
    return path


def messy_trial(seed, family, clustering=0.3):
    """Unequal cohorts, missing visits, a missing cell, late entry, and covariates at three levels.

    The rows are the same for every seed, so that fits share their compilation.
    """
    random = np.random.default_rng(seed)
    cluster, person, period = np.indices((8, 7, 4)).reshape(3, -1)
    data = pd.DataFrame({"cluster": cluster, "individual": person, "period": period})
    data["treatment"] = np.clip(0.7 * (period - cluster % 3), 0, 1)
    data["sex"], data["dose"], data["urban"] = person % 2, random.normal(size=len(data)), cluster // 4
    data["years"] = random.uniform(0.7, 1.4, len(data))
    shared = random.normal(size=(8, 4)).cumsum(axis=1)[cluster, period] + random.normal(size=(8, 4))[cluster, period]
    signal = clustering * shared + 0.6 * random.normal(size=(8, 7))[cluster, person] + 0.3 * data["treatment"]
    noisy, counts = signal + random.normal(size=len(data)), random.poisson(np.exp(signal / 2 + 1))
    data["y"] = {"gaussian": noisy, "binomial": noisy > 0.3, "poisson": counts}[family] * 1.0
    attended = np.random.default_rng(0).random(len(data)) > 0.12
    kept = (person < 4 + cluster % 4) & attended & ~((cluster == 2) & (period == 1))
    return data[kept].sample(frac=1, random_state=seed)


def sample(name):
    return pd.read_csv(data_path(f"simulated/{name}.csv"))


def as_rows(outcomes, trial):
    """The table that `fit` takes, for outcomes (I, N, T)."""
    cluster, person, period = seen = np.nonzero(~np.isnan(outcomes))
    rows = {"cluster": cluster, "individual": person, "period": period, "y": np.asarray(outcomes)[seen]}
    design, time = trial.design, getattr(trial.outcome, "person_time", 1)
    rows |= {"subcluster": person % design.subclusters} if design.subclusters else {}
    rows |= {"stratum": np.take(design.strata, cluster)} if design.strata else {}
    rows |= {"person_time": time} if time != 1 else {}
    schedules = design.schedule if isinstance(design.schedule, dict) else {"treatment": design.schedule}
    return pd.DataFrame(rows | {name: cells[cluster, period] for name, cells in schedules.items()})
