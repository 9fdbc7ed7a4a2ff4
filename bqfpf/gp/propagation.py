"""Expectation propagation (Minka, 2001): a GP's posterior where some rows are only intervals.

Each interval is stood in for by a Gaussian pseudo-observation, its site, so that the posterior is
that of ordinary kriging. The kernel's variance is found by a fixed point along with the sites.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import AnyArray, Integer, Scalar
from bqfpf.gp.data import Data
from bqfpf.gp.posterior import GP, condition, degrees_of_freedom
from bqfpf.gp.prior import Hyperparameters
from bqfpf.gp.truncated import truncated_normal

NO_SITE = 1e-6  # the precision of a site that says nothing
_DAMPING = 0.6  # all sites move at once, and undamped they would overshoot together
_OPEN = 1e4  # standard deviations, for an interval's open end
_LEAST_GAIN = 1e-10  # the share of its cavity's variance that the weakest site removes
_CONVERGED = 0.02  # log evidence that further sweeps could gain
_VARIANCE_STEP = 5.0  # the most that the variance moves in one sweep, as a factor


class Intervals(NamedTuple):
    """Flags for each row. A row that is not censored is a value."""

    censored: AnyArray
    open_low: AnyArray
    open_high: AnyArray


class Sites(NamedTuple):
    precision: AnyArray
    shift: AnyArray  # the precision times the site's distance from its interval's anchor
    variance: Scalar  # of the kernel


class Rows(NamedTuple):
    """What the evidence depends on smoothly, in standardised units."""

    matrix: Array  # the prior correlation
    nuggets: Array  # noise, against the kernel's variance
    known_variances: Array
    anchors: Array  # each value, middle of an interval, or only end
    half_widths: Array


class Sweep(NamedTuple):
    gp: GP
    evidence: Array
    sites: Sites  # for the next sweep
    unconverged: Array  # about what further sweeps would gain
    left_out_means: Array  # of each row from the others, which for an interval is its cavity
    left_out_stds: Array
    means: Array  # of each row, given its own interval too
    by_half_width: Array  # the evidence's derivative


def propagate(
    data: Data,
    hyperparameters: Hyperparameters,
    rows: Rows,
    intervals: Intervals | None,
    has_scale: Array,
    sites: Sites,
    most: Integer,
) -> Sweep:
    """Sweep from these sites until they have converged, or `most` times.

    Signs alone leave the function's scale free, so unless it `has_scale` the variance is one.
    """

    @jax.jit  # so that finding its shapes does not trace it again
    def sweep(sites: Sites) -> Sweep:
        return _sweep(data, hyperparameters, rows, intervals, has_scale, sites)

    def goes_on(state: tuple[Array, Sweep]) -> Array:
        count, last = state
        return (count == 0) | ((count < most) & (last.unconverged > _CONVERGED))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, sites))
    start = jnp.array(0), nothing._replace(sites=sites)
    return jax.lax.while_loop(goes_on, lambda s: (s[0] + 1, sweep(s[1].sites)), start)[1]


def _sweep(
    data: Data,
    hyperparameters: Hyperparameters,
    rows: Rows,
    intervals: Intervals | None,
    has_scale: Array,
    sites: Sites,
) -> Sweep:
    censored = False if intervals is None else intervals.censored
    site_variances = jnp.where(censored, 1 / sites.precision, 0.0)
    offsets = sites.shift * site_variances
    fixed = (site_variances + rows.known_variances) * data.mask / sites.variance
    data = replace(data, y=(rows.anchors + offsets) * data.mask, noise=fixed + rows.nuggets)
    gp = condition(data, hyperparameters._replace(log_variance=0.0), rows.matrix)
    precisions, misfit = gp.left_out_precisions(), data.y @ gp.weights

    # MacKay's fixed point for the variance. With no fixed noise it is the optimum at once.
    dof = degrees_of_freedom(data)
    effective_dof = jnp.maximum(dof - fixed @ precisions, 1e-3)
    best = jnp.maximum(misfit - fixed @ gp.weights**2, 0.0) / effective_dof + 1e-18
    is_profiled = ~fixed.any()
    variance = jnp.where(is_profiled & has_scale, best, sites.variance)
    ratio = jnp.clip(best / variance, 1 / _VARIANCE_STEP, _VARIANCE_STEP)
    next_variance = jnp.where(has_scale, variance * ratio, 1.0)
    unconverged = effective_dof * jnp.log(next_variance / variance) ** 2 / 4
    evidence = gp.log_likelihood + (misfit - misfit / variance - dof * jnp.log(variance)) / 2
    gp = replace(
        gp,
        data=replace(data, noise=(fixed + rows.nuggets) * variance),
        hyperparameters=hyperparameters._replace(log_variance=jnp.log(variance)),
        variance=variance,
    )

    left_out = variance / jnp.maximum(precisions, 1e-300)
    cavity_variance = jnp.maximum(left_out - site_variances, 1e-13 * left_out)
    cavity, spread = offsets - gp.weights * left_out / variance, jnp.sqrt(cavity_variance)
    sites = sites._replace(variance=next_variance)
    found = Sweep(
        gp, evidence, sites, unconverged, rows.anchors + cavity, spread, rows.anchors, 0 * spread
    )
    if intervals is None:
        return found

    half = jnp.where(censored, rows.half_widths, spread)
    low, high = (-half - cavity) / spread, (half - cavity) / spread
    low = jnp.where(intervals.open_low, jnp.minimum(high, 0) - _OPEN, low)
    high = jnp.where(intervals.open_high, jnp.maximum(low, 0) + _OPEN, high)
    tilted = truncated_normal(low, high)
    normalisers = jnp.log(2 * jnp.pi * left_out) + (gp.weights / variance) ** 2 * left_out
    # Short of its fixed point EP may overstate the evidence, by about as much as its marginals
    # diverge from the tilted distributions.
    left = jnp.maximum(site_variances / left_out, 1e-14)
    apart = (tilted.mean - spread * gp.weights / variance) ** 2
    divergences = (tilted.variance + apart) / left - 1 - jnp.log(tilted.variance / left)
    divergence = jnp.where(censored, divergences, 0.0).sum() / 2
    evidence += jnp.where(censored, tilted.log_mass + normalisers / 2, 0.0).sum() - divergence

    gain = jnp.maximum(1 - tilted.variance, _LEAST_GAIN)
    precision = gain / tilted.variance / cavity_variance
    shift = precision * (cavity + spread * tilted.mean / gain)
    # A site that has lost its force goes at once, or it would hold the function where it was.
    rate = jnp.where(gain < 1e-3, 1.0, _DAMPING)
    is_bounded = censored & ~intervals.open_low & ~intervals.open_high
    return found._replace(
        evidence=evidence,
        sites=Sites(
            jnp.where(censored, (1 - rate) * sites.precision + rate * precision, NO_SITE),
            jnp.where(censored, (1 - rate) * sites.shift + rate * shift, 0.0),
            next_variance,
        ),
        unconverged=unconverged + divergence,
        means=found.left_out_means + spread * tilted.mean,
        by_half_width=jnp.where(is_bounded, tilted.widening / spread, 0.0),
    )
