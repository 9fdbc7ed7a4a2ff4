"""A quarter of a car on a random road (after Yuan et al., 2021, example 3).

A stand-in: with the printed numbers the car fails almost surely. Here the tyre is a hundred times
stiffer than printed and undamped, the printed factors of 4 are left out, and the one failure mode
is a suspension stroke beyond 3.5 mm. The car drives 50 m at 10 m/s, from rest. SI units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import expm

import bqfpf as bq

STEP = 0.005


def road_modes(count: int) -> np.ndarray:
    """The leading shapes of a road with covariance 1e-6 exp(-distance²), at 1,001 points."""
    distance = np.linspace(0, 50, 1001)
    values, shapes = np.linalg.eigh(1e-6 * np.exp(-((distance[:, None] - distance) ** 2)))
    shapes = shapes[:, ::-1][:, :count]
    return shapes * np.sign(shapes[0]) * np.sqrt(values[::-1][:count])


ROAD_RATES = np.diff(road_modes(50), axis=0) / STEP


def margin(
    spring: Array, damper: Array, body: Array, wheel: Array, tyre: Array, road: Array
) -> Array:
    # The state is tyre deflection, wheel speed, stroke, body speed, and the road's rate of rise,
    # which is constant within a step, so that the matrix exponential is exact.
    system = jnp.array(
        [
            [0, 1, 0, 0, -1],
            [-tyre / wheel, -damper / wheel, spring / wheel, damper / wheel, 0],
            [0, -1, 0, 1, 0],
            [0, damper / body, -spring / body, -damper / body, 0],
            [0, 0, 0, 0, 0],
        ]
    )
    advance = expm(STEP * system, max_squarings=8)[:4]

    def step(state: Array, rate: Array) -> tuple[Array, Array]:
        state = (advance[:, :4] * state).sum(axis=1) + advance[:, 4] * rate
        return state, state[2]

    stroke = jax.lax.scan(step, jnp.zeros(4), ROAD_RATES @ road)[1]
    return 1 - jnp.abs(stroke).max() / 3.5e-3


inputs = {
    "spring": bq.PBox(bq.lognormal, mean=bq.Interval(400, 600), std=50.53),
    "damper": bq.PBox(bq.lognormal, mean=bq.Interval(1600, 2200), std=189.79),
    "body": bq.normal(mean=325, std=3.25),
    "wheel": bq.normal(mean=65, std=6.5),
    "tyre": bq.lognormal(mean=232_500, std=23_250),
    "road": bq.normal(mean=np.zeros(50), std=1),
}
problem = bq.Problem(inputs, margin)
