"""The types of arrays, and formulas that serve them on the device and on the host alike.

An array that is always JAX's is a `Float[Array, "rows inputs"]`, and one that is always NumPy's a
`Float[np.ndarray, "rows inputs"]`. The names below are for what may be either.
"""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

AnyArray: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = float | Float[AnyArray, ""]
Integer: TypeAlias = int | np.integer | Int[AnyArray, ""]
Flag: TypeAlias = bool | np.bool_ | Bool[AnyArray, ""]
Values: TypeAlias = float | Float[AnyArray, "..."]  # an array, or one number for all its entries
# For a function that answers with the kind of array that it was given.
SameArray = TypeVar("SameArray", bound=AnyArray)
# For a container whose parts are all of one kind: JAX's while it is traced, and then the host's.
ArrayKind = TypeVar("ArrayKind", bound=AnyArray)
Value = TypeVar("Value", bound=Values)

Tree = TypeVar("Tree")


def namespace_of(*values: object) -> ModuleType:
    """jax.numpy if any value is JAX's. Else NumPy, where no shape needs a program of its own."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays for leaves. For many small ones, `jax.device_get` takes far longer."""
    return jax.tree.map(np.asarray, tree)
