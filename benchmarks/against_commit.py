"""This clone side by side with another commit: python benchmarks/against_commit.py COMMIT

Run it alone on the machine. The two take turns, each in a process of its own.
"""

import argparse
import io
import math
import operator
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from measure import Timer, environment, medians, print_header, print_machine, print_row, python, speedup_row, timer
from speed_rows import ROWS
from trials import SMALL_BINARY_FLAGS, TYPICAL_FLAGS, real_trials

ROOT = Path(__file__).parents[1]
TUNED = "The paper's trial"

IMPORT_TRIALS = f"import sys; sys.path.append({str(ROOT / 'benchmarks')!r}); import trials"
# For each name that it reads again, it prints the seconds a replicate, from warm runs of at least half a second.
SERVER = f"""{IMPORT_TRIALS}
import time, warnings, speed_rows, swjax
warnings.simplefilter("ignore")
known = trials.real_trials() | {{{TUNED!r}: trials.paper_trial()}}
known = {{name: (trial, swjax.Analysis(test="t")) for name, trial in known.items()}}
rows = {{str(row): row for row in speed_rows.ROWS}}
replicates = {{}}

def run(name):
    trial, analysis = known.get(name) or (rows[name].trial, rows[name].analysis)
    start = time.perf_counter()
    swjax.simulate_power(trial, analysis=analysis, replicates=replicates[name], progress=False)
    return time.perf_counter() - start

for name in map(str.strip, sys.stdin):
    if name not in replicates:
        replicates[name] = 64
        try:
            print(run(name), flush=True)
        except (AttributeError, TypeError, swjax.SwjaxError) as error:  # An older commit may lack an option.
            print(f"{{name}}: {{error}}", file=sys.stderr)
            print("nan", flush=True)
        continue
    # A short run that happened to be slow would be kept, and leave a core idle. So the faster of two counts.
    while (seconds := min(run(name), run(name))) < 0.5:
        replicates[name] *= 2 if seconds > 0.1 else 8
    print(seconds / replicates[name], flush=True)
"""


def asking(server: subprocess.Popen, name: str) -> Timer:
    def seconds() -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    return seconds


def warm(names: list[str], folders: dict[str, Path], repeats: int) -> None:
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        pipes["env"] = environment(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = {
            side: stack.enter_context(subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, **pipes))
            for side, folder in folders.items()
        }
        for name in names:
            with ThreadPoolExecutor() as pool:  # Both compile at once.
                firsts = list(pool.map(operator.call, [asking(server, name) for server in servers.values()]))
            if any(map(math.isnan, firsts)):
                print_row(name, *("cannot run it" if math.isnan(first) else "" for first in firsts), "")
                continue
            speedup_row(name, **medians({side: asking(server, name) for side, server in servers.items()}, repeats))


def cold(folders: dict[str, Path], repeats: int) -> None:
    def process(side: str, *arguments: str, home: str | None = None) -> Timer:
        return timer(lambda: python(*arguments, home=home, folder=folders[side]))

    for name, flags in {"the typical trial": TYPICAL_FLAGS, "small binary cohorts": SMALL_BINARY_FLAGS}.items():
        command = ("-m", "swjax", "simulate", *flags, "--no-progress")
        with tempfile.TemporaryDirectory() as home:
            again = process("ours", *command, home=home)
            again()
            times = medians({side: process(side, *command) for side in folders} | {"again": again}, repeats)
        speedup_row(f"A first `swjax simulate` of {name}", times["ours"], times["other"])
        speedup_row("The same command again", times["again"], times["other"])
    for name, call in {
        "A sweep over 6 to 30 clusters": "sweep_over_clusters",
        "The paper's study": "paper_study",
    }.items():
        timers = {side: process(side, "-c", f"{IMPORT_TRIALS}; trials.{call}()") for side in folders}
        speedup_row(f"{name}, cold", **medians(timers, repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=("warm", "cold", "map"), action="append", help="the default is not the map")
    parser.add_argument("--trials", default="", help="words in the names of the warm trials, such as '4%% dropout'")
    arguments = parser.parse_args()
    lists = {"warm": [*real_trials(), TUNED], "map": [*map(str, ROWS)]}
    parts = {part: partial(warm, [name for name in names if arguments.trials in name]) for part, names in lists.items()}
    parts["cold"] = cold
    archive = subprocess.run(["git", "archive", arguments.commit, "swjax"], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(other, filter="data")
        print_machine()
        print_header("measure", "this clone", arguments.commit, "ratio")
        for name in arguments.only or ("warm", "cold"):
            parts[name]({"ours": ROOT, "other": Path(other)}, arguments.repeats)


if __name__ == "__main__":
    main()
