"""Planning with random effects as the truth or as the analysis, with subclusters and with strata."""

import itertools

import dense
import dense_mixed
import numpy as np
import pandas as pd
import pytest
from cases import PAPER, data_path, reference_cases
from pytest import approx
from scipy import integrate, optimize, stats
from scipy.special import expit, logit

import swjax as sw
from swjax.trial.planned_trial import PlannedTrial

pytestmark = pytest.mark.usefixtures("by_formula")

LAPLACE = sw.Analysis(method="laplace")
WEDGE = sw.stepped_wedge([4, 4, 4], size=20)
LEVELS = sw.RandomEffects(cluster_sd=0.2, cluster_period_sd=0.1, subcluster_sd=0.3, subcluster_period_sd=0.15)
WARDS = sw.Trial(sw.stepped_wedge([4, 4, 4], size=3, subclusters=4), LEVELS, sw.Continuous(0.4))
PEERS = {case["id"]: case for case in reference_cases("power_more") if case["topic"] != "non_inferiority"}


def planned_as_the_peer(case):
    variances, effect = dict(case["variance_components"]), np.atleast_1d(case["effect"])
    design, options = sw.Design(case["schedule"], case["size"], subclusters=case.get("subclusters")), {}
    if len(effect) > 1:
        options["ramp"] = effect / effect[-1]
    if case["family"] == "gaussian":
        outcome, _ = sw.Continuous(effect[-1], sum(variances.values()) ** 0.5), variances.pop("residual")
    else:
        kind, mean = (sw.Binary, expit) if case["family"] == "binomial" else (sw.Count, np.exp)
        outcome = kind(effect[-1], tuple(mean(case["period_effects"])), **options)
    truth = sw.RandomEffects(**{f"{name}_sd": value**0.5 for name, value in variances.items() if value})
    method, test = "reml" if case["family"] == "gaussian" else "laplace", "z" if case["test"] == "z" else "t"
    analysis = sw.Analysis(method=method, variance="mb", test=test, estimand=case.get("weights", "constant"))
    return sw.power(sw.Trial(design, truth, outcome), analysis=analysis, both_tails=case["both_tails"])


@pytest.mark.parametrize("name", sorted(PEERS.keys() - {"glmm_logit_cohort", "subclusters_ept_logit"}))
def test_variances_of_swcrtdesign_and_of_davis_plourde(name):
    case, found = PEERS[name], planned_as_the_peer(PEERS[name])
    assert found.variance == approx(case["expected"]["variance"], rel=1e-9)
    assert found.power == approx(
        case["dense_numpy"].get("power_wald") or case["dense_numpy"]["power_central_t"], abs=1e-7
    )


def test_where_the_peers_take_other_weights():
    # swCRTdesign promises 87.8% for the cohort, and simulations give about 84%.
    assert planned_as_the_peer(PEERS["glmm_logit_cohort"]).power == approx(0.84, abs=0.01)
    averaged = PEERS["subclusters_ept_logit"]
    assert planned_as_the_peer(averaged).variance == approx(averaged["expected"]["variance"], rel=0.015)


def averaged(function, sd):
    return integrate.quad(lambda z: function(sd * z) * stats.norm.pdf(z), -9, 9, epsabs=1e-12)[0]


def marginal_logit(predictor, sd):
    return logit(averaged(lambda u: expit(predictor + u), sd))


def test_a_gee_estimates_the_marginal_effect_and_sees_the_marginal_correlation():
    sd, outcome = 0.9, sw.Binary(0.6, 0.2)
    trial, control = sw.Trial(WEDGE, sw.RandomEffects(cluster_sd=sd), outcome), logit(0.2)
    found, marginal = sw.power(trial, working="independence"), [marginal_logit(control + e, sd) for e in (0, 0.6)]
    assert (found.true_effect, found.expected_effect) == approx([marginal[1] - marginal[0]] * 2, abs=1e-8)
    assert "estimates the marginal effect" in found.summary() and found.to_dict()["conditional_effect"] == 0.6

    # Ordinary regression's sandwich, from each pair of cells' own integral.
    means = expit(marginal)
    products = [
        [averaged(lambda u, a=a, b=b: expit(control + a + u) * expit(control + b + u), sd) for a in (0, 0.6)]
        for b in (0, 0.6)
    ]
    shared, information, meat = np.array(products) - np.outer(means, means), 0, 0
    for row in WEDGE.schedule.astype(int):
        x, between, variance = np.column_stack([np.eye(4), row]), shared[np.ix_(row, row)], (means * (1 - means))[row]
        information = information + 20 * x.T @ np.diag(variance) @ x
        meat = meat + x.T @ (400 * between + 20 * np.diag(variance - np.diag(between))) @ x
    bread = np.linalg.inv(information)[-1]
    assert found.variance == approx(bread @ meat @ bread, rel=1e-6)


