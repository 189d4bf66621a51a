"""The CPU time of Dask's client and scheduler against that of its workers: python benchmarks/dask_overhead.py

The scheduler runs in this process, so the process's CPU time is that of both. A Dask cluster also uses some CPU
while it has no work, for its heartbeats and monitors, and that share is measured apart.
"""

import argparse
import time

import dask
import numpy as np
from distributed import Client, LocalCluster
from loky import cpu_count
from measure import print_header, print_machine, print_row
from trials import typical

import swjax as sw

IDLE_SECONDS = 10
WITHOUT_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
}


def clocks(client: Client) -> np.ndarray:
    """The time that has passed, and the CPU time here and on the workers."""
    return np.array([time.perf_counter(), time.process_time(), sum(client.run(time.process_time).values())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=20)
    parser.add_argument("--replicates", type=int, default=100_000)
    parser.add_argument("--without-monitoring", action="store_true", help="turn down Dask's profiler and monitors")
    arguments = parser.parse_args()
    dask.config.set(WITHOUT_MONITORING if arguments.without_monitoring else {})
    trials = [typical().replace(effect=effect) for effect in np.linspace(0, 0.3, arguments.scenarios)]
    print_machine()
    options = {"n_workers": cpu_count(), "threads_per_worker": 1, "memory_limit": None, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", processes=True, **options) as cluster, Client(cluster) as client:
        sw.sweep(trials[-1:], replicates=8192, seed=0, client=client, progress=False)  # Every process compiles.
        start = clocks(client)
        time.sleep(IDLE_SECONDS)
        rested = clocks(client)
        sw.sweep(trials, replicates=arguments.replicates, seed=1, client=client, progress=False)
        seconds, here, workers = clocks(client) - rested
    idle = (rested - start)[1] / (rested - start)[0] * seconds
    print(f"{arguments.scenarios} scenarios of {arguments.replicates:,} replicates took {seconds:.0f} s.\n")
    print_header("process", "CPU time", "share of the workers'")
    print_row(f"{cpu_count()} workers", f"{workers:.1f} s", "")
    for name, used in {"client and scheduler": here, "the same, less an idle cluster's use": here - idle}.items():
        print_row(name, f"{used:.2f} s", f"{used / workers:.2%}")


if __name__ == "__main__":
    main()
