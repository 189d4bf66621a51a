"""The randomisation test of a fit."""

import json
from itertools import permutations, product

import dense
import jax
import numpy as np
import pytest
from cases import data_path, messy_trial, sample
from pytest import approx

import swjax as sw
from swjax.core.inference.randomisation import CellScores, Rerandomisation

RANDOMISATION = sw.Analysis(test="randomisation")
TWO_ARMS = data_path("inputs/two_large_clusters.csv")


def schedule(steps):
    """That of `messy_trial`, for clusters that cross over after these periods."""
    return np.clip(0.7 * (np.arange(4) - np.array(steps)[:, None]), 0, 1)


def allocations_within_strata():
    return [[*a, *b] for a, b in product(set(permutations([0, 1, 2, 0])), set(permutations([1, 2, 0, 1])))]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The randomisation test has too few|The randomisation test is not exact")
def test_over_all_allocations_of_null_data_the_p_values_are_exactly_valid():
    data = messy_trial(1, "gaussian")
    data = data[data["cluster"].isin([0, 1, 3, 4, 6, 7])].assign(
        cluster=lambda d: d["cluster"].rank(method="dense") - 1
    )
    # No alpha below 1 / 90 can be reached, which spares the intervals.
    analysis, p_values = sw.Analysis(test="randomisation", alpha=0.01, working="exchangeable"), []
    for steps in set(permutations([0, 0, 1, 1, 2, 2])):
        treatment = schedule(steps)[data["cluster"].astype(int), data["period"]]
        p_values.append(sw.fit(data.assign(treatment=treatment), analysis=analysis, covariates="sex").p_value)
    assert np.sort(p_values) == approx(np.arange(1, 91) / 90)


@pytest.mark.long
@pytest.mark.parametrize(
    ("structure", "family", "link", "options", "fields"),
    [
        ("proportional_decay", "gaussian", "identity", {}, {"estimand": "average"}),
        ("nested_exchangeable", "poisson", "log", {"covariates": ["sex"], "person_time": "years"}, {"trend": 2}),
    ],
)
def test_the_p_value_and_the_interval_against_the_dense_implementation(structure, family, link, options, fields):
    data, analysis = messy_trial(1, family), sw.Analysis(test="randomisation", working=structure, alpha=0.1, **fields)
    fit = sw.fit(data, analysis=analysis, family=family, strata="urban", **options)
    by_exposure = "estimand" in fields

    def statistic(null, steps):
        exposure = (np.arange(4) - np.array(steps)[:, None])[:, :, None]
        columns = schedule(steps)[:, :, None] * (exposure == [1, 2, 3] if by_exposure else 1)
        return abs(dense.score_statistic(null, columns, [1 / 3] * 3 if by_exposure else [1]))

    def p_value(effect):
        offset = effect * data["treatment"] + np.log(data["years"]) * ("person_time" in options)
        model = {"treatment": (), "offset": "offset", "degree": fields.get("trend")}
        null = dense.fit(
            data.assign(offset=offset), structure, "maqls", family, link, options.get("covariates", ()), **model
        )
        observed = statistic(null, np.arange(8) % 3)
        return np.mean([statistic(null, steps) >= observed for steps in allocations_within_strata()])

    (lower, upper), step = fit.interval, 1e-3
    assert fit.p_value == approx(p_value(0))
    assert max(p_value(lower - step), p_value(upper + step)) <= 0.1 < min(p_value(lower + step), p_value(upper - step))
    assert "over all 144 allocations, within 2 strata" in fit.summary(jackknife=False)


