"""Saying what went wrong with a fit, and what to try."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.solvers.problem import Problem, Status
from ..core.solvers.solver import METHODS
from ..files.records.records import Records
from ..messages.errors import Caution, NoEstimateError, SwjaxError
from ..messages.report import assignments
from ..trial.analysis import Analysis
from .engine import Engine
from .estimates import SOME_RELIANCE, Estimates
from .uniform_rows import uniform_sets

_SIMPLER = {
    "proportional_decay": "block_exchangeable or exchangeable",
    "block_exchangeable": "proportional_decay or exchangeable",
    "exponential_decay": "nested_exchangeable or exchangeable",
    "nested_exchangeable": "exchangeable",
}


def _simpler(estimates: Estimates) -> str:
    if estimates.structure.in_sds:
        return "fewer terms in random="
    return f"correlation= {_SIMPLER.get(estimates.structure.name, 'independence')}"


def _other_method(estimates: Estimates) -> str:
    """The start of a list of remedies. QLS converges where its matrix adjustment does not."""
    return "method='qls', " * (estimates.estimator.method == METHODS["maqls"])


def _start_and_margins(problem: Problem) -> tuple[Array, list[Array]]:
    start = problem.region.start(jnp.zeros(()))
    return start, problem.region.margins(start)


def check_fixed_values(engine: Engine, analysis: Analysis) -> None:
    if not analysis.fixed:
        return
    (start, margins), fixed = engine.call(_start_and_margins), engine.estimator.fixed
    if "rho" in analysis.fixed and not np.isclose(start[-1], fixed[-1], rtol=1e-9, atol=0):
        raise SwjaxError(
            f"rho cannot be held at {analysis.fixed['rho']:.10g}: from one period to the next it leaves a correlation "
            f"of {fixed[-1]:.10g}, and the limit is {start[-1]:.10g}. Change it in fixed=. With period_times=, rho "
            "is per unit of time, and not per period."
        )
    if not np.min(margins) > 0:
        raise SwjaxError(
            f"With {assignments(analysis.fixed)}, {engine.estimator.structure} is not a valid "
            "correlation for clusters of these sizes. Change the values in fixed=."
        )


def separation_error(records: Records, estimates: Estimates, *, under_any_link: bool = False) -> SwjaxError:
    family = estimates.engine.estimator.family
    advice = "Some mix of periods, treatment and covariates predicts outcomes exactly: merge levels, or drop covariates"
    if causes := uniform_sets(records, estimates.terms, family):
        remedy = "Merge or drop such periods or covariate levels"
        if causes.partition(";")[0].endswith(("the treated rows", "the control rows")):
            remedy = "No model can estimate a ratio from that"
        elif family.link_name == "identity":
            remedy += ", or use the default link"
        advice = f"There are {causes}. {remedy}"
    elif estimates.engine.problem.solver.conditional and not under_any_link and estimates.solution.iterations:
        advice = "The random effects predict the outcomes exactly: use fewer terms in random=, or a GEE"
    elif family.is_bounded and not under_any_link:
        advice = f"The {family.link_name} link cannot keep every mean in range. Try the default link"
    limit = "0 or 1" if family.binary else "0"
    return NoEstimateError(f"Separation: a fitted mean runs to {limit}, so there is no valid estimate. {advice}.")


def _unconverged(estimates: Estimates) -> Caution:
    return Caution(
        f"The fit did not converge in {estimates.solution.iterations} iterations, so its estimates cannot be trusted.",
        f"Try a larger max_iterations=, {_other_method(estimates)}or {_simpler(estimates)}.",
    )


def check_usable(records: Records, estimates: Estimates, *, must_converge: bool) -> None:
    solution = estimates.solution
    if solution.status == Status.LAPLACE_FAILED:
        raise NoEstimateError(f"{Status.LAPLACE_FAILED.message} {Status.LAPLACE_FAILED.remedy}")
    if solution.status == Status.SEPARATION:
        raise separation_error(records, estimates)
    variances = np.diagonal(solution.covariances, axis1=1, axis2=2)
    if solution.status == Status.SINGULAR or not (np.isfinite(variances).all() and solution.dispersion > 0):
        raise NoEstimateError(
            f"The fit did not converge: its equations became singular after {solution.iterations} iterations. Try "
            f"{_other_method(estimates)}fewer covariates, or {_simpler(estimates)}."
        )
    if must_converge and not estimates.converged:
        raise NoEstimateError(_unconverged(estimates))


def cautions(records: Records, estimates: Estimates) -> Iterator[Caution]:
    if not estimates.converged:
        yield _unconverged(estimates)
    if np.max(estimates.solution.reliance) > SOME_RELIANCE:
        yield _leverage_caution(records, estimates)


def _leverage_caution(records: Records, estimates: Estimates) -> Caution:
    terms, reliance = estimates.terms, np.asarray(estimates.solution.reliance) > SOME_RELIANCE
    clusters = [repr(records.cluster_labels[i]) for i in np.flatnonzero(reliance.any(axis=1))]
    affected = [terms.titles[k] for k in np.flatnonzero(reliance.any(axis=0))]
    effect = "The effect's are sound"
    if estimates.reliance(terms.contrast) > SOME_RELIANCE:
        effect = "That includes the effect: use variance='mb'"
    remedy = "merge or drop the periods or covariate levels that only one cluster has"
    if terms.mean.exposures and reliance[:, terms.treatment].any():
        remedy = "let the longest exposure times share one effect with pool_after="
    found = f"Cluster {', '.join(clusters[:5])} has leverage 1: it alone informs {', '.join(affected[:5])}."
    if reliance.any(axis=1).all() and records.covariates.shape[1] >= len(clusters) - 1:
        found = "Each cluster has its own coefficient, so each has leverage 1."
        remedy = "leave the clusters out of covariates=, and allow for them with correlation='exchangeable'"
    return Caution(
        f"{found} The matrix adjustment, BC1 and BC2 skip that direction (a generalised inverse), and the sandwich "
        f"standard errors of those coefficients are too small. {effect}.",
        f"To avoid this, {remedy}.",
    )
