"""Solves that return to the host between checks: to show their progress, and to save it."""

from ._saving import run_with_checkpoints
from ._showing import run_with_progress

__all__ = ["run_with_checkpoints", "run_with_progress"]
