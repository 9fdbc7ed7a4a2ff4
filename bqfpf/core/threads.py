"""Small programs, such as fits: each on one thread, and several at once."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from threading import Semaphore
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (JAX takes LAPACK from it, and it must be loaded to be found)
from threadpoolctl import ThreadpoolController

from bqfpf.core.settings import setting

Item = TypeVar("Item")
Found = TypeVar("Found")

_MOST_THREADS = 4  # a third of a small fit is Python, which runs on one thread at a time

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS's threads spin while they wait, which stalls a fit when a solver has the cores."""
    return _controller().limit(limits=1, user_api="blas")


def in_parallel(work: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
    """What `work` gives for each item, in their order, and the same on any number of cores.

    It must change nothing, and run none of the user's code, since NumPyro's handlers and the
    warning filters belong to the whole process. Drawing the items may do both.
    That happens on this thread, and only as they are needed, so that few are held at once.
    """
    items = iter(items)
    first = list(islice(items, min(core_count(), _MOST_THREADS)))
    items, threads = chain(first, items), len(first)
    context = copy_context()  # which holds NumPy's handling of floating-point errors
    # The limit is the whole process's, so the first thread to finish would otherwise lift it.
    with one_blas_thread():
        # Other threads do not see the settings that a `with` block has made on this one.
        if threads < 2 or setting("disable_jit") or jax.default_backend() != "cpu":
            return [work(item) for item in items]
        room, futures = Semaphore(2 * threads), []
        pool = ThreadPoolExecutor(threads, "bqfpf-worker")
        try:
            for item in items:
                room.acquire()
                futures.append(pool.submit(context.copy().run, work, item))
                futures[-1].add_done_callback(lambda _: room.release())
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def core_count() -> int:
    """Those that this process may use, which under a scheduler are not all of the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
