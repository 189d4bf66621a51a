"""Sequences, and the allocations of clusters to them."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from swjax.schedules.allocations import Allocations, count_allocations, find_sequences
from swjax.schedules.mean_choice import MeanChoice
from swjax.schedules.treatments import Treatments

OBSERVED, STRATA = np.array([0, 1, 1, 2, 0, 2, 2]), np.array([0, 0, 0, 0, 1, 1, 1])


def sequences_of(*rows):
    schedule = np.array([[np.nan if cell == "." else float(cell) for cell in row] for row in rows])
    return find_sequences(schedule[:, :, None], ~np.isnan(schedule))


@pytest.mark.parametrize("strata", [None, STRATA])
def test_few_allocations_are_listed_once_each_and_many_are_drawn_uniformly(strata):
    orders = [list(o) for o in permutations(range(7)) if strata is None or (strata[list(o)] == strata).all()]
    expected = np.unique(OBSERVED[orders], axis=0)
    schedule = 1.0 * (np.arange(4) > 2 - OBSERVED[:, None])
    allocations = Allocations(MeanChoice().terms(Treatments.of({"treatment": schedule})), strata)
    listed = allocations.listed(len(expected), 1)
    assert not listed.sampled and allocations.possible == len(listed.rows)
    assert np.array_equal(np.unique(listed.rows, axis=0), expected)

    draws = [allocations.listed(30, seed) for seed in range(200)]
    drawn, counts = np.unique(np.concatenate([d.rows for d in draws]), axis=0, return_counts=True)
    assert draws[0].sampled and np.array_equal(drawn, expected) and stats.chisquare(counts).pvalue > 0.01


def test_allocations_are_counted_until_they_are_countless():
    assert count_allocations(np.array([[3, 3]])) == 20 and count_allocations(np.array([[1, 2, 0], [2, 2, 1]])) == 90
    assert count_allocations(np.array([[500_000, 500_000]])) == 2**53


def test_stray_gaps_leave_the_test_exact_and_planned_ones_do_not():
    stray = sequences_of("0111", ".11.", "0011", "001.", "0001")
    assert stray.observed.tolist() == [2, 2, 1, 1, 0] and stray.inexact is None
    assert "which sequence" in sequences_of("0111", "0.11", "0011").inexact
    transition = sequences_of("0.11", "0.11", "00.1")
    assert transition.columns[:, :, 0].tolist() == [[0, 0, 0, 1], [0, 0, 1, 1]]
    assert "transition periods" in transition.inexact
