"""Checks that a design, a correlation and an outcome make sense together."""

import numpy as np

from ..core.model.families import Family
from ..core.model.structures import Structure
from ..core.planning.truth import TrialArrays, is_conditional
from ..core.planning.validity import LARGEST_LINK_SD, Validity, validity
from ..support.bridge import numpy_kernel
from ..support.errors import SwjaxError
from .arrays import cluster_kinds
from .correlations import Correlation
from .design import Design, stated_sizes, subcluster_count
from .outcomes import Outcome, effect_variation

_MOST_PAIRS_OF_CELLS = 100_000_000
assessment = numpy_kernel(validity, static=2, work="small")


def check_sampling(design: Design, structure: Structure) -> None:
    if structure.has_subclusters and design.subclusters is None:
        raise SwjaxError(
            "RandomEffects has an effect of the subclusters, but the design has none. Give it subclusters=."
        )
    if structure.cohort and np.ndim(design.size) == 2:
        raise SwjaxError(
            f"Sizes were given by cell, but {structure} follows one cohort through every period. Give one size for "
            "each cluster (with dropout= or churn= if members change), or use a cross-sectional structure."
        )
    if not structure.cohort and (design.dropout or 0 < design.churn < 1):
        cohort = "individual_sd=" if structure.in_sds else "proportional decay or block exchangeable"
        raise SwjaxError(
            f"dropout and churn describe a cohort, but under {structure} every period has new people. Use "
            f"{cohort}, or give the size of each cell."
        )


def has_lasting_intercept(structure: Structure) -> bool:
    return bool(structure.parameters) and not structure.decay_rates


def check_effect_variation(correlation: Correlation, outcome: Outcome) -> None:
    structure, values = correlation.structure, correlation.parameters
    if any(effect_variation(outcome)) and not outcome.family.continuous and not structure.in_sds:
        raise SwjaxError(
            "For a binary or count outcome, effect_sd is a random effect on the scale of the link. So describe the "
            "correlation by RandomEffects too."
        )
    if not effect_variation(outcome)[1]:
        return
    if not has_lasting_intercept(structure):
        raise SwjaxError(
            f"effect_correlation is a correlation with a cluster's lasting random intercept, and under "
            f"{structure} there is none. Leave it out, or use an exchangeable, nested exchangeable "
            "or block exchangeable correlation."
        )
    if "tau" in values and not 0 <= values.get("between_period", values["tau"]) <= values["tau"]:
        raise SwjaxError(
            f"effect_correlation needs a random intercept, which the correlation ({correlation}) does not describe. "
            "Keep tau at 0 or above, and between_period between 0 and tau."
        )


def check_link(correlation: Correlation, outcome: Outcome) -> None:
    family = outcome.family
    if not is_conditional(correlation.structure, family):
        return
    if family.is_bounded:
        raise SwjaxError(
            f"Under the {outcome.link} link, a normal random effect can take a {family.name} mean out of its range. "
            "Use the default link, or describe the correlation by a structure such as NestedExchangeable."
        )
    sds = {name: sd for name, sd in correlation.parameters.items() if name != "rho"} | {"effect_sd": outcome.effect_sd}
    for name in (name for name, sd in sds.items() if sd > LARGEST_LINK_SD):
        raise SwjaxError(
            f"{name} is {sds[name]:g}, and the limit is {LARGEST_LINK_SD:g}. It is an SD on the scale of the "
            f"{outcome.link} link, where 1 is already large."
        )


def check_working(truth: Structure, working: Structure, design: Design) -> None:
    if working.has_subclusters and not (design.subclusters and truth.in_sds):
        raise SwjaxError(
            "random= has an effect of the subclusters. So give the design subclusters=, and describe the correlation "
            "by RandomEffects."
        )
    if working.cohort and not truth.cohort:
        raise SwjaxError(
            f"The working structure, {working}, follows people over time, but under "
            f"{truth} nobody is measured twice. Choose a cross-sectional working structure."
        )


def _check_terms(terms: Structure, *, same_period: bool, across_periods: bool, if_summed: str) -> None:
    both = [{f"{level}_sd", f"{level}_period_sd"} <= set(terms.parameters) for level in ("cluster", "subcluster")]
    if not across_periods and (any(both) or terms.decay_rates):
        raise SwjaxError(
            f"No cluster is measured in two periods, so the {terms} cannot be told apart. Use working='exchangeable'."
        )
    if (
        not same_period
        and (terms.has("cluster_period_sd", "subcluster_period_sd", "rho") or not across_periods)
        and terms.parameters
    ):
        raise SwjaxError(
            f"No cluster has two people in one period, so the {terms} cannot be told from the people's own "
            f"variation. Analyse with exchangeable or independence.{if_summed}"
        )


def check_estimable(
    structure: Structure, *, same_period: bool, across_periods: bool, same_person: bool, if_summed: str = ""
) -> None:
    """Whether the data hold the pairs of outcomes that each correlation needs. `if_summed` is one more remedy."""
    if structure.cohort and not same_person:
        raise SwjaxError(
            f"Nobody is measured in two periods, so the cohort structure {structure} cannot be estimated. Use a "
            "cross-sectional one: exponential_decay, nested_exchangeable or exchangeable."
        )
    if structure.in_sds:
        return _check_terms(structure, same_period=same_period, across_periods=across_periods, if_summed=if_summed)
    if len(structure.parameters) > 1 and not across_periods:
        raise SwjaxError(
            f"No cluster is measured in two periods, so {structure} cannot be estimated. Use exchangeable."
        )
    if structure.parameters and not (same_period or (across_periods and len(structure.parameters) == 1)):
        raise SwjaxError(
            f"No cluster has two people in one period, so tau cannot be estimated under {structure}. Analyse with "
            f"exchangeable or independence.{if_summed}"
        )


