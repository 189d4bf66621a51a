"""The same result on any number of devices or workers, and on an accelerator's plan."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from cases import CORRELATIONS, OUTCOMES, aep, core_trial
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax.cli import main
from swjax.simulation.running import batches, dask_cluster
from swjax.simulation.running.calls import kernel_call
from swjax.simulation.running.shapes import accelerator_shape
from swjax.simulation.running.simulation import simulation_of

TRIALS, RUN = [aep(), core_trial()], {"replicates": 300_000, "seed": 11}
TABLE = "tau,rho,effect,steps,size\n0.03,0.2,0.325,5 5 5,22\n0.1,0.8,0.35,4 4 3,9\n"
LOCAL = {"processes": True, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def uninterrupted():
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
from swjax.simulation.running import batches
used, run = set(), batches.estimates_of
batches.estimates_of = lambda *given: used.add(given[-1]) or run(*given)
main(sys.argv[1:])
assert used == set(jax.devices()) and len(used) == 3
"""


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


def test_an_accelerator_is_filled_within_its_memory():
    def size(trial, memory, replicates=10**7):
        shape = accelerator_shape(simulation_of(trial, sw.Analysis(), replicates, 0, "float64"), memory)
        assert shape.lanes == shape.size
        return shape.size

    typical = sw.Trial(sw.stepped_wedge([1] * 11, size=100), sw.ExponentialDecay(0.03, 0.8), sw.Binary(0.25, 0.3))
    assert size(aep(), 2**34) > size(typical, 2**34) == 4 * size(typical, 2**32) >= 2**14
    assert size(aep(), 2**34, replicates=10_000) == 2**14


BINARY = sw.Trial(sw.stepped_wedge([4, 4], size=10), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))


@pytest.mark.parametrize("trial", [aep(), BINARY], ids=["tuned", "general"])
def test_an_accelerators_plan_gives_the_same_results(trial, monkeypatch):
    expected = sw.simulate_power(trial, replicates=1500).estimates()
    monkeypatch.setattr(batches, "call_shape", lambda simulation, _: accelerator_shape(simulation, 2**30))
    found = sw.simulate_power(trial, replicates=1500).estimates()
    assert found["status"].equals(expected["status"])
    assert_allclose(found.drop(columns="status"), expected.drop(columns="status"), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("structure", "family", "dropout", "dtype", "analysis"),
    [
        ("proportional_decay", "gaussian", 0, "float64", sw.Analysis()),
        ("proportional_decay", "gaussian", 0, "float32", sw.Analysis.small_sample()),
        ("proportional_decay", "binomial", 0.1, "float32", sw.Analysis()),
        ("block_exchangeable", "gaussian", 0, "float64", sw.Analysis()),
        ("exponential_decay", "gaussian", 0, "float32", sw.Analysis(estimand="average", trend="linear")),
        ("nested_exchangeable", "poisson", 0, "float64", sw.Analysis()),
        ("exchangeable", "binomial", 0, "float32", sw.Analysis(test="randomisation")),
        ("independence", "poisson", 0, "float32", sw.Analysis()),
    ],
)
def test_every_kernel_lowers_for_cuda(structure, family, dropout, dtype, analysis):
    trial = sw.Trial(sw.stepped_wedge([4, 4], size=10, dropout=dropout), CORRELATIONS[structure], OUTCOMES[family])
    simulation = simulation_of(trial, analysis, 1, 0, dtype)
    kernel, arguments = kernel_call(simulation, np.zeros(1, np.uint32), accelerator_shape(simulation, 2**34), "gpu")
    with jax.enable_x64(dtype == "float64"):
        lowered = kernel.trace(*arguments).lower(lowering_platforms=("cuda",))
    assert lowered.out_info[0].effect.dtype == dtype
    assert "custom_call" not in lowered.as_text()
