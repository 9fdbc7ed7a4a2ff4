"""Importance sampling from a mixture of unit normals, which adapts by expectation-maximisation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, Integer, Scalar, Values, namespace_of, on_host
from bqfpf.core.batching import in_chunks, pad
from bqfpf.core.compiling import compiled, compiled_quickly
from bqfpf.core.limits import NUMBERS
from bqfpf.core.precision import tiny
from bqfpf.core.randomness import coarse_normals, normals, uniforms
from bqfpf.sampling.designs import key_from
from bqfpf.sampling.sampler import Driver, Sample

_UNSHIFTED = 0.1  # the share of samples left at the origin, which bounds every weight by ten
# Of an equal share. Small regions get more than their due: elsewhere in the box they may be large.
_LEAST_SHARE = 0.25
_ELITE = 0.05  # the share of a sample that a fit rests on where fewer fail, as in cross-entropy
_LEAST_TRUST = 0.2  # of a move that may be all noise: without any, a wrong centre would stay
_LEAST_EFFECTIVE = 2.0  # samples for a centre to move at all
_LARGEST_LOG = 600.0  # exp of it, summed over all centres, is still finite
_BLOCK = 1024  # rows in each compiled step, whatever the sample's size
_LEAST_ROOM = 16  # centres; the room grows fourfold, so that few sizes are compiled


class Statistics(NamedTuple):
    """The sums over failed samples that a step of EM needs, for each centre."""

    masses: Float[AnyArray, "centres"]
    squares: Float[AnyArray, "centres"]  # of the weights that make up each mass
    drawn: Float[AnyArray, "centres"]  # the expected number of them that the centre drew itself
    moments: Float[AnyArray, "centres dimension"]


class UnitNormals(NamedTuple):
    """The mixture as a pytree of fixed shape. Its methods are pure."""

    centres: Array
    masses: AnyArray  # each centre's part of the failure probability
    present: Array  # which rows are centres

    def _parts(self) -> tuple[Array, Array]:
        """Centres and shares, with the origin last."""
        least = _LEAST_SHARE / jnp.maximum(self.present.sum(), 1)
        shares = jnp.maximum(self.masses / (self.masses.sum() + tiny()), least) * self.present
        shares = jnp.append((1 - _UNSHIFTED) * shares / (shares.sum() + tiny()), _UNSHIFTED)
        return jnp.pad(self.centres, ((0, 1), (0, 0))), shares / shares.sum()

    def _densities(self, w: Array) -> Array:
        """Each part's density over the standard normal's: sample × part."""
        centres, shares = self._parts()
        logs = w @ centres.T - (centres**2).sum(axis=1) / 2
        return shares * jnp.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))

    def ratios(self, w: Array) -> Array:
        """The standard normal density over the mixture's."""
        return 1 / self._densities(w).sum(axis=1)

    def placed(self, choices: Array, noise: Array) -> Array:
        """Samples, from uniform numbers that choose the part and normal ones about its centre."""
        centres, shares = self._parts()
        ends = np.tri(len(shares) - 1, len(shares)) @ shares  # less to compile than cumsum
        return noise + centres[(choices[:, None] >= ends).sum(axis=1)]

    def draw(
        self, key: Array, block: Integer, size: int, coarse: bool = False
    ) -> tuple[Array, Array]:
        """Samples and their ratios, independent from one `block` of the key's to the next."""
        noise = (coarse_normals if coarse else normals)(
            key, 2 * block, (size, self.centres.shape[1])
        )
        w = self.placed(uniforms(key, 2 * block + 1, (size,)), noise)
        return w, self.ratios(w)

    def statistics(self, w: Array, weights: Array) -> Statistics:
        """The E step. Rows of zero weight count for nothing."""
        parts = self._densities(w)
        shifted = parts[:, :-1]
        terms = weights[:, None] * (shifted / shifted.sum(axis=1, keepdims=True))
        drawn = (weights > 0)[:, None] * shifted / parts.sum(axis=1, keepdims=True)
        return Statistics(terms.sum(axis=0), (terms**2).sum(axis=0), drawn.sum(axis=0), terms.T @ w)

    def maximised(self, sums: Statistics) -> "UnitNormals":
        """The M step. Each centre moves to its failures, or if they are few, towards them."""
        # A centre that drew none of them itself stays, for another θ to find.
        effective = jnp.minimum(sums.masses**2 / jnp.maximum(sums.squares, tiny()), sums.drawn)
        moves = sums.moments / jnp.maximum(sums.masses, tiny())[:, None] - self.centres
        # James and Stein's shrinkage: the share of each move that is not noise.
        noise = self.centres.shape[1] / jnp.maximum(effective, _LEAST_EFFECTIVE)
        trust = jnp.clip(1 - noise / jnp.maximum((moves**2).sum(axis=1), tiny()), _LEAST_TRUST, 1.0)
        trust *= effective > _LEAST_EFFECTIVE
        return UnitNormals(self.centres + trust[:, None] * moves, sums.masses, self.present)


_ratios, _placed = compiled_quickly(UnitNormals.ratios), compiled(UnitNormals.placed)


@compiled
def _draw(mixture: UnitNormals, key: Array, block: Integer) -> tuple[Array, Array]:
    return mixture.draw(key, block, _BLOCK, coarse=True)


@compiled
def _em_step(
    mixture: UnitNormals, before: Statistics, w: Array, weights: Array
) -> tuple[Statistics, UnitNormals]:
    """With one more block of failures: the sums, and the fit to all so far."""
    sums = jax.tree.map(jnp.add, before, mixture.statistics(w, weights))
    return sums, mixture.maximised(sums)


