"""jax.jit for the library's own programs, which are many, small and mostly waited for once."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from bqfpf.core import executables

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
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, _MOST_PARTS),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return tuple(options.items())


class Program:
    """A function that is compiled once for each form of its arguments.

    Those at the `static` places are part of the program. One that is not `optimised` compiles in
    half the time, and runs two or three times slower. That choice is never revised as a process
    goes on, since it changes the last digits, and one key must give one result.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...], optimised: bool
    ) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._static, self._optimised = function, static, optimised
        self._is_the_librarys = executables.is_library_function(function)
        self._nested = jax.jit(function, static_argnums=static)

    @cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        """JAX allows options on the outermost program only."""
        options = dict(_options(self._optimised))
        return jax.jit(self._function, static_argnums=self._static, compiler_options=options)

    def _stored(self, arguments: tuple[object, ...]) -> jax.stages.Compiled | None:
        if not self._is_the_librarys:
            return None
        return executables.stored(
            self._function, _options(self._optimised), self._static, arguments
        )

    def __call__(self, *arguments: Any) -> Any:
        if is_tracing():
            return self._nested(*arguments)
        if executable := self._stored(arguments):
            return executable(*executables.data_of(arguments, self._static))
        return self._outermost(*arguments)

    def prepare(self, *arguments: object) -> Any:
        """Compile for arguments like these, which may be mere shapes. Gives the output's shapes."""
        return (self._stored(arguments) or self._outermost.lower(*arguments).compile()).out_info


def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Program:
    return Program(function, static, optimised=True)


def compiled_quickly(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Program:
    """For a program that takes less time in all its runs than optimising it would."""
    return Program(function, static, optimised=False)


def compiled_with(*static: int, quickly: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """For a function whose arguments at these places are part of the program."""
    return lambda function: Program(function, static, optimised=not quickly)


def make_room(share: float = 0.6) -> None:
    """Drop compiled code once it holds this share of the memory maps that Linux allows.

    Every new problem adds programs, and XLA aborts the process when it cannot map one.
    """
    with suppress(OSError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * most:
            jax.clear_caches()
            executables.forget()
