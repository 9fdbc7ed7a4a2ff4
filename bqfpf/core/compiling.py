"""jax.jit for the library's own programs, which are many, small and mostly waited for once."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Wrapped

from bqfpf.core import executables
from bqfpf.core.threads import core_count

_MOST_PARTS = 8  # into which a program is split, to be compiled on as many cores

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside jit, vmap, grad or another of JAX's transformations."""
    return get_opaque_trace_state() != _UNTRACED


@cache
def _options(optimised: bool) -> executables.Options:
    """On a CPU these compile in half the time of JAX's own, and optimised they run as fast."""
    if jax.default_backend() != "cpu":
        return ()
    options = {
        "xla_backend_optimization_level": int(optimised),
        "xla_cpu_prefer_vector_width": 512,  # where the processor has it
        "xla_cpu_parallel_codegen_split_count": min(core_count(), _MOST_PARTS),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return tuple(options.items())


class Program:
    """A function that is compiled once for each form of its arguments.

    Those at the `static` places are part of the program. Where `is_brief` says of the arguments
    that all its runs will take less time than optimising it would, it compiles in half the time
    and runs two or three times slower. That must follow from their form alone: it changes the last
    digits, and one key must give one result.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...], is_brief: Callable[..., bool]
    ) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._static, self._is_brief = function, static, is_brief
        self._is_the_librarys = executables.is_library_function(function)
        self._nested = jax.jit(function, static_argnums=static)
        self._outermost: dict[executables.Options, Wrapped] = {}

    def _chosen(self, arguments: tuple[object, ...]) -> Compiled | Wrapped:
        function, static = self._function, self._static
        options = _options(not self._is_brief(*arguments))
        if self._is_the_librarys and (
            found := executables.stored(function, options, static, arguments)
        ):
            return found
        if options not in self._outermost:
            jitted = jax.jit(function, static_argnums=static, compiler_options=dict(options))
            self._outermost.setdefault(options, jitted)
        return self._outermost[options]

    def __call__(self, *arguments: Any) -> Any:
        if is_tracing():  # JAX allows options on the outermost program only
            return self._nested(*arguments)
        program = self._chosen(arguments)
        if isinstance(program, Compiled):
            return program(*executables.data_of(arguments, self._static))
        return program(*arguments)


def always(*_: object) -> bool:
    return True


def never(*_: object) -> bool:
    return False


def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Program:
    return Program(function, static, never)


def compiled_quickly(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Program:
    """For a program that is always brief."""
    return Program(function, static, always)


def compiled_with(
    *static: int, is_brief: Callable[..., bool] = never
) -> Callable[[Callable[..., Any]], Program]:
    """As a decorator, with the places of the arguments that are part of the program."""
    return lambda function: Program(function, static, is_brief)


def make_room(share: float = 0.6) -> None:
    """Drop compiled code once it holds this share of the memory maps that Linux allows.

    Every new problem adds programs, and XLA aborts the process when it cannot map one.
    """
    with suppress(OSError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * most:
            jax.clear_caches()
            executables.forget()
