"""The same result however the work is cut up, and after any interruption."""

import dataclasses
import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from cases import aep, core_trial
from pandas.testing import assert_frame_equal

import swjax as sw
from swjax import core
from swjax.simulation import batches
from swjax.simulation.simulation import fingerprint, simulation_of

TRIALS, RUN = [aep(), core_trial()], {"replicates": 40_000, "seed": 11}
BINARY = sw.Trial(sw.stepped_wedge([4, 4], size=20), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))


def saved(folder):
    return sorted(folder.glob("*.npz"))


@pytest.mark.long
@pytest.mark.optimised
def test_killing_the_process_and_running_again(tmp_path, calls):
    (tmp_path / "scenarios.csv").write_text("tau,rho,effect,steps,size\n0.03,0.2,0.325,5 5 5,22\n")
    folder, run = tmp_path / "checkpoint", {"replicates": 1_000_000, "seed": 0}
    command = ["sweep", tmp_path / "scenarios.csv", "--replicates", "1000000", "--checkpoint", folder]
    with subprocess.Popen([sys.executable, "-m", "swjax", *command], stdout=subprocess.DEVNULL) as process:
        while len(saved(folder)) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    resumed = sw.sweep([aep()], checkpoint=folder, **run)
    assert 0 < sum(stop - start for start, stop in calls) < 1_000_000
    assert_frame_equal(resumed, sw.sweep([aep()], **run), check_exact=True)


@pytest.mark.parametrize("trial", [aep(size=np.arange(5, 20)), BINARY], ids=["tuned", "general"])
def test_no_result_depends_on_the_batches(trial):
    simulation = simulation_of(trial, sw.Analysis(), 3000, 1, "float64")

    def counts(*ends):
        spans = [batches.Span(simulation, *pair) for pair in itertools.pairwise(ends)]
        return batches.combined([findings for findings, _ in batches.run_batch(spans, False)][::-1]).counts

    assert counts(0, 3000) == counts(0, 64, 1344, 2048, 2944, 3000)


def test_batches_take_about_a_second_and_join_small_scenarios():
    simulations = [simulation_of(aep(effect=k / 100), sw.Analysis(), 10_000, 1, "float64") for k in range(20)] * 20
    queue = batches.WorkQueue(batches.Span(simulation, 0, 10_000) for simulation in simulations)
    (first,) = queue.next_batch(1.0, threads=2)
    queue.learn(first, batches.Pace(seconds_per_replicate=4e-6, step=16384))
    seconds = []
    while queue:
        seconds.append(4e-6 * sum(span.replicates for span in queue.next_batch(1.0, threads=2)))
    assert sum(seconds) == pytest.approx(4e-6 * 399 * 10_000)
    assert seconds[:10] == pytest.approx([1] * 10, abs=0.05)
    assert seconds[-1] == pytest.approx(0.04)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:900] + bytes(400) + b[1300:]]
)
def test_a_damaged_file_is_recomputed_with_a_warning(tmp_path, calls, short_batches, damage):
    expected = sw.sweep(TRIALS, checkpoint=tmp_path, **RUN)
    victim = saved(tmp_path)[1]
    victim.write_bytes(damage(victim.read_bytes()))
    calls.clear()
    with pytest.warns(sw.SwjaxWarning, match="truncated or damaged"):
        assert_frame_equal(sw.sweep(TRIALS, checkpoint=tmp_path, **RUN), expected, check_exact=True)
    assert sw.sweep(TRIALS[::-1], checkpoint=tmp_path, **RUN)["power"].tolist() == expected["power"].tolist()[::-1]
    assert len(calls) == 1


def test_estimates_are_saved_when_they_are_asked_for(tmp_path, calls):
    folder = tmp_path / "checkpoint"
    counted = sw.simulate_power(aep(), checkpoint=folder, **RUN)
    first = sw.simulate_power(aep(), checkpoint=folder, estimates=tmp_path / "each.parquet", **RUN)
    calls.clear()
    second = sw.simulate_power(aep(), checkpoint=folder, estimates=tmp_path / "each.parquet", variance="bc2", **RUN)
    assert_frame_equal(second.estimates(), first.estimates(), check_exact=True)
    assert not calls
    assert first.to_dict() == counted.to_dict()


