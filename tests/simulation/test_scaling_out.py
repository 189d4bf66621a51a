"""The same result on any number of devices or workers."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from cases import aep, core_trial
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax.cli import main
from swjax.simulation import dask_cluster

pytestmark = pytest.mark.optimised

TRIALS, RUN = [aep(), core_trial()], {"replicates": 300_000, "seed": 11}
TABLE = "tau,rho,effect,steps,size\n0.03,0.2,0.325,5 5 5,22\n0.1,0.8,0.35,4 4 3,9\n"
LOCAL = {"processes": True, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def uninterrupted(compilation):
    return sw.sweep(TRIALS, **RUN)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "scenarios.csv").write_text(TABLE)
    return ["sweep", str(tmp_path / "scenarios.csv"), "--replicates", "300000", "--seed", "11", "--json"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


DEVICES = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 3)
from swjax.cli import main
from swjax.simulation import batches
used, run = set(), batches.estimates_of
batches.estimates_of = lambda *given: used.add(given[-1]) or run(*given)
main(sys.argv[1:])
assert used == set(jax.devices()) and len(used) == 3
"""


@pytest.mark.long
def test_several_devices(command, uninterrupted):
    printed = subprocess.run([sys.executable, "-c", DEVICES, *command], check=True, stdout=subprocess.PIPE).stdout
    assert json.loads(printed) == uninterrupted.to_dict("records")


def test_dask_survives_the_loss_of_a_worker(tmp_path, command, uninterrupted, capsys, monkeypatch):
    monkeypatch.setattr(dask_cluster.DaskWorkers, "batch_seconds", 0)
    with LocalCluster(n_workers=2, **LOCAL) as cluster, Client(cluster) as client:
        victim, folder, saved_at_death = min(client.run(os.getpid).values()), tmp_path / "checkpoint", []

        def kill():
            wait_for(lambda: len(list(folder.glob("*.npz"))) >= 4)
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
            saved_at_death.append(len(list(folder.glob("*.npz"))))

        killer = threading.Thread(target=kill)
        killer.start()
        table = sw.sweep(TRIALS, client=client, checkpoint=folder, **RUN)
        killer.join()
        assert saved_at_death[0] < len(list(folder.glob("*.npz")))
        assert_frame_equal(table, uninterrupted, check_exact=True)
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert json.loads(capsys.readouterr().out) == uninterrupted.to_dict("records")

        monkeypatch.setattr(dask_cluster, "__version__", "9.9")
        with pytest.raises(
            sw.SwjaxError, match=f"worker tcp.* has swjax {sw.__version__}, but this process has swjax 9.9"
        ):
            sw.sweep(TRIALS, client=client, **RUN)


def test_dask_says_that_it_has_no_workers_and_that_it_lost_its_scheduler(tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(dask_cluster, "print", lambda text, file: said.append(text), raising=False)
    with LocalCluster(n_workers=0, **LOCAL) as cluster, Client(cluster.scheduler_address, timeout=2) as client:
        closer = threading.Thread(target=lambda: (wait_for(lambda: cluster.scheduler.tasks), cluster.close()))
        closer.start()
        with pytest.raises(sw.SwjaxError, match=r"^The connection to the Dask scheduler was lost.*same checkpoint="):
            sw.sweep(TRIALS, client=client, checkpoint=tmp_path, **RUN)
        closer.join()
    assert said == ["The Dask cluster has no workers. The simulation waits until one joins."]