def _weighted_sample(
    margins: Float[AnyArray, "rows"], ratios: Float[AnyArray, "rows"]
) -> tuple[AnyArray, AnyArray, Scalar]:
    """The weights, groups and resolution of independent samples with these ratios."""
    xp = namespace_of(margins, ratios)
    weights, failed = ratios / len(ratios), margins <= 0
    typical = (weights * failed).sum() / xp.maximum(failed.sum(), 1)
    return weights, xp.arange(len(ratios)), xp.where(failed.any(), typical, weights.max())


weighted_sample = compiled(_weighted_sample)


class Mixture(NamedTuple):
    """The host's list of centres, which grows and shrinks. `UnitNormals` does its arithmetic."""

    centres: np.ndarray
    masses: np.ndarray
    basis: np.ndarray | None = None  # orthonormal columns, to whose span the centres keep

    def _padded(self) -> UnitNormals:
        room = _LEAST_ROOM
        while room < len(self.centres):
            room *= 4
        present = np.arange(room) < len(self.centres)
        parts = pad(self.centres, room, 0.0), pad(self.masses.astype(float), room, 0.0)
        return UnitNormals._make([*parts, present])

    def ratios(self, w: np.ndarray) -> np.ndarray:
        return in_chunks(partial(_ratios, self._padded()), w, chunk=_BLOCK, one_size=True)

    def placed(self, choices: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return in_chunks(partial(_placed, self._padded()), choices, noise, chunk=_BLOCK)

    def enough(self, size: int) -> int:
        """This many samples to adapt from, or up to eight times more where many centres share."""
        return size * min(1 + len(self.centres) // _LEAST_ROOM, 8)

    def blocks(self, random: np.random.Generator, size: int) -> list[tuple[Array, Array]]:
        """At least this many samples and their ratios, in equal blocks on the device."""
        NUMBERS.check(size * self.centres.shape[1])
        draw = partial(_draw, self._padded(), key_from(random))
        return [draw(index) for index in range(-(-size // _BLOCK))]

    def sample(self, response: Driver, random: np.random.Generator, size: int) -> Sample:
        blocks = self.blocks(random, size)
        margins = response.in_blocks([w for w, _ in blocks], size)
        w, ratios = (np.concatenate(part)[:size] for part in zip(*on_host(blocks), strict=True))
        weights, groups, resolution = _weighted_sample(margins, ratios)
        return Sample(w, margins, weights, groups, float(resolution))

    def adapted(self, sample: Sample) -> "Mixture":
        """After one step of EM on the sample's failures."""
        if not len(self.centres):
            return self
        if self.basis is not None:
            within = Mixture(self.centres @ self.basis, self.masses)
            within = within.adapted(sample._replace(w=sample.w @ self.basis))
            return Mixture(within.centres @ self.basis.T, within.masses, self.basis)
        inside = sample.margins <= max(np.quantile(sample.margins, _ELITE, method="lower"), 0.0)
        w, weights = sample.w[inside], sample.weights[inside]
        scale = max(weights.max(), tiny())  # or their squares could underflow
        mixture = self._padded()
        zeros = np.zeros(mixture.centres.shape)
        sums = Statistics(zeros[:, 0], zeros[:, 0], zeros[:, 0], zeros)
        for start in range(0, len(w), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = pad(w[rows], _BLOCK), pad(weights[rows] / scale, _BLOCK, 0.0)
            sums, fitted = _em_step(mixture, sums, *block)
        centres, masses = (np.array(part)[: len(self.centres)] for part in fitted[:2])
        return Mixture(centres, scale * masses)

    def within(self, dimension: int) -> "Mixture":
        """From an augmented space, for the same inputs at one θ."""
        basis = None if self.basis is None else self.basis[:dimension]
        return Mixture(self.centres[:, :dimension], self.masses, basis)


def failure_share(sample: Sample) -> tuple[float, float]:
    """The failure probability, and the effective number of failures that carry it."""
    terms = sample.weights[sample.margins <= 0]
    return terms.sum(), (1 / np.sum((terms / terms.sum()) ** 2) if terms.any() else 0.0)


_NOISE_ALLOWANCE = 1.5  # times the mean square gap that noise alone puts between two centres
_MOST_NOISE = 15.0  # so that no two centres more than four standard deviations apart are joined


def merged(centres: np.ndarray, masses: np.ndarray, sizes: Values = 1000.0) -> Mixture:
    """Join centres that are no further apart than one normal and their noise explain.

    `sizes` are the numbers of samples that the centres rest on.
    """
    centres, masses, sizes = centres.copy(), masses + tiny(), sizes * np.ones(len(masses))
    while len(centres) > 1:
        noise = centres.shape[1] * (1 / sizes + 1 / sizes[:, None])
        noise = np.minimum(_NOISE_ALLOWANCE * noise, _MOST_NOISE)
        gaps = ((centres - centres[:, None]) ** 2).sum(axis=2) / (1 + noise)
        np.fill_diagonal(gaps, np.inf)
        if gaps.min() > 1:
            break
        a, b = np.unravel_index(gaps.argmin(), gaps.shape)
        centres[a] += (centres[b] - centres[a]) * (masses[b] / (masses[a] + masses[b]))
        masses[a], sizes[a] = masses[a] + masses[b], sizes[a] + sizes[b]
        centres, masses, sizes = (np.delete(part, b, axis=0) for part in (centres, masses, sizes))
    return Mixture(centres, masses)
