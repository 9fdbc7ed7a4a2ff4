"""Double precision in JAX, without importing it."""

import os
import sys

FARTHEST = 37.0  # the normal score of the least probability that is told from zero

_VARIABLE = "JAX_ENABLE_X64"
_USERS_OWN = os.environ.get(_VARIABLE)


def use_float64() -> None:
    """Through the environment until JAX is loaded. Then that is put back, for solvers' sake."""
    if "jax" not in sys.modules:
        os.environ[_VARIABLE] = "1"
        return
    sys.modules["jax"].config.update("jax_enable_x64", True)
    os.environ.pop(_VARIABLE, None)
    if _USERS_OWN is not None:
        os.environ[_VARIABLE] = _USERS_OWN
