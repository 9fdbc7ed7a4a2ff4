"""The fingerprint of a Python function: its code, and every value that it can reach.

It errs towards seeing too much. Which values are counters or logs is not guessed from the code:
they are those that are seen to change while g runs.
"""

import argparse
import array
import datetime
import decimal
import enum
import fractions
import importlib.util
import inspect
import os
import re
import sys
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import (
    BuiltinMethodType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)

import numpy as np

from bqfpf.core.files import is_installed
from bqfpf.simulators.fingerprint import Fingerprint, hashed
from bqfpf.simulators.source import read_code

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_NUMBERS = (range, slice, bytearray, array.array, decimal.Decimal, fractions.Fraction)
_BY_REPR = (*_SCALARS, *_NUMBERS, datetime.date, datetime.timedelta, re.Pattern, np.dtype, np.ufunc)
_PLAIN_OBJECTS = (SimpleNamespace, argparse.Namespace, enum.Enum)
_OWN_PARTS = ("identity", "margin", "reader", "function", "fn", "low", "high", "params")
_MOST_PARTS = 1000  # a larger container is kept as one digest
_MOST_DEPTH = 100
_DAY = 86400.0
_EARLIEST_TICK = max(time.perf_counter() - 600, 10.0)  # a script may take minutes to get here
_MANTISSA = 2.0**32  # hides an array's last digits, in which the machines that made it may differ

Parts = dict[str, object]


def fingerprint(model: object, folder: Path) -> Fingerprint:
    """A path that g holds may move along with `folder`, or with g's source file."""
    return _Walk(model, folder).run()


class _Members(dict[str, object]):
    """Those attributes of a module that a function names."""


