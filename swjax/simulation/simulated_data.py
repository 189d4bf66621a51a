"""One simulated trial, as a table."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.numerics.random import Stream
from ..core.sampling.people import draw_people
from ..core.sampling.population import Population
from ..core.sampling.summaries import interleaved
from ..core.sampling.trials import recruit
from ..runtime.batches import progress_bar
from ..runtime.bridge import numpy_kernel
from ..runtime.padding import power_of_two
from ..studies.population import MOST_ROWS, check_rows, population_of, seed_key
from ..trial.trial import Trial, truth_of
from .simulation import check_seed


def _count(key: Array, population: Population) -> Array:
    return recruit(Stream(key, jnp.uint32(0)), population)[1].most


def _draw(key: Array, population: Population) -> tuple[Array, Array]:
    stream, members = recruit(Stream(key, jnp.uint32(0)), population)
    return jax.tree.map(
        lambda part: interleaved(part, population.subclusters), draw_people(stream, population, members)
    )


_count_people = numpy_kernel(_count, work="small")
_draw_people = numpy_kernel(_draw)


@progress_bar(None, "drawing")
def simulate(trial: Trial, *, seed: int) -> pd.DataFrame:
    """Draw one trial, with the stated means and correlations on the scale of the outcome.

    Args:
        trial: The design, the true correlation and the outcome.
        seed: A whole number. The same seed gives the same data within one version of swjax.

    Returns:
        A table with one row for each measurement, and the columns `cluster`, `individual`, `period`, `treatment`
        and `y`. Clusters, people and periods are numbered from 1. Under a cross-sectional structure, every row is
        a new person. If the trial has them, there are also the columns `stratum`, `subcluster` and `person_time`.
        Several treatments each have a column of their own name.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.simulate(trial, seed=1).shape
        (1320, 5)
    """
    truth = truth_of(trial)
    key, population = seed_key(check_seed(seed)), population_of(truth)
    largest = int(_count_people(key, population))
    check_rows(largest * population.size.size)
    # A person's outcomes do not depend on how many follow, so sizes can share a compilation.
    most = power_of_two(2 * largest - 1, 64, 2 * MOST_ROWS)
    outcomes, seen = _draw_people(key, dataclasses.replace(population, most_people=most, by_person=True, alike=False))
    cluster, member, period = np.nonzero(seen.swapaxes(0, 1))
    y = outcomes[member, cluster, period]
    if trial.outcome.family.continuous:
        y = y * truth.unit + truth.arrays.control_mean[0]
    elif y.max() < 2**63:  # A larger count stays a float.
        y = y.astype(int)
    individual = pd.factorize(cluster * len(seen) + member)[0] if population.cohort else np.arange(len(y))
    shares = truth.treatments.shares
    treatments = dict(
        zip(
            truth.treatments.names,
            (shares if np.any(shares % 1) else shares.astype(int))[cluster, period].T,
            strict=True,
        )
    )
    design, levels = trial.design, {}
    if design.strata is not None:
        levels["stratum"] = np.array(design.strata)[cluster]
    if design.subclusters is not None:
        levels["subcluster"] = cluster * design.subclusters + member % design.subclusters + 1
    numbers = {"cluster": cluster + 1, **levels, "individual": individual + 1, "period": period + 1}
    timed = {} if truth["person_time"] == 1 else {"person_time": truth["person_time"]}
    return pd.DataFrame({**numbers, **treatments, "y": y, **timed})
