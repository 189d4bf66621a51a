import os
import threading

import pytest

from swjax.support import bridge
from swjax.support.bridge import compiler_options  # The real one: tests/compiling.py replaces the bridge's.


def test_an_unknown_xla_option_does_not_drop_the_others(monkeypatch):
    known = {"xla_backend_optimization_level": 0, "xla_cpu_prefer_vector_width": 512}
    monkeypatch.setitem(bridge._CPU_OPTIONS, "partly known", {"xla_no_such_option": True} | known)
    assert compiler_options("partly known", "cpu") == known
    assert compiler_options("lanes", "gpu") == {}


def test_an_interrupt_does_not_wait_for_running_work():
    started, release = threading.Event(), threading.Event()
    with pytest.raises(KeyboardInterrupt), bridge.worker_threads(1) as pool:
        running, waiting = pool.submit(lambda: (started.set(), release.wait(60))), pool.submit(int)
        started.wait()
        raise KeyboardInterrupt
    assert running.running()
    assert waiting.cancelled()
    release.set()


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 8),
        ("0::/", {"cpu.max": "6400000 100000\n"}, 8),
        ("0::/pod/job", {"pod/cpu.max": "200000 100000\n", "pod/job/cpu.max": "400000 100000\n"}, 2),
        ("4:cpu,cpuacct:/docker/1\n0::/", v1("cpu", 200000), 2),
        ("5:cpuset:/other\n4:cpuacct,cpu:/job", v1("cpu", -1) | v1("cpu/job", 400000) | v1("cpu/other", 1000), 4),
        ("1:cpu:/", v1("cpu", -1), 8),
        (None, {}, 8),
    ],
)
def test_processors_keep_within_a_containers_quota(tmp_path, monkeypatch, own, files, expected):
    for name, text in (files | ({"own": f"{own}\n"} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(bridge, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(bridge, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert bridge.processors() == expected
