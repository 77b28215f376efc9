"""Linear operators: the K of f(x) + g(x) + h(Kx)."""

from ._base import Operator
from ._convert import as_operator
from ._elementary import Identity, Replicate
from ._stack import Stack

__all__ = ["Identity", "Operator", "Replicate", "Stack", "as_operator"]
