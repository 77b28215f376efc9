"""Operators that only copy entries."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import tree
from .._core.checks import require_count
from .._core.dtypes import precision
from .._core.shapes import describe, leading_length
from .._core.tables import put_rows, take_rows
from .._core.types import Constant, Indices, Like, Vector
from ._base import Operator
from ._spectrum import Spectrum


class Identity(Operator):
    """x -> x, on any space."""

    def __call__(self, x: Vector) -> Vector:
        return x

    def adjoint(self, u: Vector) -> Vector:
        return u

    def domain(self, output: Like | None = None) -> Like | None:
        return output

    def spectrum(self) -> Spectrum:
        return Spectrum(1.0, 1.0, 1.0, 1.0)

    @property
    def frame_bound(self) -> Constant:
        return 1.0

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Rows(indices, jax.tree.leaves(like)[0].shape[0])


class Rows(Operator):
    """x -> x[indices], for distinct indices along a leading axis of the given length."""

    indices: Indices
    length: int = eqx.field(static=True)

    def __call__(self, x: Vector) -> Vector:
        return take_rows(x, self.indices)

    def adjoint(self, u: Vector) -> Vector:
        return put_rows(tree.zeros(self.domain(u)), self.indices, u)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return put_rows(x, self.indices, tree.add(take_rows(x, self.indices), u))

    def domain(self, output: Like | None = None) -> Like | None:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.length, *leaf.shape[1:]), leaf.dtype), output
        )

    def spectrum(self) -> Spectrum:
        return Spectrum(1.0, 0.0, 1.0, 1.0)


class Replicate(Operator):
    """x -> (x, ..., x): n copies, stacked along a new leading axis."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = require_count("Replicate: n", n)

    def __call__(self, x: Vector) -> Vector:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.n, *leaf.shape)), x)

    def adjoint(self, u: Vector) -> Vector:
        if leading_length(u) != self.n:
            raise ValueError(f"Replicate expected {self.n} stacked copies, got shape {describe(u)}")
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), u)

    def domain(self, output: Like | None = None) -> Like | None:
        return jax.tree.map(lambda leaf: leaf.update(shape=leaf.shape[1:]), output)

    def spectrum(self) -> Spectrum:
        return Spectrum(float(self.n), float(self.n), float(self.n == 1), float(self.n))

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Replicate(len(indices))

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return jnp.ones(self.n, precision(like))
