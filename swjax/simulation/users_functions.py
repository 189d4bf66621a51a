"""Trying a user's own estimators and generator before any work, and telling whether they have changed."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .. import __version__
from ..core.data.cells import CellTable
from ..hypothesis_tests.wald import NormalTest, Test
from ..messages.errors import SwjaxError
from ..runtime.digests import code_digest
from ..studies.given_trials import check_data_shape, check_data_values
from ..studies.steps import in_precision, layout_of
from ..studies.users_steps import Identity, UsersFunction
from ..trial.analysis import Analysis, as_fitted, resolve
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial
from .simulation import Simulation, simulation_of

FUNCTION_FIELDS = ("alpha", "alternative", "margin", "estimand", "pool_after")
"""The fields of an analysis that apply to a function too: its hypothesis, and what its estimate is held against."""
_MODELS_OWN = {False: ("estimand", "pool_after"), True: ("estimand", "pool_after", "alternative", "margin")}
"""The fields that a scenario cannot change in a model's fit, by whether that brings its p-value."""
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


def _as_tree(found: Any) -> Any:
    """A user's own class of results need not be one."""
    return found if isinstance(found, tuple) else _as_three(lambda _: found, None)  # type: ignore[arg-type]


def _with_p_value(function: Callable[..., Any], table: CellTable) -> Any:
    return tuple(function(table))[:4]


def _with_values(function: Callable[..., Any], known: dict[str, Any], key: Any, parameters: dict[str, Any]) -> Any:
    return function(key, parameters | known)


def _traced(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[UsersFunction, Any]:
    """With the program. The wrapper is new each time, or JAX would not see that a global value has changed."""
    lowered = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*arguments)
    code, text = code_digest(function), lowered.as_text()
    program = hashlib.sha256((text + code * ("callback" in text)).encode()).hexdigest()[:16]
    versions = f"swjax {__version__}, jax {jax.__version__}, {jax.default_backend()}"
    return UsersFunction(name, Identity(program, versions, code), function), lowered


def _unusable(name: str, arguments: str, error: Exception) -> SwjaxError:
    cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '').rstrip('.')}"
    if isinstance(error, _NEEDS_A_VALUE):
        return SwjaxError(
            f"The function {name} cannot be traced by JAX ({cause}). Write it with jax.numpy and jax.random, use "
            "jnp.where in place of if and of boolean indexing, and try it under jax.jit."
        )
    return SwjaxError(f"The function {name} failed ({cause}). It is called with {arguments}. Correct it.")


