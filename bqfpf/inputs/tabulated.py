"""A quantile function from the host, tabulated once so that JAX can compile and differentiate it.

The quantile and the log density are piecewise Chebyshev series in the normal score. A piece is
halved until it fits, which finds a kink or a jump wherever it is.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import ndtr

from bqfpf.core.errors import InputError
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.quantile_function import (
    EXACT,
    NODES,
    TO_SERIES,
    Function,
    Tail,
    is_round_off,
    quantile_function,
)
from bqfpf.inputs.tails import solve_between
from bqfpf.inputs.transforms import Transform

_REACH, _LEAST_REACH = 12, 5  # normal scores; beyond the table the quantile goes on as a line
_TOLERANCE = 1e-11
_MOST_HALVINGS, _MOST_PIECES = 36, 20_000
_NOISY = 1e-6  # a misfit below this that halving does not lessen is SciPy's own round-off
_COARSE = 1e-4  # a misfit that a table with no room for more pieces may not keep
_FAR_HALVINGS = 3  # of a piece beyond the scores that must be exact


def tabulated(name: str, lower: Tail, upper: Tail) -> "Tabulated":
    """Tabulate the distribution that has these tails, or refuse it by this name."""
    edges, series = _table(quantile_function(lower, upper), upper.log_density, name)
    return Tabulated(name, edges, series, -lower.end, upper.end)


def extrapolation_notes(name: str, d: dist.Distribution) -> list[str]:
    """Tell the reader of a result where this input's table ends, if a failure could lie there."""
    parts = jax.tree.leaves(d, is_leaf=lambda part: isinstance(part, Tabulated))
    return [
        f"SciPy's {part.name} gives no sound {side} tail beyond a probability of "
        f"{ndtr(-reach):.0e}, so that of {name} is extrapolated there."
        for part in parts
        if isinstance(part, Tabulated)
        for side, reach in zip(("lower", "upper"), part.reach, strict=True)
        if reach < EXACT - 1
    ]


def _table(quantiles: Function, log_density: Function, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the pieces, and their series: piece × (quantile, log density) × degree."""

    def at_nodes(starts: np.ndarray, width: float) -> np.ndarray:
        return quantiles(starts[:, None] + width * (NODES + 1) / 2)

    width, starts = 1.0, np.arange(-_REACH, _REACH, dtype=float)
    x = at_nodes(starts, width)
    slack = _NOISY * np.abs(x).max(axis=1, keepdims=True)
    is_sound = np.isfinite(x).all(axis=1) & (np.diff(x) >= -slack).all(axis=1)
    unsound = -starts[~is_sound & (starts < 0)] - 1, starts[~is_sound & (starts >= 0)]
    reach = [side.min(initial=_REACH) for side in unsound]
    if min(reach) < _LEAST_REACH:
        raise InputError(
            f"SciPy gives no sound quantiles of {name} beyond a normal score of {min(reach):g}. "
            "Use another family."
        )
    kept = (starts >= -reach[0]) & (starts < reach[1])
    starts, x = starts[kept], x[kept]
    spread = np.ptp(x[np.abs(starts + 0.5) < 1])
    parents = np.full(len(starts), np.inf)
    pieces: list[tuple[float, np.ndarray]] = []
    for halvings in range(_MOST_HALVINGS + 1):
        misfit = _misfit(x, spread)
        is_split = misfit > _TOLERANCE
        if halvings:
            is_split &= ~is_round_off(misfit, parents, _NOISY)
        is_split &= halvings < _MOST_HALVINGS
        is_split &= (np.abs(starts + width / 2) <= EXACT) | (halvings < _FAR_HALVINGS)
        is_full = len(pieces) + len(starts) >= _MOST_PIECES
        if not np.isfinite(x).all() or (is_full and _is_coarse(x[is_split], spread)):
            raise InputError(
                f"The quantiles of SciPy's {name} are too rough to be tabulated. Use another "
                "family, or a histogram of it."
            )
        is_split &= not is_full
        pieces += zip(starts[~is_split], x[~is_split], strict=True)
        if not is_split.any():
            break
        width, parents = width / 2, misfit[is_split].repeat(2)
        starts = (starts[is_split, None] + [0, width]).ravel()
        x = at_nodes(starts, width)
    pieces.sort(key=lambda piece: piece[0])
    starts, x = map(np.array, zip(*pieces, strict=True))
    log_densities = np.nan_to_num(log_density(x), nan=-700).clip(-700, 700)
    return np.append(starts, reach[1]), np.stack([x, log_densities], axis=1) @ TO_SERIES.T


def _misfit(x: np.ndarray, spread: float) -> np.ndarray:
    """Of each piece, by its last terms, as a share of its least value."""
    sizes = np.abs(x).min(axis=1)
    holds_zero = x[:, 0] * x[:, -1] <= 0
    sizes = np.where(holds_zero, 0.01 * spread, np.maximum(sizes, 1e-30 * spread))
    return np.abs(x @ TO_SERIES[-3:].T).max(axis=1) / sizes


def _is_coarse(x: np.ndarray, spread: float) -> bool:
    """Say whether some piece misses by more than round-off could, on the distribution's scale."""
    misses = np.abs(x @ TO_SERIES[-3:].T).max(axis=1)
    return bool((misses > _COARSE * np.maximum(np.abs(x).min(axis=1), spread)).any())


class Tabulated(ByTransform):
    pytree_data_fields = ("edges", "series")
    pytree_aux_fields = ("name", "low", "high", "reach")

    def __init__(
        self, name: str, edges: np.ndarray, series: np.ndarray, low: float, high: float
    ) -> None:
        self.name, self.edges, self.series, self.low, self.high = name, edges, series, low, high
        self.reach = float(-edges[0]), float(edges[-1])  # the normal scores, to either side
        super().__init__()

    def transform(self) -> Transform:
        edges, series = jnp.asarray(self.edges), jnp.asarray(self.series)
        first_and_last = series[:, 0] @ (-1.0) ** np.arange(len(NODES)), series[:, 0].sum(axis=1)

        def from_normal(u: Array) -> Array:
            inside = jnp.where(u < edges[0], edges[0], jnp.where(u > edges[-1], edges[-1], u))
            rises = (first_and_last[1] - first_and_last[0]) / jnp.diff(edges)
            x = _summed(edges, series[:, 0], inside)
            x += (u - inside) * jnp.where(u < 0, rises[0], rises[-1])
            return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

        def to_normal(x: Array) -> Array:
            x = jnp.clip(x, first_and_last[0][0], first_and_last[1][-1])
            piece = jnp.searchsorted(first_and_last[1][:-1], jax.lax.stop_gradient(x))
            return solve_between(lambda u: from_normal(u) - x, edges[piece], edges[piece + 1])

        def log_density(x: Array) -> Array:
            return _summed(edges, series[:, 1], to_normal(x))

        return Transform(from_normal, to_normal, log_density, self.low, self.high)


@jax.jit
def _summed(edges: Array, series: Array, u: Array) -> Array:
    """By Clenshaw's recurrence."""
    piece = jnp.searchsorted(edges[1:-1], jax.lax.stop_gradient(u))
    t = 2 * (u - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
    terms, later, latest = series[piece], 0.0 * t, 0.0 * t
    for degree in range(len(NODES) - 1, 0, -1):
        later, latest = terms[..., degree] + 2 * t * later - latest, later
    return terms[..., 0] + t * later - latest
