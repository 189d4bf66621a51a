"""Whether a design, or some data, hold the pairs of outcomes that a structure needs."""

import numpy as np

from ..core.covariance.structures import Structure
from ..core.means.families import Family
from ..messages.errors import SwjaxError
from .truth import Truth


def check_working(truth: Truth, working: Structure) -> None:
    if working.has_subclusters and not (truth["subclusters"] and truth.structure.in_sds):
        raise SwjaxError(
            "random= has an effect of the subclusters. So give the design subclusters=, and describe the correlation "
            "by RandomEffects."
        )
    if working.cohort and not truth.structure.cohort:
        raise SwjaxError(
            f"The working structure, {working}, follows people over time, but under "
            f"{truth.structure} nobody is measured twice. Choose a cross-sectional working structure."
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
    return not (structure.in_sds and family.counts and not family.overdispersed)


def check_design_estimable(truth: Truth, structure: Structure) -> None:
    repeated, any_size = truth.measured.sum(axis=1).max() > 1, not needs_pairs(structure, truth.family)
    pairs, subclusters = any_size or truth.cell_sizes.max() > 1, truth["subclusters"] or 1
    check_estimable(structure, same_period=pairs, across_periods=repeated, same_person=repeated and truth["churn"] < 1)
    pairs = any_size or np.max(truth["size"]) > 1
    check_subcluster_terms(structure, several=subclusters > 1, same_period=pairs, across_periods=repeated)