class UsersFunctions:
    """Those of one sweep. Each is traced once for each design."""

    def __init__(self, generate: Any, settings: tuple[int, int, str]) -> None:
        if not (generate is None or callable(generate)):
            raise SwjaxError(f"generate must be a function of a key and the parameters, not {generate!r:.60}.")
        self._generate, self._settings = generate, settings
        self._known: dict[Any, Any] = {}

    def analysis_within(self, name: str | None, function: Any, trial: Trial) -> Analysis | None:
        """The analysis whose result the function returns, if that is a result of `model.fit`."""
        return getattr(self._result(name, function, trial), "analysis", None)

    def _table(self, trial: Trial) -> CellTable:
        return CellTable._make([jax.ShapeDtypeStruct(trial.design.schedule.shape, self._settings[2])] * 4)

    def _result(self, name: str | None, function: Any, trial: Trial) -> Any:
        """With shapes in place of numbers."""
        if (key := ("result", name, trial.design.schedule.shape)) not in self._known:
            try:
                with jax.enable_x64(self._settings[2] == "float64"):
                    self._known[key] = jax.eval_shape(lambda table: _as_tree(function(table)), self._table(trial))
            except Exception as error:
                arguments = f"one argument: a CellTable with {', '.join(CellTable._fields)}"
                raise _unusable(f"analyses[{name!r}]", arguments, error) from error
        return self._known[key]

    def simulation(self, trial: Trial, analysis: Analysis, name: str | None, function: Any) -> Simulation:
        if function is None:
            simulation = simulation_of(trial, analysis, *self._settings)
        else:  # Nothing of this is fitted, so it must ask nothing of the design.
            asked = Analysis(working="independence", test="z", **{f: getattr(analysis, f) for f in FUNCTION_FIELDS})
            simulation = simulation_of(trial, asked, *self._settings)
            if self.analysis_within(name, function, trial):
                truth = PlannedTrial(trial, as_fitted(analysis)).target.value
                simulation = replace(simulation, stated_effect=None if truth == simulation.true_effect else truth)
            simulation = replace(simulation, function=self._estimator(name, function, trial, analysis))
        with jax.enable_x64(simulation.dtype == "float64"):
            return simulation if self._generate is None else replace(simulation, generate=self._generator(simulation))

    def _estimator(self, name: str | None, function: Any, trial: Trial, analysis: Analysis) -> UsersFunction:
        title, found = f"analyses[{name!r}]", self._result(name, function, trial)
        own, numbers = self.analysis_within(name, function, trial), _as_three(lambda _: found, self._table(trial))
        if not isinstance(numbers, tuple | list) or [getattr(part, "shape", None) for part in numbers] != [()] * 3:
            raise SwjaxError(
                f"The function {title} must return three single numbers for one trial: the effect, its standard "
                f"error and the degrees of freedom (jnp.inf for a z test). It returns the shapes "
                f"{jax.tree.map(lambda part: list(part.shape), numbers)}."
            )
        # The three numbers give a t or z test of any hypothesis. Any other test must bring its p-value.
        has_own_test = own is not None and type(resolve(own).test) not in (Test, NormalTest)
        for field in (f for f in _MODELS_OWN[has_own_test] if own and getattr(own, f) != getattr(analysis, f)):
            raise SwjaxError(
                f"The row sets {field}, but {title} returns the result of a model that has another. Remove that "
                "column, or give that Analysis in place of the function."
            )
        if (key := (name, trial.design.schedule.shape)) not in self._known:
            with jax.enable_x64(self._settings[2] == "float64"):
                call = partial(_with_p_value if has_own_test else _as_three, function)
                self._known[key] = replace(_traced(title, call, self._table(trial))[0], has_own_test=has_own_test)
        return self._known[key]

    def _traced_generator(self, key: Any, parameters: dict[str, Any]) -> tuple[UsersFunction, Any]:
        """The sizes and the layout are given as NumPy arrays if the function needs them for a shape."""
        known = {name: parameters[name] for name in _SHAPING if name in parameters}
        try:
            try:
                return _traced("generate=", self._generate, key, parameters)
            except (*_NEEDS_A_VALUE, TypeError):
                return _traced("generate=", partial(_with_values, self._generate, known), key, parameters)
        except Exception as error:
            arguments = f"two arguments: a random key, and a dict with {', '.join(parameters)}"
            raise _unusable("generate=", arguments, error) from error

    def _generator(self, simulation: Simulation) -> UsersFunction:
        parameters = in_precision(simulation.truth.generator_parameters, simulation.dtype)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _TRIALS_TRIED)
        kind = simulation.trial.design, tuple((name, value.shape) for name, value in parameters.items())
        if kind not in self._known:
            self._known[kind] = self._traced_generator(keys[0], parameters)
        function, lowered = self._known[kind]
        layout, source = layout_of(simulation), "The function generate= gives"
        check_data_shape(source, lowered.out_info, simulation, batch=False)
        if function not in self._known:
            self._known[function] = lowered.compile()
        trials = [jax.device_get(self._known[function](key, parameters)) for key in keys]
        stacked = jax.tree.map(lambda *each: np.stack(each).astype(float), *trials)
        check_data_values(source, stacked, simulation, layout)
        outcomes = np.nan_to_num(stacked.mean if isinstance(stacked, CellTable) else stacked)
        if outcomes.any() and not np.ptp(outcomes, axis=0).any():
            raise SwjaxError(
                f"{source} the same trial for every key. Draw from its key with jax.random, not with NumPy."
            )
        return function
