"""Cutting the work into batches of about a second, and running them on this machine's devices."""

import functools
import itertools
import operator
import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np
from loky import cpu_count

from ..runtime.batches import worker_threads
from ..studies.calls import call_shape, estimates_of, is_out_of_memory, memory_of, shrunk
from ..studies.counts import BLOCK, Counts, Estimates, count, of_result
from ..studies.shapes import accelerator_shape, cpu_shape, workload
from .simulation import Simulation

_MOST_CPU_THREADS = 16
"""Each thread holds a call's arrays, and Python's share of the work limits the gain from more."""


class Span(NamedTuple):
    """The replicates of a simulation from `start` up to `stop`, counted from 0."""

    simulation: Simulation
    start: int
    stop: int

    @property
    def replicates(self) -> int:
        return self.stop - self.start


class Findings(NamedTuple):
    """What some replicates gave."""

    counts: Counts
    estimates: Estimates | None

    def of_result(self, place: int) -> "Findings":
        """Where an estimator has several."""
        counts = Counts._make([*(of_result(part, place) for part in self.counts[:-1]), self.counts.versions])  # type: ignore[arg-type]
        return Findings(counts, self.estimates and of_result(self.estimates, place))


class Pace(NamedTuple):
    """How a span ran on its device."""

    seconds_per_replicate: float
    step: int
    """A span of a multiple of this many replicates wastes no part of a call."""


Batch = list[Span]
BatchResult = list[tuple[Findings, Pace]]


def _joined(parts: Sequence[Estimates]) -> Estimates:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def combined(parts: Sequence[Findings]) -> Findings:
    """The estimates are kept in the order given."""
    estimates = [part.estimates for part in parts if part.estimates is not None]
    counts = functools.reduce(operator.add, (part.counts for part in parts))
    return Findings(counts, _joined(estimates) if estimates else None)


def _cut(start: int, stop: int, step: int) -> list[tuple[int, int]]:
    """At the multiples of `step`."""
    return [(max(first, start), min(first + step, stop)) for first in range(start - start % step, stop, step)]


def _run_span(span: Span, keep_estimates: bool, device: Any) -> tuple[Findings, Pace]:
    began, simulation, start, parts = time.perf_counter(), span.simulation, span.start, []
    shape = call_shape(simulation, device)
    while start < span.stop:
        step = max(shape.size, BLOCK)
        stop = min(start - start % step + step, span.stop)
        try:
            estimates = _joined(
                [estimates_of(simulation, *ends, shape, device) for ends in _cut(start, stop, shape.size)]
            )
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            shape = shrunk(simulation, shape, device)
        else:
            parts.append(
                Findings(
                    count(simulation, estimates),
                    {name: np.asarray(row) for name, row in estimates.items()} if keep_estimates else None,
                )
            )
            start = stop
    return combined(parts), Pace((time.perf_counter() - began) / span.replicates, step)


def run_batch(batch: Batch, keep_estimates: bool, device: Any = None) -> BatchResult:
    return [_run_span(span, keep_estimates, device or jax.local_devices()[0]) for span in batch]


class WorkQueue:
    """Hands out spans in batches, which it sizes by the pace of the ones that have finished."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._paces: dict[Hashable, Pace] = {}
        self._waiting = deque((workload(span.simulation), span) for span in spans)
        self._replicates = sum(span.replicates for _, span in self._waiting)
        self._untried = {kind for kind, _ in self._waiting}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def learn(self, span: Span, pace: Pace) -> None:
        self._paces[workload(span.simulation)] = pace

    def next_batch(self, seconds: float, threads: int, accelerated: bool = False) -> Batch:
        """Work of unknown pace goes out one call at a time. Batches shrink near the end, so threads end together."""
        if self._untried:  # One of each workload goes first, so that the threads compile side by side.
            place = next(place for place, (kind, _) in enumerate(self._waiting) if kind in self._untried)
            self._untried.remove(self._waiting[place][0])
            return [self._take(self._first_step(place, accelerated), place=place)]
        if self._waiting[0][0] not in self._paces:
            return [self._take(self._first_step(0, accelerated))]
        seconds = min(seconds, self._replicates * self._paces[self._waiting[0][0]][0] / (3 * threads))
        batch: Batch = []
        while self._waiting and (pace := self._paces.get(self._waiting[0][0])) and (seconds > 0 or not batch):
            batch.append(self._take(pace.step, 1 + int(seconds / pace.seconds_per_replicate / pace.step)))
            seconds -= batch[-1].replicates * pace.seconds_per_replicate
        return batch

    def _first_step(self, place: int, accelerated: bool) -> int:
        return max((accelerator_shape if accelerated else cpu_shape)(self._waiting[place][1].simulation).size, BLOCK)

    def _take(self, step: int, steps: int = 1, place: int = 0) -> Span:
        kind, span = self._waiting[place]
        taken = span._replace(stop=min((span.start // step + steps) * step, span.stop))
        if taken.stop < span.stop:
            self._waiting[place] = kind, span._replace(start=taken.stop)
        else:
            del self._waiting[place]
        self._replicates -= taken.replicates
        return taken


class LocalWorkers:
    batch_seconds = 1.0

    def __init__(self, pool: ThreadPoolExecutor, devices: list[Any]) -> None:
        self._pool, self._threads = pool, len(devices)
        self.accelerated = memory_of(devices[0]) is not None
        self._free: SimpleQueue[Any] = SimpleQueue()
        for device in devices:
            self._free.put(device)

    def threads(self) -> int:
        return self._threads

    def submit(self, batch: Batch, keep_estimates: bool) -> Future[BatchResult]:
        return self._pool.submit(self._run, batch, keep_estimates)

    def result(self, future: Future[BatchResult]) -> BatchResult:
        return future.result()

    def _run(self, batch: Batch, keep_estimates: bool) -> BatchResult:
        device = self._free.get()
        try:
            return run_batch(batch, keep_estimates, device)
        finally:
            self._free.put(device)


@contextmanager
def local_workers() -> Iterator[LocalWorkers]:
    devices = jax.local_devices()
    # An accelerator gets two threads, so that one feeds it while the other counts.
    on_cpu = devices[0].platform == "cpu"
    threads = max(min(cpu_count(), _MOST_CPU_THREADS), len(devices)) if on_cpu else 2 * len(devices)
    with worker_threads(threads) as pool:
        yield LocalWorkers(pool, list(itertools.islice(itertools.cycle(devices), threads)))