def test_a_full_disk_is_one_line_that_says_how_to_go_on(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sw.SwjaxError, match=r"^Cannot write .*No space left on device.* again to resume\.$"):
        sw.sweep(TRIALS, checkpoint=tmp_path, **RUN)
    assert not list(tmp_path.iterdir())


def test_another_sweeps_checkpoint_is_refused_and_left_alone(tmp_path):
    sw.sweep(TRIALS, checkpoint=tmp_path, **RUN)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sw.SwjaxError, match="seed 11, not 12"):
        sw.sweep(TRIALS, checkpoint=tmp_path, **RUN | {"seed": 12})
    with pytest.raises(sw.SwjaxError, match="other scenarios"):
        sw.sweep([aep(), core_trial(rho=0.7)], checkpoint=tmp_path, **RUN)
    with pytest.raises(sw.SwjaxError, match="other scenarios"):
        sw.sweep(TRIALS, analysis=sw.Analysis(nonnegative=True), checkpoint=tmp_path, **RUN)
    with pytest.raises(sw.SwjaxError, match="must be a directory"):
        sw.sweep(TRIALS, checkpoint=saved(tmp_path)[0], **RUN)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_newer_format_is_refused(tmp_path):
    sw.sweep(TRIALS, checkpoint=tmp_path, **RUN)
    np.savez(saved(tmp_path)[0], version=3)
    with pytest.raises(sw.SwjaxError, match="has format 3"):
        sw.sweep(TRIALS, checkpoint=tmp_path, **RUN)


def test_counts_are_stored_by_name_with_the_version(tmp_path):
    result = sw.simulate_power(aep(), replicates=100, checkpoint=tmp_path)
    with np.load(saved(tmp_path)[0]) as archive:
        (span,) = json.loads(archive["spans"].item())
    assert span["rejections"]["t(13) bc1"] == round(100 * result.power)
    assert span["versions"] == [sw.__version__]


def test_a_new_field_changes_no_fingerprint_until_it_is_used():
    @dataclasses.dataclass(frozen=True)
    class Grown(sw.Continuous):
        skew: float = 0.0

    def of(outcome):
        return fingerprint(simulation_of(dataclasses.replace(aep(), outcome=outcome), sw.Analysis(), 10, 0, "float64"))

    assert of(sw.Continuous(0.325)) == of(Grown(0.325)) == "2ae6e1bc899b99ba" != of(Grown(0.325, skew=1))


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_variance_that_decides_which_fits_fail_has_its_own_fingerprint(tmp_path):
    """With two clusters the sandwiches are 0, so every fit fails unless the variance is model-based."""
    trial = dataclasses.replace(aep(), design=sw.stepped_wedge([1, 1], size=30))
    run = {"replicates": 200, "seed": 1, "test": "z"}
    analyses = {"model": sw.Analysis(variance="mb"), "sandwich": sw.Analysis()}
    first, again = (sw.sweep([trial], analyses=analyses, checkpoint=tmp_path, **run) for _ in range(2))
    assert first["failures"][0] < 100 < first["failures"][1]
    assert_frame_equal(again, first, check_exact=True)
    with pytest.raises(sw.SwjaxError, match="other scenarios"):
        sw.sweep([trial], variance="mb", checkpoint=tmp_path, **run)


def test_a_changed_method_of_the_same_name_is_refused(tmp_path, add_estimator):
    def run(method):
        add_estimator(method)
        return sw.simulate_power(BINARY, method="mine", replicates=100, checkpoint=tmp_path).mean

    first = run(core.METHODS["qls"])
    with pytest.raises(sw.SwjaxError, match="made with other code for the method 'mine'"):
        run(core.METHODS["maqls"])
    assert run(core.METHODS["qls"]) == first


def test_a_sweep_whose_output_cannot_be_written_is_not_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "results").mkdir()
    counting = batches.count
    monkeypatch.setattr(batches, "count", lambda *given: shutil.rmtree(folder, True) or counting(*given))
    with pytest.warns(sw.SwjaxWarning, match="saved as .*table.rescued"):
        table = sw.sweep([aep()], replicates=100, seed=1, output=folder / "table.csv")
    assert pd.read_csv(*tmp_path.glob("table.rescued-*.csv"))["power"].tolist() == table["power"].tolist()
