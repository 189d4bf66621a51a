"""Fitting a trial's data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from ..core.solvers.iteration import MAX_ITERATIONS
from ..core.solvers.sandwich import DEFAULT_ZETA
from ..files.randomisation import Randomisation, as_randomisation
from ..files.records.columns import as_list
from ..files.records.rows import read_records
from ..files.writing import FilePath
from ..messages.errors import SHARE, check_number, check_whole, warn
from ..messages.report import keeping_warnings
from ..runtime.batches import progress_bar
from ..schedules.allocations import Allocations
from ..schedules.mean_choice import TIMELESS
from ..trial.analysis import Analysis, Dof, MethodName, TestName, VarianceName, overridden, resolve
from ..trial.correlations import StructureLike, fitted_structure
from ..trial.outcomes import find_family
from .as_randomised import as_randomised, space_for
from .checks import (
    check_counts,
    check_model,
    checked_seed,
    for_means_alone,
    in_lag_units,
    names_a_structure,
    structure_for_data,
    structure_to_fit,
    with_test_for_data,
)
from .diagnostics import (
    cautions,
    check_fixed_values,
    check_usable,
    for_periods_left,
    separation_error,
    without_uninformative,
)
from .engine import Engine
from .estimates import Estimates
from .inference import infer
from .reduction import likelihood_constant, reduce_to_groups, time_lags
from .result import Fit
from .subgroups import Source
from .summary import describe_data
from .terms import find_terms, term_warnings, with_crossovers_checked, with_modifiers

_OF_THE_ANALYSIS = "analysis", "correlation", "method", "variance", "test", "dof", "alpha"


@keeping_warnings
@progress_bar(None, "fitting")
def fit(
    data: Any,
    *,
    analysis: Analysis | None = None,
    outcome: str = "y",
    cluster: str = "cluster",
    subcluster: str | None = None,
    individual: str = "individual",
    period: str = "period",
    treatment: str = "treatment",
    treatments: Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    modifiers: str | Sequence[str] = (),
    trials: str | None = None,
    person_time: str | float | Sequence[str | float] | None = None,
    people: str | list[str] | None = None,
    outcome_sd: str | list[str] | None = None,
    strata: str | None = None,
    randomisation: Randomisation | FilePath | None = None,
    seed: int | None = None,
    correlation: StructureLike | None = None,
    method: MethodName | None = None,
    family: Literal[
        "gaussian", "binomial", "poisson", "negative_binomial", "continuous", "binary", "count"
    ] = "gaussian",
    link: Literal["identity", "logit", "log"] | None = None,
    variance: VarianceName | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    alpha: float | None = None,
    zeta: float = DEFAULT_ZETA,
    estimate_dispersion: bool = False,
    max_iterations: int | None = None,
    categorical: str | Sequence[str] = (),
    period_order: Any = None,
    period_times: Any = None,
    as_written: str | Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Estimate the treatment effect from a trial's data.

    Args:
        data: A DataFrame, or the path of a file, with one row for each measurement.
        analysis: The model and the test. The default is a GEE by MAQLS, with the test that `Analysis` describes.
            Its correlation is proportional decay if people are measured again, and otherwise nested exchangeable, or
            exchangeable for one period.
        outcome, cluster, individual, period, treatment: Column names. Cross-sectional data need no `individual`, and
            a parallel trial with one period needs no `period`.
        subcluster: The column of a level between the cluster and the person. By default, a mixed model then has
            effects of the clusters, the subclusters and their periods. The labels may restart in each cluster. They
            count as restarting if at least half of the subclusters share their label with one in another cluster, or
            if each of three or more clusters has such a subcluster. Otherwise a label in two clusters is an error.
        treatments: In place of `treatment`, the columns of several. `Analysis(contrast=)` says which effect is tested.
        covariates: Columns to adjust for.
        modifiers: Covariates that interact with each treatment. The effect is then the one where they are 0, or at
            their first level.
        trials: The denominator column, when each row is a number of events.
        person_time: The column of the time over which each count was observed, or the length of each period in time
            order. Its log is the offset.
        people, outcome_sd: When each row is a mean, the columns of its number of people and of their SD. For
            wide data from `read_data`, these and `person_time` can list a column for each period.
        strata: The column of the strata, for the randomisation test and for `trend="period_by_stratum"`.
        randomisation: The result of `randomise`, or its file. The data's schedule is checked against it, and the
            randomisation test uses its allowed allocations.
        seed: For the randomisation test, the seed of the sampled allocations. The default is 0.
        correlation: The structure to estimate. It overrides `analysis.working`. The values in an instance are not
            used, and draw a warning. To hold them, use `Analysis(fixed=)`.
        method, variance, test, dof, alpha: These override the fields of `analysis`.
        family, link: "gaussian"; "binomial" with "logit", "log" or "identity"; "poisson" with "log" or "identity";
            "negative_binomial" with "log".
        zeta: The cap on leverage in BC3, 0.75 by default.
        estimate_dispersion: Estimate it for a binary or count outcome, in place of 1. Only the model-based
            variance uses it.
        max_iterations: The most passes that the iteration may take. By default, a fit that needs more than 200 is an
            error. If you give a limit, the last estimates are returned with a warning.
        categorical: Covariates whose numbers are codes.
        period_order, period_times: The periods' labels in order, and their true times.
        as_written: Columns that are right as they stand, although they look like a common mistake. The error about
            such a column names this option.
        encoding, decimal, sheet: For files that leave these in doubt.

    Returns:
        A `Fit`. Print it for a report.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> fit = sw.fit(sw.simulate(trial, seed=1), analysis=sw.Analysis.small_sample())
        >>> fit.variance, fit.interval[0] < 0.325 < fit.interval[1]
        ('average', True)
    """
    keywords = {name: value for name, value in locals().items() if name not in ("data", *_OF_THE_ANALYSIS)}
    record = keywords["randomisation"] = None if randomisation is None else as_randomisation(randomisation)
    if correlation is not None:
        fitted_structure("correlation", correlation)  # So that an error names the keyword that was used.
    analysis = overridden(
        analysis, working=correlation, method=method, variance=variance, test=test, dof=dof, alpha=alpha
    )
    source = Source.of(data, analysis, keywords, fit)
    distribution, seed = find_family(family, link), checked_seed(analysis, strata, seed)
    check_counts(person_time, people, distribution)
    # A proportion gives its own SD.
    means_alone = people is not None and outcome_sd is None and not distribution.binary
    if means_alone := means_alone and resolve(analysis).estimator.has_dispersion:
        analysis = for_means_alone(analysis, distribution)
    structure = structure_to_fit(
        analysis, aggregated=trials is not None or people is not None, names_subclusters=subcluster is not None
    )
    passes = MAX_ITERATIONS if max_iterations is None else check_whole("max_iterations", max_iterations, 1, 10**6)
    zeta, choice = check_number("zeta", zeta, SHARE), resolve(analysis).estimator.mean

    covariates, modifiers = as_list(covariates), as_list(modifiers)
    records = read_records(
        data,
        outcome=outcome,
        cluster=cluster,
        individual=individual if structure.cohort else None,
        counted_individual=individual,
        only_if_seen_again=not names_a_structure(analysis),
        timed_mean=not choice.constant or choice.trend not in TIMELESS,
        decays=bool(structure.decay_rates),
        as_written=as_written,
        period=period,
        treatment=treatment,
        treatments=treatments,
        covariates=[*covariates, *(name for name in modifiers if name not in covariates)],
        trials=trials,
        person_time=person_time,
        people=people,
        outcome_sd=outcome_sd,
        strata=strata,
        subcluster=subcluster,
        family="poisson" if distribution.counts else distribution.name,
        categorical=categorical,
        period_order=period_order,
        period_times=period_times,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    records = records if record is None else as_randomised(records, record)
    records, modifier_names = with_modifiers(records, modifiers)
    terms = find_terms(records, analysis, modifier_names)
    records = with_crossovers_checked(
        records, terms, [*records.named, treatment][terms.mean.pivot], as_list(as_written)
    )
    structure = structure_for_data(analysis, structure, records)
    analysis = with_test_for_data(analysis, structure, records, terms)
    (estimator, chosen_test), dispersed = resolve(analysis), bool(estimate_dispersion) or distribution.continuous
    equations = estimator.equations(structure, distribution, estimate_dispersion=dispersed, zeta=zeta)
    check_model(records, terms, equations)
    terms.sized(chosen_test, None)  # Too few clusters for the test is an error before the work.
    whole = records
    records, terms, notes = without_uninformative(whole, terms, analysis, distribution)
    if notes:
        estimator = resolve(for_periods_left(records, analysis, structure, distribution)).estimator
        equations = estimator.equations(structure, distribution, estimate_dispersion=dispersed, zeta=zeta)

    lags, time_unit = time_lags(records)
    groups, mean, level, places, nesting = reduce_to_groups(records, terms, lags, equations)
    engine = Engine(in_lag_units(equations, lags, time_unit), groups, mean, passes, nesting)
    rows = len(records.outcome) if means_alone and equations.estimate_dispersion else None
    unit = None if records.times is None else time_unit
    constant = likelihood_constant(records, distribution) if estimator.mixed else 0.0
    allocations = Allocations(terms.mean, records.strata, space=None if record is None else space_for(records, record))
    estimates = Estimates(estimator, engine, terms, level, unit, rows, allocations, seed, places, constant)
    check_fixed_values(engine, analysis)
    if engine.finds_separation():
        raise separation_error(records, estimates, under_any_link=True)
    check_usable(records, estimates, must_converge=max_iterations is None)
    inference = infer(estimates, analysis)
    warn(*inference.cautions, *term_warnings(records, terms), *cautions(records, estimates))
    described = describe_data(replace(whole, notes=(*whole.notes, *notes)))
    return Fit(described.counts, described, estimates, inference, whole, source)
