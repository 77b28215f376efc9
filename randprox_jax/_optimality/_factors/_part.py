"""One term of the reduced Newton system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ..._core import dtypes, tree
from ..._core.numerics import squared_magnitude
from ..._core.probes import irregular
from ..._core.sizes import finite, full, inverted
from ..._core.types import Index, Vector
from ...operators import Coupling, Operator, Square, Weights, weighted

_SWEEPS, _PROBES = 3, 3


class Part(NamedTuple):
    """K'DK. `gram` is its matrix if that is known, and `hessian` is D if that is an operator."""

    coupling: Coupling
    weights: Weights
    gram: Square | None = None
    hessian: Operator | None = None

    @property
    def is_diagonal(self) -> bool:
        return self.coupling.is_diagonal and not callable(self.weights)

    def apply(self, x: Vector) -> Vector:
        return self.coupling.adjoint(weighted(self.weights, self.coupling.operator(x)))

    def diagonal(self) -> Vector:
        """Exact for a known matrix, and about right otherwise."""
        like = self.coupling.space.like
        if self.gram is not None:
            return ravel_pytree(tree.zeros(like))[1](jnp.maximum(jnp.diag(self.gram), 0))
        if not callable(self.weights):
            return self.coupling.column_squares(self.weights)

        def sweep(number: Index, sizes: Vector) -> Vector:
            def squares(seed: Index) -> Vector:
                probe = tree.scale(jax.tree.map(jnp.sqrt, inverted(sizes)), irregular(like, seed))
                return jax.tree.map(squared_magnitude, self.apply(tree.conform(probe, like)))

            found = lax.map(squares, number * _PROBES + jnp.arange(_PROBES))
            return jax.tree.map(
                lambda old, new: jnp.sqrt(old) * jnp.sqrt(3 * jnp.mean(new, 0)), sizes, found
            )

        ones = full(jnp.ones((), dtypes.precision(like)), like)
        return finite(lax.fori_loop(0, _SWEEPS, sweep, ones))
