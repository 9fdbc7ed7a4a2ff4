"""Double precision in JAX, without importing it, and what differs if the user turns it off."""

import os
import sys

from bqfpf.core.errors import InputError

FARTHEST = 37.0  # the normal score of the least probability that is told from zero

_VARIABLE = "JAX_ENABLE_X64"
_OFF = ("0", "f", "false", "n", "no", "off")  # as JAX reads it
_USERS_OWN = os.environ.get(_VARIABLE)


def use_float64() -> None:
    """Make float64 JAX's default, unless the user's environment turns it off.

    Until JAX is loaded, that too goes through the environment.
    """
    if (_USERS_OWN or "").lower() in _OFF:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ.setdefault(_VARIABLE, "1")


def restore_environment() -> None:
    """Once JAX has read the variable, take it away again, for solvers' sake."""
    if "jax" in sys.modules and _USERS_OWN is None and os.environ.get(_VARIABLE) == "1":
        del os.environ[_VARIABLE]


def has_float64() -> bool:
    import jax

    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def tiny() -> float:
    """A floor for divisors and logarithms, with room below it in the precision in use."""
    return 1e-300 if has_float64() else 1e-35


def below_one() -> float:
    """The greatest number below one, in the precision in use."""
    return 1 - 2.0 ** (-53 if has_float64() else -24)


def require_float64(subject: str) -> None:
    if not has_float64():
        raise InputError(
            f"{subject} needs float64, which is turned off in JAX. Unset {_VARIABLE}, or call "
            'jax.config.update("jax_enable_x64", True). bq.estimate and bq.worst_case also work '
            "in float32."
        )
