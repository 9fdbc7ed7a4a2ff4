"""The one fit of a GP: to values, noisy values, intervals, signs and derivatives.

A warp of the response is a GP plus independent noise. The hyperparameters and the warp maximise
the evidence under a weak prior, by BFGS. At the fixed point of expectation propagation the evidence
has the gradient that it has with the sites held, so the sweeps need not be differentiated.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from bqfpf.core.arrays import AnyArray, Flag, Integer, Scalar, Values
from bqfpf.core.compiling import compiled
from bqfpf.core.quasi_newton import minimise
from bqfpf.gp.data import Data
from bqfpf.gp.evidence import LOG_LENGTHS, by_correlation, common_length, log_prior
from bqfpf.gp.posterior import GP, degrees_of_freedom
from bqfpf.gp.prior import Hyperparameters, data_correlation, kernel_variances
from bqfpf.gp.propagation import Intervals, Rows, Sites, Sweep, propagate
from bqfpf.gp.warps import OutputWarp, ResponseRange, WarpCoordinates, WarpParts, coordinate_limits

SETS_SCALE = 3  # rows with values, with fewer of which the function has no scale of its own
_SHORTEST = 0.2  # length scale where there may be noise, in spreads: what varies faster is that
_FIRST_SWEEPS, _LATER_SWEEPS = 20, 6  # the later ones start from the sites of a point nearby
_SETTLED = 0.01  # a gain in log evidence: that of a move by a seventh of a standard error


class Training(NamedTuple):
    """What is fitted, with an entry for each row. Derivatives come before values.

    The parts that are None leave their steps out of the compiled program.
    """

    data: Data  # its responses are not used
    low: AnyArray  # of the run's response. An open end has the number of the other end
    high: AnyArray
    known_noise: AnyArray  # standard deviations, in the units of g
    seen: ResponseRange
    varies: AnyArray  # one for each coordinate that does, and otherwise zero
    length_offsets: AnyArray  # by which the prior expects each coordinate's log length to differ
    intervals: Intervals | None = None
    derivatives: AnyArray | None = None
    # Row × output: standardised values that share the kernel. Their mean evidence is maximised.
    outputs: AnyArray | None = None


class Form(NamedTuple):
    """The discrete choices of a model. They are data, so that all models share one program."""

    kernel: Integer = 0
    noisy: Flag = False
    rotated: Flag = False  # whether the kernel has directions of its own besides the inputs
    warp: WarpParts | None = None
    ridge: Flag = False  # whether those directions are given, and the search only mixes them


class Coordinates(NamedTuple):
    """What the search moves."""

    log_lengths: Values
    log_slope_variance: Values = 0.0
    # The variance of the noise of values and of derivatives, against the kernel's.
    log_nuggets: Values = np.full(2, -5.0)
    directions: Values | None = None
    mixing: Values | None = None
    warp: WarpCoordinates | None = None


class Fitted(NamedTuple):
    gp: GP
    warp: OutputWarp | None
    coordinates: Coordinates
    sites: Sites
    # The log density of the responses, given any derivatives, with the hyperparameters' prior.
    evidence: Array
    joint_evidence: Array  # of the derivatives too, which is what is maximised
    nugget: Array  # the variance of a value's noise, against the kernel's
    left_out_means: Array  # of each row from the others, standardised
    left_out_stds: Array
    means: Array  # of each row from all
    log_jacobians: Array  # of each row's standardised warp; zero for an interval


_Warm = tuple[Sites, Integer]  # from which EP starts, and its most sweeps


class _Warped(NamedTuple):
    """The observations once warped and standardised."""

    anchors: Array
    half_widths: Array
    known_variances: Array
    log_jacobians: Array
    shift: Array
    scale: Array


def _located(training: Training) -> Array:
    """Flags the rows that are values or bounded intervals."""
    located = jnp.asarray(training.data.of_values) > 0
    if (intervals := training.intervals) is None:
        return located
    return located & ~intervals.open_low & ~intervals.open_high


def _has_scale(training: Training) -> Array:
    if training.intervals is None:
        return jnp.array(True)
    derivatives = (training.data.mask - training.data.of_values).sum()
    return _located(training).sum() + derivatives >= SETS_SCALE


def _warped(training: Training, form: Form, warp: OutputWarp | None) -> _Warped:
    data, located = training.data, _located(training)
    low, high, slopes = jnp.asarray(training.low), training.high, jnp.ones(len(located))
    if warp is not None:
        ends = jnp.stack([low, high])
        (low, high), (slopes, _) = jax.jvp(warp.__call__, (ends,), (jnp.ones_like(ends),))
    anchors, count = (low + high) / 2, located.sum()
    shift = located @ anchors / jnp.maximum(count, 1)
    variance = located @ (anchors - shift) ** 2 / jnp.maximum(count, 1)
    least = (1e-13 * shift) ** 2 + jnp.where(located, training.known_noise, jnp.inf).min() ** 2
    scale = jnp.sqrt(
        variance + jnp.where(count < SETS_SCALE, training.seen.spread**2, least + 1e-200)
    )
    anchors -= shift
    if training.derivatives is not None:
        anchors = jnp.where(data.of_values > 0, anchors, slopes * training.derivatives)
    is_exact = data.mask > 0
    if training.intervals is not None:
        is_exact &= ~training.intervals.censored
    logs = jnp.log(jnp.maximum(slopes, 1e-300) / scale)
    if form.warp is not None:
        # A pole, a cusp or a gap's edge on top of one run would make the likelihood infinite.
        valued = located & is_exact
        third = jax.lax.top_k(jnp.where(valued, stop_gradient(logs), -jnp.inf), 3)[1][2]
        is_singular = (form.warp.extra_parameters > 0) & (valued.sum() >= 3)
        logs = jnp.where(is_singular, jnp.minimum(logs, logs[third]), logs)
    return _Warped(
        anchors / scale,
        (high - low) / 2 / scale,
        (training.known_noise * slopes / scale) ** 2,
        jnp.where(is_exact, logs, 0.0),
        shift,
        scale,
    )


def _log_prior(training: Training, form: Form, at: Coordinates) -> Array:
    """Signs cannot tell a flat function from a steep one, so it is taken to have a smooth trend.

    Values can show that it is smoother still. Those on one side of zero cannot show that it is
    flat, since they lie near the limit state by choice.
    """
    bend = jnp.where(form.warp.bend, at.warp.bend, 0.0) if form.warp and at.warp else 0.0
    log_lengths = jnp.asarray(at.log_lengths)
    own = Hyperparameters(form.kernel, log_lengths, 0.0, at.log_slope_variance, bend)
    of_values = log_prior(own, training.varies)
    if (intervals := training.intervals) is None:
        return of_values
    common = common_length(log_lengths, training.varies)
    scores = jnp.stack([common / 0.7, (at.log_slope_variance - 2) / 2])
    signs = intervals.censored & ~_located(training) & (training.low == 0)
    with_values = jnp.minimum(scores, 0) * jnp.minimum(
        2 * signs.sum() / training.data.mask.sum(), 1
    )
    return of_values - jnp.sum(jnp.where(_has_scale(training), with_values, scores) ** 2) / 2


class _Prior(NamedTuple):
    """What some coordinates stand for."""

    hyperparameters: Hyperparameters
    warp: OutputWarp | None
    warped: _Warped
    nugget: Array


def _rows(training: Training, form: Form, at: Coordinates) -> tuple[tuple[Rows, Array], _Prior]:
    """The rows, and the terms of the evidence that lie outside the GP."""
    data, directions = training.data, None
    warp = at.warp.warp(form.warp, training.seen) if form.warp and at.warp else None
    warped = _warped(training, form, warp)
    if at.directions is not None and at.mixing is not None:
        directions = jnp.where(form.rotated, jnp.dot(at.directions, at.mixing), 0.0)
    hyperparameters = Hyperparameters(
        form.kernel,
        at.log_lengths + training.length_offsets,
        0.0,
        at.log_slope_variance,
        0.0 if warp is None else warp.bend * warped.scale,
        directions,
    )
    nuggets = jnp.where(form.noisy, jnp.exp(at.log_nuggets), 0.0)
    of_rows = jnp.where(data.of_values > 0, nuggets[0], nuggets[1])
    of_rows *= kernel_variances(data, hyperparameters)
    matrix = data_correlation(data, hyperparameters)
    rows = Rows(matrix, of_rows, warped.known_variances, warped.anchors, warped.half_widths)
    outside = warped.log_jacobians.sum() + _log_prior(training, form, at)
    return (rows, outside), _Prior(hyperparameters, warp, warped, nuggets[0])


def _by_rows(swept: Sweep) -> Rows:
    """The evidence's derivative by each part of the rows."""
    gp = swept.gp
    by_matrix = by_correlation(gp)
    by_noise = jnp.diag(by_matrix) * gp.data.mask
    by_anchors = -gp.weights * gp.data.mask / gp.variance
    return Rows(by_matrix, by_noise, by_noise / gp.variance, by_anchors, swept.by_half_width)


