"""Running simulations to the end: resuming, keeping the workers busy, saving and adding up."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from typing import Any

from .. import __version__
from ..estimators.estimator import STANDARD_ERRORS
from ..files.writing import FilePath
from ..messages.errors import warn
from ..runtime.batches import finished_batches, progress_bar
from .batches import Batch, Findings, LocalWorkers, Span, WorkQueue, combined, local_workers
from .checkpoint import Checkpoint, Saved
from .dask_cluster import DaskWorkers, check_client
from .simulation import Simulation, other_versions


def _add(parts: dict[int, Findings], span: Span, findings: Findings, keep_estimates: bool) -> None:
    """To one simulation's findings, by their first replicate. Without estimates, one running total is kept."""
    if keep_estimates:
        parts[span.start] = findings
    else:
        parts[0] = combined([*parts.values(), findings._replace(estimates=None)])


def _sufficient(saved: Iterable[Saved], keep_estimates: bool, variances: Collection[str]) -> list[Saved]:
    """The saved spans that hold all that is asked for."""
    kept, replaced = [], set()
    for span, (counts, estimates) in saved:
        planned = span.simulation.tests[0]
        keys = {planned.key(variance) for variance in planned.variances if variance in variances}
        if (span.simulation.results or keys <= counts.rejections.keys()) and (estimates or not keep_estimates):
            kept.append((span, Findings(counts, estimates)))
        else:
            replaced.add(other_versions(span.simulation, counts.versions))
    for versions in replaced - {""}:
        warn(
            f"The checkpoint's replicates from swjax {versions} lack the estimates or the variance that you ask for. "
            "They are simulated again, and this version may draw other trials from the same seed."
        )
    return kept


def _resume(saved: list[Saved], totals: dict[Simulation, dict[int, Findings]], keep_estimates: bool) -> list[Span]:
    """Add the saved spans to the totals, and return the spans that are missing."""
    reached, missing = dict.fromkeys(totals, 0), []
    for span, findings in sorted(saved, key=lambda each: (each[0].start, -each[0].stop)):
        if span.start >= reached[span.simulation]:
            missing.append(Span(span.simulation, reached[span.simulation], span.start))
            _add(totals[span.simulation], span, findings, keep_estimates)
            reached[span.simulation] = span.stop
    missing += [Span(simulation, start, simulation.replicates) for simulation, start in reached.items()]
    return [span for span in missing if span.replicates]


def _finished_batches(
    queue: WorkQueue, workers: LocalWorkers | DaskWorkers, keep_estimates: bool, meanwhile: Callable[[], object]
) -> Iterator[list[Saved]]:
    def start() -> tuple[Batch, Any] | None:
        batch = queue.next_batch(workers.batch_seconds, workers.threads(), workers.accelerated) if queue else None
        return (batch, workers.submit(batch, keep_estimates)) if batch else None

    if not queue:  # Nothing is asked of the workers then.
        meanwhile()
        return
    with closing(finished_batches(start, workers.threads, meanwhile)) as finished:
        for batch, future in finished:
            results = list(zip(batch, workers.result(future), strict=True))
            for span, (_, pace) in results:
                queue.learn(span, pace)
            yield [(span, findings) for span, (findings, _) in results]


def run_simulations(
    simulations: Sequence[Simulation],
    *,
    keep_estimates: bool = False,
    variances: Collection[str] = tuple(STANDARD_ERRORS),
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> list[Findings]:
    """Each simulation's findings. Saved replicates are used if they hold the counts of `variances`.

    `meanwhile` is called while the first kernels compile, before anything is saved.
    """
    if client is not None:
        check_client(client)
    totals: dict[Simulation, dict[int, Findings]] = {simulation: {} for simulation in simulations}
    store = None if checkpoint is None else Checkpoint(checkpoint, list(totals))
    missing = _resume(_sufficient(store.saved() if store else (), keep_estimates, variances), totals, keep_estimates)
    for path in store.damaged if store and missing else ():
        warn(f"The checkpoint file {path} is truncated or damaged, so its replicates are being recomputed.")
    place = local_workers() if client is None else nullcontext(DaskWorkers(client, store is not None))
    with (
        progress_bar(sum(span.replicates for span in missing), "fits", progress) as advance,
        place as workers,
        closing(_finished_batches(WorkQueue(missing), workers, keep_estimates, meanwhile)) as batches,  # type: ignore[type-var]
    ):
        for batch in batches:
            if store is not None:
                store.save(batch)
            for span, findings in batch:
                _add(totals[span.simulation], span, findings, keep_estimates)
                advance(span.replicates)
    found = [combined([part for _, part in sorted(totals[simulation].items())]) for simulation in simulations]
    for simulation, ((*_, versions), _) in zip(simulations, found, strict=True):
        if __version__ in versions and (others := other_versions(simulation, versions)):
            warn(
                f"The checkpoint was begun by swjax {others}, which may draw other trials from a seed. Its replicates "
                "and the new ones are a valid sample together, but a new run with this seed will differ by Monte "
                "Carlo error."
            )
    return found
