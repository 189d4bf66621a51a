"""Trying a user's own estimators and generator before any work, and telling whether they have changed."""

import hashlib
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import Parameter, signature
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr

from .. import __version__
from ..core.data.cells import CellTable
from ..hypothesis_tests.wald import NormalTest, Test
from ..messages.errors import SwjaxError
from ..runtime.digests import code_digest
from ..studies.drawing import room_for_people
from ..studies.given_trials import check_data_shape, check_data_values
from ..studies.population import population_of
from ..studies.steps import in_precision, layout_of
from ..studies.users_steps import OUTCOMES, Identity, OwnColumn, Result, UsersFunction, outcomes_in
from ..trial.analysis import Analysis, as_fitted, resolve
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial, truth_of
from .simulation import Simulation, simulation_of

FUNCTION_FIELDS = ("alpha", "alternative", "margin", "estimand", "pool_after", "contrast")
"""The fields of an analysis that apply to a function too: its hypothesis, and what its estimate is held against."""
_MODELS_OWN = {False: FUNCTION_FIELDS[3:], True: FUNCTION_FIELDS[1:]}
"""The fields that a scenario cannot change in a model's fit, by whether that brings its p-value."""
_KEYWORDS = ("data", "key", "parameters")
_SHAPING = ("size", "schedule", "subclusters")
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TRIALS_TRIED = 4


def _as_three(function: Callable[..., Any], table: CellTable) -> Any:
    found = function(table)
    return (found.effect, found.standard_error, found.dof) if hasattr(found, "standard_error") else found


def has_own_test(analysis: Analysis) -> bool:
    """Three numbers give a t or z test of any hypothesis. Any other test must bring its p-value."""
    return type(resolve(analysis).test) not in (Test, NormalTest)


def _keywords(function: Callable[..., Any]) -> frozenset[str]:
    """Those that an estimator names, beside its table. One that has a value of its own keeps it."""
    try:
        named = list(signature(function).parameters.values())
    except (TypeError, ValueError):
        return frozenset()
    others = named[_takes_cells(function) :]
    return frozenset(p.name for p in others if p.name in _KEYWORDS and (p.default is p.empty or p.default is None))


def _takes_cells(function: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError, StopIteration):
        return next(iter(signature(function).parameters.values())).kind != Parameter.KEYWORD_ONLY
    return True


def _called(function: Callable[..., Any], cells: Any, given: dict[str, Any]) -> dict[tuple[str | None], Any]:
    """Its results as trees, by name. A single one has the name None, which jax 0.8 takes as a key only in a tuple."""

    def as_tree(found: Any) -> Any:
        return found if isinstance(found, tuple) else _as_three(lambda _: found, cells)

    found = function(*[cells] * _takes_cells(function), **given)
    named = found.items() if isinstance(found, Mapping) else [(None, found)]
    return OrderedDict(((name if name is None else str(name),), as_tree(each)) for name, each in named)


def _as_result(found: Any) -> Result:
    if isinstance(found, Result):
        return found
    analysis = getattr(found, "analysis", None)
    three = Result(*_as_three(lambda _: found, None))  # type: ignore[arg-type]
    return three._replace(p_value=found.p_value) if analysis and has_own_test(analysis) else three


def _results(function: Callable[..., Any], known: dict[str, Any], cells: Any, given: dict[str, Any]) -> list[Result]:
    given = given | {name: given[name] | known for name in given.keys() & {"parameters"}}
    return [*map(_as_result, _called(function, cells, given).values())]


def _with_values(function: Callable[..., Any], known: dict[str, Any], key: Any, parameters: dict[str, Any]) -> Any:
    return function(key, parameters | known)


def _traced(name: str, call: Callable[..., Any], source: Any, *arguments: Any) -> tuple[UsersFunction, Any]:
    """With the program. The wrapper is new each time, or JAX would not see that a global value has changed."""
    lowered = jax.jit(lambda *given: call(*given), keep_unused=True).lower(*arguments)
    code, text = code_digest(source), lowered.as_text()
    program = hashlib.sha256((text + code * ("callback" in text)).encode()).hexdigest()[:16]
    versions = f"swjax {__version__}, jax {jax.__version__}, {jax.default_backend()}"
    return UsersFunction(name, Identity(program, versions, code), call), lowered