@pytest.mark.long
def test_a_mixed_model_estimates_the_conditional_effect_of_stated_correlations():
    found = sw.power(sw.Trial(WEDGE, sw.Exchangeable(0.1), sw.Binary(0.5, 0.3)), analysis=LAPLACE)
    middle = expit(logit(0.3) + 0.25)

    def predictor(mean, sd):
        return optimize.brentq(lambda at: marginal_logit(at, sd) - logit(mean), -9, 9)

    def correlation(sd):
        centre = predictor(middle, sd)
        return averaged(lambda u: (expit(centre + u) - middle) ** 2, sd) / (middle * (1 - middle))

    sd = optimize.brentq(lambda sd: correlation(sd) - 0.1, 0.1, 2)
    assert found.true_effect == approx(predictor(expit(logit(0.3) + 0.5), sd) - predictor(0.3, sd), abs=1e-6)
    assert found.expected_effect == approx(found.true_effect) and found.to_dict()["marginal_effect"] == 0.5


def test_an_effect_that_varies_moves_the_marginal_rate_and_the_null_with_it():
    trial = sw.Trial(
        WEDGE, sw.RandomEffects(cluster_sd=0.3), sw.Count(-0.4, 1.5, effect_sd=0.4, effect_correlation=0.5)
    )
    shift = (0.4**2 + 2 * 0.5 * 0.4 * 0.3) / 2
    planned = sw.power(trial, analysis=LAPLACE)
    assert (planned.true_effect, planned.to_dict()["marginal_effect"]) == approx((-0.4, -0.4 + shift))
    page = sw.protocol(trial, analysis=LAPLACE).text
    assert (
        "a Poisson mixed model" in page and f"The marginal effect is a rate ratio of {np.exp(shift - 0.4):.4g}" in page
    )
    assert PlannedTrial(trial).target.null_effect == approx(-shift)


def test_person_time_multiplies_the_mean():
    timed, plain = (
        sw.Trial(WEDGE, sw.Exchangeable(0.05), o) for o in (sw.Count(-0.2, 0.5, person_time=3), sw.Count(-0.2, 1.5))
    )
    assert sw.power(timed).variance == approx(dense.planned_variance(plain))
    slopes = sw.sensitivity(timed).gradient
    assert 3 * slopes["person_time"] == approx(0.5 * slopes["control_mean"])


@pytest.mark.parametrize(
    ("sds", "outcome"),
    [
        (LEVELS.parameters | {"individual_sd": 0.8, "rho": 0.6}, sw.Continuous(0.4, 2, effect_sd=0.3)),
        (LEVELS.parameters, sw.Continuous(0.4, 2, effect_sd=0.3, effect_correlation=-0.5)),
    ],
)
def test_the_variance_is_that_of_least_squares_on_people(sds, outcome):
    design = sw.stepped_wedge([2, 2, 2], size=[2, 3, 4, 2, 5, 3], subclusters=3, transition=1)
    trial = sw.Trial(design, sw.RandomEffects(**sds), outcome)
    found = sw.power(trial, analysis=sw.Analysis(method="reml", variance="mb"))
    assert found.variance == approx(dense_mixed.planned_variance(trial), rel=1e-9)


