"""What differs among the executors that calls run on: pools of threads or processes, and Dask."""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from bqfpf.core.errors import InputError, RunStopped
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.run_folder import PATIENCE, runs_stopped

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_STARTING = 0.3  # seconds, within which a call that a worker has taken starts its solver
_has_forked_jax: dict[int, bool] = {}  # by process, as it was before that one's first call


def dask_client(box: BlackBox) -> "Client | None":
    """Return the Dask client that a black box runs on, if it runs on one."""
    client = getattr(box.executor, "_client", box.executor)
    return client if hasattr(client, "nthreads") else None  # type: ignore[return-value]


def worker_count(box: BlackBox) -> int:
    """Return how many calls are to be under way at once."""
    if box.workers or box.executor is None:
        return box.workers or 1
    if client := dask_client(box):
        count = sum(client.nthreads().values())
    else:
        count = getattr(box.executor, "_max_workers", 1)
    if not count:
        raise InputError("The cluster has no workers yet. Say how many will come with workers=.")
    return count


def has_no_worker(box: BlackBox, futures: Collection[Future[T]]) -> bool:
    """Tell whether the executor is at work on none of these calls."""
    if client := dask_client(box):
        with suppress(Exception):  # a scheduler that does not answer has no worker to give
            return not client.nthreads()
        return True
    return not any(future.running() or future.done() for future in futures)


class Wait:
    """A wait for calls, which says so if no worker takes them, at ever longer intervals."""

    def __init__(self, box: BlackBox) -> None:
        self._box = box
        self.restart()

    def restart(self) -> None:
        """Note that the executor is at work."""
        self._start, self._next_look = time.monotonic(), PATIENCE

    def look(self, futures: Collection[Future[T]]) -> None:
        """Warn if it is time to, and these calls still have no worker."""
        waited = time.monotonic() - self._start
        if waited < self._next_look:
            return
        if not has_no_worker(self._box, futures):
            self.restart()
            return
        self._next_look *= 4
        whose = "The cluster has given" if dask_client(self._box) else "The executor has shown"
        warnings.warn(
            f"{whose} no worker for {waited:.0f} s, and {len(futures)} runs are waiting for one. "
            "Look at its queue (squeue, on SLURM) and at its workers' logs. Ctrl-C ends the wait.",
            stacklevel=1,
        )


def end_remote_solvers(client: "Client", folder: Path) -> None:
    """End the solvers that a Dask cluster's workers have at work under this folder."""
    with suppress(Exception):  # it must not hide the interrupt
        client.run(_end_solvers, folder, on_error="ignore", callback_timeout=PATIENCE)


async def _end_solvers(folder: Path) -> None:
    import asyncio

    with runs_stopped(folder):
        await asyncio.sleep(_STARTING)


@contextmanager
def refusing_jax_in_a_fork(dispatcher: int) -> Iterator[None]:
    """Refuse JAX in a worker that was forked from a process in which it had started.

    Such a worker has none of JAX's threads, and would wait for them for ever.
    """
    worker = os.getpid()
    if worker not in _has_forked_jax:
        _has_forked_jax[worker] = _is_forked() and _has_jax_started()
    if worker == dispatcher or not _has_forked_jax[worker]:
        yield
        return
    import jax

    try:
        with jax.no_tracing(True), jax.no_execution(True), jax.transfer_guard("disallow_explicit"):
            yield
    except Exception as error:
        if any(word in str(error) for word in ("no_tracing", "no_execution", "Disallowed host")):
            raise RunStopped(
                "g uses JAX, which hangs in a forked process. Start the workers by spawn: "
                'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
            ) from None
        raise


def _is_forked() -> bool:
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) in ("fork", "forkserver")


def _has_jax_started() -> bool:
    """JAX has no public way to ask this that would not start it."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", "jax" in sys.modules))
