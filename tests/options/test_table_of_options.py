"""Every row of the table of options goes through the same checks."""

import dataclasses
import random
from itertools import combinations, islice, product

import dense
import dense_mixed
import jax
import numpy as np
import pandas as pd
import pytest
from array_trials import quick_jit
from cases import as_rows
from compiling import compile_as
from option_table import FACTORS, REFUSED_ROWS, ROWS, Row, pairs_in
from pytest import approx

import swjax as sw
from swjax.core.sampling.trials import Generator
from swjax.messages.errors import NoEstimateError
from swjax.model.accuracy import doubt_about
from swjax.simulation.simulation import Simulation, simulation_of
from swjax.studies import calls
from swjax.studies.population import population_of
from swjax.studies.shapes import CallShape, cpu_shape, padded_shape
from swjax.trial.planned_trial import PlannedTrial
from swjax.trial.trial import truth_of

pytestmark = [pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning"), pytest.mark.timeout(900)]


MOST_FAILED, LARGEST_GAP = 0.1, 0.2
SEEDS = range(20)
SAMPLED_ROWS = random.Random(0).sample(ROWS, 3)
"""Those whose costly checks run in `.ci/run`. `.ci/full` has them all."""


def marks_of(row):
    """Optimisation pays for itself with large cells, and with the slower models of random terms."""
    cohort = row.trial.correlation.structure.cohort
    slow = row.cell > (5 if cohort else 100) or (row.random != "none" and (cohort or row.method == "reml"))
    return [pytest.mark.many_trials] * slow + [pytest.mark.in_ci] * (row in SAMPLED_ROWS)


def test_every_pair_of_values_is_in_a_row_that_runs_or_is_refused():
    every = {
        pair for both in combinations(FACTORS, 2) for pair in product(*([(f, v) for v in FACTORS[f]] for f in both))
    }
    assert tuple(FACTORS) == Row._fields
    assert pairs_in(ROWS + REFUSED_ROWS) == every
    assert len(every - pairs_in(ROWS)) == len(REFUSED_ROWS)


def fit_of(row, data):
    family, link = row.family.split()
    options = {name: name for name in ("subcluster", "person_time") if name in data}
    options |= {"strata": "stratum"} if "stratum" in data and row.trend == "period_by_stratum" else {}
    options["treatments"] = [name for name in "ab" if name in data]
    # Random effects make counts vary more than their marginal mean allows.
    options["estimate_dispersion"] = family == "poisson" and row.stated != "correlations" and row.method != "laplace"
    try:
        return sw.fit(data, analysis=wald(row.analysis), family=family, link=link, **options)
    except NoEstimateError:
        return None


def wald(analysis):
    return dataclasses.replace(analysis, test="t", permutations=None) if analysis.permutations else analysis


def solved_by_simulation(row, seed, monkeypatch):
    """The first replicate, drawn person by person. It is then the trial that `simulate` gives for this seed."""
    simulation = simulation_of(row.trial, wald(row.analysis), 1, seed, "float64")
    population = population_of(
        truth_of(row.trial), clusters=padded_shape(simulation)[0], apart=simulation.keeps_people_apart
    )
    generator, steps_of = Generator(dataclasses.replace(population, by_person=True), None), calls.steps_of
    shared = population.by_person and row.cell < 5000 and row.test != "randomisation"
    with monkeypatch.context() as patch:
        patch.setattr(calls, "steps_of", lambda *given: steps_of(*given)._replace(generator=generator))
        patch.setattr(Simulation, "tuned", False)
        shape = cpu_shape(simulation) if shared else CallShape(2, 2)
        if not shared:
            compile_as(patch, "quick")
        return {
            name: values[0] for name, values in calls.estimates_of(simulation, 0, 1, shape, jax.devices()[0]).items()
        }


def check_solver(row, fit, solved):
    usable = fit is not None and fit.converged
    assert (solved["status"] <= sw.core.Status.BOUNDARY) == usable
    if usable:
        assert solved["effect"] == approx(fit.effect, abs=2e-3 * fit.standard_error)
        assert solved[f"se_{fit.variance}"] == approx(fit.standard_error, rel=2e-3)
        assert "dof" not in solved or solved["dof"] == approx(fit.dof, rel=1e-2)
        assert solved.get("overdispersion") == approx(fit.overdispersion, abs=1e-4)
        assert solved.get("tau", 0) == approx(fit.correlation.parameters.get("tau", 0), abs=1e-4)


def check_dense(row, fit, data):
    """The equations for the mean at the fit's correlation, and then those that the correlation must solve."""
    columns, given = {}, ["treatment"] if row.treatments == "one" else ["a", "b"]
    for name in given:
        own = data[[name]]
        if row.estimand != "constant":
            own = pd.DataFrame(dense.exposure_columns(data.assign(treatment=data[name])))
        if row.estimand == "spline" and own.shape[1] > 1:
            own = own @ dense.natural_spline(np.arange(own.shape[1]), 1)
        columns |= {f"{name} {label}": column for label, column in own.items()}
    data = data.assign(treatment=data[given].max(axis=1))
    southern = sorted(set(data["period"])) if row.trend == "period_by_stratum" else []
    departures = {f"south {t}": (data["stratum"] == "south") & (data["period"] == t) for t in southern}
    data, names = data.assign(**columns, **departures), list(fit.correlation.parameters)
    degree = {"linear": 1, "spline": sw.Spline(2)}.get(row.trend)
    if row.fits_terms:
        x = dense_mixed.design_matrix(data, [*columns, *departures], degree)
        return dense_mixed.check_fit(fit, data, x, row.family.split()[0], held=row.analysis.fixed or ())
    data = data.astype(dict.fromkeys(departures, float)).assign(offset=np.log(data.get("person_time", 1)))
    options = {"treatment": [*columns, *departures], "degree": degree, "nonnegative": row.nonnegative}
    options |= {"offset": "offset", "overdispersion": fit.overdispersion or 0}

    def dense_fit(values, **more):
        held = {k: value for k, value in enumerate(values) if value is not None}
        return dense.fit(data, row.working, row.method, *row.family.split(), fixed=held, **options | more)

    values = list(fit.correlation.parameters.values())
    at_fit = dense_fit(values, nonnegative=False)
    assert fit.coefficients.to_numpy() == approx(at_fit.coefficients, abs=1e-6)
    for name in ("bc0", "bc1", "bc2", "bc3"):
        assert fit.standard_errors[name].to_numpy() == approx(at_fit.errors[name], rel=1e-4)
    assert fit.overdispersion is None or (at_fit.pearson == approx(1) if fit.overdispersion else at_fit.pearson < 1)
    free = [k for k, name in enumerate(names) if name not in (row.analysis.fixed or ())]
    if fit.on_boundary or not free:
        return
    if row.method == "reml":
        for k, step in product(free, (-1e-3, 1e-3)):
            moved = dense_fit(values + step * (np.arange(len(values)) == k), nonnegative=False)
            assert dense.restricted_deviance(moved) > dense.restricted_deviance(at_fit)
    else:
        held = [None if k in free else value for k, value in enumerate(values)]
        assert dense_fit(held, start=(list(fit.first_stage.values()), values)).correlation == approx(values, abs=1e-6)


def check_held_values(row):
    if (row.method == "laplace") == (row.stated == "correlations"):  # The truth has no parameter that it can hold.
        return
    trial, free = row.trial, dataclasses.replace(row.analysis, working=None, random=None, fixed=None)
    variance = sw.power(trial, analysis=free, simulate=False).variance
    for name, value in trial.correlation.parameters.items():
        held = dataclasses.replace(free, fixed={name: value})
        assert sw.power(trial, analysis=held, simulate=False).variance == approx(variance, rel=1e-7), name


def with_power(row):
    """The row's trial, with about the most power up to 80% that an effect can give it while its fits converge."""
    replicates = 2048 if row.cell < 5000 else 1024
    for target in (0.8, 0.5, 0.2, None):
        try:
            effect = target and sw.detectable_effect(row.trial, analysis=row.analysis, power=target, simulate=False)
            trial = row.with_effect(effect) if target else row.trial
            simulated = sw.simulate_power(trial, analysis=row.analysis, replicates=replicates)
        except sw.SwjaxError:
            continue
        print(f"predicted {simulated.predicted:.3f}, simulated {simulated.power:.3f}, failed {simulated.failures}.")
        if simulated.failures <= MOST_FAILED * replicates:
            return trial, simulated
    pytest.fail("Too many of this row's fits fail, whatever its effect.")


def check_formula(row, trial, simulated):
    """Where the formula misses the simulation, it must be in doubt, and the default power must not miss it."""
    planned, errors = PlannedTrial(trial, row.analysis), 3 * simulated.mc_error
    if abs(simulated.power - planned.power) > 0.03 + errors:
        assert doubt_about(planned)
        found = sw.power(trial, analysis=row.analysis, both_tails=not planned.hypothesis.side)
        assert found.mc_error and found.power == approx(simulated.power, abs=errors + 0.015)
        assert abs(simulated.power - planned.power) < LARGEST_GAP or "true power is 0" in " ".join(found.warnings)


def check_page(row, trial, simulated):
    """Each number of the statement against a separate call."""
    page, design = sw.protocol(trial, analysis=row.analysis, simulate=False), trial.design
    predicted = sw.power(trial, analysis=row.analysis, simulate=False)
    effect = np.exp(predicted.true_effect) if trial.outcome.link != "identity" else predicted.true_effect
    phrases = [
        f"with {design.clusters} clusters and {design.periods} periods",
        f"{trial.people:,.0f} people in total",
        f"the predicted power is {simulated.predicted:.1%}",
        f" of {effect:.4g}",
        f"{'two' if row.hypothesis == 'two-sided' else 'one'}-sided {row.analysis.test} test at the 5% level",
        {"reml": "linear mixed model", "laplace": "Laplace approximation"}.get(
            row.method, f"working correlation will be {row.working.replace('_', ' ')}"
        ),
        *["subclusters"] * bool(row.subclusters),
        *["stratified"] * row.strata,
        *(f"Caution: {caution}" for caution in page.warnings),
    ]
    assert simulated.predicted == approx(predicted.power) and page.warnings == predicted.warnings
    if row.analysis.test == "t":
        phrases.append(f"about {predicted.dof:.1f} are" if row.analysis.dof else f"and {predicted.dof} degrees")
    assert [phrase for phrase in phrases if phrase not in page.text] == []


def check_pure(row, trial, simulated):
    """The pure functions against the verbs, and the smoothed power against the count."""
    model, key = sw.pure(trial, analysis=row.analysis), jax.random.key(0)
    with jax.enable_x64(True):
        formula = sw.power(trial, analysis=row.analysis, simulate=False).power
        assert quick_jit(model.power)(model.parameters) == approx(formula, abs=1e-6)
        if row.cell == 5:
            outcomes = model.draw(key)
            found, fit = (
                sw.pure(trial, analysis=wald(row.analysis)).fit(outcomes),
                fit_of(row, as_rows(outcomes, trial)),
            )
            if fit is not None and fit.converged:
                assert [*map(float, found[:2]), found.p_value] == approx(
                    [fit.effect, fit.standard_error, fit.p_value], rel=1e-5
                )
    if row.family.startswith("gaussian") and row.test != "randomisation" and row.cell < 5000:
        smooth = sw.simulate_power(trial, analysis=row.analysis, replicates=simulated.replicates, smooth=True)
        assert smooth.power == approx(simulated.power, abs=3.5 * simulated.mc_error)


def converged_trials(row, monkeypatch=None):
    """The data and the fit of each seed that converges. Given a patch, the simulation's solver must agree on all."""
    for seed in SEEDS:
        data = sw.simulate(row.trial, seed=seed)
        fit = fit_of(row, data)
        if monkeypatch:
            check_solver(row, fit, solved_by_simulation(row, seed, monkeypatch))
        if fit is not None and fit.converged:
            yield data, fit
    pytest.fail("Too few of this row's trials converge.")


def check_fits(row, monkeypatch, count):
    # A dense matrix has a row for each measurement, so larger cells are made small for it.
    at_risk = "binomial" in row.family or "identity" in row.family
    small = row if row.cell == 5 else row._replace(cell=5, events="common" if at_risk else row.events)
    list(islice(converged_trials(row, monkeypatch), count))
    whole = (
        each for each in converged_trials(small) if "say nothing of the effect" not in each[1].summary(jackknife=False)
    )
    for data, fit in islice(whole, count):
        check_dense(small, fit, data)


@pytest.mark.long
@pytest.mark.in_ci
@pytest.mark.parametrize("row", ROWS, ids=str)
def test_the_solver_fit_and_the_dense_implementation_agree(row, monkeypatch):
    check_fits(row, monkeypatch, count=1)


@pytest.mark.long
@pytest.mark.parametrize("row", [pytest.param(row, id=str(row), marks=marks_of(row)) for row in ROWS])
def test_the_costly_checks(row, monkeypatch):
    check_held_values(row)
    trial, simulated = with_power(row)
    check_formula(row, trial, simulated)
    check_page(row, trial, simulated)
    check_pure(row, trial, simulated)
    check_fits(row, monkeypatch, count=3)


@pytest.mark.parametrize("row", REFUSED_ROWS, ids=str)
def test_what_is_refused_is_refused_by_every_verb(row):
    verbs = {
        **dict.fromkeys((sw.power, sw.sample_size, sw.detectable_effect, sw.sensitivity, sw.design_effect), ()),
        **dict.fromkeys((sw.optimal_allocation, sw.information_content, sw.relative_efficiency, sw.variance_limit), ()),
        **dict.fromkeys((sw.simulate_power, sw.simulate_sample_size, sw.protocol, sw.plots.power_curve), ()),
        **dict.fromkeys((sw.power_grid, sw.worst_case, sw.assurance), (("size", (5, 9)),)),
        sw.cheapest_design: {"cost_per_cluster": 1, "cost_per_measurement": 1},
        sw.sweep: {"replicates": 1, "seed": 0},
        lambda trial, analysis: sw.pure(trial, analysis=analysis).power(): (),
        lambda trial, analysis: sw.pure(trial, analysis=analysis).fit(np.zeros((9, 5, 4))): (),
        lambda trial, analysis: fit_of(row, sw.simulate(trial, seed=0)): (),
    }
    reason = (
        "describe a cohort|nobody is measured twice|Nobody is measured in two|for continuous outcomes|no parameters"
        "|for binary and count outcomes|out of its range|no residual whose|a GEE has none|the place of working="
        "|effect of the subclusters|needs each cluster's stratum|about one treatment|different exposure times"
    )
    for verb, options in verbs.items():
        with pytest.raises(sw.SwjaxError, match=reason):
            verb(row.trial, analysis=row.analysis, **dict(options))
