"""Turning a failed write into one error. Orbax logs a traceback in each of its threads."""

import contextlib
import logging
import os
import re
import sys
import threading
from collections.abc import Iterator
from typing import Any

# Writes that were under way can fail for some seconds after the first one has.
_AFTERMATH = 5.0


@contextlib.contextmanager
def as_one_error() -> Iterator[None]:
    """Raise one short OSError. What Orbax logs as errors is shown only if nothing is raised."""
    hush = _Hush()
    try:
        yield
    except (OSError, ValueError) as error:  # TensorStore raises the second, even for a full disk.
        timer = threading.Timer(_AFTERMATH, hush.end)
        timer.daemon = True
        timer.start()
        raise _shortened(error) from None
    except BaseException:
        hush.end()
        raise
    hush.end()
    for record in hush.records:
        logging.getLogger("absl").handle(record)


class _Hush:
    """Holds back Orbax's logged errors, and those of writes that outlive their event loop."""

    def __init__(self) -> None:
        self.records: list[logging.LogRecord] = []
        self._hook, self._is_on = sys.unraisablehook, True
        sys.unraisablehook = self._unraisable
        logging.getLogger("absl").addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        if is_held := record.levelno >= logging.ERROR and "orbax" in record.pathname:
            self.records.append(record)
        return not is_held

    def _unraisable(self, event: Any) -> None:
        if not (self._is_on and str(event.exc_value) == "Event loop is closed"):
            self._hook(event)

    def end(self) -> None:
        self._is_on = False
        logging.getLogger("absl").removeFilter(self)
        if sys.unraisablehook == self._unraisable:
            sys.unraisablehook = self._hook


def _shortened(error: Exception) -> OSError:
    if code := re.search(r"os_error_code='(\d+)'", str(error)):
        return OSError(int(code[1]), os.strerror(int(code[1])))
    return OSError(re.split(r"\n| \[source locations", str(error))[0])
