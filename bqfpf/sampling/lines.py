"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.errors import check_count
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.core.limits import NUMBERS, SAMPLES
from bqfpf.core.precision import below_one, tiny
from bqfpf.core.randomness import normals, uniforms
from bqfpf.sampling.design_points import DesignPoints, design_points
from bqfpf.sampling.mixture import weighted_sample
from bqfpf.sampling.sampler import Driver, Sample
from bqfpf.sampling.space import Space

# Lengths are in standard deviations.
_TOLERANCE = 1e-4
_DITHER = 1e-3  # of each root: it outweighs the tolerance in the spread between the lines
_FIRST_STEP, _LONGEST_STEP = 0.2, 2.0
_BEYOND_THE_POINT = 6.0  # a line that has not failed this far past its design point is given up
_MOST_STEPS = 28
_LEAST_SHARE = 0.25  # of an equal share of the lines: elsewhere a small region may be large
_OFFSETS, _CHOICES, _STARTS, _PLACES = range(1, 5)  # streams; the design points took the first


class _Lines(NamedTuple):
    offsets: Array  # where each crosses the plane through the origin that is normal to it
    owners: Array  # the design point of each
    starts: Array  # of its search, at random, so that the roots' errors are independent
    directions: Array  # by design point, as the next two
    indices: Array  # infinite where there is none
    shares: Array

    def at(self, places: Array) -> Array:
        return self.offsets + places[:, None] * self.directions[self.owners]


class _Roots(NamedTuple):
    """The search along each line: a secant method that keeps within what it has bracketed."""

    place: Array  # to try next, or the root
    last: Array
    margin: Array  # at `last`
    safe: Array
    failed: Array
    open: Array
    steps: Array
    calls: Calls


