"""Storing pytrees safely while a long computation runs. It needs the extra `checkpoint`."""

from ._arrays import kinds, named
from ._folder import Folder, Save
from ._settings import Checkpoint, CheckpointError
from ._signals import HeldSignals
from ._sketch import agree, irregular, sketches
from ._team import Team

__all__ = [
    "Checkpoint",
    "CheckpointError",
    "Folder",
    "HeldSignals",
    "Save",
    "Team",
    "agree",
    "irregular",
    "kinds",
    "named",
    "sketches",
]
