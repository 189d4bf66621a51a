"""The inverses on cells, and the shortcuts of a simulation, against the general inverse on each person's rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_trials import (
    PERIODS,
    as_cells,
    as_people,
    dof_of,
    draw,
    fit_replicates,
    quick_jit,
    stacked_errors,
    with_visitors,
)
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core
from swjax.core.data.cells import Cells
from swjax.core.solvers.inverses import fits_cells, past_for
from swjax.core.solvers.leverage import series_up_to
from swjax.core.solvers.problem import Equations, Problem
from swjax.core.solvers.replicates import Fitter

pytestmark = pytest.mark.usefixtures("x64")


def case(options):
    return pytest.param(options.split()[0], options.split()[1:], id=options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [
        case("exponential_decay binary gaps series"),
        case("nested_exchangeable gaps linear"),
        case("proportional_decay binary gaps series"),
        case("proportional_decay linear series"),
        case("proportional_decay visitors gaps"),
        case("block_exchangeable visitors gaps reml"),
        case("block_exchangeable binary gaps series"),
        case("block_exchangeable foreign visitors gaps"),
        case("block_exchangeable linear"),
        case("block_exchangeable binary visitors"),
        case("proportional_decay visitors reml"),
        case("proportional_decay binary visitors gaps"),
        case("nested_exchangeable foreign gaps"),
    ],
)
def test_cells_give_the_fit_of_the_people(name, options):
    """Cohorts lose members. A foreign structure is a user's own, for which swjax knows no inverse on cells."""
    structure, random, binary = core.STRUCTURES[name], np.random.default_rng(5), "binary" in options
    if "foreign" in options:
        structure = structure._replace(name="foreign", state=None)
        assert not fits_cells(structure)
    family = core.FAMILIES[("binomial", "logit") if binary else ("gaussian", "identity")]
    method = core.METHODS["reml" if "reml" in options else "maqls"]
    schedule = sw.stepped_wedge([4, 4, 4, 0], size=1, transition=int("gaps" in options)).schedule
    basis = np.vander(np.arange(PERIODS * 1.0), 2, increasing=True) if "linear" in options else None
    contrast = np.eye(PERIODS + 1 if basis is None else 3)[-1]
    trials = [draw(random, schedule, structure.cohort, binary) for _ in range(6)]
    if "visitors" in options:
        trials = [with_visitors(random, y, schedule, binary) for y in trials]

    past = past_for(structure, not binary)
    cells = jax.tree.map(lambda *each: np.stack(each, -1), *(as_cells(y, schedule, past) for y in trials))
    cells = cells._replace(gap=None if cells.gap is None else cells.gap[..., :1])
    mean = core.MeanModel(np.nan_to_num(schedule)[:, None, :, None], contrast, basis)
    series = series_up_to(0.8, 1e-10) if "series" in options else None
    fitter = Fitter(Equations(structure, family, method, leverage_series=series), mean, dof_of("bc1"))

    @quick_jit
    def by_cell(fitter, cells):
        return fitter._replace(tolerance=1e-10).fit(cells, 2)

    @quick_jit
    def by_person(groups):
        return core.fit_groups(groups, structure, family, method=method, mean=mean._replace(columns=groups.design))

    found = by_cell(fitter, cells)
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
    estimator = Equations(independence, gaussian, core.METHODS["qls"], leverage_series=series_up_to(0.8, 1e-6))
    mean = core.MeanModel(jnp.asarray(schedule[:, None, :, None] * 1.0), np.eye(4)[-1, :, None])
    counts[0, :, 1] = 20_000
    found = quick_jit(partial(fit_replicates, tolerance=1e-6, lanes=2, dof_of=dof_of("mb")))(
        Problem(estimator, cells, mean)
    )
    assert found.settled.tolist() == [True, False]
