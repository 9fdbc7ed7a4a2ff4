"""Ctrl-C ends the command, whatever it finds the process doing."""

import gc
import io
import os
import signal
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_PATIENCE = 0.3  # seconds, after which an interrupt that nothing holds any more is sent again


class _Interrupt(KeyboardInterrupt):
    """Unlike its base, it can be weakly referred to."""


@contextmanager
def insistent_ctrl_c() -> Iterator[None]:
    """Python drops an interrupt that comes during a finaliser, and an import makes it an error."""
    main = threading.main_thread()
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if threading.current_thread() is not main or not is_default:
        yield
        return
    timers: list[threading.Timer] = []

    def repeat_if_lost(interrupt: weakref.ref[_Interrupt]) -> None:
        if interrupt() is None and main.ident:
            signal.pthread_kill(main.ident, signal.SIGINT)

    def watched(interrupt: _Interrupt) -> _Interrupt:
        timers.append(threading.Timer(_PATIENCE, repeat_if_lost, [weakref.ref(interrupt)]))
        timers[-1].start()
        return interrupt

    def handle(number: int, frame: FrameType | None) -> None:
        raise watched(_Interrupt())  # a local name here would keep it alive through its traceback

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception as error:
        if not timers:
            raise
        interrupt = KeyboardInterrupt()
        vars(interrupt).update(vars(error))  # with its notes on the finished runs
        raise interrupt from error
    finally:
        for timer in timers:
            timer.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def leave(status: int) -> None:
    """End the process without tearing XLA down, which crashes a thread that is still compiling."""
    for thing in gc.get_objects():  # the study's own files among them
        if type(thing) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(OSError, ValueError):
                thing.flush()
    os._exit(status)
