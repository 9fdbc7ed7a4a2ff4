"""Calls of a black box, one at a time or side by side, each handed over as soon as it ends."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, RunStopped, SimulatorError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.responses import Response, has_nan
from bqfpf.simulators.run_folder import runs_stopped
from bqfpf.simulators.signals import raise_if_terminated
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.supervisor import TERMINATED

Tag = TypeVar("Tag")
Arguments = dict[str, np.ndarray]
_dispatcher: int | None = None  # the process that last sent out calls, which a fork inherits
_WAKE = 0.1  # seconds: a signal that another thread receives does not end this one's wait


class Outcome(NamedTuple):
    response: object
    fault: str = ""
    cause: BaseException | None = None


def attempt(fn: Callable[..., object], arguments: Arguments, retries: int, local: bool) -> Outcome:
    """Runs on the worker. So whatever the future itself raises is no fault of the model."""
    for _ in range(1 + retries):
        try:
            with _refusing_jax_in_a_fork():
                # Copies, so that a g which writes to its arguments cannot change the design.
                outcome = Outcome(fn(**{name: value.copy() for name, value in arguments.items()}))
        except RunStopped:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, subprocess.CalledProcessError) and error.returncode in TERMINATED:
                raise RunStopped("A program that g ran got SIGTERM. Run again.") from error
            fault = f"raised {type(error).__name__}: {error}"
            fault = str(error) if isinstance(error, RunFailed) else fault
            outcome = Outcome(None, fault, error if local else None)  # not every error pickles
        if not (outcome.fault or has_nan(cast(Response, outcome.response))):
            break
        raise_if_terminated()
    return outcome


@contextmanager
def _refusing_jax_in_a_fork() -> Iterator[None]:
    """A fork has none of JAX's threads, and would wait for them for ever."""
    if _dispatcher in (None, os.getpid()) or "jax" not in sys.modules:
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


def worker_count(box: BlackBox) -> int:
    if box.workers or box.executor is None:
        return box.workers or 1
    client = getattr(box.executor, "_client", box.executor)
    if hasattr(client, "nthreads"):
        count = sum(client.nthreads().values())
    else:
        count = getattr(box.executor, "_max_workers", 1)
    if not count:
        raise InputError("The cluster has no workers yet. Say how many will come with workers=.")
    return count


def dispatch(
    box: BlackBox,
    fn: Callable[..., object],
    workers: int,
    calls: Iterable[tuple[Tag, Arguments]],
    finish: Callable[[Tag, Outcome], None],
) -> None:
    """`calls` pairs a tag with arguments, and `finish` takes each tag with its outcome.

    After an error or an interrupt no call starts, but those under way are still handed over.
    """
    global _dispatcher
    _dispatcher = os.getpid()
    if box.executor is None and workers == 1:
        for tag, arguments in calls:
            outcome = attempt(fn, arguments, box.retries, True)
            raise_if_terminated()
            try:
                finish(tag, outcome)
            except KeyboardInterrupt:  # it came while the run was being recorded
                with suppress(Exception):
                    finish(tag, outcome)
                raise
        return
    running: dict[Future[Outcome], Tag] = {}
    errors: list[BaseException] = []

    def collect(interrupted: bool = False) -> None:
        for future in wait(running, _WAKE, FIRST_COMPLETED).done:
            try:
                outcome = _outcome(future)
                # The signal may have reached g's own programs, so that a fault says nothing.
                if not (
                    interrupted and (outcome.fault or has_nan(cast(Response, outcome.response)))
                ):
                    finish(running[future], outcome)
            except Exception as error:
                errors.append(error)
            del running[future]

    # The outer one lasts until the threads have ended, since one may be about to start a solver.
    with ExitStack() as outer, ExitStack() as stack:
        executor = cast(Executor, box.executor or stack.enter_context(ThreadPoolExecutor(workers)))
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        local = isinstance(executor, ThreadPoolExecutor)
        try:
            for tag, arguments in calls:
                while len(running) >= workers:
                    collect()
                if errors:
                    break
                call = partial(attempt, fn, arguments, box.retries, local)
                running[_submit(executor, call)] = tag
            while running:
                collect()
        except BaseException as error:
            errors.insert(0, error)
            if isinstance(error, KeyboardInterrupt) and isinstance(box.fn, Solver):
                outer.enter_context(runs_stopped(box.fn.folder))
            while running:  # a second interrupt leaves at once
                collect(interrupted=isinstance(error, KeyboardInterrupt))
    if errors:
        raise errors[0]


def _submit(executor: Executor, call: Callable[[], Outcome]) -> Future[Outcome]:
    try:
        return executor.submit(call)
    except Exception as error:
        raise _lost(error) from error


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except RunStopped:
        raise
    except BaseException as error:
        raise _lost(error) from error


def _lost(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The executor could not run g ({type(error).__name__}: {error}). Check that its workers "
        "are alive and can import g, then run again."
    )
