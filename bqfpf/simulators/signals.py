"""SIGTERM, which a scheduler sends at the end of a job's time, treated as Ctrl-C is."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received = threading.Event()


class Terminated(KeyboardInterrupt):
    """The process was asked to end."""


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Raise Terminated on SIGTERM, unless the program has a handler of its own."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _received.clear()


def raise_if_terminated() -> None:
    """For after a call of g, which may have caught the interrupt and returned something else."""
    if _received.is_set():
        raise Terminated


def _interrupt(number: int, frame: FrameType | None) -> None:
    _received.set()
    raise Terminated
