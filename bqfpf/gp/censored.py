"""A warped GP fitted to runs that are values or intervals, by expectation propagation (EP).

The warped response is a GP plus independent noise. EP (Minka, 2001) stands in for each interval
by a Gaussian pseudo-observation, its site, so that the posterior is that of ordinary kriging.
At EP's fixed point the evidence has the gradient that it has with the sites held, so each step
of the search makes one sweep of EP and one step of Adam from a single factorisation.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from bqfpf.core.arrays import Numbers
from bqfpf.core.compiling import compiled
from bqfpf.gp.component import Component, at_limit_state
from bqfpf.gp.data import Data
from bqfpf.gp.likelihood import LOG_LENGTHS, common_length, log_prior
from bqfpf.gp.posterior import condition, inverse_factor
from bqfpf.gp.prior import Hyperparameters, data_correlation
from bqfpf.gp.truncated import truncated_normal
from bqfpf.gp.warps import OutputWarp, ResponseRange, WarpCoordinates, WarpParts, coordinate_limits

_DAMPING = 0.6  # all sites move at once, and undamped they would overshoot together
_LAST_SWEEPS = 8  # with the hyperparameters held, so that the evidence is that of a fixed point
_OPEN = 1e4  # standard deviations, for an interval's open end
_LEAST_GAIN = 1e-10  # the share of its cavity's variance that the weakest site removes
_SLOWING = 0.06  # the last step of a search against its first
_SHORTEST = 0.2  # length scale, in the inputs' spreads: what varies faster is noise
_SETS_SCALE = 3  # runs with values, with fewer of which the function has no scale of its own


class Bounds(NamedTuple):
    """Observations, padded. An open end is flagged, and its number is that of the other end."""

    low: Numbers
    high: Numbers
    open_low: Numbers
    open_high: Numbers


class Form(NamedTuple):
    """The discrete choices of a model. They are data, so that all models share one program."""

    kernel: int = 0
    noisy: bool = False
    rotated: bool = False  # whether the kernel has directions of its own besides the inputs
    warp: WarpParts = WarpParts(bend=True)
    ridge: bool = False  # whether those directions are given, and the search only mixes them


class Coordinates(NamedTuple):
    """What the search moves."""

    log_lengths: Numbers
    log_slope_variance: Numbers
    log_nugget: Numbers  # the noise's variance, against the kernel's
    directions: Numbers
    warp: WarpCoordinates
    mixing: Numbers = np.eye(2)


class Sites(NamedTuple):
    """EP's state, and the kernel's variance, which is found by a fixed point along with it."""

    precision: Numbers
    shift: Numbers  # the precision times the site's distance from its interval's anchor
    variance: Numbers


class Training(NamedTuple):
    data: Data  # its responses are not used
    bounds: Bounds
    seen: ResponseRange
    known_noise: Numbers  # in the units of g


class Fitted(NamedTuple):
    component: Component
    coordinates: Coordinates
    sites: Sites
    evidence: Array  # the log density of the responses, with the hyperparameters' prior
    resolution: Array  # the typical leave-one-out standard deviation, against the spread
    left_out_entropy: Array  # minus the log density that a typical value gets from the others


class _Latent(NamedTuple):
    """The observations once warped and standardised."""

    anchors: Array  # each value, middle of an interval, or only end
    half_widths: Array
    known_variances: Array
    log_jacobian: Array
    shift: Array
    scale: Array


def _kinds(training: Training) -> tuple[Array, Array, Array]:
    """Flags for the runs that are bounded on both sides, are values, and are intervals."""
    bounds, used = training.bounds, training.data.mask > 0
    located = used & ~jnp.logical_or(bounds.open_low, bounds.open_high)
    valued = located & (bounds.low == bounds.high)
    return located, valued, used & ~valued


def _latent(training: Training, form: Form, warp: OutputWarp) -> _Latent:
    located, valued, _ = _kinds(training)
    ends = jnp.stack([training.bounds.low, training.bounds.high])
    (low, high), (slopes, _) = jax.jvp(warp.__call__, (ends,), (jnp.ones_like(ends),))
    anchors, count = (low + high) / 2, located.sum()
    shift = located @ anchors / jnp.maximum(count, 1)
    variance = located @ (anchors - shift) ** 2 / jnp.maximum(count, 1)
    variance += jnp.where(
        count < _SETS_SCALE, training.seen.spread**2, (1e-13 * shift) ** 2 + 1e-200
    )
    scale = jnp.sqrt(variance)
    logs = jnp.where(valued, jnp.log(jnp.maximum(slopes, 1e-300) / scale), -jnp.inf)
    # A pole or a cusp on top of one run would make the likelihood infinite.
    third = jax.lax.top_k(stop_gradient(logs), 3)[1][2]
    singular = jnp.logical_or(form.warp.poles, form.warp.power) & (valued.sum() >= 3)
    logs = jnp.where(singular, jnp.minimum(logs, logs[third]), logs)
    return _Latent(
        (anchors - shift) / scale,
        (high - low) / 2 / scale,
        (training.known_noise * slopes / scale) ** 2,
        jnp.where(valued, logs, 0.0).sum(),
        shift,
        scale,
    )


def _hyperparameters(form: Form, at: Coordinates, log_variance: Numbers = 0.0) -> Hyperparameters:
    directions = jnp.where(form.rotated, at.directions @ at.mixing, 0.0)
    bend = jnp.where(form.warp.bend, at.warp.bend, 0.0)
    return Hyperparameters(
        form.kernel, at.log_lengths, log_variance, at.log_slope_variance, bend, directions
    )


def _nugget(form: Form, at: Coordinates) -> Array:
    return jnp.where(form.noisy, jnp.exp(at.log_nugget), 0.0)


def _pseudo_observations(training: Training, latent: _Latent, sites: Sites) -> tuple[Array, Array]:
    censored = _kinds(training)[2]
    variances = jnp.where(censored, 1 / sites.precision, 0.0)
    return (latent.anchors + sites.shift * variances) * training.data.mask, variances


class _Swept(NamedTuple):
    evidence: Array
    sites: Sites
    resolution: Array
    left_out_entropy: Array
    surest: Array  # the run whose sign the others leave least in doubt
    surest_value: Array


def _sweep(at: Coordinates, sites: Sites, training: Training, form: Form) -> tuple[Array, _Swept]:
    """A loss with the gradient of minus the evidence, and one sweep of EP."""
    mask, bounds = training.data.mask, training.bounds
    located, valued, censored = _kinds(training)
    latent = _latent(training, form, at.warp.warp(form.warp, training.seen))
    hyperparameters = _hyperparameters(form, at)
    targets, site_variances = _pseudo_observations(training, latent, sites)
    fixed = (site_variances + latent.known_variances) * mask / sites.variance
    matrix = data_correlation(training.data, hyperparameters)
    matrix += jnp.diag(_nugget(form, at) * mask + fixed)

    whiten = inverse_factor(stop_gradient(matrix))
    inverse, white = whiten.T @ whiten, whiten @ stop_gradient(targets)
    weights, diagonal = whiten.T @ white, jnp.diag(inverse)
    # MacKay's fixed point for the variance. With exact values alone it is the optimum at once.
    explained = stop_gradient(white @ white - fixed @ weights**2)
    best = explained / stop_gradient(mask.sum() - fixed @ diagonal).clip(1e-3) + 1e-18
    exact = ~censored.any() & (training.known_noise == 0)
    variance = jnp.where(exact, best, sites.variance)
    moved = sites.variance * jnp.clip(best / sites.variance, 0.2, 5.0)
    next_variance = jnp.where(exact, best, jnp.where(located.sum() < _SETS_SCALE, 1.0, moved))

    left_out = variance / diagonal
    cavity_variance = jnp.maximum(left_out - site_variances, 1e-13 * left_out)
    cavity = stop_gradient(targets - latent.anchors) - weights / diagonal
    spread = jnp.sqrt(cavity_variance)
    half = jnp.where(censored, stop_gradient(latent.half_widths), spread)
    low, high = (-half - cavity) / spread, (half - cavity) / spread
    low = jnp.where(bounds.open_low, jnp.minimum(high, 0) - _OPEN, low)
    high = jnp.where(bounds.open_high, jnp.maximum(low, 0) + _OPEN, high)
    tilted = truncated_normal(low, high)

    varies = jnp.isfinite(training.data.x_scale) * 1.0
    log_mass = jnp.where(censored, tilted.log_mass, 0.0).sum()
    outside_gp = latent.log_jacobian + log_prior(hyperparameters, varies)
    outside_gp += _log_prior_of_signs(training, at, varies)
    misfit = (white @ white) / variance + mask.sum() * jnp.log(2 * jnp.pi * variance)
    normalisers = jnp.log(2 * jnp.pi * left_out) + (weights / diagonal) ** 2 / left_out
    evidence = outside_gp + log_mass + jnp.log(jnp.diag(whiten)).sum() - misfit / 2
    evidence += jnp.where(censored, normalisers, 0.0).sum() / 2
    # Short of its fixed point EP may overstate the evidence, by about as much as its marginals
    # diverge from the tilted distributions.
    left = jnp.maximum(site_variances / left_out, 1e-14)
    apart = (tilted.mean - spread * weights / variance) ** 2
    divergence = (tilted.variance + apart) / left - 1 - jnp.log(tilted.variance / left)
    evidence -= jnp.where(censored, divergence, 0.0).sum() / 2
    by_matrix = jnp.outer(weights, weights) / variance - inverse
    loss = weights @ targets / variance - jnp.sum(by_matrix * matrix) / 2 - outside_gp
    loss -= jnp.where(censored & located, tilted.widening / spread, 0.0) @ latent.half_widths

    gain = jnp.maximum(1 - tilted.variance, _LEAST_GAIN)
    precision = gain / tilted.variance / cavity_variance
    shift = precision * (cavity + spread * tilted.mean / gain)
    # A site that has lost its force goes at once, or it would hold the function where it was.
    rate = jnp.where(gain < 1e-3, 1.0, _DAMPING)
    new = Sites(
        jnp.where(censored, (1 - rate) * sites.precision + rate * precision, 1e-6),
        jnp.where(censored, (1 - rate) * sites.shift + rate * shift, 0.0),
        next_variance,
    )
    resolution = jnp.exp(located @ jnp.log(spread) / jnp.maximum(located.sum(), 1))
    entropy = jnp.log(4 * resolution) - latent.log_jacobian / jnp.maximum(valued.sum(), 1)
    means = latent.anchors + cavity + spread * tilted.mean
    surest = (mask * abs(means - latent.anchors) / spread).argmax()
    return loss, stop_gradient(_Swept(evidence, new, resolution, entropy, surest, means[surest]))


def _log_prior_of_signs(training: Training, at: Coordinates, varies: Array) -> Array:
    """Signs cannot tell a flat function from a steep one, so it is taken to have a smooth trend.

    Values can show that it is smoother still. Those on one side of zero cannot show that it is
    flat, since they lie near the limit state by choice.
    """
    located, _, censored = _kinds(training)
    common = common_length(jnp.asarray(at.log_lengths), varies)
    scores = jnp.stack([common / 0.7, (at.log_slope_variance - 2) / 2])
    share = (censored & ~located & (training.bounds.low == 0)).sum() / training.data.mask.sum()
    with_values = jnp.minimum(scores, 0) * jnp.minimum(2 * share, 1)
    return -0.5 * jnp.sum(jnp.where(located.sum() < _SETS_SCALE, scores, with_values) ** 2)


def _search_box(training: Training, form: Form, like: Coordinates) -> tuple[Array, Array, Array]:
    """The flat limits of the coordinates, and the size of a step in each."""
    warp_low, warp_high = coordinate_limits(training.seen)
    low = Coordinates(np.log(_SHORTEST), -12.0, -25.0, -20.0, warp_low, -5.0)
    high = Coordinates(LOG_LENGTHS[1], 14.0, 8.0, 20.0, warp_high, 5.0)
    warp_steps = WarpCoordinates(0.2, 2.0, 0.4, 0.4, 3.0, 2.0, 1.0)
    steps = Coordinates(1.0, 1.5, 2.0, 0.1 * (1 - form.ridge), warp_steps, 0.1 * form.ridge)

    def flat(values: Coordinates) -> Array:
        return ravel_pytree(jax.tree.map(lambda v, x: v + jnp.zeros_like(x), values, like))[0]

    return flat(low), flat(high), flat(steps)


@compiled
def fit_censored(
    training: Training,
    form: Form,
    start: Coordinates,
    start_range: ResponseRange,
    sites: Sites,
    steps: Numbers,
    rate: Numbers,
) -> Fitted:
    """The model after these steps from `start`, which was fitted to responses of `start_range`."""
    start = start._replace(warp=start.warp.moved(start_range, training.seen))
    point, unravel = ravel_pytree(start)
    low, high, sizes = _search_box(training, form, start)
    adam = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-6)
    iterated = _kinds(training)[2].any() | (training.known_noise > 0)
    Carry = tuple[Array, Sites, optax.OptState, tuple[Array, _Swept]]

    def step(count: Array, carry: Carry) -> Carry:
        point, sites, state, best = carry
        gradient, swept = jax.grad(
            lambda flat: _sweep(unravel(flat), sites, training, form), has_aux=True
        )(point)
        usable = jnp.isfinite(swept.evidence + sum(map(jnp.sum, swept.sites)))
        # Before EP has settled its evidence cannot rank the points, so the latest is kept.
        better = usable & (iterated | (swept.evidence > best[1].evidence))
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (point, swept), best)
        direction, state = adam.update(jnp.where(jnp.isfinite(gradient), gradient, 0.0), state)
        length = rate * _SLOWING ** (count / jnp.maximum(steps, 1)) * (count < steps)
        moved = jnp.clip(point - length * sizes * direction, low, high)
        sites = jax.tree.map(lambda a, b: jnp.where(usable, a, b), swept.sites, best[1].sites)
        return jnp.where(usable, moved, (point + best[0]) / 2), sites, state, best

    point, sites = jnp.clip(point, low, high), Sites(*map(jnp.asarray, sites))
    one = jnp.ones(())
    nothing = _Swept(-np.inf * one, sites, one, one, jnp.zeros((), int), one)
    carry = point, sites, adam.init(point), (point, nothing)
    total = steps + jnp.where(iterated, _LAST_SWEEPS, 1)
    point, swept = jax.lax.fori_loop(0, total, step, carry)[3]
    at = unravel(point)
    component = _component(training, form, at, swept)
    return Fitted(
        component, at, swept.sites, swept.evidence, swept.resolution, swept.left_out_entropy
    )


def _component(training: Training, form: Form, at: Coordinates, swept: _Swept) -> Component:
    seen, sites = training.seen, swept.sites
    warp = at.warp.warp(form.warp, seen)
    latent, mask = _latent(training, form, warp), training.data.mask
    targets, site_variances = _pseudo_observations(training, latent, sites)
    # Signs leave the scale of the function free, and EP's Gaussian would let it pass through zero,
    # turning every sign round at once. One run is held at its mean, which fixes the scale alone.
    held = (jnp.arange(len(mask)) == swept.surest) & (_kinds(training)[0].sum() < _SETS_SCALE)
    targets = jnp.where(held, swept.surest_value, targets)
    site_variances = jnp.where(held, 0.0, site_variances)
    noise = _nugget(form, at) * sites.variance
    variances = (site_variances + latent.known_variances + noise) * mask
    data = replace(
        training.data,
        y=targets,
        noise=variances,
        y_shift=latent.shift,
        y_scale=latent.scale,
    )
    hyperparameters = _hyperparameters(form, at, jnp.log(sites.variance))
    gp = condition(data, hyperparameters._replace(bend=warp.bend * latent.scale))

    slope, near = at_limit_state(gp)
    failed = (training.bounds.high <= 0) & jnp.logical_not(training.bounds.open_high)
    sides, censored = near & jnp.stack([failed, ~failed]), _kinds(training)[2]
    precision = mask * (gp.whiten.T @ gp.whiten)
    information = 2 * jnp.sum((_nugget(form, at) * precision) ** 2)
    by_noise = (
        jnp.diag(precision) * variances / sites.variance * (noise + latent.known_variances > 0)
    )
    return Component(
        gp,
        warp,
        noise=jnp.hypot(latent.scale * jnp.sqrt(noise), training.known_noise),
        noise_error=jnp.where(form.noisy, jax.lax.rsqrt(information + 1), 0.0),
        interpolated=1 - near @ by_noise / near.sum(),
        slope=slope,
        bracket=_bracket(form.warp, warp, seen),
        no_value=((sides & censored).sum(axis=1) + 1e-3 * (near & censored).any())
        / (sides.sum(axis=1) + 1e-3),
    )


def _bracket(parts: WarpParts, warp: OutputWarp, seen: ResponseRange) -> Array:
    """The standard deviation of the place of zero, which no run shows of a fitted warp.

    It is half the way to the nearest value, or where the response jumps, between the nearest two.
    """
    distances = abs(warp(jnp.array([-1, 1]) * seen.nearest))
    nearest = jnp.where(seen.farthest > 0, distances, distances.max()).min()
    flexible = jnp.logical_or(parts.poles, parts.power)
    return jnp.where(parts.sides, distances.sum(), jnp.where(flexible, nearest, 0.0)) / 2
