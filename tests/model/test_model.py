"""The model below the descriptions."""

import pickle
from dataclasses import replace

from cases import PAPER, aep

from swjax.trial.planned_trial import PlannedTrial
from swjax.trial.trial import truth_of


def test_truths_are_equal_where_their_numbers_are():
    assert truth_of(aep()) == truth_of(aep()) and hash(truth_of(aep())) == hash(truth_of(aep()))
    changes = {"size": 23}, {"size": [22] * 15}, {"rho": 0.3}, {"dropout": 0.1}, {"ramp": (0.5, 1)}, {"sd": 2}
    stratified = replace(aep(), design=replace(aep().design, strata=list("abc" * 5)))
    assert len({truth_of(trial) for trial in (aep(), stratified, *(aep(**each) for each in changes))}) == 8


def test_a_planned_trial_is_pickled_as_its_descriptions():
    planned = PlannedTrial(aep(), PAPER, both_tails=True)
    power, stored = planned.power, pickle.dumps(planned)
    assert b"Truth" not in stored and pickle.loads(stored).power == power
