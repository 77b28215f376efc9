"""Warnings that point at the user's own line, however deep they arise."""

import inspect
import warnings

_PACKAGE = f"{__name__.partition('.')[0]}."


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
