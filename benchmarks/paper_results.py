"""Error rates of `effects`, `subgroups` and `iccs`: python benchmarks/paper_results.py

Each trial is simulated and fitted as a user would. The subgroups have one effect, so the interaction is null.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from measure import print_header, print_row

import swjax as sw

SIZES = [12, 45, 20, 30, 18, 38, 25, 15, 33, 22, 27, 60]
TRIALS = {
    "8 cohorts, continuous, GEE": ([2] * 4, 15, sw.BlockExchangeable(0.1, 0.06, 0.4), sw.Continuous(0.4), "maqls"),
    "12 unequal clusters, binary, GEE": (
        [3] * 4,
        SIZES,
        sw.NestedExchangeable(0.05, 0.03),
        sw.Binary(0.5, 0.25),
        "maqls",
    ),
    "12 unequal clusters, binary, Laplace": (
        [3] * 4,
        SIZES,
        sw.RandomEffects(cluster_sd=0.5, cluster_period_sd=0.3),
        sw.Binary(0.5, 0.25),
        "laplace",
    ),
    "9 clusters, counts, Laplace": (
        [3] * 3,
        20,
        sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.2),
        sw.Count(-0.3, 1.5),
        "laplace",
    ),
}


def true_values(trial: sw.Trial) -> dict[str, float]:
    """The correlations of a mixed model come from a million pairs of clusters' means."""
    outcome, parameters = trial.outcome, trial.correlation.parameters
    found = {"difference": sw.power(trial, simulate=False).to_dict().get("difference", outcome.effect)}
    if "tau" in parameters:
        return found | {"icc": parameters["tau"], "cac": parameters["between_period"] / parameters["tau"]}
    lasting, *periods = np.random.default_rng(0).normal(size=(3, 1_000_000))
    effects = parameters["cluster_sd"] * lasting + parameters["cluster_period_sd"] * np.array(periods)
    odds = outcome.control_mean / (1 - outcome.control_mean * outcome.family.binary) * np.exp(effects)
    means = odds / (1 + odds * outcome.family.binary)
    (same, next_period), _ = np.cov(means)
    return found | {
        "icc": same / (same + np.mean(means * (1 - means * outcome.family.binary))),
        "cac": next_period / same,
    }


def rates(name: str, replicates: int, for_iccs: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", sw.SwjaxWarning)
    steps, size, correlation, outcome, method = TRIALS[name]
    trial = sw.Trial(sw.stepped_wedge(steps, size=size), correlation, outcome)
    truth, structure = (
        true_values(trial),
        "block_exchangeable" if correlation.structure.cohort else "nested_exchangeable",
    )
    found: dict[str, list[bool]] = {key: [] for key in ("difference", "clusters", "people", "icc", "cac", "failed")}
    for seed in range(replicates):
        data = sw.simulate(trial, seed=seed)
        data["clusters"], data["people"] = (
            data["cluster"] % 2,
            np.random.default_rng(seed).integers(3, size=len(data) + 1)[data["individual"]],
        )
        try:
            fit = sw.fit(data, family=outcome.family.name, method=method, correlation=structure)
            tables = [fit.effects(), *([fit.iccs()] if seed < for_iccs else [])]
            # The two kinds of subgroup take turns.
            column = ("clusters", "people")[seed % 2]
            found[column].append(fit.subgroups(column).p_value < 0.05)
        except sw.SwjaxError:
            found["failed"].append(True)
            continue
        for key, row in (pair for table in tables for pair in table.iterrows() if pair[0] in truth):
            found[key].append(row["lower"] <= truth[key] <= row["upper"])
    return {key: np.sum(each) if key == "failed" else np.mean(each or np.nan) for key, each in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--for-iccs", type=int, default=200, help="how many of them also get the slower ICCs")
    arguments = parser.parse_args()
    tested = "subgroups of clusters", "three subgroups of people"
    print_header(
        "trial", "difference covered", *(f"level, {each}" for each in tested), "ICC covered", "CAC covered", "failed"
    )
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        run = partial(rates, replicates=arguments.replicates, for_iccs=arguments.for_iccs)
        for name, found in zip(TRIALS, pool.map(run, TRIALS), strict=True):
            *shares, failed = found.values()
            print_row(name, *(f"{share:.1%}" for share in shares), f"{failed:.0f}")


if __name__ == "__main__":
    main()
