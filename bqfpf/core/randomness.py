"""Random numbers on the device."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray, Integer, Scalar
from bqfpf.core.compiling import compiled_quickly, compiled_with
from bqfpf.core.errors import InputError

_FEW_NUMBERS = 8192
_GENERATOR = "threefry2x32"


def key_of(words: AnyArray) -> Array:
    """Make a key of two 32-bit words, whatever generator the user has made JAX's default."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_GENERATOR)


def seeded(seed: Integer) -> Array:
    """Make the key of a seed, so that it gives the same numbers under any default generator."""
    return jax.random.key(seed, impl=_GENERATOR)


def words_of(key: AnyArray) -> Array:
    """Give the two words that stand for a key of any generator."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(key: int | Array) -> Array:
    """Make the library's key of a user's seed, or of a key of any generator."""
    if isinstance(key, numbers.Integral) and abs(int(key)) < 2**63:
        return seeded(int(key))
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key_of(words_of(key))
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return key_of(key)
        if key.dtype == jnp.uint32 and key.shape == jax.random.PRNGKey(0).shape:  # the user's kind
            return key_of(words_of(key))
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return seeded(key)
    raise InputError(f"key must be a 64-bit whole number or one JAX key, not {key!r}.")


def stream(key: Array, index: Integer) -> Array:
    """One of a key's independent streams, as a key for `jax.random`.

    It is of the four-word Threefry generator, whatever the key's own: on a CPU that runs in a
    third of the time of JAX's default, and its key has room for the index, with no hashing.
    """
    words, index = words_of(key), jnp.asarray(index).astype(jnp.uint32)
    return jax.random.wrap_key_data(jnp.stack([*words, index, 0 * index]), impl="threefry4x32")


@compiled_quickly
def folded(key: Array, index: Integer) -> Array:
    """Another key of the same kind, one for each index."""
    return jax.random.fold_in(key, index)


def _are_few(key: Array, index: Integer, shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= _FEW_NUMBERS


@compiled_with(2, is_brief=_are_few)
def normals(key: Array, index: Integer, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers from a stream."""
    return jax.random.normal(stream(key, index), shape)


@compiled_with(2, is_brief=_are_few)
def coarse_normals(key: Array, index: Integer, shape: tuple[int, ...]) -> Array:
    """The same in single precision, which takes half the time.

    They end at 5.4, which one in 14 million would pass. So they are for steps and for scatter
    about a centre, and not for a sample that must reach a far tail by itself.
    """
    return jax.random.normal(stream(key, index), shape, jnp.float32).astype(float)


def uniforms(key: Array, index: Integer, shape: tuple[int, ...] = ()) -> Array:
    """Numbers in [0, 1) from a stream."""
    return jax.random.uniform(stream(key, index), shape)


def resampled(weights: Array, count: int, offset: Scalar) -> Array:
    """Systematic resampling, from one uniform `offset`: indices in proportion to the weights."""
    totals = jnp.cumsum(weights)
    places = (jnp.arange(count) + offset) / count * totals[-1]
    last = len(weights) - 1 - (weights > 0)[::-1].argmax()  # round-off must not pass it
    return jnp.minimum(jnp.searchsorted(totals, places, side="right"), last)


def evenly_chosen(flags: Array, count: int, offset: Array) -> Array:
    """The same for equal weights on the flagged rows. Among few, a sort is far less to compile."""
    size = len(flags)
    if size > _FEW_NUMBERS:
        return resampled(flags.astype(float), count, offset)
    flagged_first = jax.lax.sort(jnp.arange(size) + size * ~flags, is_stable=False) % size
    places = ((jnp.arange(count) + offset) / count * flags.sum()).astype(int)
    return flagged_first[jnp.clip(places, 0, jnp.maximum(flags.sum() - 1, 0))]