class _Walk:
    """Breadth first, so that a value that is shared is described at its shortest path."""

    def __init__(self, model: object, folder: Path) -> None:
        self.root = Fingerprint()
        self.queue = deque([(model, self.root, 0)])
        self.checks: deque[tuple[object, Fingerprint, int]] = deque()
        self.seen: dict[int, object] = {}  # held, so that no id is used again
        self.folders = [folder, _source_folder(model)]
        self.package = _package(model)  # g's own counts as the user's, even if it is installed
        self.catches = False

    def run(self) -> Fingerprint:
        nodes = []
        while self.queue or self.checks:
            thing, node, depth = (self.queue or self.checks).popleft()
            nodes.append(node)
            try:
                forms, parts = self._describe(thing, node, depth)
            except Exception:  # an object that will not be looked into
                forms, parts = [type(thing).__name__], {}
            node.forms = [hashed(form) for form in forms]
            for name, part in parts.items() if depth < _MOST_DEPTH else ():
                node.parts[name] = Fingerprint()
                self.queue.append((part, node.parts[name], depth + 1))
        for node in reversed(nodes):
            if len(node.parts) > _MOST_PARTS:
                node.forms, node.parts = [node.digest()], {}
            for part in node.parts.values():
                part.is_check &= not self.catches
        return self.root

    def _describe(self, thing: object, node: Fingerprint, depth: int) -> tuple[list[str], Parts]:
        if isinstance(thing, np.generic):
            thing = thing.item()
        if forms := self._value_forms(thing):
            return forms, {}
        if not isinstance(thing, tuple | frozenset):
            if id(thing) in self.seen:
                return [f"again {getattr(thing, '__name__', '')}"], {}
            self.seen[id(thing)] = thing
        if isinstance(thing, FunctionType):
            node.is_named = True
            return self._function(thing, node, depth)
        if isinstance(thing, Mapping):
            node.is_named = True
            if isinstance(thing, _Members):
                return ["module"], dict(thing)
            items = {f"[{self._key(key)}]": value for key, value in thing.items()}
            if isinstance(thing, defaultdict):
                items["(default)"] = thing.default_factory
            return ["mapping"], items | self._users_state(thing)
        if isinstance(thing, Set):
            return [repr(sorted(map(self._key, thing)))], {}
        if isinstance(thing, list | tuple | deque):
            return self._sequence(thing)
        if isinstance(thing, np.ma.MaskedArray):
            return ["masked"], {"data": thing.data, "mask": np.ma.getmaskarray(thing)}
        is_array = isinstance(thing, np.ndarray) or _package(thing) in ("jax", "jaxlib", "torch")
        if is_array and not isinstance(thing, type) and hasattr(thing, "__array__"):
            return self._array(np.asarray(thing))
        node.is_named = True
        return self._object(thing)

    def _value_forms(self, thing: object) -> list[str]:
        if isinstance(thing, PurePath) or (isinstance(thing, str) and os.path.isabs(thing)):
            path = PurePath(thing)
            within = [(i, f) for i, f in enumerate(self.folders) if path.is_relative_to(f)]
            return [str(path), *(f"{i} {path.relative_to(folder)}" for i, folder in within)]
        if isinstance(thing, _BY_REPR):
            text = thing.pattern if isinstance(thing, re.Pattern) else thing
            return [repr(text), "the time"] if _is_clock_reading(thing) else [repr(text)]
        return []

    def _key(self, key: object) -> str:
        if isinstance(key, tuple):
            return ", ".join(map(self._key, key))
        forms = self._value_forms(key.item() if isinstance(key, np.generic) else key)
        # The repr of most objects holds an address, which no other process would repeat.
        return forms[0] if forms else re.sub(r" at 0x\w+", "", repr(key))

    def _sequence(self, items: Sequence[object]) -> tuple[list[str], Parts]:
        if len(items) > _MOST_PARTS and all(map(_is_row, items)):
            return [repr(list(items))], {}
        parts = {f"[{index}]": item for index, item in enumerate(items)}
        return ["sequence"], parts | self._users_state(items)

    def _array(self, values: np.ndarray) -> tuple[list[str], Parts]:
        if values.dtype.kind == "f":
            mantissa, exponent = np.frexp(values.astype(float))
            data = np.ldexp(np.round(mantissa * _MANTISSA) / _MANTISSA, exponent).tobytes()
        elif values.dtype.kind in "OV":
            return [repr(values.shape)], {"[...]": values.tolist()}
        else:
            data = values.tobytes()
        return [f"{values.shape} {hashed(data)}"], {}

    def _function(self, fn: FunctionType, node: Fingerprint, depth: int) -> tuple[list[str], Parts]:
        around: Parts = {}
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                around[name] = cell.cell_contents
        own = {name: value for name, value in vars(fn).items() if name != "__signature__"}
        if not self._is_users_function(fn):
            return [fn.__name__], around | own
        code, around = read_code(fn.__code__), fn.__globals__ | around
        self.catches |= code.catches
        node.parts["(checks)"] = Fingerprint(list(map(hashed, code.checks)), is_check=True)
        for name in sorted(code.check_names & around.keys()):
            node.parts[name] = Fingerprint(is_check=True)
            self.checks.append((around[name], node.parts[name], depth + 1))
        parts = {name: around[name] for name in sorted(code.names & around.keys())}
        for name, value in parts.items():
            by_attribute = code.names.isdisjoint({"getattr", "vars", "__dict__"})
            if isinstance(value, ModuleType) and self._is_users(value) and by_attribute:
                named = sorted(code.names & vars(value).keys())
                parts[name] = _Members({n: vars(value)[n] for n in named}) or value
        parts |= {f"(import {name})": self._module_text(name) for name in sorted(code.imports)}
        defaults = {"(defaults)": fn.__defaults__, "(keywords)": fn.__kwdefaults__}
        return code.forms, parts | own | {name: v for name, v in defaults.items() if v}

    def _module_text(self, name: str) -> str | None:
        """Of a module that g imports when it is called, and that may not be loaded yet."""
        with suppress(ImportError, ValueError, OSError):
            top = importlib.util.find_spec(name.partition(".")[0])
            if top and top.has_location and not is_installed(top.origin or ""):
                spec = importlib.util.find_spec(name)
                return Path(spec.origin or "").read_text("latin-1") if spec else None
        return None

    def _object(self, thing: object) -> tuple[list[str], Parts]:
        kind = type(thing)
        if isinstance(thing, partial):
            return ["partial"], {"func": thing.func, "args": thing.args, "keywords": thing.keywords}
        if isinstance(thing, MethodType):
            return ["method"], {"(function)": thing.__func__, "self": thing.__self__}
        if isinstance(thing, property | cached_property):
            return ["property"], {name: getattr(thing, name, None) for name in ("fget", "func")}
        if isinstance(thing, ModuleType):
            return [thing.__name__], _public(vars(thing)) if self._is_users(thing) else {}
        if isinstance(thing, type):
            return self._class(thing)
        if self._is_users_class(kind):
            return ["object"], self._users_state(thing)
        if _package(thing) == "bqfpf":  # a formula, or a Command that g calls
            return [kind.__name__], {n: getattr(thing, n, None) for n in _OWN_PARTS}
        if hasattr(thing, "__wrapped__"):
            return ["wrapper"], {"(wrapped)": thing.__wrapped__}
        name = getattr(thing, "__name__", kind.__name__)
        if isinstance(thing, BuiltinMethodType | MethodWrapperType):
            owner = getattr(thing, "__self__", None)
            return [name], {} if isinstance(owner, ModuleType) else {"self": owner}
        # Loggers, files, locks and generators hold the state of a process, and none of a model.
        is_machinery = _package(thing) in sys.stdlib_module_names
        is_machinery |= kind.__module__.startswith("numpy.random")
        if is_machinery and not isinstance(thing, _PLAIN_OBJECTS):
            return [name], {}
        if _package(thing) == "pandas" and hasattr(thing, "to_dict"):
            return [name], {"(items)": thing.to_dict()}
        if hasattr(thing, "get_knots"):  # SciPy's older splines also hold unset work arrays
            return [name], {key: value for key, value in _state(thing).items() if key != "_data"}
        return [name], _state(thing)

    def _class(self, kind: type) -> tuple[list[str], Parts]:
        if not self._is_users_class(kind):
            return [kind.__name__], {}
        parts: Parts = {"(bases)": kind.__bases__}
        for name, member in vars(kind).items():
            function = getattr(member, "__func__", member)
            if isinstance(function, FunctionType):
                # What dataclasses and named tuples generate differs between versions of Python.
                is_generated = function.__code__.co_filename == "<string>" and name.endswith("__")
                is_generated &= name != "__call__"
                if self._is_users_function(function) and not is_generated:
                    parts[name] = function
            elif name == "__call__" or not (name.startswith("__") or _is_enums_own(kind, name)):
                parts[name] = member
        return ["class"], parts

    def _users_state(self, thing: object) -> Parts:
        return _state(thing) | {"(class)": type(thing)} if self._is_users_class(type(thing)) else {}

    def _is_users(self, module: ModuleType | None) -> bool:
        package = getattr(module, "__name__", "").partition(".")[0]
        if package in sys.stdlib_module_names or package == "bqfpf":
            return False
        places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
        return package == self.package or not any(map(is_installed, places))

    def _is_users_function(self, fn: FunctionType) -> bool:
        module = sys.modules.get(fn.__globals__.get("__name__", ""))
        return not is_installed(fn.__code__.co_filename) or bool(module and self._is_users(module))

    def _is_users_class(self, kind: type) -> bool:
        module = sys.modules.get(kind.__module__)
        if module is not None and kind.__module__ != "builtins":
            return self._is_users(module)
        return any(isinstance(member, FunctionType) for member in vars(kind).values())


