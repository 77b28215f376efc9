"""Operators whose every output combines a few entries of x."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._core.types import Indices, Like
from .._core.xla.tables import entry, take_rows, with_entry
from ._base import Operator
from ._shapes import leading_domain, require_leading_shape, with_trailing_axes


def add_rows(x: Array, indices: Indices, rows: Array) -> Array:
    """x with the rows added at these indices, which may repeat."""
    x = x.astype(jnp.result_type(x, rows))
    if indices.shape == (1,):
        return with_entry(x, indices[0], entry(x, indices[0]) + rows[0])
    return x.at[indices].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


class Taps(Operator):
    """x -> sum over j of weights[j] * x[indices[j]], along a leading axis of the given length."""

    indices: tuple[Int[Array, " rows"], ...]
    weights: tuple[Inexact[Array, " #rows"] | float, ...]
    length: int = eqx.field(static=True)

    def _weights(self, ndim: int) -> list[Array]:
        return [with_trailing_axes(jnp.asarray(weight), ndim) for weight in self.weights]

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, (self.length,))
        taps = zip(self._weights(x.ndim), self.indices, strict=True)
        return jax.tree.reduce(jnp.add, [weight * take_rows(x, at) for weight, at in taps])

    def adjoint(self, u: Array) -> Array:
        require_leading_shape(self, u, self.indices[0].shape)
        return self.add_adjoint(jnp.zeros((self.length, *u.shape[1:]), u.dtype), u)

    def add_adjoint(self, x: Array, u: Array) -> Array:
        for weight, at in zip(self._weights(u.ndim), self.indices, strict=True):
            x = add_rows(x, at, jnp.conj(weight) * u)
        return x

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain((self.length,), output, 1)
