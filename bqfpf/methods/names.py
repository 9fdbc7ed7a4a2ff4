"""Methods by name."""

from typing import Any

from bqfpf.core.errors import InputError, check_choice
from bqfpf.methods.alapi import ALAPI
from bqfpf.methods.iass import IASS

METHODS: dict[str, Any] = {
    "auto": ALAPI(),
    "alapi": ALAPI(),
    "iass": IASS(),
}


def resolve(method: Any) -> Any:
    """The method object that a name stands for."""
    if isinstance(method, str):
        check_choice("method", method.lower(), METHODS)
        return METHODS[method.lower()]
    if isinstance(method, type):
        raise InputError(f"Give a method object, not its class: write {method.__name__}().")
    if not hasattr(method, "failure_probability"):
        raise InputError(
            f"{method!r} is not a method. Give a name like 'alapi', or an object like ALAPI()."
        )
    return method
