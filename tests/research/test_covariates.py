"""`model.fit` with covariates, and its coefficients, against `fit` on the same rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import swjax as sw
from swjax import core
from swjax.trial.lowering import with_structure

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

DESIGN, NESTED = (sw.stepped_wedge([3, 3, 3], size=8, subclusters=each) for each in (None, 2))
GAUSSIAN, BINARY, PAPER = sw.Continuous(0.5, 2, 5), sw.Binary(0.5, 0.4), sw.Analysis.paper
WARDS = sw.RandomEffects(cluster_sd=0.5, subcluster_sd=0.6, individual_sd=0.8)
MIXED = {"variance": "mb", "dof": "I-p"}
CASES = {
    "cross-sectional": (sw.Trial(DESIGN, sw.NestedExchangeable(0.1, 0.05), BINARY), sw.Analysis.small_sample()),
    "cohort": (sw.Trial(DESIGN, sw.ProportionalDecay(0.1, 0.5), GAUSSIAN).replace(dropout=0.15), PAPER(dof="I-p")),
    "bc3": (sw.Trial(DESIGN, sw.Exchangeable(0.1), GAUSSIAN), PAPER(variance="bc3", trend="linear")),
    "reml": (sw.Trial(NESTED, WARDS, GAUSSIAN), PAPER(method="reml", **MIXED)),
    "laplace": (sw.Trial(NESTED, WARDS, sw.Count(0.3, 2)), PAPER(method="laplace", **MIXED)),
    "randomised": (sw.Trial(DESIGN, sw.Exchangeable(0.1), GAUSSIAN), sw.Analysis(test="randomisation")),
}
SHAPES = {"none": None, "people": lambda n: (9, n, 1, 1), "cells": lambda n: (9, 1, 4, 1)}


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def fitted_as_rows(model, outcomes, covariates):
    cluster, person, period = np.nonzero(~np.isnan(outcomes))
    trial, options = model.trial, {}
    rows = {"cluster": cluster, "period": period, "y": outcomes[cluster, person, period]}
    rows["treatment"] = trial.design.schedule[cluster, period]
    if trial.correlation.structure.cohort:
        rows["individual"] = 100 * cluster + person
    if trial.design.subclusters:
        rows["ward"], options["subcluster"] = 10 * cluster + person % 2, "ward"
    if covariates is not None:
        rows["x"], options["covariates"] = (
            np.broadcast_to(covariates[..., 0], outcomes.shape)[cluster, person, period],
            "x",
        )
    analysis = with_structure(model.analysis, trial)
    return sw.fit(pd.DataFrame(rows), analysis=analysis, family=trial.outcome.family.name, **options)


@pytest.mark.mostly_long(quick=2)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_fit_gives(name, shape):
    trial, analysis = CASES[name]
    model = sw.pure(trial, analysis=analysis)
    outcomes = np.asarray(model.draw(jax.random.key(3)))
    covariates = SHAPES[shape] and np.random.default_rng(1).normal(size=SHAPES[shape](outcomes.shape[1]))
    found, expected = model.fit(outcomes, covariates=covariates), fitted_as_rows(model, outcomes, covariates)
    assert_allclose(found.coefficients, expected.coefficients, atol=1e-6)
    assert_allclose(found.covariance, expected.covariance(), atol=1e-6)
    assert_allclose(found[:4:3], [expected.effect, expected.p_value], atol=1e-6)
    assert_allclose(found.standard_error, expected.standard_error, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["cross-sectional", "cohort"])
def test_batches_and_transformations_agree_with_single_fits(name):
    model = sw.pure(CASES[name][0], analysis=CASES[name][1])
    outcomes = jax.vmap(model.draw)(jax.random.split(jax.random.key(0), 11))
    covariates = jax.random.normal(jax.random.key(1), (11, 9, 8, 4, 2))
    last = model.fit(outcomes[-1], covariates=covariates[-1])

    def fit(outcomes, covariates):
        return model.fit(outcomes, covariates=covariates)

    for found in (fit(outcomes, covariates), jax.jit(jax.vmap(fit))(outcomes, covariates)):
        assert_allclose(found.coefficients[-1], last.coefficients, atol=1e-4)
        assert_allclose(found.covariance[-1], last.covariance, atol=1e-4)
    assert_allclose(model.fit(outcomes).covariance[-1], model.fit(outcomes[-1]).covariance, atol=1e-4)
    slope = jax.grad(lambda scale: fit(outcomes[-1], scale * covariates[-1]).coefficients[-1])(1.0)
    assert_allclose(slope, -last.coefficients[-1], rtol=1e-5)


def test_covariates_that_cannot_be_used():
    model = sw.pure(CASES["bc3"][0])
    outcomes, age = model.draw(jax.random.key(0)), np.random.default_rng(0).normal(size=(9, 8, 1, 1))
    with pytest.raises(sw.SwjaxError, match=r"needs \(9, 8, 4, k\)"):
        model.fit(outcomes, covariates=age[:, :, 0])
    with pytest.raises(sw.SwjaxError, match="missing or infinite"):
        model.fit(outcomes, covariates=np.where(age > 1, np.nan, age))
    with pytest.raises(sw.SwjaxError, match="table of cells takes only"):
        model.fit(core.CellTable(*[jnp.ones((9, 4))] * 3, DESIGN.schedule), covariates=age)
    for collinear in (np.ones_like(age), np.broadcast_to(0.3 * DESIGN.schedule[:, None, :, None], (9, 8, 4, 1))):
        found = model.fit(outcomes, covariates=collinear)
        assert found.status > core.Status.BOUNDARY and np.isnan(found.effect)
