"""Compiled functions of any estimator."""

from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
from jax import Array

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled_with, is_tracing
from bqfpf.core.threads import one_blas_thread
from bqfpf.estimators.estimate import Assessment, Estimator, Table

_MOST_ROWS, _MOST_NUMBERS = 512, 2e7  # in memory for one chunk of θ
_CHEAP = 2048  # an estimator's cost, at which even a search of it takes only milliseconds


def is_cheap(estimator: Estimator, *_: object) -> bool:
    return estimator.cost <= _CHEAP


@compiled_with(is_brief=is_cheap)
def tabulate(estimator: Estimator, thetas: Array) -> Table:
    return estimator.tabulate(thetas)


def _chunk(estimator: Estimator, most: int) -> int:
    return min(2 ** int(max(np.log2(_MOST_NUMBERS / estimator.cost), 0)), most)


def tabulate_many(estimator: Estimator, thetas: np.ndarray, most: int = _MOST_ROWS) -> Table:
    with one_blas_thread():
        return in_chunks(partial(tabulate, estimator), thetas, chunk=_chunk(estimator, most))


@compiled_with(is_brief=is_cheap)
def assess(estimator: Estimator, theta: Array) -> Assessment:
    return estimator.assess(theta)


@compiled_with(is_brief=is_cheap)
def _value(estimator: Estimator, theta: Array) -> Array:
    return estimator.value(theta)


@compiled_with(is_brief=is_cheap)
def _value_and_gradient(estimator: Estimator, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(estimator.value)(theta)


def value_at(estimator: Estimator, theta: Array) -> Array:
    """Under a bare `jax.grad` JAX would compile two programs, and with its own slow options."""
    if not is_tracing() or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(estimator)):
        return _value(estimator, theta)

    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        is_known = not isinstance(primals[0], jax.core.Tracer)
        with jax.core.eval_context() if is_known else nullcontext():
            value, gradient = _value_and_gradient(estimator, *primals)
        return value, gradient @ tangents[0]

    value = jax.custom_jvp(lambda theta: _value(estimator, theta))
    value.defjvp(derivative)
    return value(theta)
