"""Solves that return to the host between checks: to show, to stop or to save their progress."""

from ._on_host import AnySegments, HostSegments
from ._saving import run_with_checkpoints
from ._segments import Segments
from ._watching import Watch, run_watched

__all__ = [
    "AnySegments",
    "HostSegments",
    "Segments",
    "Watch",
    "run_watched",
    "run_with_checkpoints",
]