@dataclass(frozen=True)
class LineSampling:
    """Line sampling (Koutsourelakis et al., 2004), along the directions of the design points.

    On each line the limit state is found, and the probability beyond it is exact. It suits a limit
    state that is nearly flat, in any number of inputs. One sample is also run on either side of
    each root, so a line that crosses more than once leaves no bias. Up to eight design points
    share the lines. They are found as for `ImportanceSampling`, at the cost of further calls.

    Args:
        lines: how many. Each takes about six calls of g.

    Example:
        >>> problem = bq.Problem({"x": bq.normal(mean=np.zeros(9), std=1)}, lambda x: 15 - x.sum())
        >>> found = bq.estimate(problem, bq.LineSampling(100), key=0)
        >>> bool(found.cov < 0.01)
        True
    """

    lines: int = 500

    def __post_init__(self) -> None:
        check_count(self, "lines", 2)
        SAMPLES.check(self.samples)

    @property
    def samples(self) -> int:
        return 2 * self.lines

    def draw(self, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        return self._along(g, g, key)

    def sample(self, response: Driver, key: Array) -> Sample:
        space = response.space
        central = response.at(Space.at(space.system, (space.low + space.high) / 2))
        sample = Sample(*jax.device_get(self._along(central, response, key)[0][:5]))
        terms = self.lines * np.bincount(sample.groups, sample.weights * (sample.margins <= 0))
        response.report(terms.mean(), terms.std() / np.sqrt(self.lines), None, "standard error")
        return sample

    def _along(self, searched: LimitState, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        NUMBERS.check(self.samples * g.dimension)
        found, spent = searched.run(_directions, key)
        lines = _drawn(*found, key, self.lines, g.dimension)
        roots, for_roots = g.run(_roots, lines)
        w, ratios = _either_side(lines, roots, key)
        margins, calls = g.evaluate(w)
        weights, _, resolution = weighted_sample(margins, ratios)
        sample = Sample(w, margins, weights, jnp.arange(self.samples) % self.lines, resolution)
        # A driver has booked them all, and only there do the two spaces differ.
        return sample, calls.plus(for_roots).plus(spent) if searched is g else calls


def _directions(g: LimitState, key: Array) -> tuple[tuple[DesignPoints, Array], Calls]:
    """The design points, and the gradient at the origin, which serves where there is none."""
    found, calls = design_points(g, key)
    _, (gradient,), more = g.slopes(jnp.zeros((1, g.dimension)))
    return (found, gradient), calls.plus(more)


@compiled_with(3, 4)
def _drawn(found: DesignPoints, gradient: Array, key: Array, count: int, dimension: int) -> _Lines:
    radii = jnp.linalg.norm(found.points, axis=1)
    downhill = jnp.where(jnp.isfinite(gradient).all() & gradient.any(), -gradient, 1.0)
    directions = jnp.where(radii[:, None] > 0, found.points, downhill)
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    directions = jnp.pad(directions, ((0, 0), (0, dimension - directions.shape[1])))
    present = found.found.at[0].set(found.found[0] | ~found.found.any())
    masses = ndtr(-radii) * present
    shares = jnp.maximum(masses / (masses.sum() + tiny()), _LEAST_SHARE / present.sum()) * present
    shares /= shares.sum()
    owners = jax.random.categorical(
        jax.random.fold_in(key, _CHOICES), jnp.log(shares), shape=(count,)
    )
    noise, own = normals(key, _OFFSETS, (count, dimension)), directions[owners]
    offsets = noise - (noise * own).sum(axis=1, keepdims=True) * own
    starts = radii[owners] + _FIRST_STEP * (uniforms(key, _STARTS, (count,)) - 0.5)
    return _Lines(offsets, owners, starts, directions, jnp.where(present, radii, jnp.inf), shares)


def _roots(g: LimitState, lines: _Lines) -> tuple[Array, Calls]:
    first = lines.starts

    def step(roots: _Roots) -> _Roots:
        margins, calls = g.evaluate(lines.at(roots.place), roots.open)
        return _narrowed(roots._replace(calls=roots.calls.plus(calls)), margins, first)

    unknown, far = jnp.full(len(first), jnp.nan), jnp.full(len(first), jnp.inf)
    nothing = jnp.array(0), Calls.none(g.dimension)
    start = _Roots(first, unknown, unknown, -far, far, jnp.ones(len(first), bool), *nothing)
    last = g.while_loop(lambda roots: roots.open.any() & (roots.steps < _MOST_STEPS), step, start)
    return last.place, last.calls


@compiled
def _narrowed(roots: _Roots, margins: Array, first: Array) -> _Roots:
    here, fails = roots.place, margins <= 0
    safe, failed = jnp.where(fails, roots.safe, here), jnp.where(fails, here, roots.failed)
    secant = here - margins * (here - roots.last) / (margins - roots.margin)
    secant = jnp.clip(secant, here - _LONGEST_STEP, here + _LONGEST_STEP)
    stride = jnp.where(roots.steps == 0, _FIRST_STEP, _LONGEST_STEP / 2)
    outwards = here + jnp.where(fails, -stride, stride)
    otherwise = jnp.where(jnp.isfinite(failed - safe), (safe + failed) / 2, outwards)
    usable = (safe <= secant) & (secant <= failed) & jnp.isfinite(roots.margin)
    place = jnp.where(usable, secant, otherwise)
    place = jnp.clip(place, -_BEYOND_THE_POINT, first + _BEYOND_THE_POINT)
    is_open = roots.open & (jnp.abs(place - here) > _TOLERANCE)
    place = jnp.where(roots.open, place, here)
    return _Roots(place, here, margins, safe, failed, is_open, roots.steps + 1, roots.calls)


@compiled
def _either_side(lines: _Lines, roots: Array, key: Array) -> tuple[Array, Array]:
    """A sample beyond each root and one before it, with their ratios of densities."""
    dither, beyond, before = uniforms(key, _PLACES, (3, len(roots)))
    # The samples keep clear of the root, so that only a further crossing gives one the other sign.
    clear = jnp.concatenate([ndtr(-roots - _DITHER), ndtr(roots - _DITHER)])
    depths = ndtri(jnp.clip(clear * (1 - jnp.concatenate([beyond, before])), tiny(), below_one()))
    roots = roots + _DITHER * (2 * dither - 1)
    masses = jnp.concatenate([ndtr(-roots), ndtr(roots)])
    w = jnp.vstack([lines.at(-depths[: len(roots)]), lines.at(depths[len(roots) :])])
    # Each point counts for the design point whose plane it is furthest beyond, and so only once.
    owners = jnp.tile(lines.owners, 2)
    is_own = (w @ lines.directions.T - lines.indices).argmax(axis=1) == owners
    return w, 2 * masses * is_own / lines.shares[owners]
