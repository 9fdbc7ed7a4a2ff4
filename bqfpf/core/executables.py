"""The library's compiled programs, kept beside JAX's compilation cache and loaded without tracing.

JAX knows a program by its traced text, so its cache spares the compiling but not the tracing. Here
a program is known by the library's source, its name and the form of its arguments. That is sound
only where no code of the user's takes part, so any other program is left to JAX's cache.
"""

import copyreg
import hashlib
import inspect
import os
import pickle
import platform
import secrets
import sys
import threading
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from bqfpf.core.files import replacing
from bqfpf.core.settings import setting

_PACKAGE = Path(__file__).parents[1]
_DEPENDENCIES = "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy"
# The settings of JAX that change what a program computes.
_SETTINGS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
_NUMBERS = bool, int, float
_MOST_LOADED = 2048

Options = tuple[tuple[str, int], ...]  # for the compiler
_Leaf = type | tuple[tuple[int, ...], np.dtype, bool]  # a Python number's type, or an array's form

# JAX 0.12.1 knows this marker by its identity, and yet pickles a copy. The results of an executable
# that held the copy would be of another type than all other arrays.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class _Signature(NamedTuple):
    function: Callable[..., object]
    options: Options
    fixed: tuple[tuple[int, Hashable], ...]  # the place and value of each static argument
    tree: PyTreeDef  # of the others
    leaves: tuple[_Leaf, ...]
    settings: tuple[object, ...]


def is_library_function(function: Callable[..., object]) -> bool:
    """Whether its name and the library's source say all that it does."""
    if not inspect.isfunction(function) or function.__closure__:
        return False
    is_named = "<" not in function.__code__.co_qualname
    return is_named and function.__globals__["__name__"].startswith(f"{_PACKAGE.name}.")


def data_of(arguments: tuple[object, ...], static: tuple[int, ...]) -> tuple[object, ...]:
    """The arguments that an executable takes."""
    return tuple(argument for place, argument in enumerate(arguments) if place not in static)


def stored(
    function: Callable[..., object],
    options: Options,
    static: tuple[int, ...],
    arguments: tuple[object, ...],
) -> Compiled | None:
    """The executable for such arguments, which is compiled and kept if need be.

    None if there is no cache to keep it in, or if it is not the library's alone.
    """
    if not _is_wanted():
        return None
    leaves, tree = jax.tree.flatten(data_of(arguments, static))
    fixed = tuple((place, arguments[place]) for place in static)
    settings = tuple(map(setting, _SETTINGS))
    forms = tuple(map(_form, leaves))
    return _slot(_Signature(function, options, fixed, tree, forms, settings)).executable()


def forget() -> None:
    """Unload them all."""
    _slot.cache_clear()


def _is_wanted() -> bool:
    folder = setting("compilation_cache_dir")
    if not folder or "://" in str(folder) or not setting("enable_compilation_cache"):
        return False
    is_debugging = any(map(setting, ("disable_jit", "debug_nans", "debug_infs")))
    # JAX's limit on the cache's size would not count these files.
    return _has_one_cpu() and not is_debugging and setting("compilation_cache_max_size") < 0


@cache
def _has_one_cpu() -> bool:
    """Among several devices an executable also depends on where its arguments lie."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _form(leaf: jax.Array) -> _Leaf:
    try:
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    except AttributeError:
        return type(leaf)


class _Slot:
    """Where two threads want one executable, the second waits for the first."""

    def __init__(self, signature: _Signature) -> None:
        self._signature, self._lock = signature, threading.Lock()
        has_numbers = all(type(leaf) is tuple or leaf in _NUMBERS for leaf in signature.leaves)
        self._is_plain = has_numbers and _is_plain((signature.fixed, signature.tree))
        self._executable: Compiled | None = None

    def executable(self) -> Compiled | None:
        with self._lock:
            if self._executable is None and self._is_plain:
                path = _path(self._signature)
                self._executable = _read(path) or _written(path, _compiled(self._signature))
        return self._executable


_slot = lru_cache(_MOST_LOADED)(_Slot)


def _is_plain(value: object) -> bool:
    """Whether it is made of literals and the library's own containers."""
    if isinstance(value, PyTreeDef):
        kind, data = value.node_data() or (tuple, None)
        is_known = kind.__module__.partition(".")[0] in ("builtins", _PACKAGE.name)
        return is_known and _is_plain(data) and all(map(_is_plain, value.children()))
    if type(value) is tuple or type(value) is list:
        return all(map(_is_plain, value))
    return type(value) in (type(None), str, *_NUMBERS)


def _described(tree: PyTreeDef) -> list[object]:
    """In full, where its own text leaves out the modules of its classes."""
    return [tree.node_data(), *map(_described, tree.children())]


def _folder() -> Path:
    return Path(setting("compilation_cache_dir"))


def _path(signature: _Signature) -> Path:
    function = signature.function
    name = function.__module__, function.__qualname__
    form = signature.fixed, _described(signature.tree), signature.leaves
    known_by = _sources(), _machine(), signature.options, signature.settings, name, form
    digest = hashlib.sha256(repr(known_by).encode()).hexdigest()
    return _folder() / f"bqfpf-{function.__name__}-{digest}"


@cache
def _sources() -> str:
    digest = hashlib.sha256()
    for file in sorted(_PACKAGE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


@cache
def _machine() -> list[object]:
    """A cluster's nodes may share a home folder, and differ in the instructions that they have."""
    processor: object = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [import_module(name).__version__ for name in _DEPENDENCIES]
    return [processor, sys.version, versions, os.environ.get("XLA_FLAGS")]


def _compiled(signature: _Signature) -> Compiled:
    def example(leaf: _Leaf) -> object:
        if isinstance(leaf, type):
            return leaf()
        shape, dtype, is_weak = leaf
        return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)

    arguments = list(jax.tree.unflatten(signature.tree, map(example, signature.leaves)))
    for place, value in sorted(signature.fixed):
        arguments.insert(place, value)

    def renamed(*arguments: object) -> object:
        return signature.function(*arguments)

    # An executable that came out of JAX's cache is saved without its code, so under a name that
    # has never been used it is sure to be compiled. JAX's entry of that name is then of no use.
    renamed.__name__ = f"{signature.function.__name__}_{secrets.token_hex(8)}"
    static = [place for place, _ in signature.fixed]
    program = jax.jit(renamed, static_argnums=static, compiler_options=dict(signature.options))
    executable = program.lower(*arguments).compile()
    with suppress(OSError):
        for entry in _folder().glob(f"jit_{renamed.__name__}-*"):
            entry.unlink()
    return executable


def _read(path: Path) -> Compiled | None:
    try:
        parts = pickle.loads(zlib.decompress(path.read_bytes()))
        _load_lapack()
        return serialize_executable.deserialize_and_load(*parts)
    except Exception:  # whether it is missing or damaged, it is compiled anew
        return None


@cache
def _load_lapack() -> None:
    """JAX does so only as it lowers a factorisation, and without it an executable crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))


def _written(path: Path, executable: Compiled) -> Compiled:
    # If the source has been edited under a running process, its digest no longer names the code.
    if _sources() == _sources.__wrapped__():
        with suppress(Exception):  # whatever keeps it from being written costs only time
            parts = serialize_executable.serialize(executable)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch:
                scratch.write_bytes(zlib.compress(pickle.dumps(parts), 1))
    return executable
