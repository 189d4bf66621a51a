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
