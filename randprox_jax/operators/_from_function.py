"""Linear maps given as a Python function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core import tree
from .._core.callables import as_pytree_callable
from .._core.dtypes import is_complex, precision, with_precision
from .._core.shapes import Space
from .._core.types import Like, Vector
from ._base import Operator
from ._shapes import require_shapes


class FromFunction(Operator):
    """x -> linear_map(x), for a linear function that JAX can trace.

    Args:
        linear_map: the function. Arrays in an Equinox module or a `jax.tree_util.Partial` are
            leaves of the operator.
        like: a vector like x, or its shape. It also says whether x is real or complex.
        adjoint: the adjoint, if you have one that is faster than JAX's transposition.
    """

    linear_map: Callable[[Vector], Vector]
    adjoint_map: Callable[[Vector], Vector] | None
    space: Space = eqx.field(static=True)

    def __init__(
        self,
        linear_map: Callable[[Vector], Vector],
        like: Any,
        adjoint: Callable[[Vector], Vector] | None = None,
    ):
        self.linear_map = as_pytree_callable(linear_map)
        self.adjoint_map = None if adjoint is None else as_pytree_callable(adjoint)
        self.space = Space.of(like)

    def __call__(self, x: Vector) -> Vector:
        require_shapes(self, x, self.space.like)
        return with_precision(self.linear_map(x), precision(x))

    def adjoint(self, u: Vector) -> Vector:
        zero = with_precision(tree.zeros(self.space.like), precision(u))
        image = self.image(zero)
        require_shapes(self, u, image)
        if is_complex(u) and not is_complex(image):
            # A real map acts on the real and imaginary parts alike.
            parts = (self.adjoint(jax.tree.map(part, u)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(lambda a, b: a + 1j * b, *parts)
        if self.adjoint_map is not None:
            x = self.adjoint_map(u)
            require_shapes(self, x, zero)
            return tree.conform(x, zero)
        # JAX transposes without conjugating.
        transposed = jax.vjp(lambda x: self(x), zero)[1]
        return _conjugated(transposed(_conjugated(tree.conform(u, image)))[0])

    def domain(self, output: Like | None = None) -> Like:
        return self.space.like


def _conjugated(x: Vector) -> Vector:
    return jax.tree.map(jnp.conj, x)
