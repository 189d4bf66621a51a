"""The level of the tests of logistic and Poisson mixed models: python benchmarks/mixed_levels.py

It prints the figures that docs/validation.md sums up, and `--output` saves a row for each scenario.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from level_scenarios import MODELS, Scenario, mixed_scenarios
from measure import print_header, print_row
from scipy import stats

import swjax as sw
from swjax.fitting.inference import contradicts_model, is_too_narrow

REPLICATES = 10_000
TESTS = {"glmer": "glmer's", "bc1": "BC1", "small": "small-sample", "random": "randomisation"}


def study(number: int, scenario: Scenario, method: str) -> dict[str, object]:
    """All in percent. The Wald tests are of the same fits."""
    trial, model = scenario.trial, MODELS[scenario.model] | {"method": method}
    careful, shuffled = (
        sw.simulate_power(trial, analysis=analysis, replicates=REPLICATES, seed=number, progress=False)
        for analysis in (
            sw.Analysis.small_sample(**model),
            sw.Analysis(test="randomisation", permutations=199, **model),
        )
    )
    fits = careful.estimates().query("status in ['converged', 'boundary']")
    half_widths = {
        "glmer": stats.norm.isf(0.025) * fits["se_mb"],
        "bc1": stats.t.isf(0.025, trial.design.clusters - 2) * fits["se_bc1"],
        "small": stats.t.isf(0.025, fits["dof"]) * fits["se_average"],
    }
    counted = {name: fits["effect"].abs() > half for name, half in half_widths.items()}
    narrow = {name: is_too_narrow(half, half_widths["small"]) for name, half in half_widths.items()}
    warned = narrow["glmer"] & (narrow["bc1"] | contradicts_model(fits["se_bc1"], fits["dof"], fits["se_mb"]))
    counted |= {"warned": warned, "unwarned": counted["glmer"] & ~warned} if method == "laplace" else {}
    rates = {name: 100 * which.sum() / REPLICATES for name, which in counted.items()}
    rates |= {"random": 100 * shuffled.power, "failed": 100 * careful.failures / REPLICATES}
    return scenario._asdict() | {"method": method} | rates


def summarise(table: pd.DataFrame) -> None:
    kinds = table["outcome"].where(table["model"] == "right", table["model"]) + ", " + table["method"]
    columns = TESTS | {"warned": "`fit` warns", "unwarned": "glmer's rejects unwarned", "failed": "fits fail"}
    print_header("scenarios", "sizes", "number", *columns.values())
    for (kind, sizes), rows in table.groupby([kinds, "sizes"], sort=False):
        spans = (f"{rows[name].min():.1f} to {rows[name].max():.1f}" for name in columns)
        print_row(kind, sizes, str(len(rows)), *("" if "nan" in span else span for span in spans))
    print("\nThe small-sample test is outside 3% to 6%, or over 0.1% of the fits fail:")
    print(table[~table["small"].between(3, 6) | (table["failed"] > 0.1)].round(2).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="a CSV file. The scenarios that it holds already are not run again")
    output = parser.parse_args().output
    warnings.simplefilter("ignore", sw.SwjaxWarning)  # The study measures what these warn of.
    cases = [(scenario, "laplace") for scenario in mixed_scenarios()]
    cases += [(scenario, "maqls") for scenario, _ in cases if scenario.model == "exposure time"]
    rows = pd.read_csv(output).to_dict("records") if output and output.exists() else []
    for number, case in list(enumerate(cases))[len(rows) :]:
        rows.append(study(number, *case))
        if output:
            pd.DataFrame(rows).to_csv(output, index=False)
    summarise(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
