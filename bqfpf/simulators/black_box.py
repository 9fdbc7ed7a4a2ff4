"""A model that JAX cannot trace."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from bqfpf.core.errors import InputError


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A plain Python g, called with NumPy values and never traced.

    With `vectorized=True` each argument has a leading axis of samples, and so has the response.
    An `executor` from `concurrent.futures` runs the calls of a batch side by side.
    """

    fn: Callable[..., Any]
    _: KW_ONLY
    vectorized: bool = False
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise InputError(f"BlackBox takes a function, not {self.fn!r}.")

    def outcomes(
        self, calls: list[dict[str, Any]], stopped: Callable[[], bool]
    ) -> Iterator[Callable[[], Any] | None]:
        """For each call in order, a function that gives its response or raises its error.

        Once `stopped()`, calls that have not started give None; those under way still finish.
        """
        if self.executor is None:
            yield from (None if stopped() else partial(self.fn, **call) for call in calls)
            return
        futures = [self.executor.submit(self.fn, **arguments) for arguments in calls]
        try:
            for future in futures:
                if stopped():
                    for other in futures:
                        other.cancel()
                yield None if future.cancelled() else future.result
        finally:
            for future in futures:
                future.cancel()
