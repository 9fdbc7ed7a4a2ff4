"""The parts of a learning method that its user may replace: kernel, acquisition and callback."""

from collections.abc import Collection
from dataclasses import fields
from typing import TYPE_CHECKING

from bqfpf.core.errors import InputError, check_choice
from bqfpf.gp.kernels import KERNELS

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


def check_own_parts(kernel: object, acquisition: object, callback: object) -> None:
    if not callable(kernel):
        check_choice("kernel", kernel, ("auto", *KERNELS))
    for name, function, arguments in (
        ("acquisition", acquisition, "mean, std, points"),
        ("callback", callback, "progress"),
    ):
        if not (function is None or callable(function)):
            raise InputError(f"{name} must be a function of ({arguments}), not {function!r}.")


def described(method: "DataclassInstance", only_if_set: Collection[str]) -> str:
    """A method's repr, with functions by their names.

    Journals and comparisons know a method by it. So a setting that a release did not show is shown
    `only_if_set`. A callback is left out, since it changes no run that is made.
    """

    def shown(value: object) -> str:
        return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)

    settings = [
        f"{field.name}={shown(getattr(method, field.name))}"
        for field in fields(method)
        if field.name != "callback"
        and (field.name not in only_if_set or getattr(method, field.name) != field.default)
    ]
    return f"{type(method).__name__}({', '.join(settings)})"
