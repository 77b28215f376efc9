"""Multiplying entry by entry."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import tree
from .._core.dtypes import as_inexact
from .._core.numerics import squared_magnitude
from .._core.shapes import broadcasts_to, describe, like_of
from .._core.types import Constant, Indices, Like, Vector
from .._core.xla.tables import take_rows
from ._base import Diagonalization, Operator
from ._elementary import Identity
from ._linalg._entries import Entries, Widths, copied, positions
from ._linalg._spectrum import Spectrum, diagonal_spectrum
from ._shapes import most_detailed


class Diagonal(Operator):
    """x -> weights * x. The weights broadcast against x; booleans make it a mask.

    Weights with fewer axes than x are refused if one of their lengths also fits an earlier axis, as
    for a vector and a square matrix. Other operators act on leading axes, so the norm of a
    combination could otherwise be estimated for another map.
    """

    weights: Vector = eqx.field(converter=as_inexact)

    def _fitted(self, x: Like) -> Vector:
        """The weights of each leaf of x, with as many axes as that leaf."""

        def fit(weights: Array, leaf: Array) -> Array:
            spare = leaf.ndim - weights.ndim
            if any(n > 1 and n in leaf.shape[j : j + spare] for j, n in enumerate(weights.shape)):
                raise ValueError(
                    f"Diagonal: weights of shape {weights.shape} could lie along several axes of "
                    f"shape {leaf.shape}. Give them as many axes, as in w[:, None] or w[None]."
                )
            return jnp.expand_dims(weights, range(spare))

        try:
            spread = tree.spread(self.weights, x)
            fits = jax.tree.map(lambda w, leaf: broadcasts_to(w.shape, leaf.shape), spread, x)
        except ValueError:
            fits = False
        if not jax.tree.all(fits):
            raise ValueError(
                f"Diagonal: weights have shape {describe(self.weights)}, "
                f"which does not fit {describe(x)}"
            )
        return jax.tree.map(fit, spread, x)

    def __call__(self, x: Vector) -> Vector:
        return tree.scale(self._fitted(x), x)

    def adjoint(self, u: Vector) -> Vector:
        return tree.scale(jax.tree.map(jnp.conj, self._fitted(u)), u)

    def domain(self, output: Like | None = None) -> Like | None:
        if output is None and all(map(jnp.ndim, jax.tree.leaves(self.weights))):
            return like_of(self.weights)
        if getattr(self.weights, "ndim", 0) > getattr(output, "ndim", math.inf):
            return most_detailed([output, like_of(self.weights)])
        return output

    def exact_spectrum(self) -> Spectrum:
        return diagonal_spectrum(self.weights)

    @property
    def frame_bound(self) -> Constant | None:
        is_scalar = getattr(self.weights, "shape", None) == ()
        return squared_magnitude(self.weights) if is_scalar else None

    @property
    def isometry_bound(self) -> Constant | None:
        return self.frame_bound

    @property
    def diagonal(self) -> Vector:
        return self.weights

    def diagonalization(self, like: Like) -> Diagonalization:
        return Diagonalization(Identity(), jax.tree.map(squared_magnitude, self.weights))

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        weights = jax.tree.map(
            lambda w: w if len(w) == 1 else take_rows(w, indices), self._fitted(like)
        )
        return Diagonal(weights) @ Identity().rows(indices, like)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        def by_row(weights: Array, leaf: Array) -> Array:
            peaks = jnp.max(squared_magnitude(weights).reshape(len(weights), -1), axis=1)
            return jnp.broadcast_to(peaks, leaf.shape[:1])

        return jax.tree.reduce(jnp.maximum, jax.tree.map(by_row, self._fitted(like), like))

    @property
    def widths(self) -> Widths:
        return Widths(1, 1)

    def entries(self, like: Like) -> Entries:
        return copied(positions(like), self._fitted(like))
