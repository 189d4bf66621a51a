"""The same result on any number of devices or workers, and after any interruption."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, aep, core_trial
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax.cli import main
from swjax.simulation.running.counted_chunks import Task

TRIALS, RUN = [aep(), core_trial()], {"replicates": 600_000, "seed": 11, "progress": False}
SHORT = RUN | {"replicates": 40_000}
TABLE = "tau,rho,effect,steps,size\n0.03,0.2,0.325,5 5 5,22\n0.1,0.8,0.35,4 4 3,9\n"


@pytest.fixture(scope="module")
def uninterrupted():
    return sw.sweep(TRIALS, **RUN)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "scenarios.csv").write_text(TABLE)
    return ["sweep", str(tmp_path / "scenarios.csv"), "--replicates", "600000", "--seed", "11", "--json"]


@pytest.fixture
def chunks_run(monkeypatch):
    seen, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task, index, device: seen.append(index) or run(task, index, device))
    return seen


def saved(folder):
    return sorted(folder.glob("*.npz"))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_killing_the_process_and_running_again(tmp_path, command, uninterrupted, chunks_run):
    folder = tmp_path / "checkpoint"
    with subprocess.Popen([sys.executable, "-m", "swjax", *command, "--checkpoint", folder]) as process:
        wait_for(lambda: len(saved(folder)) >= 5)
        process.kill()
    finished = len(saved(folder))
    assert_frame_equal(sw.sweep(TRIALS, checkpoint=folder, **RUN), uninterrupted, check_exact=True)
    assert len(chunks_run) == len(saved(folder)) - finished > 0


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:900] + bytes(400) + b[1300:]]
)
def test_a_damaged_file_is_recomputed_with_a_warning(tmp_path, chunks_run, damage):
    expected = sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT)
    victim = saved(tmp_path)[1]
    victim.write_bytes(damage(victim.read_bytes()))
    chunks_run.clear()
    with pytest.warns(sw.SwjaxWarning, match="truncated or damaged"):
        assert_frame_equal(sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT), expected, check_exact=True)
    assert sw.sweep(TRIALS[::-1], checkpoint=tmp_path, **SHORT)["power"].tolist() == expected["power"].tolist()[::-1]
    assert len(chunks_run) == 1


def test_another_sweeps_checkpoint_is_refused_and_left_alone(tmp_path):
    sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sw.SwjaxError, match="seed 11, not 12"):
        sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT | {"seed": 12})
    with pytest.raises(sw.SwjaxError, match="other scenarios"):
        sw.sweep([aep(), core_trial(rho=0.7)], checkpoint=tmp_path, **SHORT)
    with pytest.raises(sw.SwjaxError, match="must be a directory"):
        sw.sweep(TRIALS, checkpoint=saved(tmp_path)[0], **SHORT)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_newer_format_is_refused(tmp_path):
    sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT)
    np.savez(saved(tmp_path)[0], version=2)
    with pytest.raises(sw.SwjaxError, match="has format 2"):
        sw.sweep(TRIALS, checkpoint=tmp_path, **SHORT)


def test_a_stored_checkpoint_of_format_1_still_opens_whole(tmp_path, chunks_run):
    """The fixture stands for users' files. Never regenerate it."""
    shutil.copytree(REFERENCE / "checkpoint-format-1", tmp_path, dirs_exist_ok=True)
    binary = sw.Trial(sw.stepped_wedge([4, 4], size=20), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))
    table = sw.sweep([aep(), binary], replicates=20, seed=1, checkpoint=tmp_path, estimates=tmp_path / "each.csv")
    assert not chunks_run
    assert_frame_equal(table[["power", "mean_effect", "sd_tau"]], pd.read_csv(tmp_path / "expected.csv"))


DEVICES = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 3)
from swjax.cli import main
from swjax.simulation.job import Job
used, run = set(), Job.run
Job.run = lambda job, index, device: used.add(device) or run(job, index, device)
main(sys.argv[1:])
assert used == set(jax.devices()) and len(used) == 3
"""


def test_several_devices(command, uninterrupted):
    printed = subprocess.run([sys.executable, "-c", DEVICES, *command], check=True, stdout=subprocess.PIPE).stdout
    assert json.loads(printed) == uninterrupted.to_dict("records")


def test_dask_survives_the_loss_of_a_worker(tmp_path, command, uninterrupted, capsys):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        victim, folder, saved_at_death = min(client.run(os.getpid).values()), tmp_path / "checkpoint", []

        def kill():
            wait_for(lambda: len(saved(folder)) >= 4)
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
            saved_at_death.append(len(saved(folder)))

        killer = threading.Thread(target=kill)
        killer.start()
        table = sw.sweep(TRIALS, client=client, checkpoint=folder, **RUN)
        killer.join()
        assert saved_at_death[0] < len(saved(folder))
        assert_frame_equal(table, uninterrupted, check_exact=True)
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
    assert json.loads(capsys.readouterr().out) == uninterrupted.to_dict("records")
