"""What is solved."""

from ._blocks import Blocks
from ._problem import Problem

__all__ = ["Blocks", "Problem"]
