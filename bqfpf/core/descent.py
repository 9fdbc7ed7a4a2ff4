"""Minimisation within a box, by optax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from bqfpf.core.arrays import Integer, Values

_Descent = tuple[Array, optax.OptState, Array, Array]  # the point, Adam, the best and its loss


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    limits: tuple[Values, Values],
    steps: Integer,
    rates: tuple[Values, Values],
    tolerance: float | None = None,
) -> tuple[Array, Array]:
    """The best point that projected Adam visits, and its loss.

    The step falls geometrically from rates[0] to rates[1]. Adam's memory is short because
    gradients shrink by orders of magnitude on the way down. With a `tolerance` it stops where the
    tangent plane falls by no more than that anywhere within the limits (the Frank-Wolfe gap).
    """
    adam = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-30)

    def step(count: Array, carry: _Descent) -> tuple[_Descent, Array]:
        point, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(point)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
        direction, state = adam.update(gradient, state)
        better = value < least
        best, least = jnp.where(better, point, best), jnp.where(better, value, least)
        rate = rates[0] * (rates[1] / rates[0]) ** (count / steps)
        moved = jnp.clip(point - rate * direction, *limits)
        gap = gradient @ (point - jnp.where(gradient > 0, *limits))
        return (jnp.where(jnp.isfinite(value), moved, (point + best) / 2), state, best, least), gap

    carry = (start, adam.init(start), start, jnp.array(jnp.inf))
    if tolerance is None:
        return jax.lax.fori_loop(0, steps, lambda count, carry: step(count, carry)[0], carry)[2:]
    return jax.lax.while_loop(
        lambda state: (state[0] < steps) & (state[2] > tolerance),
        lambda state: (state[0] + 1, *step(state[0], state[1])),
        (jnp.array(0), carry, jnp.array(jnp.inf)),
    )[1][2:]
