"""How many clusters to give each sequence."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from ..support.bridge import numpy_kernel
from ..support.checks import Floats, check_whole
from ..support.errors import SwjaxError
from ..support.report import Result, labelled
from ..trial.design import contrasts_treatment
from ..trial.trial import Trial
from .kernels import Inputs, Setting, traced_variance
from .planned_trial import Question
from .power import Power
from .varied_inputs import Points, crossed, effects_at, evaluate, point_count, subset, with_lanes
from .worst_case import Ranges, ask_over_ranges, least_favourable, range_lines, range_lists, spread_over, worst_answer

Counts = NDArray[np.int64]

_STEPS = 600
_SHARPNESS = 300.0
_MOST_CANDIDATES = 10_000


@dataclass(frozen=True, repr=False)
class Allocation(Result):
    clusters_per_sequence: tuple[int, ...]
    """In the order of the starting design's `sequences`."""
    shares: tuple[float, ...]
    """The best shares, were clusters divisible."""
    trial: Trial
    analysed: Power
    """At the worst inputs, if ranges were given."""
    starting_power: float
    _ranges: Ranges

    @property
    def power(self) -> float:
        return self.analysed.power

    def summary(self) -> str:
        counts = ", ".join(map(str, self.clusters_per_sequence))
        title = f"Clusters per sequence {counts} give power {self.power:.1%} (from {self.starting_power:.1%})"
        shares = ("best shares", ", ".join(f"{share:.3f}" for share in self.shares))
        return labelled(title, [shares, *range_lines(self._ranges), *self.analysed._lines()])

    def to_dict(self) -> dict[str, Any]:
        found = {"clusters_per_sequence": list(self.clusters_per_sequence), "shares": list(self.shares)}
        asked = {"starting_power": self.starting_power, "ranges": range_lists(self._ranges)}
        return found | self.analysed.to_dict() | asked | {"trial": self.trial.to_dict()}


def _with_weights(inputs: Inputs, weight: Any) -> Inputs:
    return inputs._replace(trial=inputs.trial._replace(plan=inputs.trial.plan._replace(weight=weight)))


def _descend(setting: Setting, inputs: Inputs, effects: Array, floor: Array) -> Array:
    """The shares, each at least `floor`, that minimise a smooth maximum of the scenarios' variances."""
    sequences = len(inputs.trial.plan.weight)

    def shares(logits: Array) -> Array:
        return floor + (1 - sequences * floor) * jax.nn.softmax(logits)

    def loss(logits: Array) -> Array:
        variances = traced_variance(setting, _with_weights(inputs, shares(logits)[:, None]))
        return jax.nn.logsumexp(_SHARPNESS * jnp.log(variances / effects**2)) / _SHARPNESS

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, _STEPS), b2=0.99)

    def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    start = jnp.zeros(sequences)
    return shares(jax.lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0])


_best_shares = numpy_kernel(_descend, static=1, work="lanes")


def _rounded(shares: Floats, clusters: int) -> Counts:
    """By largest remainder."""
    counts = np.floor(shares * clusters + 1e-9).astype(int)
    counts[np.argsort(counts - shares * clusters)[: clusters - counts.sum()]] += 1
    return counts


def _rivals(counts: Counts, minimum: int) -> Counts:
    """Every allocation, if they are few. Otherwise those reached by moving one cluster, or two."""
    sequences = len(counts)
    places = counts.sum() - minimum * sequences + sequences - 1
    if math.comb(places, sequences - 1) <= _MOST_CANDIDATES:
        bars = np.array(list(itertools.combinations(range(places), sequences - 1)))
        return np.diff(bars, prepend=-1, append=places) - 1 + minimum
    unit = np.eye(sequences, dtype=int)
    moves = (unit[:, None] - unit[None]).reshape(-1, sequences)
    if sequences**4 / 4 <= _MOST_CANDIDATES:
        moves = (moves[:, None] + moves[None]).reshape(-1, sequences)
    rivals = counts + np.unique(moves, axis=0)
    return rivals[rivals.min(axis=1) >= minimum]


def _losses(question: Question, candidates: Counts, scenarios: Points) -> Floats:
    """Each candidate's largest variance / effect^2 over the scenarios."""
    each, sequences = point_count(scenarios), question.trial.design.sequences

    def block(at: Any) -> Inputs:
        return _with_weights(with_lanes(question, subset(scenarios, at % each)), candidates[at // each].T * 1.0)

    variances = evaluate(question, len(candidates) * each, block)[0].reshape(-1, each)
    estimable = contrasts_treatment(sequences, (candidates > 0)[:, :, None] & ~np.isnan(sequences))
    return np.where(estimable, np.max(variances / _effect_sizes(question, scenarios) ** 2, axis=1), np.inf)


def _effect_sizes(question: Question, scenarios: Points) -> Floats:
    effects = effects_at(question, scenarios)
    return np.where(effects == 0, 1.0, effects)


def _climb(question: Question, starts: Counts, scenarios: Points, minimum: int) -> tuple[Counts, float]:
    losses = _losses(question, starts, scenarios)
    best, loss = starts[losses.argmin()], losses.min()
    while True:
        rivals = _rivals(best, minimum)
        losses = _losses(question, rivals, scenarios)
        if not losses.min() < loss * (1 - 1e-12):
            return best, float(loss)
        best, loss = rivals[losses.argmin()], losses.min()


def _allocated(question: Question, counts: Counts) -> Question:
    design = question.trial.design
    design = replace(design, schedule=np.repeat(design.sequences, counts, axis=0))
    return question.about(replace(question.trial, design=design))


def optimal_allocation(trial: Trial, *, minimum: int = 0, **options: Any) -> Allocation:
    """Share the trial's clusters among its sequences for the most power, at least `minimum` to each.

    The options of `power` apply. With ranges, as in `worst_case`, it is the worst-case power that is raised.
    Gradient descent finds the best shares; they are rounded, and then clusters are moved while that helps.
    """
    question, ranges = ask_over_ranges(trial, options)
    design, start = trial.design, np.array(trial.design.clusters_per_sequence)
    if np.ndim(design.size):
        raise SwjaxError("optimal_allocation needs one size for all clusters. Give the mean size, with size_cv=.")
    minimum = check_whole("minimum", minimum, 0, design.clusters // len(start))
    starting_power = worst_answer(question, ranges)[0]

    scenarios = crossed(spread_over(ranges, 25, least=2))
    inputs, effects = with_lanes(question, scenarios), _effect_sizes(question, scenarios)
    shares = _best_shares(question.setting, inputs, effects, minimum / design.clusters)
    starts = np.array([start] * int(start.min() >= minimum) + [_rounded(shares, design.clusters)])
    while True:
        counts, loss = _climb(question, starts, scenarios, minimum)
        best = _allocated(question, counts)
        worst, ratio = least_favourable(best, ranges)
        if not ranges or ratio == 0 or ratio**-2 <= loss * (1 + 1e-10):
            break
        # The winner's true worst case lies between the scenarios: add it, and compare again.
        scenarios = {name: np.append(values, worst[name]) for name, values in scenarios.items()}
    analysed = Power(*worst_answer(best, ranges))
    return Allocation(tuple(counts.tolist()), tuple(shares.tolist()), best.trial, analysed, starting_power, ranges)
