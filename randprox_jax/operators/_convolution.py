"""Convolution with a kernel."""

import functools
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from .._core.dtypes import as_inexact, is_complex
from .._core.numerics import squared_magnitude
from .._core.shapes import describe
from .._core.types import Like
from .._core.xla.tables import entry
from ._base import Diagonalization, Operator
from ._linalg._entries import Entries, Widths
from ._linalg._spectrum import Spectrum, power_of_two, transform_spectrum
from ._shapes import as_shape, leading_domain, require_leading_shape, with_trailing_axes
from ._transforms import LeadingFourier

# A kernel with at most this many entries is applied as a sum of shifted copies, without an FFT.
_FEW_TAPS = 25
_MODES = ("periodic", "same", "valid", "full")

Padding = list[tuple[int, int]]


class Convolution(Operator):
    """x -> kernel * x over the leading axes of x: (Kx)[i] = sum over j of kernel[j] x[i + c - j].

    Args:
        kernel: an array with one to three axes.
        shape: the shape of x, with as many axes. x may have further ones, such as colors.
        mode: "same", "valid" and "full" are those of `scipy.signal.convolve`, where x is zero
            outside. "periodic" is "same" with x repeated; its center c is (length - 1) // 2.
    """

    kernel: Inexact[Array, "..."]
    shape: tuple[int, ...] = eqx.field(static=True)
    mode: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: ArrayLike,
        shape: int | tuple[int, ...],
        mode: Literal["periodic", "same", "valid", "full"] = "periodic",
    ):
        self.kernel, self.mode = as_inexact(kernel), mode
        self.shape = as_shape("Convolution: shape", shape)
        if mode not in _MODES:
            raise ValueError(f"Convolution: mode must be one of {_MODES}, got {mode!r}")
        axes = getattr(self.kernel, "ndim", None)
        if axes != len(self.shape) or len(self.shape) > 3 or self.kernel.size == 0:
            raise ValueError(
                "Convolution: kernel and shape must have the same number of axes, at most 3, "
                f"got {describe(self.kernel)} and {self.shape}"
            )
        if mode in ("periodic", "valid") and np.greater(self.kernel.shape, self.shape).any():
            raise ValueError(
                f"Convolution: in mode {mode!r} the kernel must fit into {self.shape}, "
                f"got shape {self.kernel.shape}"
            )

    @property
    def _padding(self) -> Padding:
        """What x needs before and after each axis for a "valid" convolution to give Kx."""
        centered = [(k // 2, (k - 1) // 2) for k in self.kernel.shape]
        reach = {"valid": 0, "full": 1}.get(self.mode)
        return centered if reach is None else [(reach * (k - 1),) * 2 for k in self.kernel.shape]

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, self.shape)
        return _convolve(self.kernel, x, self._padding, self.mode == "periodic")

    def adjoint(self, u: Array) -> Array:
        spans = zip(self.kernel.shape, self._padding, strict=True)
        padding = [(k - 1 - before, k - 1 - after) for k, (before, after) in spans]
        require_leading_shape(self, u, _valid_shape(self.kernel, self.shape, self._padding))
        return _convolve(jnp.conj(jnp.flip(self.kernel)), u, padding, self.mode == "periodic")

    def domain(self, output: Like | None = None) -> Like:
        like = leading_domain(self.shape, output, len(self.shape))
        dtype = jnp.result_type(like, self.kernel)
        return like.update(dtype=dtype, weak_type=like.weak_type and self.kernel.weak_type)

    def _power(self, kernel: Array) -> Array:
        return squared_magnitude(jnp.fft.fftn(kernel, self.shape, range(kernel.ndim)))

    def exact_spectrum(self) -> Spectrum | None:
        if self.mode != "periodic":
            return None
        unit = power_of_two(jnp.max(jnp.abs(self.kernel)))
        return transform_spectrum(self._power(self.kernel / unit)).in_units(unit)

    def diagonalization(self, like: Like) -> Diagonalization | None:
        if self.mode != "periodic":
            return None
        eigenvalues = with_trailing_axes(self._power(self.kernel), like.ndim)
        return Diagonalization(LeadingFourier(self.shape), eigenvalues)

    @property
    def widths(self) -> Widths:
        return Widths(self.kernel.size, self.kernel.size)

    def entries(self, like: Like) -> Entries:
        # Counted from 1, so that the zeros of the padding stand out.
        sources = np.arange(1, math.prod(self.shape) + 1).reshape(self.shape)
        padded = np.pad(sources, self._padding, "wrap" if self.mode == "periodic" else "constant")
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.kernel.shape)
        windows = windows.reshape(-1, self.kernel.size)
        rows, taps = np.nonzero(windows)
        own = Entries.of(jnp.flip(self.kernel).ravel()[taps], rows, windows[rows, taps] - 1)
        return own.along_leading_axis(like.shape[len(self.shape) :])


def _valid_shape(kernel: Array, shape: tuple[int, ...], padding: Padding) -> tuple[int, ...]:
    spans = zip(shape, kernel.shape, padding, strict=False)
    return tuple(n + sum(added) - k + 1 for n, k, added in spans)


def _convolve(kernel: Array, x: Array, padding: Padding, periodic: bool) -> Array:
    """The "valid" convolution of the padded x."""
    shape = _valid_shape(kernel, x.shape, padding)
    if kernel.size <= _FEW_TAPS:
        widths = padding + [(0, 0)] * (x.ndim - kernel.ndim)
        return _sum_of_shifts(kernel, jnp.pad(x, widths, "wrap" if periodic else "constant"), shape)
    starts = tuple(k - 1 - before for k, (before, _) in zip(kernel.shape, padding, strict=True))
    if periodic:
        return jnp.roll(_circular(kernel, x, shape), [-at for at in starts], range(kernel.ndim))
    full = (n + k - 1 for n, k in zip(x.shape, kernel.shape, strict=False))
    from scipy.fft import next_fast_len

    periods = tuple(next_fast_len(n, real=True) for n in full)
    return _crop(_circular(kernel, x, periods), starts, shape)


@functools.partial(jax.jit, static_argnames="shape")
def _sum_of_shifts(kernel: Array, padded: Array, shape: tuple[int, ...]) -> Array:
    """The "valid" convolution, in a loop along the kernel's longest axis.

    The loop makes XLA store its input and its sum, which it would else compute anew for each use.
    """
    axis, trailing = int(np.argmax(kernel.shape)), padded.shape[kernel.ndim :]
    layers = jnp.moveaxis(jnp.flip(kernel), axis, 0)

    def add_layer(shift: Array, total: Array) -> Array:
        layer = entry(layers, shift)
        for at in np.ndindex(layer.shape):
            starts = (*at[:axis], shift, *at[axis:], *(0 for _ in trailing))
            window = lax.dynamic_slice(padded, starts, total.shape, allow_negative_indices=False)
            total += layer[at] * window
        return total

    zero = jnp.zeros(shape + trailing, jnp.result_type(kernel, padded))
    return lax.fori_loop(0, len(layers), add_layer, zero)


def _crop(x: Array, starts: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    return x[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]


def _circular(kernel: Array, x: Array, periods: tuple[int, ...]) -> Array:
    axes, is_real = range(kernel.ndim), not is_complex((kernel, x))
    forth, back = (jnp.fft.rfftn, jnp.fft.irfftn) if is_real else (jnp.fft.fftn, jnp.fft.ifftn)
    response = with_trailing_axes(forth(kernel, periods, axes), x.ndim)
    return back(response * forth(x, periods, axes), periods, axes)
