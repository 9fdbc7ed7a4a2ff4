"""A model that JAX cannot trace."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Protocol

from bqfpf.core.errors import InputError, check_count
from bqfpf.simulators.responses import Function

File = str | os.PathLike[str]


class Submitter(Protocol):
    """An executor, or a Dask client."""

    @property
    def submit(self) -> Callable[..., object]: ...


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A plain Python g, called with NumPy values and never traced.

    Args:
        fn: takes inputs by name, and returns g or its modes.
        vectorized: each argument has a leading axis of samples, and so has the response.
        executor: from `concurrent.futures`, or a Dask client, on which the calls run.
        journal: a file that keeps every finished call.
        workers: calls at once, on threads unless there is an executor, whose size is the default.
        retries: further tries of a call that gives no answer.
        earlier: journals or CSV tables whose runs start the surrogate.
        decimal: those tables' decimal mark, if in doubt.
        noise: the standard deviation by which a response scatters about a smooth function of the
            inputs, as from rounding or a solver's tolerance. With "auto" it is found from the
            runs, and 0 says that there is none.
        version: your own name for the model. A journal then knows it by this name, and not by
            its code and values. Change it whenever the responses change.
        verify: whether one stored run is made again, and compared, when a journal is reused,
            and two rows of each table under `earlier`.
        gradient: whether `fn` returns a pair: g, and a dict of its derivatives by input name, as
            from an adjoint solver. Each has the shape of the response followed by that of the
            input; a dict of modes has a dict of such dicts. One that is left out, None or NaN is
            unknown. The surrogate checks them against the values, and learns from both.
        asynchronous: whether Auto gives a free worker its next run at once, and does not wait for
            the slowest of a round. The digits then depend on the order in which runs end.

    Example:
        >>> g = bq.BlackBox(lambda load: 25 - deflection(load), journal="beam.journal", workers=4)
        >>> problem = bq.Problem({"load": bq.gumbel(mean=4000, cov=0.12)}, g)
    """

    fn: Function
    _: KW_ONLY
    vectorized: bool = False
    executor: Submitter | None = None
    journal: File | None = None
    workers: int | None = None
    retries: int = 0
    earlier: File | Sequence[File] = ()
    decimal: str | None = None
    noise: float | str = "auto"
    version: str | None = None
    verify: bool = True
    gradient: bool = False
    asynchronous: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.fn, BlackBox):
            object.__setattr__(self, "gradient", self.gradient or self.fn.gradient)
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
        earlier = self.earlier if isinstance(self.earlier, list | tuple) else [self.earlier]
        paths = tuple(_path("earlier", file) for file in earlier if file is not None)
        object.__setattr__(self, "earlier", paths)
        if self.decimal is not None and not paths:
            warnings.warn("decimal has no effect without a table under earlier.", stacklevel=3)
        if self.version is not None:
            object.__setattr__(self, "version", _version(self.version))
        for name in ("verify", "asynchronous"):
            if not isinstance(flag := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {flag!r}.")
        if self.asynchronous and self.vectorized:
            raise InputError("A vectorized g makes a round in one call. Remove asynchronous.")
        if not isinstance(self.gradient, bool):
            raise InputError(
                f"gradient must be True or False, not {self.gradient!r}. With True, fn itself "
                "returns the pair (g, derivatives by input name)."
            )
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


def _version(version: object) -> str:
    if isinstance(version, bool) or not isinstance(version, str | int) or version == "":
        raise InputError(f'version must be a name such as "mesh 2", not {version!r}.')
    return str(version)


def _path(setting: str, file: object) -> Path:
    """Absolute, since g may change the working folder."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{setting} must be the path of a file, not {file!r}.")
    return Path(file).expanduser().absolute()
