"""A surrogate's posterior at samples in standard normal space."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import Posterior, SystemGP
from bqfpf.sampling.space import Space

MANY_INPUTS = 64
_NUMBERS_IN_CACHE = 2**18


class Points(Protocol):
    """The arguments of g, one row for each sample."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


class _Unrealised:
    def __init__(self, space: Space, w: np.ndarray) -> None:
        self.space, self.w = space, w

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.space.samples(self.w[rows]).points


class SampledPosterior(NamedTuple):
    points: Points
    posterior: Posterior


@compiled
def _realised_and_predicted(space: Space, system: SystemGP, w: Array) -> tuple[Posterior, Array]:
    points = jax.vmap(space.realise)(w).points
    return system.posterior(points), jnp.isfinite(points).all(axis=1)


def sampled_posterior(
    space: Space, system: SystemGP, w: Float[AnyArray, "rows dimension"]
) -> SampledPosterior:
    """Among many inputs, moving the points through memory would cost more than all the rest."""
    w, inputs = np.asarray(w), space.system.model.arguments.size
    if inputs <= MANY_INPUTS:
        points = space.samples(w).points
        return SampledPosterior(points, posterior_at(system, points))
    space, chunk = jax.device_put(space), 2 ** int(np.log2(min(_NUMBERS_IN_CACHE / inputs, 1024)))
    posterior, finite = in_chunks(
        lambda rows: _realised_and_predicted(space, system, rows), w, chunk=chunk
    )
    if not finite.all():
        space.samples(w[~finite][:1])  # which raises, and names the input
    return SampledPosterior(_Unrealised(space, w), posterior)
