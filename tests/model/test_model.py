"""The model below the descriptions, which takes any number of treatments."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from cases import PAPER, aep
from pytest import approx

import swjax as sw
from swjax.model.model import Model
from swjax.schedules.treatments import Treatments, exposure_times
from swjax.studies.calls import estimates_of
from swjax.studies.shapes import cpu_shape
from swjax.studies.study import Study
from swjax.trial.lowering import lowered
from swjax.trial.planned_trial import PlannedTrial
from swjax.trial.trial import truth_of

DESIGN = sw.stepped_wedge([4, 4, 4, 4], size=30)
FIRST = DESIGN.schedule
SECOND = 1.0 * (np.arange(5) > np.arange(16)[:, None] % 2 * 2 + 1)
EFFECTS = np.array([0.4, -0.7])


def with_two_treatments(outcome, **analysis):
    trial = sw.Trial(DESIGN, sw.NestedExchangeable(0.05, 0.02), outcome)
    fields = lowered(trial, sw.Analysis.paper(**analysis))
    both = replace(fields["truth"], treatments=Treatments.of({"a": FIRST, "b": SECOND})).at({"effect": EFFECTS})
    return Model(**fields | {"truth": both})


def dense_variance(columns, weights, sds):
    """By generalised least squares on the cells' means, which have these SDs for one person on the link's scale."""
    correlation = 0.02 + (0.03 + 0.95 / 30) * np.eye(5)
    x = np.concatenate([np.broadcast_to(np.eye(5), (16, 5, 5)), np.stack(columns, axis=2)], axis=2) / sds[:, :, None]
    contrast = np.r_[np.zeros(5), weights]
    return contrast @ np.linalg.solve(np.einsum("itp,ts,isq->pq", x, np.linalg.inv(correlation), x), contrast)


def test_the_truth_and_the_analysis_share_their_treatments():
    model = with_two_treatments(sw.Binary(0.4, 0.5))
    means = 1 / (1 + np.exp(-EFFECTS[0] * FIRST - EFFECTS[1] * SECOND))
    assert model.terms.constant == ("a", "b") and model.expected_effect == approx(0.4)
    assert model.variance == approx(dense_variance([FIRST, SECOND], [1, 0], (means * (1 - means)) ** -0.5), rel=1e-10)


def test_the_other_treatment_keeps_one_column_beside_the_exposure_times():
    model = with_two_treatments(sw.Continuous(0.4, ramp=(0.5, 1)), estimand="average")
    columns = [exposure_times(FIRST) == time for time in (1, 2, 3, 4)]
    assert (model.terms.exposures, model.terms.constant) == ((1, 2, 3, 4), ("b",))
    # The ramp of the second treatment is no part of that model.
    assert not model.mean_fits and model.target.value == approx(0.4 * 3.5 / 4)
    level = with_two_treatments(sw.Continuous(0.4), estimand="average")
    assert level.variance == approx(dense_variance([*columns, SECOND], [0.25] * 4 + [0], np.ones((16, 5))), rel=1e-10)


@pytest.mark.long
def test_a_study_draws_and_fits_both_treatments():
    study = Study(model=with_two_treatments(sw.Continuous(0.4)))
    shape = cpu_shape(study)
    effects = estimates_of(study, 0, shape.size, shape, jax.devices()[0])["effect"]
    assert effects.mean() == approx(0.4, abs=4 * (study.model.variance / len(effects)) ** 0.5)
    assert effects.var() == approx(study.model.variance, rel=4 * (2 / len(effects)) ** 0.5)


def test_truths_are_equal_where_their_numbers_are():
    assert truth_of(aep()) == truth_of(aep()) and hash(truth_of(aep())) == hash(truth_of(aep()))
    changes = {"size": 23}, {"size": [22] * 15}, {"rho": 0.3}, {"dropout": 0.1}, {"ramp": (0.5, 1)}, {"sd": 2}
    stratified = replace(aep(), design=replace(aep().design, strata=list("abc" * 5)))
    assert len({truth_of(trial) for trial in (aep(), stratified, *(aep(**each) for each in changes))}) == 8


def test_a_planned_trial_is_pickled_as_its_descriptions():
    planned = PlannedTrial(aep(), PAPER, both_tails=True)
    power, stored = planned.power, pickle.dumps(planned)
    assert b"Truth" not in stored and pickle.loads(stored).power == power
