"""Calls of a black box, one at a time or side by side, each handed over as soon as it ends."""

import os
import subprocess
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from bqfpf.core.errors import RunFailed, RunStopped, SimulatorError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.executors import (
    Wait,
    dask_client,
    end_remote_solvers,
    has_no_worker,
    refusing_jax_in_a_fork,
)
from bqfpf.simulators.machine import MachineFault, is_in_error
from bqfpf.simulators.responses import Response, has_nan
from bqfpf.simulators.run_folder import runs_stopped
from bqfpf.simulators.signals import raise_if_terminated
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.supervisor import TERMINATED

Tag = TypeVar("Tag")
Arguments = dict[str, np.ndarray]
_WAKE = 0.1  # seconds: a signal that another thread receives does not end this one's wait


class Outcome(NamedTuple):
    response: object
    fault: str = ""
    cause: BaseException | None = None


def attempt(
    fn: Callable[..., object], arguments: Arguments, retries: int, local: bool, dispatcher: int
) -> Outcome:
    """Make one call on the worker. So whatever the future itself raises is no fault of the model.

    Args:
        fn: g, or a solver's run.
        arguments: its inputs by name.
        retries: further tries of a call that gives no answer.
        local: whether the outcome stays in this process, so that it need not pickle.
        dispatcher: the id of the process that sent the call.
    """
    for retries_left in reversed(range(1 + retries)):
        try:
            outcome = _call(fn, arguments, local, dispatcher)
        except MachineFault as error:
            if not retries_left:
                raise _stopped(error, arguments) from error.__cause__
        else:
            if not _lacks_answer(outcome):
                break
        raise_if_terminated()
    return outcome


def _call(fn: Callable[..., object], arguments: Arguments, local: bool, dispatcher: int) -> Outcome:
    try:
        with refusing_jax_in_a_fork(dispatcher):
            # Copies, so that a g which writes to its arguments cannot change the design.
            return Outcome(fn(**{name: value.copy() for name, value in arguments.items()}))
    except RunStopped:
        raise
    except RunFailed as error:
        return Outcome(None, str(error), error if local else None)
    except (Exception, SystemExit) as error:
        if isinstance(error, subprocess.CalledProcessError) and error.returncode in TERMINATED:
            raise RunStopped("A program that g ran got SIGTERM. Run again.") from error
        fault = f"raised {type(error).__name__}: {error}"
        if is_in_error(error):
            raise MachineFault(fault) from error
        return Outcome(None, fault, error if local else None)  # not every error pickles


def _lacks_answer(outcome: Outcome) -> bool:
    return bool(outcome.fault) or has_nan(cast(Response, outcome.response))


def _stopped(fault: MachineFault, arguments: Arguments) -> RunStopped:
    return RunStopped(
        f"g {fault}. Mend the machine and run again: this is no fault of the structure, so the "
        "run counts as neither failed nor safe.",
        arguments,
    )


def dispatch(
    box: BlackBox,
    fn: Callable[..., object],
    workers: int,
    calls: Iterable[tuple[Tag, Arguments]],
    finish: Callable[[Tag, Outcome], None],
) -> None:
    """`calls` pairs a tag with arguments, and `finish` takes each tag with its outcome.

    After an error or an interrupt no call starts, but those under way are still handed over.
    An interrupt ends a Command's solvers, here or on a Dask cluster.
    """
    if box.executor is None and workers == 1:
        for tag, arguments in calls:
            outcome = attempt(fn, arguments, box.retries, True, os.getpid())
            raise_if_terminated()
            try:
                finish(tag, outcome)
            except KeyboardInterrupt:  # it came while the run was being recorded
                with suppress(Exception):
                    finish(tag, outcome)
                raise
        return
    with side_by_side(box, fn, workers, finish) as pool:
        for tag, arguments in calls:
            pool.start(tag, arguments)


class Pool(NamedTuple, Generic[Tag]):
    """Both of these raise the first error that any call has led to."""

    start: Callable[[Tag, Arguments], None]  # as soon as a worker is free
    collect: Callable[[], None]  # hands over the calls that have ended, or waits a moment for one


@contextmanager
def side_by_side(
    box: BlackBox, fn: Callable[..., object], workers: int, finish: Callable[[Tag, Outcome], None]
) -> Iterator[Pool[Tag]]:
    """As for `dispatch`. On leaving, every call that was started has been handed over."""
    running: dict[Future[Outcome], Tag] = {}
    errors: list[BaseException] = []
    waiting, client = Wait(box), dask_client(box)

    def collect(interrupted: bool = False) -> None:
        for future in wait(running, _WAKE, FIRST_COMPLETED).done:
            waiting.restart()
            try:
                outcome = _outcome(future)
                # The signal may have reached g's own programs, so that a fault says nothing.
                if not (interrupted and _lacks_answer(outcome)):
                    finish(running[future], outcome)
            except Exception as error:
                errors.append(error)
            del running[future]
        if running and not interrupted:
            waiting.look(running)

    def wind_down(interrupted: bool) -> None:
        """Withdraw the calls that have not begun, and hand over the others as they end."""
        ends_solvers = interrupted and isinstance(box.fn, Solver)
        while running:  # a second interrupt leaves at once
            # Dask would cancel a call that is under way, too.
            if client is None or ends_solvers or has_no_worker(box, running):
                for future in [future for future in running if future.cancel()]:
                    del running[future]
            collect(interrupted)
        if client and ends_solvers:
            end_remote_solvers(client, cast(Solver, box.fn).folder)

    # The outer one lasts until the threads have ended, since one may be about to start a solver.
    with ExitStack() as outer, ExitStack() as stack:
        executor = cast(Executor, box.executor or stack.enter_context(ThreadPoolExecutor(workers)))
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        local = isinstance(executor, ThreadPoolExecutor)

        def collect_or_raise() -> None:
            collect()
            if errors:
                while running:
                    collect()
                raise errors[0]

        def start(tag: Tag, arguments: Arguments) -> None:
            while len(running) >= workers:
                collect_or_raise()
            call = partial(attempt, fn, arguments, box.retries, local, os.getpid())
            running[_submit(executor, call)] = tag

        try:
            yield Pool(start, collect_or_raise)
            while running:
                collect()
        except BaseException as error:
            errors.insert(0, error)
            if isinstance(error, KeyboardInterrupt) and isinstance(box.fn, Solver):
                outer.enter_context(runs_stopped(box.fn.folder))
            wind_down(interrupted=isinstance(error, KeyboardInterrupt))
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
