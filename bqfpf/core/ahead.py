"""Compiling on other threads, while this one traces, computes or waits for a solver."""

from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from bqfpf.core.settings import setting

_THREADS = 2  # one traces while the other's program is compiled

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_begun: set[Hashable] = set()


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Within this, `ahead` has threads. None outlives it, and tasks that have not begun lapse."""
    pool = ThreadPoolExecutor(_THREADS, "bqfpf-compiler")
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)


def ahead(task: Callable[[], object], *form: Hashable) -> None:
    """Run a task for the programs that it compiles, which later calls then find ready.

    It runs once in a process for each `form`, which names the task and the shapes that it is for.
    It must have no other effect, and run none of the user's code: NumPyro's handlers, the warning
    filters and the limit on BLAS's threads belong to the whole process. Its errors are dropped,
    since the real call will meet them.
    """

    def once() -> None:
        if form not in _begun:
            _begun.add(form)
            task()

    pool = _pool.get()
    if pool is not None and form not in _begun and not setting("disable_jit"):
        pool.submit(once)
