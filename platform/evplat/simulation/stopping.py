"""Ctrl-C and SIGTERM, put off until a run has saved itself."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

_USUAL_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Stopped(KeyboardInterrupt):
    """A signal stopped the work. The message says what was saved."""

    def __init__(self, message: str = "", number: int = signal.SIGINT) -> None:
        super().__init__(message, number)
        self.number = number

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def signals_noted(is_wanted: bool) -> Iterator[list[int]]:
    """Give a list to which a signal adds its number. A second one of a kind stops at once."""
    caught: list[int] = []

    def note(number: int, frame: object) -> None:
        if number in caught:
            stop(number, frame)
        caught.append(number)

    with _handled_by(note) if is_wanted else nullcontext():
        yield caught


def signals_raised() -> AbstractContextManager[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that workers and locks are let go."""
    return _handled_by(stop)


def stop(number: int, frame: object) -> None:
    raise Stopped(number=number)


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """A handler that the calling program has set for itself is left alone."""
    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number, usual in _USUAL_HANDLERS.items():
            if signal.getsignal(number) in (usual, stop):
                earlier[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, before)
