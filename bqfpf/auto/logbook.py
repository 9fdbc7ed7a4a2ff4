"""What a surrogate said as it learned: its predictions of new runs, and its earlier selves."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.trail import Runs
from bqfpf.core.compiling import compiled_quickly
from bqfpf.estimators.estimate import Z95
from bqfpf.gp.beliefs import beliefs
from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.warps import OutputWarp
from bqfpf.learning.surrogate import Surrogate

_GROWTH = 1.08  # in runs, between the surrogates that are kept
# A warp is inverted by bisection of arcsinh(response / _FINEST), which spans 1e-30 to 1e30.
_FINEST, _REACH, _BISECTIONS = 1e-30, 140.0, 56


@dataclass
class Logbook:
    earlier_runs: int
    systems: dict[int, SystemGP] = field(default_factory=dict)  # some, by their number of calls
    _latest: Surrogate | None = None
    _forecasts: list[np.ndarray] = field(default_factory=list)

    def note(self, surrogate: Surrogate) -> None:
        """Its new runs are predicted by the surrogate that was noted before it."""
        latest, shape = self._latest, (*surrogate.responses.shape, 3)
        if latest is None:
            self._forecasts.append(np.full(shape, np.nan))
        elif len(points := surrogate.points[len(latest.points) :]):
            found = [_forecasts(tested.mode, points) for tested in latest.modes]
            self._forecasts.append(np.stack(found, axis=1) + latest.offset)
        self._latest = surrogate
        calls = len(surrogate.points) - self.earlier_runs
        if calls >= _GROWTH * max(self.systems, default=0):
            self.systems[calls] = surrogate.system

    def runs(self) -> Runs:
        assert self._latest is not None
        return Runs(self._latest.points, self._latest.responses, np.concatenate(self._forecasts))


def _forecasts(mode: Mode, points: np.ndarray) -> np.ndarray:
    """Point × (low, middle, high), in the units of g."""
    belief = beliefs(SystemGP.of([mode]), points)
    # As in the surrogate's own check, a miss that could not move the answer is none.
    latent = belief.mean[:, None] + np.hypot(belief.spread, IMMATERIAL)[:, None] * np.array(
        [-Z95, 0.0, Z95]
    )
    found = np.where(latent > 0, np.inf, -np.inf)
    valued = (belief.no_value < 0.5) & (belief.component == belief.face) & ~belief.by_sign
    for row in np.flatnonzero(valued & (belief.component < mode.pieces)):
        component = mode.components[belief.component[row]]
        found[row] = _unwarped(component.warp, latent[row] * float(component.slope))
    return found


@compiled_quickly
def _unwarped(warp: OutputWarp, latent: Array) -> Array:
    def halve(step: Array, place: Array) -> Array:
        warped = warp(_FINEST * jnp.sinh(place))
        is_above = jnp.where(jnp.isnan(warped), place > 0, warped > latent)
        return place + jnp.where(is_above, -_REACH, _REACH) * 0.5 ** (step + 1)

    return _FINEST * jnp.sinh(jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(latent)))
