"""Calls of a black box, one at a time or side by side, each handed over as soon as it ends."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

from bqfpf.core.errors import InputError, RunFailed, RunStopped, SimulatorError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.responses import has_nan


class Outcome(NamedTuple):
    response: Any
    fault: str = ""
    cause: BaseException | None = None


def attempt(
    fn: Callable[..., Any], arguments: dict[str, Any], retries: int, local: bool
) -> Outcome:
    """Runs on the worker. So whatever the future itself raises is no fault of the model."""
    for _ in range(1 + retries):
        try:
            # Copies, so that a g which writes to its arguments cannot change the design.
            outcome = Outcome(fn(**{name: value.copy() for name, value in arguments.items()}))
        except RunStopped:
            raise
        except (Exception, SystemExit) as error:
            fault = f"raised {type(error).__name__}: {error}"
            fault = str(error) if isinstance(error, RunFailed) else fault
            outcome = Outcome(None, fault, error if local else None)  # not every error pickles
        if not (outcome.fault or has_nan(outcome.response)):
            break
    return outcome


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
    workers: int,
    calls: Iterable[tuple[Any, dict[str, Any]]],
    finish: Callable[[Any, Outcome], None],
) -> None:
    """`calls` pairs a tag with arguments, and `finish` takes each tag with its outcome.

    After an error or an interrupt no call starts, but those under way are still handed over.
    """
    if box.executor is None and workers == 1:
        for tag, arguments in calls:
            outcome = attempt(box.fn, arguments, box.retries, True)
            try:
                finish(tag, outcome)
            except KeyboardInterrupt:  # it came while the run was being recorded
                with suppress(Exception):
                    finish(tag, outcome)
                raise
        return
    running: dict[Future[Outcome], Any] = {}
    errors: list[BaseException] = []

    def collect() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            try:
                finish(running[future], _outcome(future))
            except Exception as error:
                errors.append(error)
            del running[future]

    with ExitStack() as stack:
        executor = box.executor or stack.enter_context(ThreadPoolExecutor(workers))
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        local = isinstance(executor, ThreadPoolExecutor)
        try:
            for tag, arguments in calls:
                if len(running) >= workers:
                    collect()
                if errors:
                    break
                call = partial(attempt, box.fn, arguments, box.retries, local)
                running[_submit(executor, call)] = tag
            while running:
                collect()
        except BaseException as error:
            errors.insert(0, error)
            if isinstance(error, KeyboardInterrupt):
                getattr(box.fn, "stop", lambda: None)()
            while running:  # a second interrupt leaves at once
                collect()
    if errors:
        raise errors[0]


def _submit(executor: Any, call: Callable[[], Outcome]) -> Future[Outcome]:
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
