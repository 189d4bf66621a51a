"""A checkpoint keeps the test with which it was begun, even where the default would now choose another."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from ..files.writing import FilePath, as_path
from ..support.errors import SwjaxError, noting, warn
from ..trial.analysis import Analysis
from ..trial.default_test import chosen_for, with_test
from ..trial.trial import Trial
from .running.checkpoint import Checkpoint
from .running.simulation import Simulation

Choose = Callable[[Trial, Analysis], Analysis]


def choice_for(checkpoint: FilePath | None, simulations: Callable[[Choose], Sequence[Simulation]]) -> Choose:
    """How to give each analysis its test. Up to swjax 0.3.0, the default was always the paper's."""
    if checkpoint is None or not any(as_path("checkpoint", checkpoint).glob("*.npz")):
        return chosen_for

    def are_stored(choose: Choose) -> bool:
        with suppress(SwjaxError), noting(quiet=True):  # The run itself reports any error.
            return Checkpoint(checkpoint, simulations(choose)).is_begun
        return False

    if are_stored(chosen_for) or not are_stored(_always_the_papers):
        return chosen_for
    warn(
        "The checkpoint holds the test of Li (2020), so these results are for that test. The default for such a trial "
        "is another one. To simulate it, give another checkpoint=. To keep this one, use Analysis.paper()."
    )
    return _always_the_papers


def _always_the_papers(trial: Trial, analysis: Analysis) -> Analysis:
    return with_test(analysis, "paper")