def _unusable(name: str, arguments: str, error: Exception) -> SwjaxError:
    cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '').rstrip('.')}"
    if isinstance(error, _NEEDS_A_VALUE):
        return SwjaxError(
            f"The function {name} cannot be traced by JAX ({cause}). Write it with jax.numpy and jax.random, use "
            "jnp.where in place of if and of boolean indexing, and try it under jax.jit."
        )
    return SwjaxError(f"The function {name} failed ({cause}). It is called with {arguments}. Correct it.")


class _Tried(NamedTuple):
    """What a function did when it was tried."""

    shapes: Any
    """Of what it returned."""
    known: dict[str, Any]
    """The parameters that it is given as NumPy arrays: those that it needs for a shape, and those that it ignores."""
    uses: frozenset[str]
    """The scenario's own columns on which its result depends."""


def _tried(call: Callable[[dict[str, Any], Any], Any], parameters: dict[str, Any], others: Any) -> _Tried:
    """`call(parameters, others)` is traced in as many parameters as it allows."""
    own = [name for name in parameters if isinstance(name, OwnColumn)]
    shaping = [name for name in _SHAPING if name in parameters]

    def with_values(names: list[str]) -> _Tried:
        known = {name: parameters[name] for name in names}
        traced = {name: value for name, value in parameters.items() if name not in known}
        program, shapes = jax.make_jaxpr(lambda a, b: call(a | known, b), return_shape=True)(traced, others)
        is_used = dict(zip(sorted(traced), dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1], strict=False))
        ignored = {name: parameters[name] for name in own if not is_used.get(name, True)}
        return _Tried(shapes, known | ignored, frozenset(own) - ignored.keys())

    *attempts, last = [[], shaping, *([*shaping, name] for name in own), shaping + own]
    for names in attempts:
        with suppress(*_NEEDS_A_VALUE, TypeError):
            return with_values(names)
    return with_values(last)


def _check_result(title: str, found: Any) -> None:
    numbers = found[:3] if isinstance(found, Result) else _as_three(lambda _: found, None)  # type: ignore[arg-type]
    shapes = jax.tree.map(lambda part: list(part.shape), found)
    if not isinstance(numbers, tuple | list) or [getattr(part, "shape", None) for part in numbers] != [()] * 3:
        raise SwjaxError(
            f"The function {title} must return three single numbers for one trial: the effect, its standard "
            f"error and the degrees of freedom (jnp.inf for a z test). It may also return a swjax.Result, or a dict "
            f"of results. It returns the shapes {shapes}."
        )
    if isinstance(found, Result):
        ends = [each.shape for each in jax.tree.leaves(found.interval)]
        single = all(getattr(each, "shape", None) == () for each in (found.p_value, found.truth) if each is not None)
        if not (single and ends in ([], [(2,)], [(), ()])):
            raise SwjaxError(
                f"In the Result of {title}, p_value and truth must be single numbers, and interval must be its two "
                f"ends. It has the shapes {shapes}."
            )


class Scene(NamedTuple):
    """What a sweep's functions are given in one scenario."""

    trial: Trial
    columns: Mapping[str, float]


