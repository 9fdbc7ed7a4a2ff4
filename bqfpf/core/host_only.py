"""Work that takes its steps from the host, and the error that it gives under a transformation."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jax import errors

from bqfpf.core.compiling import is_tracing
from bqfpf.core.errors import InputError

_NOT_PURE = (
    "This takes its steps from the host, so it cannot run under jit, vmap or grad. Call it outside "
    "them. The pure functions are bq.estimate and bq.worst_case, and of a result: result(theta), "
    ".std, .worst_case, .curve and .surrogate.predict."
)
_NEEDS_A_VALUE = (
    errors.ConcretizationTypeError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)


def refuse_transformation(arguments: object) -> None:
    """Before any run is spent. Under vmap or grad the work may go on, if no argument is traced."""
    if not is_tracing():
        return
    # Under jit, even a new constant is traced.
    leaves = [*jax.tree.leaves(arguments), jax.lax.add(0.0, 0.0)]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise InputError(_NOT_PURE)


@contextmanager
def host_only() -> Iterator[None]:
    """Explain JAX's own error, should the work meet a tracer. It serves as a decorator too."""
    try:
        yield
    except _NEEDS_A_VALUE as error:
        if not is_tracing():
            raise
        raise InputError(_NOT_PURE) from error
