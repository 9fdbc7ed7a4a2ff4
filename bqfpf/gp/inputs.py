"""How the arguments of g enter a GP: their scales, their warps, and the states of categories."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.core.batching import in_chunks, padded_size
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.limits import GP_INPUTS
from bqfpf.gp.data import INDICATOR, LOGGED, PLAIN, standardise

_LEAST_INPUTS = 4
_MOST_STATES = 40
_DISTINCT = 0.8  # the share of an input's samples that differ, below which it takes steps


class Inputs(NamedTuple):
    scaling: tuple[np.ndarray, np.ndarray]  # the centre and spread of each
    warps: tuple[np.ndarray, ...]  # alternatives, each with a code for every input
    typical: np.ndarray  # points of the size that g will see
    continuous: np.ndarray  # flags the inputs that vary, and whose values do not repeat
    whole: "Inputs | None" = None  # where some are held constant because the others determine them
    states: tuple[tuple[int, float], ...] = ()  # an input and its value, each with an indicator

    @classmethod
    def like(cls, typical: np.ndarray, logs: bool) -> "Inputs":
        """From points of the size that g will see. With `logs`, positive ones may enter so too."""
        typical = typical[:20_000]
        low, middle, high = np.quantile(typical, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, np.std(typical, axis=0))
        varies = spread > 1e-14 * np.abs(middle)
        GP_INPUTS.check(varies.sum())
        positive = (typical.min(axis=0) > 0) & varies
        warps = np.full(len(middle), PLAIN), np.where(positive, LOGGED, PLAIN)
        ordered = np.sort(typical[:512], axis=0)
        return cls(
            (middle, np.where(varies, spread, np.inf)),
            warps if logs and positive.any() else warps[:1],
            typical[:512],
            varies & ((ordered[1:] > ordered[:-1]).mean(axis=0) > _DISTINCT),
        )

    @classmethod
    def scaled(cls, centre: np.ndarray, spread: np.ndarray) -> "Inputs":
        """Continuous inputs that enter as they are."""
        plain = (np.full(len(centre), PLAIN),)
        return cls((centre, spread), plain, centre[None], np.isfinite(spread))

    @property
    def varies(self) -> np.ndarray:
        return np.isfinite(self.scaling[1])

    @property
    def discrete(self) -> np.ndarray:
        return self.varies & ~self.continuous

    @property
    def dimension(self) -> int:
        return int(self.varies.sum())

    def with_states(self, categories: np.ndarray) -> "Inputs":
        """One state of these flagged inputs may differ from its neighbours as from any other."""
        found = {int(i): np.unique(self.typical[:, i]).tolist() for i in np.flatnonzero(categories)}
        states = [(i, value) for i, values in found.items() if len(values) > 2 for value in values]
        return self._replace(states=tuple(states[:_MOST_STATES]))

    def standard(self, points: np.ndarray) -> np.ndarray:
        return (points - self.scaling[0]) / self.scaling[1]

    def warped(self, points: np.ndarray, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a GP sees them, and the derivative of that by each input."""
        return in_chunks(lambda rows: _warped(rows, *self.scaling, warps), points, chunk=128)

    def padded(self, input_warp: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The scaling and the warps. Constant inputs are added, so that problems share code."""
        sources, values = np.reshape(self.states, (-1, 2)).T
        centre = np.append(self.scaling[0], values)
        spread = np.append(self.scaling[1], np.full(len(values), 0.5))
        warps = np.append(self.warps[input_warp], INDICATOR + sources.astype(int))
        spare = (0, padded_size(len(centre), _LEAST_INPUTS) - len(centre))
        scaling = np.pad(centre, spare), np.pad(spread, spare, constant_values=np.inf)
        return scaling, np.pad(warps, spare)


@compiled_quickly
def _warped(points: Array, shift: Array, scale: Array, warps: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: standardise(x, shift, scale, warps), (points,), (0 * points + 1,))
