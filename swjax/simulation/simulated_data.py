"""One simulated trial, as a table."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.model.families import GAUSSIAN
from ..core.numerics.random import Stream
from ..core.sampling.samplers import Population, draw_people
from ..support.bridge import numpy_kernel
from ..support.errors import SwjaxError
from ..trial.trial import Trial, check_trial
from .generating.population import outcome_unit, population_of, seed_key
from .running.replicate_chunks import check_seed

_MOST_ROWS = 100_000_000


def _draw(people: int, key: Array, population: Population) -> tuple[Array, Array]:
    return draw_people(Stream(key, jnp.uint32(0)), population, people)


_draw_people = numpy_kernel(_draw, static=1)


def simulate(trial: Trial, *, seed: int) -> pd.DataFrame:
    """Simulated data, with the columns cluster, individual, period, treatment and y.

    Clusters, people and periods are numbered from 1. Under a cross-sectional structure every row is a new person.
    """
    check_trial(trial)
    key, population = seed_key(check_seed(seed)), population_of(trial)
    largest = int(population.size.max())
    if largest * population.size.size > _MOST_ROWS:
        raise SwjaxError(
            f"This trial's table could have {largest * population.size.size:,} rows, and the limit is {_MOST_ROWS:,}. "
            "simulate_power needs no table."
        )
    # A person's outcomes do not depend on how many follow, so sizes can share a compilation.
    outcomes, seen = _draw_people(max(64, 2 ** (largest - 1).bit_length()), key, population)
    cluster, member, period = np.nonzero(seen.swapaxes(0, 1))
    y = outcomes[member, cluster, period]
    if trial.outcome.family == GAUSSIAN:
        y = y * outcome_unit(trial) + trial._arrays.control_mean[period]
    else:
        y = y.astype(int)
    cohort = trial.correlation.structure.cohort
    individual = pd.factorize(cluster * largest + member)[0] if cohort else np.arange(len(y))
    schedule = np.asarray(population.schedule)
    treatment = (schedule if np.any(schedule % 1) else schedule.astype(int))[cluster, period]
    return pd.DataFrame(
        {
            "cluster": cluster + 1,
            "individual": individual + 1,
            "period": period + 1,
            "treatment": treatment,
            "y": y,
        }
    )
