"""Why a simulation's result needs a second look."""

from scipy.special import bdtrc

from .. import __version__
from ..numpy_maths.allocations import smallest_p_value
from .report import failure_text, rate_name
from .result import SimulatedPower
from .running.leverage import indispensable_clusters
from .running.simulation import other_versions

_FAILURES_WORTH_A_WARNING = 0.01
_MISSES_WORTH_A_WARNING = 1.3
"""As a multiple of alpha. The paper's test stays below it in the paper's own scenarios."""
_CHANCE_OF_A_FALSE_ALARM = 0.001


def _failures(result: SimulatedPower) -> str:
    if result.failures <= _FAILURES_WORTH_A_WARNING * result.replicates:
        return ""
    return (
        f"Of {result.replicates:,} simulated fits, {failure_text(result)}. Rare events and small clusters are the "
        "usual causes; a simpler working= structure may help."
    )


def _rests_on_one_cluster(result: SimulatedPower) -> list[int]:
    uses_a_sandwich = result.variance != "mb" and result._analysis.test != "randomisation"
    return indispensable_clusters(result.trial.design, result._simulation.terms) if uses_a_sandwich else []


def _leverage(result: SimulatedPower) -> str:
    if not (clusters := _rests_on_one_cluster(result)):
        return ""
    return (
        f"Cluster {', '.join(map(str, clusters[:5]))} has leverage 1: the effect cannot be estimated without it. No "
        "residual shows that cluster's error, so the sandwich standard errors are too small. Use variance='mb', or "
        "put at least two clusters in its sequence."
    )


def _randomisation(result: SimulatedPower) -> str:
    simulation, measured = result._simulation, result.trial.design.measured
    if result._analysis.test != "randomisation":
        return ""
    smallest = smallest_p_value(simulation.sequences.observed, simulation.permutations)
    if smallest > result._analysis.alpha:
        more = "permutations=" if smallest == 1 / (simulation.permutations + 1) else "clusters or sequences"
        return (
            f"The randomisation test has too few allocations to reject: its smallest p-value is {smallest:.3g}, and "
            f"alpha is {result._analysis.alpha:g}. Use more {more}, or Analysis.small_sample()."
        )
    if (measured != measured[0]).any():
        reason = simulation.sequences.inexact or "the periods that are measured differ between the rows of the schedule"
        return f"The randomisation test is not exact here, because {reason}. Simulate its type I error too."
    return ""


def _remedy(result: SimulatedPower) -> str:
    analysis = result._analysis
    if _rests_on_one_cluster(result) or analysis.test == "randomisation":
        return ""
    if analysis.variance == "average" and analysis.dof == "satterthwaite":
        return " Try test='randomisation'."
    return " Try Analysis.small_sample(), or test='randomisation'."


def _poor_coverage(result: SimulatedPower) -> str:
    alpha, usable = result._analysis.alpha, result.replicates - result.failures
    misses = round(usable * (1 - result.coverage())) if usable else 0
    if not misses or bdtrc(misses - 1, usable, min(_MISSES_WORTH_A_WARNING * alpha, 1)) > _CHANCE_OF_A_FALSE_ALARM:
        return ""
    found = f"Only {result.coverage():.1%} of the {100 * (1 - alpha):g}% intervals hold the true effect"
    true, expected = result._simulation.true_effect, result._predicted.effect
    if abs(expected - true) > result.sd["effect"] / 4:
        return (
            f"{found}, {true:.4g}, because the estimate tends to {expected:.4g}. The mean that is fitted does not "
            "match the truth: check estimand=, pool_after= and trend=."
        )
    return f"{found}, so the test rejects too often and its {rate_name(result)} is inflated.{_remedy(result)}"


def _mixed_versions(result: SimulatedPower) -> str:
    versions = result._findings.counts.versions
    if __version__ not in versions or not (others := other_versions(result._simulation, versions)):
        return ""
    return (
        f"The checkpoint was begun by swjax {others}, which may draw other trials from a seed. Its replicates and "
        "the new ones are a valid sample together, but a new run with this seed will differ by Monte Carlo error."
    )


def cautions(result: SimulatedPower) -> str:
    """Empty if there are none."""
    found = [check(result) for check in (_failures, _leverage, _randomisation, _poor_coverage, _mixed_versions)]
    return " ".join(filter(None, [*found, result._predicted.caution]))
