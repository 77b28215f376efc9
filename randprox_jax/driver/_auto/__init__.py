"""The method that `solve` uses when it is given none, and its parts."""

from ._balanced import Balanced
from ._equilibrated import Equilibrated
from ._restarting import Restarted
from ._solver import Auto

__all__ = ["Auto", "Balanced", "Equilibrated", "Restarted"]
