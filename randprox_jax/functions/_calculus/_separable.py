"""A sum of functions of separate parts of the argument."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core import tree
from ..._core.shapes import describe, leading_length
from ..._core.types import Constant, Indices, Like, Scalar, Step, Vector
from .._base import Function, Piece, full_pieces, require_function


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _down_to_parts(functions: PyTree[Function], step: Step) -> Step:
    """Steps that stop short of the functions, repeated down to them; the others as they are."""
    if _is_function(functions) or isinstance(step, jax.Array):
        return jax.tree.map(lambda _: step, functions, is_leaf=_is_function)
    return jax.tree.map(_down_to_parts, functions, step, is_leaf=lambda n: n is not functions)


class SeparableSum(Function):
    """sum over i of fun_i(x_i), for a tuple, a dictionary or any pytree of functions.

    The prox takes one step for all parts, or one for each: a scalar, or an array if the part has a
    weighted prox.
    """

    functions: PyTree[Function]
    _forwards_steps = True
    _sums_parts = True

    def __init__(self, functions: PyTree[Function]):
        self.functions = functions
        if not self._parts():
            raise ValueError(f"SeparableSum needs at least one function, got {functions!r}")
        for part in self._parts():
            require_function("SeparableSum: each part", part)

    def _parts(self) -> list[Function]:
        return jax.tree.leaves(self.functions, is_leaf=_is_function)

    def _map(self, method: Callable[..., Any], *vectors: PyTree) -> PyTree:
        """method(function, its part of each vector), in the structure of the functions."""
        structure: Any = jax.tree.structure(self.functions, is_leaf=_is_function)
        try:
            pieces = [structure.flatten_up_to(vector) for vector in vectors]
        except (TypeError, ValueError) as error:
            names = self._map(lambda function: type(function).__name__)
            raise ValueError(
                f"SeparableSum of {names} needs one part of x for each function, in the same "
                f"structure, got shape {describe(vectors[0])}"
            ) from error
        return structure.unflatten(map(method, self._parts(), *pieces))

    def __call__(self, x: Vector) -> Scalar:
        return tree.total(self._map(lambda function, part: function(part), x))

    def finite_part(self, x: Vector) -> Scalar:
        return tree.total(self._map(lambda function, part: function.finite_part(part), x))

    def grad(self, x: Vector) -> Vector:
        return self._map(lambda function, part: function.grad(part), x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        parts = self._map(lambda function, part: part, v)
        steps = _down_to_parts(self.functions, step)
        return self._map(lambda function, part, own: function.prox(part, own), parts, steps)

    def conjugate(self) -> Function:
        return SeparableSum(self._map(lambda function: function.conjugate()))

    @property
    def smoothness(self) -> Constant:
        return reduce(jnp.maximum, [part.smoothness for part in self._parts()])

    @property
    def strong_convexity(self) -> Constant:
        return reduce(jnp.minimum, [part.strong_convexity for part in self._parts()])

    @property
    def is_smooth(self) -> bool:
        return all(part.is_smooth for part in self._parts())

    @property
    def has_prox(self) -> bool:
        return all(part.has_prox for part in self._parts())

    @property
    def has_weighted_prox(self) -> bool:
        return all(part.has_weighted_prox for part in self._parts())

    @property
    def is_separable(self) -> bool:
        return all(part.is_separable for part in self._parts())

    @property
    def is_indicator(self) -> bool:
        return all(part.is_indicator for part in self._parts())

    def domain(self) -> Like | None:
        if any(part.domain() is None for part in self._parts()):
            return None
        return self._map(lambda function: function.domain())

    def splits_by_rows(self, like: Like) -> bool:
        splits = self._map(lambda function, part: function.splits_by_rows(part), like)
        return leading_length(like) is not None and all(jax.tree.leaves(splits))

    def rows(self, indices: Indices, like: Like) -> Function:
        return SeparableSum(self._map(lambda function, part: function.rows(indices, part), like))

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        structure: Any = jax.tree.structure(self.functions, is_leaf=_is_function)
        parts = list(map(full_pieces, self._parts(), structure.flatten_up_to(like)))
        if any(part is None for part in parts):
            return None
        # Parts with fewer pieces get ones that are zero.
        rows = itertools.zip_longest(*(part or () for part in parts), fillvalue=(0.0,) * 4)
        return tuple(tuple(map(structure.unflatten, zip(*row, strict=True))) for row in rows)
