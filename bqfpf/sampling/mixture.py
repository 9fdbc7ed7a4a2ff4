"""Importance sampling from a mixture of unit normals, which adapts by expectation-maximisation."""

from typing import Any, NamedTuple

import numpy as np

from bqfpf.core.limits import NUMBERS
from bqfpf.sampling.response import Response, Sample

_UNSHIFTED = 0.1  # the share of samples left at the origin, which bounds every weight by ten


class Mixture(NamedTuple):
    centres: np.ndarray
    masses: np.ndarray  # each centre's share of the failure probability

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        # Small regions get more than their due: elsewhere in the box they may be the large ones.
        shares = np.maximum(
            self.masses / (self.masses.sum() + 1e-300), 0.25 / max(len(self.masses), 1)
        )
        shares = np.append((1 - _UNSHIFTED) * shares / shares.sum(), _UNSHIFTED)
        return np.vstack([self.centres, np.zeros(self.centres.shape[1])]), shares / shares.sum()

    def _densities(self, w: np.ndarray) -> np.ndarray:
        """Each part's density over the standard normal's: part × sample."""
        centres, shares = self._parts()
        # A few centres are not worth BLAS, whose threads would spin against those of g.
        products = np.einsum("kd,nd->kn", centres, w) if len(centres) <= 16 else centres @ w.T
        logs = products - (centres**2).sum(axis=1)[:, None] / 2
        return shares[:, None] * np.exp(logs.clip(-600, 600))

    def ratios(self, w: np.ndarray) -> np.ndarray:
        """The standard normal density over the mixture's."""
        return 1 / self._densities(w).sum(axis=0)

    def enough(self, size: int) -> int:
        """This many samples to adapt from, or more where many centres share them."""
        return size * min(1 + len(self.centres) // 16, 8)

    def placed(self, choices: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Samples, from uniform numbers that choose the part and normal ones about its centre."""
        centres, shares = self._parts()
        return normals + centres[np.searchsorted(np.cumsum(shares)[:-1], choices)]

    def sample(self, response: Response, random: np.random.Generator, size: int) -> Sample:
        shape = size, self.centres.shape[1]
        NUMBERS.check(size * shape[1])
        w = self.placed(random.random(size), random.standard_normal(shape))
        weights, margins = self.ratios(w) / size, response(w)
        resolution = weights[margins <= 0].mean() if (margins <= 0).any() else weights.max()
        return Sample(w, margins, weights, np.arange(size), resolution)

    def adapted(self, sample: Sample) -> "Mixture":
        """Each centre moves to the failures that it drew, or if they are few, towards them."""
        if not len(self.centres):
            return self
        inside = sample.margins <= max(np.quantile(sample.margins, 0.05, method="lower"), 0.0)
        w = sample.w[inside]
        parts = self._densities(w)
        terms = (sample.weights[inside] * parts[:-1] / parts[:-1].sum(axis=0)).T
        masses = terms.sum(axis=0)
        shares = terms / np.maximum(masses, 1e-300)
        # A centre that drew none of them itself stays, for another θ to find.
        drawn = (parts[:-1] / parts.sum(axis=0)).sum(axis=1)
        effective = np.minimum(1 / np.maximum((shares**2).sum(axis=0), 1e-300), drawn)
        moves = np.einsum("nk,nd->kd", shares, w) - self.centres
        # The share of each move that is not noise.
        noise = w.shape[1] / np.maximum(effective, 1e-9)
        trust = np.clip(1 - noise / np.maximum((moves**2).sum(axis=1), 1e-300), 0.2, 1.0)
        return Mixture(self.centres + (trust * (effective > 2))[:, None] * moves, masses)

    def within(self, dimension: int) -> "Mixture":
        """From an augmented space, for the same inputs at one θ."""
        return self._replace(centres=self.centres[:, :dimension])


def failure_share(sample: Sample) -> tuple[float, float]:
    """The failure probability, and the effective number of failures that carry it."""
    terms = sample.weights[sample.margins <= 0]
    return terms.sum(), (1 / np.sum((terms / terms.sum()) ** 2) if terms.any() else 0.0)


def merged(centres: np.ndarray, masses: np.ndarray, sizes: Any = 1000.0) -> Mixture:
    """Join centres that are no further apart than one normal and their noise explain.

    `sizes` are the numbers of samples that the centres rest on.
    """
    centres, masses, sizes = centres.copy(), masses + 1e-300, sizes * np.ones(len(masses))
    while len(centres) > 1:
        noise = np.minimum(1.5 * centres.shape[1] * (1 / sizes + 1 / sizes[:, None]), 15.0)
        gaps = ((centres - centres[:, None]) ** 2).sum(axis=2) / (1 + noise)
        np.fill_diagonal(gaps, np.inf)
        if gaps.min() > 1:
            break
        a, b = np.unravel_index(gaps.argmin(), gaps.shape)
        centres[a] += (centres[b] - centres[a]) * (masses[b] / (masses[a] + masses[b]))
        masses[a], sizes[a] = masses[a] + masses[b], sizes[a] + sizes[b]
        centres, masses, sizes = (np.delete(part, b, axis=0) for part in (centres, masses, sizes))
    return Mixture(centres, masses)
