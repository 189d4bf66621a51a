"""Every pair of options against the typical trial, worst first: python benchmarks/speed_map.py

Run it alone on the machine. Each row runs in a new process with nothing cached, and the typical trial is timed
between the rows. The simulations take ten minutes, and the planning about 35.
"""

import argparse
import json
import resource
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from inspect import signature
from pathlib import Path

import jax
import numpy as np
from measure import Timer, duration, medians, print_header, print_machine, print_row, python, timer
from speed_rows import OPEN_MIXED_MODELS, OUTCOMES, ROWS, TYPICAL, Row

import swjax as sw

SECONDS_OF_A_RUN = 1.5
TIMED_AS_PROCESSES = 5


def replicate_timer(trial: sw.Trial, analysis: sw.Analysis) -> Timer:
    """Seconds a replicate, from runs that are long enough to keep every core busy."""

    def run(count: int) -> Timer:
        return timer(lambda: sw.simulate_power(trial, analysis=analysis, replicates=count, progress=False), per=count)

    run(256)()
    least = 256 if run(256)() * 256 > SECONDS_OF_A_RUN else 2048
    return run(least * max(round(SECONDS_OF_A_RUN / run(least)() / least), 1))


def simulate_row(row: Row) -> dict[str, float]:
    first = timer(lambda: sw.simulate_power(row.trial, analysis=row.analysis, replicates=64, progress=False))()
    each = medians({"replicate": replicate_timer(row.trial, row.analysis)}, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return each | {"first": first, "memory": peak}


def write_page(row: Row) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sw.protocol(row.trial, analysis=row.analysis, simulate=False).save(Path(folder, "page.html"))


def verbs(row: Row) -> dict[str, Callable[[], object]]:
    """By the formula. Ranges cover two of the correlation's parameters, or the effect where it has none."""
    trial = row.trial
    values = {name: value for name, value in trial.correlation.parameters.items() if value}
    values = values or {"effect": OUTCOMES[row.outcome]().effect}
    ranges = {name: (0.8 * values[name], 1.2 * values[name]) for name in (max(values), min(values))}
    plain = sw.power, sw.sample_size, sw.detectable_effect, sw.sensitivity, sw.design_effect, sw.relative_efficiency
    options = {
        **{verb: {} for verb in (*plain, sw.variance_limit, sw.information_content, sw.optimal_allocation)},
        sw.power_grid: {name: np.linspace(*ends, 20) for name, ends in ranges.items()},
        sw.worst_case: ranges,
        sw.assurance: ranges,
        sw.optimal_design: {"budget": trial.design.cell_sizes.sum()},
        sw.cheapest_design: {"cost_per_cluster": 500, "cost_per_measurement": 1},
    }
    for verb, given in options.items():
        if "simulate" in signature(verb).parameters:
            options[verb] = given | {"simulate": False}
    calls = {verb.__name__: partial(verb, trial, analysis=row.analysis, **given) for verb, given in options.items()}
    return calls | {"protocol": partial(write_page, row), "simulated_power": partial(calls["power"], simulate=True)}


def plan_row(row: Row, *names: str) -> dict[str, float]:
    """No verb has the use of another's compilations. A refusal is an answer too, such as a power beyond reach."""

    def seconds(call: Callable[[], object]) -> float:
        def answer() -> None:
            try:
                call()
            except sw.SwjaxError as refusal:
                print(f"{row}: {refusal}", file=sys.stderr)

        jax.clear_caches()
        return timer(answer)()

    return {name: seconds(call) for name, call in verbs(row).items() if name in names or not names}


def in_new_process(function: Callable[..., object], row: Row, *more: str) -> dict[str, float]:
    return json.loads(
        python(__file__, "--job", json.dumps([function.__name__, row, *more]), folder=Path(__file__).parent)
    )


def simulations(rows: list[Row]) -> None:
    base, found, typical_firsts = replicate_timer(TYPICAL.trial, TYPICAL.analysis), {}, []
    for number, row in enumerate(rows):
        if number % 6 == 0:
            typical_firsts.append(in_new_process(simulate_row, TYPICAL)["first"])
        before, found[row] = base(), in_new_process(simulate_row, row)
        found[row]["ratio"] = found[row]["replicate"] / ((before + base()) / 2)
    first = statistics.median(typical_firsts)
    print_header("row", "a replicate", "against the typical trial", "first call", "against its first", "peak memory")
    for row, times in sorted(found.items(), key=lambda item: -item[1]["ratio"]):
        each = duration(times["replicate"]), f"{times['ratio']:.2f}"
        firsts = duration(times["first"]), f"{times['first'] / first:.2f}"
        print_row(str(row), *each, *firsts, f"{times['memory'] / 1e9:.2f} GB")
    middle = statistics.median(found[row]["ratio"] for row in set(rows) - set(OPEN_MIXED_MODELS) or rows)
    print(
        f"\nThe median row of the pairs takes {middle:.2f} times as long. The typical first call takes "
        f"{duration(first)}.\n"
    )


def planning(rows: list[Row]) -> None:
    """To rank them, a row's verbs share a process and two rows run at once. The slowest are then timed alone."""
    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(rows, pool.map(partial(in_new_process, plan_row), rows), strict=True))
    times = {(row, verb): seconds for row in rows for verb, seconds in found[row].items()}
    ranked = sorted(times, key=lambda pair: -times[pair])
    print_header("verb", "its slowest row", "there", "in its median row")
    for verb in dict.fromkeys(verb for _, verb in ranked):
        row = next(row for row, other in ranked if other == verb)
        print_row(verb, str(row), duration(times[row, verb]), duration(statistics.median(times[r, verb] for r in rows)))
    print()
    print_header("verb", "row", "as a new process", "against `import jax`")
    for row, verb in ranked[:TIMED_AS_PROCESSES]:
        whole, base = timer(partial(in_new_process, plan_row, row, verb))(), timer(lambda: python("-c", "import jax"))
        print_row(verb, str(row), duration(whole), f"{whole / medians({'jax': base}, 3)['jax']:.1f}")


def main() -> None:
    parts = {"simulation": simulations, "planning": planning}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--rows", default="", help="words that a row must have, such as 'block reml'")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.SwjaxWarning)
    if arguments.job:
        name, row, *more = arguments.job
        print(json.dumps(globals()[name](Row(*row), *more)))
        return
    print_machine()
    for name in arguments.only or parts:
        parts[name]([row for row in ROWS if all(word in str(row) for word in arguments.rows.split())])


if __name__ == "__main__":
    main()