def check_subcluster_terms(structure: Structure, *, several: bool, same_period: bool, across_periods: bool) -> None:
    """Whether some cluster has `several` subclusters, and some subcluster has each kind of pair of outcomes."""
    names = set(structure.parameters)
    lasting, by_period = "subcluster_sd" in names, "subcluster_period_sd" in names
    if not several and ((lasting and "cluster_sd" in names) or (by_period and "cluster_period_sd" in names)):
        raise SwjaxError(
            "No cluster has two subclusters, so their effects cannot be told from the cluster's. Leave the "
            "subclusters out of random=."
        )
    if (by_period or (lasting and not across_periods)) and not same_period:
        raise SwjaxError(
            "No subcluster has two people in one period, so its effect in that period cannot be told from a "
            "person's own variation. Leave 'subcluster_period' out of random=."
        )
    if lasting and by_period and not across_periods:
        raise SwjaxError(
            "No subcluster is measured in two periods, so its lasting effect cannot be told from that of its period. "
            "Leave 'subcluster' out of random=."
        )


def needs_pairs(structure: Structure, family: Family) -> bool:
    """A Poisson count shows more variation than its mean allows even if a cell has no other."""
    return not (structure.in_sds and family.counts)


def check_design_estimable(design: Design, structure: Structure, family: Family) -> None:
    repeated = design.measured.sum(axis=1).max() > 1
    pairs = design.cell_sizes.max() > 1 or not needs_pairs(structure, family)
    check_estimable(structure, same_period=pairs, across_periods=repeated, same_person=repeated and design.churn < 1)
    pairs = stated_sizes(design).max() > 1 or not needs_pairs(structure, family)
    check_subcluster_terms(structure, several=subcluster_count(design) > 1, same_period=pairs, across_periods=repeated)


def check_values(design: Design, correlation: Correlation, outcome: Outcome, arrays: TrialArrays) -> None:
    kinds, periods = arrays.plan.size.shape
    if outcome.family.binary and kinds * periods**2 > _MOST_PAIRS_OF_CELLS:
        raise SwjaxError(
            f"{kinds:,} kinds of cluster over {periods} periods would take too much memory with a binary outcome. "
            "Merge periods, or give one mean size with size_cv=."
        )
    found: Validity = assessment(correlation.structure, outcome.family, arrays)
    if not found.margin > 0:
        raise SwjaxError(_outside_region(design, correlation))
    clusters = cluster_kinds(design).first + 1
    for kind, period in np.argwhere(~found.means_in_range)[:1]:
        allowed = outcome._ranges["control_mean"]
        raise SwjaxError(
            f"With effect {outcome.effect:g} on the {outcome.link} scale, the mean of cluster {clusters[kind]} in "
            f"period {period + 1} is {found.means[kind, period]:.4g}, but it must be {allowed}. "
            "Reduce the effect, or change control_mean or the link."
        )
    excess = np.abs(found.nearest_possible - found.correlations[None])
    if excess.max() > 0:
        kind, pair, first, second = np.unravel_index(excess.argmax(), excess.shape)
        raise SwjaxError(
            f"Binary outcomes with means {found.means[kind, first]:.3g} and {found.means[kind, second]:.3g} "
            f"({'two people' if pair else 'one person'}, periods {first + 1} and {second + 1}, cluster "
            f"{clusters[kind]}) cannot have correlation {found.correlations[pair, first, second]:.3g}: the Frechet "
            f"bound is {found.nearest_possible[kind, pair, first, second]:.3g}. Use a weaker correlation, or "
            "means that are closer together."
        )


def _outside_region(design: Design, correlation: Correlation) -> str:
    values, largest = correlation.parameters, design.cell_sizes.max()
    if correlation.structure.in_sds:
        return (
            f"The {correlation} leave no variance for the residual. The outcome's sd is the total, so its square must "
            "exceed the sum of their squares. Raise sd=."
        )
    clusters = "clusters of any size (as size_cv implies)" if design.size_cv else f"clusters of {largest:g} people"
    if values["tau"] < 0:
        exact = correlation.structure.parameters == ("tau", "rho") and correlation.structure.cohort
        bound = f"above -1 / (N - 1) = {-1 / (largest - 1):.4g}" if exact and not design.size_cv else "nearer 0"
        remedy = f"tau must be {bound}. For planning, replace a negative estimate by 0 or a published ICC"
    elif values.get("between_period", 0) > values["tau"]:
        remedy = "Lower between_period to tau or less"
    else:
        remedy = "Keep between_period between 0 and tau, and within_individual between it and 1 - tau + between_period"
    return (
        f"The correlation ({correlation}) is outside the valid region for {clusters} over {design.periods} "
        f"periods: its matrix is not positive definite. {remedy}."
    )
