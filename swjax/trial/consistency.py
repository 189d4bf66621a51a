"""Checks that a design, a correlation and an outcome make sense together."""

import numpy as np

from ..core.model.structures import Structure
from ..core.planning.truth import is_conditional
from ..core.planning.validity import LARGEST_LINK_SD
from ..model.truth import Truth
from ..support.errors import SwjaxError
from .correlations import Correlation
from .design import Design
from .outcomes import Outcome

_MOST_PAIRS_OF_CELLS = 100_000_000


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
    if (outcome.effect_sd or outcome.effect_correlation) and not outcome.family.continuous and not structure.in_sds:
        raise SwjaxError(
            "For a binary or count outcome, effect_sd is a random effect on the scale of the link. So describe the "
            "correlation by RandomEffects too."
        )
    if not outcome.effect_correlation:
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


def check_values(design: Design, correlation: Correlation, outcome: Outcome, truth: Truth) -> None:
    kinds, periods = len(truth.kinds.first), design.periods
    if outcome.family.binary and kinds * periods**2 > _MOST_PAIRS_OF_CELLS:
        raise SwjaxError(
            f"{kinds:,} kinds of cluster over {periods} periods would take too much memory with a binary outcome. "
            "Merge periods, or give one mean size with size_cv=."
        )
    found = truth.validity()
    if not found.margin > 0:
        raise SwjaxError(_outside_region(design, correlation))
    clusters = truth.kinds.first + 1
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