def test_sampled_allocations_follow_the_seed_and_approach_the_full_list():
    full = sw.fit(TWO_ARMS, analysis=RANDOMISATION, correlation="exchangeable")
    assert round(full.p_value * 252) % 2 == 0  # Each allocation ties with its mirror image.
    assert full.dof is None and full.to_frame().loc["treatment", "p_value"] == full.p_value
    assert full.using(alpha=0.2).interval[0] > 0 and full.p_value <= 0.2

    few = sw.Analysis(test="randomisation", working="exchangeable", permutations=199)
    fits = [sw.fit(TWO_ARMS, analysis=few, seed=seed) for seed in (None, 0, 1, 2, 3)]
    assert fits[0].interval == fits[1].interval != fits[2].interval
    assert all(fit.p_value * 200 == approx(round(fit.p_value * 200)) for fit in fits)
    assert np.mean([fit.p_value for fit in fits[1:]]) == approx(full.p_value, abs=0.04)
    assert "199 random allocations (seed 3)" in fits[-1].summary(jackknife=False)


def test_too_few_allocations_are_reported():
    with pytest.warns(sw.SwjaxWarning, match="too few allocations.*smallest p-value is 0.00794.*Add clusters"):
        fit = sw.fit(TWO_ARMS, analysis=RANDOMISATION, correlation="exchangeable", alpha=0.005)
    assert fit.interval == (-np.inf, np.inf)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["interval"] == [None, None]
    with pytest.warns(sw.SwjaxWarning, match="smallest p-value is 0.1.*Raise permutations="):
        sw.fit(TWO_ARMS, analysis=sw.Analysis(test="randomisation", permutations=9), correlation="exchangeable")


def test_a_difference_between_exposure_times_draws_a_warning():
    analysis = sw.Analysis(test="randomisation", estimand=(-1, 1), alpha=0.1)
    with pytest.warns(sw.SwjaxWarning, match="an effect that they share counts as noise"):
        sw.fit(messy_trial(1, "gaussian"), analysis=analysis, strata="urban")


def test_transition_periods_make_the_test_inexact():
    data = sample("cross_sectional")
    first_treated = data["period"].where(data["treatment"] == 1).groupby(data["cluster"]).transform("min")
    with pytest.warns(sw.SwjaxWarning, match="not exact for this design.*transition periods"):
        fit = sw.fit(data[data["period"] != first_treated], analysis=RANDOMISATION, correlation="independence")
    assert fit.to_dict()["randomisation"]["exact"] is False


@pytest.mark.parametrize("at_once", [False, True])
def test_lanes_give_each_replicates_own_p_value(at_once, x64):
    random = np.random.default_rng(0)
    root, score = random.normal(size=(8, 4, 4, 3)), random.normal(size=(8, 4, 3))
    precision, allocations = np.einsum("itsl,iusl->itul", root, root), np.array(allocations_within_strata())
    sequences = schedule([0, 1, 2])[:, :, None]

    def statistic(lane, steps):
        design = np.concatenate([np.broadcast_to(np.eye(4), (8, 4, 4)), sequences[steps]], axis=2)
        bread = np.linalg.inv(np.einsum("itp,its,isq->pq", design, precision[..., lane], design))
        return bread[-1] @ np.einsum("itp,it->p", design, score[..., lane]) / bread[-1, -1] ** 0.5

    test = Rerandomisation(allocations, None, None, sequences, np.ones(1), None, np.array([-1.0, 0]))
    scores = CellScores(precision, score, precision, precision.sum(axis=0), score.sum(axis=0))
    found = jax.jit(Rerandomisation.shares, static_argnums=3)(test, scores, np.arange(3), at_once)
    every = np.array([[statistic(k, steps) for steps in allocations] for k in range(3)])
    own = every.diagonal()[:, None]
    assert np.asarray(found) == approx(np.mean([every <= own, abs(every) >= abs(own)], axis=2))


@pytest.mark.long
def test_the_interval_is_found_where_the_fit_under_a_wrong_effect_does_not_converge():
    options = {"outcome": "events", "trials": "n", "family": "binomial", "correlation": "nested_exchangeable"}
    fit = sw.fit(data_path("trials/antenatal_care.csv"), analysis=RANDOMISATION, **options)
    wald = fit.using(test="t")
    assert fit.interval[0] < 0 < fit.effect < fit.interval[1] and fit.p_value > 0.05
    assert np.ptp(fit.interval) == approx(np.ptp(wald.interval), rel=0.5)
