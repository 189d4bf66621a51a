"""Telling whether a user's function has changed."""

import dataclasses
import hashlib
import inspect
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np


def _described(thing: Any, seen: set[int]) -> Any:
    """A function is its source, its defaults and the values that it uses. Those of other modules go by their names."""
    if isinstance(thing, partial):
        return _described([thing.func, thing.args, thing.keywords], seen)
    if inspect.ismethod(thing):
        return thing.__name__, _described(thing.__self__, seen)
    if inspect.isfunction(inner := inspect.unwrap(thing)) and id(inner) not in seen:
        seen.add(id(inner))
        code: Any = inner.__code__.co_code, [c for c in inner.__code__.co_consts if not inspect.iscode(c)]
        with suppress(OSError):  # Source, unlike bytecode, is the same under every Python.
            code = inspect.getsource(inner)
        closed, named, *_ = inspect.getclosurevars(inner)
        own = {
            name: v
            for name, v in named.items()
            if not callable(v) or getattr(v, "__module__", None) == inner.__module__
        }
        return repr(code), _described([inner.__defaults__, inner.__kwdefaults__, {**closed, **own}], seen)
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return _described({field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}, seen)
    if isinstance(thing, dict):
        return [(repr(name), _described(value, seen)) for name, value in thing.items()]
    if isinstance(thing, list | tuple):
        return [_described(each, seen) for each in thing]
    if isinstance(thing, int | float | str) or (hasattr(thing, "__array__") and not isinstance(thing, type)):
        with suppress(TypeError):  # A random key is no array of numbers.
            return np.asarray(thing).tolist()
        return repr(thing)
    return getattr(thing, "__name__", type(thing).__name__)


def code_digest(thing: Any) -> str:
    return hashlib.sha256(repr(_described(thing, set())).encode()).hexdigest()[:16]
