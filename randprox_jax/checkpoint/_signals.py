"""Holding back Ctrl-C and SIGTERM until the work is saved."""

import ctypes
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")

# One key press can arrive twice: from the terminal, and from a launcher that passes it on.
_ECHO = 1.0
# More than `struct sigaction` takes on any system. Its fields are never read.
_ACTION_BYTES = 1024


class _Abandoned(BaseException):
    """Unwinds a wait, past every `except Exception`."""


class _Handler:
    """What a signal does now, to Python and to the system.

    They differ where compiled code has set a handler, as JAX does to hear of a preemption. Python
    never learns of that one, and would put back the default in its place.
    """

    def __init__(self, number: int):
        self._number, self._in_python = number, signal.getsignal(number)
        self._in_system = ctypes.create_string_buffer(_ACTION_BYTES)
        self._sigaction(None, self._in_system)

    def restore(self) -> None:
        signal.signal(self._number, self._in_python)
        self._sigaction(self._in_system, None)

    def _sigaction(self, new: Any, old: Any) -> None:
        if os.name == "posix":
            ctypes.CDLL(None).sigaction(int(self._number), new, old)


class HeldSignals:
    """Within `with`, a signal is only noted, until `deliver` or the end. A repeat acts at once.

    Attributes:
        pending: the number of the signal that is being held, or 0.
    """

    def __init__(self) -> None:
        self.pending, self._since, self._may_abandon = 0, 0.0, False
        self._handlers: list[_Handler] = []

    def __enter__(self) -> "HeldSignals":
        self._hold()
        return self

    def __exit__(self, *_: object) -> None:
        self._release()
        if self.pending:
            signal.raise_signal(self.pending)

    def unless_signaled(self, compute: Callable[..., Value], *arguments: Any) -> Value | None:
        """compute(*arguments), or None as soon as a signal comes. JAX's waits listen for them."""
        try:
            try:
                self._may_abandon = True
                return None if self.pending else compute(*arguments)
            finally:
                self._may_abandon = False
        except _Abandoned:
            return None

    def deliver(self, number: int) -> None:
        """Let the signal do what it would have done. If its handler returns, so does this."""
        self._release()
        self.pending = 0
        signal.raise_signal(number)
        self._hold()

    def _hold(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            # None is a handler that Python did not set, and could not put back.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers.append(_Handler(number))
                signal.signal(number, self._note)

    def _release(self) -> None:
        while self._handlers:
            self._handlers.pop().restore()

    def _note(self, number: int, _: object) -> None:
        if not self.pending:
            self.pending, self._since = number, time.monotonic()
            if self._may_abandon:
                self._may_abandon = False
                raise _Abandoned
        elif time.monotonic() - self._since > _ECHO:
            self.deliver(number)
