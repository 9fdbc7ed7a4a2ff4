"""The few directions along which g varies, from its gradients: its active subspace.

They are the leading eigenvectors of the gradients' second moment (Constantine, 2015), with lengths
measured by the spread of the inputs, correlation included. All of it is done on the Gram matrix of
the gradients, so the cost is linear in the number of inputs.

What a gradient has outside them bounds the variance that the other directions add to g, by the
Poincaré inequality. Directions fit the gradients that they came from too well, so that remainder
is measured on gradients that were held out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled_quickly

MOST_DIRECTIONS = 24  # with no more inputs than this, none is left out for want of room
MOST_GRADIENTS = 96  # so that with one row for each axis they fill a compiled size
_FOLDS = 8
_NEGLIGIBLE = 1e-8  # of the squared slope: such a direction moves the limit state by 1e-4 spreads
_AS_GOOD = 1.2  # times the least remainder: directions that gain less are mostly noise
_MOST_LEVERAGE = 0.9
_LONGEST = 3.0  # times the median gradient, so that one run by a pole does not set them all


class Subspace(NamedTuple):
    """g is a function of z = x @ projection, up to a remainder."""

    projection: np.ndarray  # input × direction; each z has unit variance
    duals: np.ndarray  # input × direction: the move in x that changes one z alone, by one
    slopes: np.ndarray  # run × direction: the derivatives by z, with zeros where there are none
    variation: np.ndarray  # the variance of each derivative, which a linear g leaves at zero
    remainder: float  # the mean square of what a new gradient has outside the subspace
    own_pull: np.ndarray  # run × direction: what a run's own gradient has added to its z


def _eigen(gram: Array) -> tuple[Array, Array]:
    """Falling eigenvalues, and the combinations of the gradients that are unit directions."""
    values, vectors = (part[..., ::-1] for part in jnp.linalg.eigh(gram))
    kept = values > 1e-13 * values[0]
    return values * kept, vectors * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1.0)), 0)


_leading = compiled_quickly(_eigen)


@compiled_quickly
def _held_out_remainders(gram: Array, weights: Array) -> Array:
    """For each number of directions, from one up, by cross-validation."""

    def of_fold(fold: Array) -> Array:
        held = jnp.arange(len(gram)) % _FOLDS == fold
        combinations = _eigen(gram * ~held * ~held[:, None])[1][:, :MOST_DIRECTIONS]
        explained = ((gram * ~held) @ combinations) ** 2 @ np.tri(MOST_DIRECTIONS).T
        return (weights * held) @ jnp.maximum(jnp.diag(gram)[:, None] - explained, 0.0)

    return jax.lax.map(of_fold, jnp.arange(_FOLDS)).sum(axis=0) / weights.sum()


def _gram(images: np.ndarray) -> np.ndarray:
    padded = pad(images, padded_size(len(images), 32), 0.0)
    return padded @ padded.T


def active_subspace(
    x: np.ndarray,
    gradients: np.ndarray,
    typical: np.ndarray,
    weights: np.ndarray,
    along_axes: bool = False,
) -> Subspace:
    """From the gradients at x, of inputs of which `typical` is a sample. Both are centred.

    `weights` says how much each run counts for the remainder. Among few inputs the directions may
    be kept `along_axes`.
    """
    inputs, root = gradients.shape[1], typical.T / np.sqrt(len(typical))
    images = gradients @ root  # their inner products are those under the inputs' covariance
    lengths = np.linalg.norm(images, axis=1)
    used = np.unique(np.linspace(0, len(images) - 1, MOST_GRADIENTS).round().astype(int))
    longest = _LONGEST * np.median(lengths[lengths > 0])
    shrunk = gradients[used] * (longest / np.maximum(lengths[used, None], longest))
    gram = _gram(shrunk @ root)
    remainders = np.asarray(_held_out_remainders(gram, pad(weights[used] + 1e-9, len(gram), 0.0)))
    floor = _NEGLIGIBLE * np.trace(gram) / len(used)
    unseen = np.zeros((0, inputs))
    if inputs <= MOST_DIRECTIONS:
        # Every direction is kept, and those that no gradient has shown share the remainder.
        unseen, remainder = np.eye(inputs) * np.sqrt(remainders[-1] * len(used) / inputs), 0.0
        spanning = np.vstack([shrunk, unseen])
        values, combinations = map(np.asarray, _leading(_gram(spanning @ root)))
        count = int((values > floor * len(used)).sum())
    else:
        spanning, (values, combinations) = shrunk, map(np.asarray, _leading(gram))
        # Any direction at all takes its even share off the remainder, and one must do better.
        charged = remainders / (1 - np.arange(1, MOST_DIRECTIONS + 1) / inputs) ** 2
        count = 1 + int(((charged <= _AS_GOOD * charged.min()) | (remainders < floor)).argmax())
        remainder = float(remainders[count - 1]) * (remainders[count - 1] > floor)

    if along_axes:
        projection, duals = np.eye(inputs), np.eye(inputs)
    else:
        projection = spanning.T @ combinations[: len(spanning), :count]
        duals = root @ (root.T @ projection)
    deviations = np.vstack([shrunk - shrunk.mean(axis=0), unseen]) @ duals
    scatter = deviations.T @ deviations / len(used)
    own_pull = np.zeros((len(x), len(scatter)))
    if along_axes:
        return Subspace(projection, duals, gradients, np.diag(scatter), remainder, own_pull)
    if remainder:
        # Where g curves, a gradient points away from the centre, and so turns the directions
        # towards its own run. Left in, that would shift all the runs against new points.
        shares = combinations[: len(used), :count]
        leverages = np.minimum(shares**2 @ values[:count], _MOST_LEVERAGE)
        outside = shrunk - shrunk @ duals @ projection.T
        own_pull[used] = shares * ((outside * x[used]).sum(axis=1) / (1 - leverages))[:, None]
    # The mean gradient is a linear trend, so the axes are turned to where the gradient varies.
    variation, turn = (part[..., ::-1] for part in np.linalg.eigh(scatter))
    variation = np.maximum(variation, 0.0) + remainder / len(used)
    turned = projection @ turn, duals @ turn, gradients @ duals @ turn
    return Subspace(*turned, variation, remainder, own_pull @ turn)
