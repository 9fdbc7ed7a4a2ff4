"""jax.jit for the library's own programs, which are many, small and mostly waited for once."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside jit, vmap, grad or another of JAX's transformations."""
    return get_opaque_trace_state() != _UNTRACED


@cache
def _options() -> dict[str, int]:
    """On a CPU these compile in little more than half the time, and run as fast."""
    if jax.default_backend() != "cpu":
        return {}
    older = jax.__version_info__ < (0, 11)
    return {"xla_backend_optimization_level": 1} | (
        {"xla_cpu_use_fusion_emitters": False} if older else {}
    )


def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    nested = jax.jit(function, static_argnums=static)

    @cache
    def outermost() -> Callable[..., Any]:  # JAX allows options on the outermost program only
        return jax.jit(function, static_argnums=static, compiler_options=_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if is_tracing() else outermost())(*arguments)

    return call


def compiled_with(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function whose arguments at these places are part of the program."""
    return lambda function: compiled(function, static)


def make_room(share: float = 0.6) -> None:
    """Drop compiled code once it holds this share of the memory maps that Linux allows.

    Every new problem adds programs, and XLA aborts the process when it cannot map one.
    """
    with suppress(OSError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * most:
            jax.clear_caches()
