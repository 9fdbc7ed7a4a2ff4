"""The ratios of global NISS, and Bayes' rule for interval inputs (Song et al., 2019).

A distribution's parameter moves a sample from its own θ by the ratio of densities. An interval
input y has no such ratio: Pf(y) = P(F) f(y | F) / f(y), with f(y | F) from a kernel estimate. The
two multiply sample by sample, so the density of y given failure is free to vary with θ.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import Bool, Float

from bqfpf.core.arrays import AnyArray, Integer, Values
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.core.polynomials import gauss_rule
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.reweighting import LogDensity, marginal_on, ordinary_samples
from bqfpf.sampling.auxiliary import AUXILIARIES
from bqfpf.sampling.space import Samples, Space

_DEGREE = 2  # a kernel of fourth order inside the interval
_BANDWIDTH = 1.8  # spreads, at one sample: wider than a normal's best, as Pf(y) is smoother
_LEAST_SPREAD = 0.02  # of the range, for failures that all lie at one end
_MOST_FOR_MARGINAL = 12  # parameters; with more, no full ratio survives


def boundary_kernel(at: Array, samples: Array, bandwidth: AnyArray, degree: int) -> Array:
    """A kernel on [0, 1] that reproduces polynomials of this degree, at the ends as well."""
    low, high = jnp.maximum(-at / bandwidth, -8.0), jnp.minimum((1 - at) / bandwidth, 8.0)
    unit, weights = gauss_rule(48)
    nodes = low + (high - low) * unit
    powers = jnp.vander(nodes, degree + 1, increasing=True)
    moments = powers.T @ (powers * ((high - low) * weights * norm.pdf(nodes))[:, None])
    correction = jnp.linalg.solve(moments, jnp.eye(degree + 1)[0])
    distance = (samples - at) / bandwidth
    return jnp.polyval(correction[::-1], distance) * norm.pdf(distance) / bandwidth


@frozen
class JointRatios:
    """Samples of x, each with the θ that it was drawn at."""

    space: Space
    x: Float[AnyArray, "rows inputs"]
    own: Float[AnyArray, "rows parameters"]
    log_source: Float[AnyArray, "rows"]
    # From the density at a sample's own θ to the marginal one, if that is known.
    log_gain: Float[AnyArray, "rows"]
    # For each interval input, as a share of its sampled range.
    bandwidths: Float[AnyArray, "parameters"]
    degree: int = static()

    @classmethod
    def of(
        cls, space: Space, samples: Samples, bandwidths: np.ndarray, marginal: LogDensity | None
    ) -> "JointRatios":
        log_source = in_chunks(partial(_log_densities, space), samples.x, samples.theta)
        log_gain = log_source - marginal(samples.x) if marginal else 0 * log_source
        return cls(space, samples.x, samples.theta, log_source, log_gain, bandwidths, _DEGREE)

    def at_rows(self, rows: np.ndarray) -> "JointRatios":
        parts = self.x, self.own, self.log_source, self.log_gain
        x, own, log_source, log_gain = (np.asarray(part)[rows] for part in parts)
        return replace(self, x=x, own=own, log_source=log_source, log_gain=log_gain)

    def __call__(self, theta: Array) -> Array:
        direct = self.space.system.structure.direct
        ratios = self.by_density(theta, ~np.isin(np.arange(len(theta)), direct))
        # The marginal leaves the mean as it is, and keeps the variance finite.
        ratios *= jnp.exp(self.log_gain)
        for index in direct:
            ratios *= self.by_kernel(theta[index], index)
        return ratios

    def by_density(self, theta: Array, moved: Bool[AnyArray, "parameters"]) -> Array:
        """The ratio when the `moved` parameters go to θ and the others stay each sample's own."""
        thetas = jnp.where(moved, theta, self.own)
        return jnp.exp(_log_densities(self.space, self.x, thetas) - self.log_source)

    def by_kernel(self, value: Array, index: Integer) -> Array:
        at, own = self._unit(value, index), self._unit(self.own[:, index], index)
        kernel = boundary_kernel(at, own, self.bandwidths[index], self.degree)
        return kernel / AUXILIARIES[self.space.auxiliary].density(own)

    def to_box(self, index: int) -> Array:
        """The weight that turns an interval input's sampled distribution into the box's own."""
        box, own = self.space.system.box, self.own[:, index]
        stretch = (self.space.high - self.space.low)[index] / box.width[index]
        density = AUXILIARIES[self.space.auxiliary].density(self._unit(own, index))
        return ((own >= box.low[index]) & (own <= box.high[index])) * stretch / density

    def to_whole_box(self) -> Values:
        return math.prod(map(self.to_box, self.space.system.structure.direct), start=1.0)

    def rival(self) -> "JointRatios | None":
        """With the next degree of kernel, which shows how much the smoothing itself is off."""
        return replace(self, degree=self.degree + 1) if self.space.system.structure.direct else None

    def _unit(self, value: AnyArray, index: Integer) -> Array:
        width = self.space.high - self.space.low
        return jnp.divide(value - self.space.low[index], width[index])


@compiled
def _log_densities(space: Space, x: Array, thetas: Array) -> Array:
    return jax.vmap(space.system.inputs.log_density)(x, thetas)


def joint_ratios(
    space: Space, key: Array, samples: Samples, terms: np.ndarray
) -> tuple[JointRatios, JointRatios]:
    """For samples with these terms of a sum, and for a probe of ordinary ones."""
    system, ordinary = space.system, ordinary_samples(space, key)
    direct, blocks = system.structure.direct, system.structure.blocks
    apart = not any(set(direct) & set(block.parameters) for block in blocks)
    marginal = None
    if apart and system.box.free.sum() <= _MOST_FOR_MARGINAL:
        marginal = marginal_on(system, ordinary)
    bandwidths = _bandwidths(space, samples.theta, terms)
    ratios = JointRatios.of(space, samples, bandwidths, marginal)
    return jax.device_put((ratios, JointRatios.of(space, ordinary, bandwidths, marginal)))


def _bandwidths(space: Space, own: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The rate n^(-1/9) of a fourth-order kernel, on the spread of the failed samples."""
    width, weights = space.high - space.low, np.abs(terms) + 1e-300
    unit = (own - space.low) / np.where(width > 0, width, 1.0)
    weights = weights / weights.sum()
    spread = np.sqrt(weights @ (unit - weights @ unit) ** 2)
    return _BANDWIDTH * np.maximum(spread, _LEAST_SPREAD) * (weights @ weights) ** (1 / 9)
