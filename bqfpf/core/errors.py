"""What the library raises and warns."""

import numbers
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """A problem, setting or parameter value that cannot be used as given."""


class SimulatorError(RuntimeError):
    """g raised, or gave no usable response.

    `inputs` holds the arguments of the call that went wrong, where known. `runs` holds the
    black-box runs that finished, as pairs of arguments and responses.
    """

    def __init__(self, message: str, inputs: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.inputs = inputs
        self.runs: list[tuple[dict[str, Any], Any]] = []


class RunFailed(SimulatorError):
    """A solver gave no answer. The message goes on from "g", as in "g ended with status 1"."""


class RunStopped(SimulatorError):
    """A run was cut short through no fault of the model. It counts as neither failed nor safe."""


class AccuracyWarning(UserWarning):
    """A result, or one of its bounds, is less certain than was asked."""


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    known = list(known)
    folded = {word.casefold(): word for word in known}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(known) or '(there are none)'}."


def check_choice(setting: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"Unknown {setting} {value!r}. {suggest(value, choices)}")


def check_count(settings: object, name: str, least: int) -> None:
    """Check a whole-number setting and store it as an int, so that 1e5 is accepted."""
    value = getattr(settings, name)
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or float(value) < least:
        raise InputError(
            f"{type(settings).__name__}: {name} must be a whole number of at least {least}, "
            f"not {value!r}."
        )
    object.__setattr__(settings, name, int(value))


def check_fraction(name: str, value: object, most: float = 1.0) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < most):
        raise InputError(f"{name} must lie strictly between 0 and {most:g}, not {value!r}.")