def _over_outputs(gp: GP, outputs: AnyArray) -> tuple[Array, Array]:
    """What the mean evidence of these has over the GP's own, and its derivative by the matrix.

    Each has the variance that suits it best.
    """
    white, count = gp.whiten @ outputs, degrees_of_freedom(gp.data)
    variances = (white**2).sum(axis=0) / count + 1e-18
    weights = gp.whiten.T @ white
    by_matrix = ((weights / variances) @ weights.T / len(variances) - gp.precision()) / 2
    return count / 2 * (jnp.log(gp.variance) - jnp.log(variances).mean()), by_matrix


def _of_derivatives(gp: GP, log_jacobians: Array) -> Array:
    """Their own log density. They come first, so the Cholesky factor holds it."""
    squares = (gp.whiten @ gp.data.y) ** 2 / gp.variance + jnp.log(2 * jnp.pi * gp.variance)
    densities = jnp.log(jnp.diag(gp.whiten)) - squares / 2 + log_jacobians
    return (gp.data.mask - gp.data.of_values) @ densities


def _search_box(training: Training, form: Form, like: Coordinates) -> tuple[Array, Array, Array]:
    """The flat limits of the coordinates, and the unit in which each is searched."""
    shortest = np.log(_SHORTEST) if training.data.trend == "proper" else LOG_LENGTHS[0]
    warp_low, warp_high = coordinate_limits(training.seen)
    low = Coordinates(shortest, -12.0, -25.0, -20.0, -5.0, warp_low)
    high = Coordinates(LOG_LENGTHS[1], 14.0, 8.0, 20.0, 5.0, warp_high)
    warp_units = WarpCoordinates(0.2, 2.0, 0.4, 0.4, 3.0, 2.0, 1.0)
    units = Coordinates(1.0, 1.5, 2.0, 0.1, 0.1, warp_units)

    def flat(values: Coordinates) -> Array:
        used = (None if own is None else value for value, own in zip(values, like, strict=True))
        whole = jax.tree.map(lambda v, x: v + jnp.zeros_like(x), Coordinates._make(used), like)
        return ravel_pytree(whole)[0]

    return flat(low), flat(high), flat(units)


