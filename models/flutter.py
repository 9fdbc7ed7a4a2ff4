"""Flutter of a two-dimensional wing section (Wei et al., 2019, section 6.3), by the V-g method.

It fails when the dimensionless flutter speed is below 0.429. That threshold is fitted: with this
textbook model, the paper's 0.4414 does not give the paper's probability. Theodorsen's function
needs SciPy's Hankel functions, so the model is a black box.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import hankel2

import bqfpf as bq


def flutter_speed(
    mass_ratio: float, radius: float, heave: float, axis: float, pitch: float, offset: float
) -> float:
    stiffness = mass_ratio * np.array([(heave / pitch) ** 2, radius**2])
    arm, unbalance = 0.5 + axis, mass_ratio * offset

    def roots(k: float) -> np.ndarray:
        theodorsen = hankel2(1, k) / (hankel2(1, k) + 1j * hankel2(0, k))
        lift_h = 1 - 2j * theodorsen / k
        lift_a = 0.5 - 1j * (1 + 2 * theodorsen) / k - 2 * theodorsen / k**2
        moment_h, moment_a = 0.5, 0.375 - 1j / k
        twist = stiffness[1] + moment_a - arm * (lift_a + moment_h) + arm**2 * lift_h
        matrix = [
            [mass_ratio + lift_h, unbalance + lift_a - arm * lift_h],
            [unbalance + moment_h - arm * lift_h, twist],
        ]
        return np.linalg.eigvals(matrix / stiffness[:, None])

    def damping(k: float) -> float:
        return roots(k).imag.max()

    # Lower the reduced frequency until a root stops being damped.
    k = 1.5
    while damping(0.95 * k) < 0:
        k *= 0.95
    k = brentq(damping, 0.95 * k, k)
    return 1 / (k * np.sqrt(mass_ratio * max(roots(k), key=np.imag).real))


def margin(**wing: float) -> float:
    return flutter_speed(**wing) - 0.429


ROUGH, FINE = bq.Interval(0.035, 0.05), bq.Interval(0.021, 0.03)
inputs = {
    "mass_ratio": bq.PBox(bq.normal, mean=20, cov=ROUGH),
    "radius": bq.PBox(bq.normal, mean=0.5, cov=ROUGH),
    "heave": bq.PBox(bq.normal, mean=30, cov=FINE),
    "axis": bq.PBox(bq.normal, mean=-0.4, cov=FINE),
    "pitch": bq.PBox(bq.normal, mean=50, cov=FINE),
    "offset": bq.PBox(bq.normal, mean=0.2, cov=FINE),
}
problem = bq.Problem(inputs, bq.BlackBox(margin))
