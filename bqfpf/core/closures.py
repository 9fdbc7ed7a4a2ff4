"""What a function closes over, made visible to JAX's transformations."""

from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial


def holds_tracers(graph: ClosedJaxpr) -> bool:
    """Whether a traced function closes over values that the user is transforming."""
    return any(isinstance(constant, jax.core.Tracer) for constant in graph.consts)


def with_closure_as_leaves(function: Callable[..., object], *examples: object) -> Partial:
    """The function of arrays like these, as a pytree of every array that it closes over.

    Unlike `jax.closure_convert` it takes out integers too, which a derivative rule that runs after
    their trace has ended could not otherwise use.
    """
    graph, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # From JAX 0.12.1 a jaxpr holds its constants, and would keep tracers alive past their trace.
    program = ClosedJaxpr(graph.jaxpr, [None] * len(graph.consts)).jaxpr
    outputs = jax.tree.structure(shapes)

    def call(constants: list[Array], *arguments: Array) -> object:
        return jax.tree.unflatten(outputs, jax.core.eval_jaxpr(program, constants, *arguments))

    return Partial(call, list(graph.consts))
