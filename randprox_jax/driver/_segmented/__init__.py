"""Solves that return to the host between checks: to show, to stop or to save their progress."""

from ._saving import run_with_checkpoints
from ._watching import Watch, run_watched

__all__ = ["Watch", "run_watched", "run_with_checkpoints"]