class UsersFunctions:
    """Those of one sweep. Each is traced once for each design, and for each value that it needs for a shape."""

    def __init__(self, generate: Any, estimators: Mapping[Any, Any], settings: tuple[int, int, str]) -> None:
        if not (generate is None or callable(generate)):
            raise SwjaxError(f"generate must be a function of a key and the parameters, not {generate!r:.60}.")
        self._generate, self._estimators, self._settings = generate, estimators, settings
        self._draws_people = generate is None and any("data" in _keywords(each) for each in estimators.values())
        self._key = jax.random.key(0, impl="threefry2x32")
        self._found: dict[Any, list[tuple[_Tried, Any]]] = defaultdict(list)
        self._compiled: dict[UsersFunction, Any] = {}
        self.used_columns: set[str] = set()

    def _parameters(self, scene: Scene) -> dict[str, Any]:
        own = {OwnColumn(name): np.asarray(value) for name, value in scene.columns.items()}
        return in_precision(truth_of(scene.trial).generator_parameters | own, self._settings[2])

    def _once(self, name: Any, scene: Scene, others: Any, trace: Callable[[dict[str, Any]], Any]) -> tuple[_Tried, Any]:
        """`trace(parameters)` gives how a function was tried, and what was made of it."""
        parameters = self._parameters(scene)
        leaves, tree = jax.tree.flatten((parameters, others))
        earlier = self._found[name, tree, *((leaf.shape, leaf.dtype) for leaf in leaves)]
        for found in earlier:
            needed = found[0].known.keys() & {*_SHAPING, *found[0].uses}
            if all(np.array_equal(found[0].known[each], parameters[each]) for each in needed):
                return found
        with jax.enable_x64(self._settings[2] == "float64"):
            earlier.append(trace(parameters))
        return earlier[-1]

    def _generator(self, scene: Scene) -> tuple[_Tried, tuple[UsersFunction, Any]]:
        def trace(parameters: dict[str, Any]) -> Any:
            try:
                tried = _tried(lambda given, key: self._generate(key, given), parameters, self._key)
            except Exception as error:
                arguments = f"two arguments: a random key, and a dict with {', '.join(parameters)}"
                raise _unusable("generate=", arguments, error) from error
            needed = {name: value for name, value in tried.known.items() if name in (*_SHAPING, *tried.uses)}
            source = partial(_with_values, self._generate, needed) if needed else self._generate
            call = partial(_with_values, self._generate, tried.known)
            return tried, _traced("generate=", call, source, self._key, _passed(parameters, tried))

        return self._once(None, scene, (), trace)

    def _data(self, scene: Scene) -> Any:
        """Its shapes."""
        if self._generate is not None:
            return self._generator(scene)[0].shapes
        truth = truth_of(scene.trial)
        population = population_of(truth)
        people = room_for_people(truth, population) * population.subclusters
        return {OUTCOMES: jax.ShapeDtypeStruct((truth.clusters, people, truth.periods), self._settings[2])}

    def _estimator(self, name: str | None, scene: Scene) -> tuple[_Tried, UsersFunction]:
        function, title = self._estimators[name], f"analyses[{name!r}]"
        asks_for, cell = _keywords(function), jax.ShapeDtypeStruct(scene.trial.design.measured.shape, self._settings[2])
        data = self._data(scene) if "data" in asks_for or self._generate else {OUTCOMES: cell}
        cells = None if outcomes_in(data) is None else CellTable._make([cell] * 4)
        others = {keyword: value for keyword, value in {"data": data, "key": self._key}.items() if keyword in asks_for}

        def given(parameters: dict[str, Any], rest: dict[str, Any]) -> dict[str, Any]:
            return rest | ({"parameters": parameters} if "parameters" in asks_for else {})

        def trace(parameters: dict[str, Any]) -> Any:
            try:
                tried = _tried(lambda own, b: _called(function, b[0], given(own, b[1])), parameters, (cells, others))
            except Exception as error:
                table = (
                    f"a CellTable with {', '.join(CellTable._fields)}"
                    if cells
                    else f"None, as generate= gives no {OUTCOMES!r}"
                )
                arguments = f"one argument: {table}. It may also name the keywords data, key and parameters"
                arguments += f", which is a dict with {', '.join(parameters)}" * ("parameters" in asks_for)
                raise _unusable(title, arguments, error) from error
            tried = tried._replace(shapes={result: found for (result,), found in tried.shapes.items()})
            for found in tried.shapes.values() or [()]:
                _check_result(title, found)
            call, (result, found) = partial(_results, function, tried.known), next(iter(tried.shapes.items()))
            if asks_for or result is not None or isinstance(found, Result) or _as_result(found).p_value is not None:
                traced = _traced(title, call, function, cells, given(_passed(parameters, tried), others))[0]
            else:  # This is how a checkpoint knows a function of a table alone that gives three numbers.
                traced = _traced(title, *[partial(_as_three, function)] * 2, cells)[0]
            return tried, replace(traced, call=call, asks_for=asks_for)

        return self._once(("estimator", name), scene, (cells, others), trace)

    def analyses_within(self, name: str | None, scene: Scene) -> dict[str | None, Analysis | None]:
        """By the name of each of an estimator's results, its analysis if it is a result of `model.fit`."""
        return {
            result: getattr(each, "analysis", None) for result, each in self._estimator(name, scene)[0].shapes.items()
        }

    def simulation(self, scene: Scene, analysis: Analysis, name: str | None, result: str | None) -> Simulation:
        """For swjax's own analysis, or for one result of an estimator."""
        trial, uses = scene.trial, frozenset[str]()
        if name not in self._estimators:
            simulation = simulation_of(trial, analysis, *self._settings)
        else:  # Nothing of this is fitted, so it must ask nothing of the design.
            asked = Analysis(working="independence", test="z", **{f: getattr(analysis, f) for f in FUNCTION_FIELDS})
            (shapes, _, uses), function = self._estimator(name, scene)
            brings = frozenset(
                field for field, part in _as_result(shapes[result])._asdict().items() if part is not None
            )
            title = function.name + f"[{result!r}]" * (result is not None)
            simulation = replace(
                simulation_of(trial, asked, *self._settings), function=replace(function, name=title, brings=brings)
            )
            if own := getattr(shapes[result], "analysis", None):
                _check_same_question(title, own, analysis)
                truth = PlannedTrial(trial, as_fitted(analysis)).target.value
                simulation = replace(simulation, stated_effect=None if truth == simulation.true_effect else truth)
        generate = None
        if self._generate is not None:
            tried, (generate, lowered) = self._generator(scene)
            uses |= tried.uses
        self.used_columns |= uses
        for column in (column for column in sorted(uses) if not np.isfinite(scene.columns[column])):
            raise SwjaxError(f"Column {column!r} is blank, but your function uses it. Fill in its value.")
        if generate is not None:
            self._check_draws(generate, lowered, _passed(self._parameters(scene), tried), simulation)
        columns = tuple((str(column), scene.columns[column]) for column in sorted(uses))
        return replace(simulation, generate=generate, columns=columns, draws_people=self._draws_people)

    def _check_draws(self, function: UsersFunction, lowered: Any, parameters: Any, simulation: Simulation) -> None:
        source, outcomes = "The function generate= gives", outcomes_in(lowered.out_info)
        if outcomes is not None:
            check_data_shape(source, outcomes, simulation, batch=False)
        elif not simulation.function:
            raise SwjaxError(
                f"{source} a dict without {OUTCOMES!r}, and swjax's own analyses read that entry. Add it, or give "
                "only your own estimators in analyses=."
            )
        with jax.enable_x64(simulation.dtype == "float64"):
            if function not in self._compiled:
                self._compiled[function] = lowered.compile()
            trials = [self._compiled[function](key, parameters) for key in jax.random.split(self._key, _TRIALS_TRIED)]
            if simulation.is_dealt:
                _check_follows_schedule(partial(self._compiled[function], self._key), parameters, simulation)
        stacked = jax.tree.map(lambda *each: np.stack(each).astype(float), *trials)
        if outcomes is not None:
            stacked = outcomes_in(stacked)
            check_data_values(source, stacked, simulation, layout_of(simulation, simulation.truth.clusters))
        drawn = [
            np.nan_to_num(each) for each in jax.tree.leaves(stacked.mean if isinstance(stacked, CellTable) else stacked)
        ]
        if any(each.any() for each in drawn) and not any(np.ptp(each, axis=0).any() for each in drawn):
            raise SwjaxError(
                f"{source} the same trial for every key. Draw from its key with jax.random, not with NumPy."
            )