@pytest.mark.long
def test_a_gee_that_ignores_subclusters_sees_their_average_correlation():
    nearer = (3 - 1) / (12 - 1)  # The chance that another person of the period is in the same subcluster.
    tau, between = 0.2**2 + 0.1**2 + nearer * (0.3**2 + 0.15**2), 0.2**2 + 0.3**2 / 4
    flat = sw.Trial(sw.stepped_wedge([4, 4, 4], size=12), sw.NestedExchangeable(tau, between), WARDS.outcome)
    assert sw.power(WARDS).variance == approx(dense_mixed.planned_variance(WARDS), rel=1e-8)
    for analysis in (
        sw.Analysis(working="exchangeable"),
        sw.Analysis(working="exchangeable", method="reml", variance="mb"),
    ):
        assert sw.power(WARDS, analysis=analysis).power == approx(sw.power(flat, analysis=analysis).power, abs=1e-8)


@pytest.mark.long
def test_listed_terms_give_the_degrees_of_freedom_of_their_structure():
    fields, nested = {"method": "reml", "variance": "mb", "dof": "satterthwaite"}, sw.NestedExchangeable(0.05, 0.04)
    named = sw.power(sw.Trial(WEDGE, nested, sw.Continuous(0.8, 2)), analysis=sw.Analysis(**fields))
    truth = sw.RandomEffects(cluster_sd=0.4, cluster_period_sd=0.2)
    listed = sw.power(sw.Trial(WEDGE, truth, sw.Continuous(0.8, 2)), analysis=sw.Analysis(**fields))
    assert (listed.dof, listed.power) == approx((named.dof, named.power), rel=1e-6)


def test_subclusters_are_varied_and_solved_for():
    reml = sw.Analysis(method="reml")
    powers = {n: sw.power(WARDS.replace(subclusters=n), analysis=reml).power for n in range(2, 12)}
    assert sw.power_grid(WARDS, analysis=reml, subclusters=list(powers))["power"].tolist() == approx([*powers.values()])
    found = sw.sample_size(WARDS, analysis=reml, solve_for="subclusters")
    assert (found.subclusters, found.size) == (min(n for n, power in powers.items() if power >= 0.8), 3)
    assert found.trial.people == 12 * 4 * 3 * found.subclusters
    with pytest.raises(sw.SwjaxError, match="No number of subclusters reaches power 99%"):
        sw.sample_size(WARDS.replace(effect=0.1), analysis=reml, power=0.99, solve_for="subclusters")
    with pytest.raises(sw.SwjaxError, match="whole"):
        sw.power_grid(WARDS, subclusters=[2.5])


@pytest.mark.long
def test_grids_and_slopes_agree_with_single_calls():
    design = sw.stepped_wedge([4, 4, 4], size=8, subclusters=2)
    trial = sw.Trial(
        design, sw.RandomEffects(cluster_sd=0.3, subcluster_sd=0.2, individual_sd=0.8), sw.Binary(0.6, 0.3)
    )

    def power(**values):
        return sw.power(trial.replace(**values), analysis=LAPLACE).power

    grid = sw.power_grid(trial, analysis=LAPLACE, cluster_period_sd=[0, 0.2], rho=[0.7, 1])
    assert grid["power"].tolist() == approx(
        [power(cluster_period_sd=sd, rho=rho) for sd in (0, 0.2) for rho in (0.7, 1)]
    )
    slopes = sw.sensitivity(trial, analysis=LAPLACE).gradient
    for name, value in (trial.correlation.parameters | {"effect": 0.6, "control_mean": 0.3, "size": 8}).items():
        assert slopes[name] == approx((power(**{name: value + 1e-5}) - power(**{name: value - 1e-5})) / 2e-5, rel=1e-5)


