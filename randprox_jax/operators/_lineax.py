"""Accepting Lineax operators."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax

from .._core import tree
from .._core.dtypes import is_complex, precision, with_precision
from .._core.shapes import Space
from .._core.types import Vector
from ._base import Operator
from ._dense import Dense
from ._diagonal import Diagonal
from ._from_function import FromFunction


def from_lineax(operator: lineax.AbstractLinearOperator) -> Operator:
    """The same map. Matrices and diagonals keep their rows, entries and exact norms."""
    if isinstance(operator, lineax.MatrixLinearOperator):
        return Dense(operator.matrix)
    if isinstance(operator, lineax.DiagonalLinearOperator):
        return Diagonal(operator.diagonal)
    space = Space.of(operator.in_structure())
    arrays, rest = eqx.partition(operator, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return FromFunction(_Action(arrays, tuple(leaves), structure, space), space.like)


class _Action(eqx.Module):
    """operator.mv, with only arrays as leaves, in the dtypes on which Lineax insists."""

    arrays: Any
    other_leaves: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    space: Space = eqx.field(static=True)

    def __call__(self, x: Vector) -> Vector:
        like = self.space.like
        arrays = with_precision(self.arrays, precision(like))
        operator = eqx.combine(arrays, self.structure.unflatten(self.other_leaves))
        if is_complex(x) and not is_complex(like):
            parts = (self(jax.tree.map(part, x)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(lambda a, b: a + 1j * b, *parts)
        return operator.mv(tree.conform(x, like))
