"""Orthogonal transforms."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.checks import require_count
from .._core.dtypes import is_complex
from .._core.shapes import Space, describe
from .._core.types import Constant, Like
from ._base import Operator
from ._linalg._spectrum import Spectrum
from ._shapes import as_shape, leading_domain, require_leading_shape, require_shapes


class Orthogonal(Operator):
    """An operator with K'K = KK' = I on the leading axes of x."""

    shape: eqx.AbstractVar[tuple[int, ...]]

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain(self.shape, output, len(self.shape))

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, 1.0, 1.0, 1.0)

    @property
    def frame_bound(self) -> Constant:
        return 1.0

    @property
    def isometry_bound(self) -> Constant:
        return 1.0


class DCT(Orthogonal):
    """The orthonormal discrete cosine transform of type II, over leading axes of this shape."""

    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | tuple[int, ...]):
        self.shape = as_shape("DCT: shape", shape)

    def _along_each_axis(self, transform: Callable[..., Array], x: Array) -> Array:
        require_leading_shape(self, x, self.shape)
        if jnp.iscomplexobj(x):
            return jax.lax.complex(*(self._along_each_axis(transform, a) for a in (x.real, x.imag)))
        for axis, n in enumerate(self.shape):
            x = transform(x, axis=axis, norm="ortho") if n > 1 else x
        return x

    def __call__(self, x: Array) -> Array:
        return self._along_each_axis(jax.scipy.fft.dct, x)

    def adjoint(self, u: Array) -> Array:
        return self._along_each_axis(jax.scipy.fft.idct, u)


class Haar(Orthogonal):
    """The orthonormal Haar wavelet transform, over leading axes of this shape.

    Each level replaces pairs (a, b) along every axis by (a + b)/sqrt(2), stored first, and
    (a - b)/sqrt(2), stored last; the next level works on the block of sums. An odd entry at the
    end joins the sums unchanged, so any shape will do. By default one sum is left.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, shape: int | tuple[int, ...], levels: int | None = None):
        self.shape = as_shape("Haar: shape", shape)
        most = (max(self.shape) - 1).bit_length()
        self.levels = most if levels is None else min(most, require_count("Haar: levels", levels))

    def __call__(self, x: Array) -> Array:
        return self._by_level(_split_pairs, x, range(self.levels))

    def adjoint(self, u: Array) -> Array:
        return self._by_level(_join_pairs, u, range(self.levels)[::-1])

    def _by_level(self, transform: Callable[[Array], Array], x: Array, levels: range) -> Array:
        require_leading_shape(self, x, self.shape)
        for level in levels:
            block = x[tuple(slice(-(-n >> level)) for n in self.shape)]
            for axis in range(len(self.shape)):
                if block.shape[axis] > 1:
                    block = jnp.moveaxis(transform(jnp.moveaxis(block, axis, 0)), 0, axis)
            x = jax.lax.dynamic_update_slice(x, block, (0,) * x.ndim)
        return x


def _butterfly(a: Array, b: Array) -> tuple[Array, Array]:
    return (a + b) * math.sqrt(0.5), (a - b) * math.sqrt(0.5)


def _split_pairs(x: Array) -> Array:
    paired = len(x) // 2 * 2
    sums, differences = _butterfly(x[0:paired:2], x[1:paired:2])
    return jnp.concatenate([sums, x[paired:], differences])


def _join_pairs(u: Array) -> Array:
    pairs = len(u) // 2
    woven = jnp.stack(_butterfly(u[:pairs], u[-pairs:]), axis=1)
    return jnp.concatenate([woven.reshape(2 * pairs, *u.shape[1:]), u[pairs:-pairs]])


def fourier(x: Array, axes: int, inverse: bool = False) -> Array:
    """The unitary discrete Fourier transform over the leading axes."""
    transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
    # XLA transforms at most three axes at once.
    for first in range(0, axes, 3):
        x = transform(x, axes=range(first, min(first + 3, axes)), norm="ortho")
    return x


class LeadingFourier(Orthogonal):
    """The unitary discrete Fourier transform over leading axes of this shape, on complex x."""

    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return fourier(x, len(self.shape))

    def adjoint(self, u: Array) -> Array:
        return fourier(u, len(self.shape), inverse=True)


class Fourier(Operator):
    """The unitary discrete Fourier transform over all axes of x.

    Args:
        like: an array like x, or its shape. A shape or a real array means that x is real: the
            adjoint is then the real part of the inverse transform.
    """

    space: Space = eqx.field(static=True)

    def __init__(self, like: Any):
        self.space = Space.of(like)
        if not getattr(self.space.like, "shape", ()):
            raise ValueError(f"Fourier: like must be one array with axes, got {self.space}")

    def __call__(self, x: Array) -> Array:
        require_shapes(self, x, self.space.like)
        if is_complex(x) and not is_complex(self.space.like):
            raise ValueError(
                f"Fourier was built for a real x, got a complex one of shape {describe(x)}. "
                "Give it a complex array as `like`."
            )
        return fourier(x, x.ndim)

    def adjoint(self, u: Array) -> Array:
        require_shapes(self, u, self.space.like)
        x = fourier(u, u.ndim, inverse=True)
        return x if is_complex(self.space.like) else x.real

    def domain(self, output: Like | None = None) -> Like:
        return self.space.like

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, 1.0, self.frame_bound or 0.0, 1.0)

    @property
    def frame_bound(self) -> float | None:
        return 1.0 if is_complex(self.space.like) else None

    @property
    def isometry_bound(self) -> Constant:
        return 1.0
