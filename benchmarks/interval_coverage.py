"""How often the intervals of the correlations hold the truth: python benchmarks/interval_coverage.py

It prints the figures that docs/validation.md sums up.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
from measure import print_header, print_row

import swjax as sw

OUTCOMES = {"gaussian": sw.Continuous(0.2), "binomial": sw.Binary(0.2, 0.2), "poisson": sw.Count(0.2, 1.5)}
CORRELATIONS = [
    sw.Exchangeable(0.05),
    sw.NestedExchangeable(0.05, 0.03),
    sw.ExponentialDecay(0.05, 0.7),
    sw.ProportionalDecay(0.05, 0.6),
    sw.BlockExchangeable(0.05, 0.03, 0.4),
]
EFFECTS = [
    sw.RandomEffects(cluster_sd=0.4),
    sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.25),
    sw.RandomEffects(cluster_sd=0.4, rho=0.7),
    sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.25, individual_sd=0.8),
]
EIGHT = sw.stepped_wedge([2] * 4, size=30)
Case = tuple[str, sw.Trial, sw.Analysis]


def of_eight_clusters(method: str, families: list[str], truths: list) -> Iterator[Case]:
    for family in families:
        for truth in truths:
            terms = truth.structure.terms if isinstance(truth, sw.RandomEffects) else None
            decay = "exponential_decay" if "rho" in truth.parameters else None
            working = decay if terms else truth.structure.name
            analysis = sw.Analysis(method=method, working=working, random=terms)
            yield "8 of 30", sw.Trial(EIGHT, truth, OUTCOMES[family]), analysis


def others() -> Iterator[Case]:
    """Large, unequal and more clusters; an ICC near 0; the paper's test, which allows negative values; rare events."""
    continuous, nested = OUTCOMES["gaussian"], sw.Analysis(working="nested_exchangeable")
    large, unequal = (sw.stepped_wedge([2] * 4, size=size) for size in (100, np.geomspace(8, 120, 8).round()))
    yield "8 of 100", sw.Trial(large, CORRELATIONS[0], continuous), sw.Analysis(working="exchangeable")
    yield "8 of 8 to 120", sw.Trial(unequal, CORRELATIONS[1], continuous), nested
    small = sw.Trial(EIGHT, sw.NestedExchangeable(0.005, 0.003), continuous)
    yield "8 of 30, ICC 0.005", small, nested
    yield "the same, paper's test", small, sw.Analysis.paper(working="nested_exchangeable")
    many = sw.stepped_wedge([6] * 4, size=30)
    yield "24 of 30", sw.Trial(many, CORRELATIONS[2], continuous), sw.Analysis(working="exponential_decay")
    yield "24 of 30, 5% events", sw.Trial(many, CORRELATIONS[3], sw.Binary(0.2, 0.05)), sw.Analysis()
    yield "8 of 30, 5% events", sw.Trial(EIGHT, CORRELATIONS[1], sw.Binary(0.2, 0.05)), nested
    varying = sw.Continuous(0.2, effect_sd=0.3, effect_correlation=0.3)
    analysis = sw.Analysis(method="reml", random=["cluster", "correlated_treatment"])
    yield "8 of 30, varying effect", sw.Trial(EIGHT, EFFECTS[0], varying), analysis


PARTS = {
    "maqls": lambda: of_eight_clusters("maqls", list(OUTCOMES), CORRELATIONS),
    "qls": lambda: of_eight_clusters("qls", list(OUTCOMES), CORRELATIONS),
    "reml": lambda: of_eight_clusters("reml", ["gaussian"], CORRELATIONS + EFFECTS[3:]),
    "laplace": lambda: of_eight_clusters("laplace", ["binomial", "poisson"], EFFECTS),
    "others": others,
}


def study(trial: sw.Trial, analysis: sw.Analysis, replicates: int) -> tuple[str, int]:
    """The coverage of each parameter in percent, and the number of trials without intervals."""
    true, held, failed = vars(trial.outcome) | trial.correlation.parameters, [], 0
    for seed in range(replicates):
        try:
            fit = sw.fit(sw.simulate(trial, seed=seed), analysis=analysis, family=trial.outcome.family.name)
            found = fit.correlation_intervals()
        except sw.SwjaxError:
            failed += 1
            continue
        held.append([row.lower <= true[row.Index] <= row.upper for row in found.itertuples()])
    shares = 100 * np.sum(held, axis=0) / replicates  # A trial without intervals counts as a miss.
    return ", ".join(f"{name} {share:.1f}" for name, share in zip(found.index, shares, strict=True)), failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.SwjaxWarning)
    print_header("method", "family", "structure", "clusters", "coverage", "failed", "seconds")
    for part in arguments.parts:
        for name, trial, analysis in PARTS[part]():
            start, labels = time.perf_counter(), (analysis.method, trial.outcome.family.name)
            coverage, failed = study(trial, analysis, arguments.replicates)
            seconds = f"{time.perf_counter() - start:.0f}"
            print_row(*labels, str(trial.correlation.structure), name, coverage, str(failed), seconds)


if __name__ == "__main__":
    main()
