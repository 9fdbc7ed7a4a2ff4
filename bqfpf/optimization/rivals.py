"""The highest failure probability over the intervals, by a search that is a pure function.

1. The likeliest failures, over the inputs and θ together, show where each mode is worst to first
   order. The best few of those θ join the rivals that the last call left.
2. From each, projected Adam climbs the sampled probability itself, with common random numbers.
3. The highest is estimated again from fresh samples, since the highest of several noisy estimates
   is biased. At a maximum θ can be held for the derivative (Danskin's theorem).
"""

from dataclasses import dataclass, field, replace
from functools import partial
from inspect import unwrap
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float

from bqfpf.core.arrays import AnyArray, Integer, Scalar
from bqfpf.core.closures import with_closure_as_leaves
from bqfpf.core.descent import descend
from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import Calls
from bqfpf.core.precision import tiny
from bqfpf.core.randomness import folded, normals, uniforms
from bqfpf.estimators.direct import direct_estimate
from bqfpf.estimators.estimate import Estimate
from bqfpf.estimators.level_index import Requirement, likeliest_failures
from bqfpf.inputs.box import Box
from bqfpf.sampling.sampler import Sampler
from bqfpf.simulators.system import System

_RIVALS = 5  # that are kept, and as many are proposed
_RAYS = 32  # starts of the search for the likeliest failures
_PILOT = 128  # samples that show the scale of each mode
_SAME_PLACE = 0.1  # of each width
_STEPS, _RATES = 10, (0.35, 0.02)  # of a climb: they add up to more than a width
_NEGLIGIBLE = 0.01  # a gain in log Pf
_FIRST_INDEX, _GREATEST_INDEX = 3.0, 8.0  # the reliability index, before any is known, and at most
_DRAWS = 256  # of the rivals' errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WorstCase(Estimate):
    """An upper bound with its standard error, and the parameters `at` which it lies. A pytree."""

    at: dict[str, Array] = field(default_factory=dict)


class Rivals(NamedTuple):
    """What one search leaves to the next."""

    places: Float[AnyArray, "rivals parameters"]  # in the unit cube, the worst first
    beta: Scalar  # the reliability index of the worst
    rounds: Integer  # of the next search

    @classmethod
    def none(cls, box: Box) -> "Rivals":
        """The centre alone. The first round finds the index at which the second then searches."""
        places = np.tile(box.free / 2, (_RIVALS, 1))
        return cls(places, np.float64(_FIRST_INDEX), np.int64(2))


def worst_estimate(
    system: System, sampler: Sampler, rivals: Rivals, key: Array
) -> tuple[WorstCase, Rivals, Calls]:
    """With the calls of the last estimate alone. It is NaN if any that the search made was."""
    box, losses = system.box, jnp.full(_RIVALS, jnp.inf).at[0].set(0.0)

    def one_round(count: Array, last: tuple[Rivals, Array]) -> tuple[Rivals, Array]:
        rivals, losses = _searched(system, sampler, last[0], folded(folded(key, 1), count))
        return rivals, jnp.where(jnp.isneginf(last[1]), last[1], losses)

    if box.free.any():
        # What the problem closes over must not carry a derivative into the search's loops.
        search = partial(jax.lax.fori_loop, 0, rivals.rounds, one_round, (rivals, losses))
        rivals, losses = jax.lax.stop_gradient(with_closure_as_leaves(search))()
    theta = box.at(jnp.asarray(rivals.places[0]))
    found, calls = direct_estimate(system, sampler, None, theta, key)
    error = jax.lax.stop_gradient(found)
    std = jnp.hypot(error.std, error.value * _regret(losses, error.cov, folded(key, 2)))
    factor = jnp.where(jnp.isneginf(losses[0]), jnp.nan, 1.0)
    at = dict(zip(box.names, theta, strict=True))
    worst = WorstCase(
        factor * found.value, factor * std, "probability", found._degrees_of_freedom, at
    )
    return worst, rivals, calls


def _regret(losses: Array, cov: Scalar, key: Array) -> Array:
    """The root mean square by which another rival's log Pf may lie above that of the first.

    They were ranked by estimates with about this coefficient of variation.
    """
    logs = jnp.minimum(cov, 1.0) * normals(key, 0, (_DRAWS, len(losses))) - losses
    return jnp.sqrt(jnp.mean((logs.max(axis=1) - logs[:, 0]) ** 2))


