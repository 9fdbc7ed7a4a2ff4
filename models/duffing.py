"""A hardening (Duffing) oscillator under a random load of 300 terms, integrated by Diffrax.

    x'' + 2ζωx' + ω²(x + γx³) = f(t), from rest

The load is white noise up to a cut-off, as a sum of sines and cosines with standard normal
amplitudes, about a steady mean. Its spectral density and its mean are intervals. The oscillator
fails if its displacement at the end of the load passes a limit. The values are our own. It needs
the `diffrax` extra. Units: m and s, for a unit mass.
"""

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

import bqfpf as bq

FREQUENCY, DAMPING, HARDENING = 2 * np.pi, 0.1, 1.0
DURATION, STEPS, LIMIT = 4.0, 100, 0.45
TERMS, CUT_OFF = 300, 15 * np.pi
DENSITY, MEAN = (0.45, 0.55), (0.0, 1.0)  # the density is two-sided

TIMES = np.linspace(0, DURATION, STEPS + 1)
_SPACING = CUT_OFF / (TERMS // 2)
_PHASES = np.outer(TIMES, _SPACING * (np.arange(TERMS // 2) + 0.5))
WAVES = np.sqrt(2 * _SPACING) * np.hstack([np.cos(_PHASES), np.sin(_PHASES)])  # time × term


def margin(terms: Array, density: Array, mean: Array) -> Array:
    load = diffrax.LinearInterpolation(TIMES, mean + jnp.sqrt(density) * (WAVES @ terms))

    def motion(time: Array, state: Array, _: None) -> Array:
        x, speed = state
        spring = FREQUENCY**2 * (x + HARDENING * x**3)
        return jnp.stack([speed, load.evaluate(time) - 2 * DAMPING * FREQUENCY * speed - spring])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        0.0,
        DURATION,
        None,
        jnp.zeros(2),
        stepsize_controller=diffrax.StepTo(TIMES),  # the load is straight between these
        max_steps=STEPS,
    )
    return LIMIT - solution.ys[-1, 0]


inputs = {
    "terms": bq.normal(mean=np.zeros(TERMS), std=1),
    "density": bq.Interval(*DENSITY),
    "mean": bq.Interval(*MEAN),
}
problem = bq.Problem(inputs, margin)
