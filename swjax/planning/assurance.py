"""Power averaged over uncertain inputs, with interpolation where the draws are costly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.polynomial import chebyshev

from ..core.formula.forecast import Forecast
from ..messages.errors import Floats, SwjaxError, as_floats, check_number, check_whole, warn
from ..messages.report import Block, Reported, labelled
from ..model.accuracy import scan_cautions
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.cautions import analysis_cautions, bias_cautions, side_cautions
from ..trial.correlations import StructureLike
from ..trial.planned_trial import (
    MOST_POINTS,
    PlannedTrial,
    assumption_lines,
    assumption_values,
    plan_trial,
    planning_verb,
)
from ..trial.trial import Trial, input_range
from .varied_inputs import Points, crossed, forecasts_at, point_count, powers_at, subset, true_effects_at, varying

_SECONDS_WORTH_SAVING = 3
_NODES, _CHECKS, _TOLERANCE = (9, 17, 33), 64, 1e-5
_MOST_NUMBERS = 2**25


def nodes_over(values: Floats, count: int) -> Floats:
    """Chebyshev's points over the range of `values`, with both ends."""
    return np.interp(chebyshev.chebpts2(count), (-1, 1), (values.min(), values.max()))


def interpolated(table: Floats, points: Sequence[Floats]) -> Floats:
    """`table` has an axis for each coordinate of the points, along which it holds the values at `nodes_over`."""
    coefficients, places = table, [2 * (values - values.min()) / (np.ptp(values) or 1) - 1 for values in points]
    for count in table.shape:
        basis = chebyshev.chebvander(chebyshev.chebpts2(count), count - 1)
        coefficients = np.tensordot(coefficients, np.linalg.inv(basis), (0, 1))
    found = coefficients[..., None]
    for place in places:
        found = chebyshev.chebval(place, found, tensor=False)
    return found


@dataclass(frozen=True, repr=False, eq=False)
class Assurance(Reported):
    """Power averaged over uncertain inputs, as `assurance` returns it.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.assurance(trial, tau=(0.01, 0.06), draws=500).powers.shape
        (500,)
    """

    powers: Floats
    """The power at each draw."""
    draws: dict[str, Floats]
    _planned: PlannedTrial

    @property
    def power(self) -> float:
        """The assurance: the mean of `powers`."""
        return float(self.powers.mean())

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `power`."""
        return float(self.powers.std() / np.sqrt(len(self.powers)))

    def _blocks(self) -> list[Block]:
        def middle(values: Floats, form: str) -> str:
            low, high = np.quantile(values, [0.05, 0.95])
            return f"90% of draws from {low:{form}} to {high:{form}}"

        title = f"Assurance {self.power:.1%} (Monte Carlo error {self.mc_error:.2%}, {len(self.powers):,} draws)"
        drawn = [(f"{name} drawn", middle(values, ".4g")) for name, values in self.draws.items()]
        lines = [("power", middle(self.powers, ".1%") + ", by the formula"), *drawn, *assumption_lines(self._planned)]
        return [labelled(title, lines + self._caution_lines)]

    def _values(self) -> dict[str, Any]:
        numbers = {"power": self.power, "mc_error": self.mc_error, "draws": len(self.powers)}
        return numbers | {"uncertain": list(self.draws)} | assumption_values(self._planned)


@planning_verb
def assurance(
    trial: Trial,
    *,
    draws: int = 10_000,
    seed: int = 0,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    **inputs: Any,
) -> Assurance:
    """The formula's power, averaged over draws of the uncertain inputs.

    Detecting an effect that was drawn on the other side of the margin is no success, unless `both_tails` is set.
    Where the draws would take more than a few seconds, their variances are interpolated from a grid, if that gives
    five digits at 64 of the draws.

    Args:
        trial: The trial, which gives the inputs that are not uncertain.
        draws: How many values to draw from each distribution.
        seed: The seed of those draws.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        **inputs: For each uncertain input of `Trial.replace`: a tuple (low, high) for a uniform distribution, a
            frozen SciPy distribution, or a list of draws. Lists are paired by position.

    Returns:
        An `Assurance`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.assurance(trial, tau=(0.01, 0.06)).power, 2)
        0.78
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    if not inputs:
        raise SwjaxError("assurance needs at least one uncertain input, such as rho=(0.2, 0.8).")
    for name in inputs:
        input_range(trial, name)
    points = _drawn(inputs, check_whole("draws", draws, 1, MOST_POINTS), check_whole("seed", seed, 0))
    given, planned = planned, varying(planned, points)
    found = _by_interpolation(planned, points) or forecasts_at(planned, points)
    powers = powers_at(planned, found)
    true, (side, margin, _) = true_effects_at(planned, points), planned.hypothesis
    opposite = (true - margin) * (planned.target.value - margin) < 0
    if np.any(opposite) and not (both_tails or side):
        powers = np.where(opposite, powers_at(replace(planned, both_tails=True), found) - powers, powers)
    warn(*side_cautions(planned), *bias_cautions(planned, found.effect, true, found.variance))
    warn(*analysis_cautions(planned, found), *scan_cautions(given))
    return Assurance(powers, points, planned)


def _by_interpolation(planned: PlannedTrial, points: Points) -> Forecast | None:
    """None where that saves little time or is not accurate, or where the box around the draws has holes."""
    count = point_count(points)
    if count < _SECONDS_WORTH_SAVING * planned.formula.affordable:
        return None
    checked = np.linspace(0, count - 1, _CHECKS).astype(int)
    exact = None
    for each in _NODES:
        shape = (each,) * len(points)
        if 4 * (each ** len(points) + _CHECKS) > count or count * each ** (len(points) - 1) > _MOST_NUMBERS:
            break
        nodes = crossed({name: nodes_over(values, each) for name, values in points.items()})
        leaves, tree = jax.tree.flatten(forecasts_at(planned, nodes, holes=True, limits=False))
        if not np.isfinite(leaves).all():
            break
        exact = exact or jax.tree.leaves(forecasts_at(planned, subset(points, checked), holes=True, limits=False))
        found = [interpolated(leaf.reshape(shape), [*points.values()]) for leaf in leaves]
        if np.allclose(np.array(found)[:, checked], np.array(exact), rtol=_TOLERANCE, atol=0):
            return jax.tree.unflatten(tree, found)
    return None


def _drawn(given: dict[str, Any], draws: int, seed: int) -> dict[str, Floats]:
    def is_distribution(value: Any) -> bool:
        return hasattr(value, "rvs") or (isinstance(value, tuple) and len(value) == 2)

    points = {name: as_floats(name, value) for name, value in given.items() if not is_distribution(value)}
    shapes = {values.shape for values in points.values()} or {(draws,)}
    shape = shapes.pop()
    if shapes or len(shape) != 1 or not shape[0]:
        found = ", ".join(f"{name} {values.shape}" for name, values in points.items())
        raise SwjaxError(f"Draws must be lists of one length, as they are paired by position. The shapes are: {found}.")
    for name in points if shape == (2,) else ():
        low, high = points[name]
        warn(
            f"{name} is a list of two values, so assurance takes them as its only two draws. For a uniform "
            f"distribution between them, give a tuple: {name}=({low:g}, {high:g})."
        )
    generator = np.random.default_rng(seed)
    for name in sorted(given.keys() - points.keys()):
        value = given[name]
        if hasattr(value, "rvs"):
            points[name] = as_floats(name, value.rvs(size=shape, random_state=generator))
        else:
            low, high = (check_number(f"Each end of {name}", end) for end in value)
            points[name] = low + (high - low) * generator.random(shape)
    return {name: points[name] for name in given}
