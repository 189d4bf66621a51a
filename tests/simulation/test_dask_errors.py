import errno
import subprocess
import sys

import pytest
from cases import aep
from distributed import Client, LocalCluster

import swjax as sw
from swjax.simulation.dask_cluster import DaskWorkers

LOCAL = {"processes": True, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.mark.long
@pytest.mark.optimised
def test_a_workers_own_error_is_not_a_lost_scheduler():
    def fail(error):
        raise error

    with LocalCluster(n_workers=1, **LOCAL) as cluster, Client(cluster) as client:
        workers = DaskWorkers(client, checkpointed=True)

        def result_of(error):
            future = client.submit(fail, error, pure=False)
            future.exception()  # The runner, too, asks only for results that have arrived.
            return workers.result(future)

        with pytest.raises(sw.SwjaxError, match=r"^A Dask worker failed: .*No space left.*same checkpoint="):
            result_of(OSError(errno.ENOSPC, "No space left on device"))
        with pytest.raises(ZeroDivisionError):
            result_of(ZeroDivisionError())


@pytest.mark.long
@pytest.mark.optimised
def test_the_scheduler_needs_no_swjax(tmp_path):
    address = ["--scheduler-file", str(tmp_path / "scheduler.json"), "--host", "127.0.0.1", "--no-dashboard"]
    scheduler = "import sys; sys.modules['swjax'] = None; from distributed.cli.dask_scheduler import main; main()"
    commands = (
        ["-c", scheduler, "--port", "0", "--dashboard-address", "127.0.0.1:0"],
        ["-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1", "--dashboard-address", "127.0.0.1:0"],
    )
    processes = [subprocess.Popen([sys.executable, *command, *address]) for command in commands]
    try:
        with Client(scheduler_file=address[1]) as client:
            client.wait_for_workers(1)
            table = sw.sweep([aep()], replicates=1000, seed=1, client=client)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert table["power"][0] == sw.simulate_power(aep(), replicates=1000, seed=1).power