def _moving(form: Form, at: Coordinates) -> Coordinates:
    """A ridge's directions are held, and only their mixing moves. Otherwise it is the reverse."""
    if at.directions is None or at.mixing is None:
        return at
    return at._replace(
        directions=jnp.where(form.ridge, stop_gradient(at.directions), at.directions),
        mixing=jnp.where(form.ridge, at.mixing, stop_gradient(at.mixing)),
    )


@compiled
def fit_gp(
    training: Training,
    form: Form,
    start: Coordinates,
    start_range: ResponseRange,
    sites: Sites,
    evaluations: Integer,
    reach: Scalar,
) -> Fitted:
    """The best model within so many evaluations from `start`, which suited `start_range`.

    `reach` bounds the first step.
    """
    if start.warp is not None:
        start = start._replace(warp=start.warp.moved(start_range, training.seen))
    point, unravel = ravel_pytree(start)
    low, high, units = _search_box(training, form, start)
    has_scale = _has_scale(training)

    def rows_at(point: Array) -> tuple[tuple[Rows, Array], _Prior]:
        return _rows(training, form, _moving(form, unravel(point * units)))

    def evaluate(point: Array, warm: _Warm) -> tuple[Array, Array, _Warm, Fitted]:
        differentiated, pull_back, prior = jax.vjp(rows_at, point, has_aux=True)
        rows, outside = differentiated
        warped = prior.warped
        swept = propagate(
            replace(training.data, y_shift=warped.shift, y_scale=warped.scale),
            prior.hyperparameters,
            rows,
            training.intervals,
            has_scale,
            *warm,
        )
        by_rows = _by_rows(swept)
        if training.outputs is not None:
            gain, by_matrix = _over_outputs(swept.gp, training.outputs)
            by_noise = jnp.diag(by_matrix) * training.data.mask
            by_rows, outside = by_rows._replace(matrix=by_matrix, nuggets=by_noise), outside + gain
        (gradient,) = pull_back((by_rows, jnp.ones(())))
        evidence = of_values = swept.evidence + outside
        if training.derivatives is not None:
            of_values -= _of_derivatives(swept.gp, warped.log_jacobians)
        fitted = Fitted(
            swept.gp,
            prior.warp,
            unravel(point * units),
            swept.sites,
            of_values,
            evidence,
            prior.nugget,
            swept.left_out_means,
            swept.left_out_stds,
            swept.means,
            warped.log_jacobians,
        )
        return -evidence, -gradient, (swept.sites, np.int64(_LATER_SWEEPS)), fitted

    limits = low / units, high / units
    warm: _Warm = sites, np.int64(_FIRST_SWEEPS)
    return minimise(evaluate, point / units, warm, limits, evaluations, reach, _SETTLED)[1]
