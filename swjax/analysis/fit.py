"""Fitting a trial's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.fitting.iteration import MAX_ITERATIONS
from ..core.fitting.sandwich import DEFAULT_ZETA
from ..core.model.families import GAUSSIAN
from ..files.records.rows import Records, read_records
from ..support.checks import SHARE, check_number, check_whole
from ..support.errors import SwjaxError, check_choice, warn
from ..trial.correlations import StructureLike, fitted_structure, structure_title
from ..trial.inference import METHODS, Dof
from ..trial.outcomes import find_family
from .diagnostics import cautions, check_usable, separation_error
from .engine import Engine, Model
from .model_checks import check_model
from .reduction import reduce_to_groups, time_lags
from .result import Choices, DataRead, Fit, check_variance, chosen_test


def _what_was_read(records: Records) -> DataRead:
    observations = len(records.outcome) if records.trials is None else int(records.trials.sum())
    people = observations if records.person is None else int(records.person.max()) + 1
    clusters, periods = len(records.cluster_labels), len(records.period_labels)
    return DataRead(clusters, periods, people, observations, records.rows_read, records.dropped)


def fit(
    data: Any,
    *,
    outcome: str = "y",
    cluster: str = "cluster",
    individual: str = "individual",
    period: str = "period",
    treatment: str = "treatment",
    covariates: str | Sequence[str] = (),
    trials: str | None = None,
    correlation: StructureLike = "proportional_decay",
    method: str = "maqls",
    family: str = "gaussian",
    link: str | None = None,
    variance: str = "bc1",
    test: str = "t",
    dof: Dof = None,
    alpha: float = 0.05,
    zeta: float = DEFAULT_ZETA,
    estimate_dispersion: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    categorical: str | Sequence[str] = (),
    period_order: Any = None,
    period_times: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fit a marginal model with period effects to a DataFrame or a file.

    Args:
        outcome, cluster, individual, period, treatment, covariates: Column names. Cross-sectional structures
            need no `individual`.
        trials: The denominator column, when each row is a number of events.
        correlation: The structure to estimate.
        method: "maqls" or "qls".
        family, link: "gaussian"; "binomial" with "logit", "log" or "identity"; "poisson" with "log" or "identity".
        variance, test, dof, alpha: The inference to report. `Fit.using` changes it without refitting.
        zeta: The cap on leverage in BC3.
        estimate_dispersion: Estimate it for a binary or count outcome too. Only the model-based variance uses it.
        categorical: Covariates whose numbers are codes.
        period_order, period_times: The periods' labels in order, and their true times.
        encoding, decimal, sheet: For files that leave these in doubt.
    """
    model = Model(fitted_structure("correlation", correlation), find_family(family, link))
    check_choice("method", method, METHODS)
    zeta, max_iterations = (
        check_number("zeta", zeta, SHARE),
        check_whole("max_iterations", max_iterations, 1, 10**6),
    )
    if trials is not None and model.structure.cohort:
        raise SwjaxError(
            f"Aggregated data do not follow people, so {structure_title(model.structure)} cannot be fitted. Choose "
            "correlation= exponential_decay, nested_exchangeable, exchangeable or independence."
        )
    records = read_records(
        data,
        outcome=outcome,
        cluster=cluster,
        individual=individual if model.structure.cohort else None,
        period=period,
        treatment=treatment,
        covariates=covariates,
        trials=trials,
        family=model.family.name,
        categorical=categorical,
        period_order=period_order,
        period_times=period_times,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    check_model(records, *model)
    labels = [*records.period_labels, "treatment", *records.covariate_names]
    read, choices = _what_was_read(records), Choices(variance, test, dof, alpha)
    wald = chosen_test(choices, read, len(labels))

    # Period effects absorb a Gaussian outcome's level, and leaving it out keeps digits.
    level = records.outcome.mean() if model.family == GAUSSIAN else 0.0
    lags, time_unit = time_lags(records)
    engine = Engine(model, reduce_to_groups(records, records.outcome - level, lags), method == "maqls", max_iterations)
    if engine.finds_separation():
        raise separation_error(records, model.family, under_any_link=True)
    solution = engine.solution(bool(estimate_dispersion) or model.family == GAUSSIAN, zeta)
    check_usable(records, model, solution)
    check_variance(variance, solution, read.periods)
    solution = solution._replace(coefficients=solution.coefficients + level * (np.arange(len(labels)) < read.periods))

    names = [f"period {label!r}" for label in records.period_labels] + labels[read.periods :]
    notes = cautions(records, model, solution, names)
    for note in notes:
        warn(note)
    return Fit(
        read,
        tuple(notes),
        labels,
        solution,
        engine,
        None if records.times is None else time_unit,
        choices,
        wald,
    )
