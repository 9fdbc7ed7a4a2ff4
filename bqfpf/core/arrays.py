"""Formulas that serve arrays on the device and on the host alike."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A JAX or a NumPy array, and one of those or a float. mypy accepts no arithmetic on such unions,
# so to it these are open; they tell the reader that both kinds arrive.
Numbers: TypeAlias = Any
Number: TypeAlias = Any
Tree = TypeVar("Tree")


def namespace_of(*values: Number) -> ModuleType:
    """jax.numpy if any value is JAX's. Else NumPy, where no shape needs a program of its own."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays for leaves. For many small ones, `jax.device_get` takes far longer."""
    return jax.tree.map(np.asarray, tree)
