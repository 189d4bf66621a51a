import threading

import pytest

from swjax.runtime.batches import worker_threads


def test_an_interrupt_does_not_wait_for_running_work():
    started, release = threading.Event(), threading.Event()
    with pytest.raises(KeyboardInterrupt), worker_threads(1) as pool:
        running, waiting = pool.submit(lambda: (started.set(), release.wait(60))), pool.submit(int)
        started.wait()
        raise KeyboardInterrupt
    assert running.running()
    assert waiting.cancelled()
    release.set()