def _passed(parameters: dict[str, Any], tried: _Tried) -> dict[str, Any]:
    return {name: value for name, value in parameters.items() if name in tried.uses or not isinstance(name, OwnColumn)}


def _check_follows_schedule(draw: Callable[[Any], Any], parameters: dict[str, Any], simulation: Simulation) -> None:
    schedules = parameters["schedule"], np.roll(parameters["schedule"], 1, axis=0)
    own, moved = (ravel_pytree(outcomes_in(draw(parameters | {"schedule": each})))[0] for each in schedules)
    if np.isnan(moved).all() or (simulation.truth.effects.any() and np.array_equal(own, moved, equal_nan=True)):
        raise SwjaxError(
            "Under a constrained randomisation, each trial has its own allocation. So generate= must take the "
            "treatment from parameters['schedule'], as an array of JAX. With a model, draw without an effect, as in "
            "model.draw(key, {'effect': 0.0}), and add the effect."
        )


def _check_same_question(title: str, own: Analysis, analysis: Analysis) -> None:
    for field in (f for f in _MODELS_OWN[has_own_test(own)] if getattr(own, f) != getattr(analysis, f)):
        raise SwjaxError(
            f"The row sets {field}, but {title} returns the result of a model that has another. Remove that "
            "column, or give that Analysis in place of the function."
        )