def _searched(system: System, sampler: Sampler, rivals: Rivals, key: Array) -> tuple[Rivals, Array]:
    """New rivals, and -log Pf of each: infinite for a repeat, and -inf where it was NaN."""
    box, size = system.box, system.box.size
    limits = jnp.zeros(size), jnp.asarray(box.free, float)
    proposed, is_flat = _proposed(system, rivals.beta, limits, folded(key, 0))
    starts = jnp.vstack([rivals.places, proposed])

    def loss(unit: Array) -> Array:
        found = direct_estimate(system, sampler, None, box.at(unit), key)[0].value
        return jnp.where(jnp.isnan(found), -jnp.inf, -jnp.log(jnp.maximum(found, tiny())))

    def climb(tried: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        # After the starts, a parameter that no slope leads along is tried at both its ends.
        places, losses = tried
        parameter, end = jnp.divmod(row - len(starts), 2)
        at_an_end = places[losses.argmin()].at[parameter].set(end.astype(float))
        start = jnp.where(row < len(starts), places[row], at_an_end)
        is_new = ~(_are_near(places, start) & (losses < jnp.inf)).any()
        steps = jnp.where(is_new & ((row < len(starts)) | is_flat[parameter]), _STEPS, 0)
        place, least = descend(loss, start, limits, steps, _RATES, _NEGLIGIBLE)
        return (places.at[row].set(place), losses.at[row].set(least)), None

    places = jnp.pad(starts, ((0, 2 * size), (0, 0)))
    untried = places, jnp.full(len(places), jnp.inf)
    places, losses = _best_apart(*jax.lax.scan(climb, untried, jnp.arange(len(places)))[0])
    beta = jnp.minimum(-ndtri(jnp.exp(-losses[0]).clip(max=0.5)), _GREATEST_INDEX)
    return Rivals(places, beta, jnp.ones((), int)), losses


def _proposed(
    system: System, beta: Scalar, limits: tuple[Array, Array], key: Array
) -> tuple[Float[Array, "rivals parameters"], Bool[Array, " parameters"]]:
    """The worst θ to first order, and the parameters in which g has shown no slope."""
    dimension, names = system.inputs.dimension, system.model.mode_names
    requirement = Requirement(
        system, None, system.rule(names), np.ones(len(names)), cast(float, beta)
    )
    u = normals(key, 0, (_PILOT, dimension))
    # A third of the coordinates start on the faces, where most worst cases lie.
    units = (1.5 * uniforms(key, 1, (_PILOT, system.box.size)) - 0.25).clip(*limits)

    def modes(u: Array, unit: Array) -> Array:
        return requirement.each(u, unit)[0]

    spreads = jnp.nanstd(jax.vmap(modes, (0, None))(u, limits[1] / 2), axis=0)
    scaled = replace(requirement, scales=jnp.where(spreads > 0, spreads, 1.0))
    try:
        slopes = jax.vmap(jax.grad(scaled.margin, (0, 1), has_aux=True))(u, units)[0][1]
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            "bq.worst_case needs a g that JAX can differentiate in reverse. Write its loops with "
            "lax.scan, or use bq.failure_probability or bq.optimize."
        ) from error
    rays = jnp.vstack([u[: _RAYS // 2], -u[: _RAYS // 2]])
    # Not compiled by itself: that global cache would keep the tracers that the problem holds.
    _, places, margins = unwrap(likeliest_failures)(scaled, rays, units[:_RAYS], limits)
    return _best_apart(places, margins)[0], ~(abs(slopes) > 0).any(axis=0) & system.box.free


def _are_near(places: Array, place: Array) -> Array:
    return jnp.abs(places - place).max(axis=1) < _SAME_PLACE


def _best_apart(places: Array, losses: Array) -> tuple[Array, Array]:
    """Those of least loss, without their neighbours. The best stands in for any that lack."""

    def next_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        place = places[jnp.where(left.min() < jnp.inf, left.argmin(), losses.argmin())]
        return jnp.where(_are_near(places, place), jnp.inf, left), (place, left.min())

    return jax.lax.scan(next_best, losses, length=_RIVALS)[1]
