"""Where the formula misses the simulated power, and whether it says so: python benchmarks/formula_gaps.py

It prints the two tables of docs/validation.md, and `--output` saves a row for each scenario.
"""

import argparse
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from level_scenarios import SCHEDULES, TRUTHS
from measure import print_header, print_row

import swjax as sw

REPLICATES, TRIALS_OF_A_KIND = 4096, 12
SIX, EIGHT, ELEVEN, TWELVE, MANY, PARALLEL, BASELINE = SCHEDULES
KINDS = [
    (SIX, "nested", "continuous", {}),
    (EIGHT, "nested", "continuous", {}),
    (EIGHT, "decay", "continuous", {}),
    (EIGHT, "decay", "continuous", {"working": "exchangeable"}),
    (EIGHT, "nested", "continuous", {"estimand": "average"}),
    (EIGHT, "nested", "binary", {}),
    (EIGHT, "nested", "count", {}),
    (TWELVE, "nested", "continuous", {"method": "reml"}),
    (TWELVE, "cohort", "continuous", {}),
    (TWELVE, "nested", "binary", {}),
    (MANY, "nested", "binary", {}),
    (PARALLEL, "exchangeable", "continuous", {}),
    (PARALLEL, "exchangeable", "binary", {}),
    (BASELINE, "nested", "continuous", {}),
    (EIGHT, "random nested", "binary", {"method": "laplace"}),
    (MANY, "random nested", "binary", {"method": "laplace"}),
    (EIGHT, "random nested", "count", {"method": "laplace"}),
    (TWELVE, "random cohort", "binary", {"method": "laplace"}),
    (EIGHT, "nested", "binary", {"method": "laplace"}),
    (EIGHT, "random nested", "binary", {}),
    (EIGHT, "random nested", "count", {}),
]
TESTS = {
    "paper": {},
    "small-sample": {"nonnegative": True, "variance": "average", "dof": "satterthwaite"},
    "BC0 with z": {"variance": "bc0", "test": "z"},
    "BC2": {"variance": "bc2"},
    "model-based": {"variance": "mb"},
    "randomisation": {"test": "randomisation", "permutations": 199},
}


def random_trial(random: np.random.Generator, design: str, truth: str, outcome: str) -> sw.Trial:
    """Sizes are equal, lognormal, random, or equal but for two giants. Events are common or rare."""
    schedule = SCHEDULES[design]
    sizes, spread = np.full(len(schedule), random.choice([8.0, 30, 100])), random.choice([0, 0.3, 0.7, -1])
    if spread < 0:
        sizes[random.choice(len(sizes), 2, replace=False)] *= random.choice([5, 15])
    sizes = np.ceil(sizes * np.exp(max(spread, 0) * random.normal(size=len(sizes)))).clip(2)
    mean, sign = random.choice([0.03, 0.1, 0.3]), random.choice([-1, 1])
    outcomes = {
        "continuous": sw.Continuous(sign),
        "binary": sw.Binary(sign / 9, mean),
        "count": sw.Count(sign / 9, 3 * mean),
    }
    size_cv = random.choice([0, 0, 0.4, 0.9]) * (spread == 0)
    described = sw.Design(schedule, sizes[0] if size_cv else sizes, size_cv=size_cv)
    return sw.Trial(described, TRUTHS[truth](random.choice([0.005, 0.02, 0.1])), outcomes[outcome])


def scenarios(seed: int, kinds: list[int]) -> Iterator[tuple[dict[str, object], sw.Trial, sw.Analysis]]:
    """Each has the effect to which the formula gives the paper's test a power of 50%, 80% or 90%."""
    for number in kinds:
        design, truth, outcome, model = KINDS[number]
        mixed = truth.startswith("random") or model.get("method") == "laplace"
        random = np.random.default_rng([seed, number])
        for _ in range(TRIALS_OF_A_KIND):
            trial, target = random_trial(random, design, truth, outcome), random.choice([0.5, 0.8, 0.8, 0.9])
            try:
                trial = trial.replace(effect=sw.detectable_effect(trial, analysis=sw.Analysis(**model), power=target))
                sw.simulate_power(trial, analysis=sw.Analysis(**model), replicates=1)
            except sw.SwjaxError:  # No effect has that power, or no generator has those means.
                continue
            labels = {"kind": number, "outcome": outcome, "mixed": mixed}
            for test, fields in TESTS.items():
                yield labels | {"test": test}, trial, sw.Analysis(**model | fields)


def study(trial: sw.Trial, analysis: sw.Analysis) -> dict[str, object]:
    predicted = sw.power(trial, analysis=analysis)
    simulated = sw.simulate_power(trial, analysis=analysis, replicates=REPLICATES, progress=False)
    said = re.search("may be too (high or too low|high|low)", " ".join(predicted.warnings))
    return {"predicted": predicted.power, "simulated": simulated.power, "said": said[1] if said else ""}


def summarise(table: pd.DataFrame) -> None:
    print_header("test", "scenarios", "gaps over 3.5", "cautions", "largest gap without one", "wrong directions")
    table = table.assign(gap=100 * (table["simulated"] - table["predicted"]))
    for test, rows in table.groupby("test", sort=False):
        gap, said = rows["gap"], rows["said"]
        wrong = ((gap > 3.5) & (said == "high")) | ((gap < -3.5) & (said == "low"))
        counts = len(rows), (gap.abs() > 3.5).sum(), (said != "").sum()
        print_row(test, *map(str, counts), f"{gap[said == ''].abs().max():.1f}", str(wrong.sum()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kinds", type=int, nargs="+", default=range(len(KINDS)), help="places in KINDS, from 0")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.SwjaxWarning)  # The study measures what these warn of.
    table = pd.DataFrame(
        labels | study(*described) for labels, *described in scenarios(arguments.seed, arguments.kinds)
    )
    if arguments.output:
        table.to_csv(arguments.output, index=False)
    for mixed, rows in table.groupby("mixed"):
        print(f"\n{'With' if mixed else 'Without'} a Laplace fit or RandomEffects:\n")
        summarise(rows)


if __name__ == "__main__":
    main()
