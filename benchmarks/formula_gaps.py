"""How far the default power is from a simulation, and how often it is one: python benchmarks/formula_gaps.py

It prints the table of docs/validation.md, and `--output` saves a row for each scenario. Where the default is a
simulation itself, its error is that of Monte Carlo, so it is run and checked only with `--all`.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from level_scenarios import MODELS, SCHEDULES, TRUTHS
from level_scenarios import scenarios as level_scenarios
from measure import print_header, print_row

import swjax as sw
from swjax.model.accuracy import doubt_about

REPLICATES, TRIALS_OF_A_KIND = 8192, 12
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
    "paper": {"test": "t"},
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
        random = np.random.default_rng([seed, number])
        for _ in range(TRIALS_OF_A_KIND):
            trial, target = random_trial(random, design, truth, outcome), random.choice([0.5, 0.8, 0.8, 0.9])
            try:
                trial = trial.replace(
                    effect=sw.detectable_effect(
                        trial, analysis=sw.Analysis.paper(**model), power=target, simulate=False
                    )
                )
                sw.simulate_power(trial, analysis=sw.Analysis.paper(**model), replicates=1)
            except sw.SwjaxError:  # No effect has that power, or no generator has those means.
                continue
            labels = {"trials": "hard", "kind": number}
            for test, fields in TESTS.items():
                yield labels | {"test": test}, trial, sw.Analysis(**model | fields)


def ordinary() -> Iterator[tuple[dict[str, object], sw.Trial, sw.Analysis]]:
    """The scenarios of `levels.py` without giants, at the effect to which the formula gives the default test 80%."""
    for each in level_scenarios():
        if each.sizes != "two giants":
            analysis = sw.Analysis(**MODELS[each.model])
            effect = sw.detectable_effect(each.trial.replace(effect=1e-3), analysis=analysis, simulate=False)
            yield {"trials": "ordinary", "test": "default"}, each.trial.replace(effect=effect), analysis


def study(trial: sw.Trial, analysis: sw.Analysis, every: bool) -> dict[str, object]:
    in_doubt = bool(doubt_about(sw.power(trial, analysis=analysis, simulate=False)._planned))
    if in_doubt and not every:
        return {"in_doubt": True, "gap": np.nan}
    simulated = sw.simulate_power(trial, analysis=analysis, replicates=REPLICATES, seed=77, progress=False)
    return {"in_doubt": in_doubt, "gap": 100 * (simulated.power - sw.power(trial, analysis=analysis).power)}


def summarise(table: pd.DataFrame) -> None:
    print_header("trials", "test", "number", "simulated by default", "largest gap")
    for labels, rows in table.groupby(["trials", "test"], sort=False):
        largest = f"{rows['gap'].abs().max():.1f}".replace("nan", "")
        print_row(*labels, str(len(rows)), str(rows["in_doubt"].sum()), largest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kinds", type=int, nargs="+", default=range(len(KINDS)), help="places in KINDS, from 0")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.SwjaxWarning)  # The study measures what these warn of.
    cases = chain(ordinary(), scenarios(arguments.seed, arguments.kinds))
    table = pd.DataFrame(labels | study(*described, arguments.all) for labels, *described in cases)
    if arguments.output:
        table.to_csv(arguments.output, index=False)
    summarise(table)


if __name__ == "__main__":
    main()
