"""The references of the frame and the Duffing oscillator, by plain sampling in NumPy.

Each has a solver of its own here, which is first compared with the model's.
"""

from itertools import product

import numpy as np
from scipy import stats

from experiments.table import header, options, row


def frame_flexibilities(values: dict[str, np.ndarray]) -> np.ndarray:
    """Sample × load: the sway under a unit of each, by the direct stiffness method."""
    from models import frame

    size = len(values["e_b"])
    stiffness = np.zeros((72, 72, size))
    for start, end, group in frame.members():
        span = frame.LINES[end[1]] - frame.LINES[start[1]]
        rise = frame.LEVELS[end[0]] - frame.LEVELS[start[0]]
        length = np.hypot(span, rise)
        c, s = span / length, rise / length
        modulus, area, inertia = (values[n] for n in (f"e_{group[0]}", f"a_{group}", f"i_{group}"))
        shear = 12 * inertia * 2.6 / (5 * area / 6 * length**2)
        # A member stretches, bends evenly, and bends in double curvature.
        chord = 2 * np.array([-s, c]) / length
        shapes = np.array([[-c, -s, 0, c, s, 0], [0, 0, 1, 0, 0, -1], [*chord, 1, *-chord, 1]])
        rigidities = modulus / length * np.array([area, inertia, 3 * inertia / (1 + shear)])
        places = [12 * level + 3 * line + i for level, line in (start, end) for i in range(3)]
        stiffness[np.ix_(places, places)] += np.einsum("ki,kj->ijk", shapes, shapes) @ rigidities
    # By reciprocity, a unit load at the top right gives the sway there under every load.
    moves = np.linalg.solve(stiffness[12:, 12:].T, np.eye(60)[57])[:, ::12]
    return moves @ np.equal.outer(frame.FLOOR_LOADS, list(frame.LOADS))


def frame_structures(random: np.random.Generator, size: int) -> dict[str, np.ndarray]:
    from models import frame

    moments = frame.PROPERTIES
    scores = random.multivariate_normal(np.zeros(len(moments)), frame.CORRELATION, size)
    levels = stats.norm.cdf(scores)
    return {
        name: stats.truncnorm.ppf(level, -mean / std, np.inf, mean, std)
        for level, (name, (mean, std)) in zip(levels.T, moments.items(), strict=True)
    }


def frame_rows(random: np.random.Generator, batches: int) -> None:
    """The sway is linear in the loads, so each sampled structure meets 250 sets of them."""
    from models import frame

    means, stds = np.transpose(list(frame.LOADS.values()))
    one = frame_structures(random, 1)
    theirs = frame.margin(*means, np.ravel(list(one.values())))
    assert np.isclose(frame.LIMIT - frame_flexibilities(one)[0] @ means, theirs, 1e-9, 0)
    corners = [np.ones(3), *map(np.array, product((0.95, 1.05), repeat=3))]
    shares = []
    for _ in range(batches):
        flexibilities = frame_flexibilities(frame_structures(random, 1000))
        scores, found = random.standard_normal((1000, 250, 3)), []
        for factors in (*corners, random.uniform(0.95, 1.05, (1000, 1, 3))):
            spread = np.sqrt(np.log1p((stds / (factors * means)) ** 2))
            loads = factors * means * np.exp(spread * scores - spread**2 / 2)
            found.append(np.mean(loads @ flexibilities[:, :, None] >= frame.LIMIT))
        shares.append(found)
    report("frame", [*(f"means × {corner}" for corner in corners), "average"], shares)


def duffing_ends(loads: np.ndarray) -> np.ndarray:
    """The last displacement under each column of loads, by the classical Runge-Kutta method."""
    from models import duffing

    step = duffing.DURATION / duffing.STEPS

    def force(x: np.ndarray, v: np.ndarray, load: np.ndarray) -> np.ndarray:
        spring = duffing.FREQUENCY**2 * x * (1 + duffing.HARDENING * x * x)
        return load - 2 * duffing.DAMPING * duffing.FREQUENCY * v - spring

    x = v = np.zeros(loads.shape[1])
    for before, after in zip(loads[:-1], loads[1:], strict=True):
        middle = (before + after) / 2
        a1 = force(x, v, before)
        a2 = force(x + step / 2 * v, v + step / 2 * a1, middle)
        a3 = force(x + step / 2 * v + step**2 / 4 * a1, v + step / 2 * a2, middle)
        a4 = force(x + step * v + step**2 / 2 * a2, v + step * a3, after)
        x = x + step * v + step**2 / 6 * (a1 + a2 + a3)
        v = v + step / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
    return x


def duffing_rows(random: np.random.Generator, batches: int) -> None:
    from models import duffing

    terms = random.standard_normal(duffing.TERMS)
    ours = duffing.LIMIT - duffing_ends(0.5 + np.sqrt(0.5) * duffing.WAVES @ terms[:, None])[0]
    assert abs(ours - duffing.margin(terms, 0.5, 0.5)) < 2e-4
    corners, shares, size = list(product(duffing.DENSITY, duffing.MEAN)), [], 10_000
    for _ in range(batches):
        noise = duffing.WAVES @ random.standard_normal((duffing.TERMS, size))
        anywhere = random.uniform(*duffing.DENSITY, size), random.uniform(*duffing.MEAN, size)
        loads = (mean + np.sqrt(density) * noise for density, mean in (*corners, anywhere))
        shares.append([np.mean(duffing_ends(load) >= duffing.LIMIT) for load in loads])
    report("duffing", [*(f"density and mean {corner}" for corner in corners), "average"], shares)


def report(model: str, places: list[str], shares: list[list[float]]) -> None:
    for place, value, error in zip(places, np.mean(shares, 0), stats.sem(shares), strict=True):
        row([model, place, f"{value:.4e}", f"{error:.1e}"])


def main() -> None:
    chosen = options(__doc__, seeds=1)
    header("Model", "At", "Pf", "Standard error")
    for name, rows, batches in (("frame", frame_rows, 300), ("duffing", duffing_rows, 1000)):
        if chosen.wants(name):
            rows(np.random.default_rng(chosen.first_seed), 10 if chosen.quick else batches)


if __name__ == "__main__":
    main()
