import errno

import pytest
from distributed import Client, LocalCluster

import swjax as sw
from swjax.simulation.running.dask_cluster import DaskWorkers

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
