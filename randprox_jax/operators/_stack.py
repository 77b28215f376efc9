"""Several operators applied to one point."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from .._core import tree
from .._core.shapes import describe
from .._core.types import Like, Vector
from ._base import Operator
from ._convert import as_operator


class Stack(Operator):
    """x -> (K_1 x, ..., K_n x), a tuple."""

    operators: tuple[Operator, ...]

    def __init__(self, operators: Iterable[Any]):
        self.operators = tuple(map(as_operator, operators))
        if not self.operators:
            raise ValueError("Stack needs at least one operator, got none")

    def __call__(self, x: Vector) -> tuple[Vector, ...]:
        return tuple(operator(x) for operator in self.operators)

    def adjoint(self, u: tuple[Vector, ...]) -> Vector:
        if not isinstance(u, tuple) or len(u) != len(self.operators):
            raise ValueError(
                f"Stack expected a tuple of {len(self.operators)} parts, got {describe(u)}"
            )
        return reduce(
            tree.add, (K.adjoint(part) for K, part in zip(self.operators, u, strict=True))
        )

    def domain(self, output: Like | None = None) -> Like | None:
        parts = output if isinstance(output, tuple) else (None,) * len(self.operators)
        hints = (K.domain(part) for K, part in zip(self.operators, parts, strict=False))
        return max((hint for hint in hints if hint is not None), key=tree.size, default=None)
