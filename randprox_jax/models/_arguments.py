"""What the models' arguments have in common."""

from typing import Any, TypeAlias

from .._core import tree
from ..operators import as_operator

Matrix: TypeAlias = Any
"""A dense or sparse matrix, or an operator."""


def columns(A: Matrix) -> int:
    """The number of unknowns that a matrix acts on."""
    return tree.size(as_operator(A).domain())


def is_left_out(weight: Any) -> bool:
    """Whether a weight is the Python number 0. Its term is then dropped, which solvers exploit."""
    return isinstance(weight, int | float) and weight == 0
