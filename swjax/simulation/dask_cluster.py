"""Running batches on a Dask cluster. The scheduler gives a lost worker's batches to another."""

import concurrent.futures
import math
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .. import __version__
from ..messages.errors import SwjaxError, import_extra
from .batches import Batch, BatchResult, run_batch

_SECONDS_BETWEEN_ROLL_CALLS = 5.0


def _dask() -> Any:
    return import_extra("distributed", "dask", "Running on Dask")


def check_client(client: Any) -> None:
    if not isinstance(client, _dask().Client):
        raise SwjaxError(f"client= must be a Dask client, such as distributed.Client(address), not {client!r:.60}.")


def _simulate(batch: Batch, keep_estimates: bool) -> bytes:
    return pickle.dumps((__version__, run_batch(batch, keep_estimates)))


def _version_error(worker: str, version: str | None) -> SwjaxError:
    found = "no swjax" if version is None else f"swjax {version}"
    return SwjaxError(
        f"{worker} has {found}, but this process has swjax {__version__}. Install the same version on every worker."
    )


class DaskWorkers:
    batch_seconds = 2.0
    """A task costs the client and the scheduler some milliseconds, however short it is."""

    def __init__(self, client: Any, checkpointed: bool) -> None:
        self._client = client
        self._resume = (
            "The finished replicates are saved: run the same simulation with the same checkpoint= to resume."
            if checkpointed
            else "Run the simulation again, and give a checkpoint= so that it can resume if this happens again."
        )
        self._threads: dict[str, int] | None = None
        self._last_roll_call = -math.inf
        self._platforms: dict[str, str] = {}

    @property
    def accelerated(self) -> bool:
        """Whether every worker has an accelerator. One call of its size would keep a CPU for minutes."""
        return bool(self._threads) and all(self._platforms.get(each, "cpu") != "cpu" for each in self._threads or ())

    def threads(self) -> int:
        if time.monotonic() - self._last_roll_call > _SECONDS_BETWEEN_ROLL_CALLS:
            self._roll_call()
        return max(sum((self._threads or {}).values()), 1)

    def submit(self, batch: Batch, keep_estimates: bool) -> Any:
        import cloudpickle  # It comes with Dask, and can send a lambda or a notebook's function.

        # Dask searches every argument and result for tasks, which is slow. Bytes spare it that.
        def simulate(work: bytes) -> bytes:  # Nested, so that it travels whole, and the scheduler needs no swjax.
            return pickle.loads(work)()

        try:
            work = cloudpickle.dumps(partial(_simulate, batch, keep_estimates))
        except (pickle.PicklingError, TypeError) as error:
            raise SwjaxError(
                f"Your function cannot be sent to the Dask workers: {error}. Let it use arrays and other functions "
                "alone, or run without client=."
            ) from None
        with self._reporting_a_loss():
            return self._client.submit(simulate, work, pure=False)

    def result(self, future: Any) -> BatchResult:
        if future.status == "error":  # Another version on a worker that has just joined would explain it.
            self._roll_call()
        with self._reporting_a_loss():
            if future.status == "error" and isinstance(error := future.exception(), OSError):
                raise SwjaxError(f"A Dask worker failed: {error}. Fix this on its machine. {self._resume}") from error
            version, result = pickle.loads(future.result())
        if version != __version__:
            raise _version_error("A Dask worker", version)
        return result

    def _roll_call(self) -> None:
        def installed() -> tuple[str | None, str]:  # Nested, so that it travels whole to a worker that has no swjax.
            try:
                import jax

                import swjax
            except ImportError:
                return None, ""
            return swjax.__version__, jax.default_backend()

        with self._reporting_a_loss():
            threads = self._client.nthreads()
            new = [worker for worker in threads if worker not in (self._threads or ())]
            answers = self._client.run(installed, workers=new, on_error="ignore") if new else {}
        for worker, (version, platform) in answers.items():
            self._platforms[worker] = platform
            if version != __version__:
                raise _version_error(f"The Dask worker {worker}", version)
        if not threads and self._threads != {}:
            print("The Dask cluster has no workers. The simulation waits until one joins.", file=sys.stderr)
        self._threads, self._last_roll_call = threads, time.monotonic()

    @contextmanager
    def _reporting_a_loss(self) -> Iterator[None]:
        lost = SwjaxError(f"The connection to the Dask scheduler was lost. {self._resume}")
        if self._client.status != "running":
            raise lost
        try:
            yield
        except _dask().KilledWorker:
            raise SwjaxError(f"Dask workers died again and again, perhaps for lack of memory. {self._resume}") from None
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | concurrent.futures.CancelledError):
                raise
            raise lost from None
