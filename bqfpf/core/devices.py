"""Rows shared out over all of JAX's devices."""

from functools import cache

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bqfpf.core.arrays import AnyArray

_LEAST_ROWS = 32  # for each device, or moving them costs more than it saves


@cache
def _sharding(devices: int, axis: int) -> NamedSharding:
    mesh = Mesh(np.array(jax.local_devices()[:devices]), ("rows",))
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, "rows"))


def sharded(array: AnyArray, axis: int = 0) -> AnyArray:
    """Split along an axis, over as many devices as divide it."""
    rows = array.shape[axis]
    most = min(jax.local_device_count(), rows // _LEAST_ROWS)
    devices = next((count for count in range(most, 1, -1) if rows % count == 0), 1)
    return array if devices == 1 else jax.device_put(array, _sharding(devices, axis))


def shared_out(rows: Array) -> Array:
    """Within a compiled program, where the devices need not divide the rows."""
    devices = jax.local_device_count()
    if devices == 1 or len(rows) < _LEAST_ROWS * devices:
        return rows
    return jax.lax.with_sharding_constraint(rows, _sharding(devices, 0))
