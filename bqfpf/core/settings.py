"""JAX's settings."""

from typing import Any

import jax


def setting(name: str) -> Any:
    """As this thread sees it. Each has a type of its own."""
    return getattr(jax.config, f"jax_{name}")
