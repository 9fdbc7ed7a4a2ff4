"""One step of a design search: the cheapest design within a trust region, by SciPy's SLSQP."""

from collections.abc import Callable, Sequence

import numpy as np

# A value and its gradient at a point of the unit cube. A constraint holds where it is positive.
Differentiated = Callable[[np.ndarray], tuple[float, np.ndarray]]
_PENALTY = 30.0


def design_step(
    cost: Differentiated,
    soft: Sequence[Differentiated],
    hard: Sequence[Differentiated],
    start: np.ndarray,
    radius: float,
) -> np.ndarray:
    """Where the constraints cannot all hold, the worst is brought as near as it can be.

    The `hard` ones then come first. Every function is scaled to a unit gradient at the start.
    """
    from scipy.optimize import minimize

    def scaled(function: Differentiated, scale: float | None = None) -> Differentiated:
        memory: dict[bytes, tuple[float, np.ndarray]] = {}

        def at(x: np.ndarray) -> tuple[float, np.ndarray]:
            if x.tobytes() not in memory:
                value, gradient = function(x.clip(0, 1))
                memory[x.tobytes()] = float(value), np.nan_to_num(np.asarray(gradient))
            return memory[x.tobytes()]

        scale = scale or float(np.linalg.norm(at(start)[1])) or abs(at(start)[0]) or 1.0
        return lambda x: (at(x)[0] / scale, at(x)[1] / scale)

    size, cost = len(start), scaled(cost)
    # The soft constraints share a unit, the reliability index, so they share a scale.
    soft = [scaled(function, 1.0) for function in soft]
    common = min(filter(None, (np.linalg.norm(f(start)[1]) for f in soft)), default=1.0)
    rows = [(scaled(f, float(common)), 0) for f in soft] + [(scaled(f), 1) for f in hard]
    prices = _PENALTY * np.array([1.0, 30.0])

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = cost(z[:size])
        return value + prices @ z[size:], np.append(gradient, prices)

    def values(z: np.ndarray) -> np.ndarray:
        return np.nan_to_num([f(z[:size])[0] + z[size + slack] for f, slack in rows], nan=-1e3)

    def gradients(z: np.ndarray) -> np.ndarray:
        return np.array([np.append(f(z[:size])[1], np.eye(2)[slack]) for f, slack in rows])

    def with_slacks(x: np.ndarray) -> np.ndarray:
        short = -values(np.append(x, [0.0, 0.0]))
        kinds = np.array([slack for _, slack in rows])
        return np.append(x, [short[kinds == kind].max(initial=0.0) for kind in (0, 1)])

    low, high = np.maximum(start - radius, 0), np.minimum(start + radius, 1)
    found = minimize(
        objective,
        with_slacks(start),
        jac=True,
        method="SLSQP",
        bounds=[*zip(low, high, strict=True), (0, None), (0, None)],
        constraints={"type": "ineq", "fun": values, "jac": gradients},
        options={"maxiter": 40, "ftol": 1e-7},
    )
    ends = np.nan_to_num(found.x[:size]).clip(low, high), start
    return min(ends, key=lambda x: np.nan_to_num(objective(with_slacks(x))[0], nan=np.inf))
