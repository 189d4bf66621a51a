"""The inverses on cells, and the shortcuts of a simulation, against the general inverse on each person's rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_trials import PERIODS, as_cells, as_people, dof_of, draw, quick_jit, stacked_errors
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core
from swjax.core.fitting.problem import Equations, Problem
from swjax.core.fitting.replicates import fit_replicates
from swjax.core.model.cells import Cells

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("name", "binary", "transition", "linear", "series"),
    [
        ("exponential_decay", True, 1, False, True),
        ("nested_exchangeable", False, 1, True, False),
        ("proportional_decay", True, 1, False, True),
        ("proportional_decay", False, 0, True, True),
    ],
)
def test_cells_give_the_fit_of_the_people(name, binary, transition, linear, series):
    structure, random = core.STRUCTURES[name], np.random.default_rng(5)
    family = core.FAMILIES[("binomial", "logit") if binary else ("gaussian", "identity")]
    schedule = sw.stepped_wedge([4, 4, 4, 0], size=1, transition=transition).schedule
    basis = np.vander(np.arange(PERIODS * 1.0), 2, increasing=True) if linear else None
    contrast = np.eye(3 if linear else PERIODS + 1)[-1]
    trials = [draw(random, schedule, structure.cohort, binary) for _ in range(6)]

    cells = jax.tree.map(lambda *each: np.stack(each, -1), *(as_cells(y, schedule, structure.cohort) for y in trials))
    if transition and structure.cohort:
        cells = cells._replace(earlier=cells.earlier._replace(gap=cells.earlier.gap[..., :1]))
    mean = core.MeanModel(np.nan_to_num(schedule)[:, None, :, None], contrast, basis)
    estimator = Equations(structure, family, core.METHODS["maqls"], leverage_series=series)
    problem = Problem(estimator, cells, jax.tree.map(lambda array: array[..., None], mean))
    found = quick_jit(partial(fit_replicates, tolerance=1e-10, lanes=2, dof_of=dof_of("bc1")))(problem)

    @quick_jit
    def by_person(groups):
        return core.fit_groups(groups, structure, family, mean=core.MeanModel(groups.design, contrast, basis))

    assert found.settled.all()
    for replicate, y in enumerate(trials):
        expected = by_person(as_people(y, schedule))
        assert found.status[replicate] == expected.status <= core.Status.BOUNDARY
        for field in ("effect", "correlation"):
            assert_allclose(getattr(found, field)[..., replicate], getattr(expected, field), atol=1e-8)
        assert_allclose(stacked_errors(found)[:, replicate], expected.effect_errors, atol=1e-8)
        assert_allclose(found.dof[replicate], expected.effect_dof[2], atol=1e-6)


def test_the_series_say_when_a_leverage_is_too_high():
    schedule = sw.stepped_wedge([2, 2], size=1).schedule[..., None]
    counts = np.ones((4, 3, 2)) * np.array([[20, 20], [20, 20], [20, 20], [20, 20_000]])[:, None]
    cells = Cells(counts, np.random.default_rng(0).normal(size=counts.shape), counts - 1, np.ones((4, 1)))
    gaussian, independence = core.FAMILIES["gaussian", "identity"], core.STRUCTURES["independence"]
    estimator = Equations(independence, gaussian, core.METHODS["qls"], leverage_series=True)
    mean = core.MeanModel(jnp.asarray(schedule[:, None, :, None] * 1.0), np.eye(4)[-1, :, None])
    counts[0, :, 1] = 20_000
    found = quick_jit(partial(fit_replicates, tolerance=1e-6, lanes=2, dof_of=dof_of("mb")))(
        Problem(estimator, cells, mean)
    )
    assert found.settled.tolist() == [True, False]
