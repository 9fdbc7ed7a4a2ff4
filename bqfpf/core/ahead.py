"""Compiling on another thread, while this one traces, computes or waits for a solver."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax

_THREADS = 2  # one traces while the other's program is compiled


@contextmanager
def in_the_background(tasks: Iterable[Callable[[], object]]) -> Iterator[None]:
    """Run these for the programs that they compile, which later calls then find ready.

    A task must have no other effect, and run none of the user's code: NumPyro's handlers, the
    warning filters and the limit on BLAS's threads belong to the whole process. Its errors are
    dropped, since the real call will meet them. So are tasks that have not begun by the end.
    """
    pool = ThreadPoolExecutor(_THREADS, "bqfpf-compiler")
    try:
        for task in () if jax.config.jax_disable_jit else tasks:
            pool.submit(task)
        yield
    finally:
        pool.shutdown(cancel_futures=True)
