"""Holding back Ctrl-C and SIGTERM until the work is saved."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")

# One key press can arrive twice: from the terminal, and from a launcher that passes it on.
_ECHO = 1.0


class _Abandoned(BaseException):
    """Unwinds a wait, past every `except Exception`."""


class HeldSignals:
    """Within `with`, a signal is only noted, until `deliver` or the end. A repeat acts at once.

    Attributes:
        pending: the number of the signal that is being held, or 0.
    """

    def __init__(self) -> None:
        self.pending, self._since, self._may_abandon = 0, 0.0, False
        self._handlers: dict[int, Any] = {}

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
                self._handlers[number] = signal.signal(number, self._note)

    def _release(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _note(self, number: int, _: object) -> None:
        if not self.pending:
            self.pending, self._since = number, time.monotonic()
            if self._may_abandon:
                self._may_abandon = False
                raise _Abandoned
        elif time.monotonic() - self._since > _ECHO:
            self.deliver(number)
