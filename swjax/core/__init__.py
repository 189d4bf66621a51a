"""The mathematics of swjax, as pure JAX functions.

Everything here works under the caller's `jit` and `vmap`, computes in the dtype of its inputs, and reports
failure as a status. Variance, power and `fit_groups` also work under `grad`. See docs/core.md.
"""

from .fitting.methods import METHODS
from .fitting.problem import Method
from .fitting.sandwich import VARIANCES
from .fitting.solution import Solution
from .fitting.solver import fit_groups
from .fitting.status import Status
from .fitting.tuned import fit_cohorts
from .fitting.tuned_statistics import cohort_statistics
from .hypothesis_tests.wald import critical_value, student_cdf, wald_power
from .model.families import FAMILIES, Family
from .model.groups import Groups, complete_groups
from .model.mean import MeanModel
from .model.structures import STRUCTURES, Blocks, Structure, period_lags
from .planning.closed_forms import (
    block_exchangeable_variance,
    design_constants,
    equal_variance_line,
    limiting_variance,
    peak_rho,
    standard_variance,
    stepped_design_effect,
    stepped_wedge_variance,
    variance_ratio,
)
from .planning.plan import Plan, make_plan
from .planning.variance import Working, effect_variance

__all__ = [
    "FAMILIES",
    "METHODS",
    "STRUCTURES",
    "VARIANCES",
    "Blocks",
    "Family",
    "Groups",
    "MeanModel",
    "Method",
    "Plan",
    "Solution",
    "Status",
    "Structure",
    "Working",
    "block_exchangeable_variance",
    "cohort_statistics",
    "complete_groups",
    "critical_value",
    "design_constants",
    "effect_variance",
    "equal_variance_line",
    "fit_cohorts",
    "fit_groups",
    "limiting_variance",
    "make_plan",
    "peak_rho",
    "period_lags",
    "standard_variance",
    "stepped_design_effect",
    "stepped_wedge_variance",
    "student_cdf",
    "variance_ratio",
    "wald_power",
]
