"""The level and the power of three tests in trials with few clusters: python benchmarks/levels.py

It prints the figures that docs/validation.md sums up, and `--output` saves a row for each scenario.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from level_scenarios import MODELS, Scenario, hard_cases, scenarios
from measure import print_header, print_row
from scipy import stats
from trials import PAPER

import swjax as sw
from swjax.files.scenarios import read_scenarios
from swjax.fitting.inference import is_too_narrow

NULL_REPLICATES, POWER_REPLICATES = 20_000, 5_000
TESTS = {
    "paper": sw.Analysis.paper,
    "small": sw.Analysis.small_sample,
    "random": lambda **f: sw.Analysis(test="randomisation", permutations=199, **f),
}


def study(number: int, scenario: Scenario) -> dict[str, object]:
    """Power is for the effect to which the formula gives the small-sample test 80%."""
    null, analyses = scenario.trial, {name: make(**MODELS[scenario.model]) for name, make in TESTS.items()}
    effect = sw.detectable_effect(null.replace(effect=1e-3), analysis=analyses["small"], simulate=False)
    row = scenario._asdict() | {"effect": effect}
    for name, analysis in analyses.items():
        level = sw.simulate_power(null, analysis=analysis, replicates=NULL_REPLICATES, seed=number)
        power = sw.simulate_power(
            null.replace(effect=effect), analysis=analysis, replicates=POWER_REPLICATES, seed=number
        )
        rates = {"level": level.power, "power": power.power, "failed": level.failures / NULL_REPLICATES}
        row |= {f"{name}_{what}": 100 * rate for what, rate in rates.items()}
    return row


def summarise(table: pd.DataFrame) -> None:
    def span(values: pd.Series, digits: int = 1) -> str:
        return f"{values.min():.{digits}f} to {values.max():.{digits}f}"

    kinds = (
        table["model"]
        .replace("pooled exposure time", "exposure time")
        .where(table["model"] != "right", table["outcome"])
    )
    print_header("scenarios", "sizes", "number", *(f"{w}, {name}" for w in ("level", "power") for name in TESTS))
    for (kind, sizes), rows in table.groupby([kinds, "sizes"], sort=False):
        levels = (span(rows[f"{name}_level"]) for name in TESTS)
        print_row(kind, sizes, str(len(rows)), *levels, *(span(rows[f"{name}_power"], 0) for name in TESTS))
    gaps = (table["small_power"] - 80).groupby(table["outcome"])
    print("\nSimulated minus predicted power of the small-sample test:", gaps.apply(span).to_dict())
    print(table[(table["small_power"] - 80).abs() > 3.5].round(2).to_string())


def explain_misses(table: pd.DataFrame) -> None:
    """Where the small-sample test is outside 3% to 6%, the same trials are fitted with their true correlation."""
    print_header(
        "scenario", "small-sample", "with the true correlation", "and BC1 in place of the average", "randomisation"
    )
    for number, row in table[~table["small_level"].between(3, 6)].iterrows():
        scenario = Scenario(*row[list(Scenario._fields)])
        true = MODELS[scenario.model] | {"working": None, "fixed": scenario.trial.correlation.parameters}
        known = sw.simulate_power(
            scenario.trial, analysis=TESTS["small"](**true), replicates=NULL_REPLICATES, seed=number
        )
        levels = row["small_level"], 100 * known.power, 100 * known.rejection_rate("bc1"), row["random_level"]
        print_row(", ".join(map(str, scenario)), *(f"{level:.1f}" for level in levels))


def warned(trial: sw.Trial) -> tuple[float, float, float]:
    """The percent of trials that the paper's test rejects, in which `fit` warns, and that it rejects unwarned."""
    paper, small = (
        sw.simulate_power(trial, analysis=TESTS[name](), replicates=NULL_REPLICATES).estimates()
        for name in ("paper", "small")
    )
    fitted = paper["status"].isin(["converged", "boundary"])
    half_width = stats.t.isf(0.025, trial.design.clusters - 2) * paper["se_bc1"]
    warns = fitted & is_too_narrow(half_width, stats.t.isf(0.025, small["dof"]) * small["se_average"])
    rejects = fitted & (paper["effect"].abs() > half_width)
    return 100 * rejects.mean(), 100 * warns.mean(), 100 * (rejects & ~warns).mean()


def check_warning() -> None:
    print_header("scenario", "rejected", "warned", "rejected without a warning")
    for name, trial in hard_cases().items():
        print_row(name, *(f"{rate:.1f}" for rate in warned(trial)))
    published = read_scenarios(pd.read_csv(PAPER / "type_one_error.csv").iloc[:, :6])
    rates = pd.DataFrame([warned(scenario.trial) for scenario in published])
    print_row(f"the paper's {len(rates)} scenarios, at most", *(f"{rate:.1f}" for rate in rates.max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="a CSV file. The scenarios that it holds already are not run again")
    output = parser.parse_args().output
    warnings.simplefilter("ignore", sw.SwjaxWarning)  # The study measures what these warn of.
    rows = pd.read_csv(output).to_dict("records") if output and output.exists() else []
    for number, scenario in list(enumerate(scenarios()))[len(rows) :]:
        rows.append(study(number, scenario))
        if output:
            pd.DataFrame(rows).to_csv(output, index=False)
    for part in (summarise, explain_misses):
        part(pd.DataFrame(rows))
        print()
    check_warning()


if __name__ == "__main__":
    main()
