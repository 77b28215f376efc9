"""A Cholesky factor of the whole matrix."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import dtypes
from ..._core.flat import flat
from ..._core.types import Flag, Scalar, Vector
from ...operators import Square
from ._part import Part

Root = TypeVar("Root")


class DenseFactor(NamedTuple):
    """M = root root' / (unit unit'), up to the shift that rounding calls for."""

    unit: Float[Array, " d"]
    root: Square

    @classmethod
    def of(
        cls, parts: Sequence[Part], diagonal: Vector, damping: Vector
    ) -> tuple["DenseFactor", Float[Array, " d"]]:
        """The factor of the parts plus a diagonal, and the whole diagonal: at least `damping`."""
        grams = (p.coupling.gram(p.weights) if p.gram is None else p.gram for p in parts)
        matrix = sum(grams, jnp.diag(flat(diagonal)))
        # The Jacobian of a prox can come out negative by rounding.
        entries = jnp.maximum(jnp.diag(matrix), flat(damping))
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), entries[:, None], matrix)
        unit, identity = lax.rsqrt(entries), jnp.eye(len(matrix), dtype=matrix.dtype)
        scaled = unit[:, None] * matrix * unit[None]
        root = least_shifted(
            # LAPACK stores by columns, so the transpose saves a copy.
            lambda shift: lax.linalg.cholesky(
                (scaled + shift * identity).T, symmetrize_input=False
            ),
            # A NaN anywhere reaches the last pivot.
            lambda root: jnp.isnan(root[-1, -1]),
            jnp.full_like(matrix, jnp.nan),
            len(matrix),
        )
        return cls(unit, root), entries

    def solve(self, b: Vector) -> Vector:
        entries, unflatten = ravel_pytree(b)
        return unflatten(
            self.unit * jax.scipy.linalg.cho_solve((self.root, True), self.unit * entries)
        )


def least_shifted(
    factorize: Callable[[Scalar], Root],
    has_failed: Callable[[Root], Flag],
    failed: Root,
    width: int,
) -> Root:
    """The factor of a matrix with a diagonal of 1 and rows this wide, shifted until it exists."""
    shift = jnp.asarray((4 + width**0.5) * dtypes.epsilon(failed), dtypes.precision(failed))
    return lax.while_loop(
        lambda at: has_failed(at[1]) & (at[0] < 16),
        lambda at: (16 * at[0], factorize(at[0])),
        (shift, failed),
    )[1]
