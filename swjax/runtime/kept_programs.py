"""Keeping whole programs between processes.

JAX finds a kept compilation by its lowered program, so it must trace and lower it again, which can take most of a
command's time. These are found by what they were made from: swjax's source, JAX, the processor and the arguments.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import threading
import types
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from .source import source_digest

_STABLE_PACKAGES = {"swjax", "builtins", "collections", "copyreg", "jax", "jaxlib", "numpy"}
_programs: dict[Any, Any] = {}
_locks: dict[Any, threading.Lock] = {}
_folders: set[str] = set()


def keep_in(folder: Path) -> None:
    """For as long as it is JAX's cache folder. It must be private, since what is found there is run."""
    _folders.add(str(folder))


def forget() -> None:
    _programs.clear()


def in_use() -> bool:
    settings = jax.config.values
    wanted = settings["jax_compilation_cache_dir"] in _folders and settings["jax_enable_compilation_cache"]
    debugging = settings["jax_disable_jit"] or settings["jax_debug_nans"]
    return wanted and not debugging and jax.default_backend() == "cpu" and jax.device_count() == 1


class _Describer(pickle.Pickler):
    """It refuses a user's own code, which may change without a change to its name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # Without a memo, equal things give equal bytes.

    def persistent_id(self, thing: Any) -> Any:
        """The order of a set differs from process to process."""
        return sorted(thing, key=repr) if isinstance(thing, set | frozenset) else None

    def reducer_override(self, thing: Any) -> Any:
        is_code = isinstance(thing, type | types.FunctionType)
        if (thing if is_code else type(thing)).__module__.partition(".")[0] not in _STABLE_PACKAGES:
            raise pickle.PicklingError
        if isinstance(thing, types.FunctionType) and thing.__module__.startswith("swjax.") and not thing.__closure__:
            return str, (f"{thing.__module__}.{thing.__qualname__}:{thing.__code__.co_firstlineno}",)
        return NotImplemented


@cache
def _machine() -> bytes:
    processor = platform.node()
    with suppress(OSError):  # The machines of a computing cluster may share a home, and not their instructions.
        processor = str(
            re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\b.*", Path("/proc/cpuinfo").read_text())[:3]
        )
    return f"{jax.__version__} {jaxlib.__version__} {processor} {os.environ.get('XLA_FLAGS')}".encode()


def _path(key: Any) -> Path | None:
    settings, described, source = jax.config.values, io.BytesIO(), source_digest()
    if source is None:
        return None
    try:
        _Describer(described).dump(key)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    flags = {name: value for name, value in sorted(settings.items()) if not re.search("cache|log", name)}
    digest = hashlib.sha256(source + _machine() + repr(flags).encode() + described.getvalue()).hexdigest()
    return Path(settings["jax_compilation_cache_dir"], f"swjax-{digest}-cache")


def _compiled(folder: Path, function: Callable[..., Any], jit: Callable[..., Any], arguments: Any) -> Any:
    """Under a new name, since a program that JAX has loaded from its own cache cannot be stored again."""

    def renamed(*given: Any) -> Any:
        return function(*given)

    renamed.__name__ = f"kept_{uuid.uuid4().hex}"
    program = jit(renamed).lower(*arguments).compile()
    with suppress(OSError):
        for copy in folder.glob(f"jit_{renamed.__name__}-*"):
            copy.unlink()
    return program


def _program(path: Path, *source: Any) -> Any:
    with suppress(Exception):  # Whatever is missing or damaged is made again.
        return serialize_executable.deserialize_and_load(*pickle.loads(zlib.decompress(path.read_bytes())))
    program, draft = _compiled(path.parent, *source), path.with_name(f"{os.getpid()}-{path.name}")
    if source_digest() is None:  # Tracing may have imported a file that had changed.
        return program
    with suppress(Exception):  # A full disk only costs time.
        draft.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
        draft.replace(path)
    return program


def kept_program(function: Callable[..., Any], work: str, jit: Callable[..., Any], static: int, arguments: Any) -> Any:
    """`jit(function)` for all but the static arguments, or None if it cannot be kept. `work` names XLA's options."""
    leaves, tree = jax.tree.flatten(arguments[static:])
    shapes = tuple((each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves))
    key = function, work, arguments[:static], tree, shapes, str(jax.dtypes.canonicalize_dtype(float))
    with _locks.setdefault(key, threading.Lock()):
        if (program := _programs.get(key, False)) is False:
            path = _path(key)
            program = _programs[key] = path and _program(path, function, jit, arguments)
    return program
