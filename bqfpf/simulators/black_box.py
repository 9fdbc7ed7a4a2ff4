"""A model that JAX cannot trace."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from bqfpf.core.errors import InputError, check_count

File = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A plain Python g, called with NumPy values and never traced.

    With `vectorized=True` each argument has a leading axis of samples, and so has the response.
    `workers` calls run at once: on threads, or on an `executor` from `concurrent.futures` or a
    Dask client, whose size is then the default. A call with no answer is tried `retries` more
    times. `journal` is a file that keeps every finished call. `earlier` names journals or CSV
    tables whose runs start the surrogate; `decimal` is the tables' decimal mark, if in doubt.

    `noise` is the standard deviation by which a response scatters about a smooth function of the
    inputs, as from rounding or a solver's tolerance. With "auto" the surrogate finds it from the
    runs, and 0 says that there is none.
    """

    fn: Callable[..., Any]
    _: KW_ONLY
    vectorized: bool = False
    executor: Any = None
    journal: File | None = None
    workers: int | None = None
    retries: int = 0
    earlier: File | Sequence[File] = ()
    decimal: str | None = None
    noise: float | str = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.fn, BlackBox):
            object.__setattr__(self, "fn", self.fn.fn)
        if not callable(self.fn):
            raise InputError(f"BlackBox takes a function, not {self.fn!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                "executor must be from concurrent.futures, or a Dask Client, not "
                f"{self.executor!r}. For threads, give workers= alone."
            )
        check_count(self, "retries", 0)
        _check_noise(self.noise)
        if self.workers is not None:
            check_count(self, "workers", 1)
        several = isinstance(self.earlier, list | tuple)
        earlier: Any = self.earlier if several else [self.earlier] * (self.earlier is not None)
        object.__setattr__(self, "earlier", tuple(_path("earlier", file) for file in earlier))
        if self.journal is not None:
            object.__setattr__(self, "journal", _path("journal", self.journal))


def _check_noise(noise: object) -> None:
    if isinstance(noise, str) and noise == "auto":
        return
    is_number = isinstance(noise, numbers.Real) and not isinstance(noise, bool)
    if not (is_number and 0 <= noise < math.inf):  # type: ignore[operator]
        raise InputError(
            f'noise must be "auto", 0 or a standard deviation in the units of g, not {noise!r}.'
        )


def _path(setting: str, file: Any) -> Path:
    """Absolute, since g may change the working folder."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{setting} must be the path of a file, not {file!r}.")
    return Path(file).expanduser().absolute()
