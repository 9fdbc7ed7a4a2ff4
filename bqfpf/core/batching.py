"""Fixed shapes and bounded memory for work over many rows."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.arrays import AnyArray, Tree
from bqfpf.core.devices import sharded


def padded_size(rows: int, least: int) -> int:
    """The next of least × (1, 2, 3, 4, 6, 8, 12, ...): few sizes mean few compilations."""
    size = least
    while size < rows:
        if size > least and 3 * size // 2 >= rows:
            return 3 * size // 2
        size *= 2
    return size


def pad(rows: ArrayLike, size: int, fill: float | None = None) -> np.ndarray:
    """Lengthen to `size` rows with `fill`, or with copies of the last row, which stay valid."""
    rows = np.asarray(rows)
    if len(rows) == size:
        return rows
    padded = np.empty((size, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    padded[len(rows) :] = rows[-1] if fill is None else fill
    return padded


def in_chunks(
    function: Callable[..., Tree], *arrays: AnyArray, chunk: int = 8192, one_size: bool = False
) -> Tree:
    """Apply a compiled function of rows to equal chunks, and join the results on the host.

    Unless it is held to `one_size`, a few rows take a smaller chunk.
    """
    arrays = tuple(np.asarray(array) for array in arrays)
    rows = len(arrays[0])
    if rows <= 2048 and not one_size:
        chunk = min(chunk, 16 if rows <= 16 else 1024)
    parts = [
        function(*(sharded(pad(array[start : start + chunk], chunk)) for array in arrays))
        for start in range(0, rows, chunk)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate([*map(np.asarray, leaves)])[:rows], *parts)
