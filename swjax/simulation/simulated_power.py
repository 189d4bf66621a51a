"""Power by simulation."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..files.writing import FilePath
from ..planning.planned_trial import PlannedTrial, plan_trial
from ..support.errors import warn
from ..trial.correlations import Correlation, StructureLike
from ..trial.inference import Dof, WaldTest, design_test, measured_periods, variance_index
from ..trial.trial import Trial
from .result import SimulatedPower
from .running.counted_chunks import Piece, Task
from .running.replicate_chunks import make_job
from .running.runner import run_tasks

_FAILURES_WORTH_A_WARNING = 0.01
_GAP_WORTH_A_WARNING = 0.01


class Prepared(NamedTuple):
    """A simulation that has been checked and has not yet run."""

    task: Task
    predicted: float
    variance: str

    def result(self, piece: Piece, label: str = "") -> SimulatedPower:
        result = SimulatedPower(self.predicted, self.variance, self.task, piece)
        if result.failures > _FAILURES_WORTH_A_WARNING * result.replicates:
            warn(
                f"{label}Of {result.replicates:,} simulated fits, {result._failure_text()}. Rare events and small "
                "clusters are the usual causes; a simpler working= structure may help."
            )
        return result


def _tests_to_count(trial: Trial, planned: WaldTest) -> tuple[WaldTest, ...]:
    """The planned test first, then those of the paper that have degrees of freedom."""
    design, tests = trial.design, {planned.dof: planned}
    for rule, spent in (("I-2", 2), ("I-(T+1)", measured_periods(design) + 1)):
        if design.clusters > spent:
            test = design_test(design, planned.alpha, "t", rule)
            tests.setdefault(test.dof, test)
    tests.setdefault(None, WaldTest(planned.alpha, None))
    return tuple(tests.values())


def prepare(question: PlannedTrial, *, variance: str, keep_estimates: bool = False, **settings: Any) -> Prepared:
    """`settings` are the method, replicates, seed and dtype."""
    trial = question.trial
    variance_index(variance)
    job = make_job(trial, working=question.analysis.working, **settings)
    predicted = question.prediction.power if trial.outcome.effect else question.test.alpha
    if (
        trial.outcome.effect
        and isinstance(question.analysis.working, Correlation)
        and question.analysis.working.parameters
    ):
        estimated = replace(question, as_fitted=True).prediction.power
        if abs(estimated - predicted) > _GAP_WORTH_A_WARNING:
            warn(
                f"The prediction, {predicted:.1%}, fixes the working correlation as given, but the simulated "
                f"analysis estimates it. To predict that analysis ({estimated:.1%}), pass working={job.working!r}."
            )
    return Prepared(Task(job, _tests_to_count(trial, question.test), keep_estimates), predicted, variance)


def simulate_power(
    trial: Trial,
    *,
    replicates: int = 10_000,
    seed: int = 0,
    method: str = "maqls",
    working: StructureLike | None = None,
    variance: str = "bc1",
    test: str = "t",
    dof: Dof = None,
    alpha: float = 0.05,
    dtype: Any = "float64",
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> SimulatedPower:
    """Simulate the trial many times, fit each, and count what the planned analysis achieves.

    Args:
        method: "maqls" or "qls".
        working: The structure that the analysis estimates, if not the true one.
        variance, test, dof, alpha: The test behind `.power`. The other variances and tests are counted too.
        dtype: "float32" is for GPUs whose float64 is slow.
        client: A Dask client. Without one, all local devices are used.
        checkpoint: A directory in which finished chunks are saved, and from which they are resumed.
        progress: Whether to show a progress bar. By default a run does once it has taken two seconds.
    """
    question = plan_trial(trial, None, alpha=alpha, test=test, dof=dof, working=working)
    prepared = prepare(question, variance=variance, method=method, replicates=replicates, seed=seed, dtype=dtype)
    return prepared.result(run_tasks([prepared.task], client=client, checkpoint=checkpoint, progress=progress)[0])