def test_batches_are_noticed_and_can_have_their_own_period_effects():
    design = sw.Design(pd.read_csv(data_path("inputs/schedule_batches.csv"), header=None), 20)
    trial = sw.Trial(design, sw.ExponentialDecay(0.02, 0.9), sw.Continuous(0.35))
    with pytest.warns(sw.SwjaxWarning, match=r"looks like 3 batches.*the power is 28\.3%.*period_by_stratum"):
        assert sw.power(trial, analysis=PAPER).power == approx(0.907, abs=5e-4)
    batched = sw.Trial(sw.Design(design.schedule, 20, strata=list("aaabbbccc")), trial.correlation, trial.outcome)
    found = sw.power(batched, analysis=sw.Analysis.paper(trend="period_by_stratum"))
    same = sw.Trial(design, sw.RandomEffects(cluster_sd=0.02**0.5, rho=0.9), trial.outcome)
    dense_variance = dense_mixed.planned_variance(
        same, lambda rows: pd.get_dummies(rows["cluster"] // 3 * 99 + rows["period"])
    )
    assert (found.power, found.variance) == (approx(0.283, abs=5e-4), approx(dense_variance, rel=1e-9))
    across = sw.Trial(sw.Design(design.schedule, 20, strata=list("aaaaaaccc")), trial.correlation, trial.outcome)
    with pytest.warns(sw.SwjaxWarning, match=r"looks like 3 batches.*the power is 28\.3%"):
        sw.power(across, analysis=sw.Analysis.paper(trend="period_by_stratum"))
    staircase = sw.Trial(sw.staircase([3, 3, 3], size=20), trial.correlation, trial.outcome)
    assert "batches" not in str(sw.power(staircase, analysis=PAPER))


@pytest.mark.parametrize("screened", [False, True])
def test_an_allocation_keeps_each_stratum_to_its_own_clusters_and_sequences(screened, monkeypatch):
    if screened:  # The moves alone must then find the best, from shares that are the start's.
        monkeypatch.setattr("swjax.planning.allocation._OPERATIONS_PER_ROUND", 0)
        monkeypatch.setattr("swjax.planning.allocation.best_shares", lambda *_: np.array([1, 4, 1, 1, 2, 1]) / 10)
    sequences = sw.stepped_wedge([1] * 4, size=1).sequences
    analysis, truth, outcome = sw.Analysis(trend="period_by_stratum"), sw.Exchangeable(0.05), sw.Continuous(0.3)

    def trial(first, second):
        schedule = np.repeat(sequences[[0, 1, 2, 1, 2, 3]], [*first, *second], axis=0)
        return sw.Trial(sw.Design(schedule, 20, strata=["A"] * 6 + ["B"] * 4), truth, outcome)

    found = sw.optimal_allocation(trial((1, 4, 1), (1, 2, 1)), analysis=analysis, minimum=1)
    splits = [[c for c in itertools.product(range(1, 5), repeat=3) if sum(c) == total] for total in (6, 4)]
    assert found.power == approx(
        max(sw.power(trial(*each), analysis=analysis).power for each in itertools.product(*splits))
    )
    assert found.trial.design.strata == ("A",) * 6 + ("B",) * 4 and "stratum B" in found.summary()
    larger = sw.sample_size(found.trial, analysis=analysis, power=0.95, solve_for="clusters").trial.design
    assert 4 * larger.strata.count("A") == 6 * larger.strata.count("B") > 24


def test_the_picture_and_the_page_show_strata_and_subclusters(tmp_path):
    design = sw.stepped_wedge([4, 4, 4], size=3, subclusters=4, strata=["town", "country"] * 6)
    ax = sw.plots.design(design)
    assert [label.get_text() for label in ax.child_axes[0].get_yticklabels()] == ["town", "country"]
    assert len(ax.get_yticks()) == 6 and ax.get_title(loc="left") == "Each cluster has 4 subclusters"
    page = sw.protocol(sw.Trial(design, LEVELS, WARDS.outcome), analysis=sw.Analysis(method="reml"))
    for words in (
        "stratified: town (6 clusters)",
        "Each cluster has 4 subclusters",
        "Each subcluster gives a new sample of 3",
    ):
        assert words in page.text
    page.save(tmp_path / "page.html")
    html, again = (tmp_path / "page.html").read_text(), {}
    assert "could not be drawn" not in html and "Predicted power by the standard deviation of the cluster" in html
    exec(page._reproduction.rpartition("\n")[0], again)
    assert again["page"].text == page.text


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: sw.Trial(WEDGE, sw.RandomEffects(cluster_sd=1), sw.Continuous(1)), "no variance for the residual"),
        (lambda: sw.Trial(WEDGE, sw.RandomEffects(cluster_sd=1), sw.Binary(0.1, 0.2, "log")), "out of its range"),
        (lambda: sw.Trial(WEDGE, sw.RandomEffects(cluster_sd=30), sw.Binary(1, 0.2)), "the limit is 5"),
        (lambda: sw.Trial(WEDGE, sw.Exchangeable(0.1), sw.Binary(1, 0.2, effect_sd=0.1)), "by RandomEffects too"),
        (lambda: sw.Trial(WEDGE, LEVELS, sw.Continuous(1)), "Give it subclusters="),
        (lambda: WARDS.replace(dropout=0.1), "individual_sd="),
        (lambda: WARDS.replace(rho=0.5, effect_sd=0.1, effect_correlation=0.5), "there is none"),
        (lambda: sw.RandomEffects(cluster_sd=-0.1), "at least 0"),
        (lambda: sw.Count(1, 2, "identity", person_time=2), "needs link='log'"),
        (lambda: sw.stepped_wedge([2, 2], size=5, subclusters=0), "subclusters"),
        (lambda: sw.stepped_wedge([2, 2], size=5, strata="ABAB"), "a label for each of the 4 clusters"),
        (lambda: sw.stepped_wedge([2, 2], size=5, strata=[1, 2, np.nan, 1]), "cluster 3"),
        (lambda: sw.power(WARDS, analysis=sw.Analysis(trend="period_by_stratum")), "strata="),
        (
            lambda: sw.power(WARDS, analysis=sw.Analysis(method="reml", random=["individual"])),
            "nobody is measured twice",
        ),
    ],
)
def test_what_is_refused(make, reason):
    with pytest.raises(sw.SwjaxError, match=reason):
        make()


