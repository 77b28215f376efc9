"""Holding back Ctrl-C and SIGTERM until the work is saved."""

import signal
import threading
import time
from typing import Any

# One key press can arrive twice: from the terminal, and from a launcher that passes it on.
_ECHO = 1.0


class HeldSignals:
    """Within `with`, a signal is only noted, until `deliver` or the end. A repeat acts at once.

    Attributes:
        pending: the number of the signal that is being held, or 0.
    """

    def __init__(self) -> None:
        self.pending, self._since = 0, 0.0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        self._hold()
        return self

    def __exit__(self, *_: object) -> None:
        self._release()
        if self.pending:
            signal.raise_signal(self.pending)

    @property
    def waited(self) -> float:
        """The seconds for which a signal has been held."""
        return time.monotonic() - self._since if self.pending else 0.0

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
        elif self.waited > _ECHO:
            self.deliver(number)
