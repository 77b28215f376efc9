"""Giving the same entries another shape."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.shapes import array_like
from .._core.types import Constant, Like
from ._base import Operator
from ._linalg._entries import Entries, Widths, copied, positions
from ._linalg._spectrum import Spectrum
from ._shapes import as_shape, leading_domain, require_leading_shape, require_shapes


class _Rearrangement(Operator):
    """An operator that only moves entries, each to a place of its own."""

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, 1.0, 1.0, 1.0)

    @property
    def frame_bound(self) -> Constant:
        return 1.0

    @property
    def isometry_bound(self) -> Constant:
        return 1.0

    @property
    def widths(self) -> Widths:
        return Widths(1, 1)


class Reshape(_Rearrangement):
    """x -> x.reshape(new_shape), for an x whose leading axes have this shape.

    One length of `new_shape` may be -1, and is then whatever is left.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    new_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Any, new_shape: Any):
        self.shape = as_shape("Reshape: shape", shape)
        size, lengths = math.prod(self.shape), as_shape("Reshape: new_shape", new_shape, -1)
        if lengths.count(-1) == 1 and 0 not in lengths:
            lengths = tuple(size // -math.prod(lengths) if n == -1 else n for n in lengths)
        if math.prod(lengths) != size or min(lengths) < 1:
            raise ValueError(f"Reshape: the {size} entries of {self.shape} do not fill {new_shape}")
        self.new_shape = lengths

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, self.shape)
        return x.reshape(self.new_shape + x.shape[len(self.shape) :])

    def adjoint(self, u: Array) -> Array:
        return self.T(u)

    @property
    def T(self) -> "Reshape":
        return Reshape(self.new_shape, self.shape)

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain(self.shape, output, len(self.new_shape))

    def entries(self, like: Like) -> Entries:
        return copied(positions(like))


class AxisLast(_Rearrangement):
    """x -> x with this axis moved to the end, where other operators let it pass through."""

    shape: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        require_shapes(self, x, self.domain())
        return jnp.moveaxis(x, self.axis, -1)

    def adjoint(self, u: Array) -> Array:
        return jnp.moveaxis(u, -1, self.axis)

    def domain(self, output: Like | None = None) -> Like:
        return array_like(*self.shape)

    def entries(self, like: Like) -> Entries:
        return copied(np.moveaxis(positions(like), self.axis, -1))