def _package(thing: object) -> str:
    owner = thing if isinstance(thing, FunctionType | MethodType) else type(thing)
    return (owner.__module__ or "").partition(".")[0]


def _source_folder(model: object) -> Path:
    function = getattr(model, "func", model)
    function = function if inspect.isroutine(function) else type(function).__call__
    code = getattr(inspect.unwrap(function), "__code__", None)
    return Path(code.co_filename).absolute().parent if code else Path.cwd()


def _is_enums_own(kind: type, name: str) -> bool:
    return issubclass(kind, enum.Enum) and name.startswith("_") and name.endswith("_")


def _is_row(item: object) -> bool:
    parts = item if type(item) is list or type(item) is tuple else [item]
    return all(isinstance(part, _SCALARS) for part in parts)


def _public(namespace: Mapping[str, object]) -> Parts:
    return {name: namespace[name] for name in sorted(namespace) if not name.startswith("__")}


def _state(thing: object) -> Parts:
    state = _public(getattr(thing, "__dict__", {}))
    for kind in type(thing).__mro__:
        for name, member in _public(vars(kind)).items():
            if isinstance(member, MemberDescriptorType) and hasattr(thing, name):
                state[name] = getattr(thing, name)
    return state


def _is_clock_reading(value: object) -> bool:
    """Whether a value was read from a clock a short while ago, as a log's starting time is."""
    if isinstance(value, datetime.datetime):
        return value.microsecond > 0 and _is_clock_reading(value.timestamp())
    if not isinstance(value, float) or round(value, 1) == value:
        return False
    # The monotonic clock may show a number as small as a model's own. So it must date from this
    # process, and be in whole nanoseconds: more digits than are typed, fewer than are computed.
    in_nanoseconds = round(value, 9) == value != round(value, 6)
    on_monotonic = in_nanoseconds and _EARLIEST_TICK <= value <= time.perf_counter()
    return on_monotonic or 0 <= time.time() - value < _DAY
