"""A solve that saves its progress, and goes on from what an earlier one saved."""

from ._run import run_with_checkpoints

__all__ = ["run_with_checkpoints"]