@pytest.mark.parametrize("outcome", [sw.Continuous(0.3, 3), sw.Count(0.3, 1), sw.Binary(0.5, 0.05)], ids=str)
def test_people_who_are_in_effect_randomised_one_by_one_have_a_design_effect_of_one(outcome):
    trial = sw.Trial(sw.parallel(20, size=10), sw.RandomEffects(individual_sd=2), outcome)
    assert sw.design_effect(trial, working="independence") == approx(1)


@pytest.mark.long
def test_the_design_effect_of_a_parallel_trial_is_the_usual_one_on_either_scale():
    trial = sw.Trial(sw.parallel(20, size=10), sw.Exchangeable(0.1), sw.Binary(0.2, 0.3))
    assert sw.design_effect(trial, analysis=LAPLACE) == approx(1 + 9 * 0.1, rel=0.01)


@pytest.mark.long
def test_a_range_of_subclusters_leaves_the_trial_its_own_number():
    found = sw.sample_size(WARDS, subclusters=(2, 10))
    assert (found.subclusters, found.analysed.trial.design.subclusters) == (4, 2)
    assert found.size == sw.sample_size(WARDS.replace(subclusters=2)).size


@pytest.mark.long
def test_a_model_with_subclusters_needs_two():
    analysis = sw.Analysis(method="reml", random=["cluster", "subcluster"])
    assert sw.sample_size(WARDS.replace(effect=3), analysis=analysis, solve_for="subclusters").subclusters == 2


@pytest.mark.long
def test_under_correlations_subclusters_count_as_their_people():
    nested = sw.Trial(WARDS.design, sw.NestedExchangeable(0.05, 0.03), sw.Continuous(0.4))
    flat = sw.Trial(sw.stepped_wedge([4, 4, 4], size=12), nested.correlation, nested.outcome)
    for verb in (sw.design_effect, sw.variance_limit, lambda trial: sw.information_content(trial).cells):
        assert verb(nested) == approx(verb(flat))
    assert sw.relative_efficiency(nested.replace(size_cv=0.5)) == approx(
        sw.relative_efficiency(flat.replace(size_cv=0.5))
    )
    cheapest = sw.cheapest_design(nested, cost_per_cluster=50, cost_per_measurement=1)
    assert cheapest.cost == 50 * cheapest.clusters + cheapest.trial.people
    # In infinitely large subclusters, only the random effects are left.
    limit = sw.variance_limit(WARDS)
    assert limit == approx(sw.power(WARDS.replace(size=10**6)).variance, rel=1e-3)
