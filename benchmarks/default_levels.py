"""The level of the default test: python benchmarks/default_levels.py

It takes the scenarios of `levels.py` and `mixed_levels.py`, trials at the limits of the rule that chooses the test, and
trials with several treatments, negative binomial counts or splines.
It prints the table of docs/validation.md, and then each scenario that rejects more than 6% of the time.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from level_scenarios import MODELS, OUTCOMES, TRUTHS, cluster_sizes, mixed_scenarios, scenarios
from measure import print_header, print_row

import swjax as sw
from swjax.trial.lowering import suitable_test_for

REPLICATES = 10_000
Case = tuple[str, sw.Trial, sw.Analysis]


def most_unequal(schedule: np.ndarray, truth: object, outcome: object, analysis: sw.Analysis, giants: bool) -> sw.Trial:
    """The trial whose sizes vary as much as the rule allows for the paper's test."""
    order = np.random.default_rng(len(schedule)).permutation(len(schedule))
    spread = order < max(len(order) // 10, 1) if giants else order / len(order) - 0.5
    trials = (
        sw.Trial(sw.Design(schedule, np.ceil(20 * np.exp(width * spread))), truth, outcome)
        for width in np.linspace(4, 0, 81)
    )
    return next(trial for trial in trials if suitable_test_for(trial, analysis) == "paper")


def at_the_limits() -> Iterator[Case]:
    kinds = [
        ("9 cohorts", sw.stepped_wedge([3] * 3, size=1), "cohort", "continuous", {}),
        ("10 parallel cohorts", sw.parallel(5, size=1, baseline=1), "cohort", "continuous", {}),
        ("wedge of 60", sw.stepped_wedge([15] * 4, size=1), "nested", "continuous", {}),
        ("wedge of 60", sw.stepped_wedge([15] * 4, size=1), "nested", "binary", {}),
        ("wedge of 60", sw.stepped_wedge([15] * 4, size=1), "random nested", "binary", {"method": "laplace"}),
        ("parallel 24 + 24, baseline", sw.parallel(24, size=1, baseline=1), "nested", "continuous", {}),
        ("wedge of 96", sw.stepped_wedge([24] * 4, size=1), "nested", "continuous", {"estimand": "average"}),
    ]
    for name, design, truth, outcome, model in kinds:
        for icc in (0.002, 0.02):
            for giants in (False, True):
                analysis = sw.Analysis(**model)
                trial = most_unequal(design.schedule, TRUTHS[truth](icc), OUTCOMES[outcome], analysis, giants)
                yield f"{name}, {outcome}, {truth}, ICC {icc}, {'giants' if giants else 'spread'}", trial, analysis


def more_models() -> Iterator[Case]:
    """Each with 12 and 24 clusters of equal and of unequal size."""
    for each, sizes in product((3, 6), ("equal", "unequal")):
        wedge = sw.stepped_wedge([each] * 4, size=cluster_sizes(sizes, 4 * each))
        late, odd = wedge.schedule * (np.arange(5) > 1), np.arange(4 * each)[:, None] % 3 == 0
        designs = {
            "arms": {"a": wedge.schedule * odd, "b": wedge.schedule * ~odd},
            "increments": {"a": wedge.schedule, "b": np.roll(wedge.schedule, 1, axis=1) * (np.arange(5) > 0)},
            "factorial": {"a": wedge.schedule, "b": late[::-1] * odd},
        }
        nested, effects = TRUTHS["nested"](0.03), TRUTHS["random nested"](0.02)
        for kind, schedules in designs.items():
            contrast, null = ({"b": 1, "a": -1}, 0.3) if kind == "arms" else ({"b": 1}, 0)
            for outcome in (sw.Continuous({"a": 0.3, "b": null}), sw.Binary({"a": 0.3, "b": null}, 0.3)):
                trial = sw.Trial(sw.Design(schedules, wedge.size), nested, outcome)
                yield f"{kind}, {4 * each} {sizes}, {outcome.family.name}", trial, sw.Analysis(contrast=contrast)
        counts = sw.Count(0, 2, overdispersion=0.5)
        others = {
            "negative binomial GEE": (effects, counts, {}),
            "negative binomial by Laplace": (effects, counts, {"method": "laplace"}),
            "log-binomial by Laplace": (nested, sw.Binary(0, 0.3, "log"), {"method": "laplace"}),
            "spline trend": (nested, sw.Continuous(0), {"trend": sw.Spline(2)}),
            "spline curve": (nested, sw.Continuous(0), {"curve": sw.Spline(2)}),
        }
        for name, (truth, outcome, model) in others.items():
            yield f"{name}, {4 * each} {sizes}", sw.Trial(wedge, truth, outcome), sw.Analysis(**model)


def listed(found: Iterator, **model: str) -> Iterator[Case]:
    return ((", ".join(map(str, each)), each.trial, sw.Analysis(**MODELS[each.model], **model)) for each in found)


PARTS = {
    "levels.py": lambda: listed(scenarios()),
    "mixed_levels.py": lambda: listed(mixed_scenarios(), method="laplace"),
    "limits": at_the_limits,
    "more models": more_models,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    warnings.simplefilter("ignore", sw.SwjaxWarning)  # The study measures what these warn of.
    rows = []
    for part in parser.parse_args().parts:
        for number, (name, trial, analysis) in enumerate(PARTS[part]()):
            found = sw.simulate_power(trial, analysis=analysis, replicates=REPLICATES, seed=number, progress=False)
            rows.append((part, found.to_dict()["named_test"], name, 100 * found.power))
            print(*rows[-1], file=sys.stderr)
    table = pd.DataFrame(rows, columns=["part", "test", "scenario", "level"])
    print_header("scenarios", "test", "number", "level")
    for (part, test), level in table.groupby(["part", "test"], sort=False)["level"]:
        print_row(part, test, str(len(level)), f"{level.min():.1f} to {level.max():.1f}")
    print(f"\n{table[table['level'] > 6].to_string()}")


if __name__ == "__main__":
    main()
