"""Storing pytrees safely while a long computation runs. It needs the extra `checkpoint`."""

from ._settings import Checkpoint, CheckpointError

__all__ = ["Checkpoint", "CheckpointError"]
